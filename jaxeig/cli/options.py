"""The options that commands share."""

import argparse
import math
from collections.abc import Callable
from typing import Any

import jax

from jaxeig import gallery
from jaxeig.formats.names import FORMATS

Add = Callable[..., Any]


class UsageError(Exception):
    pass


def add_input(parser: argparse.ArgumentParser) -> None:
    """A command may set `settle`, which checks and completes its parsed options."""
    parser.set_defaults(settle=lambda args: None, takes_complex=False)
    group = parser.add_argument_group("input, one of").add_mutually_exclusive_group(required=True)
    add = group.add_argument
    add(
        "file",
        nargs="?",
        metavar="FILE",
        help="a tensor, hypergraph or polynomial; - is standard input",
    )
    add("--polynomial", metavar="TEXT", help="a polynomial, such as '3x^2y - y^3'")
    add("--example", choices=gallery.EXAMPLES, metavar="NAME", help="one of %(choices)s")

    add = parser.add_argument_group("reading").add_argument
    add(
        "--order",
        type=count,
        metavar="D",
        help="the size of the edges to take, or the order of each tensor in a batch",
    )
    add(
        "--variables",
        type=lambda text: text.replace(",", " ").split(),
        metavar="x,y,z",
        help="the variables of --polynomial, in order (default: detected)",
    )
    add("--mixed", action="store_true", help="take the edges of all sizes, as one tensor")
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


def check_input(args: argparse.Namespace) -> None:
    for option in ("format", "listing", "base", "variable", "header"):
        if args.file is None and getattr(args, option) is not None:
            raise UsageError(f"--{option} applies only to a file")
    if args.variables is not None and args.polynomial is None:
        raise UsageError("--variables applies only to --polynomial")
    if args.mixed and (args.file is None or args.order is not None):
        raise UsageError("--mixed applies only to a file, and without --order")


def add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object in place of the report")
    add("--output", metavar="PATH", help="also write the result to an .npz, .json or .csv file")
    add("--quiet", action="store_true", help="show no progress")


def solving(parser: argparse.ArgumentParser, example: str) -> Add:
    """Start the group of a command's own options, and return what adds to it."""
    parser.epilog = f"example: {parser.prog} {example}"
    add = parser.add_argument_group("solving").add_argument
    add(
        "--seed",
        type=_seed_value,
        metavar="N",
        help="other random starts (default: the same on every run)",
    )
    return add


def add_certify(add: Add, default: str) -> None:
    add(
        "--certify",
        choices=("fast", "full", "none"),
        type=_certify_value,
        default=default,
        help=f"how hard to try for a proof (default: {default})",
    )


def add_tolerances(add: Add) -> None:
    add("--rtol", type=not_negative, help="a proof needs gap <= atol + rtol * |value|")
    add("--atol", type=not_negative, help="likewise (default: 1e-7 of the size of the tensor)")


def add_field(parser: argparse.ArgumentParser, add: Add) -> None:
    parser.set_defaults(takes_complex=True)
    add("--field", choices=("real", "complex"), help="of the factors (default: as the entries)")


def certify(args: argparse.Namespace) -> Any:
    return False if args.certify == "none" else args.certify


def key(args: argparse.Namespace) -> Any:
    return None if args.seed is None else jax.random.key(args.seed)


def _certify_value(text: str) -> str:
    return "none" if text.lower() in ("false", "off", "no") else text.lower()


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not an integer from 1 up")
    return int(text)


def _seed_value(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**63:
        raise argparse.ArgumentTypeError(f"{text!r} is not an integer from 0 to 2^63 - 1")
    return int(text)


def positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")


def not_negative(text: str) -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0 up")
