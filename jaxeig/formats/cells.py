"""Lines to cells, and cells to numbers, as people and programs spell them."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jaxeig.formats import bulk
from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.text import Text

MINUS = dict.fromkeys(map(ord, "−–‐‑"), "-")
_SPELLING = MINUS | str.maketrans("dD,", "ee.")
# Fortran drops the letter from an exponent of three digits: 1.0-100.
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def number(cell: str) -> float | None:
    """The number that a cell spells, or None."""
    if "_" in cell or cell.endswith(","):
        return None
    try:
        return float(cell)
    except ValueError:
        cell = unicodedata.normalize("NFKC", cell).translate(_SPELLING)
    try:
        return float(cell)
    except ValueError:
        bare = _BARE_EXPONENT.fullmatch(cell)
        return float("e".join(bare.groups())) if bare else None


def split(lines: Iterable[str], separator: str | None) -> Iterator[list[str]]:
    """The trimmed cells of each line, less empty ones at its end. None splits on white space."""
    for line in lines:
        if '"' in line:
            text = line if separator else line.replace("\t", " ").strip()
            try:
                cells = next(csv.reader([text], delimiter=separator or " ", skipinitialspace=True))
            except csv.Error:  # as when a separator is tried that the file does not use
                cells = [line]
        elif separator is None:
            yield line.split()
            continue
        else:
            cells = line.split(separator)
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        yield cells


def with_corner(text: Text) -> Text:
    """R's `write.table` names every column but that of the row names. This gives it the name ""."""
    start = re.match(r'(?:"[^"\n]*"([ \t,;]))+"[^"\n]*"\n"', text.content)
    if start is None:
        return text
    lines = text.sample.lines[:20]
    names, *rows = split(lines, start[1].strip(" ") or None)
    named = all(line[0] == '"' for line in lines) and len({r[0] for r in rows if r}) == len(rows)
    shifted = named and {len(row) for row in rows} == {len(names) + 1}
    return Text(f'""{start[1]}{text.content}') if shifted else text


def uncommented(lines: Iterable[str], separator: str | None) -> Iterable[str]:
    """Lines less what follows a #. In a spreadsheet's export, # may begin a cell."""
    return lines if separator else (line.partition("#")[0] for line in lines)


def find_separator(lines: Sequence[str]) -> str | None:
    """The separator under which the last lines hold the most numbers."""
    probe = [line for line in lines[-20:] if re.match(r'\s*"?[-+.\d]', line)] or lines[-20:]
    tabs = len({line.count("\t") for line in probe}) == 1 and "\t\t" not in probe[-1]
    tabs = tabs or (lines[0][:1] == "\t" != probe[-1][:1])  # pandas' corner cell is empty

    def score(separator: str | None) -> int:
        return sum(number(cell) is not None for row in split(probe, separator) for cell in row)

    present = [s for s in (";", "\t", ",", "|") if s in probe[-1] and (s != "\t" or tabs)]
    return max([*present, None], key=score)


def table(
    lines: Sequence[str],
    numbers: Sequence[int],
    separator: str | None,
    width: int,
    columns: Sequence[int] | None = None,
) -> np.ndarray:
    """The finite numbers in `columns` of rows that have `width` cells: (rows, columns)."""
    columns = list(range(width) if columns is None else columns)
    if not lines:
        return np.zeros((0, len(columns)))
    try:
        # Between semicolons a comma is a decimal mark, unless the file has points too.
        commas = separator == ";" and not any("." in line for line in lines)
        pointed = [line.replace(",", ".") for line in lines] if commas else lines
        if pointed[0].strip():  # NumPy warns of a table with nothing in it
            clean = np.loadtxt(pointed, delimiter=separator, comments=None, quotechar='"', ndmin=2)
            if clean.shape == (len(lines), width) and np.isfinite(clean).all():
                return clean[:, columns]
    except ValueError:
        pass
    result = np.empty((len(lines), len(columns)))
    marks = DecimalMarks(separator)
    needed = max(columns) + 1
    for row, (cells, line) in enumerate(
        zip(split(uncommented(lines, separator), separator), numbers, strict=True)
    ):
        if not needed <= len(cells) <= width:
            last = "; the file may be truncated" * (row == len(lines) - 1 and len(cells) < width)
            raise InputError(
                f"ragged row: {len(cells)} fields where {width} are expected{last}", line
            )
        result[row] = [marks.read(cells[column], line) for column in columns]
    marks.check()
    return result


def entries(
    text: Text, start: int, separator: str | None, width: int, columns: Sequence[int]
) -> tuple[np.ndarray, np.ndarray, Sequence[int]]:
    """The indices, the values and the line numbers of the data lines from `start` on.

    `columns` are those of the indices, and last that of the value.
    """
    kinds = "".join("f" if c == columns[-1] else "-i"[c in columns] for c in range(width))
    top = text.sample.numbers[start : start + 1]
    if top and (found := bulk.read(text, top[0], separator, kinds)) and found.lines:
        *indices, values = (found.arrays[column] for column in columns)
        return np.stack(indices, axis=1), values, found.lines
    rows = table(text.lines[start:], text.numbers[start:], separator, width, columns)
    return rows[:, :-1], rows[:, -1], text.numbers[start:]


class DecimalMarks:
    """Reads cells, and watches for commas and points that may separate thousands."""

    def __init__(self, separator: str | None) -> None:
        self._decimal_comma = separator == ";"
        self._comma: tuple[str, int] | None = None
        self._point: tuple[str, int] | None = None

    def read(self, cell: str, line: int) -> float:
        value = number(cell)
        if value is None:
            grouped = "; remove its thousands separators" * ("," in cell and "." in cell)
            raise InputError(
                f"{quote(cell)} is not a number{grouped}" if cell else "a field is empty", line
            )
        if not math.isfinite(value):
            raise InputError(f"{quote(cell)} is not a finite number", line)
        if "," in cell:
            self._comma = self._comma or (cell, line)
            self._decimal_comma = self._decimal_comma or not _GROUPED.fullmatch(cell)
        elif "." in cell and not cell.endswith(".0"):
            self._point = self._point or (cell, line)
        return value

    def check(self) -> None:
        if self._comma and self._point:
            raise InputError(
                f"{quote(self._comma[0])} has a comma but {quote(self._point[0])} on line "
                f"{self._point[1]} has a point; use one decimal mark and no thousands separators",
                self._comma[1],
            )
        if self._comma and not self._decimal_comma:
            raise InputError(
                f"the comma in {quote(self._comma[0])} may mark decimals or thousands; "
                "use a decimal point and no thousands separators",
                self._comma[1],
            )


def words(line: str) -> list[str]:
    """The cells of a line that has no decimal commas or labels, whatever separates them."""
    return re.findall(r'[^\s,;"]+', line)


def whole_numbers(line: str) -> list[int] | None:
    """The nonnegative integers that make up a header line, or None if it holds anything else."""
    values = list(map(number, words(line)))
    whole = [int(v) for v in values if v is not None and v >= 0 and v.is_integer()]
    return whole if whole and len(whole) == len(values) else None


def separator_of(header: str) -> str | None:
    """The separator of a file, from a line of it that holds only whole numbers and keywords."""
    return next((mark for mark in ";," if mark in header), None)


def check_count(found: int, promised: int, what: str, line: int | None) -> None:
    if found != promised:
        cause = "is truncated" if found < promised else "is too long"
        raise InputError(
            f"the file {cause}: its header promises {promised:,} {what}, and {found:,} follow", line
        )
