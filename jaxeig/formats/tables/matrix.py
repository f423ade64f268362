"""A plain table of numbers, as `numpy.savetxt` writes it: a matrix, or an incidence matrix."""

from typing import Any

import numpy as np

from jaxeig.formats import checks, labels
from jaxeig.formats.checks import InputError
from jaxeig.formats.graphs import hypergraph
from jaxeig.formats.graphs.edgelist import Edges
from jaxeig.formats.reading import Reading
from jaxeig.formats.tables import cells
from jaxeig.formats.tables.table import TextTable, check_labels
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
    return hypergraph.build(Edges(members, np.bincount(edges), names=nodes, nodes=nodes), reading)


def _table(text: Text, reading: Reading) -> tuple[np.ndarray, list[Any] | None]:
    table = TextTable(text, reading)
    top = [row for row in table.rows[:25] if row]
    last = table.above[-1] if table.above else ()
    named = last[:1] == ("",) or not any(cells.is_number(row[0]) for row in top)
    if not top or table.width <= named:
        raise InputError("there are no rows of numbers", text.numbers[-1])
    table.note_headings()
    array = table.numbers(range(named, table.width), table.width)
    if not named:
        return array, None
    text.require_unicode()
    reading.notes.append("the first column names the rows")
    names = [row[0] for row in cells.split(text.lines[table.start :], table.separator)]
    check_labels(names, lambda at: text.numbers[table.start + at])
    if cells.is_numeric(names) and not all(map(labels.INTEGER.fullmatch, names)):
        reading.doubt(
            "the first column is read as names, though it holds decimals; is a cell empty?"
        )
    above = list(last[-len(names) :]) or names
    if above != names and sorted(above) == sorted(names):
        raise InputError(
            "the columns have the names of the rows, in another order; sort them alike"
        )
    return array, table.labels(names)
