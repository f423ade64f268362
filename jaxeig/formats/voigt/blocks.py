"""Runs of rows of numbers in a text, with the labels and the headings of each."""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.reading import Reading
from jaxeig.formats.tables import cells
from jaxeig.formats.text import is_comment, without_remark
from jaxeig.tensors.conversions.voigt_labels import core, order_of

_SHAPES = [
    shape for n in (6, 3) for shape in ([n] * n, list(range(n, 0, -1)), list(range(1, n + 1)))
]
_ROUNDING = 1e-3  # of the largest entry, by which the two triangles may differ
_MAX_LINE = 4096  # characters
_DRESS = re.compile(r"^\s*+(\w++\s*+=\s*+)?[a-z.]*+(?=[(\[{])|\\(begin|end)(\{\w++\})++|\\hline")
# Rules, and what stands in an empty triangle.
_NO_ENTRY = re.compile(r"(?i)[-–—.·*:=+,]*|symm?\.?")
# In a title such as "SiO2, 300" the formula is no label of a row.
_FORMULA = re.compile(r"(?![CS]_?[1-6]|Ci[1-6j]|.*[XYZxyz]{2})[A-Z].*")
# Columns of a fixed width run together where a minus sign fills the gap.
_JOINED = re.compile(r"(?<=\d)(?=-\d++\.\d)")

Line = tuple[int, str]  # its number, and its text


@dataclasses.dataclass(eq=False)
class Block:
    """Rows of cells, each with its line and its label, and the lines of words above them."""

    headings: list[Line]
    decimal_commas: bool
    rows: list[list[str]] = dataclasses.field(default_factory=list)
    lines: list[Line] = dataclasses.field(default_factory=list)
    labels: list[str] = dataclasses.field(default_factory=list)
    below: list[Line] = dataclasses.field(default_factory=list)

    def size(self) -> int | None:
        """6 or 3 if the rows make a matrix or a triangle, and else None."""
        sizes = [len(row) for row in self._unlabelled()[0]]
        return len(sizes) if sizes in _SHAPES else None

    def is_complete(self) -> bool:
        """Three rows that grow may be the top of a larger triangle."""
        rows = self._unlabelled()[0]
        return len(rows) >= 6 or (self.size() == 3 and len(rows[0]) == 3)

    def matrix(self, reading: Reading) -> np.ndarray:
        """The whole symmetric matrix, in Voigt's order."""
        rows, down, across = self._unlabelled()
        lines = self.lines[len(self.lines) - len(rows) :]
        numbers = [line[0] for row, line in zip(rows, lines, strict=True) for _ in row]
        flat = [cell for row in rows for cell in row]
        values = cells.numbers(flat, numbers, ";" if self.decimal_commas else None, reading)
        if (size := self.size()) is None:
            self.name_the_bad_cell()
            raise wrong_shape(rows, lines)
        if size == 3 and len(rows[0]) == 1:
            reading.doubt("the three rows are read as a 3 x 3 matrix; is the file truncated?")
        matrix = filled(np.split(values, np.cumsum(list(map(len, rows))))[:-1])
        down = down or _order(self.labels[-size:], lines[0][0])
        across = across or self._order_in_headings(size)
        down, across = down or across or [*range(size)], across or down or [*range(size)]
        if down != sorted(down) or across != sorted(across):
            names = ["11", "22", "33", "23", "13", "12"] if size == 6 else ["11", "22", "12"]
            given = ", ".join(names[across.index(c)] for c in range(size))
            reading.notes.append(f"the labels give the order {given}, which is rearranged")
        if down == across:
            return symmetric(matrix)[np.ix_(down, down)]
        if len(rows[0]) != len(rows[-1]):
            raise InputError("a triangle needs its rows and columns labelled in the same order")
        return symmetric(matrix[np.ix_(down, across)])

    def _unlabelled(self) -> tuple[list[list[str]], list[int] | None, list[int] | None]:
        """The rows less labels that are numbers too, and the orders of the rows and the columns."""
        rows = self.rows
        headed = len(rows) in (4, 7) and len(rows[0]) == len(rows) - 1
        across = _counted(rows[0]) if headed else None
        rows = rows[1:] if across else rows
        if [len(row) - 1 for row in rows] in _SHAPES and (down := _counted([r[0] for r in rows])):
            return [row[1:] for row in rows], down, across
        return rows, None, across

    def _order_in_headings(self, size: int) -> list[int] | None:
        """From the nearest line that lists the labels, as a header or in a title."""
        for number, line in reversed(self.headings):
            words = re.findall(r"\w+", _plain_subscripts(line[:_MAX_LINE]))
            for start in reversed(range(len(words) - size + 1)):
                if order := _order(words[start : start + size], number):
                    return order
        return None

    def name_the_bad_cell(self) -> None:
        """One that ended the rows too early, or made a heading of the first."""
        for number, line in self.lines:
            if stars := re.search(r"\*{4,}", line):  # Fortran's mark for a number that is too wide
                raise InputError(f"{quote(stars[0])} is not a number", number)
        sizes = [len(row) for row in self.rows]
        tip = self.below[:1] * (sizes == [6, 5, 4, 3, 2]) or self.headings[-1:] * (sizes[:1] == [2])
        for number, line in [*self.headings[-1:], *self.below[:1]] * (len(self.rows) < 6):
            words = cells.words(_JOINED.sub(" ", line))
            words = [word for word in words if cells.is_number(word) or not core(word)]
            bad = [word for word in words if not cells.is_number(word)]
            lone = len(words) == 1 and (number, line) in tip
            if bad and not is_comment(line) and (lone or 2 * len(bad) <= len(words) > 2):
                raise InputError(f"{quote(bad[0])} is not a number", number)


def split(lines: Sequence[Line]) -> Iterator[Block]:
    """The blocks in some lines, comments and blank lines included."""
    bare = {number: _bare(number, line) for number, line in lines if not is_comment(line)}
    # Commas separate cells, unless each is inside a number and something else separates those.
    numeric = "\n".join(s.strip() for s in bare.values() if not re.search("[a-zA-Z]{3}", s))
    spaced = re.search(r"\d(?:[ \t]++[;|&]?|[;|&])[ \t]*+[-−\d]", numeric)
    decimal = bool(spaced) and not re.search(r",(?!\d)|,\d+,", numeric)
    # A row ends with its line, a closing bracket, LaTeX's \\, or MATLAB's semicolon.
    ends = r"[\]})]|\\\\" + "|;" * bool(re.search(r"\d,? +[-\d]|\[[^;\[]*,", numeric))
    gaps = r"""[\s;|&(\[{"'$]+""" if decimal else r"""[\s;|&(\[{"'$,]+"""
    block = Block([], decimal)
    for number, line in lines:
        labels, rows = _cells(bare.get(number, ""), ends, gaps)
        found = [cells.is_number(cell) for row in rows for cell in row]
        opens = bool(found) and found[0] and 2 * sum(found) > len(found)
        if opens and not block.rows and len(found) < 3 and _FORMULA.fullmatch(labels[0]):
            opens = False
        # Amid the rows, even a line with a bad cell is one.
        amid = bool(found and block.rows) and not block.below and 2 * sum(found) >= len(found)
        if opens or (amid and not block.is_complete()):
            if block.below:
                yield block
                block = Block(block.below, decimal)
            remark = line[len(without_remark(line)) :].strip(" \t#")
            block.labels += [label or remark for label in labels]
            block.rows += rows
            block.lines += [(number, line)] * len(rows)
        elif not block.rows and re.search(r"\w", bare.get(number, line)):
            block.headings.append((number, line))
        elif found or (re.search(r"\w", bare.get(number, line)) and block.is_complete()):
            block.below.append((number, line))
    if block.rows:
        yield block


def is_header(line: str) -> bool:
    """Whether a line holds only the labels of columns."""
    words = re.findall(r"\w+", _plain_subscripts(line))
    return len(words) > 2 and all(map(core, words))


def _bare(number: int, line: str) -> str:
    line = without_remark(line).rstrip(" \t,;")
    if len(line) > _MAX_LINE:
        raise InputError(
            f"the line is past the limit of {_MAX_LINE:,} characters; a stiffness matrix has six "
            "rows of six numbers",
            number,
        )
    line = re.sub(r"(?i)\(([xyz]{2})\)", r" \1 ", _plain_subscripts(line))
    return _JOINED.sub(" ", _DRESS.sub(" ", line))


def _plain_subscripts(line: str) -> str:
    return re.sub(r"_\{(\w++)\}", r"_\1", line)


def _cells(line: str, ends: str, gaps: str) -> tuple[list[str], list[list[str]]]:
    """The first label of each row in a line, or "", and the rows less all labels."""
    labels, rows = [], []
    for part in re.split(ends, line):
        label, row = "", []
        for cell in re.split(gaps, part):
            if core(cell) and not re.match(r"\W*\d", cell):
                label = label or cell
            elif not _NO_ENTRY.fullmatch(cell):
                row.append(re.sub(r"^(\d\d?):$", r"\1", cell))
        if row:
            labels.append(label)
            rows.append(row)
    return labels, rows


def _order(labels: Sequence[Any], line: int) -> list[int] | None:
    try:
        return order_of(labels)
    except ValueError as error:
        raise InputError(str(error), line) from None


def _counted(labels: list[str]) -> list[int] | None:
    """The order that labels such as 1 to 6 or 11, 22, … give, or pandas' 0 to 5."""
    numbers = [cells.number(label) for label in labels]
    if numbers == list(range(len(labels))):
        return list(range(len(labels)))
    return order_of([f"{x:g}" for x in numbers]) if all(x and x > 0 for x in numbers) else None


def wrong_shape(rows: Sequence[Any], lines: Sequence[Line] = ()) -> InputError:
    sizes = [len(row) for row in rows]
    alike = [shape for shape in _SHAPES if len(shape) == len(sizes)]
    odd = [[at for at, n in enumerate(sizes) if n != shape[at]] for shape in alike]
    return InputError(
        "a stiffness matrix has six rows of six numbers, or in a plane three of three, or one "
        "triangle of them; "
        + (f"these rows have {quote(sizes)} numbers" if sizes else "here are none"),
        next((lines[at[0]][0] for at in odd if len(at) == 1 and lines), None),
    )


def filled(rows: Sequence[Any]) -> np.ndarray:
    """Rows of numbers as a square, with zeros beside a triangle."""
    sizes = [len(row) for row in rows]
    if sizes not in _SHAPES:
        raise wrong_shape(rows)
    matrix = np.zeros((len(rows), len(rows)))
    for i, row in enumerate(rows):
        start = i if sizes[-1] == 1 else 0
        matrix[i, start : start + len(row)] = row
    return matrix


def symmetric(matrix: np.ndarray) -> np.ndarray:
    if not np.tril(matrix, -1).any() or not np.triu(matrix, 1).any():
        return matrix + (matrix - np.diag(matrix.diagonal())).T
    gaps = np.abs(matrix / 2 - matrix.T / 2)
    if gaps.max() > _ROUNDING / 2 * np.abs(matrix).max():
        i, j = divmod(int(np.argmax(gaps)), len(matrix))
        raise InputError(
            f"the matrix is not symmetric: C{i + 1}{j + 1} is {matrix[i, j]:g}, but "
            f"C{j + 1}{i + 1} is {matrix[j, i]:g}; correct it, or give one triangle"
        )
    return matrix / 2 + matrix.T / 2
