"""The input of a command: read, checked, and in float64."""

import argparse
import dataclasses
import itertools
import sys
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

from jaxeig import gallery
from jaxeig.formats import from_polynomial, loading
from jaxeig.formats.arrays.coordinates import Unsymmetric
from jaxeig.formats.checks import times
from jaxeig.formats.reading import Reading
from jaxeig.tensors.conversions.arguments import order_and_dim
from jaxeig.tensors.polynomial import Polynomial


@dataclasses.dataclass
class Source:
    """A tensor, and what a report says about where it came from."""

    name: str
    reading: Reading
    tensor: Any
    shape: tuple[int, ...] = ()  # of one member of a batch
    symmetrized: bool = False

    @property
    def order(self) -> int:
        return len(self.shape)

    def labels(self, axis: int = 0) -> Sequence[Hashable]:
        first = self.reading.first_index
        return getattr(self.tensor, "labels", None) or range(first, first + self.shape[axis])

    def size(self) -> str:
        if len(set(self.shape)) > 1:
            return f"shape {times(self.shape)}"
        kind = "mixed degree up to" if isinstance(self.tensor, Polynomial) else "order"
        return f"{kind} {self.order}, dimension {self.shape[0]:,}"


def read(args: argparse.Namespace) -> Source:
    options = args.format, args.order, args.listing, args.base, args.variable, args.header
    reading = Reading(*options, mixed=args.mixed)
    if args.example is not None:
        return Source(args.example, reading, np.asarray(gallery.example(args.example)))
    if args.polynomial is not None:
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            tensor = from_polynomial(args.polynomial, args.variables)
        for warning in caught or ():
            reading.doubt(str(warning.message))
        return Source("polynomial", reading, tensor)
    stream = sys.stdin.buffer if args.file == "-" else args.file
    name, tensor = loading.name_of(stream), loading.read(stream, reading)
    if isinstance(tensor, np.ndarray) and tensor.dtype.kind == "c" and not args.takes_complex:
        raise ValueError(f"{name}: the array is complex; use `jaxeig rank-one` or `decompose`")
    return Source(name, reading, tensor)


def as_symmetric(source: Source, mixed_degree: bool = False) -> Source:
    """For a command that works on a form: an unsymmetric tensor stands for its symmetric part."""
    tensor, order = source.tensor, source.reading.order
    if isinstance(tensor, Unsymmetric):
        if len(set(tensor.shape)) > 1:
            raise _not_cubical(tensor.shape, "")
        source = dataclasses.replace(source, tensor=tensor.symmetric_part(), symmetrized=True)
    elif isinstance(tensor, np.ndarray):
        if order is None and len(set(tensor.shape)) > 1:
            equal = len(list(itertools.takewhile(tensor.shape[-1].__eq__, tensor.shape[::-1])))
            raise _not_cubical(tensor.shape, f"pass --order {equal} for a batch, or " * (equal > 1))
        order = order_and_dim(tensor, order)[0]
        parts = (tensor.real, tensor.imag) if tensor.dtype.kind == "c" else (tensor,)
        unequal = not all(is_symmetric(part, order) for part in parts)
        source = dataclasses.replace(source, symmetrized=unequal)
    else:
        dense = (t for t in getattr(tensor, "terms", [tensor]) if hasattr(t, "array"))
        unequal = not all(is_symmetric(np.asarray(term.array), term.order) for term in dense)
        source = dataclasses.replace(source, symmetrized=unequal)
    return as_it_is(source, mixed_degree)


def as_it_is(source: Source, mixed_degree: bool = False) -> Source:
    """With its shape known, and in double precision."""
    tensor, order = source.tensor, source.reading.order
    if isinstance(tensor, Polynomial) and not mixed_degree:
        raise ValueError("the polynomial has mixed degrees, which only `solve` and `maxima` take")
    if isinstance(tensor, Unsymmetric):
        return dataclasses.replace(source, shape=tensor.shape)
    if not isinstance(tensor, np.ndarray):
        wide = jax.tree.map(lambda x: np.asarray(x, float) if x.dtype.kind == "f" else x, tensor)
        return dataclasses.replace(source, tensor=wide, shape=(tensor.dim,) * tensor.order)
    if (order := order or tensor.ndim) > tensor.ndim:
        raise ValueError(
            f"--order {order} needs {order} axes, but the array is {times(tensor.shape)}"
        )
    if order == tensor.ndim and not np.isfinite([tensor.min(), tensor.max()]).all():
        at = np.unravel_index(np.argmin(np.isfinite(tensor)), tensor.shape)
        raise ValueError(f"entry {list(map(int, at))} is {tensor[at]}; all must be finite")
    wide = tensor.astype(complex if tensor.dtype.kind == "c" else float, copy=False)
    return dataclasses.replace(source, tensor=wide, shape=tensor.shape[-order:])


def _not_cubical(shape: Sequence[int], cure: str) -> ValueError:
    return ValueError(
        f"the tensor is {times(shape)}, not cubical, so it has no eigenpairs; "
        f"{cure}use `jaxeig rank-one`"
    )


def is_symmetric(array: np.ndarray, order: int) -> bool:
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
