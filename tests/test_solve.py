import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ortho_group

import jaxeig
from benchmarks.transcription import form, sym
from jaxeig import Status, gallery

KOFIDIS_REGALIA = np.asarray(gallery.example("kofidis-regalia"))
LOCAL_MAXIMUM = np.array([0.8412, -0.2635, 0.4722])  # where f = 0.8169


def gaussian(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape)


def brute_force(array, starts=300, steps=1500):
    """The maximum by the shifted power method, whose shift makes every step an ascent."""
    array = sym(array)
    x = gaussian(0, len(array), starts)
    for _ in range(steps):
        x /= np.linalg.norm(x, axis=0)
        gradient = array @ x
        while gradient.ndim > 2:
            gradient = np.sum(gradient * x, axis=-2)
        values, x = np.sum(gradient * x, axis=0), gradient + np.linalg.norm(array) * x
    return values.max()


def rank_one(x, order):
    return x if order == 1 else np.multiply.outer(rank_one(x, order - 1), x)


@pytest.mark.parametrize(
    "name, value",
    [
        ("kolda-mayo", 0.8729851),
        ("nie-wang", 2.1110232),
        ("kofidis-regalia", 0.8893220),
        ("jiang-ma-zhang", 1.0030610),
        ("motzkin", 2.0),
    ],
)
def test_published_maxima(name, value):
    array = np.asarray(gallery.example(name))
    solution = jaxeig.solve(array)
    assert solution.value == pytest.approx(value, abs=1e-6)
    assert form(array, np.asarray(solution.vector)) == pytest.approx(
        float(solution.value), abs=1e-13
    )
    assert solution.bound >= solution.value and solution.residual < 1e-12
    assert solution.converged and solution.status == Status.CONVERGED


@pytest.mark.parametrize("which, bound_sign", [("smallest", 1), ("magnitude", -1)])
def test_smallest_and_magnitude_keep_the_sign(which, bound_sign):
    solution = jaxeig.solve(KOFIDIS_REGALIA, which=which)
    assert solution.value == pytest.approx(-1.0953517, abs=1e-6)
    assert solution.bound * bound_sign <= solution.value and solution.certified


@given(st.integers(0, 2**32 - 1), st.integers(-200, 200))
def test_rotation_and_scale_carry_through(seed, exponent):
    rotation, scale = ortho_group.rvs(3, random_state=seed), 10.0**exponent
    turned = np.einsum("abcd,ia,jb,kc,ld->ijkl", KOFIDIS_REGALIA, *[rotation] * 4)
    solution = jaxeig.solve(turned * scale)
    vector = np.asarray(solution.vector)
    assert float(solution.value) / scale == pytest.approx(0.8893220, abs=1e-6)
    assert abs(vector @ rotation @ [-0.6672, -0.2471, 0.7027]) == pytest.approx(1, abs=1e-3)
    assert vector[np.abs(vector).argmax()] > 0


@pytest.mark.parametrize("shape", [(3, 3, 3), (3, 3, 3, 3), (6, 6, 6, 6)])
def test_an_unsymmetric_array_agrees_with_brute_force(shape):
    for seed in range(3):
        array = gaussian(seed, *shape)
        assert jaxeig.solve(array).value == pytest.approx(brute_force(array), rel=1e-7)


def test_order_one_is_a_norm():
    solution = jaxeig.solve([3, -4], which="smallest")
    assert solution.value == -5 and solution.certified
    np.testing.assert_allclose(solution.vector, [-0.6, 0.8])


def test_order_two_is_a_matrix_problem():
    basis = ortho_group.rvs(5, random_state=0)
    solution = jaxeig.solve(basis @ np.diag([-9, -3, -2, -1 - 1e-9, -1]) @ basis.T)
    assert solution.value == pytest.approx(-1, abs=1e-13) and solution.certified


@pytest.mark.parametrize("order, value", [(3, 2), (4, -2)])
def test_dimension_one(order, value):
    solution = jaxeig.solve(np.full((1,) * order, -2.0))
    assert solution.value == value and solution.certified


@pytest.mark.parametrize("dim", [3, 6])
def test_the_zero_tensor(dim):
    solution = jaxeig.solve(np.zeros((dim,) * 4))
    assert solution.value == 0 and solution.certified and solution.converged
    assert np.linalg.norm(solution.vector) == pytest.approx(1)


def test_maxima_closer_than_float32_can_tell():
    for seed in range(10):
        basis = ortho_group.rvs(6, random_state=seed)
        array = sum((1 + 1e-9 * i) * rank_one(basis[i], 4) for i in range(3))
        assert jaxeig.solve(array).value == pytest.approx(1 + 2e-9, abs=1e-13)


def test_a_narrow_spike_beside_a_broad_hill():
    for seed in range(10):
        basis = ortho_group.rvs(6, random_state=seed)
        hill = basis[1:].T @ np.diag(np.linspace(0.9, 1, 5)) @ basis[1:]
        array = np.multiply.outer(hill, hill) + 1.001 * rank_one(basis[0], 4)
        assert jaxeig.solve(array).value == pytest.approx(1.001)


@pytest.mark.parametrize("dim, scale", [(4, 1e-38), (172, 1.6e-37)])
def test_underflow_cannot_make_a_false_proof(dim, scale):
    array = (scale * np.random.default_rng(0).uniform(0.9, 1.1, (dim,) * 3)).astype(np.float32)
    array[0, 0, 0] = 2 * scale
    solution = jaxeig.solve(array)
    assert float(solution.bound) >= array.astype(float).sum() / dim**1.5
    assert not solution.certified


def test_float32_at_any_scale():
    reference = jaxeig.solve(KOFIDIS_REGALIA).vector
    for scale in (1e-30, 1e-10, 1.0, 1e10, 1e30):
        solution = jaxeig.solve((KOFIDIS_REGALIA * scale).astype(np.float32))
        assert solution.value.dtype == solution.vector.dtype == solution.bound.dtype == np.float32
        assert float(solution.value) / scale == pytest.approx(0.8893220, rel=1e-5)
        np.testing.assert_allclose(solution.vector, reference, atol=1e-5)


@pytest.mark.parametrize(
    "given, used",
    [(int, "float64"), (bool, "float64"), ("float16", "float32"), (jnp.bfloat16, "float32")],
)
def test_narrow_types_are_promoted(given, used):
    solution = jaxeig.solve(np.ones((3, 3, 3, 3), given))
    assert solution.value.dtype == used and solution.value == pytest.approx(9, rel=1e-6)


def test_with_the_search_off_a_local_maximum_stays_and_is_not_certified():
    solution = jaxeig.solve(KOFIDIS_REGALIA, solver=jaxeig.Auto(num_starts=0), x0=LOCAL_MAXIMUM)
    assert solution.value == pytest.approx(0.8168813, abs=1e-6)
    assert solution.bound >= 0.8893220 and not solution.certified


def test_without_certify_there_is_no_bound():
    solution = jaxeig.solve(KOFIDIS_REGALIA, which="smallest", certify=False, x0=LOCAL_MAXIMUM)
    assert solution.value == pytest.approx(-1.0953517, abs=1e-6)
    assert solution.bound == -np.inf and not solution.certified


@pytest.mark.slow
def test_a_batch_equals_single_calls_and_bad_members_stay_apart():
    arrays = gaussian(1, 10_000, 3, 3, 3, 3)
    arrays[7, 0, 1, 2, 0], arrays[4000, 0, 0, 0, 0], arrays[9999] = np.nan, np.inf, 0
    arrays[11] = gallery.arctan(4, 3)
    together = jaxeig.solve(arrays.reshape(100, 100, 3, 3, 3, 3), order=4)
    assert together.vector.shape == (100, 100, 3)
    singles = [jax.device_get(jaxeig.solve(array)) for array in arrays]
    for name in ("value", "vector", "bound", "certified", "status"):
        alone = np.array([getattr(single, name) for single in singles])
        np.testing.assert_allclose(getattr(together, name).reshape(alone.shape), alone, atol=1e-9)
    bad = np.isnan(together.value).ravel()
    assert np.flatnonzero(bad).tolist() == [7, 4000]
    assert (together.status.ravel()[bad] == Status.NONFINITE).all()
    assert not together.certified.ravel()[bad].any() and together.converged.ravel()[~bad].all()


def test_vmap_equals_single_calls():
    arrays = gaussian(2, 2, 3, 6, 6, 6, 6)
    arrays[1, 1, 0, 0, 0, 0] = np.nan
    mapped = jax.jit(jax.vmap(jax.vmap(lambda a: jaxeig.solve(a, certify=False))))(arrays)
    for index in itertools.product(range(2), range(3)):
        np.testing.assert_allclose(
            mapped.vector[index], jaxeig.solve(arrays[index]).vector, atol=1e-9
        )


def test_an_empty_batch():
    assert jaxeig.solve(np.zeros((0, 4, 4)), order=2).vector.shape == (0, 4)


def test_new_data_and_options_do_not_retrace():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def run(array, solver, key):
        return jaxeig.solve(array, solver=solver, key=key, certify=False).value

    for seed, tau in enumerate([0.3, 0.5, 0.7]):
        array = np.abs(gaussian(seed, 3, 3, 3))
        value = run(array, jaxeig.ADMM(tau=tau), jax.random.key(seed))
        assert value == pytest.approx(brute_force(array, starts=10))


def test_a_large_low_rank_tensor_is_proved_and_a_hidden_spike_is_not_missed():
    n = 175
    array = np.asarray(gallery.hilbert(3, n))
    solution = jaxeig.solve(array)
    assert solution.certified and solution.value == pytest.approx(brute_force(array, 2, 60))

    spike = gaussian(0, n) / np.linalg.norm(gaussian(0, n))
    for strength in (70, 400):
        noisy = gaussian(1, n, n, n) + strength * rank_one(spike, 3)
        solution = jaxeig.solve(noisy)
        assert solution.vector @ spike > 0.95 and solution.residual < 1e-10
        assert solution.value == pytest.approx(form(noisy, np.asarray(solution.vector)))
        assert solution.bound >= solution.value and solution.certified == (strength == 400)


@pytest.mark.parametrize(
    "arguments, error, cure",
    [
        (dict(tensor=np.ones((100, 3, 3, 3))), ValueError, "pass order=3 for a batch"),
        (dict(tensor=np.ones((0, 0))), ValueError, "empty axis"),
        (dict(tensor=np.float64(1)), ValueError, "at least one axis"),
        (dict(tensor=np.ones((2, 2), complex)), TypeError, "complex"),
        (dict(tensor="x^2"), TypeError, "from_polynomial"),
        (dict(tensor=None), TypeError, "real numbers"),
        (dict(order=5), ValueError, "lower order"),
        (dict(order=0), ValueError, "at least 1"),
        (dict(which="biggest"), ValueError, "'largest', 'smallest' or 'magnitude'"),
        (dict(certify="yes"), ValueError, "'fast', 'full' or False"),
        (dict(solver="admm"), TypeError, "ADMM()"),
        (dict(solver=jaxeig.Ascent(num_starts=0)), ValueError, "pass x0"),
        (dict(x0=np.ones(4)), ValueError, r"pass shape \(3,\)"),
        (dict(x0=np.ones((2, 3))), ValueError, "vmap"),
        (dict(x0=np.zeros(3)), ValueError, "nonzero"),
        (dict(key=0), TypeError, "jax.random.key"),
    ],
)
def test_bad_input_names_the_cure(arguments, error, cure):
    with pytest.raises(error, match=cure):
        jaxeig.solve(**{"tensor": KOFIDIS_REGALIA, **arguments})


def test_the_repr_is_short():
    text = repr(jaxeig.solve(KOFIDIS_REGALIA))
    assert "value=0.889322" in text and "status=CONVERGED" in text and len(text) < 260
