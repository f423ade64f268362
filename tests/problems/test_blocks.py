import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads

import jaxeig

SHAPE = 2, 3, 2, 3
# Chen, Jákli and Qi: entries e_ijk = e_ikj, with indices from 1, and the largest C-eigenvalue.
CRYSTALS = [
    ({123: -3.68180677, 213: -3.68180677, 312: -3.68180677}, 4.251384),
    ({111: -0.13685, 122: 0.13685, 212: 0.13685, 123: -0.009715, 213: 0.009715}, 0.137536),
    (
        {123: -0.22163, 213: -0.22163, 113: 2.608665, 223: -2.608665}
        | {311: 0.152485, 322: -0.152485, 312: -0.37153},
        2.625798,
    ),
    ({113: -8.90808, 223: -0.00842, 311: -7.11526, 322: -0.6222, 333: -7.93831}, 11.667371),
    ({113: 0.038385, 223: 0.038385, 311: 6.89822, 322: 6.89822, 333: 27.4628}, 27.4628),
]


def gaussian(seed, shape=SHAPE):
    return np.random.default_rng(seed).normal(size=shape)


def around_the_circle(array, subscripts="ijkl,ti,tk->tjl"):
    """The form's least and greatest value: eigenvalues in y, for each x on a fine circle."""
    angles = np.linspace(0, 2 * np.pi, 8001)
    x = np.stack([np.cos(angles), np.sin(angles)], 1)
    matrices = np.einsum(subscripts, array, *[x] * subscripts.count(",t"))
    values = np.linalg.eigvalsh(matrices + matrices.mT) / 2
    return values.min(), values.max()


@given(st.integers(0, 2**32 - 1), st.integers(-200, 200), st.sampled_from([-9.0, 0.0, 9.0]))
def test_biquadratic_forms_against_brute_force(seed, exponent, shift):
    array, scale = gaussian(seed) + shift * np.eye(6).reshape(SHAPE), 10.0**exponent
    for which, best in zip(("smallest", "largest"), around_the_circle(array), strict=True):
        found = jaxeig.solve_blocks(array * scale, "xyxy", which=which, certify="full")
        x, y = map(np.asarray, found.vectors)
        assert found.value / scale == pytest.approx(best, abs=1e-5)
        assert np.einsum("ijkl,i,j,k,l", array, x, y, x, y) == pytest.approx(found.value / scale)
        assert (found.bound / scale >= best) == (which == "largest")
        assert found.certified and found.converged
        assert x[abs(x).argmax()] > 0 and y[abs(y).argmax()] > 0


@pytest.mark.slow
def test_the_crystals_are_proved():
    tensors = np.zeros((len(CRYSTALS), 3, 3, 3))
    for tensor, (entries, _) in zip(tensors, CRYSTALS, strict=True):
        for digits, entry in entries.items():
            i, j, k = (int(digit) - 1 for digit in str(digits))
            tensor[i, j, k] = tensor[i, k, j] = entry
    found = jaxeig.solve_blocks(tensors, "xyy", certify="full")
    np.testing.assert_allclose(found.value, [value for _, value in CRYSTALS], atol=6e-7)
    assert found.certified.all() and found.vectors[1].shape == (5, 3)


@pytest.mark.slow
def test_copper_is_proved_at_both_ends():
    c11, c12, c44, eye = 168.4, 121.4, 75.4, np.eye(3)
    pairs = np.multiply.outer(eye, eye)
    tensor = c12 * pairs + c44 * (pairs.transpose(0, 2, 1, 3) + pairs.transpose(0, 2, 3, 1))
    tensor[(range(3),) * 4] = c11
    for which, value in (("largest", (c11 + 2 * c12 + 4 * c44) / 3), ("smallest", (c11 - c12) / 2)):
        found = jaxeig.solve_blocks(tensor, "xyxy", which=which, certify="full")
        assert found.value == pytest.approx(value, rel=1e-12) and found.certified


@pytest.mark.slow
def test_the_second_level_proves_the_form_of_choi():
    """It is not negative, is zero somewhere, and is not a sum of squares."""
    tensor = np.zeros((3,) * 4)
    for i, j in itertools.product(range(3), repeat=2):
        tensor[i, i, j, j] = 1 if i == j else -1
        tensor[i, j, i, j] += 2 * (j == (i + 1) % 3)
    found = jaxeig.solve_blocks(tensor, "xyxy", which="smallest", certify="full")
    assert abs(found.value) < 1e-9 and -1e-7 < found.bound <= 0 and found.certified


def test_the_admm_bounds_with_its_own_multiplier():
    arrays = gaussian(1, (4, *SHAPE))
    found = jaxeig.solve_blocks(arrays, "xyxy", solver=jaxeig.ADMM(0.02, max_steps=5000))
    best = np.array([around_the_circle(array)[1] for array in arrays])
    np.testing.assert_allclose(found.value, best, atol=1e-5)
    assert found.converged.all() and np.all((best <= found.bound) & (found.bound < 1.01 * best))


@pytest.mark.slow
@pytest.mark.parametrize("solver", [jaxeig.Ascent(16), jaxeig.ADMM("cyclic")])
def test_an_odd_block_in_float32_under_jit(solver):
    array = gaussian(2, (2, 3, 2, 3, 2)).astype(np.float32)
    found = jax.jit(lambda a: jaxeig.solve_blocks(a, "xyxyx", solver=solver))(array)
    best = around_the_circle(array, "ijklm,ti,tk,tm->tjl")[1]
    assert found.value == pytest.approx(best, rel=1e-5) and found.bound >= best
    assert {leaf.dtype.name for leaf in jax.tree.leaves(found)} == {"float32", "bool", "int32"}


def test_magnitude_takes_the_larger_side():
    array = gaussian(3) - np.eye(6).reshape(SHAPE)
    low, high = around_the_circle(array)
    found = jaxeig.solve_blocks(array, "xyxy", which="magnitude", certify="full")
    assert -low > high and found.value == pytest.approx(low, abs=1e-5)
    assert found.bound >= -low and found.certified


def test_a_start_alone_stays_in_its_basin():
    array = np.zeros(SHAPE)
    array[0, 0, 0, 0], array[1, 2, 1, 2] = 1, 2
    start = [1e200, 1e199], [-1, 0.1, 0.1]
    found = jaxeig.solve_blocks(array, "xyxy", solver=jaxeig.Auto(0), x0=start)
    assert found.value == pytest.approx(1) and found.bound >= 2 and not found.certified
    found = jaxeig.solve_blocks(array, "xyxy", solver=jaxeig.Auto(0), x0=start, certify="full")
    assert found.value == pytest.approx(2) and found.certified


def test_zero_and_nan():
    zero = jaxeig.solve_blocks(np.zeros(SHAPE), "xyxy")
    assert zero.value == 0 and np.linalg.norm(zero.vectors[1]) == pytest.approx(1)
    assert zero.certified
    bad = jaxeig.solve_blocks(np.full(SHAPE, np.inf), "xyxy", certify="full")
    assert np.isnan(bad.value) and bad.bound == np.inf and bad.status == jaxeig.Status.NONFINITE


def test_derivatives_where_the_least_value_is_positive():
    array = jnp.asarray(gaussian(4) + 9 * np.eye(6).reshape(SHAPE))

    def pair(a):
        return jaxeig.solve_blocks(a, "xyxy", which="smallest")[:2]

    check_grads(pair, (array,), 1, modes=["rev"], eps=1e-6)


@pytest.mark.slow
def test_sparse_input_storages_and_one_letter():
    array = gaussian(5)
    found = jaxeig.solve_blocks(scipy.sparse.coo_array(array), "xyxy", certify=False)
    assert found.value == pytest.approx(around_the_circle(array)[1], abs=1e-5)
    terms = jaxeig.CP([[2.0, -5.0]], np.eye(2), 2)
    assert jaxeig.solve_blocks(terms, "xy").value == pytest.approx(np.array([5]))
    assert jaxeig.solve_blocks(terms, "xx").vectors[0] == pytest.approx(np.eye(2)[:1])


@pytest.mark.parametrize(
    ("shape", "pattern", "options", "message"),
    [
        (SHAPE, "xxyy", {}, "lengths 2 and 3"),
        (SHAPE, "xyxyz", {}, "needs 5 axes"),
        ((2, 0), "xy", {}, "not empty"),
        (SHAPE, "x,y", {}, "a letter for each axis"),
        (SHAPE, "xyxy", dict(x0=[np.ones(2)]), "must hold 2 vectors"),
        (SHAPE, "xyxy", dict(x0=[np.ones(2)] * 2), r"x0\[1\] has shape"),
        (SHAPE, "xyxy", dict(x0=[np.zeros(2), np.ones(3)]), "no direction"),
        (SHAPE, "xyxy", dict(solver=jaxeig.Auto(0)), "pass x0"),
        ((40, 40, 40), "xyz", dict(solver=jaxeig.ADMM()), "too large for the ADMM"),
    ],
)
def test_bad_input(shape, pattern, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxeig.solve_blocks(np.ones(shape), pattern, **options)


def test_complex_input_is_sent_to_rank_one():
    for call in (jaxeig.solve, lambda a: jaxeig.solve_blocks(a, "xy")):
        with pytest.raises(TypeError, match="rank_one"):
            call(1j * np.eye(2))


@pytest.mark.parametrize(
    ("weights", "factors"),
    [([1e30, 0], [[1e-20, 0], [0, 1]]), ([1, -1], [[-0.544259, -0.3163], [-0.544255, -0.31629]])],
)
def test_the_rounding_in_expanding_a_storage_is_allowed_for(weights, factors):
    tensor = jaxeig.CP(np.float32(weights), np.float32(factors), 3)
    rows = [np.float64(tensor.factors)] * 3
    best = around_the_circle(
        np.einsum("r,ri,rj,rk", np.float64(tensor.weights), *rows), "ijk,ti->tjk"
    )[1]
    found = jaxeig.solve_blocks(tensor, "xyy")
    assert found.bound >= best and found.value == pytest.approx(best, rel=0.01, abs=0)
    assert not found.certified or found.value == pytest.approx(best, rel=5e-4, abs=0)


def test_entries_that_cancel_in_a_storage():
    tensor = jaxeig.Sparse([[0, 0, 0]] * 3, np.float32([1e8, 1, -1e8]), 2)
    assert jaxeig.solve_blocks(tensor, "xyy").bound >= 1
    assert jaxeig.rank_one(tensor, field="complex").bound >= 1
    with pytest.raises(ValueError, match="does not fit"):
        jaxeig.solve_blocks(tensor, "xy")
