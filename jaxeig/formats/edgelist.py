"""Tables of edges: the nodes of one edge on each line, or one node of a named edge."""

import collections
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeig.formats import bulk, cells, edge_lines, headings, hypergraph, labels, signs
from jaxeig.formats.checks import InputError, choice, quote
from jaxeig.formats.headings import Roles, Row
from jaxeig.formats.reading import Reading
from jaxeig.formats.text import Text
from jaxeig.tensors.orbits import distinct
from jaxeig.tensors.sparse import Sparse


class _Edges(NamedTuple):
    """The rows of a table. `flat` holds integer labels, or else places in `names`."""

    flat: np.ndarray
    names: list[Any] | None
    sizes: np.ndarray
    weights: np.ndarray | None
    groups: np.ndarray | None  # of an incidence table: a number for the edge of each row
    lines: Sequence[int] | None


def read(text: Text, reading: Reading) -> Sparse:
    text.require_unicode()
    top = text.sample
    plain = edge_lines.unbracketed(top.lines)
    separator = edge_lines.find_separator(plain)
    rows = list(map(tuple, cells.split(plain, separator)))
    start = headings.count(rows[:200], top.numbers, reading.header)
    reading.skip(top.lines[:start], top.numbers)
    names, rows = rows[start - 1] if start else (), rows[start:]
    if len(names) < max(map(len, rows), default=0) and not headings.is_binding(names):  # a title
        names = ()
    roles = headings.roles(names, reading) if names else None
    first = top.numbers[start - 1] + 1 if start else 1

    edges = None
    regular = rows and set(map(len, rows)) == {len(names or rows[0])}
    if plain is top.lines and (regular or (rows and not names)):
        roles_here = _settle(roles, names, rows, reading)
        at = top.numbers[start]
        if not edge_lines.hides_edges(top.records[first - 1 : at - 1], separator, len(rows[0])):
            edges = _read_regular(text, at, separator, roles_here, rows) if regular else None
            if edges is None and not names and roles_here == Roles([]):
                edges = _read_ragged(text, at, separator)
    if edges is None or (roles and {names[c] for c in roles.nodes} <= set(edges.names or ())):
        lines, numbers = edge_lines.below(text, first, separator, names, rows, reading)
        # Tuples of strings leave the garbage collector's care, which matters for a million.
        rows = list(map(tuple, cells.split(edge_lines.unbracketed(lines), separator)))
        if names:
            rows, numbers = _fitted(rows, numbers, names, reading)
        if not rows:
            raise InputError("the hypergraph has no edges")
        roles_here = _settle(roles, names, rows, reading)
        edges = _read_rows(rows, numbers, separator, roles_here)
    if roles_here.weight == -1:
        reading.notes.append("the last field of each line is its weight")
    line = top.numbers[min(start, len(top.numbers) - 1)]
    if reading.header is None and not names and edges.names is not None:
        signs.in_first_row(rows[0], edges.flat, edges.sizes[0], line, reading)
    signs.in_labels(edges.names, reading)
    if edges.groups is not None:
        reading.format = "bipartite"
        return hypergraph.from_incidences(
            edges.groups, edges.flat, edges.weights, reading, edges.names
        )
    signs.in_rows(rows, names, roles_here, reading)
    signs.in_pairs(edges.flat, edges.sizes, reading)
    if reading.order is None and edges.sizes.max() < 2:
        if names:
            raise InputError(
                f"below {quote(list(names))}, no row has two nodes; is a column empty?"
            )
        raise InputError(
            "a line needs the nodes of an edge, or indices and a value; "
            f"if each has a node and then its edge, pass {choice('bipartite')}",
            line,
        )
    tensor = hypergraph.build(
        edges.flat, edges.sizes, edges.weights, reading, lines=edges.lines, names=edges.names
    )
    if reading.rivals == ("tns",) and (edges.weights is None or not _same_as_coordinates(tensor)):
        reading.doubt(f"its name makes it a list of edges; as coordinates, pass {choice('tns')}")
    return tensor


def _fitted(
    rows: list[Row], numbers: list[int], names: Row, reading: Reading
) -> tuple[list[Row], list[int]]:
    """The rows less repeats of the header, as joined files have. None may be wider than it."""
    if headings.is_binding(names) and max(map(len, rows), default=0) > len(names):
        at = next(at for at, row in enumerate(rows) if len(row) > len(names))
        raise InputError(
            f"ragged row: {len(rows[at])} fields below the {len(names)} of {quote(list(names))}; "
            "name every column, and put a field that holds the separator in quotes",
            numbers[at],
        )
    if names not in rows or headings.is_numeric(names):
        return rows, numbers
    reading.notes.append(f"the header comes again on line {numbers[rows.index(names)]}")
    kept = [at for at, row in enumerate(rows) if row != names]
    return [rows[at] for at in kept], [numbers[at] for at in kept]


def _settle(roles: Roles | None, names: Row, rows: list[Row], reading: Reading) -> Roles:
    """The roles of the columns. With no `nodes`, all are nodes; a `weight` of -1 is the last."""
    weighted = reading.format == "weighted-edges"
    if roles and (roles.weight is not None or roles.edge is not None):
        return roles
    if reading.format == "bipartite":
        if set(map(len, rows)) != {2}:
            raise InputError("each line of a bipartite list needs a node and then its edge")
        return Roles([0], None, 1)
    if roles and not weighted and headings.NODE_NAME.fullmatch(names[roles.nodes[-1]]):
        return roles  # whatever they look like: pandas writes 3.0 in a column with gaps
    if roles and len(roles.nodes) < len(names):
        last = len(names) - 1
        if weighted:
            return Roles([c for c in roles.nodes if c != last], last)
        kept = [tuple(row[c] for c in roles.nodes if c < len(row)) for row in rows]
        return Roles(roles.nodes[:-1], roles.nodes[-1]) if _ends_in_weight(kept) else roles
    return Roles([], -1 if weighted or _ends_in_weight(rows) else None)


def _ends_in_weight(rows: list[Row]) -> bool:
    """Whether the last fields are numbers of a kind that no node is."""
    others = {cell for row in rows[:1000] for cell in row[:-1]}
    last = {row[-1] for row in rows if row}
    numbers = [cell for cell in last if cells.number(cell) is not None]
    if not others or not numbers:
        return False
    numeric = [cell for cell in others if cells.number(cell) is not None]
    if not numeric:
        return 2 * len(numbers) > len(last)
    if len(numeric) < len(others) and len(numbers) < len(last):
        return False
    if all(cell.lstrip("-").isdigit() for cell in numeric):
        return not all(cell.lstrip("-").isdigit() for cell in numbers)
    return all(map(labels.INTEGER.fullmatch, numeric)) and not all(
        map(labels.INTEGER.fullmatch, numbers)
    )


def _read_regular(
    text: Text, first: int, separator: str | None, roles: Roles, sample: list[Row]
) -> _Edges | None:
    width = len(sample[0])
    weight = width - 1 if roles.weight == -1 else roles.weight
    nodes = roles.nodes or [c for c in range(width) if c != weight]
    used = {c: "f" if c == weight else "s" for c in (*nodes, weight, roles.edge) if c is not None}
    if not nodes or max(used) >= width:
        return None
    numbered = all(row[c].isdigit() for row in sample for c in nodes)
    used |= dict.fromkeys(nodes if numbered else (), "i")
    found = bulk.read(text, first, separator, "".join(used.get(c, "-") for c in range(width)))
    if found is None:
        return None
    names = [name.strip() for name in found.names]
    if not all(names):
        return None
    flat = np.stack([found.arrays[c] for c in nodes], axis=1).ravel()
    groups = None
    if roles.edge is not None:
        groups = _numbered(names)[0][found.arrays[roles.edge]]
    if not numbered:
        places, flat = hypergraph.compact(flat)
        names = labels.from_cells(names[place] for place in places.tolist())
    elif flat.min() < 0 or flat.max() >= 10**18:
        return None
    weights = None if weight is None else found.arrays[weight]
    sizes = np.full(len(flat) // len(nodes), len(nodes))
    return _Edges(flat, None if numbered else names, sizes, weights, groups, found.lines)


def _read_ragged(text: Text, first: int, separator: str | None) -> _Edges | None:
    if (found := bulk.read_ragged(text, first, separator)) is None:
        return None
    flat, sizes = found
    return _Edges(flat, None, sizes, None, None, range(first, first + len(sizes)))


def _read_rows(
    rows: list[Row], lines: Sequence[int], separator: str | None, roles: Roles
) -> _Edges:
    def column(c: int) -> list[str]:
        return [row[c] if -len(row) <= c < len(row) else "" for row in rows]

    weights = groups = None
    if roles.weight is not None:
        marks = cells.DecimalMarks(separator)
        weights = np.array(list(map(marks.read, column(roles.weight), lines)))
        marks.check()
    if roles.edge is not None:
        for c in (roles.edge, *roles.nodes):
            if "" in (found := column(c)):
                raise InputError("a field is empty", lines[found.index("")])
        groups = _numbered(column(roles.edge))[0]
    if roles.nodes:
        rows = [tuple(row[c] for c in roles.nodes if c < len(row) and row[c]) for row in rows]
    elif roles.weight is not None:
        rows = [row[:-1] for row in rows]
    flat, names = _numbered(itertools.chain.from_iterable(rows))
    if "" in names:
        raise InputError("a field is empty", lines[["" in row for row in rows].index(True)])
    sizes = np.fromiter(map(len, rows), int, len(rows))
    return _Edges(flat, labels.from_cells(names), sizes, weights, groups, lines)


def _numbered(items: Any) -> tuple[np.ndarray, list[str]]:
    """The place of each item among the distinct ones, and those."""
    places: dict[str, int] = collections.defaultdict(itertools.count().__next__)
    return np.fromiter(map(places.__getitem__, items), np.int32), list(places)


def _same_as_coordinates(tensor: Sparse) -> bool:
    """Coordinates have no gaps in their numbering, and a repeated row counts once."""
    nodes = tensor.labels or ()
    unbroken = nodes[0] in (0, 1) and nodes[-1] == tensor.dim - (nodes[0] == 0)
    listed = unbroken and isinstance(tensor, Sparse)
    return listed and distinct(np.sort(np.asarray(tensor.indices), axis=1))
