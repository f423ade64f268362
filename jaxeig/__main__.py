"""`python -m jaxeig`."""

import sys

from jaxeig.cli import main

if __name__ == "__main__":
    sys.exit(main())
