"""The size limits, and the error that every reader raises."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

MAX_ORDER = 64  # NumPy's limit on the axes of an array
MAX_DIM = 10**7
MAX_ENTRIES = 2**30  # of an array that a file stores
MAX_BYTES = 2**30  # of text, standard input and unzipped data, which are held whole
COMPLEX = "complex numbers are read only as a full array; save that in an .npy or .mat file"


class InputError(ValueError):
    """Bad input. `line` counts from 1, where the input has lines."""

    def __init__(self, cause: str, line: Any = None) -> None:
        self.line = None if line is None else int(line)
        super().__init__(cause if line is None else f"line {line}: {cause}")


def quote(value: Any) -> str:
    """A short, printable form of something from the input, for a message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:56]}...{text[-1]}"


def choice(*formats: str) -> str:
    """How to ask for one of these formats, on the command line and in Python."""
    return " or ".join(f'--format {name} (format="{name}")' for name in formats)


def times(shape: Sequence[int]) -> str:
    """A shape, as 5 x 4 x 3."""
    return " x ".join(str(size) for size in shape)


def check_order(order: int, line: int | None = None) -> None:
    if not 1 <= order <= MAX_ORDER:
        raise InputError(f"the order is {order}, outside the limits of 1 to {MAX_ORDER}", line)


def check_axes(shape: Sequence[int], line: int | None = None) -> None:
    """Refuse the sizes of a tensor that is not stored in full."""
    check_order(len(shape), line)
    if not 1 <= min(shape) <= max(shape) <= MAX_DIM:
        raise InputError(
            f"the sizes {times(shape)} are outside the limit of 1 to {MAX_DIM:,}", line
        )


def check_entries(shape: Sequence[int], line: int | None = None) -> None:
    """Refuse a dense array before it is allocated."""
    if min(shape, default=0) < 0 or math.prod(int(size) for size in shape) > MAX_ENTRIES:
        raise InputError(
            f"a dense {times(shape)} array is past the limit of {MAX_ENTRIES:,} entries", line
        )


def outside(values: np.ndarray, first: int, last: Any) -> np.ndarray:
    """Which values are not whole numbers from `first` to `last`."""
    return (values < first) | (values > last) | (values != np.floor(values))


def numbers(array: Any) -> np.ndarray:
    """`array` in native byte order, if it holds real or complex numbers."""
    array = np.asarray(array)
    if array.dtype.kind not in "biufc":
        raise InputError(f"the array holds data of type {array.dtype}; only numbers are supported")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def real(array: Any) -> np.ndarray:
    if np.iscomplexobj(array):
        raise InputError(COMPLEX)
    return numbers(array)


def representable(values: np.ndarray) -> np.ndarray:
    """`values`, unless JAX's conversion to float32 would turn them into infinity or all zero."""
    if values.dtype == np.float64 and jax.dtypes.canonicalize_dtype(float) == np.float32:
        largest = float(np.max(np.abs(values), initial=0, where=np.isfinite(values)))
        info = np.finfo(np.float32)
        if largest > float(info.max) or 0 < largest < float(info.tiny):
            raise InputError(
                f"the largest value, {largest:.3g}, is outside the range of float32; "
                "rescale, or call jax.config.update('jax_enable_x64', True)"
            )
    return values
