"""The edges in NetworkX's, XGI's and pandas' objects. None of these libraries is imported."""

import itertools
from collections.abc import Hashable, Mapping, Set
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxeig.formats import headings
from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.labels import arrange
from jaxeig.formats.reading import Reading
from jaxeig.tensors import foreign
from jaxeig.tensors.foreign import is_instance

_NX_VIEWS = "networkx.classes.reportviews"
_SAMPLE = 1000  # rows that are looked at for signs of another layout
_RECORDS = "this seems to be a table with named columns; pass it as a pandas.DataFrame"
_DIRECTED = "the graph is directed; each edge is taken as the set of its nodes, and they add up"


class Unpacked(NamedTuple):
    edges: Any
    weights: Any = None
    nodes: list[Hashable] | None = None


def unpack(source: Any, reading: Reading) -> Unpacked | None:
    """Plain edges, with the weights and the nodes that the object knows. None for other input."""
    if is_instance(source, "networkx", "Graph"):
        return _networkx(source.edges, reading)._replace(nodes=arrange(source.nodes))
    if is_instance(source, _NX_VIEWS, "OutEdgeView", "OutEdgeDataView"):
        return _networkx(source, reading)
    if is_instance(source, "xgi", "Hypergraph", "DiHypergraph"):
        return _xgi(source.edges, reading)._replace(nodes=arrange(source.nodes))
    if is_instance(source, "xgi.core.views", "EdgeView", "DiEdgeView"):
        return _xgi(source, reading)
    if is_instance(source, "pandas", "DataFrame"):
        return _table(source, reading)
    if is_instance(source, _NX_VIEWS, "NodeView", "NodeDataView") or is_instance(
        source, "xgi.core.views", "NodeView", "DiNodeView"
    ):
        raise TypeError("these are the nodes of a graph; pass the graph, or its edges")
    if (
        is_instance(source, _NX_VIEWS, "DiDegreeView")
        or is_instance(source, "networkx.classes.coreviews", "AtlasView")
        or is_instance(source, "xgi.stats", "IDStat")
    ):
        raise TypeError(f"a {type(source).__name__} holds no edges; pass the graph, or its edges")
    if foreign.coordinates(source) is not None:
        raise TypeError(
            "a sparse array is no list of edges; jaxeig.solve takes it as it is, and "
            "hypergraph_centrality takes one that is symmetric"
        )
    if isinstance(source, Mapping):
        _question_dict(source, reading)
    elif isinstance(source, np.ndarray) and source.dtype.names:
        raise TypeError(_RECORDS)
    elif isinstance(source, list | tuple) or getattr(source, "ndim", None) == 2:
        top = source[:_SAMPLE]
        rows = top.tolist() if hasattr(top, "tolist") else top
        if rows and isinstance(rows[0], Mapping) and _names_columns(rows[0]):
            raise TypeError(_RECORDS)
        if rows and all(isinstance(row, list | tuple) and row for row in rows):
            if all(len(row) == 3 and isinstance(row[2], dict) for row in rows):  # NetworkX's
                weights = [_weight(data.get("weight")) for _, _, data in source]
                return Unpacked([row[:2] for row in source], weights)
            _question_matrix(rows, reading)
            _question_weights(rows, reading)
    return None


def _names_columns(keys: Mapping[Any, Any]) -> bool:
    return headings.is_binding([str(key) for key in keys]) if len(keys) < 30 else False


def _question_dict(edges: Mapping[Any, Any], reading: Reading) -> None:
    """{name: edge} has the look of a table by columns, and of lists of neighbours."""
    if {"source", "target"} <= edges.keys():
        raise TypeError(_RECORDS)
    lists = all(isinstance(value, list | tuple | Set | Mapping) for value in edges.values())
    if lists and any(edges.values()):
        pairs = ((key, node) for key, nodes in edges.items() for node in nodes)
        if all(
            isinstance(b, Hashable) and a != b and a in edges.get(b, ())
            for a, b in itertools.islice(pairs, _SAMPLE)
        ):
            reading.doubt(
                "each value of the dict is read as an edge; "
                "if it lists the neighbours of its key, pass networkx.Graph(the dict)"
            )


def _question_matrix(rows: Any, reading: Reading) -> None:
    """The rows of an adjacency or incidence matrix would pass for edges with repeated nodes."""
    if not all(isinstance(x, Real) for row in rows[:20] for x in row):
        return
    if len(rows) < 3 or all(len(set(row)) == len(row) for row in rows[:20]):
        return
    columns = itertools.islice(zip(*rows, strict=False), len(rows))
    symmetric = [tuple(row[: len(rows)]) for row in rows] == list(columns)
    binary = len(rows[0]) < len(rows) > 3 or len(rows[0]) > 3
    if symmetric and (len(rows) == len(rows[0]) or len(rows) == _SAMPLE):
        raise InputError(
            "this is a symmetric matrix, and no list of edges; jaxeig.solve takes it as it is, "
            "and hypergraph_centrality takes scipy.sparse.coo_array(matrix)"
        )
    if binary and all(x in (0, 1) for row in rows[:20] for x in row):
        reading.doubt(
            "each row is read as an edge on the nodes 0 and 1; "
            "for an incidence matrix, pass the places of the ones in each column"
        )


def _question_weights(rows: Any, reading: Reading) -> None:
    """Rows such as (u, v, 2.5) end in a weight more often than in a node."""
    last, others = [row[-1] for row in rows], [x for row in rows for x in row[:-1]]
    if min(map(len, rows)) < 3 or not all(isinstance(x, Real) for x in last):
        return
    cure = "pass the edges without it, and the weights as `weights`"
    floats = [x for x in others if isinstance(x, float)]
    if any(x % 1 > 0 for x in last) and all(map(float.is_integer, floats)):
        raise InputError(f"the last item of each edge seems to be a weight; {cure}")
    if not any(isinstance(x, Real) for x in others) or (isinstance(last[0], float) and not floats):
        reading.doubt(
            f"the number at the end of each edge is read as a node; if it is none, {cure}"
        )


def _networkx(view: Any, reading: Reading) -> Unpacked:
    if not is_instance(
        view, _NX_VIEWS, "EdgeView", "EdgeDataView", "MultiEdgeView", "MultiEdgeDataView"
    ):
        reading.doubt(_DIRECTED)
    if is_instance(view, _NX_VIEWS, "OutEdgeView"):
        view = view.data(True)
    # An item is (u, v), then perhaps a multigraph's key, then perhaps the data or one value of it.
    plain = 2 + (getattr(view, "keys", False) is True)
    items = list(view)
    data = [item[-1] if len(item) > plain else None for item in items]
    weights = [_weight(x.get("weight") if isinstance(x, dict) else x) for x in data]
    return Unpacked([item[:2] for item in items], weights)


def _xgi(view: Any, reading: Reading) -> Unpacked:
    if hasattr(view, "dimembers"):
        reading.doubt(_DIRECTED)
    members = view.members(dtype=dict)
    return Unpacked(list(members.values()), [_weight(view[e].get("weight")) for e in members])


def _weight(value: Any) -> Any:
    if value is None:
        return 1.0
    if not isinstance(value, Real | np.bool_):
        raise InputError(f"an edge has the weight {quote(value)}, which is not a number")
    return float(value)


def _table(frame: Any, reading: Reading) -> Unpacked:
    """Columns are known by their names, as in a file."""
    names = [str(name) for name in frame.columns]
    if len(frame) == len(names) and frame.index.equals(frame.columns):
        _question_matrix(frame.iloc[:_SAMPLE].to_numpy().tolist(), reading)
    nodes, weight, edge = headings.roles(names, reading)
    if not nodes:
        raise InputError("no column holds nodes; if the index does, call reset_index()")
    columns = [frame.iloc[:, c] for c in range(len(names))]
    for c in (*nodes, weight, edge):
        if c is not None and columns[c].isna().any():
            raise InputError(f"column {quote(names[c])} has NaN; remove the missing values")
    kinds = [columns[c].dtype.kind for c in nodes]
    if weight is None and len(nodes) > 2 and kinds[-1] in "iuf":
        fractional = kinds[-1] == "f" and (columns[nodes[-1]] % 1 != 0).any()
        if (fractional and "f" not in kinds[:-1]) or not set(kinds[:-1]) & set("iuf"):
            *nodes, weight = nodes
        elif not names[-1].isdigit() and not headings.alike([names[c] for c in nodes]):
            reading.doubt(
                f"column {quote(names[nodes[-1]])} is read as nodes, unless called 'weight'"
            )
    weights = None if weight is None else list(map(_weight, columns[weight].tolist()))
    members = [columns[c].tolist() for c in nodes]
    whole = len(nodes) == 1 and all(isinstance(x, list | tuple | Set) for x in members[0])
    if whole and (edge is None or columns[edge].is_unique):  # each cell is an edge
        return Unpacked(members[0], weights)
    if edge is None:
        return Unpacked(list(zip(*members, strict=True)), weights)
    groups: dict[Any, dict[Any, None]] = {}
    each: dict[Any, float] = {}
    for row, (name, node) in enumerate(zip(columns[edge].tolist(), members[0], strict=True)):
        groups.setdefault(name, {})[node] = None
        if weights and each.setdefault(name, weights[row]) != weights[row]:
            raise InputError(f"the rows of edge {quote(name)} have different weights")
    return Unpacked(list(groups.values()), list(each.values()) or None)
