"""What is written out for a batch of small matrices, against NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxeig.linalg import elimination, sign

SEEDS = st.integers(0, 2**32 - 1)
cholesky = jax.jit(jax.vmap(elimination.cholesky))
positive_part = jax.jit(jax.vmap(sign.positive_part))


def with_eigenvalues(values, seed):
    frames = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, len(values), len(values))))[0]
    return frames * values @ frames.mT


@given(seed=SEEDS)
def test_cholesky(seed):
    matrices = with_eigenvalues(np.geomspace(1e-6, 1, 5), seed)
    assert_allclose(cholesky(matrices), np.linalg.cholesky(matrices), atol=1e-9)
    assert np.isnan(cholesky(matrices - 2e-6 * np.eye(5))[:, -1, -1]).all()


@pytest.mark.parametrize("size", [6, 22])
@given(seed=SEEDS)
def test_each_member_takes_its_own_rounds_to_the_positive_part(size, seed):
    values = np.geomspace(1e-3, 1, size) * (-1) ** np.arange(size)
    matrices, exact = (with_eigenvalues(x, seed) for x in (values, np.maximum(values, 0)))
    found = positive_part(matrices, np.int32([12, 2, 12]))
    errors = np.abs(found - exact).max(axis=(1, 2))
    assert errors[0] < 5e-3 > errors[2]
    assert_allclose(found[1], positive_part(matrices, np.int32([2, 2, 2]))[1], atol=1e-14)
