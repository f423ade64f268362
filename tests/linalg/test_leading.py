import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxeig.linalg import leading

SIZE = 40
ITERATIVE = ("lanczos", "power")


@functools.partial(jax.jit, static_argnums=2)
def eigenpair(matrix, start, method):
    return leading.eigenpair(lambda v: matrix @ v, start, 1e-10, method)


@functools.partial(jax.jit, static_argnums=1)
def singular_pair(matrix, method):
    start = 0 * matrix[:, 0]
    return leading.singular_pair(lambda v: matrix @ v, lambda u: u @ matrix, start, 1e-10, method)


def with_spectrum(values, seed=0):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(values),) * 2))[0]
    return basis * values @ basis.T, basis


def assert_leading(pair, matrix, atol=1e-8):
    assert pair.converged
    assert np.linalg.norm(pair.vector) == pytest.approx(1, abs=atol)
    np.testing.assert_allclose(pair.value, np.linalg.eigvalsh(matrix)[-1], atol=atol)
    np.testing.assert_allclose(matrix @ pair.vector, pair.value * pair.vector, atol=atol)


SPECTRA = {
    "zero": np.zeros(SIZE),
    "minus identity": -np.ones(SIZE),
    "rank one": np.r_[1.0, np.zeros(SIZE - 1)],
    "negative rank one": np.r_[np.zeros(SIZE - 1), -1.0],
    "negative dominates": np.r_[1.0, np.zeros(SIZE - 2), -5.0],
    "opposite pair": np.r_[1.0, np.zeros(SIZE - 2), -1.0],
    "negative definite": -np.linspace(1, 3, SIZE),
    "repeated": np.r_[2.0, 2.0, np.linspace(1, -1, SIZE - 2)],
}


@pytest.mark.parametrize("method", ITERATIVE)
@pytest.mark.parametrize("name", SPECTRA)
def test_hard_spectra_from_cold_and_from_every_kind_of_wrong_eigenvector(name, method):
    matrix, basis = with_spectrum(SPECTRA[name])
    for start in (np.zeros(SIZE), basis[:, 0], basis[:, 2], basis[:, -1]):
        assert_leading(eigenpair(matrix, start, method), matrix)


def test_a_start_that_is_exactly_orthogonal_does_not_hide_any_axis():
    for axis in range(1, SIZE):
        diagonal = np.r_[1.0, np.linspace(0.5, -0.5, SIZE - 1)]
        diagonal[axis] = 1.02
        pair = eigenpair(np.diag(diagonal), np.eye(SIZE)[0], "lanczos")
        assert pair.value == pytest.approx(1.02)


@given(st.integers(0, 2**31), st.integers(1, SIZE))
def test_lanczos_agrees_with_lapack_at_any_rank(seed, rank):
    rng = np.random.default_rng(seed)
    matrix, _ = with_spectrum(np.r_[rng.normal(size=rank), np.zeros(SIZE - rank)], seed)
    assert_leading(eigenpair(matrix, rng.normal(size=SIZE), "lanczos"), matrix)


def test_restarts_converge_and_a_warm_start_saves_products():
    matrix, basis = with_spectrum(np.linspace(1, -1, SIZE))
    cold, warm = (eigenpair(matrix, start, "lanczos") for start in (np.zeros(SIZE), basis[:, 0]))
    assert_leading(cold, matrix)
    assert cold.num_matvecs > 16 and warm.num_matvecs < cold.num_matvecs / 2


@pytest.mark.parametrize("method", ITERATIVE)
def test_nan_ends_at_once(method):
    pair = eigenpair(np.full((SIZE, SIZE), np.nan), np.zeros(SIZE), method)
    assert pair.num_matvecs == 1 and not pair.converged and np.isnan(pair.value)


@pytest.mark.parametrize(("method", "size"), [("lanczos", 1), ("lanczos", 3), ("auto", 3)])
def test_tiny_matrices_in_float32(method, size):
    matrix = with_spectrum(np.array([-2.0, 1.0, 0.5])[:size])[0].astype(np.float32)
    pair = eigenpair(matrix, np.zeros(size, np.float32), method)
    assert pair.vector.dtype == pair.value.dtype == np.float32
    assert_leading(pair, matrix, atol=1e-5)


@pytest.mark.parametrize("method", leading.METHODS)
def test_singular_pair(method):
    rng = np.random.default_rng(0)
    for rank in (0, 1, 6):
        matrix = rng.normal(size=(6, rank)) @ rng.normal(size=(rank, 21))
        value, left, right, converged = singular_pair(matrix, method)
        assert converged
        np.testing.assert_allclose([left @ left, right @ right], 1)
        np.testing.assert_allclose([value, left @ matrix @ right], np.linalg.norm(matrix, 2))
