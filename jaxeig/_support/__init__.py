"""Checks, loops, rounding and pytrees, for every other package."""

import warnings

import jaxlib

# pyproject.toml excludes these, but a later `pip install jax` can bring one back. The check is
# here because every public name loads this package, while `import jaxeig` must load nothing.
if jaxlib.__version__ in ("0.10.2", "0.11.0"):
    warnings.warn(
        f"jaxlib {jaxlib.__version__} miscompiles or crashes on some of jaxeig's programs, so "
        "results and proofs may be wrong; install jaxeig again, with its extra cuda12, cuda13 or "
        "tpu if you use one, to get another release",
        RuntimeWarning,
        stacklevel=1,
    )
