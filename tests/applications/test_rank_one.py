import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads

import jaxeig

SHAPE = 2, 4, 5


def outer(factors):
    return functools.reduce(np.multiply.outer, factors)


def brute_force(array):
    """With two slices, the norm is the largest matrix norm around a circle."""
    angles = np.linspace(0, np.pi, 2001)
    slices = np.tensordot(np.stack([np.cos(angles), np.sin(angles)], 1), array, 1)
    return np.linalg.norm(slices, 2, axis=(1, 2)).max()


@given(st.integers(0, 2**32 - 1), st.integers(-200, 200))
def test_any_shape_against_brute_force(seed, exponent):
    array, scale = np.random.default_rng(seed).normal(size=SHAPE), 10.0**exponent
    weight, factors, bound, _ = jax.tree.map(np.asarray, jaxeig.rank_one(array * scale))
    assert brute_force(array) - 1e-12 <= weight / scale <= brute_force(array) + 1e-5
    assert np.sum(array * outer(factors)) == pytest.approx(weight / scale, rel=1e-12)
    np.testing.assert_allclose([np.linalg.norm(u) for u in factors], 1, rtol=1e-14)
    norms = [np.linalg.norm(np.moveaxis(array, m, 0).reshape(SHAPE[m], -1), 2) for m in range(3)]
    assert min(norms) <= bound / scale <= min(norms) * (1 + 1e-6)


def test_exact_zero_and_bad_input():
    factors = [np.linspace(-1, 2, n) / np.linalg.norm(np.linspace(-1, 2, n)) for n in SHAPE]
    fit = jaxeig.rank_one(-3 * outer(factors))
    assert fit.weight == pytest.approx(3) and fit.certified
    np.testing.assert_allclose(
        np.hstack(fit.factors), np.hstack([*factors[:2], -factors[2]]), atol=1e-14
    )
    zero = jaxeig.rank_one(np.zeros(SHAPE))
    assert zero.weight == 0 and np.linalg.norm(outer(zero.factors)) == pytest.approx(1)
    bad = jaxeig.rank_one(np.full(SHAPE, np.nan))
    assert np.isnan(bad.weight) and bad.bound == np.inf and not bad.certified


def test_a_cube_is_never_symmetrised_even_under_jit():
    # The symmetric part of the first is zero. The second has a symmetric best fit.
    volume = np.cross(np.eye(3)[:, None], np.eye(3)[None])
    symmetric = np.asarray(jaxeig.gallery.example("kolda-mayo"))
    fit = jax.jit(jax.vmap(jaxeig.rank_one))(np.stack([volume, symmetric]))
    np.testing.assert_allclose(fit.weight, [1, 0.8729851], atol=1e-7)
    assert np.all(fit.bound >= fit.weight) and not fit.certified[0]
    np.testing.assert_array_equal(fit.factors[0][1], fit.factors[1][1])


@pytest.mark.slow
def test_a_storage_with_a_negative_leading_term():
    fit = jaxeig.rank_one(jaxeig.CP([2.0, -5.0], np.eye(2), 4))
    assert fit.weight == pytest.approx(5) and fit.certified
    np.testing.assert_allclose(fit.factors, [[0, 1]] * 3 + [[0, -1]], atol=1e-12)


def test_matrices_in_float32():
    matrices = np.random.default_rng(0).normal(size=(2, 3, 7, 4)).astype(np.float32)
    fit = jaxeig.rank_one(matrices, order=2)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(fit)} == {"float32", "bool", "int32"}
    np.testing.assert_allclose(fit.weight, np.linalg.norm(matrices, 2, axis=(2, 3)), rtol=1e-5)
    assert fit.certified.all() and fit.factors[0].shape == (2, 3, 7)


def test_derivatives():
    array = jnp.asarray(np.random.default_rng(0).normal(size=SHAPE))
    check_grads(lambda a: jaxeig.rank_one(a)[:2], (array,), 1, modes=["rev"], eps=1e-6)
    gradient = jax.grad(jaxeig.spectral_norm)
    np.testing.assert_allclose(gradient(array), outer(jaxeig.rank_one(array).factors), atol=1e-12)
    assert np.isfinite(gradient(0 * array)).all()


@pytest.mark.slow
def test_a_symmetric_array_moves_under_any_change():
    array = jaxeig.gallery.example("kofidis-regalia")
    assert jaxeig.spectral_norm(array) == pytest.approx(1.0953517, abs=1e-7)
    check_grads(lambda a: jaxeig.rank_one(a)[:2], (array,), 2, modes=["fwd"], eps=1e-5)


@pytest.mark.parametrize(("shape", "order"), [((), None), ((2, 0), None), ((2, 3), 3)])
def test_bad_shapes(shape, order):
    with pytest.raises(ValueError, match="holds no tensor"):
        jaxeig.rank_one(np.ones(shape), order=order)
