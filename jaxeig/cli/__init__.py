"""The command line. This module loads nothing, so that Ctrl-C is heard from the start."""

import gc
import importlib
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line on `argv`, by default the process's own, and return the exit status."""
    if argv is not None or "jax" in sys.modules:
        return importlib.import_module("jaxeig.cli.command").main(argv)
    # An exception in the middle of JAX's import can come out as anything, so leave at once.
    usual = signal.getsignal(signal.SIGINT)
    if usual is signal.default_int_handler:
        signal.signal(signal.SIGINT, _leave)
    gc.disable()  # nothing that an import makes is garbage, and looking costs a fifth of the time
    command = importlib.import_module("jaxeig.cli.command")
    gc.freeze()
    gc.enable()
    if usual is signal.default_int_handler:
        signal.signal(signal.SIGINT, usual)
    return command.main(None)


def _leave(*_: object) -> NoReturn:
    os.write(2, b"jaxeig: error: interrupted\n")
    os._exit(130)
