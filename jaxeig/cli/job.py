"""Read the input, check it and solve it."""

import argparse
import dataclasses
import itertools
import sys
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from jaxeig import gallery
from jaxeig.bounds import full
from jaxeig.core.solution import Solution, Status
from jaxeig.core.solve import solve
from jaxeig.formats import from_polynomial, loading
from jaxeig.formats.checks import times
from jaxeig.formats.coordinates import Unsymmetric
from jaxeig.formats.reading import Reading
from jaxeig.solvers.admm import ADMM
from jaxeig.solvers.ascent import Ascent
from jaxeig.solvers.auto import Auto
from jaxeig.tensors.arguments import order_and_dim

SOLVERS: dict[str, Any] = {"auto": Auto, "admm": ADMM, "ascent": Ascent}


@dataclasses.dataclass
class Result:
    """A solution in NumPy arrays, and what a report says about where it came from."""

    args: argparse.Namespace
    source: str
    reading: Reading
    order: int
    labels: Sequence[Hashable]
    symmetrized: bool
    solution: Any

    @property
    def gap(self) -> np.ndarray:
        value, bound = self.solution.value, self.solution.bound
        if self.args.which == "smallest":
            return value - bound
        return bound - (np.abs(value) if self.args.which == "magnitude" else value)

    @property
    def full_fits(self) -> bool:
        return full.fits(self.order, len(self.labels))

    def check_finite(self) -> None:
        bad = np.asarray(self.solution.status == Status.NONFINITE)
        if bad.ndim and bad.any():
            raise ValueError(
                f"{self.source}: NaN, infinity or overflow in {bad.sum():,} of {bad.size:,} "
                f"tensors, first at {np.argwhere(bad)[0].tolist()}; the others are solved"
            )


def run(args: argparse.Namespace, announce: Callable[[str], None]) -> Result:
    """Do what the arguments ask, in float64. `announce` hears of each stage."""
    with jax.enable_x64(True):
        announce("reading")
        reading = Reading(
            args.format, args.order, args.listing, args.base, args.variable, args.header
        )
        source, tensor = _read(args, reading)
        try:
            tensor, symmetrized = _prepare(tensor, args.order)
            order, dim = order_and_dim(tensor, args.order)
            announce(f"compiling and solving (order {order}, dimension {dim:,})")
            solution = _solve(tensor, args)
        except ValueError as error:
            raise ValueError(f"{source}: {_as_flags(str(error))}") from None
    first = reading.first_index
    labels = getattr(tensor, "labels", None) or range(first, first + dim)
    return Result(args, source, reading, order, labels, symmetrized, solution)


def _read(args: argparse.Namespace, reading: Reading) -> tuple[str, Any]:
    if args.example is not None:
        return args.example, np.asarray(gallery.example(args.example))
    if args.polynomial is not None:
        return "polynomial", from_polynomial(args.polynomial)
    source = sys.stdin.buffer if args.file == "-" else args.file
    return loading.name_of(source), loading.read(source, reading)


def _prepare(tensor: Any, order: int | None) -> tuple[Any, bool]:
    """The tensor in float64, and whether its symmetric part differs from it."""
    if isinstance(tensor, Unsymmetric):
        if len(set(tensor.shape)) > 1:
            raise _not_cubical(tensor.shape, "")
        return tensor.symmetric_part(), True
    if isinstance(tensor, np.ndarray):
        if order is None and len(set(tensor.shape)) > 1:
            equal = len(list(itertools.takewhile(tensor.shape[-1].__eq__, tensor.shape[::-1])))
            raise _not_cubical(tensor.shape, f"pass --order {equal} for a batch, or " * (equal > 1))
        order = order_and_dim(tensor, order)[0]
        if order == tensor.ndim and not np.isfinite([tensor.min(), tensor.max()]).all():
            at = np.unravel_index(np.argmin(np.isfinite(tensor)), tensor.shape)
            raise ValueError(f"entry {list(map(int, at))} is {tensor[at]}; all must be finite")
        return tensor.astype(float, copy=False), not _is_symmetric(tensor, order)
    unequal = hasattr(tensor, "array") and not _is_symmetric(np.asarray(tensor.array), tensor.order)
    return jax.tree.map(
        lambda x: np.asarray(x, float) if x.dtype.kind == "f" else x, tensor
    ), unequal


def _not_cubical(shape: Sequence[int], cure: str) -> ValueError:
    return ValueError(
        f"the tensor is {times(shape)}, not cubical, so it has no eigenpairs; "
        f"{cure}use jaxeig.rank_one from Python"
    )


def _is_symmetric(array: np.ndarray, order: int) -> bool:
    """Up to rounding. A swap and a rotation of the axes generate all permutations."""
    if order == 1:
        return True
    stack = array.reshape(-1, *array.shape[-order:])
    axes = tuple(range(1, order + 1))
    size = np.maximum(stack.max(axes).astype(float), -stack.min(axes).astype(float))
    slack = size * (64 * float(np.finfo(array.dtype).eps) if array.dtype.kind == "f" else 0)
    slack = slack.reshape(-1, *[1] * (order - 1))
    with np.errstate(invalid="ignore", over="ignore"):
        for other in (stack.swapaxes(1, 2), np.moveaxis(stack, 1, -1)):
            for i in range(stack.shape[1]):  # by slices, which needs no second array
                if (np.abs(np.subtract(stack[:, i], other[:, i], dtype=float)) > slack).any():
                    return False
    return True


def _solve(tensor: Any, args: argparse.Namespace) -> Solution:
    options = {} if args.tau is None else {"tau": args.tau}
    solution = solve(
        tensor,
        order=args.order,
        which=args.which,
        solver=SOLVERS[args.solver](**options),
        certify=False if args.certify == "none" else args.certify,
        key=None if args.seed is None else jax.random.key(args.seed),
    )
    solution = jax.device_get(solution)
    if solution.status.ndim == 0 and solution.status == Status.NONFINITE:
        raise ValueError("the tensor holds NaN or infinity, or its value overflows float64")
    return solution


def _as_flags(message: str) -> str:
    """The library's advice, in the words of the command line."""
    for keyword in ("full", "fast"):
        message = message.replace(f'certify="{keyword}"', f"--certify {keyword}")
    return message.replace("order=", "--order ")
