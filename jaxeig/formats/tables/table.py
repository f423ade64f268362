"""The one reader of tables. Text, sheets and DataFrames all become a `Table`.

Decisions are taken from a sample of the rows, as text. The body is read once, when it is needed.
"""

import functools
import io
import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxeig.formats import labels
from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.reading import Reading
from jaxeig.formats.tables import cells, headings
from jaxeig.formats.tables.cells import Row
from jaxeig.formats.text import ERROR_VALUE, Text
from jaxeig.tensors.kernels.orbits import group

SAMPLE = 1000  # rows
_SAMPLE_SIZE = 2**17  # characters, past which fewer rows are sampled
_LONG = 2**16  # characters, from which NumPy reads the body


class Body(NamedTuple):
    """All the cells: an array for each column, or one array of the rows end to end."""

    cells: list[np.ndarray] | np.ndarray
    sizes: np.ndarray
    lines: Sequence[int]

    def column(self, c: int) -> np.ndarray:
        """With "" where a row is too short. Column -1 is the last cell of each row."""
        present = self.sizes > max(c, 0)
        if isinstance(self.cells, list):
            return self.cells[c] if present.all() else np.full(len(present), "", object)
        found = self.cells[(np.cumsum(self.sizes) - (1 if c < 0 else self.sizes - c))[present]]
        if present.all():
            return found
        padded = np.full(len(present), "", object)
        padded[present] = found
        return padded

    def flat(self, columns: Iterable[int] | None = None, last: bool = True) -> np.ndarray:
        """The cells of `columns` row by row; by default all, or all but the `last` of each row."""
        if columns is None and not isinstance(self.cells, list):
            ends = np.cumsum(self.sizes)[self.sizes > 0]
            return self.cells if last else np.delete(self.cells, ends - 1)
        chosen = range(len(self.cells) - (not last)) if columns is None else columns
        found = [self.column(c) for c in chosen]
        alike = len({column.dtype for column in found}) == 1
        return np.stack(found, axis=1, dtype=None if alike else object).ravel()


class Table:
    """`names` of the columns, if it has any, a sample of the `rows` below them, and its `body`."""

    names: Row = ()
    above: Sequence[Row] = ()  # all the headings
    names_in_comment = False
    separator: str | None = None
    line: int | None = None  # of the first row
    rows: list[Row]
    body: Body

    def __init__(self, reading: Reading) -> None:
        self.reading = reading

    @functools.cached_property
    def width(self) -> int:
        """Of most rows, less any comment."""

        def is_data(cell: str) -> bool:
            return cell[:1] != "#" or cells.is_error(cell)

        bare = (itertools.takewhile(is_data, row) for row in self.rows[:40])
        return max(sizes := [len(list(row)) for row in bare], key=sizes.count, default=0)

    def numbers(self, columns: Sequence[int], width: int | None = None) -> np.ndarray:
        """The finite numbers in `columns`, of rows with up to `width` cells: (rows, columns)."""
        sizes, lines = self.body.sizes, self.body.lines
        if width and (ragged := (sizes > width) | (sizes <= max(columns))).any():
            at = int(np.argmax(ragged))
            cut = "; the file may be truncated" * int(at == len(sizes) - 1 and sizes[at] < width)
            raise InputError(
                f"ragged row: {sizes[at]} fields where {width} are expected{cut}", lines[at]
            )
        found = [self.body.column(c) for c in columns]
        if all(column.dtype.kind in "biuf" and np.isfinite(column).all() for column in found):
            return np.stack(found, axis=1, dtype=float)
        return self.parse(self.body.flat(columns), lines).reshape(-1, len(columns))

    def parse(self, found: np.ndarray, lines: Sequence[int]) -> np.ndarray:
        """Cells of the body as numbers."""
        spelled = [x.strip() if type(x) is str else _spelled(x) for x in found.tolist()]
        return cells.numbers(spelled, lines, self.separator, self.reading)

    def distinct(self, found: np.ndarray) -> tuple[np.ndarray, list[Any] | None]:
        """Cells of the body as integers, or else as places in a list of the distinct ones."""
        if found.dtype.kind in "iu" or not len(found):
            return found if len(found) else np.zeros(0, int), None
        try:
            hashes = np.fromiter(map(hash, found.tolist()), np.int64, len(found))
        except TypeError as error:
            raise TypeError(f"a node label must be hashable ({error})") from None
        # Sorting the hashes keeps its pace where a dict outgrows the processor's cache.
        first, member = group(hashes[:, None] & (2**62 - 1))
        firsts = first[member]
        clashes: dict[Any, int] = {}
        for at in np.flatnonzero(found != found[first][member]).tolist():
            firsts[at] = clashes.setdefault(found[at], at)
        opens = firsts == np.arange(len(found))
        return (np.cumsum(opens) - 1)[firsts], found[opens].tolist()

    def labels(self, distinct: list[Any]) -> list[Any]:
        return distinct


class FrameTable(Table):
    """A pandas DataFrame. Its cells keep their types, and its lines are counted from 1."""

    def __init__(self, frame: Any, reading: Reading) -> None:
        super().__init__(reading)
        self.names = tuple(str(name).strip() for name in frame.columns)
        columns = []
        for _, series in frame.items():
            gaps, column = series.isna().to_numpy(), series.to_numpy()
            if gaps.any() or column.dtype.kind not in "biuf":
                whole = column.dtype.kind == "f" and not (column[~gaps] % 1).any()
                column = series.to_numpy(object, copy=True)
                if whole:  # pandas turns integers into floats to hold NaN
                    column[~gaps] = list(map(int, column[~gaps]))
                column[gaps] = ""
            columns.append(column)
        self.body = Body(columns, np.full(len(frame), len(columns)), range(1, len(frame) + 1))
        sample = (map(_shown, column[:SAMPLE].tolist()) for column in columns)
        self.rows = list(zip(*sample, strict=True))


class TextTable(Table):
    """The data lines of a text from the one at `start`, or by default those below its headings."""

    def __init__(self, text: Text, reading: Reading, start: int | None = None) -> None:
        super().__init__(reading)
        self.text, top = text, text.sample
        self.has_labels = False  # then a cell may start like a comment, and 007 is not 7
        lines = cells.unbracketed(top.lines) if start is None else top.lines
        self.bracketed = lines is not top.lines
        # Rows of one cell show no separator, but the line of sizes above them does.
        around = lines[start - 1 : start + 1] if start else [""]
        shown = [mark for mark in ";," if all(mark in line for line in around)]
        self.separator = shown[0] if shown else _find_separator(lines[start:] or lines)
        sizes = np.cumsum(list(map(len, lines[:SAMPLE])))
        wanted = (start or 0) + max(30, int(np.searchsorted(sizes, _SAMPLE_SIZE)))
        rows = list(cells.split(lines[:wanted], self.separator))
        if start is None:
            numeric = reading.format in ("csv", "tns", "matrix", "incidence-matrix")
            start = headings.count(rows[:200], reading.header, numeric)
            edges = "edges" in (reading.format or "") and not (self.separator or reading.header)
            # Between spaces, 0 1 2 is likelier an edge of weight 2 than the header of pandas.
            start -= bool(edges and start and all(map(cells.is_numeric, rows[start - 1 :])))
            self.above = rows[:start]
        self.start, self.rows = start, rows[start:]
        self.line = top.numbers[min(start, len(top.numbers) - 1)]
        self._first = top.numbers[start - 1] + 1 if start else 1
        widest = max((len(row) for row in self.rows if "#" not in "".join(row)), default=0)
        self.names = headings.names(self.above, widest or self.width, not self.separator)
        # SNAP and NumPy write the header as a comment.
        self.comments = top.records[self._first - 1 : self.line - 1]
        last = tuple(cells.words(self.comments[-1].lstrip("#% "))) if self.comments else ()
        nodes = sum(bool(headings.NODE_NAME.fullmatch(name)) for name in last)
        named = nodes > 1 and len(last) == widest == nodes + any(map(headings.is_value, last))
        self.names_in_comment = named and not self.names
        self.names = self.names or last * named

    def note_headings(self) -> None:
        self.reading.skip(self.text.sample.lines[: self.start], self.text.sample.numbers)

    def labels(self, distinct: list[Any]) -> list[Any]:
        spelled = [str(cell).strip() for cell in distinct]
        if fault := next((cell for cell in spelled if cell.startswith(cells.FAULT)), None):
            raise InputError(fault[1:])
        return labels.from_cells(spelled)

    @functools.cached_property
    def body(self) -> Body:  # type: ignore[override]
        return self._read_plain() or self._read_lines()

    def _read_plain(self) -> Body | None:
        """A long body with no comments or other surprises, at NumPy's speed."""
        separator, first, sample = self.separator, self.line or 1, self.rows
        content = self.text.content[self.text.offset(first) :]
        hidden = any(map(self._hidden, self.comments))
        if len(content) < _LONG or not sample or self.bracketed or hidden:
            return None
        quotes = content.count('"') if '"' in content else 0
        marks = ["#", "%", "`", *[f'{separator} "'] * bool(quotes)]
        marks += ["\n//", " //", "\t//"] * ("/" in content)
        if self.above and (header := self.text.sample.lines[self.start - 1])[0] in content:
            marks.append(f"{header}\n")
        decimal = (re.search(r"\.(?!\d{3}$)|^0\.", cell) for row in sample for cell in row)
        marks += ["."] * (separator in (";", "\t") and not any(decimal))  # 1.500 may be 1500
        if quotes % 2 or any(mark in content for mark in marks):
            return None
        data = content.encode("utf-8", "replace")
        if self.has_labels and _has_padding(data, separator):
            return None
        if found := _read_integers(data, separator, first):
            return found
        if len(set(map(len, sample))) > 1:
            return None
        dtype = np.dtype([("", _dtype(column)) for column in zip(*sample, strict=True)])
        count = data.count(b"\n", 0, -1) + 1 - data.endswith(b"\n\n")
        try:
            rows = np.loadtxt(
                io.BytesIO(data), dtype, None, separator, encoding="utf-8", quotechar='"', ndmin=1
            )
        except ValueError:
            return None
        columns = [rows[name] for name in dtype.names or ()]
        if len(rows) != count or (dtype[0].hasobject and (columns[0] == "").any()):
            return None
        return Body(columns, np.full(len(rows), len(columns)), range(first, first + len(rows)))

    def _read_lines(self) -> Body:
        lines, numbers = self.text.lines[self.start :], self.text.numbers[self.start :]
        if '"' in self.text.content:
            _check_quotes(lines, numbers, self.separator)
        if any(mark in self.text.content for mark in ("#", "%", "//")):
            if self.has_labels:
                lines, numbers = self._with_marked_labels(lines, numbers)
            elif self.separator is None:
                lines = list(map(cells.uncommented, lines))
        lines = cells.unbracketed(lines) if self.bracketed else lines
        # Tuples of strings leave the garbage collector's care, which matters for a million.
        rows = list(cells.split(lines, self.separator))
        if self.names and self.names in rows and not cells.is_numeric(self.names):  # joined files
            again = numbers[rows.index(self.names)]
            self.reading.notes.append(f"the header comes again on line {again}")
            numbers = [n for n, row in zip(numbers, rows, strict=True) if row != self.names]
            rows = [row for row in rows if row != self.names]
        self.rows = rows
        flat = np.fromiter(itertools.chain.from_iterable(rows), object)
        return Body(flat, np.fromiter(map(len, rows), int, len(rows)), numbers)

    def spell_out(self) -> None:
        """Read the body as it is written: as a label, 1.50 is not 1.5."""
        self.body = self._read_lines()

    def _hidden(self, line: str, amid: bool = False) -> bool:
        """Whether a comment could be a row. With a space after its mark it seldom is."""
        mark = re.match(r"\s*(#|%|//)(\s?)", line)
        if not self.has_labels or not mark or (mark[2] and not amid) or not line.strip("#%/-= \t"):
            return False
        row = next(cells.split([line.lstrip("#%/ ")], self.separator))
        if headings.known_names(row) > 1:
            return False
        ragged = self.separator is None and re.match(r"#\w", line)
        return bool(ragged) or len(row) == len(self.names or (self.rows or [()])[-1])

    def _with_marked_labels(
        self, lines: list[str], numbers: list[int]
    ) -> tuple[list[str], list[int]]:
        """CSV has no comments, so below a header `#ai` and `Room # 1` are labels."""
        separator, records, reading = self.separator, self.text.records, self.reading
        found, tabular = dict(zip(numbers, lines, strict=True)), bool(self.names and separator)
        rows = dict(zip(numbers, cells.split(lines, separator), strict=True))
        known = set(itertools.chain.from_iterable(rows.values()))
        cut = {n for n in numbers if separator and rows[n] and found[n] != records[n - 1]}
        whole = {n: next(cells.split([records[n - 1]], separator))[len(rows[n]) - 1] for n in cut}
        ends = {rows[n][-1] for n in cut if rows[n][-1] != whole[n]}
        if ends := {end for end in ends if not cells.is_number(end)}:  # else it is a comment
            others = (cell for n, row in rows.items() for cell in row[: len(row) - (n in cut)])
            new = ends.isdisjoint(others)
            what = "part of a label" if new or tabular else "the start of a comment"
            note = f"' # ' on line {min(cut)} is {what}"
            if new and (tabular or len(ends) < len(set(whole.values()))):
                reading.notes.append(note)
            else:
                reading.doubt(f"{note}; put labels in quotes, and comments on lines of their own")
            found |= {n: records[n - 1] for n in cut if new or tabular}
        named, doubtful = not known or not cells.is_numeric(known), []
        for number, line in enumerate(records[self._first - 1 :], self._first):
            amid = bool(separator) and named and (tabular or number > (self.line or 0))
            if number not in found and self._hidden(line, amid):
                label, *rest = next(cells.split([line], separator))
                bare = label.lstrip("#%/")
                if re.fullmatch(ERROR_VALUE, label) and len(rest) + 1 == self.width:
                    raise error_value(label, number)
                if label in known or (tabular and named and bare[:1].strip() and bare not in known):
                    found[number] = line
                    reading.notes.append(
                        f"{quote(label)} on line {number} is a label, not a comment"
                    )
                else:
                    doubtful.append(number)
        if doubtful:
            reading.doubt(
                f"line {doubtful[0]} is a comment, not an edge; "
                "put a label that starts with #, % or // in quotes"
            )
        return [found[number] for number in sorted(found)], sorted(found)


def check_labels(names: Sequence[Any], line_of: Callable[[int], int]) -> None:
    """Refuse a spreadsheet's error value as a name. `line_of` takes a place in `names`."""
    for at, name in enumerate(names):
        if type(name) is str and "#" in name and re.fullmatch(ERROR_VALUE, name.strip()):
            raise error_value(name.strip(), line_of(at))


def error_value(cell: str, line: int) -> InputError:
    cause = (
        f"{quote(cell)} is a spreadsheet's error value; correct it, or remove the missing values"
    )
    return InputError(cause, line)


def with_corner(text: Text) -> Text:
    """R's `write.table` names every column but that of the row names. This gives it the name ""."""
    start = re.match(r'(?:"[^"\n]*"([ \t,;]))+"[^"\n]*"\n"', text.content)
    if start is None:
        return text
    lines = text.sample.lines[:20]
    names, *rows = cells.split(lines, start[1].strip(" ") or None)
    named = all(line[0] == '"' for line in lines) and len({r[0] for r in rows if r}) == len(rows)
    shifted = named and {len(row) for row in rows} == {len(names) + 1}
    return Text(f'""{start[1]}{text.content}') if shifted else text


def _find_separator(lines: Sequence[str]) -> str | None:
    """That of a header, or one that leaves only numbers, or the first that most lines have."""
    last = [s if len(s) < 2000 else s[:2000].rstrip("0123456789.eE+-") for s in lines[-20:]]
    probe = [re.sub(r'"[^"]*"', '""', line).strip() for line in last]
    common = [s for s in "\t;,|" if 2 * sum(s in line for line in probe) >= len(probe)]
    for line, separator in itertools.product(lines[:5], "\t;,|"):
        used = separator in line and (separator in probe[-1] or not common)
        if used and headings.known_names(next(cells.split([line[:2000]], separator))) > 1:
            return separator
    numeric = [line for line in last if re.match(r'\s*"?[-+−.\d]', line)]
    if numeric and last[-1] is numeric[-1]:
        corner = lines[0][:1] == "\t" != last[-1][:1]  # as pandas leaves it empty
        even = len({line.count("\t") for line in numeric}) == 1
        tabs = corner or (even and "\t\t" not in f"\t{last[-1]}")
        for mark in [*(s for s in "\t;,|" if s in last[-1] and (s != "\t" or tabs)), None]:
            rows = list(cells.split(numeric[corner:] or numeric, mark))
            if all(cells.is_numeric(filter(None, row)) for row in rows[-3:]) and len(rows[-1]) > 1:
                return mark
    decimal = re.compile(r"([^\s,;]+ +){2,}(-?\d+,\d+ *)+")
    if "," in common and all(decimal.fullmatch(line) for line in probe if "," in line):
        common.remove(",")
    if "|" in common and not all("|" in s and len(s.split()) == 1 for s in probe[1:] or probe):
        common.remove("|")
    # Labels may hold the other separators, but seldom on every line.
    return max(common, key=lambda s: s != "|" and all(s in line for line in probe), default=None)


def _check_quotes(lines: list[str], numbers: list[int], separator: str | None) -> None:
    opens = re.compile(f'(?:^|[{separator or " " + chr(9)}]) ?"')
    for line, number in zip(lines, numbers, strict=True):
        if line.count('"') % 2 and opens.search(re.sub(r'"[^"]*"', "", line)):
            raise InputError("a quote is never closed; the file may be truncated", number)


def _spelled(value: Any) -> str:
    return repr(float(value)) if isinstance(value, Real | np.bool_) else str(value)


def _shown(value: Any) -> str:
    """A cell of a DataFrame as text, in which only a number looks like one."""
    text = str(value)
    return f"'{text}" if isinstance(value, str) and cells.is_number(text) else text


def _dtype(column: Row) -> Any:
    if all(map(str.isdigit, column)):
        return np.int64
    return np.float64 if cells.is_numeric(column) and "," not in "".join(column) else object


def _has_padding(data: bytes, separator: str | None) -> bool:
    """Whether a cell starts like 007 or +7."""
    codes = np.frombuffer(b" " + data + b" ", np.uint8)
    before, here, after = codes[:-2], codes[1:-1], codes[2:]
    opens = (before <= ord('"')) | (before == ord(separator or " "))
    zero = (here == ord("0")) & (after - np.uint8(ord("0")) < 10)
    return bool((opens & (zero | (here == ord("+")))).any())


def _read_integers(data: bytes, separator: str | None, first: int) -> Body | None:
    """Rows of any lengths that hold only digits. A -1 marks the end of each."""
    gaps = (separator or " \t").encode()
    if any(part.translate(None, b"0123456789\n" + gaps) for part in (data[:999], data)):
        return None
    if separator and (gaps * 2 in data or b"\n" + gaps in b"\n" + data):  # an empty cell
        return None
    marked = (data.rstrip(b"\n") + b"\n").replace(gaps[:1], b" ").replace(b"\n", b" -1 ")
    flat = np.fromstring(marked, np.int64, sep=" ")
    sizes = np.diff(np.flatnonzero(flat < 0), prepend=-1) - 1
    if flat.max() >= 10**18 or not sizes.all():
        return None
    return Body(flat[flat >= 0], sizes, range(first, first + len(sizes)))
