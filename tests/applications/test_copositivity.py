import itertools

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.linalg import circulant

import jaxeig

HORN = circulant([1.0, -1, 1, 1, -1])


def simplex_minimum(matrix):
    """The least value at the stationary points of all faces."""
    values = []
    for size in range(1, len(matrix) + 1):
        for face in itertools.combinations(range(len(matrix)), size):
            y = np.linalg.solve(matrix[np.ix_(face, face)], np.ones(size))
            if np.all(y / y.sum() >= 0):
                values.append(1 / y.sum())
    return min(values)


@settings(max_examples=3)
@example(list(range(5)), [0] * 5)
@given(st.permutations(range(5)), st.lists(st.integers(-3, 3), min_size=5, max_size=5))
def test_the_horn_matrix_is_never_refuted(order, exponents):
    scales = 2.0 ** np.array(exponents)
    result = jaxeig.copositivity(HORN[np.ix_(order, order)] * np.outer(scales, scales))
    assert result.verdict == "unknown" and result.bound <= 0


@given(st.integers(0, 2**32 - 1))
def test_against_enumeration_of_faces(seed):
    noise = np.random.default_rng(seed).normal(size=(5, 5))
    matrix = (noise + noise.T) / 2 + 1.5 * np.eye(5)
    result, least = jaxeig.copositivity(matrix), simplex_minimum(matrix)
    y = np.asarray(result.vector)
    assert result.verdict == ("proved" if least > 0 else "refuted")
    assert result.bound <= least == pytest.approx(y @ matrix @ y, abs=1e-10)
    assert y.min() >= 0 and y.sum() == pytest.approx(1)


def test_near_the_boundary():
    below = HORN - 1e-9 * np.eye(5)
    result = jaxeig.copositivity(below)
    assert result.verdict == "refuted" and result.vector @ below @ result.vector < 0
    assert jaxeig.copositivity(below, tol=1e-6).verdict != "refuted"
    assert jaxeig.copositivity(HORN + 0.5 * np.eye(5)).verdict == "proved"
    laplacian = 5 * np.eye(5) - 1
    assert jaxeig.copositivity(laplacian).verdict == "unknown"
    assert jaxeig.copositivity(laplacian, tol=1e-5).verdict == "proved"
    assert jaxeig.copositivity(HORN * np.nan).verdict == "unknown"


@pytest.mark.slow
def test_a_float32_batch_of_cubics_and_its_gradient():
    # x³ + y³ + z³ − c·xyz is copositive up to c = 3, by the inequality of the means.
    def least(c):
        values = jax.numpy.ones(4, np.float32).at[3].set(-c / 6)
        cubic = jaxeig.Sparse([[0, 0, 0], [1, 1, 1], [2, 2, 2], [0, 1, 2]], values, 3)
        result = jaxeig.copositivity(cubic, certify="fast")
        return result.value, result

    slopes, result = jax.vmap(jax.grad(least, has_aux=True))(np.float32([0, 3, 4]))
    assert result.verdict.tolist() == ["proved", "unknown", "refuted"]
    assert result.value.dtype == np.float32
    np.testing.assert_allclose(result.value, [1 / 9, 0, -1 / 27], atol=1e-6)
    np.testing.assert_allclose(slopes, -1 / 27, atol=1e-5)


@pytest.mark.slow
def test_a_counterexample_past_the_size_of_a_proof():
    matrix = np.eye(120)
    matrix[3, 77] = matrix[77, 3] = -1.5
    assert jaxeig.copositivity(matrix, certify="fast").value == pytest.approx(-0.25)


def test_bad_arguments():
    with pytest.raises(ValueError, match="tol must be zero or more"):
        jaxeig.copositivity(HORN, tol=-1)


def test_past_the_size_of_a_proof_a_counterexample_is_still_found():
    matrix = np.eye(60)
    matrix[3, 7] = matrix[7, 3] = -2
    result = jaxeig.copositivity(matrix)
    y = np.asarray(result.vector)
    assert y.min() >= 0 and y @ matrix @ y < 0 and result.verdict == "refuted"
