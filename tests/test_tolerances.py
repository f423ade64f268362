"""`rtol` and `atol`, float64 inside float32, and bounds for the numbers that were passed."""

import extrema
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeig
from benchmarks.accuracy import degrees_apart, rotation_fits
from jaxeig.tensors.kernels import monomials

RNG = np.random.default_rng(0)
COPPER = np.diag([47.0, 47, 47, 75.4, 75.4, 75.4]) + np.pad(np.full((3, 3), 121.4), (0, 3))


@pytest.fixture(autouse=True)
def float64_off():
    with jax.enable_x64(False):
        yield


def top(matrices):
    return np.linalg.eigvalsh(np.asarray(matrices, float))[..., -1]


def symmetric(*shape):
    array = RNG.normal(size=shape)
    return array + array.swapaxes(-1, -2)


def holds(solution, truth, rtol, sense=1):
    value, bound = (np.asarray(x, float) for x in (solution.value, solution.bound))
    assert solution.value.dtype == solution.bound.dtype == solution.gap.dtype == np.float32
    assert np.all(solution.certified) and np.all(sense * (bound - truth) >= 0)
    assert np.all(abs(bound - value) <= rtol * abs(value))


def test_a_float32_batch_under_jit_is_proved_to_six_digits():
    entries = RNG.normal(size=(40, 15)).astype("f4")
    truth = extrema.evaluate(
        entries.astype(float), extrema.maxima(entries.astype(float), 4, 3)[0], 4
    )
    solve = jax.jit(lambda entries, rtol: jaxeig.solve(jaxeig.Packed(entries, 4), rtol=rtol))
    holds(solve(entries, 1e-6), truth.max(axis=1), 1e-6)
    assert not jax.enable_x64.value
    beyond = solve(entries, 1e-13)
    assert not beyond.certified.any() and "loosen rtol or atol" in repr(beyond)


@pytest.mark.parametrize("scale", [1, 2.0**100, 2.0**-100])
def test_the_bound_is_for_the_float64_that_was_passed(scale):
    # Rounding to float32 moves this eigenvalue by several times its size.
    axes = np.linalg.qr(RNG.normal(size=(4, 4)))[0]
    matrix = scale * (axes * [1e-8, 1, 2, 3]) @ axes.T
    solution = jaxeig.solve(matrix, which="smallest", rtol=1e-3)
    assert solution.certified and solution.value.dtype == np.float32
    assert 0.998e-8 * scale <= solution.bound <= 1e-8 * scale * (1 + 1e-7)


def test_a_storage_that_has_rounded_its_numbers_says_so():
    tensor = jaxeig.Packed([1.1, 1.1, 1.1 + 1e-8], 2)
    with pytest.warns(RuntimeWarning, match="rounded its float64"):
        solution = jaxeig.solve(tensor, which="smallest", atol=1e-10)
    assert not solution.certified and solution.bound <= 0.5e-8


def test_subnormal_entries_are_not_lost():
    solution = jaxeig.solve(np.float32([[3e-39, 0], [0, 1e-39]]), rtol=1e-3)
    assert float(solution.bound) >= 3e-39


def test_numbers_below_the_range_of_float32_are_not_lost_in_silence():
    batch = np.array([[1.0, 0, 0], [1e-50, 0, 0]])
    assert jaxeig.solve(batch, order=1).bound[1] > 0
    lossy = jaxeig.solve(jaxeig.CP([1.04e-44, 1], [[1e11, 0], [0, 1]], 4))
    assert lossy.bound >= 1.04 and not lossy.certified
    assert jaxeig.solve(jaxeig.CP([1.0, 1e-60], np.eye(2), 4)).certified


def test_a_float64_metric_beside_a_traced_tensor():
    metric = np.array([[1, 1 - 1e-6], [1 - 1e-6, 1]])
    solution = jax.jit(lambda a: jaxeig.solve(a, metric=metric, rtol=1e-5))(np.eye(2, dtype="f4"))
    holds(solution, 1 / (1 - metric[0, 1]), 1e-5)


def test_under_vmap_and_grad_of_a_jit():
    matrices = symmetric(3, 4, 4).astype("f4")
    value = jax.jit(lambda a: (s := jaxeig.solve(a, rtol=1e-6)).value * s.certified)
    x = np.linalg.eigh(matrices)[1][..., -1]
    assert_allclose(jax.vmap(jax.grad(value))(matrices), x[:, None] * x[..., None], atol=1e-5)


def test_several_vectors():
    matrix, operator = RNG.normal(size=(3, 4)), np.kron(*symmetric(2, 2, 2) ** 2)
    fit = jaxeig.rank_one(matrix, rtol=1e-6)
    assert fit.certified and 0 <= fit.bound - np.linalg.norm(matrix, 2) <= 1e-6 * fit.weight
    holds(jaxeig.solve_blocks(matrix, "xy", rtol=1e-6), np.linalg.norm(matrix, 2), 1e-6)
    state = jaxeig.solve_product_state(operator, (2, 2), rtol=1e-6)
    holds(state, top(operator), 1e-6)
    assert state.vectors[0].dtype == np.complex64


def test_verify_holds_a_certificate_to_the_tolerance_that_it_is_given():
    array = RNG.normal(size=(4,) * 4).astype("f4")
    x = jaxeig.solve(array).vector
    usual, tight = jaxeig.certificate(array, x), jaxeig.certificate(array, x, rtol=1e-6)
    assert tight.certified and tight.bound.dtype == np.float32
    assert jaxeig.verify(array, tight, rtol=1e-6) and jaxeig.verify(array, tight)
    assert jaxeig.verify(array, usual, rtol=1e-3) and not jaxeig.verify(array, usual, rtol=1e-6)
    assert not jaxeig.verify(array, tight, atol=1e-9)
    assert not jaxeig.verify(array * np.float32(1 + 1e-5), tight, rtol=1e-6)


@pytest.mark.parametrize("bad", [dict(rtol=-1), dict(atol=np.nan), dict(rtol=[1, 2])])
def test_a_bad_tolerance_is_refused(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        jaxeig.solve(np.eye(2), **bad)


def test_advice_leaves_out_what_was_tried():
    tensor = jaxeig.Hankel(RNG.normal(size=4 * 199 + 1), 4)
    options = dict(num_starts=0, x0=np.ones(200))
    assert 'try certify="full"' in repr(jaxeig.solve(tensor, **options))
    assert "full" not in repr(full := jaxeig.solve(tensor, certify="full", **options))
    assert "another key" in repr(full)


@pytest.mark.parametrize("qubits", [4, pytest.param(8, marks=pytest.mark.slow)])
def test_a_cluster_state_is_proved_by_a_cut_out_of_order(qubits):
    bits = (np.arange(2**qubits)[:, None] >> np.arange(qubits)) & 1
    state = (-1.0) ** np.sum(bits[:, 1:] * bits[:, :-1], axis=1) / 2 ** (qubits / 2)
    state = state.reshape((2,) * qubits)
    if qubits == 4:  # so that the cut is not that between even and odd either
        state = state.transpose(0, 1, 3, 2)
    fit = jaxeig.rank_one(state.ravel(), dims=state.shape)
    assert fit.certified and fit.weight**2 == pytest.approx(2 ** (-qubits / 2), rel=1e-5)
    proof = jaxeig.certificate(state.ravel(), fit.factors, dims=state.shape, certify="fast")
    assert jaxeig.verify(state.ravel(), proof)


@pytest.mark.slow
def test_fits_in_a_narrow_valley():
    arrays, _ = rotation_fits(100, 100)
    options = dict(order=4, which="smallest")
    with jax.enable_x64(True):
        exact = jaxeig.solve(arrays.astype(float), certify="full", **options).vector
    tight = jax.jit(lambda a: jaxeig.solve(a, rtol=1e-2, **options))(arrays)
    assert tight.certified.all() and degrees_apart(tight.vector, exact).max() < 1
    for solver in (jaxeig.Auto(), jaxeig.Ascent()):
        found = jaxeig.solve(arrays, solver=solver, certify=False, **options)
        assert found.converged.mean() > 0.9
        assert degrees_apart(found.vector, exact)[np.asarray(found.converged)].max() < 10


@pytest.mark.slow
@pytest.mark.parametrize("order", [4, 6])
def test_the_flat_minimum_of_a_fibre_with_slight_noise(order):
    fibre = np.prod(np.array([0.5, 0.5, 0.75])[monomials.tuples(3, order)], axis=1)
    entries = fibre + np.geomspace(1e-9, 1e-3, 7)[:, None] * RNG.normal(size=(7, len(fibre)))
    with jax.enable_x64(True):
        solution = jax.device_get(jaxeig.solve(jaxeig.Packed(entries, order), which="smallest"))
    angles = np.linspace(0, np.pi, 2000)[:, None]
    ring = np.cos(angles) * [1, -1, 0] / 2**0.5 + np.sin(angles) * [3, 3, -4] / 34**0.5
    lowest = (entries @ np.stack([extrema.terms(x, order) for x in ring]).T).min(axis=1)
    assert solution.certified.all() and np.all(solution.bound <= lowest)


@pytest.mark.slow
def test_full_reaches_a_large_relaxation_in_float32():
    array = RNG.normal(size=(17,) * 3).astype("f4")
    solution = jaxeig.solve(array, certify="full")
    assert solution.certified and solution.bound.dtype == np.float32
    assert jaxeig.verify(array, jaxeig.certificate(array, solution.vector))


@pytest.mark.slow
def test_crystals_near_an_instability():
    c11, stiffness = 100 + np.geomspace(0.002, 0.2, 3), np.zeros((3, 6, 6))
    stiffness[:, :3, :3] = 100 + (c11 - 100)[:, None, None] * np.eye(3)
    stiffness[:, 3:, 3:] = 50 * np.eye(3)
    exact = (c11 - 100) * (c11 + 200) / (c11 + 100)  # E along a cubic axis
    holds(jaxeig.elastic_extremes(stiffness).young.min, exact, 5e-4, sense=-1)
    holds(jaxeig.elastic_extremes(stiffness, rtol=1e-6).young.min, exact, 1e-6, sense=-1)


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [{}, dict(atol=1e30)])
def test_the_gradient_of_a_modulus_does_not_depend_on_its_units(tolerance):
    def stiffest(matrices):
        return jnp.sum(jaxeig.elastic_extremes(matrices, **tolerance).young.max.value)

    scales = np.array([1, 1e18, 1e-22])[:, None, None]
    slopes = jax.grad(stiffest)((scales * COPPER).astype("f4"))[:, 3:, 3:]
    # Along [111], 1/E = 1/(9K) + (1/C44 + 1/C55 + 1/C66)/9.
    young = 1 / (1 / (3 * (47 + 3 * 121.4)) + 1 / (3 * 75.4))
    assert_allclose(np.trace(slopes, axis1=1, axis2=2), young**2 / 3 / 75.4**2, rtol=1e-3)


LOST = np.array([1.0, 1e-60, 2.1e-45, 1.04e-44])  # in float32: 1, 1.4e-45, 1.4e-45, 9.8e-45
ONE_TERM = {
    "packed": lambda: jaxeig.Packed(LOST[:, None] * [1, 0, 0], 2),
    "sparse": lambda: jaxeig.Sparse([[0, 0]], LOST[:, None], 2),
    "weight": lambda: jaxeig.CP(LOST[:, None], [[1.0, 0]], 2),
    "sum": lambda: jaxeig.Sparse([[0, 0]], LOST[:, None], 2) + jaxeig.Packed([0.0, 0, 0], 2),
}


@pytest.mark.parametrize(
    ("name", "metric"),
    [("sparse", None), ("weight", None), pytest.param("sparse", "H", marks=pytest.mark.slow)]
    + [pytest.param(*p, marks=pytest.mark.slow) for p in [("packed", None), ("sum", np.eye(2))]],
)
def test_a_multiple_of_lost_digits_keeps_a_valid_bound(name, metric):
    with jax.enable_x64(False):
        solve = jax.jit(lambda tensor, factor: jaxeig.solve(factor * tensor[:], metric=metric))
        solution = jax.device_get(solve(ONE_TERM[name](), 2.0**100))
    assert np.all(solution.bound >= LOST * 2.0**100)
    assert solution.certified.tolist() == [True, False, False, False]


def test_a_factor_that_lost_its_digits_keeps_a_valid_bound():
    with jax.enable_x64(False):
        tensor = jaxeig.CP([1e38], np.array([[[1.0]], [[2.1e-45]]]), 1)
        solution = jax.device_get(jaxeig.solve(tensor))
    assert solution.bound[1] >= 2.1e-7 and solution.certified.tolist() == [True, False]


@pytest.mark.parametrize("data", [1e7 + np.array([0.5, -0.5]), 10**9 + np.array([0, 1])])
def test_a_cumulant_is_centred_before_it_is_rounded(data):
    with jax.enable_x64(False):
        solution = jaxeig.solve(jaxeig.cumulant(data[:, None], 2))
    assert solution.certified and solution.value == pytest.approx(0.25, rel=1e-6)


def test_a_member_of_a_rounded_storage_is_not_held_to_a_tolerance():
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="rounded its float64"):
        tensor = jaxeig.Packed(np.array([[1 + 5e-8, -1, 1]] * 2), 2)
        solution = jaxeig.solve(tensor[0], atol=1e-12, which="smallest")
    assert not solution.certified


@pytest.mark.slow
def test_a_proof_in_float64_allows_for_terms_that_were_rounded():
    rows = np.eye(17)[[0, 0]]
    with jax.enable_x64(False):  # float32 holds the first weight as 10⁷
        solution = jaxeig.solve(jaxeig.CP(np.array([1e7 + 0.4, 1 - 1e7]), rows, 4), certify="full")
        plain = jaxeig.solve(jaxeig.CP(np.array([1e3 + 0.4, 1.0]), rows, 4), certify="full")
    assert solution.bound >= 1.4 and not solution.certified and plain.certified


class Axis(jaxeig.AbstractTensor):
    """x₁⁴."""

    order, dim = 4, 16

    def __init__(self):
        self.weights = np.eye(16, dtype="f4")[0]

    def contract(self, x):
        return self.weights * x**3


@pytest.mark.slow
def test_a_proof_in_float64_allows_for_rounded_factors_and_metrics_and_no_more():
    cubic, metric = np.zeros((16,) * 3, "f4"), np.diag([2.2e-45, *[1] * 15])
    cubic[0, 0, 0] = 2.0**-100
    with jax.enable_x64(False):
        stretched = jaxeig.solve(cubic, metric=metric, certify="full")
        difference = jaxeig.solve(100.1 * Axis() - 100.0 * Axis(), certify="full")
        power = jaxeig.solve(jaxeig.Packed(np.eye(1, 1820, dtype="f4")[0], 12), certify="full")
    assert float(stretched.bound) >= 2.0**-100 * 2.2e-45**-1.5 and not stretched.certified
    assert 0.1 <= float(difference.bound) < 0.1001
    assert power.certified and power.value == pytest.approx(1)


def test_a_complex_member_below_the_range_keeps_a_valid_bound():
    arrays = np.zeros((2, 2, 2, 2), complex)
    arrays[:, 0, 0, 0] = 1j, 1e-60j
    with jax.enable_x64(False):
        assert float(jaxeig.rank_one(arrays, order=3).bound[1]) >= 1e-60


def test_the_bound_on_the_simplex_holds_for_entries_that_were_rounded():
    least = -1 - 1e-9
    with jax.enable_x64(False):
        found = jaxeig.copositivity(jaxeig.Packed(np.array([least, 1, 1]), 2), certify="fast")
    assert least - 1e-4 < float(found.bound) <= least
