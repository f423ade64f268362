"""FROSTT `.tns`: indices and a value on each line, perhaps below a header of sizes."""

import itertools
from typing import Any

from jaxeig.formats import cells, coordinates, delimited
from jaxeig.formats.checks import InputError, check_axes
from jaxeig.formats.reading import Reading
from jaxeig.formats.text import Text


def read(text: Text, reading: Reading) -> Any:
    found = None if reading.header is not None else header(text.sample)
    if found is None:
        return delimited.read(text, reading)
    start, shape, count = found
    check_axes(shape, text.sample.numbers[start - 1])
    reading.skip(text.sample.lines[:start], text.sample.numbers)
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
        wider = any(len(cells.words(line)) >= 3 for line in text.lines[at + 2 : at + 3])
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
    if count is None and len(text.sample.lines) == start:
        raise InputError("the file is truncated: no entries follow its header", text.numbers[-1])
    separator, width = cells.find_separator(text.sample.lines), len(shape) + 1
    indices, values, numbers = cells.entries(text, start, separator, width, range(width))
    if count is not None and count != len(values):
        line = text.numbers[min(start + count, len(text.numbers) - 1)]
        cells.check_count(len(values), count, "entries", line)
    return coordinates.build(indices, values, reading, numbers, shape, toolbox)
