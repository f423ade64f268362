import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads

import jaxeig
from benchmarks.eigenpairs import by_newton, gaussian, obeys_euler, unlisted

KOFIDIS = np.asarray(jaxeig.gallery.example("kofidis-regalia"))
# Kolda and Mayo (2011) list these to four digits.
KOFIDIS_VALUES = [0.889322, 0.8168813, 0.5104733, 0.363306, 0.2682416, 0.2628023, 0.2433405]
KOFIDIS_VALUES += [0.1734565, -0.0450922, -0.5629171, -1.0953517]
KOFIDIS_INDEX = [0, 0, 1, 0, 1, 1, 1, 1, 2, 2, 2]
BALL = np.asarray(jaxeig.symmetrize(np.einsum("ij,kl", np.eye(3), np.eye(3))))


def solved(tensor, **options):
    return jax.device_get(jaxeig.eigenpairs(tensor, **options))


def quartic(weights, rows):
    return np.einsum("r,ri,rj,rk,rl->ijkl", weights, *[np.asarray(rows, float)] * 4)


def rotation(seed):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]


def residuals(tensor, found):
    x = found.vectors[found.valid]
    return np.einsum("ijkl,sj,sk,sl->si", tensor, x, x, x) - found.values[found.valid, None] * x


def test_kofidis_regalia():
    found = solved(KOFIDIS)
    assert found.complete and found.valid.tolist() == [True] * 11 + [False] * 2
    np.testing.assert_allclose(found.values, KOFIDIS_VALUES + [0, 0], atol=1e-7)
    assert found.index[:11].tolist() == KOFIDIS_INDEX and not found.vectors[11:].any()
    np.testing.assert_allclose(residuals(KOFIDIS, found), 0, atol=1e-14)
    assert np.all(found.vectors.max(axis=1) >= -found.vectors.min(axis=1))


@given(st.integers(0, 99), st.integers(-200, 200), st.sampled_from([0, 1, 1000]))
def test_a_diagonal_tensor_has_all_its_eigenvectors_real(seed, exponent, shift):
    axes = rotation(seed) if seed else np.eye(3)
    found = solved((quartic([1.0, 2, 3], axes) + shift * BALL) * 10.0**exponent)
    expected = [3, 2, 6 / 5, 6 / 5, 1, 3 / 4, 3 / 4, 2 / 3, 2 / 3, *[6 / 11] * 4]
    np.testing.assert_allclose(found.values / 10.0**exponent - shift, expected, atol=1e-10)
    assert found.complete and found.index.tolist() == [0, 0, 1, 1, 0, 1, 1, 1, 1, 2, 2, 2, 2]


@given(st.integers(0, 2**32 - 1))
def test_newton_finds_no_other(seed):
    tensor = gaussian(4, 3, 1, seed)[0]
    found = solved(tensor)
    assert found.complete and obeys_euler(4, 3, found.index, found.valid)
    cosines = np.abs(by_newton(tensor, 400) @ found.vectors[found.valid].T)
    assert min(cosines.max(axis=0).min(), cosines.max(axis=1).min()) > 1 - 1e-12


@pytest.mark.parametrize(
    ("tensor", "values"),
    [
        (0 * BALL, [0]),
        (BALL, [1]),
        (quartic([2.0], rotation(0)[:1]), [2, 0]),
        (BALL + quartic([1.0], np.eye(3)[2:]), [2, 1]),
    ],
)
def test_a_continuum_gives_what_was_found(tensor, values):
    found = solved(tensor)
    assert not found.complete
    np.testing.assert_allclose(residuals(tensor, found), 0, atol=1e-13)
    assert set(found.values[found.valid].round(10)) == set(values)


@pytest.mark.parametrize("axes", [np.eye(3), rotation(1)])
def test_a_repeated_eigenvector_is_listed_once(axes):
    found = solved(quartic([1.0, 1], axes[:2]))
    assert not found.complete
    np.testing.assert_allclose(found.values[found.valid], [1, 1, 0.5, 0.5, 0], atol=1e-13)


def fold(gap):
    """A quartic in which a maximum and a saddle near the pole meet as `gap` falls to zero."""
    entries = np.cos(np.arange(15.0) ** 2)
    # xzzz, yzzz and zzzz; then xxzz, xyzz and yyzz; then xxxz.
    entries[[9, 13, 14, 5, 8, 12, 2]] = -gap, 0, 1, 1 / 3, 0, 0, 1 / 3
    return np.asarray(jaxeig.Packed(entries, 4).to_dense())


@pytest.mark.slow
def test_float32_is_never_wrongly_complete_where_two_eigenvectors_meet():
    gaps = np.outer([1, -1], 10.0 ** np.linspace(-9, -3, 29)).ravel()
    tensors = np.stack([fold(gap) for gap in gaps]).astype(np.float32)
    tensors = np.concatenate([tensors, [KOFIDIS * np.nan, KOFIDIS * 1e30]], dtype=np.float32)
    found = jax.device_get(jax.jit(jax.vmap(jaxeig.eigenpairs))(tensors))
    assert found.values.dtype == found.vectors.dtype == np.float32
    complete = found.complete[:58]
    assert np.all(complete[abs(gaps) > 1e-4]) and not np.any(complete[abs(gaps) < 1e-8])
    counts = found.valid.sum(axis=1)
    for member in np.flatnonzero(complete):
        ends = by_newton(tensors[member].astype(float), 2000, steps=40)
        distinct = np.unique(np.argmax(abs(ends @ ends.T) > 1 - 1e-12, axis=1))
        assert counts[member] == len(distinct)
    close = complete & (abs(gaps) < 1e-4)
    assert counts[:58][close & (gaps > 0)].min() == counts[:58][close & (gaps < 0)].max() + 2
    assert np.isnan(found.values[58]).all() and not found.valid[58].any()
    assert found.complete[58:].tolist() == [False, True]
    np.testing.assert_allclose(found.values[59, :11] / 1e30, KOFIDIS_VALUES, atol=1e-6)


def test_derivatives_at_saddles_too():
    def pairs(tensor):
        return jaxeig.eigenpairs(tensor)[:2]

    check_grads(pairs, (jnp.asarray(KOFIDIS),), 1, modes=["rev"], eps=1e-6)


@pytest.mark.slow
def test_an_odd_order_lists_the_nonnegative_values():
    found = solved(jaxeig.gallery.example("kolda-mayo"))
    expected = [0.8729851, 0.4305864, 0.2294187, 0.0179813, 0.0032635, 0.0018343, 0.0005655]
    np.testing.assert_allclose(found.values, expected, atol=1e-7)
    assert found.complete and found.index.tolist() == [0, 0, 1, 0, 1, 1, 2]


@pytest.mark.slow
def test_many_paths_in_float32():
    tensor = gaussian(6, 5, 1)[0].astype(np.float32)
    found = solved(tensor)
    assert found.valid.shape == (781,) and found.complete
    assert obeys_euler(6, 5, found.index, found.valid)
    assert unlisted(tensor.astype(float), found.vectors, 2000) == 0


def test_vectors_and_matrices():
    found = solved(np.stack([np.diag([1.0, 3, 2]), np.diag([1.0, 3, 3])]), order=2)
    assert found.values.tolist() == [[3, 2, 1], [3, 3, 1]]
    assert found.index.tolist() == [[0, 1, 2], [0, 0, 2]]
    assert found.complete.tolist() == [True, False]
    found = solved(np.array([-3.0, 4]))
    assert found.complete and found.values.tolist() == [5]
    np.testing.assert_allclose(found.vectors, [[-0.6, 0.8]])


def test_too_many_paths_are_refused_before_any_work():
    huge = functools.partial(np.broadcast_to, 1.0)
    for tensor in huge((10,) * 4), huge((14,) * 3), huge((5000,) * 4):
        with pytest.raises(ValueError, match="limit of 10,000 paths"):
            jaxeig.eigenpairs(tensor)
    with pytest.raises(ValueError, match="eigh"):
        jaxeig.eigenpairs(huge((65, 65)))
    with pytest.raises(ValueError, match="orders up to 24"):
        jaxeig.eigenpairs(jaxeig.Packed(np.ones(31), 30))
