"""From a path or a stream to a tensor."""

import contextlib
import io
import os
import warnings
from collections.abc import Callable
from pathlib import PurePath
from typing import IO, Any

import numpy as np

from jaxeig.formats import checks
from jaxeig.formats import (
    detect,
    delimited,
    edgelist,
    frostt,
    hif,
    matlab,
    npy,
    polynomial,
    toolbox,
)
from jaxeig.formats.checks import InputError
from jaxeig.formats.coordinates import Unsymmetric
from jaxeig.formats.reading import Reading
from jaxeig.formats.text import Text, gunzip
from jaxeig.tensors.base import check_size
from jaxeig.tensors.dense import Dense

_BINARY = {"npy": npy.read_npy, "npz": npy.read_npz, "mat": matlab.read}
_TEXT: dict[str, Callable[[Text, Reading], Any]] = {
    "tns": frostt.read,
    "csv": delimited.read,
    "toolbox": toolbox.read,
    "edges": edgelist.read,
    "weighted-edges": edgelist.read,
    "hif": hif.read,
    "polynomial": polynomial.read,
}
FORMATS = (*_BINARY, *_TEXT)


def load(
    path: str | os.PathLike[str] | IO[Any],
    *,
    format: str | None = None,
    order: int | None = None,
    listing: str | None = None,
    base: int | None = None,
    variable: str | None = None,
    return_reading: bool = False,
) -> Any:
    """Read a tensor from a file, which may be gzipped. Nothing is unpickled or evaluated.

    Args:
        path: a path, or an open file.
        format: "npy", "npz", "mat", "tns", "csv", "toolbox", "edges", "weighted-edges", "hif" or
            "polynomial". By default it follows from the content and the extension.
        order: for a hypergraph, take the edges of this size. For an array of shape
            (..., n, …, n), the axes before the last `order` are batch axes.
        listing: for coordinates, "all" if each row stands for itself, or "once" if it stands
            for all its permutations. By default, whichever the rows fit.
        base: for coordinates, 0 or 1. By default 0 if an index is 0, and otherwise 1.
        variable: the name of the array in an `.npz` or `.mat` file that holds several.
        return_reading: also return a dict of the "format", "listing" and "base" taken, and of
            "notes" in words. Without it, a choice that the file left open gives a warning.

    Returns:
        What `solve` takes. Arrays, and tensors that are not symmetric or not cubical, come back
        as NumPy arrays; coordinates, polynomials and hypergraphs as `Sparse`.

    Raises:
        ValueError: with the file, the line and the cause.

    Example:
        >>> import io, jaxeig
        >>> file = io.StringIO("1 1 2 0.5\\n2 2 2 -1.0\\n")
        >>> tensor, reading = jaxeig.load(file, return_reading=True)
        >>> tensor, reading["listing"], reading["base"]
        (Sparse(order=3, dim=2), 'once', 1)
    """
    reading = Reading(format, order, listing, base, variable)
    tensor = read(path, reading)
    with _naming(path):
        if isinstance(tensor, Unsymmetric):
            tensor = tensor.to_dense()
        if isinstance(tensor, np.ndarray) and order not in (None, tensor.ndim):
            tensor = Dense(checks.representable(tensor), order)
    if return_reading:
        return tensor, reading.summary()
    for doubt in reading.doubts:
        warnings.warn(f"{name_of(path)}: {doubt}", stacklevel=2)
    return tensor


def read(source: Any, reading: Reading) -> Any:
    """As `load`, but coordinates that are not symmetric stay coordinates."""
    for option, allowed in (("format", FORMATS), ("listing", ("all", "once")), ("base", (0, 1))):
        if (value := getattr(reading, option)) is not None and value not in allowed:
            raise ValueError(f"{option} must be one of {allowed}, not {value!r}")
    if reading.order is not None:
        check_size(reading.order, "order")
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "read"):
        raise TypeError(f"load takes a path or an open file, not {checks.quote(source)}")
    with _naming(source), contextlib.ExitStack() as stack:
        if hasattr(source, "read"):
            stream: IO[bytes] = io.BytesIO(_whole(source))
        else:
            stream = stack.enter_context(open(source, "rb"))
            stream = stream if os.path.isfile(source) else io.BytesIO(_whole(stream))
        suffix = PurePath(name_of(source).lower().removesuffix(".gz")).suffix
        tensor = _dispatch(stream, suffix, reading)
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


def _dispatch(stream: IO[bytes], suffix: str, reading: Reading) -> Any:
    if _head(stream).startswith(b"\x1f\x8b"):
        stream = io.BytesIO(gunzip(_whole(stream)))
    if not (head := _head(stream)):
        raise InputError("the file is empty")
    name = reading.format = reading.format or detect.binary_format(head, suffix)
    if name in _BINARY:
        try:
            return _BINARY[name](stream, reading)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # NumPy, SciPy, zipfile and h5py raise all kinds for bad bytes
            raise InputError(f"the .{name} file is truncated or damaged ({error})") from error
    if stream.seek(0, os.SEEK_END) > checks.MAX_BYTES:
        raise _too_long()
    stream.seek(0)
    text = Text(stream.read())
    if not text.content or text.content.isspace():
        raise InputError("the file is empty")
    reading.format = name or detect.text_format(text, suffix, reading)
    return _TEXT[reading.format](text, reading)


def _head(stream: IO[bytes]) -> bytes:
    head = stream.read(128)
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
        f"text, streams and gzip files are limited to {checks.MAX_BYTES >> 30} GiB; "
        "use an .npy or .npz file"
    )


@contextlib.contextmanager
def _naming(source: Any) -> Any:
    """Put the name of the file before the message of a ValueError."""
    try:
        yield
    except ValueError as error:
        joint = ", " if getattr(error, "line", None) else ": "
        message = f"{name_of(source)}{joint}{' '.join(str(error).split())}"
        raise ValueError(message) from error.__cause__
