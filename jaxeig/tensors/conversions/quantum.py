"""The states and operators of QuTiP and Qiskit, which know their parties. Neither is imported."""

import itertools
import math
import operator
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

_MAX_ENTRIES = 2**27


class Quantum(NamedTuple):
    """One object, or a list of objects of the same kind and dimensions, which is a batch."""

    source: Any
    dims: tuple[int, ...]  # in the order of `numpy.kron`
    listed: tuple[int, ...]  # in the order of its own library
    is_state: bool

    def array(self) -> np.ndarray:
        """Of shape (..., N) for a state, and (..., N, N) for an operator."""
        size = math.prod(self.dims)
        if (size if self.is_state else size**2) > _MAX_ENTRIES:
            raise ValueError(
                f"with dimension {size:,}, the object is past the limit of {_MAX_ENTRIES:,} "
                "entries; take fewer parties"
            )
        return _array(self.source)

    def parties(self, dims: tuple[int, ...] | None) -> tuple[int, ...]:
        """The caller's `dims` in the order of `numpy.kron`. They may join or split the parties."""
        if dims is None or dims == self.listed:
            return self.dims
        cuts = sorted(n for d in (dims, self.dims) for n in itertools.accumulate(d, operator.mul))
        fits = math.prod(dims) == math.prod(self.dims)
        if fits and any(b % a for a, b in itertools.pairwise(cuts)):
            warnings.warn(
                f"dims={dims} cuts across the object's own parties, which in the order of "
                f"numpy.kron are {self.dims}; leave dims out to take those",
                stacklevel=5,
            )
        return dims


def has_class(value: Any, package: str, *names: str) -> bool:
    """Whether `value` is of one of a package's classes, in whichever module that now lives."""
    return any(
        cls.__name__ in names and cls.__module__.partition(".")[0].lower() == package
        for cls in type(value).__mro__
    )


def find(value: Any) -> Quantum | None:
    """What a quantum object says of itself, or None for anything else."""
    if isinstance(value, list | tuple):
        first = find(value[0]) if value else None
        if first and any((find(item) or ())[1:] != first[1:] for item in value):
            raise ValueError("a batch needs objects of one kind, with the same dimensions")
        return first and first._replace(source=value)
    if has_class(value, "qutip", "Qobj"):
        if value.issuper or value.isoperket or value.isoperbra:
            raise TypeError(f"a Qobj of type {value.type!r} is neither a state nor an operator")
        rows, columns = (tuple(map(int, side)) for side in value.dims)
        if value.isket or value.isbra:
            dims = rows if value.isket else columns
            return Quantum(value, dims, dims, True)
        return _operator(value, rows, columns, rows)
    if has_class(value, "qiskit", "Statevector"):
        return Quantum(value, value.dims()[::-1], value.dims(), True)
    if has_class(value, "qiskit", "DensityMatrix"):
        return Quantum(value, value.dims()[::-1], value.dims(), False)
    if has_class(value, "qiskit", "Operator", "SparsePauliOp", "Pauli", "ScalarOp"):
        rows, columns = value.output_dims(), value.input_dims()
        return _operator(value, rows[::-1], columns[::-1], rows)
    return None


def unwrapped(value: Any) -> Any:
    """The array of a quantum object. Anything else passes through."""
    if found := find(value):
        return found.array()
    return value.full() if has_class(value, "qutip", "Qobj") else value


def _operator(
    value: Any, rows: Sequence[int], columns: Sequence[int], listed: Sequence[int]
) -> Quantum | None:
    """A map between different spaces is a plain matrix, with no parties."""
    return Quantum(value, tuple(rows), tuple(listed), False) if rows == columns else None


def _array(value: Any) -> np.ndarray:
    if isinstance(value, list | tuple):
        return np.stack([_array(item) for item in value])
    if has_class(value, "qutip", "Qobj"):
        value = value.dag() if value.isbra else value
        return value.full().ravel() if value.isket else value.full()
    return np.asarray(value.to_matrix() if hasattr(value, "to_matrix") else value.data)
