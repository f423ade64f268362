"""A plain table of numbers, as `numpy.savetxt` writes it: a matrix, or an incidence matrix."""

from typing import Any

import numpy as np

from jaxeig.formats import cells, checks, delimited, headings, hypergraph, labels
from jaxeig.formats.checks import InputError
from jaxeig.formats.reading import Reading
from jaxeig.formats.text import Text
from jaxeig.tensors.sparse import Sparse


def read(text: Text, reading: Reading) -> Any:
    array, names = _table(text, reading)
    if names and np.array_equal(array, array.T) and len(set(names)) == len(names):
        indices = np.argwhere(np.triu(array))
        return Sparse(indices, checks.representable(array[tuple(indices.T)]), len(array), names)
    return array.ravel() if 1 in array.shape and array.size > 1 else array


def read_incidences(text: Text, reading: Reading) -> Sparse:
    """A row for each node and a column for each edge, as XGI writes it."""
    array, names = _table(text, reading)
    if not np.isin(array, (0, 1)).all():
        raise InputError("an incidence matrix holds only 0 and 1")
    edges, members = np.nonzero(array.T)
    nodes = names or list(range(len(array)))
    return hypergraph.build(members, np.bincount(edges), None, reading, nodes, names=nodes)


def find_labels(rows: list[list[str]]) -> int | None:
    """The place of a row that names the columns as the first column names the rows."""
    width = len(rows[-1]) - 1
    for at, row in enumerate(rows[:5]):
        names = [later[0].lower() for later in rows[at + 1 :] if later]
        columns = [name.lower() for name in row[-width:][: len(names)]]
        fits = 1 < len(names) <= width <= len(row) and columns == names
        if fits and (not row[0] or cells.number(names[0]) is None):
            return at
    return None


def _layout(rows: list[list[str]], header: bool | None) -> tuple[int, bool]:
    """How many of the first `rows` are headings, and whether the first column names the rows."""
    if header is not False and (at := find_labels(rows)) is not None:
        return at + 1, True
    start = delimited.count_headings(rows, header)
    body = [row for row in rows[start:] if row]
    corner = start > 0 and rows[start - 1][:1] == [""]
    return start, corner or (bool(body) and all(cells.number(row[0]) is None for row in body))


def _table(text: Text, reading: Reading) -> tuple[np.ndarray, list[Any] | None]:
    separator = cells.find_separator(text.lines)
    top = list(cells.split(text.lines[:25], separator))
    start, named = _layout(top, reading.header)
    if start >= len(top) or len(top[start]) <= named:
        raise InputError("there are no rows of numbers", text.numbers[-1])
    reading.skip(text.lines[:start], text.numbers)
    lines, width = (
        text.lines[start:],
        len(next(cells.split(cells.uncommented(text.lines[start:], separator), separator))),
    )
    array = cells.table(
        lines, text.numbers[start:], separator, width, range(named, max(width, named + 1))
    )
    if not named:
        return array, None
    text.require_unicode()
    reading.notes.append("the first column names the rows")
    names = [row[0] for row in cells.split(lines, separator)]
    if headings.is_numeric(names) and not all(map(labels.INTEGER.fullmatch, names)):
        reading.doubt(
            "the first column is read as names, though it holds decimals; is a cell empty?"
        )
    above = top[start - 1][-len(names) :] if start else names
    if above != names and sorted(above) == sorted(names):
        raise InputError(
            "the columns have the names of the rows, in another order; sort them alike"
        )
    return array, labels.from_cells(names)
