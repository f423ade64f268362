"""Tables of edges: the nodes of one edge in each row, or one node of a named edge."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeig.formats.checks import InputError, choice, quote
from jaxeig.formats.graphs import signs
from jaxeig.formats.tables import headings, roles
from jaxeig.formats.tables.table import Table, TextTable, check_labels
from jaxeig.tensors.kernels.orbits import group

_END = re.compile(r"(?i)(target|to|dst)(\b|_|id|node)")


class Edges(NamedTuple):
    """Their nodes end to end in `flat`: labels, or with `names` places in that."""

    flat: Any
    sizes: Any
    weights: Any = None
    names: Sequence[Any] | None = None
    lines: Sequence[int] | None = None
    nodes: Iterable[Any] | None = None  # in the order of the coordinates, isolated ones included


def read(table: Table) -> Edges:
    reading, names = table.reading, table.names
    if isinstance(table, TextTable):
        table.text.require_unicode()
        table.note_headings()
        table.has_labels = True
        signs.in_heading(table)
    if not len(sizes := table.body.sizes):
        raise InputError("the hypergraph has no edges")
    if names and sizes.max() > len(names):
        if headings.is_binding(names):
            at = int(np.argmax(sizes > len(names)))
            raise InputError(
                f"ragged row: {sizes[at]} fields below the {len(names)} of {quote(list(names))}; "
                "name every column, and put a field that holds the separator in quotes",
                table.body.lines[at],
            )
        table.names = names = ()
    columns = roles.assign(table)
    weights = None if columns.value is None else table.numbers([columns.value])[:, 0]
    if columns.value == -1:
        reading.notes.append("the last field of each line is its weight")
    flat, sizes, labels = nodes(table, columns)
    if columns.edge is not None:
        reading.format = "bipartite"
        edges, _, ids = nodes(table, roles.Roles([columns.edge]))
        edges = table.distinct(np.fromiter(ids, object))[0][edges] if ids else edges
        signs.in_labels(labels, reading)
        return _gathered(edges, Edges(flat, sizes, weights, labels), reading.order)
    signs.in_edges(table, columns, flat, sizes, labels)
    if reading.order is None and sizes.max() < 2 and isinstance(table, TextTable):
        raise InputError(
            "a line needs the nodes of an edge, or indices and a value; "
            f"if each has a node and then its edge, pass {choice('bipartite')}",
            table.line,
        )
    return Edges(flat, sizes, weights, labels, table.body.lines)


def nodes(table: Table, columns: roles.Roles) -> tuple[np.ndarray, np.ndarray, list[Any] | None]:
    """The nodes end to end, how many each row has, and the labels in which they are places."""
    keys, weighted = columns.keys, columns.value is not None
    found = table.body.cells if isinstance(table.body.cells, list) else []
    used = (keys or range(len(found) - weighted)) if found else ()
    if isinstance(table, TextTable) and any(found[c].dtype.kind == "f" for c in used):
        table.spell_out()
    body = table.body
    sizes = np.full(len(body.sizes), len(keys)) if keys else np.maximum(body.sizes - weighted, 0)
    flat, names = table.distinct(body.flat(keys, last=not weighted))
    if names is None:
        return flat, sizes, None
    check_labels(names, lambda at: np.repeat(body.lines, sizes)[np.argmax(flat == at)])
    empty = np.array([isinstance(name, str) and not name.strip() for name in names], bool)
    if empty.any():
        gaps, rows = empty[flat], np.repeat(np.arange(len(sizes)), sizes)
        kept = sizes - np.bincount(rows[gaps], minlength=len(sizes))
        # Columns such as node1, node2, node3 hold edges of several sizes, each from the first on.
        ends = any(map(_END.match, table.names))
        bad = (kept < sizes) & ((kept < 1 + weighted) | (sizes < 3) | ends)
        bad[rows[1:][gaps[:-1] & ~gaps[1:] & (np.diff(rows) == 0)]] = True
        if bad.any():
            cure = "fill it in, or remove rows of totals and rows with missing values"
            raise InputError(f"a field is empty; {cure}", body.lines[int(np.argmax(bad))])
        flat, sizes = (np.cumsum(~empty) - 1)[flat[~gaps]], kept
        names = [name for name, gap in zip(names, empty, strict=True) if not gap]
    return flat, sizes, table.labels(names)


def _gathered(edges: np.ndarray, rows: Edges, order: int | None) -> Edges:
    """From rows that each put a node into an edge, and may repeat its weight."""
    members, weights = rows.flat, rows.weights
    _, first, edges = np.unique(edges, return_index=True, return_inverse=True)
    edges = np.argsort(np.argsort(first))[edges]  # numbered as they come
    if weights is not None:
        each, weights = weights, weights[np.sort(first)]
        if (weights[edges] != each).any():
            raise InputError("the rows of one edge have different weights; give each edge one")
    places = np.unique(members, return_inverse=True)[1]
    kept = group(np.stack([edges, places], axis=1))[0]  # by edge; a node is in an edge once
    sizes = np.bincount(edges[kept])
    if order is None and sizes.max() < 2:
        raise InputError("no edge has two nodes; give each node of an edge a row of its own")
    return Edges(members[kept], sizes, weights, rows.names)
