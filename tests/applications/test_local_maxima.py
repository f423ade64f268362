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
    with pytest.raises(ValueError, match="relative_peak_threshold must be from 0 to 1, not 25"):
        jaxeig.local_maxima(KOFIDIS, 2, relative_peak_threshold=25)
    with pytest.raises(ValueError, match="min_separation_angle must be zero or more"):
        jaxeig.local_maxima(KOFIDIS, 2, min_separation_angle=-1)


@pytest.mark.parametrize("num_starts", [None, pytest.param(64, marks=pytest.mark.slow)])
def test_a_polynomial_keeps_its_odd_part_and_its_constant(num_starts):
    def poles(tilt, constant, threshold=0.0):
        p = jaxeig.Polynomial([np.diag([0.0, 0, 1]), jnp.array([0, 0, tilt])], constant)
        return jaxeig.local_maxima(p, 3, relative_peak_threshold=threshold, num_starts=num_starts)

    values, vectors, valid = poles(0.5, 0.0)
    np.testing.assert_allclose(values, [1.5, 0.5, 0], atol=1e-12)
    np.testing.assert_allclose(vectors, [[0, 0, 1], [0, 0, -1], [0, 0, 0]], atol=1e-12)
    # The least value is the constant less 1/16, and heights count from there if it is positive.
    for constant, share in (0.0, 1 / 3), (-0.25, 1 / 5), (10.0, 9 / 25):
        kept = [poles(0.5, constant, share + gap).valid.sum() for gap in (-0.01, 0.01)]
        assert kept == [2, 1]
    assert not poles(0.5, -2.0).valid.any() and poles(0.5, np.nan).status == jaxeig.Status.NONFINITE
    slopes = jax.jacrev(lambda *numbers: poles(*numbers).values, (0, 1))(0.5, 3.0)
    np.testing.assert_allclose(slopes, [[1, -1, 0], [1, 1, 0]], atol=1e-12)


def test_a_peak_near_a_higher_one_is_dropped_only_if_that_one_is_kept():
    vectors = np.asarray(jaxeig.local_maxima(KOFIDIS, 5).vectors)
    angles = np.degrees(np.arccos(abs(np.sum(vectors[[0, 0, 1]] * vectors[[1, 2, 2]], axis=1))))
    for least in (*(angles - 0.01), *(angles + 0.01)):
        second = angles[0] >= least
        third = angles[1] >= least and (angles[2] >= least or not second)
        found = jaxeig.local_maxima(KOFIDIS, 5, min_separation_angle=least)
        expected = np.array(PEAKS)[[True, second, third]]
        np.testing.assert_allclose(found.values[found.valid], expected, atol=5e-5)


def test_the_status_is_an_attribute_alone():
    found = jaxeig.local_maxima(KOFIDIS, 5)
    assert len(found) == 3 and found.status == jaxeig.Status.CONVERGED
    assert jaxeig.local_maxima(KOFIDIS * np.nan, 5).status == jaxeig.Status.NONFINITE


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(("degree", "full"), [(16, False), (7, True)])
def test_harmonics_in_float32_have_the_peaks_that_dipy_sees_on_a_fine_grid(degree, full):
    shm = pytest.importorskip("dipy.reconst.shm")
    from dipy.core.sphere import HemiSphere, unit_icosahedron
    from dipy.direction import peak_directions

    sphere = unit_icosahedron.subdivide(n=6)
    sphere = sphere if full else HemiSphere.from_sphere(sphere)
    basis = shm.real_sh_tournier(degree, sphere.theta, sphere.phi, full_basis=full, legacy=False)[0]
    coefficients = np.random.default_rng(1).normal(size=(6, basis.shape[1])).astype(np.float32)
    filters = {"relative_peak_threshold": 0.6, "min_separation_angle": 35}
    tensor = jaxeig.from_harmonics(coefficients, "tournier07", full)
    found = jax.device_get(jax.jit(lambda t: jaxeig.local_maxima(t, 4, **filters))(tensor))
    assert not found.status.any()
    for heights, values, vectors, valid in zip(coefficients @ basis.T, *found, strict=True):
        points, expected, _ = peak_directions(heights, sphere, is_symmetric=not full, **filters)
        np.testing.assert_allclose(values[valid], expected[:4], rtol=0.01)
        cosines = vectors[valid] @ points[:4].T
        assert np.all((cosines if full else abs(cosines)).max(axis=1) > np.cos(np.radians(1.5)))
