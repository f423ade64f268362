import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import xgi
from mixed_reference import contract, written_out

import jaxeig
from benchmarks import common

# A sunflower: three edges that share the hub, and nothing else.
EDGES = [("hub", 1, 2), ("hub", 3, 4), ("hub", 5, 6)]
WEIGHTS = np.array([1.0, 2.0, 1.5])


def test_scores_solve_the_eigenproblem():
    edges = [("a", "b", "c"), ("a", "b", "d"), ("a", "c", "d"), ("a", "b", "e"), ("x", "y")]
    scores = jaxeig.hypergraph_centrality(edges, order=3)
    assert max(scores.pop("x"), scores.pop("y")) < 1e-12
    assert sorted(scores, key=scores.get)[::4] == ["e", "a"]
    assert sum(score**2 for score in scores.values()) == pytest.approx(1)
    ratios = [
        sum(np.prod([scores[v] for v in e if v != node]) for e in edges if node in e) / score
        for node, score in scores.items()
    ]
    np.testing.assert_allclose(ratios, ratios[0], rtol=1e-12)


def test_the_heaviest_petal_wins_in_each_member_of_a_batch():
    weights = np.stack([WEIGHTS, WEIGHTS * [3, 1, 1], -WEIGHTS])
    scores = jax.jit(lambda w: jaxeig.hypergraph_centrality(EDGES, w))(weights)
    third = 3**-0.5
    np.testing.assert_allclose(scores["hub"], [third, third, np.nan], atol=1e-12)
    np.testing.assert_allclose(scores[1], [0, third, np.nan], atol=1e-12)
    np.testing.assert_allclose(scores[3], [third, 0, np.nan], atol=1e-12)


@pytest.mark.slow
def test_derivative_in_the_weights():
    # For two edges that share a and b, the scores of c and d are (w₁, w₂)/(√3·‖w‖).
    def score(weights):
        return jaxeig.hypergraph_centrality([("a", "b", "c"), ("a", "b", "d")], weights)["c"]

    expected = np.array([16, -12]) / (125 * 3**0.5)
    np.testing.assert_allclose(jax.grad(score)(jnp.array([3.0, 4.0])), expected, rtol=1e-10)


def test_bad_arguments():
    with pytest.raises(ValueError, match="negative weight"):
        jaxeig.hypergraph_centrality(EDGES, -WEIGHTS)
    with pytest.raises(ValueError, match="its own weights"):
        jaxeig.hypergraph_centrality(jaxeig.from_hypergraph(EDGES), WEIGHTS)
    with pytest.raises(ValueError, match="kind='h' is unknown"):
        jaxeig.hypergraph_centrality(EDGES, kind="h")


def as_array(scores):
    return np.array(list(scores.values()))


def h_scores(edges, weights=None):
    return as_array(jaxeig.hypergraph_centrality(edges, weights, kind="H"))


def test_the_h_scores_of_aksoy_amburg_and_young_are_proved():
    edges = [(1, 2), (2, 3, 4)]
    scores = h_scores(edges)
    expected = [0.244584, 0.301404, 0.227006, 0.227006]
    np.testing.assert_allclose(scores / scores.sum(), expected, atol=5e-7)
    assert scores @ scores == pytest.approx(1)
    assert jaxeig.solve(jaxeig.from_hypergraph(edges, mixed=True), metric="H").certified


def test_h_scores_agree_with_xgi():
    graph = nx.davis_southern_women_graph()
    edges = [list(graph[woman]) for woman in graph.graph["top"]]
    common.mend_xgi()
    expected = xgi.h_eigenvector_centrality(xgi.Hypergraph(edges), 1000, 1e-9, seed=0)
    scores = jaxeig.hypergraph_centrality(xgi.Hypergraph(edges), kind="H")
    found = np.array([scores[node] for node in expected])
    np.testing.assert_allclose(found / found.sum(), as_array(expected), rtol=1e-7)


def test_h_scores_of_a_graph_are_its_eigenvector():
    expected = np.sin(np.arange(1, 41) * np.pi / 41)  # a path is bipartite, and slow to mix
    found = h_scores([(i, i + 1) for i in range(39)])
    np.testing.assert_allclose(found, expected / np.linalg.norm(expected), rtol=1e-9)


def test_components_that_lose_score_zero_and_those_that_tie_share():
    edges, alone = [(1, 2), (2, 3, 4), (5, 6), (6, 7, 8), (9, 10)], h_scores([(1, 2), (2, 3, 4)])
    weights = [[1, 1, 1, 1, 1], [1, 1, 1 + 1e-9, 1, 1], [0, 0, 0, 0, 1], [0, 0, 0, 0, 0]]
    tie, second, last, none = h_scores(edges, np.array(weights)).T
    np.testing.assert_allclose(tie, np.r_[alone, alone, 0, 0] / 2**0.5, atol=1e-14)
    np.testing.assert_allclose(second, np.r_[0 * alone, alone, 0, 0], atol=1e-8)
    np.testing.assert_allclose(last, np.r_[[0] * 8, 1, 1] / 2**0.5)
    np.testing.assert_allclose(none, 10**-0.5)


def test_powers_that_underflow_float32():
    # A sunflower with k petals of size r has the eigenvalue k^(1/r).
    # A light petal's leaves score its weight over the eigenvalue, and their product is 1e-96.
    edges = [(0, *range(1 + 24 * i, 25 + 24 * i)) for i in range(4)]
    tensor = jaxeig.from_hypergraph(edges, np.float32([1, 1, 1, 1e-4]), mixed=True)
    found, value = jaxeig.solve(tensor, metric="H"), 3 ** (1 / 25)
    assert found.value == pytest.approx(value, rel=1e-5) and value <= found.bound < 1.01 * value
    assert found.vector[-1] / found.vector[0] == pytest.approx(1e-4 / value, rel=1e-3)


MIXED = [(0, 1), (1, 2, 3), (0, 2, 4, 5), (3, 4), (2, 3, 4)]
HEAVY = np.array([0.5, 2.0, 3.0, 0.6, 1.0])


def test_z_scores_of_mixed_sizes_are_the_best_eigenvector():
    x, array = as_array(jaxeig.hypergraph_centrality(MIXED, HEAVY)), written_out(MIXED, HEAVY, 6)
    value = x @ contract(array, x)
    np.testing.assert_allclose(contract(array, x), value * x, atol=1e-12)
    points = np.random.default_rng(0).dirichlet(np.ones(6), 20_000) ** 0.5
    assert np.einsum("ijkl,pi,pj,pk,pl->p", array, *[points] * 4, optimize=True).max() <= value


@pytest.mark.slow
def test_z_scores_at_an_order_too_high_to_pack():
    # A lone pair has the value 2^(1 − r/2) times its weight, and the large edges far less.
    edges = [tuple(range(i, i + 12)) for i in range(30)] + [(50, 51), (52, 53)]
    found = jaxeig.solve(jaxeig.from_hypergraph(edges, [1] * 31 + [2], mixed=True))
    assert found.value == pytest.approx(2 * 2**-5) and found.value <= found.bound < np.inf
    np.testing.assert_allclose(found.vector[-2:], 0.5**0.5)


@pytest.mark.parametrize("kind", ["H", pytest.param("Z", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_derivative_of_mixed_scores(kind):
    def score(weights):
        scores = jaxeig.hypergraph_centrality([*MIXED, (7, 8)], weights, kind=kind)
        return scores[1] + 2 * scores[4] + scores[7]

    point = np.r_[HEAVY, 0.1]
    expected = [(score(point + h) - score(point - h)) / 2e-6 for h in 1e-6 * np.eye(6)]
    np.testing.assert_allclose(jax.jit(jax.grad(score))(point), expected, atol=1e-8)


def test_the_bound_of_mixed_sizes_by_default():
    found = jaxeig.solve(jaxeig.from_hypergraph(MIXED, HEAVY, mixed=True))
    assert found.value == pytest.approx(float(jaxeig.solve(written_out(MIXED, HEAVY, 6)).value))
    assert found.value <= found.bound < np.inf
