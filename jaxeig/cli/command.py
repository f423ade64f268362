"""The command line: arguments in, report out."""

import argparse
import math
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import jaxeig
from jaxeig import gallery
from jaxeig.cli import cache, job, output, progress, report
from jaxeig.formats.names import FORMATS

_BAD_INPUT, _BAD_USAGE, _INTERRUPTED, _BROKEN_PIPE = 1, 2, 130, 141


class _UsageError(Exception):
    pass


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise _UsageError(f"{message} (see `{self.prog} --help`)")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line on `argv`, by default the process's own, and return the exit status."""
    try:
        _run(_parse(sys.argv[1:] if argv is None else argv))
    except SystemExit:  # --help and --version
        return 0
    except _UsageError as error:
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
        result = progress.with_progress(lambda announce: job.run(args, announce), args.quiet)
    try:
        if args.output is not None:
            output.write(args.output, result)
    finally:  # a long solve is not lost to a full disk
        text = report.as_json(result) if args.json else report.as_text(result)
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    result.check_finite()


def _fail(message: str, status: int = _BAD_INPUT) -> int:
    print(
        f"jaxeig: error: {report.printable(' '.join(message.split()))}", file=sys.stderr, flush=True
    )
    return status


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    words = list(argv)
    if "--polynomial" in words[:-1]:  # argparse would take "-x^2" for an option
        at = words.index("--polynomial")
        if not words[at + 1].startswith("--"):
            words[at : at + 2] = [f"--polynomial={words[at + 1]}"]
    args = _parser().parse_args(words)
    if args.tau is not None and args.solver not in (None, "admm"):
        raise _UsageError("--tau belongs to --solver admm")
    args.solver = args.solver or ("auto" if args.tau is None else "admm")
    for option in ("format", "listing", "base", "variable", "header"):
        if args.file is None and getattr(args, option) is not None:
            raise _UsageError(f"--{option} applies only to a file")
    return args


def _parser() -> _Parser:
    parser = _Parser(prog="jaxeig", description="The leading eigenpair of a symmetric tensor.")
    parser.add_argument("--version", action="version", version=f"jaxeig {jaxeig.__version__}")
    solve = parser.add_subparsers(dest="command", required=True, metavar="solve").add_parser(
        "solve",
        help="find the extreme value of a tensor's form on the unit sphere",
        description="Find the extreme value of a tensor's form on the unit sphere, in float64.",
        epilog="example: jaxeig solve --polynomial '3x^2y - y^3' --certify full",
    )
    add = (
        solve.add_argument_group("input, one of")
        .add_mutually_exclusive_group(required=True)
        .add_argument
    )
    add(
        "file",
        nargs="?",
        metavar="FILE",
        help="a tensor, hypergraph or polynomial; - is standard input",
    )
    add("--polynomial", metavar="TEXT", help="a homogeneous polynomial")
    add("--example", choices=gallery.EXAMPLES, metavar="NAME", help="one of %(choices)s")

    add = solve.add_argument_group("reading").add_argument
    add(
        "--order",
        type=_order,
        metavar="D",
        help="the size of the edges to take, or the order of each tensor in a batch",
    )
    add("--format", choices=FORMATS, metavar="NAME", help="one of %(choices)s (default: detected)")
    add(
        "--listing",
        choices=("all", "once"),
        help="rows list all permutations, or each entry once (default: detected)",
    )
    add("--base", type=int, choices=(0, 1), help="the first index (default: detected)")
    add("--variable", metavar="NAME", help="the array or the sheet to take from a file")
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the first row of a table names its columns (default: detected)",
    )

    add = solve.add_argument_group("solving").add_argument
    add(
        "--which",
        choices=("largest", "smallest", "magnitude"),
        default="largest",
        help="default: largest",
    )
    add("--solver", choices=job.SOLVERS, type=str.lower, help="default: auto")
    add(
        "--certify",
        choices=("fast", "full", "none"),
        type=_certify,
        default="fast",
        help="how hard to try for a proof (default: fast)",
    )
    add("--tau", type=_tau, help="the ADMM's step size; implies --solver admm")
    add(
        "--seed",
        type=_seed,
        metavar="N",
        help="other random starts (default: the same on every run)",
    )

    add = solve.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object in place of the report")
    add("--output", metavar="PATH", help="also write the result to an .npz, .json or .csv file")
    add("--quiet", action="store_true", help="show no progress")
    return parser


def _certify(text: str) -> str:
    return "none" if text.lower() in ("false", "off", "no") else text.lower()


def _order(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not an integer from 1 up")
    return int(text)


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**63:
        raise argparse.ArgumentTypeError(f"{text!r} is not an integer from 0 to 2^63 - 1")
    return int(text)


def _tau(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
