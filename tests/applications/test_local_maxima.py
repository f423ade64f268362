import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads

import jaxeig
from benchmarks import exhaustive

KOFIDIS = np.asarray(jaxeig.gallery.example("kofidis-regalia"))
PEAKS = [0.8893, 0.8169, 0.3633]  # Kolda and Mayo (2011)


def quartic(*terms):
    return sum(w * np.einsum("i,j,k,l", a, a, a, a) for w, a in terms)


@pytest.mark.parametrize("num_starts", [None, 64])
def test_kofidis_regalia_has_three_maxima(num_starts):
    values, vectors, valid = jaxeig.local_maxima(KOFIDIS, 5, num_starts=num_starts)
    assert valid.tolist() == [True] * 3 + [False] * 2
    np.testing.assert_allclose(values, PEAKS + [0, 0], atol=5e-5)
    images = np.einsum("ijkl,sj,sk,sl->si", KOFIDIS, vectors, vectors, vectors)
    np.testing.assert_allclose(images, values[:, None] * vectors, atol=1e-13)
    assert np.all(vectors.max(axis=1) >= -vectors.min(axis=1))


@pytest.mark.parametrize("order", [3, 8])
def test_agrees_with_exhaustive_search(order):
    shape = 70, len(exhaustive.exponents(order))
    forms = np.random.default_rng(0).normal(size=shape) / exhaustive.multiplicities(order) ** 0.5
    found = jax.tree.map(np.asarray, jaxeig.local_maxima(jaxeig.Packed(forms, order), 12))
    for entries, values, vectors, valid in zip(forms, *found, strict=True):
        expected, points = exhaustive.maxima(entries, order)
        np.testing.assert_allclose(values[valid], expected, atol=1e-12)
        cosines = np.sum(vectors[valid] * points, axis=1)
        np.testing.assert_allclose(cosines if order % 2 else abs(cosines), 1, atol=1e-12)


@given(st.integers(0, 2**32 - 1), st.integers(-200, 200))
def test_rotation_and_scale_do_not_change_the_maxima(seed, exponent):
    q = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    turned = np.einsum("abcd,ia,jb,kc,ld->ijkl", KOFIDIS, q, q, q, q) * 10.0**exponent
    values = np.asarray(jaxeig.local_maxima(turned, 5).values)
    np.testing.assert_allclose(values / 10.0**exponent, PEAKS + [0, 0], atol=5e-5)


@pytest.mark.parametrize("num_starts", [None, 64])
def test_flat_and_bad_tensors_have_no_maxima(num_starts):
    ball = np.einsum("ij,kl", np.eye(3), np.eye(3))
    ridge = quartic((-1, np.array([0.36, 0.48, 0.8])))
    ring = np.einsum("ij,kl", *[np.diag([1.0, 1, 0])] * 2)
    for tensor in (0 * ball, ball, ridge, ring):
        found = jaxeig.local_maxima(tensor, 5, num_starts=num_starts)
        assert not found.valid.any() and not found.values.any()
    found = jaxeig.local_maxima(KOFIDIS * np.nan, 5, num_starts=num_starts)
    assert not found.valid.any() and np.isnan(found.values).all()


def test_an_inflection_is_no_maximum():
    # f = (a·x)³ rises ever more slowly towards a·x = 0, and then goes on rising.
    found = jaxeig.local_maxima(jaxeig.CP([1.0], [[0.6, 0.8]], 3), 3)
    assert found.valid.tolist() == [True, False, False]
    np.testing.assert_allclose(found.vectors[0], [0.6, 0.8], atol=1e-14)


@pytest.mark.slow
def test_orthogonal_terms_are_the_maxima_in_many_dimensions():
    factors = np.linalg.qr(np.random.default_rng(0).normal(size=(70, 4)))[0].T
    found = jaxeig.local_maxima(jaxeig.CP([2.0, 5.0, 3.0, 4.0], factors, 4), 6)
    np.testing.assert_allclose(found.values, [5, 4, 3, 2, 0, 0], atol=1e-12)
    np.testing.assert_allclose(
        abs(found.vectors[:4] @ factors[[1, 3, 2, 0]].T), np.eye(4), atol=1e-9
    )


def test_float32_batch_with_a_bad_member():
    tensors = np.stack([KOFIDIS, KOFIDIS * np.inf, 1e30 * KOFIDIS]).astype(np.float32)
    found = jax.vmap(lambda a: jaxeig.local_maxima(a, 4))(tensors)
    assert found.values.dtype == found.vectors.dtype == np.float32
    assert found.valid.sum(axis=1).tolist() == [3, 0, 3]
    np.testing.assert_allclose(found.values[2, :3] / 1e30, PEAKS, atol=5e-5)


def test_derivatives_with_empty_slots():
    def peaks(tensor):
        return jaxeig.local_maxima(tensor, 5)[:2]

    check_grads(peaks, (jnp.asarray(KOFIDIS),), 1, modes=["rev"], eps=1e-6)
    _, pull = jax.vjp(peaks, jnp.zeros((3,) * 4))
    assert not pull((jnp.ones(5), jnp.ones((5, 3))))[0].any()


@pytest.mark.slow
@pytest.mark.parametrize(("order", "dim"), list(itertools.product([1, 2], [1, 3])))
def test_lowest_orders_and_dimensions(order, dim):
    tensor = np.arange(1.0, dim + 1)
    found = jaxeig.local_maxima(np.diag(tensor) if order == 2 else tensor, 2)
    assert found.values[0] == pytest.approx(dim if order == 2 else np.linalg.norm(tensor))
    assert found.valid.tolist() == [True, False]


def test_bad_arguments():
    with pytest.raises(ValueError, match="k must be at least 1"):
        jaxeig.local_maxima(KOFIDIS, 0)
    with pytest.raises(TypeError, match="k must be a Python integer"):
        jaxeig.local_maxima(KOFIDIS, 2.0)
    with pytest.raises(ValueError, match="num_starts"):
        jaxeig.local_maxima(KOFIDIS, 2, num_starts=0)
