"""NumPy's `.npy` and `.npz`, and the `.npz` of a SciPy sparse array. Nothing is unpickled."""

import math
import zipfile
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from jaxeig.formats import checks
from jaxeig.formats import coordinates, archive
from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.reading import Reading


def read_npy(stream: IO[bytes], reading: Reading) -> np.ndarray:
    size = stream.seek(0, 2)
    return checks.real(_array(stream, size))


def read_npz(stream: IO[bytes], reading: Reading) -> Any:
    with zipfile.ZipFile(stream) as folder:
        members = {i.filename[:-4]: i for i in folder.infolist() if i.filename.endswith(".npy")}
        if not members:
            raise InputError("this zip file holds no NumPy arrays; save a spreadsheet as CSV")
        if sum(info.file_size for info in members.values()) > 8 * checks.MAX_ENTRIES + 2**20:
            raise InputError(f"it unzips past the limit of {8 * checks.MAX_ENTRIES >> 30} GiB")

        def get(name: str) -> np.ndarray:
            with folder.open(members[name]) as member:
                return _array(member, members[name].file_size)

        if archive.MANIFEST in members:
            reading.format = "jaxeig"
            return archive.restore(get)
        if {"format", "shape", "data"} <= set(members) and reading.variable is None:
            return _scipy_sparse(stream, {name: get(name) for name in members}, reading)
        return checks.real(get(choose(list(members), list(members), reading)))


def choose(names: Sequence[str], likely: Sequence[str], reading: Reading) -> str:
    """The variable that the caller named, or the only likely one."""
    if reading.variable is None and len(likely) == 1:
        reading.variable = likely[0]
    if reading.variable is None or reading.variable not in names:
        cause = "no single tensor" if reading.variable is None else f"no {quote(reading.variable)}"
        raise InputError(
            f"the file holds {cause}; choose from {quote(list(names))} "
            "with --variable NAME (variable=)"
        )
    if len(names) > 1:
        reading.notes.append(f"the variable is {quote(reading.variable)}")
    return reading.variable


def from_scipy(matrix: Any, reading: Reading) -> Any:
    """A SciPy sparse array, in which each entry stands for itself."""
    checks.check_axes(matrix.shape)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    matrix = matrix.tocoo()
    matrix.sum_duplicates()
    reading.base, reading.listing = 0, reading.listing or "all"
    return coordinates.build(
        np.stack(matrix.coords, 1), checks.real(matrix.data), reading, shape=matrix.shape
    )


def _scipy_sparse(stream: IO[bytes], checked: dict[str, np.ndarray], reading: Reading) -> Any:
    from scipy import sparse

    checks.check_axes(checked["shape"].tolist())
    stream.seek(0)
    return from_scipy(sparse.load_npz(stream), reading)


def _array(stream: IO[bytes], size: int) -> np.ndarray:
    """Read one array, after checking its header against the `size` of the stream."""
    stream.seek(0)
    old = npy_format.read_magic(stream) == (1, 0)
    header = npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0
    shape, _, dtype = header(stream)
    if dtype.hasobject:
        raise InputError(
            "the array holds pickled objects, which are never loaded; save plain numbers"
        )
    checks.check_entries(shape)
    needed, present = math.prod(shape) * dtype.itemsize, size - stream.tell()
    if needed > present:
        raise InputError(
            f"the file is truncated: its header promises {needed:,} bytes, and {present:,} follow"
        )
    stream.seek(0)
    return npy_format.read_array(stream, allow_pickle=False)
