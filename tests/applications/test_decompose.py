import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads

import jaxeig


def planted(seed, rank, dim):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(rank, dim))
    return np.sort(rng.uniform(1, 3, rank))[::-1], factors / np.linalg.norm(factors, axis=1)[
        :, None
    ]


def cubic(weights, factors):
    return np.einsum("r,ri,rj,rk->ijk", weights, factors, factors, factors)


@given(st.integers(0, 2**32 - 1), st.integers(-200, 200))
def test_recovers_planted_factors(seed, exponent):
    weights, factors = planted(seed, 4, 4)
    fit = jaxeig.decompose(cubic(weights, factors) * 10.0**exponent, 4)
    assert fit.converged
    np.testing.assert_allclose(fit.factors, factors, atol=1e-7)
    np.testing.assert_allclose(np.asarray(fit.weights) / 10.0**exponent, weights, atol=1e-7)


def test_spare_terms_zero_and_bad_input():
    tensor = cubic(*planted(0, 2, 4))
    np.testing.assert_allclose(cubic(*jaxeig.decompose(tensor, 4)[:2]), tensor, atol=1e-7)
    assert not jaxeig.decompose(0 * tensor, 4).weights.any()
    bad = jaxeig.decompose(np.nan * tensor, 4)
    assert np.isnan(bad.weights).all() and not bad.converged


def test_a_tensor_with_no_best_fit_does_not_converge():
    # x²y has rank 3 but is a limit of tensors of rank 2.
    tensor = np.zeros((4, 4, 4))
    tensor[0, 0, 1] = tensor[2, 2, 3] = 3
    fit = jaxeig.decompose(tensor, 4, max_steps=50)
    assert not fit.converged and fit.weights[0] > 3


@pytest.mark.slow
def test_derivatives_of_an_inexact_fit():
    noise = np.random.default_rng(0).normal(size=(4, 4, 4))
    tensor = jnp.asarray(cubic(*planted(0, 4, 4)) + 0.01 * noise)
    check_grads(lambda a: jaxeig.decompose(a, 4)[:2], (tensor,), 1, modes=["rev"], eps=1e-5)


@pytest.mark.slow
def test_a_float32_batch_of_even_order_with_mixed_signs():
    weights, factors = map(
        np.float32, zip(*(planted(seed, 3, 5) for seed in range(3)), strict=True)
    )
    weights[:, 1] *= -1
    fit = jax.vmap(lambda w, a: jaxeig.decompose(jaxeig.CP(w, a, 4), 3))(weights, factors)
    assert fit.weights.dtype == fit.factors.dtype == np.float32 and fit.converged.all()
    np.testing.assert_allclose(fit.weights, weights, rtol=1e-3)
    np.testing.assert_allclose(abs(np.sum(fit.factors * factors, axis=2)), 1, atol=1e-5)


@pytest.mark.slow
def test_a_tensor_too_large_to_unfold():
    weights, factors = planted(0, 4, 300)
    fit = jaxeig.decompose(jaxeig.CP(weights, factors, 5), 4)
    np.testing.assert_allclose(fit.factors, factors, atol=1e-9)


def test_bad_arguments():
    with pytest.raises(ValueError, match="eigh"):
        jaxeig.decompose(np.eye(3), 2)
    with pytest.raises(ValueError, match="rank must be at least 1"):
        jaxeig.decompose(np.ones((2, 2, 2)), 0)


@pytest.mark.slow
def test_more_terms_than_dimensions_with_weights_far_apart():
    factors = planted(1, 40, 12)[1]
    weights = np.geomspace(1, 1e-3, 40)
    fit = jaxeig.decompose(np.einsum("r,ri,rj,rk,rl", weights, *[factors] * 4), 40)
    np.testing.assert_allclose(fit.weights, weights, rtol=1e-8)
    assert fit.converged
