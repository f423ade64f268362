import jax
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from jaxeig.linalg import spectraplex

SIZE, WIDTH = 24, 6
direct = jax.jit(spectraplex.direct, static_argnums=2)


@jax.jit
def repeated(matrix, vectors, rank):
    def again(_, found):
        return spectraplex.warm(lambda v: matrix @ v, found.vectors, rank)

    return jax.lax.fori_loop(0, 60, again, spectraplex.Projection(matrix, vectors, vectors[0]))


def with_spectrum(values, seed=0):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(SIZE, SIZE)))[0]
    return basis * np.r_[values, np.zeros(SIZE - len(values))] @ basis.T


def nearest(matrix, rank):
    values, vectors = (part[..., -rank:] for part in np.linalg.eigh(matrix))
    excess = lambda level: np.maximum(values - level, 0).sum() - 1  # noqa: E731
    level = scipy.optimize.brentq(excess, values[-1] - 2, values[-1], xtol=1e-15)
    return vectors * np.maximum(values - level, 0) @ vectors.T


@given(st.integers(0, 2**31), st.integers(1, WIDTH - 2), st.integers(WIDTH, SIZE))
def test_both_ways_find_the_nearest_matrix(seed, rank, nonzero):
    rng = np.random.default_rng(seed)
    matrix = with_spectrum(np.r_[rng.uniform(1, 2, 4), rng.uniform(-3, 0, nonzero - 4)], seed)
    start = np.linalg.qr(rng.normal(size=(SIZE, WIDTH)))[0]
    for found in direct(matrix, rank, WIDTH), repeated(matrix, start, rank):
        np.testing.assert_allclose(found.matrix, nearest(matrix, rank), atol=1e-7)


@pytest.mark.parametrize("values", [[], [1.0], [1.0, 1.0, -9.0]])
def test_dependent_residuals_in_float32(values):
    matrix = (with_spectrum(values) - 2 * np.eye(SIZE)).astype(np.float32)
    found = repeated(matrix, np.eye(SIZE, WIDTH, dtype=np.float32), 3)
    np.testing.assert_allclose(found.vectors.T @ found.vectors, np.eye(WIDTH), atol=1e-3)
    assert np.sum(found.matrix * matrix) == pytest.approx(max(values, default=0) - 2, abs=1e-4)


def test_the_derivative_where_eigenvalues_are_equal():
    matrix, change = with_spectrum([1.2, 1.0, 1.0]), with_spectrum(np.arange(9.0), 1)
    expected = (nearest(matrix + 1e-6 * change, 4) - nearest(matrix - 1e-6 * change, 4)) / 2e-6
    found = jax.jvp(lambda m: direct(m, 4, WIDTH).matrix, (matrix,), (change,))[1]
    np.testing.assert_allclose(found, expected, atol=1e-7)
