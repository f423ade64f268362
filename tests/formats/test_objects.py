"""Other libraries' graphs and tensors, passed as they are."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import pyttb
import scipy.sparse
import sparse
import xgi
from format_references import edges_of, full, kruskal, symmetric, weighted
from jax.experimental.sparse import BCOO
from tensorly.cp_tensor import CPTensor

import jaxeig
from jaxeig import from_hypergraph
from jaxeig.tensors.conversions import foreign

GENERAL = np.arange(24.0).reshape(2, 3, 4) % 5
SYMMETRIC = symmetric(1, 3, 3)


@pytest.mark.parametrize("kind", [nx.Graph, nx.MultiGraph])
def test_networkx_graphs(kind):
    graph = kind([("b", "a", {"weight": 2.5}), ("b", "c"), ("c", "c"), ("c", "b")])
    graph.add_node("alone")
    tensor = from_hypergraph(graph)
    np.testing.assert_array_equal(full(tensor), nx.to_numpy_array(graph, tensor.labels))
    views = [
        list(graph.edges(data=True)),
        graph.edges,
        graph.edges(data=True),
        graph.edges(data="weight"),
    ]
    if kind is nx.MultiGraph:
        views += [graph.edges(keys=True, data=True)]
    for view in views:
        assert edges_of(from_hypergraph(view)) == edges_of(tensor)
    with pytest.warns(UserWarning, match="directed"):
        assert edges_of(from_hypergraph(nx.DiGraph([(1, 2)]))) == weighted([(1, 2)])
    with pytest.raises(TypeError, match="nodes of a graph"):
        from_hypergraph(nx.grid_2d_graph(2, 2).nodes)
    with pytest.raises(TypeError, match="from_hypergraph"):
        jaxeig.solve(graph)


def test_xgi_hypergraphs():
    graph = xgi.Hypergraph([[1, 2, 3], [2, 3, 4], [4, 5]])
    graph.set_edge_attributes({1: 2.5}, "weight")
    graph.add_node(9)
    expected = weighted([(1, 2, 3), (2, 3, 4)], [1, 2.5])
    assert from_hypergraph(graph, order=3).labels == (1, 2, 3, 4, 5, 9)
    for source in (graph, graph.edges, graph.edges.filterby("size", 3)):
        assert edges_of(from_hypergraph(source, order=3)) == expected
    assert from_hypergraph(graph, [4, 5, 6], order=2).values.tolist() == [6]
    with pytest.warns(UserWarning, match="directed"):
        assert from_hypergraph(xgi.DiHypergraph([([1, 2], [3])])).order == 3


def test_pandas_tables_without_the_usual_names():
    edges, weights = [(1, 2), (2, 3)], [0.5, 2.0]
    assert edges_of(from_hypergraph(pd.DataFrame(edges))) == weighted(edges)
    for frame in (
        pd.DataFrame(edges, columns=["u", "v"]).assign(score=weights),
        pd.DataFrame({"members": edges, "weight": weights}),
    ):
        assert edges_of(from_hypergraph(frame)) == weighted(edges, weights)
    with pytest.warns(UserWarning, match="'length'.* all hold nodes"):
        from_hypergraph(pd.DataFrame(edges, columns=["u", "v"]).assign(length=[19, 20]))
    with pytest.raises(ValueError, match="missing values"):
        from_hypergraph(pd.DataFrame([("a", "b"), ("b", None)]))


PATH = nx.path_graph(3)
NO_EDGES = [
    (nx.to_numpy_array(PATH), "symmetric matrix"),
    (nx.to_pandas_adjacency(PATH), "symmetric matrix"),
    ([("a", "b", 2.5), ("b", "c", 1)], "seems to be a weight"),
    (np.array([[0, 1, 2.5], [1, 2, 1]]), "seems to be a weight"),
    ({"source": [1, 2, 3], "target": [2, 3, 4]}, "DataFrame"),
    ([{"source": 1, "target": 2}], "DataFrame"),
    (nx.to_pandas_edgelist(PATH).to_records(), "DataFrame"),
    (pd.DataFrame({"weight": [1.5]}, index=[(1, 2)]), "reset_index"),
    (PATH.adj, "holds no edges"),
    (PATH.degree, "holds no edges"),
    (xgi.Hypergraph([[1, 2, 3]]).edges.size, "holds no edges"),
]


@pytest.mark.parametrize(("source", "message"), NO_EDGES, ids=[case[1] for case in NO_EDGES])
def test_what_only_looks_like_edges_is_refused(source, message):
    with pytest.raises((TypeError, ValueError), match=message):
        from_hypergraph(source)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ([("a", "b", 2), ("b", "c", 1)], "`weights`"),
        ([(0, 1, 2.0), (1, 2, 1.0)], "`weights`"),
        (nx.to_dict_of_lists(nx.cycle_graph(4)), "neighbours"),
        (np.array([[1, 0], [1, 1], [1, 1], [0, 1]]), "incidence matrix"),
    ],
)
def test_what_may_be_edges_warns(source, message):
    with pytest.warns(UserWarning, match=message):
        from_hypergraph(source)


@pytest.mark.filterwarnings("error")
def test_edges_that_resemble_other_layouts_are_edges():
    path = [(0, 1, 2), (1, 2, 3), (2, 3, 4)]
    for source in (path, np.array(path, float), pd.DataFrame(path), dict(enumerate(path))):
        assert edges_of(from_hypergraph(source)) == weighted(path)


def test_a_tucker_tensor_is_refused_by_name():
    with pytest.raises(TypeError, match="Tucker"):
        jaxeig.solve(pyttb.ttensor(pyttb.tensor(np.eye(2)), [np.eye(2), np.eye(2)]))


def pydata(array):
    at = np.argwhere(array)
    return sparse.COO(at.T, array[tuple(at.T)], array.shape, has_duplicates=False, sorted=True)


def in_halves(array):
    matrix = scipy.sparse.coo_array(array / 2)
    return scipy.sparse.coo_array((np.tile(matrix.data, 2), np.tile(matrix.coords, 2)), array.shape)


def padded(array):
    at = np.vstack([np.argwhere(array), array.shape])
    return BCOO((jnp.array(np.append(array[array != 0], 9)), jnp.array(at)), shape=array.shape)


SPARSE = [in_halves, pydata, padded, lambda array: pyttb.tensor(array).to_sptensor()]


@pytest.mark.parametrize("convert", [*SPARSE, pyttb.tensor])
def test_foreign_arrays(convert):
    np.testing.assert_array_equal(foreign.native(convert(GENERAL)), GENERAL)
    np.testing.assert_array_equal(full(foreign.native(convert(SYMMETRIC))), SYMMETRIC)
    if convert in SPARSE:
        indices, values, shape = foreign.coordinates(convert(GENERAL))
        assert (indices.tolist(), shape) == (np.argwhere(GENERAL).tolist(), GENERAL.shape)
        np.testing.assert_array_equal(values, GENERAL[GENERAL != 0])
        square = GENERAL[0, :, :3]
        part = foreign.native(convert(square), symmetrize=True)
        np.testing.assert_array_equal(full(part), (square + square.T) / 2)


@pytest.mark.parametrize(
    "convert", [lambda w, u: pyttb.ktensor(u, w), lambda w, u: CPTensor((w, u))]
)
def test_kruskal_tensors(convert):
    weights, u, v = np.array([2.0, -1]), GENERAL[0, :, :2], GENERAL[1, :2, :2]
    for factors in ([u, u.copy(), u], [u, v, u]):
        tensor = foreign.native(convert(weights, factors))
        assert isinstance(tensor, jaxeig.CP) == (factors[1] is not v)
        np.testing.assert_array_equal(full(tensor), kruskal(weights, factors))


def test_they_go_straight_into_the_functions(tmp_path):
    graph = nx.karate_club_graph()
    matrix = nx.to_scipy_sparse_array(graph)
    values, vectors = np.linalg.eigh(matrix.toarray())
    assert jaxeig.solve(matrix).value == pytest.approx(values[-1])
    for source in (graph, matrix):
        scores = jaxeig.hypergraph_centrality(source)
        np.testing.assert_allclose([scores[v] for v in graph], abs(vectors[:, -1]), atol=1e-6)
    fit = jaxeig.rank_one(pyttb.tensor(GENERAL[0]).to_sptensor())
    assert fit.weight == pytest.approx(np.linalg.norm(GENERAL[0], 2))
    jaxeig.save(tmp_path / "a.npz", matrix)
    np.testing.assert_array_equal(full(jaxeig.load(tmp_path / "a.npz")), matrix.toarray())


def test_grad_reaches_the_data_of_a_bcoo():
    def contracted(data):
        array = BCOO((data, jnp.array([[0, 1], [1, 1], [2, 2]])), shape=(2, 2))
        x = jnp.array([2.0, 3.0])
        return x @ foreign.native(array, symmetrize=True).contract(x)

    assert jax.jit(jax.grad(contracted))(jnp.ones(3)).tolist() == [6, 9, 0]


def test_no_other_library_is_imported():
    code = """
import sys, jaxeig.formats.names
import jaxeig.formats.loading
jaxeig.from_hypergraph([(1, 2)])
others = {"networkx", "xgi", "pandas", "sparse", "pyttb", "tensorly", "h5py", "openpyxl"}
assert not {*others, "scipy.io", "jax.experimental.sparse"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_complex_kruskal_tensors():
    weights, u, v = np.array([2.0, -1]), GENERAL[0, :, :2] + 1j, GENERAL[1, :2, :2]
    for factors in ([u, u, u], [v, u, v]):
        tensor = foreign.native(CPTensor((weights, factors)))
        np.testing.assert_allclose(tensor, kruskal(weights, factors))
