"""Elastic extremes, against published values, closed forms and brute force over rotations."""

import jax
import numpy as np
import pytest
import sphere_reference as reference
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxeig
from jaxeig import Status

# ELATE's results for entries of the Materials Project: C11 C22 C33 C12 C13 C23 C44 C55 C66 in GPa,
# then the least and greatest E, G, ν and, in 1/TPa, β.
PUBLISHED = {
    "Ca2SiO4": (
        [184, 134, 163, 69, 72, 68, 54, 36, 42],
        [95.657, 137.82, 36, 54, 0.17282, 0.44377, 2.4909, 4.5987],
    ),
    "TbZr, hexagonal": (
        [104, 104, 120, 32, 47, 47, 30, 30, 36],
        [81.629, 87.515, 30, 36, 0.1588, 0.36545, 3.5288, 6.1334],
    ),
    "Mg2Au": (
        [61, 106, 104, 39, 46, 58, 27, 32, 16],
        [38.221, 74.713, 16, 32, 0.10513, 0.54702, 2.0042, 12.49],
    ),
}
OUTWARDS = np.tile([-1, 1], 4)
PAIRS = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])


def orthorhombic(c11, c22, c33, c12, c13, c23, *shear):
    matrix = np.diag([0.0, 0, 0, *shear])
    matrix[:3, :3] = [[c11, c12, c13], [c12, c22, c23], [c13, c23, c33]]
    return matrix


CRYSTALS = np.array([orthorhombic(*constants) for constants, _ in PUBLISHED.values()])


def triclinic(rng, spread=1.0):
    basis = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    return (basis * np.exp(rng.uniform(-spread, spread, 6))) @ basis.T


def field(found, name):
    """Of shape (..., 8)."""
    return np.stack([getattr(extreme, name) for both in found for extreme in both], axis=-1)


def properties(stiffness, a, b):
    """E, G, ν and β, on the last axis."""
    halves = np.array([1, 1, 1, 0.5, 0.5, 0.5])
    s = (np.linalg.inv(stiffness.astype(float)) * np.outer(halves, halves))[PAIRS][..., PAIRS]

    def form(p, q, r, t):
        left, right = p[..., :, None] * q[..., None, :], r[..., :, None] * t[..., None, :]
        return np.sum(np.tensordot(left, s, 2) * right, axis=(-2, -1))

    axial, beta = form(a, a, a, a), np.einsum("ijkk,...i,...j", s, a, a)
    return np.stack([1 / axial, 0.25 / form(a, b, a, b), -form(a, a, b, b) / axial, beta], -1)


def brute_force(stiffness, k):
    def signed(x):
        a = reference.unit(x[..., :3])
        b = reference.unit(np.cross(a, x[..., 3:]))
        return OUTWARDS[k] * properties(stiffness, a, b)[..., k // 2]

    return reference.maximum(signed, 6)


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
def test_published_crystals(dtype):
    found = jaxeig.elastic_extremes(np.triu(CRYSTALS).astype(dtype))
    values = field(found, "value")
    assert values.dtype == dtype and field(found, "certified").all()
    assert not field(found, "status").any()
    published = [extremes for _, extremes in PUBLISHED.values()]
    np.testing.assert_allclose(values * np.repeat([1, 1, 1, 1000], 2), published, rtol=1e-4)
    gaps = OUTWARDS * (field(found, "bound") - values)
    np.testing.assert_allclose(field(found, "gap"), gaps, rtol=1e-6)
    assert np.all(gaps < (1e-2 if dtype == "float32" else 2e-6) * values)


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
@settings(max_examples=3, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32), unit=st.sampled_from([1, 1e-30, 1e30]))
def test_no_rotation_passes_a_bound_and_the_vectors_reach_the_value(dtype, seed, unit):
    rng = np.random.default_rng(seed)
    batch = np.array([unit * triclinic(rng, spread) for spread in (1e-4, 1, 3)], dtype)
    found = jaxeig.elastic_extremes(batch)
    assert field(found, "certified").all()
    for k, extreme in enumerate(extreme for both in found for extreme in both):
        assert len(extreme.vectors) == (2 if 2 <= k < 6 else 1)
        a, b = (np.asarray(extreme.vectors[i], float) for i in (0, -1))
        for at, stiffness in enumerate(batch):
            assert brute_force(stiffness, k) <= OUTWARDS[k] * extreme.bound[at]
            reached = properties(stiffness, a[at], b[at])[k // 2]
            assert abs(reached - extreme.value[at]) <= extreme.gap[at]


def test_a_bad_member_gets_a_status_and_spoils_no_other():
    batch = CRYSTALS.astype("float32")
    expected = jaxeig.elastic_extremes(batch)
    singular = orthorhombic(1, 1, 1, 1, 1, 1, 1, 1, 1)
    unstable = orthorhombic(1, 1, 1, 2, 2, 2, 1, 1, 1)  # with a positive determinant
    for first, last, status in [
        (singular, unstable, Status.NOT_DEFINITE),
        (0 * singular, -batch[0], Status.NOT_DEFINITE),
        (np.diag([1, 1, 1, 1, 1, np.inf]), singular * np.nan, Status.NONFINITE),
    ]:
        found = jaxeig.elastic_extremes(np.array([first, batch[1], last], "float32"))
        np.testing.assert_array_equal(field(found, "status").T, [[status, 0, status]] * 8)
        np.testing.assert_array_equal(field(found, "certified").T, [[False, True, False]] * 8)
        np.testing.assert_array_equal(field(found, "value")[1], field(expected, "value")[1])
        assert np.isnan(field(found, "value")[::2]).all()


def test_an_isotropic_solid():
    lame, shear = np.array([[0.0, 2, 50], [1, 1, 1]])
    batch = [orthorhombic(*[m + 2] * 3, *[m] * 3, 1, 1, 1) for m in lame]
    found = jaxeig.elastic_extremes(np.array(batch, "float32"))
    ratio = lame / (2 * (lame + shear))
    exact = np.repeat([2 * (1 + ratio), shear, ratio, 1 / (3 * lame + 2)], 2, axis=0).T
    np.testing.assert_allclose(field(found, "value"), exact, rtol=1e-4, atol=1e-6)
    assert field(found, "certified").all() and not field(found, "status").any()


def test_a_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="pass the Voigt matrix"):
        jaxeig.elastic_extremes(np.ones((3, 3, 3, 3)))


@pytest.mark.slow
def test_derivatives_match_finite_differences_beside_a_bad_member():
    rng = np.random.default_rng(0)
    batch, change = np.array([triclinic(rng), -np.eye(6), triclinic(rng)]), triclinic(rng)

    def total(t):
        found = jax.vmap(jaxeig.elastic_extremes)(batch + t * change)
        extremes = [extreme for both in found for extreme in both]
        values = jax.numpy.stack([extreme.value[::2].sum() for extreme in extremes])
        vectors = sum(v[::2].sum() for extreme in extremes for v in extreme.vectors)
        return jax.numpy.append(values, vectors)

    both = jax.jit(lambda t: (total(t), jax.jacrev(total)(t)))
    slopes = (both(1e-5)[0] - both(-1e-5)[0]) / 2e-5
    np.testing.assert_allclose(both(0.0)[1], slopes, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
def test_the_ends_of_the_range_give_a_status_and_no_false_bound():
    stiffness = np.array([1e-308, 1e-280, 1e307])[:, None, None] * np.diag([3.0, 2, 1, 2, 2, 2])
    stiffest = jaxeig.elastic_extremes(stiffness).young.max
    assert stiffest.certified.tolist() == [False, True, False]
    assert np.all(stiffest.bound >= 3 * stiffness[:, 2, 2]) and stiffest.status[2] == 2
