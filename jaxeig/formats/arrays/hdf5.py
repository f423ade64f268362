"""HDF5 files, through h5py. Nothing outside the file is opened."""

from typing import IO, Any

import numpy as np

from jaxeig.formats import checks, compression
from jaxeig.formats.arrays import npy
from jaxeig.formats.checks import InputError
from jaxeig.formats.reading import Reading

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def has_signature(stream: IO[bytes]) -> bool:
    """It stands at the start, or after a user block of 512 bytes, 1024, and so on."""
    size = stream.seek(0, 2)
    for offset in (0, *(2**power for power in range(9, size.bit_length()))):
        stream.seek(offset)
        if stream.read(len(_SIGNATURE)) == _SIGNATURE:
            return True
    return False


def opened(stream: IO[bytes]) -> Any:
    try:
        import h5py
    except ImportError:
        raise InputError(
            "an HDF5 or MATLAB v7.3 file needs h5py; run `pip install h5py`, or save it with -v7"
        ) from None
    return h5py.File(stream, "r")


def read(file: Any, reading: Reading) -> np.ndarray:
    """One dataset of a file that MATLAB did not write, with its axes as they are."""
    if any("OCTAVE_NEW_FORMAT" in node.attrs for node in children(file).values()):
        raise InputError("this is Octave's own kind of HDF5; save it with -v7 or -text")
    found: dict[str, Any] = {}
    file.visititems(lambda name, node: found.update({name: node}) if is_dataset(node) else None)
    numeric = [name for name, node in found.items() if node.dtype.kind in "biufc"]
    larger = [name for name in numeric if (found[name].size or 0) > 1]
    reading.variable = reading.variable and reading.variable.lstrip("/")
    node = found[npy.choose(list(found), larger or numeric, reading)]
    check(node)
    return checks.numbers(node[()])


def is_dataset(node: Any) -> bool:
    return hasattr(node, "shape")


def children(group: Any) -> dict[str, Any]:
    import h5py

    # Other links, like the external storage below, would reach outside the file.
    names = [n for n in group if isinstance(group.get(n, getlink=True), h5py.HardLink)]
    return {name: group[name] for name in names if not name.startswith("#")}


def check(dataset: Any) -> None:
    if dataset.external or dataset.is_virtual:
        raise InputError("the data is stored in another file; save it in this one")
    checks.check_entries(dataset.shape)
    # Parts that were never written take no room in the file.
    compression.check_growth(dataset.file.id.get_filesize(), dataset.nbytes, "HDF5")
