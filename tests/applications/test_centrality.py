import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeig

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
