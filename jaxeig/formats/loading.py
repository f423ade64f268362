"""From a path or a stream to a tensor."""

import contextlib
import io
import os
from collections.abc import Callable
from pathlib import PurePath
from typing import IO, Any

import numpy as np

from jaxeig._support.checks import check_size
from jaxeig.formats import checks, compression, detect
from jaxeig.formats.arrays import market, matlab, npy, octave, toolbox
from jaxeig.formats.arrays.coordinates import Unsymmetric
from jaxeig.formats.checks import InputError
from jaxeig.formats.graphs import benson, dimacs, hif, hmetis, hypergraph, nx_edges
from jaxeig.formats.names import FORMATS
from jaxeig.formats.polynomials import polynomial
from jaxeig.formats.reading import Reading
from jaxeig.formats.tables import frostt, matrix, table, xlsx
from jaxeig.formats.text import Text
from jaxeig.tensors.dense import Dense

_BINARY: dict[str, Callable[[IO[bytes], Reading], Any]] = {
    "npy": npy.read_npy,
    "npz": npy.read_npz,
    "mat": matlab.read,
    "hdf5": matlab.read,
}
_TEXT: dict[str, Callable[[Text, Reading], Any]] = {
    "octave": octave.read,
    "tns": frostt.read,
    "csv": frostt.read_table,
    **dict.fromkeys(("toolbox", "toolbox-matlab", "toolbox-python"), toolbox.read),
    "matrix": matrix.read,
    "matrix-market": market.read,
    **dict.fromkeys(("edges", "weighted-edges", "bipartite"), hypergraph.read),
    "networkx": nx_edges.read,
    "incidence-matrix": matrix.read_incidences,
    "dimacs": dimacs.read,
    "hmetis": hmetis.read,
    "benson": lambda text, reading: benson.read(text, reading, text_of),
    **dict.fromkeys(("hif", "xgi"), hif.read),
    "polynomial": polynomial.read,
}


def load(
    path: str | os.PathLike[str] | IO[Any],
    *,
    format: str | None = None,
    order: int | None = None,
    listing: str | None = None,
    base: int | None = None,
    variable: str | None = None,
    header: bool | None = None,
    mixed: bool = False,
    return_reading: bool = False,
) -> Any:
    """Read a tensor from a file, which may be compressed. Nothing is unpickled or evaluated.

    Args:
        path: a path, or an open file.
        format: such as "npy", "mat", "tns", "matrix", "edges" or "polynomial"; the manual lists
            them all. By default it follows from the content.
        order: for a hypergraph, take the edges of this size. For an array of shape
            (..., n, …, n), the axes before the last `order` are batch axes.
        listing: for coordinates, "all" if each row stands for itself, or "once" if it stands
            for all its permutations. By default, whichever the rows fit.
        base: for coordinates, 0 or 1. By default 0 if an index is 0, and otherwise 1.
        variable: the name of the array, or of the sheet, in a file that holds several.
        header: for a table, whether its first row names the columns. By default, as it looks.
        mixed: for a hypergraph, take the edges of all sizes, as `from_hypergraph` does.
        return_reading: also return a dict of the "format", "listing" and "base" taken, and of
            "notes" in words. Without it, a choice that the file left open gives a warning.

    Returns:
        What `solve` takes. Arrays, and tensors that are not symmetric or not cubical, come back
        as NumPy arrays, or past 2²⁷ entries as a SciPy `coo_array`; coordinates, polynomials and
        hypergraphs as `Sparse`.

    Raises:
        ValueError: with the file, the line and the cause.

    Example:
        >>> import io, jaxeig
        >>> file = io.StringIO("1 1 2 0.5\\n2 2 2 -1.0\\n")
        >>> tensor, reading = jaxeig.load(file, return_reading=True)
        >>> tensor, reading["listing"], reading["base"]
        (Sparse(order=3, dim=2), 'once', 1)
    """
    reading = Reading(format, order, listing, base, variable, header, mixed)
    tensor = read(path, reading)
    with naming(path):
        if isinstance(tensor, Unsymmetric):
            tensor = tensor.to_array()
        if isinstance(tensor, np.ndarray) and order not in (None, tensor.ndim):
            if tensor.dtype.kind == "c":
                raise InputError("the array is complex; leave order out, and give it to rank_one")
            tensor = Dense(checks.representable(tensor), order)
    if return_reading:
        return tensor, reading.summary()
    reading.warn(f"{name_of(path)}: ")
    return tensor


def read(source: Any, reading: Reading) -> Any:
    """As `load`, but coordinates that are not symmetric stay coordinates."""
    options = {
        "format": FORMATS,
        "listing": ("all", "once"),
        "base": (0, 1),
        "header": (True, False),
    }
    for option, allowed in options.items():
        if (value := getattr(reading, option)) is not None and value not in allowed:
            raise ValueError(f"{option} must be one of {allowed}, not {value!r}")
    if reading.order is not None:
        check_size(reading.order, "order")
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "read"):
        raise TypeError(f"load takes a path or an open file, not {checks.quote(source)}")
    with naming(source), contextlib.ExitStack() as stack:
        if isinstance(source, str | os.PathLike):
            reading.path = os.fspath(source)
        name = PurePath(name_of(source).lower())
        suffix = PurePath(name.stem).suffix if name.suffix in compression.SUFFIXES else name.suffix
        tensor = _dispatch(_opened(source, stack), suffix, reading)
        if isinstance(tensor, np.ndarray):
            if tensor.ndim == 0 or tensor.size == 0:
                raise InputError(
                    f"an array of shape {tensor.shape} is a scalar or empty, not a tensor"
                )
        elif reading.order is not None:
            found = len(tensor.shape) if isinstance(tensor, Unsymmetric) else tensor.order
            if found != reading.order:
                raise InputError(f"the tensor has order {found}, not {reading.order}")
        return tensor


def name_of(source: Any) -> str:
    """What to call a path or a stream in a message."""
    name = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    return os.fspath(name) if isinstance(name, str | os.PathLike) else "<stream>"


def _opened(source: Any, stack: contextlib.ExitStack) -> IO[bytes]:
    """The unpacked content, as a stream that can seek."""
    if hasattr(source, "read"):
        stream: IO[bytes] = io.BytesIO(_whole(source))
    else:
        stream = stack.enter_context(open(source, "rb"))  # noqa: SIM115
        stream = stream if os.path.isfile(source) else io.BytesIO(_whole(stream))
    if kind := compression.kind_of(_head(stream)):
        stream = io.BytesIO(compression.unpack(_whole(stream), kind))
    return stream


def text_of(source: Any, reading: Reading | None = None) -> Text:
    """The unpacked and decoded content of a path or an open file, which may be a workbook."""
    with contextlib.ExitStack() as stack:
        stream = _opened(source, stack)
        if _head(stream).startswith(b"PK") and xlsx.is_workbook(stream):
            return _guarded(xlsx.read, stream, "xlsx", reading or Reading())
        return _text(stream)


def _dispatch(stream: IO[bytes], suffix: str, reading: Reading) -> Any:
    if not _head(stream):
        raise InputError("the file is empty")
    if _head(stream).startswith(b"PK") and (suffix == ".xlsx" or xlsx.is_workbook(stream)):
        text, suffix = _guarded(xlsx.read, stream, "xlsx", reading), ".csv"
    else:
        if reading.format == "mat" and octave.SIGNATURE.search(_head(stream).decode("latin-1")):
            reading.format = "octave"
        reading.format = reading.format or detect.binary_format(stream, suffix)
        if reading.format in _BINARY:
            return _guarded(_BINARY[reading.format], stream, reading.format, reading)
        if reading.format == "xlsx":
            raise InputError("this is not an .xlsx file")
        text = _text(stream)
        text = text if reading.header is False else table.with_corner(text)
    if not text.content or text.content.isspace():
        raise InputError("the file is empty")
    if reading.format in ("edges", "weighted-edges") and nx_edges.fits(text.sample):
        reading.format = "networkx"
    if reading.format in (None, "xlsx"):
        reading.format = detect.text_format(text, suffix, reading)
    try:
        return _TEXT[reading.format or ""](text, reading)
    except InputError as error:
        if "matrix" in reading.rivals:
            error.args = (f"{error}; if this is a plain matrix, pass {checks.choice('matrix')}",)
        raise


def _guarded(reader: Callable[..., Any], stream: IO[bytes], name: str, reading: Reading) -> Any:
    stream.seek(0)
    try:
        return reader(stream, reading)
    except InputError, MemoryError:
        raise
    except Exception as error:  # NumPy, SciPy, zipfile and h5py raise all kinds for bad bytes
        raise InputError(f"the .{name} file is truncated or damaged ({error})") from error


def _text(stream: IO[bytes]) -> Text:
    if stream.seek(0, os.SEEK_END) > checks.MAX_BYTES:
        raise _too_long()
    stream.seek(0)
    return Text(stream.read())


def _head(stream: IO[bytes]) -> bytes:
    stream.seek(0)
    head = stream.read(1024)
    stream.seek(0)
    return head


def _whole(stream: IO[Any]) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(2**22):
        chunks.append(chunk.encode("utf-8", "surrogateescape") if isinstance(chunk, str) else chunk)
        if (size := size + len(chunk)) > checks.MAX_BYTES:
            raise _too_long()
    return b"".join(chunks)


def _too_long() -> InputError:
    return InputError(
        f"text, streams and compressed files are limited to {checks.MAX_BYTES >> 30} GiB; "
        "use an .npy or .npz file"
    )


@contextlib.contextmanager
def naming(source: Any) -> Any:
    """Put the name of the file before the message of a ValueError."""
    try:
        yield
    except ValueError as error:
        joint = ", " if getattr(error, "line", None) else ": "
        message = f"{name_of(source)}{joint}{' '.join(str(error).split())}"
        raise ValueError(message) from error.__cause__
