"""The edges in NetworkX's, XGI's and pandas' objects. None of these libraries is imported."""

from collections.abc import Hashable, Set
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
    if foreign.coordinates(source) is not None:
        raise TypeError(
            "a sparse array is no list of edges; jaxeig.solve takes it as it is, and "
            "hypergraph_centrality takes one that is symmetric"
        )
    return None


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
    nodes, weight, edge = headings.roles(names, reading)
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
