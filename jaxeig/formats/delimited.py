"""Tables of indices and a value: CSV, TSV or white space, with or without headings."""

import collections
import re
from typing import Any

from jaxeig.formats import cells, coordinates
from jaxeig.formats.checks import InputError, check_order, choice, quote
from jaxeig.formats.headings import INDEX_NAME, VALUE_NAME
from jaxeig.formats.reading import Reading
from jaxeig.formats.text import Text

_ROW_NAME = re.compile(r"(?i)|unnamed: 0")
_MAX_HEADINGS = 20


def read(whole: Text, reading: Reading) -> Any:
    text = whole.sample
    separator = cells.find_separator(text.lines)
    top = list(cells.split(text.lines[: 2 * _MAX_HEADINGS], separator))
    start = count_headings(top, reading.header)
    if start == len(top):
        raise InputError(
            f"there are no rows of indices and a value, only text such as {quote(text.lines[-1])}",
            text.numbers[-1],
        )
    bare = cells.split(cells.uncommented(text.lines[start : len(top)], separator), separator)
    width = collections.Counter(len(row) for row in bare).most_common(1)[0][0]
    names = _names(top[:start], width)
    columns = _columns(names, top[start:], reading, text.numbers[start]) if names else range(width)
    if len(columns) < 2:
        raise InputError("a row needs indices and then a value", text.numbers[start])
    check_order(len(columns) - 1, text.numbers[start])
    reading.skip(text.lines[:start], text.numbers)
    indices, values, numbers = cells.entries(whole, start, separator, len(names) or width, columns)
    ends_empty = separator and all(line.endswith(separator) for line in text.lines[start:])
    if ends_empty and not names and (values % 1 == 0).all():
        reading.doubt("the last column is empty, so the one before it is read as the value")
    if indices.shape[1] == 1 and reading.order is None and _look_joined(indices[:100, 0]):
        reading.doubt(
            f"{indices[0, 0]:.0f} is read as one index; if its digits are several, separate them"
        )
    return coordinates.build(indices, values, reading, numbers)


def _look_joined(indices: Any) -> bool:
    """Papers list the entry (1, 1, 2) as 112."""
    spelled = [f"{index:.0f}" for index in indices]
    alike = len(set(map(len, spelled))) == 1 and len(spelled[0]) > 1 and len(spelled) > 1
    return alike and all(list(digits) == sorted(digits) for digits in spelled)


def count_headings(rows: list[list[str]], header: bool | None = None) -> int:
    """How many leading rows are titles or column names. A row with a typing error is neither."""
    if header is not None:
        return max(1, count_headings(rows)) if header else 0
    width = len(rows[-1])
    for start, row in enumerate(rows):
        numeric = [cells.number(cell) is not None for cell in row] or [False]
        # pandas names columns 0, 1, 2, … unless told otherwise.
        counting = [cell for cell in row if cell] == [
            str(i) for i in range(len(row) - row.count(""))
        ]
        later = rows[start + 1 :]
        if (
            counting
            and later
            and (row[:1] == [""] or all(re.search("[.,]", r[-1]) for r in later if r))
        ):
            continue
        if all(numeric) or (len(row) == width and (numeric[0] or 2 * sum(numeric) > width)):
            return start
        if numeric[0] and 2 * sum(numeric) > len(row):
            return start
    return len(rows)


def _names(headings: list[list[str]], width: int) -> list[str]:
    """The row that names the columns, or no names."""
    fitting = [row for row in headings if len(row) == width]
    for row in headings:
        if len(row) > width and sum(bool(INDEX_NAME.fullmatch(name)) for name in row) > 1:
            fitting.append(row)  # the last columns are empty
    named = [row for row in fitting if any(VALUE_NAME.fullmatch(name) for name in row)]
    return max(named or fitting, key=lambda row: sum(map(bool, row)), default=[])


def _columns(names: list[str], rows: list[list[str]], reading: Reading, line: int) -> list[int]:
    """The index columns, and last the value column."""

    def has_numbers(column: int) -> bool:
        return any(column < len(row) and cells.number(row[column]) is not None for row in rows)

    named = [c for c, name in enumerate(names) if VALUE_NAME.fullmatch(name)]
    if len(named) > 1:
        raise InputError(
            f"columns {quote([names[c] for c in named])} could each be the value; keep one"
        )
    columns = [
        c
        for c, name in enumerate(names)
        if c in named or INDEX_NAME.fullmatch(name) or has_numbers(c)
        if c or not _ROW_NAME.fullmatch(name)
    ]
    if named and named[0] == columns[0]:
        columns = [*columns[1:], named[0]]
    elif named:
        after = [c for c in columns if c > named[0] and INDEX_NAME.fullmatch(names[c])]
        columns = [*(c for c in columns if c < named[0]), *after, named[0]]
    elif columns and all(INDEX_NAME.fullmatch(names[c]) for c in columns):
        raise InputError(
            f"the columns {quote(names)} are all indices; add one named 'value', or pass "
            f"{choice('edges')} for a hypergraph",
            line,
        )
    if ignored := [name for c, name in enumerate(names) if c not in columns]:
        reading.notes.append(f"columns {quote(ignored)} are ignored")
    return columns
