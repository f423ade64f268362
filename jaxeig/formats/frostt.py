"""FROSTT `.tns`: indices and a value on each line, perhaps below a header of sizes."""

import itertools
from typing import Any

from jaxeig.formats import cells, coordinates, delimited
from jaxeig.formats.checks import InputError, check_axes
from jaxeig.formats.reading import Reading
from jaxeig.formats.text import Text


def read(text: Text, reading: Reading) -> Any:
    found = header(text)
    if found is None:
        return delimited.read(text, reading)
    start, shape, count = found
    check_axes(shape, text.numbers[start - 1])
    return entries(text, start, shape, count, reading)


def header(text: Text) -> tuple[int, list[int], int | None] | None:
    """The length of the header, the sizes and the count of entries, if the file has a header."""
    at = sum(
        1 for _ in itertools.takewhile(lambda line: line.strip()[:1].isalpha(), text.lines[:5])
    )
    first, second, third = [*map(cells.whole_numbers, text.lines[at : at + 3]), None, None, None][
        :3
    ]
    if not first or not second or len(first) > 2:
        return None
    order = first[0]
    if len(first) == 2:
        # Two rows of a vector look the same, but no wider row follows them.
        wider = any(len(line.split()) == 3 for line in text.lines[at + 2 : at + 3])
        return (
            (at + 2, second, first[1]) if len(second) == order and (order != 2 or wider) else None
        )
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
    lines, numbers = text.lines[start:], text.numbers[start:]
    if count is not None and len(lines) != count:
        cause = "is truncated" if len(lines) < count else "is too long"
        raise InputError(
            f"the file {cause}: its header promises {count:,} entries, and {len(lines):,} follow",
            text.numbers[min(start + count, len(text.numbers) - 1)],
        )
    if count is None and not lines:
        raise InputError("the file is truncated: no entries follow its header", text.numbers[-1])
    rows = cells.table(lines, numbers, cells.find_separator(text.lines), len(shape) + 1)
    return coordinates.build(rows[:, :-1], rows[:, -1], reading, numbers, shape, toolbox)
