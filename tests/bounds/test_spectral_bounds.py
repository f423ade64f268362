import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxeig.linalg import spectral

top_bound, singular_bound = jax.jit(spectral.top_bound), jax.jit(spectral.singular_bound)
DTYPES = [np.float32, np.float64]


@pytest.mark.parametrize("dtype", DTYPES)
@given(seed=st.integers(0, 10**6), ulps=st.integers(-40, 40), offset=st.floats(-30, 30))
def test_a_floor_within_rounding_of_the_top_gives_a_valid_bound(dtype, seed, ulps, offset):
    a = np.random.default_rng(seed).normal(size=(24, 24))
    a = (a + a.T + offset * np.eye(24)).astype(dtype)
    top = np.linalg.eigvalsh(a.astype(float))[-1]
    floor = top + ulps * np.finfo(dtype).eps * abs(top)
    assert top <= float(top_bound(a, dtype(floor), dtype(1e-20))) <= top + 0.1 * np.linalg.norm(a)


def test_a_floor_far_below_is_bisected():
    a = np.diag(np.linspace(-1, 1, 24))
    assert 1 <= top_bound(a, 0.5, 1e-8) <= 1.06
    assert top_bound(a, 1.0, 1e-8) == pytest.approx(1 + 1e-8, abs=1e-12)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_long_matrix_keeps_its_accuracy(dtype):
    a = np.random.default_rng(0).random((5, 30_000)).astype(dtype)
    top = np.linalg.norm(a.astype(float), 2)
    assert top <= float(singular_bound(a, dtype(top), dtype(1e-5 * top))) <= top * (1 + 1e-4)
    assert top <= float(singular_bound(a, dtype(0.99999 * top), dtype(1e-9)))


@pytest.mark.parametrize("fill, expected", [(0.0, 0.0), (np.nan, np.inf), (np.inf, np.inf)])
def test_degenerate_matrices(fill, expected):
    assert top_bound(np.full((24, 24), fill), 0.0, 0.0) == expected
