"""Text from `export_data` in the Tensor Toolbox and pyttb."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxeig.formats import checks
from jaxeig.formats.arrays import coordinates
from jaxeig.formats.checks import InputError
from jaxeig.formats.reading import Reading
from jaxeig.formats.tables import cells, frostt
from jaxeig.formats.text import Text

KINDS = ("tensor", "sptensor", "ktensor", "matrix")


def find_header(text: Text) -> int | None:
    """The place of the line that names the kind: one word, above the order and the sizes."""
    for at, line in enumerate(text.lines[:5]):
        after = [cells.whole_numbers(line) for line in text.lines[at + 1 : at + 3]]
        known = _word(line) in KINDS and (not after or (after[0] and len(after[0]) == 1))
        # A title above a FROSTT header looks like an unknown kind, but wider rows follow it.
        dense = at + 3 < len(text.lines) and len(text.lines[-1].split()) == 1
        if known or (dense and _word(line).isalpha() and all(after)):
            return at
        if cells.whole_numbers(line):
            break
    return None


def read(text: Text, reading: Reading) -> Any:
    start = find_header(text.sample) or 0
    reading.skip(text.sample.lines[:start], text.sample.numbers)
    cursor = _Cursor(text, start, reading)
    kind = cursor.kind(KINDS)
    shape = cursor.shape()
    if kind == "sptensor":
        (count,) = cursor.integers(1, "the number of entries")
        return frostt.entries(text, cursor.at, shape, count, reading, toolbox=True)
    result = _ktensor(cursor, shape) if kind == "ktensor" else cursor.array(shape, kind)
    if cursor.at < len(text.lines):
        raise InputError("there is more data than the header promises", text.numbers[cursor.at])
    if kind == "matrix":
        by_columns = result.reshape(shape[::-1]).T
        if not np.array_equal(result, by_columns) and _is_matlab(text.lines[start + 1 :], reading):
            return by_columns
    return result


def _is_matlab(lines: list[str], reading: Reading) -> bool:
    """Whether a lone matrix is listed by columns, as MATLAB does, or by rows, as pyttb does.

    Only white space tells: MATLAB ends its two lines of sizes, and no others, with a space.
    """
    if reading.format != "toolbox":
        return reading.format == "toolbox-matlab"
    spaced = [line.endswith(" ") for line in lines]
    in_rows = len(lines[2].replace(";", " ").split()) > 1
    matlab = all(spaced[:2]) and not any(spaced[2:]) and not in_rows
    way = "column by column, as MATLAB" if matlab else "row by row, as pyttb"
    other = checks.choice("toolbox-python" if matlab else "toolbox-matlab")
    note = f"the matrix is read {way} writes it; for the other way, pass {other}"
    (reading.notes.append if matlab or in_rows or not any(spaced) else reading.doubt)(note)
    return matlab


def _ktensor(cursor: _Cursor, shape: list[int]) -> Any:
    (rank,) = cursor.integers(1, "the rank")
    weights, factors = cursor.array([rank], "matrix"), []
    for size in shape:
        cursor.kind(["matrix"])
        if (found := cursor.shape()) != [size, rank]:
            raise InputError(
                f"this factor is {checks.times(found)}, not {size} x {rank}", cursor.line
            )
        factors.append(cursor.array(found, "matrix"))
    return coordinates.from_factors(weights, factors)


def _word(line: str) -> str:
    return line.strip(' \t,;"').lower()


class _Cursor:
    """Walks down the lines of a file. `line` is the number of the last one taken."""

    def __init__(self, text: Text, at: int, reading: Reading) -> None:
        self.text, self.at, self.reading = text, at, reading
        self.line = text.numbers[at]

    def take(self, what: str) -> str:
        if self.at == len(self.text.lines):
            raise InputError(f"the file is truncated: it ends before {what}", self.line)
        self.line = self.text.numbers[self.at]
        self.at += 1
        return self.text.lines[self.at - 1]

    def kind(self, kinds: Sequence[str]) -> str:
        word = _word(self.take(f"the word {kinds[0]}"))
        if word not in kinds:
            raise InputError(f"expected {' or '.join(kinds)}, not {checks.quote(word)}", self.line)
        return word

    def integers(self, count: int, what: str) -> list[int]:
        line = self.take(what)
        values = cells.whole_numbers(line)
        if values is None or len(values) != count:
            raise InputError(f"expected {what}, not {checks.quote(line.strip())}", self.line)
        return values

    def shape(self) -> list[int]:
        (order,) = self.integers(1, "the order")
        checks.check_order(order, self.line)
        shape = self.integers(order, f"{order} sizes")
        checks.check_axes(shape, self.line)
        return shape

    def array(self, shape: list[int], kind: str) -> np.ndarray:
        """A matrix is written row by row, and a tensor with its first index fastest."""
        checks.check_entries(shape, line=self.line)
        count = math.prod(shape)
        found: list[str] = []
        lines: list[int] = []
        what = f"all {count:,} values that its header promises"
        while len(found) < count:
            found += self.take(what).replace(";", " ").split()
            lines += [self.line] * (len(found) - len(lines))
        if len(found) > count:
            raise InputError("there is more data than the header promises", self.line)
        values = cells.numbers(found, lines, None, self.reading)
        return np.reshape(values, shape, order="C" if kind == "matrix" else "F")
