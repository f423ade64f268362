"""Columns of plainly written cells, several times as quickly as `numpy.loadtxt` reads them."""

import concurrent.futures
import functools
import io
import os
import re
from collections.abc import Iterable

import numpy as np

from jaxeig.tensors.orbits import group

_WORD = 8  # digits in an integer, which are read as one 64-bit word
_ZEROS = np.uint64(int.from_bytes(b"0" * _WORD))
_KEEP = np.array([2**64 - 2 ** (64 - 8 * n) for n in range(_WORD + 1)], np.uint64)
_SMALLEST = np.array([0, 0, *(10**n for n in range(1, _WORD))], np.uint64)
_NEWLINE = ord("\n")
_LONGEST = 64  # bytes in a label


def read(
    blocks: Iterable[str], separator: str, kinds: str
) -> tuple[list[np.ndarray], list[str]] | None:
    """An array for each column, and the labels in which those of the kind s hold places.

    The other kinds are i, for integers from 0 to 10⁸ − 1, f for finite numbers, and - for none.
    Each block is whole lines, with one `separator` between cells. Anything else gives None.
    """
    with concurrent.futures.ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
        try:
            found = pool.map(functools.partial(_block, separator=separator, kinds=kinds), blocks)
            parts = list(zip(*found, strict=True))
            named = [c for c, kind in enumerate(kinds) if kind == "s"]
            places, labels = _labels([part for c in named for part in parts[c]])
            arrays = dict(zip(named, np.split(places, max(len(named), 1)), strict=False))
            for c, kind in enumerate(kinds):
                if kind != "s":
                    arrays[c] = _floats(parts[c]) if kind == "f" else np.concatenate(parts[c])
        except (ValueError, OverflowError):
            return None
    return [arrays[c] for c in range(len(kinds))], labels


def _block(block: str, separator: str, kinds: str) -> list[np.ndarray]:
    marks = np.array([ord(separator)] * (len(kinds) - 1) + [_NEWLINE], np.uint8)
    data = f"{'0' * _WORD}{block}\n".encode()
    codes = np.frombuffer(data, np.uint8, offset=_WORD)
    ends = np.flatnonzero((codes == marks[0]) | (codes == _NEWLINE))
    lengths = np.ediff1d(ends, to_begin=ends[0] + 1) - 1
    _require(lengths.min() > 0 and (codes.take(ends).reshape(-1, len(kinds)) == marks).all())
    words = np.ndarray(len(codes), "<u8", data, strides=1)  # the bytes before each place
    readers = {"i": _integers, "s": _words, "f": _spellings, "-": lambda _, ends, __: ends}
    return [
        readers[kind](
            codes if kind == "f" else words,
            ends[c :: len(kinds)].copy(),
            lengths[c :: len(kinds)].copy(),
        )
        for c, kind in enumerate(kinds)
    ]


def _require(condition: object) -> None:
    if not condition:
        raise ValueError("the cells are not plainly written")


def _integers(words: np.ndarray, ends: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    _require(lengths.max() <= _WORD)
    values = (words[ends] ^ _ZEROS) & _KEEP.take(lengths)
    _require(values.view(np.uint8).max() <= 9)
    # Join neighbouring digits into pairs, the pairs into fours, and those into one number.
    for bits, mask in ((8, 0x00FF00FF00FF00FF), (16, 0x0000FFFF0000FFFF), (32, 0xFFFFFFFF)):
        values *= np.uint64((10 ** (bits // 8) << bits) + 1)
        values >>= np.uint64(bits)
        values &= np.uint64(mask)
    _require((values >= _SMALLEST.take(lengths)).all())  # as a label, 007 is not 7
    return values.astype(np.int32)


def _words(words: np.ndarray, ends: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The bytes of each cell, eight to a word and the last word first: (words, cells)."""
    _require(lengths.max() <= _LONGEST)
    back = np.arange(0, lengths.max(), _WORD)[:, None]
    return words[np.maximum(ends - back, 0)] & _KEEP.take(lengths - back, mode="clip")


def _labels(parts: list[np.ndarray]) -> tuple[np.ndarray, list[str]]:
    """The place of each cell among the distinct ones, and those."""
    if not parts:
        return np.zeros(0, int), []
    depth = max(map(len, parts))
    words = np.concatenate([np.pad(part, ((0, depth - len(part)), (0, 0))) for part in parts], 1)
    key = np.zeros(words.shape[1], np.uint64)
    for row in words:
        key = (key ^ row ^ (row >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    first, places = group((key >> np.uint64(2)).view(np.int64)[:, None])
    distinct = words.take(first, axis=1)
    _require(all((a.take(places) == b).all() for a, b in zip(distinct, words, strict=True)))
    spelled = np.vstack([distinct[::-1], np.full(len(first), _NEWLINE, np.uint64)]).T.astype("<u8")
    return places, spelled.tobytes().replace(b"\0", b"").decode().split("\n")[:-1]


def _spellings(codes: np.ndarray, ends: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The bytes of the cells, one to a line. None may go on after its number has ended."""
    runs = np.stack([np.diff(ends, prepend=-1) - lengths - 1, lengths + 1], axis=1).ravel()
    text = codes[: ends[-1] + 1][np.repeat(np.tile([False, True], len(ends)), runs)]
    text[np.cumsum(lengths + 1) - 1] = _NEWLINE
    places = np.flatnonzero(text - np.uint8(ord("0")) > 9)
    signs, before = text.take(places), text.take(places - 1)
    inner = (signs == ord("-")) | (signs == ord("+"))
    inner &= (before != _NEWLINE) & (before | 32 != ord("e"))
    unfinished = (signs == _NEWLINE) & (before - np.uint8(ord("0")) > 9)
    ordered = re.fullmatch(rb"(?:(?:\.\n)++|-?\.?(?:[eE][-+]?)?\n)*+", signs.tobytes())
    _require(ordered and not (inner | unfinished).any())
    return text


def _floats(spellings: tuple[np.ndarray, ...]) -> np.ndarray:
    """SciPy's Matrix Market reader is its quickest way from text to rounded floats."""
    from scipy.io import mmread

    count = sum(np.count_nonzero(part == _NEWLINE) for part in spellings)
    head = f"%%MatrixMarket matrix array real general\n{count} 1\n".encode()
    values = mmread(io.BytesIO(b"".join([head, *(part.data for part in spellings)]))).ravel()
    _require(np.isfinite(values).all())
    return values
