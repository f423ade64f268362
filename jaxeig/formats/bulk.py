"""The quick way through a long table whose rows are all alike. Anything unusual gives None."""

import collections
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxeig.formats import scan
from jaxeig.formats.text import Text

_DTYPES = {"i": np.int64, "f": np.float64, "n": np.float64, "s": object, "-": "U1"}
_BLOCK = 2**20  # characters, so that the work on a block stays in the processor's cache
_LONG = 2**18  # characters, from which the threads of `scan` pay


class Columns(NamedTuple):
    """An array for each column. One of text holds places in `names`."""

    arrays: list[np.ndarray]
    names: list[str]
    lines: range | None  # the line number of each row, unless there are blank lines


def read(
    text: Text, first: int, separator: str | None, kinds: str, *edits: tuple[str, str]
) -> Columns | None:
    """The rows from line `first` on.

    `kinds` has a letter for each column: i for integers as Python prints them, f for finite
    numbers, n for numbers whose values are not needed, s for text, and - for a column to leave
    out. `edits` are replacements to make first.
    """
    content, start = text.content, text.offset(first)
    if any(content.find(mark, start) >= 0 for mark in "#%`") or _has_slashes(content):
        return None
    quoted = content.find('"', start) >= 0
    if len(content) - start > _LONG:
        # Quotes may hide a separator, so then every cell has to be looked at.
        seen = kinds.replace("-", "s") if quoted else kinds
        found = scan.read(_blocks(content, start, edits), separator or _blank(content), seen)
        spaced = not separator and ("-" in seen or found and re.search(r"\s", "".join(found[1])))
        if found and not spaced:
            names = _unquoted(found[1]) if quoted else found[1]
            numbers = range(first, first + len(found[0][0]))
            return None if names is None else Columns(found[0], names, numbers)
    if quoted:
        return None
    dtype = np.dtype([("", _DTYPES[kind]) for kind in kinds])
    places: dict[str, int] = collections.defaultdict(itertools.count().__next__)
    parts: list[list[np.ndarray]] = [[] for _ in kinds]
    count = 0
    for block in _blocks(content, start, edits):
        lines = block.split("\n")
        count += len(lines)
        if not block.strip():
            continue
        try:
            rows = np.loadtxt(lines, dtype, delimiter=separator, comments=None, ndmin=1)
        except ValueError:
            return None
        if "i" in kinds and _padded(block, separator):
            return None
        for part, kind, name in zip(parts, kinds, dtype.names or (), strict=True):
            column = rows[name]
            if kind == "s":
                column = np.fromiter(map(places.__getitem__, column), np.int32, len(column))
            elif kind == "f" and not np.isfinite(column).all():
                return None
            part.append(column)
    if not parts[0]:
        return None
    arrays = [np.concatenate(part) for part in parts]
    unbroken = len(arrays[0]) == count
    return Columns(arrays, list(places), range(first, first + count) if unbroken else None)


def read_ragged(text: Text, first: int, separator: str | None) -> tuple[np.ndarray, ...] | None:
    """The integers from line `first` on, and how many each line has."""
    content, start = text.content, text.offset(first)
    if len(content) - start <= _LONG:
        return None
    separator = separator or _blank(content)
    edits = [(f"{separator}\n", "\n")] * content.endswith(f"{separator}\n")
    return scan.read_ragged(_blocks(content, start, edits), separator)


def _blank(content: str) -> str:
    return "\t" if "\t" in content[-100:] else " "


def _unquoted(names: list[str]) -> list[str] | None:
    """The names less their quotes, if each has none or one at either end."""
    joined = "\n".join(names) + "\n"
    plain = re.fullmatch(r'(?:"[^"\n]*+"\n|[^"\n]*+\n)*+', joined)
    return joined.replace('"', "").split("\n")[:-1] if plain else None


def _has_slashes(content: str) -> bool:
    """Whether a line may be a // comment, as one that holds a web address is not."""
    return "/" in content and any(f"{space}//" in content for space in "\n \t")


def _blocks(content: str, start: int, edits: Iterable[tuple[str, str]]) -> Iterator[str]:
    stop = len(content) - content.endswith("\n")
    while start < stop:
        end = content.find("\n", start + _BLOCK, stop)
        end = stop if end < 0 else end
        block = content[start:end]
        for old, new in edits:
            block = f"\n{block}\n".replace(old, new)[1:-1]
        yield block
        start = end + 1


def _padded(block: str, separator: str | None) -> bool:
    """Whether a cell starts like 007 or +7, which as a label is not 7."""
    codes = np.frombuffer(f" {block} ".encode("utf-8", "replace"), np.uint8)
    before, here, after = codes[:-2], codes[1:-1], codes[2:]
    opens = (before <= ord(" ")) | (before == ord(separator or " "))
    zero = (here == ord("0")) & (after - np.uint8(ord("0")) < 10)
    return bool((opens & (zero | (here == ord("+")))).any())
