"""Unpacking gzip, bzip2 and xz, within a limit."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from typing import Any

from jaxeig.formats.checks import MAX_BYTES, InputError

SUFFIXES = (".gz", ".bz2", ".xz")
_KINDS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", bz2.open),
    "xz": (rb"\xfd7zXZ\0", lzma.open),
}
# Text that unpacks past this size shrinks by much less than this ratio. An array of mostly zeros
# shrinks far more, so it may always take `MAX_BYTES`.
_LARGE, _MAX_RATIO = 2**26, 200
_ARRAY = re.compile(rb"\x93NUMPY|\x89HDF|MATLAB \d|PK\x03\x04")


def kind_of(head: bytes) -> str | None:
    """The compression of a file that starts with `head`."""
    return next((kind for kind, (magic, _) in _KINDS.items() if re.match(magic, head)), None)


def check_growth(packed: int, unpacked: int, kind: str, *, text: bool = False) -> None:
    limit = max(_LARGE if text else MAX_BYTES, _MAX_RATIO * packed)
    limit = min(limit, MAX_BYTES) if kind in _KINDS else limit
    if unpacked > limit:
        cures = {"xlsx": "save it as CSV"} | dict.fromkeys(_KINDS, "unzip it first")
        raise InputError(
            f"it unzips to more than {limit >> 20} MiB, the limit for {kind} data of its size; "
            + cures.get(kind, "save it without compression, or as a sparse array")
        )


def unpack(data: bytes, kind: str) -> bytes:
    packed, chunks, size = io.BytesIO(data), [], 0
    try:
        with _KINDS[kind][1](packed) as stream:
            while chunk := stream.read(2**22):
                chunks.append(chunk)
                size += len(chunk)
                check_growth(packed.tell(), size, kind, text=not _ARRAY.match(chunks[0]))
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"the {kind} data is truncated or damaged ({error})") from None
    return b"".join(chunks)
