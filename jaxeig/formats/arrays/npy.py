"""NumPy's `.npy` and `.npz`, and the `.npz` of SciPy and pydata/sparse. Nothing is unpickled."""

import math
import zipfile
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from jaxeig.formats import checks, compression
from jaxeig.formats.arrays import archive, coordinates
from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.reading import Reading
from jaxeig.tensors.conversions import foreign


def read_npy(stream: IO[bytes], reading: Reading) -> np.ndarray:
    return checks.numbers(_array(stream, stream.seek(0, 2)))


def read_npz(stream: IO[bytes], reading: Reading) -> Any:
    with zipfile.ZipFile(stream) as folder:
        members = {i.filename[:-4]: i for i in folder.infolist() if i.filename.endswith(".npy")}
        if not members:
            raise InputError("this zip file holds no NumPy arrays and no workbook; unzip it first")
        if sum(info.file_size for info in members.values()) > 8 * checks.MAX_ENTRIES + 2**20:
            raise InputError(f"it unzips past the limit of {8 * checks.MAX_ENTRIES >> 30} GiB")
        taken, packed = {}, stream.seek(0, 2)

        def get(name: str) -> np.ndarray:
            taken[name] = members[name].file_size
            compression.check_growth(packed, sum(taken.values()), "npz")
            with folder.open(members[name]) as member:
                return _array(member, members[name].file_size)

        if archive.MANIFEST in members:
            reading.format = "jaxeig"
            return archive.restore(get)
        if {"fill_value", "shape", "data"} <= set(members) and reading.variable is None:
            return _pydata_sparse({name: get(name) for name in members}, reading)
        if {"format", "shape", "data"} <= set(members) and reading.variable is None:
            return _scipy_sparse(stream, {name: get(name) for name in members}, reading)
        return checks.numbers(get(choose(list(members), list(members), reading)))


def choose(names: Sequence[str], likely: Sequence[str], reading: Reading) -> str:
    """The variable that the caller named, or the only likely one."""
    if reading.variable is None and len(likely) == 1:
        reading.variable = likely[0]
    if reading.variable is None or reading.variable not in names:
        if reading.variable is None and {"multipliers", "signs", "certified"} <= set(names):
            raise InputError("the file holds a proof; read it with Certificate(**numpy.load(path))")
        cause = "no single tensor" if reading.variable is None else f"no {quote(reading.variable)}"
        raise InputError(
            f"the file holds {cause}; choose from {quote(list(names))} "
            "with --variable NAME (variable=)"
        )
    if len(names) > 1:
        reading.notes.append(f"the variable is {quote(reading.variable)}")
    return reading.variable


def _pydata_sparse(parts: dict[str, np.ndarray], reading: Reading) -> Any:
    """Its COO, or its GCXS: a CSR matrix whose rows run over the compressed axes."""
    shape = tuple(parts["shape"].tolist())
    checks.check_axes(shape)
    if parts["fill_value"] != 0:
        raise InputError(foreign.NOT_ZERO.format(parts["fill_value"]))
    if "coords" in parts:
        indices = parts["coords"].T
    elif len(shape) == 1:
        indices = parts["indices"][:, None]
    else:
        down = parts["compressed_axes"].tolist()
        across = [axis for axis in range(len(shape)) if axis not in down]
        rows = np.searchsorted(parts["indptr"], np.arange(len(parts["data"])), side="right") - 1
        indices = np.empty((len(rows), len(shape)), int)
        for axes, flat in ((down, rows), (across, parts["indices"])):
            indices[:, axes] = np.transpose(np.unravel_index(flat, [shape[a] for a in axes]))
    entries = foreign.Coordinates(indices.astype(np.int64), parts["data"], shape)
    return coordinates.from_entries(entries, reading)


def _scipy_sparse(stream: IO[bytes], checked: dict[str, np.ndarray], reading: Reading) -> Any:
    from scipy import sparse

    checks.check_axes(checked["shape"].tolist())
    stream.seek(0)
    return coordinates.from_scipy(sparse.load_npz(stream), reading)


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
