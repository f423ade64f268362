"""The command line: arguments in, report out.

Each command is a module, imported only when it is asked for. `describe(parser)` adds its options,
`prepare(source)` checks its input, and `run(source, args)` gives a `Result`. A command whose
input is no tensor has its own `read(args)`, and one whose result is no report its own `main(args)`.
"""

import argparse
import importlib
import os
import sys
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NoReturn

import jax
import numpy as np

import jaxeig
from jaxeig.cli import cache, options, output, progress, report, source
from jaxeig.cli.options import UsageError
from jaxeig.cli.report import Result

_COMMANDS = {
    "solve": "find the extreme value of a form or a polynomial on the unit sphere",
    "centrality": "score the nodes of a hypergraph",
    "rank-one": "find the nearest rank-one tensor, and the spectral norm",
    "maxima": "find the highest local maxima of a form on the unit sphere",
    "peaks": "find the peaks in each voxel of a NIfTI image of spherical harmonics",
    "eigenpairs": "list every real eigenpair, and say whether the list is complete",
    "elastic": "find the extreme elastic moduli of a crystal from its stiffness matrix",
    "decompose": "fit a sum of symmetric rank-one terms",
    "copositive": "prove or refute that a form is never negative on vectors that are not",
}
_BAD_INPUT, _BAD_USAGE, _INTERRUPTED, _BROKEN_PIPE = 1, 2, 130, 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see `{self.prog} --help`)")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line on `argv`, by default the process's own, and return the exit status."""
    try:
        args = _parse(sys.argv[1:] if argv is None else argv)
        getattr(_module(args.command), "main", _run)(args)
    except SystemExit:  # --help and --version
        return 0
    except UsageError as error:
        return _fail(str(error), _BAD_USAGE)
    except KeyboardInterrupt:
        _fail("interrupted", _INTERRUPTED)
        if argv is None:
            os._exit(_INTERRUPTED)  # a normal exit would wait for the compiled program to end
        return _INTERRUPTED
    except BrokenPipeError:
        if argv is None:  # Python flushes once more on its way out
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _fail("standard output was closed before the report ended", _BROKEN_PIPE)
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except (ValueError, TypeError) as error:
        return _fail(str(error))
    except Exception as error:
        if os.environ.get("JAXEIG_TRACEBACK"):
            raise
        if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
            return _fail(f"out of memory: {error}")
        return _fail(f"{type(error).__name__}: {error} (set JAXEIG_TRACEBACK=1 to see where)")
    return 0


def _run(args: argparse.Namespace) -> None:
    if args.output is not None:
        output.check(args.output, args.file)
    with cache.in_use():
        result = progress.with_progress(lambda announce: _work(args, announce), args.quiet)
    try:
        if args.output is not None:
            output.write(args.output, result)
    finally:  # a long solve is not lost to a full disk
        text = report.as_json(result) if args.json else report.as_text(result)
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    if (bad := result.failed).any():
        raise ValueError(
            f"{result.source.name}: NaN, infinity or overflow in {bad.sum():,} of {bad.size:,} "
            f"tensors, first at {np.argwhere(bad)[0].tolist()}; the others are solved"
        )


def _work(args: argparse.Namespace, announce: Callable[[str], None]) -> Result:
    """Do what the arguments ask, in float64. `announce` hears of each stage."""
    module = _module(args.command)
    with jax.enable_x64(True):
        announce("reading")
        given = getattr(module, "read", source.read)(args)
        try:
            given = module.prepare(given)
            announce(f"compiling and solving ({given.size()})")
            result: Result = module.run(given, args)
            if result.failed.ndim == 0 and result.failed:
                raise ValueError("the tensor holds NaN or infinity, or its value overflows float64")
        except (ValueError, TypeError) as error:
            raise ValueError(f"{given.name}: {_as_flags(str(error))}") from None
    return result


def _as_flags(message: str) -> str:
    """The library's advice, in the words of the command line."""
    for keyword in ("full", "fast"):
        message = message.replace(f'certify="{keyword}"', f"--certify {keyword}")
    message = message.replace("dims=", "--dims ").replace('kind="H"', "--kind H")
    return message.replace("order=", "--order ").replace('field="complex"', "--field complex")


def _fail(message: str, status: int = _BAD_INPUT) -> int:
    message = message.replace("mixed=True", "--mixed").replace("variables=", "--variables")
    print(
        f"jaxeig: error: {report.printable(' '.join(message.split()))}", file=sys.stderr, flush=True
    )
    return status


def _module(command: str) -> ModuleType:
    return importlib.import_module(f"jaxeig.cli.{command.replace('-', '_')}")


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    words = list(argv)
    if "--polynomial" in words[:-1]:  # argparse would take "-x^2" for an option
        at = words.index("--polynomial")
        if not words[at + 1].startswith("--"):
            words[at : at + 2] = [f"--polynomial={words[at + 1]}"]
    parser = _Parser(prog="jaxeig", description="Leading eigenpairs of tensors, and their uses.")
    parser.add_argument("--version", action="version", version=f"jaxeig {jaxeig.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, job in _COMMANDS.items():
        own = commands.add_parser(name, help=job, description=f"{job.capitalize()}, in float64.")
        if name in words and hasattr(_module(name), "main"):
            _module(name).describe(own)
        elif name in words:
            if not hasattr(_module(name), "read"):
                options.add_input(own)
            _module(name).describe(own)
            options.add_output(own)
    args = parser.parse_args(words)
    if not {"read", "main"} & vars(_module(args.command)).keys():
        options.check_input(args)
        args.settle(args)
    return args
