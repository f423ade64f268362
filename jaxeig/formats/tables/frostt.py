"""Indices and a value on each line: FROSTT `.tns`, perhaps below a header of sizes, or CSV."""

from typing import Any

from jaxeig.formats.arrays import coordinates
from jaxeig.formats.checks import InputError, check_axes, check_order, quote
from jaxeig.formats.reading import Reading
from jaxeig.formats.tables import cells, roles
from jaxeig.formats.tables.table import TextTable
from jaxeig.formats.text import Text


def read(text: Text, reading: Reading) -> Any:
    found = None if reading.header is not None else header(text.sample)
    if found is None:
        return read_table(text, reading)
    start, shape, count = found
    check_axes(shape, text.sample.numbers[start - 1])
    reading.skip(text.sample.lines[:start], text.sample.numbers)
    return entries(text, start, shape, count, reading)


def read_table(text: Text, reading: Reading) -> Any:
    table, top = TextTable(text, reading), text.sample
    if not table.rows:
        raise InputError(
            f"there are no rows of indices and a value, only text such as {quote(top.lines[-1])}",
            top.numbers[-1],
        )
    if len(table.names) < table.width:
        table.names = ()
    width = len(table.names) or table.width
    if width < 2:
        raise InputError("a row needs indices and then a value", table.line)
    keys, value, _ = roles.assign(table, indices=True)
    assert keys and value is not None
    check_order(len(keys), table.line)
    table.note_headings()
    rows = table.numbers([*keys, value], width)
    ends_empty = table.separator and all(
        s.endswith(table.separator) for s in top.lines[table.start :]
    )
    if ends_empty and not table.names and (rows[:, -1] % 1 == 0).all():
        reading.doubt("the last column is empty, so the one before it is read as the value")
    if len(keys) == 1 and reading.order is None:  # papers list the entry (1, 1, 2) as 112
        spelled = [f"{index:.0f}" for index in rows[:100, 0]]
        alike = len(set(map(len, spelled))) == 1 and len(spelled[0]) > 1 and len(spelled) > 1
        if alike and all(list(digits) == sorted(digits) for digits in spelled):
            reading.doubt(
                f"{spelled[0]} is read as one index; if its digits are several, separate them"
            )
    return coordinates.build(rows[:, :-1], rows[:, -1], reading, table.body.lines)


def header(text: Text) -> tuple[int, list[int], int | None] | None:
    """The length of the header, the sizes and the count of entries, if the file has a header."""
    top = text.lines[:5]
    at = next((at for at, line in enumerate(top) if not line.strip()[:1].isalpha()), len(top))
    first, second, third, *_ = *map(cells.whole_numbers, text.lines[at : at + 3]), None, None, None
    if not first or not second or len(first) > 2:
        return None
    order = first[0]
    if len(first) == 2:
        # Two rows of a vector look the same, but no wider row follows them.
        wider = any(len(cells.words(line)) >= 3 for line in text.lines[at + 2 : at + 3])
        fits = len(second) == order and (order != 2 or wider)
        return (at + 2, second, first[1]) if fits else None
    if len(second) == order:
        return (at + 3, second, third[0]) if third and len(third) == 1 else (at + 2, second, None)
    if third and len(second) == 1 and len(third) == order:
        return at + 3, third, second[0]
    return None


def entries(
    text: Text,
    start: int,
    shape: list[int],
    count: int | None,
    reading: Reading,
    toolbox: bool = False,
) -> Any:
    """The tensor whose entries fill the lines from `start` on."""
    if count is None and len(text.sample.lines) == start:
        raise InputError("the file is truncated: no entries follow its header", text.numbers[-1])
    table = TextTable(text, reading, start)
    rows = table.numbers(range(len(shape) + 1), len(shape) + 1)
    indices, values, numbers = rows[:, :-1], rows[:, -1], table.body.lines
    if count is not None and count != len(values):
        line = text.numbers[min(start + count, len(text.numbers) - 1)]
        cells.check_count(len(values), count, "entries", line)
    return coordinates.build(indices, values, reading, numbers, shape, toolbox)
