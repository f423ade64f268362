"""Columns of plainly written cells, several times as quickly as `numpy.loadtxt` reads them."""

import concurrent.futures
import functools
import io
import os
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxeig.tensors.orbits import group

_WORD = 8  # digits in an integer, which are read as one 64-bit word
_ZEROS = np.uint64(int.from_bytes(b"0" * _WORD))
_KEEP = np.array([2**64 - 2 ** (64 - 8 * n) for n in range(_WORD + 1)], np.uint64)
_SMALLEST = np.array([0, 0, *(10**n for n in range(1, _WORD))], np.uint64)
_NEWLINE = ord("\n")
_LONGEST = 64  # bytes in a cell


def read(
    blocks: Iterable[str], separator: str, kinds: str
) -> tuple[list[np.ndarray], list[str]] | None:
    """An array for each column, and the labels in which those of the kind s hold places.

    The other kinds are i, for integers from 0 to 10⁸ − 1, f for finite numbers, n for numbers
    that are only checked, and - for none.
    Each block is whole lines, with one `separator` between cells. Anything else gives None.
    """
    with _pool() as pool:
        try:
            found = pool.map(functools.partial(_block, separator=separator, kinds=kinds), blocks)
            parts = list(zip(*found, strict=True))
            named = [c for c, kind in enumerate(kinds) if kind == "s"]
            places, labels = _labels([part for c in named for part in parts[c]])
            arrays = dict(zip(named, np.split(places, max(len(named), 1)), strict=False))
            for c, kind in enumerate(kinds):
                if kind != "s":
                    arrays[c] = (_floats if kind == "f" else np.concatenate)(parts[c])
        except (ValueError, OverflowError):
            return None
    return [arrays[c] for c in range(len(kinds))], labels


def read_ragged(blocks: Iterable[str], separator: str) -> tuple[np.ndarray, np.ndarray] | None:
    """The integers of all lines in a row, and how many each line has."""

    def one(block: str) -> tuple[np.ndarray, np.ndarray]:
        data, ends, lengths, marks = _cells(block, separator)
        sizes = np.diff(np.flatnonzero(marks == _NEWLINE), prepend=-1)
        return _integers(data, ends, lengths), sizes

    with _pool() as pool:
        try:
            flat, sizes = map(np.concatenate, zip(*pool.map(one, blocks), strict=True))
        except ValueError:
            return None
    return flat, sizes


def _pool() -> concurrent.futures.Executor:
    return concurrent.futures.ThreadPoolExecutor(min(4, os.cpu_count() or 1))


def _cells(block: str, separator: str) -> tuple[bytes, np.ndarray, np.ndarray, np.ndarray]:
    """The bytes after some padding, and each cell's end, length and closing mark."""
    data = f"{'0' * _LONGEST}{block}\n".encode()
    codes = np.frombuffer(data, np.uint8, offset=_LONGEST)
    ends = np.flatnonzero((codes == ord(separator)) | (codes == _NEWLINE))
    lengths = np.ediff1d(ends, to_begin=ends[0] + 1) - 1
    _require(lengths.min() > 0)
    return data, ends, lengths, codes.take(ends)


def _block(block: str, separator: str, kinds: str) -> list[Any]:
    data, ends, lengths, marks = _cells(block, separator)
    expected = np.array([ord(separator)] * (len(kinds) - 1) + [_NEWLINE], np.uint8)
    _require((marks.reshape(-1, len(kinds)) == expected).all())
    readers: dict[str, Callable[..., Any]] = {"i": _integers, "s": _words, "f": _spellings}
    readers["n"] = lambda *cells: _spellings(*cells)[1]
    readers["-"] = lambda _, ends, __: ends
    return [
        readers[kind](data, ends[c :: len(kinds)].copy(), lengths[c :: len(kinds)].copy())
        for c, kind in enumerate(kinds)
    ]


def _before(data: bytes) -> np.ndarray:
    """The eight bytes before each place, as one word."""
    return np.ndarray(len(data) - _LONGEST, "<u8", data, _LONGEST - _WORD, 1)


def _require(condition: object) -> None:
    if not condition:
        raise ValueError("the cells are not plainly written")


def _integers(data: bytes, ends: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    _require(lengths.max() <= _WORD)
    values = (_before(data)[ends] ^ _ZEROS) & _KEEP.take(lengths)
    _require(values.view(np.uint8).max() <= 9)
    # Join neighbouring digits into pairs, the pairs into fours, and those into one number.
    for bits, mask in ((8, 0x00FF00FF00FF00FF), (16, 0x0000FFFF0000FFFF), (32, 0xFFFFFFFF)):
        values *= np.uint64((10 ** (bits // 8) << bits) + 1)
        values >>= np.uint64(bits)
        values &= np.uint64(mask)
    _require((values >= _SMALLEST.take(lengths)).all())  # as a label, 007 is not 7
    return values.astype(np.int32)


def _words(data: bytes, ends: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The bytes of each cell, eight to a word and the last word first: (words, cells)."""
    _require(lengths.max() <= _LONGEST)
    back = np.arange(0, lengths.max(), _WORD)[:, None]
    return _before(data)[np.maximum(ends - back, 0)] & _KEEP.take(lengths - back, mode="clip")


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


def _spellings(data: bytes, ends: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell as a line, with zeros in front in place of its sign, and which are negative."""
    codes = np.frombuffer(data, np.uint8, offset=_LONGEST)
    negative = codes.take(ends - lengths) == ord("-")
    lengths = lengths - negative
    width = (int(lengths.max()) // _WORD + 1) * _WORD
    _require(width <= _LONGEST and (codes.take(ends - lengths) - np.uint8(ord("0")) <= 9).all())
    words = np.ndarray(len(codes), f"V{width}", data, _LONGEST - width + 1, 1)[ends].view("<u8")
    keep = np.tri(width, dtype=np.uint8)[:, ::-1] * np.uint8(255)
    words ^= _ZEROS
    words &= keep.view("<u8").take(lengths, axis=0).ravel()
    words ^= _ZEROS
    text = words.view(np.uint8)
    text[width - 1 :: width] = _NEWLINE
    # SciPy stops at the end of a number, and would not notice what follows it.
    places = np.flatnonzero(text - np.uint8(ord("0")) > 9)
    signs, before = text.take(places), text.take(places - 1)
    inner = ((signs == ord("-")) | (signs == ord("+"))) & (before | 32 != ord("e"))
    unfinished = (signs == _NEWLINE) & (before - np.uint8(ord("0")) > 9)
    ordered = re.fullmatch(rb"(?:(?:\.\n)++|\.?(?:[eE][-+]?)?\n)*+", signs.tobytes())
    _require(ordered and not (inner | unfinished).any())
    return text, negative


def _floats(parts: tuple[tuple[np.ndarray, np.ndarray], ...]) -> np.ndarray:
    """SciPy's Matrix Market reader is its quickest way from text to rounded floats."""
    from scipy.io import mmread

    negative = np.concatenate([signs for _, signs in parts])
    head = f"%%MatrixMarket matrix array real general\n{len(negative)} 1\n".encode()
    values = mmread(io.BytesIO(b"".join([head, *(text.data for text, _ in parts)]))).ravel()
    _require(np.isfinite(values).all())
    if negative.any():
        values *= 1 - 2 * negative.view(np.int8)
    return values
