"""metric="H" for entries of one sign: long hypergraphs, and derivatives where scores are zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeig

slow = pytest.mark.slow


def scores(edges, weights=None):
    return np.array(list(jaxeig.hypergraph_centrality(edges, weights, kind="H").values()))


def path(n):
    exact = np.sin(np.pi * np.arange(1, n + 1) / (n + 1)) * (2 / (n + 1)) ** 0.5
    return [(i, i + 1) for i in range(n - 1)], exact


@pytest.mark.parametrize(
    ("dtype", "rtol"), [(np.float64, 1e-8), pytest.param(np.float32, 1e-2, marks=slow)]
)
def test_a_long_path_has_a_sine_for_its_scores(dtype, rtol):
    edges, exact = path(2000)
    assert_allclose(scores(edges, np.ones(1999, dtype)), exact, rtol=rtol)


@slow
def test_a_long_chain_of_triples():
    # Each link of a path gets a node of its own, and then the cubes of the path's scores are the
    # squares of its eigenvector (Zhou, Sun, Wang and Bu, 2014).
    edges, exact = path(1000)
    found = scores([(a, b, 1000 + a) for a, b in edges])[:1000]
    assert_allclose(found / found.max(), (exact / exact.max()) ** (2 / 3), rtol=1e-7)


@slow
def test_scores_that_fall_along_a_long_tail_keep_their_digits():
    clique = [(a, b) for a in range(4) for b in range(a)]
    found = scores(clique + [(i, i + 1) for i in range(3, 600)])
    value = 2 + found[3] / found[0]
    assert_allclose((found[3:-2] + found[5:]) / found[4:-1], value, rtol=1e-9)


@slow
def test_the_derivative_on_a_long_path():
    edges, x = path(600)
    change = np.random.default_rng(0).normal(size=599)

    def vector(weights):
        return jaxeig.solve(jaxeig.Sparse(edges, weights, 600), metric="H").vector

    values, vectors = np.linalg.eigh(np.eye(600, k=1) + np.eye(600, k=-1))
    rest = vectors[:, :-1]
    push = (np.diag(change, 1) + np.diag(change, -1)) @ x
    expected = rest @ (rest.T @ push / (values[-1] - values[:-1]))
    assert_allclose(jax.jvp(vector, (np.ones(599),), (change,))[1], expected, rtol=1e-5)
    pulled = jax.grad(lambda weights: vector(weights) @ expected)(np.ones(599))
    assert_allclose(pulled @ change, expected @ expected, rtol=1e-6)


def along(function, point, change):
    """The value and the vector, and their first and second derivatives along a line."""

    def at(t):
        solution = function(point + t * change)
        return jnp.append(solution.vector, solution.value)

    def first(t):
        return jax.jvp(at, (t,), (1.0,))

    (_, slope), (_, bend) = jax.jvp(first, (0.0,), (1.0,))
    return at, slope, bend


def test_a_matrix_moves_its_scores_of_zero():
    def solve(matrix):
        return jaxeig.solve(matrix, metric="H")

    assert_allclose(jax.grad(lambda a: solve(a).value)(np.diag([2.0, 1.0])), [[1, 0], [0, 0]])


@slow
def test_second_derivatives_of_a_matrix_with_scores_of_zero():
    matrix = np.array([[2.0, 1, 0, 0], [1, 3, 0, 0], [0, 0, 1, 1], [0, 0, 1, 0]])
    change, h = np.arange(1.0, 17).reshape(4, 4) / 9, 1e-4
    _, slope, bend = along(lambda a: jaxeig.solve(a, metric="H"), matrix, change)

    def exact(t):
        values, vectors = np.linalg.eigh(matrix + t * (change + change.T) / 2)
        return np.append(vectors[:, -1] * np.sign(vectors[0, -1]), values[-1])

    assert_allclose(slope, (exact(h) - exact(-h)) / (2 * h), atol=1e-6)
    assert_allclose(bend, (exact(h) - 2 * exact(0) + exact(-h)) / h**2, atol=1e-5)


@slow
@pytest.mark.parametrize("mixed", [False, True])
def test_an_edge_of_weight_zero_that_leads_to_scores_of_zero(mixed):
    edges = [(0, 1, 2), (1, 2, 3), (0, 3) if mixed else (0, 0, 3), (3, 4, 5), (4, 5, 6)]
    weights, change, h = np.array([1.0, 2.0, 0.5, 0, 0.1]), np.array([1.0, -1, 2, 1, 1]), 1e-4

    def solve(weights):
        tensor = jaxeig.from_hypergraph(edges, weights, mixed=True) if mixed else None
        return jaxeig.solve(tensor or jaxeig.Sparse(edges, weights, 7), metric="H")

    # The weight cannot go below zero, so the differences are one-sided.
    at, slope, bend = along(solve, weights, change)
    a, b, c, d = (np.asarray(at(k * h)) for k in range(4))
    wins = [0, 1, 2, 3, 7]
    assert_allclose(np.take(slope, wins), ((4 * b - 3 * a - c) / (2 * h))[wins], atol=1e-5)
    assert_allclose(np.take(bend, wins), ((2 * a - 5 * b + 4 * c - d) / h**2)[wins], atol=1e-3)
    assert not np.any(slope[4:7])
    assert_allclose(jax.grad(lambda w: solve(w).value)(weights)[3], 0)


@slow
@pytest.mark.parametrize(("entry", "factor"), [(1e-42, 1e30), (3e38, 1e-42), (1e-30, 1e-30)])
def test_a_factor_and_weights_at_the_ends_of_the_range(entry, factor):
    entry, factor = np.float32(entry), np.float32(factor)
    solution = jaxeig.solve(jaxeig.Sparse([[0, 1, 2]], [entry], 3) * factor, metric="H")
    exact = 2 * float(entry) * float(factor)
    assert float(solution.bound) >= exact
    assert_allclose(float(solution.value), exact, rtol=1e-5, atol=1e-38)
