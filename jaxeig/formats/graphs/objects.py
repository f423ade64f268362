"""The edges in plain collections and in objects of NetworkX, XGI and pandas, never imported."""

import collections
import itertools
from collections.abc import Hashable, Iterable, Mapping, Set, Sized
from numbers import Real
from typing import Any

import numpy as np

from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.graphs import edgelist, signs
from jaxeig.formats.graphs.edgelist import Edges
from jaxeig.formats.labels import arrange
from jaxeig.formats.reading import Reading
from jaxeig.formats.tables import headings
from jaxeig.formats.tables.roles import assign, is_row_number
from jaxeig.formats.tables.table import SAMPLE, FrameTable
from jaxeig.tensors.conversions import foreign
from jaxeig.tensors.conversions.foreign import is_instance

_NX_VIEWS = "networkx.classes.reportviews"
_MATRIX = (
    "jaxeig.solve takes it as it is, and hypergraph_centrality takes "
    "scipy.sparse.coo_array(matrix); if the rows are edges, pass dict(enumerate(rows))"
)
_RECORDS = "this seems to be a table with named columns; pass it as a pandas.DataFrame"
_DIRECTED = "the graph is directed; each edge is taken as the set of its nodes, and they add up"


def unpack(source: Any, reading: Reading) -> Edges:
    """The edges in anything that `from_hypergraph` takes, with any weights and nodes it knows."""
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
        if has_weights(source):
            return _plain(source, list(source.values()))
        source = source.values()
    elif isinstance(source, np.ndarray) and source.dtype.names:
        raise TypeError(_RECORDS)
    elif isinstance(source, list | tuple) or getattr(source, "ndim", None) == 2:
        top = source[:SAMPLE]
        rows = top.tolist() if hasattr(top, "tolist") else top
        if rows and isinstance(rows[0], Mapping) and _names_columns(rows[0]):
            raise TypeError(_RECORDS)
        if rows and all(isinstance(row, list | tuple) and row for row in rows):
            if all(len(row) in (3, 4) and isinstance(row[-1], dict) for row in rows):  # NetworkX's
                weights = [_weight(row[-1].get("weight")) for row in source]
                return _plain([row[:2] for row in source], weights)
            _question_matrix(rows, len(source), hasattr(source, "ndim"), reading)
            _question_keys(rows, reading)
            _question_weights(rows, reading)
    return _plain(source)


def has_weights(source: Any) -> bool:
    """Whether this is a dict {edge: weight}."""
    values = source.values() if isinstance(source, Mapping) else ()
    return bool(values) and all(isinstance(value, Real) for value in values)


def _plain(edges: Any, weights: Any = None) -> Edges:
    """From collections of nodes, or an array with a row for each edge."""
    if hasattr(edges, "shape"):
        array = np.asarray(edges)
        if array.ndim == 2 and array.dtype.kind in "iu":
            return Edges(array.ravel(), np.full(len(array), array.shape[1]), weights)
        edges = array.tolist()
    edges = list(edges)
    for kind in set(map(type, edges)):
        if issubclass(kind, str | bytes) or not issubclass(kind, Iterable):
            raise TypeError(
                f"an edge is a collection of nodes, such as (1, 2, 3), not a {kind.__name__}"
            )
        if hasattr(kind, "tolist"):
            edges = [edge.tolist() if isinstance(edge, kind) else edge for edge in edges]
        elif not issubclass(kind, Sized):
            edges = [tuple(edge) for edge in edges]
    return Edges(list(itertools.chain.from_iterable(edges)), list(map(len, edges)), weights)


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
            for a, b in itertools.islice(pairs, SAMPLE)
        ):
            reading.doubt(
                "each value of the dict is read as an edge; "
                "if it lists the neighbours of its key, pass networkx.Graph(the dict)"
            )


def _question_matrix(rows: Any, count: int, is_array: bool, reading: Reading) -> None:
    """The top `rows` of an adjacency or incidence matrix would pass for edges."""
    if not all(isinstance(x, Real) for row in rows[:20] for x in row):
        return
    if set(map(len, rows)) == {count} and all(isinstance(x, Real) for row in rows for x in row):
        array = np.array(rows, float)
        pair = is_array and count == 2 and array[0, 1] == array[1, 0] and not array.diagonal().any()
        # Tuples of distinct nodes are how edges are written, and seldom how a matrix is.
        tuples = all(type(row) is tuple and len(set(row)) == count for row in rows)
        usual = tuples and not is_array and not (array % 1).any()
        if ((sign := signs.of_matrix(array)) == "surely" and not usual) or pair:
            raise InputError(f"this is a symmetric matrix, and no list of edges; {_MATRIX}")
        if sign:
            reading.doubt(f"each row is read as an edge, though they look like a matrix; {_MATRIX}")
    binary = len(rows) > 2 and (len(rows[0]) < len(rows) > 3 or len(rows[0]) > 3)
    binary = binary and any(len(set(row)) < len(row) for row in rows[:20])
    if binary and all(x in (0, 1) for row in rows[:20] for x in row):
        reading.doubt(
            "each row is read as an edge on the nodes 0 and 1; "
            "for an incidence matrix, pass the places of the ones in each column"
        )


def _question_keys(rows: Any, reading: Reading) -> None:
    """A multigraph lists (u, v, key), where the key counts the edges between u and v from 0."""
    seen: collections.Counter[Any] = collections.Counter()
    for row in rows:
        if type(row) is not tuple or len(row) != 3 or type(row[2]) is not int:
            return
        if not all(isinstance(x, Hashable) for x in row) or row[2] != seen[row[:2]]:
            return
        seen[row[:2]] += 1
    cause = "the last item of each edge seems to be the key of a NetworkX multigraph"
    cure = "pass the graph itself, or if it is a node, each edge as a list"
    parallel = any(u != v and key in (u, v) and key > 0 for u, v, key in rows)
    if parallel or not all(isinstance(row[0], int) for row in rows):
        raise InputError(f"{cause}; {cure}")
    reading.doubt(f"{cause}, but is read as a node; {cure}")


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


def _networkx(view: Any, reading: Reading) -> Edges:
    if not is_instance(
        view, _NX_VIEWS, "EdgeView", "EdgeDataView", "MultiEdgeView", "MultiEdgeDataView"
    ):
        reading.doubt(_DIRECTED)
    if is_instance(view, _NX_VIEWS, "OutEdgeView"):
        view = view.data(True)
    elif (state := view.__getstate__())["data"] is False:  # G.edges(nodes) hides the weights
        view = state["viewer"](state["nbunch"], data=True)
    # An item is (u, v), then perhaps a multigraph's key, then perhaps the data or one value of it.
    plain = 2 + (getattr(view, "keys", False) is True)
    items = list(view)
    data = [item[-1] if len(item) > plain else None for item in items]
    weights = [_weight(x.get("weight") if isinstance(x, dict) else x) for x in data]
    return _plain([item[:2] for item in items], weights)


def _xgi(view: Any, reading: Reading) -> Edges:
    if hasattr(view, "dimembers"):
        reading.doubt(_DIRECTED)
    members = view.members(dtype=dict)
    return _plain(list(members.values()), [_weight(view[e].get("weight")) for e in members])


def _weight(value: Any) -> Any:
    if value is None:
        return 1.0
    if not isinstance(value, Real | np.bool_):
        raise InputError(f"an edge has the weight {quote(value)}, which is not a number")
    return float(value)


def _is_incidence_table(frame: Any) -> bool:
    """Whether named rows hold zeros and ones, or many zeros beside weights."""
    top = frame.iloc[:SAMPLE]
    numbers = top.select_dtypes(["number", "bool"])
    if numbers.shape[1] == top.shape[1]:
        labelled = top.index.dtype.kind not in "iu" or top.index.name or top.columns.name
    else:  # the names are in the first column
        labelled = list(numbers.columns) == list(top.columns[1:]) and top.iloc[:, 0].is_unique
    if not labelled or numbers.shape[1] < 2 or len(top) < 3:
        return False
    array = np.nan_to_num(numbers.to_numpy(float, na_value=0))
    zeros = array == 0
    sparse = 3 * zeros.sum() >= zeros.size and zeros.sum(axis=1).max() > 1 and array.min() >= 0
    return bool(np.isin(array, (0, 1)).all() or sparse)


def _table(frame: Any, reading: Reading) -> Edges:
    """By the same rules as a table in a file."""
    table = FrameTable(frame := frame.dropna(how="all"), reading)
    columns, count = table.body.cells, len(frame)
    numeric = [column[:SAMPLE].tolist() for column in columns if column.dtype.kind in "biuf"]
    if len(numeric) >= count >= max(2, len(columns) - 1):
        above = sorted(table.names[-count:])
        beside = frame.index if len(columns) == count else columns[0]
        if above == sorted(map(str, beside)) != sorted(map(str, range(count))):
            cause = "its rows are named like its columns, as in a symmetric matrix"
            raise InputError(f"{cause}; {_MATRIX}")
    named = headings.is_binding(table.names) or any(map(headings.is_value, table.names))
    if not named and _is_incidence_table(frame):
        raise InputError(
            "this seems to be an incidence table, and no list of edges; with the nodes as its "
            "index, pass {edge: column.index[column > 0] for edge, column in table.items()}, or "
            "if each row does list the nodes of an edge, pass table.values.tolist()"
        )
    if count and len(numeric) == len(columns) > 0 and not named:
        rows = list(zip(*numeric[is_row_number(table.names[0]) :], strict=True))
        _question_matrix(rows, count, True, reading)
    try:
        if any(len(c) and all(isinstance(x, list | tuple | Set) for x in c) for c in columns):
            keys, value, edge = assign(FrameTable(frame, Reading()))
            unique = edge is None or frame.iloc[:, edge].is_unique
            if keys and len(keys) == 1 and unique:  # each cell is an edge
                weights = None if value is None else table.numbers([value])[:, 0]
                return _plain(columns[keys[0]].tolist(), weights)
        return edgelist.read(table)._replace(lines=None)
    except InputError as error:
        if error.line is None:
            raise
        cause = str(error).partition(": ")[2]
        raise InputError(
            f"row {quote(frame.index[error.line - 1 :].tolist()[0])}: {cause}"
        ) from None
