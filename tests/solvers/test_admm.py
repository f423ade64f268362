import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import storages
from hypothesis import given
from hypothesis import strategies as st

import jaxeig
from benchmarks import paper_figures, transcription
from jaxeig import ADMM, Status, gallery

KOFIDIS_MAX, KOFIDIS_SECOND = 0.8893220, 0.8168813


def kofidis():
    return gallery.example("kofidis-regalia")


def solve(tensor, x0=None, **options):
    return jaxeig.solve(tensor, solver=ADMM(**options), x0=x0)


def run(solver, tensor, x0=None):
    state = solver.init(tensor, x0)
    while not state.done:
        state = solver.step(tensor, state)
    return state


@pytest.mark.parametrize(
    ("name", "sign", "tau", "expected"),
    [
        ("kolda-mayo", 1, None, 0.8729851),
        ("nie-wang", 1, None, 2.1110232),
        ("kofidis-regalia", 1, 0.05, KOFIDIS_MAX),
        ("kofidis-regalia", 1, None, KOFIDIS_SECOND),
        ("kofidis-regalia", -1, None, -1.0953517),
        ("jiang-ma-zhang", 1, None, 1.0030610),
        ("jiang-ma-zhang", -1, 0.01, 0.3836777),
        ("jiang-ma-zhang", -1, None, 0.390391),
        ("motzkin", 1, 0.5, 2.0),
        ("motzkin", -1, None, 1.0),
    ],
)
def test_small_examples(name, sign, tau, expected):
    solution = solve(sign * gallery.example(name), tau=tau)
    assert solution.converged and solution.residual < 1e-7
    assert sign * solution.value == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "size", [(3, 20), *(pytest.param(s, marks=pytest.mark.slow) for s in [(4, 40), (5, 5), (6, 5)])]
)
def test_published_structured_values(size):
    rows = zip(paper_figures.FAMILIES, paper_figures.STRUCTURED[size], strict=True)
    for family, (value, steps, _) in rows:
        solution = solve(getattr(gallery, family)(*size))
        assert solution.value == pytest.approx(value, abs=0.005)
        assert size[0] % 2 == 0 or abs(solution.num_steps - steps) <= 2


def test_only_the_global_maximum_is_certified():
    best, second = solve(kofidis(), tau=0.05), solve(kofidis())
    assert best.certified and not second.certified
    assert min(best.bound, second.bound) >= KOFIDIS_MAX - 1e-7


@given(st.sampled_from([3, 4]), st.integers(0, 2**31), st.floats(0.02, 5), st.integers(1, 200))
def test_value_and_bound_enclose_the_maximum_wherever_it_stops(order, seed, tau, max_steps):
    array = storages.example("dense", order, 3, seed)[1]
    solution, best = solve(array, tau=tau, max_steps=max_steps), storages.maximum(array, 60)
    assert solution.value - 1e-7 <= best <= solution.bound
    assert not solution.certified or solution.value == pytest.approx(best, abs=1e-6)
    assert solution.value == pytest.approx(transcription.form(array, np.array(solution.vector)))


def test_without_polish_it_is_the_published_algorithm_and_keeps_the_best_pair():
    bare, plain = solve(kofidis(), polish=False), transcription.solve(np.array(kofidis()))
    assert bare.converged and bare.num_steps == plain.num_steps and bare.residual > 1e-9
    assert bare.value == pytest.approx(plain.value, abs=1e-12)

    # Stop just after a step that falls back from a record above the starting value.
    values = np.array(ADMM().history(kofidis(), 60).value)
    records = np.maximum.accumulate(values)
    fallen = (values < records - 1e-4) & (records > ADMM().init(kofidis()).value)
    steps = 1 + int(np.flatnonzero(fallen)[0])
    stopped = solve(kofidis(), polish=False, max_steps=steps)
    assert stopped.status == Status.MAX_STEPS and not stopped.converged
    assert stopped.num_steps == steps and stopped.value == pytest.approx(records[steps - 1])


def test_history_records_the_users_loop():
    solver, array = ADMM(tau=0.05), np.array(kofidis())
    history, state = solver.history(array, 60), solver.init(array)
    for value, bound, residual, error in zip(*map(np.array, history), strict=True):
        state = solver.step(array, state)
        x = np.array(state.vector)
        np.testing.assert_allclose([value, error], [state.value, state.error], atol=1e-10)
        expected = np.linalg.norm(storages.contracted(array, x, 3) - value * x)
        assert residual == pytest.approx(expected, abs=1e-10)
        top = np.linalg.eigvalsh(state.multiplier)[-1]
        assert KOFIDIS_MAX - 1e-7 <= top <= bound <= top + 1e-7
    assert history.bound[-1] - history.value[-1] < 5e-3


@pytest.mark.parametrize("tau", [None, 1.0])
def test_a_good_start_is_never_left_for_a_worse_basin(tau):
    solution = solve(kofidis(), x0=[-6.7, -2.5, 7.0], tau=tau)
    assert solution.converged and solution.value == pytest.approx(KOFIDIS_MAX, abs=1e-6)


def test_a_new_tensor_or_option_does_not_retrace():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def advance(solver, tensor):
        return solver.step(tensor, solver.init(tensor)).multiplier

    chex.clear_trace_counter()
    first = advance(ADMM(), kofidis())
    np.testing.assert_array_equal(first, advance(ADMM(0.1, np.float32(1e-3), 7), kofidis()))
    assert not np.allclose(first, advance(ADMM(tau=1), kofidis()))
    assert not np.allclose(first, advance(ADMM(tau=jnp.array(0.1)), -kofidis()))


def test_a_sweep_over_tau_with_bad_members_in_float32():
    array = np.array(kofidis(), np.float32)
    scales = np.array([1, 1, 1e30, 1e-30, 0, np.nan, np.inf], np.float32)
    taus = np.array([0.5, 0.03, 0.03, 0.03, 0.03, 0.03, 0.03])
    tensors = scales.reshape(-1, 1, 1, 1, 1) * array
    result = jax.vmap(lambda a, tau: solve(a, tau=tau))(tensors, taus)
    assert result.value.dtype == result.bound.dtype == np.float32
    expected = [KOFIDIS_SECOND, *[KOFIDIS_MAX] * 3]
    np.testing.assert_allclose(result.value[:4] / scales[:4], expected, rtol=1e-5)
    np.testing.assert_allclose(result.vector[2:4], result.vector[1:2].repeat(2, 0), atol=1e-5)
    assert result.value[4] == 0 and result.converged[:5].all()
    assert (result.status[5:] == Status.NONFINITE).all() and not result.num_steps[4:].any()


@pytest.mark.parametrize("scale", [1e-200, 1e200, 0.0])
def test_the_users_loop_takes_any_scale(scale):
    state = run(ADMM(tau=0.05), scale * kofidis())
    assert state.converged and state.value == pytest.approx(scale * KOFIDIS_MAX, rel=1e-6, abs=0)


def test_the_users_loop_ends_on_nan():
    state = run(ADMM(), np.nan * kofidis())
    assert state.num_steps == 0 and not state.converged and np.isnan(state.value)


@pytest.mark.parametrize(
    ("array", "expected"),
    [([3.0, -4.0], 5.0), ([[-2.0, 1.0], [1.0, -2.0]], -1.0), ([[[-2.0]]], 2.0), ([[[[-2]]]], -2.0)],
)
def test_the_users_loop_at_the_lowest_orders_and_dimension(array, expected):
    state = run(ADMM(), array)
    assert state.converged and state.value == pytest.approx(expected)


def test_a_negative_maximum_is_found_where_the_full_unfolding_has_a_false_zero():
    solution = solve(-gallery.example("jiang-ma-zhang"), tau=0.01)
    assert solution.certified and -0.3836778 <= solution.bound < 0


def test_large_hankel_storage_is_matrix_free_and_matches_the_paper():
    tensor = jaxeig.Hankel(1 / np.arange(1.0, 599), 3)
    assert jax.eval_shape(lambda: ADMM().init(tensor).multiplier) is None
    solution = solve(tensor)
    assert solution.converged and solution.bound >= solution.value
    assert solution.value == pytest.approx(12.76, abs=0.005) and abs(solution.num_steps - 24) <= 2


def test_a_bare_contraction_of_unknown_norm_in_float32():
    rows = (np.linalg.qr(np.random.default_rng(0).normal(size=(26, 3)))[0] * [1, 2, 3]).T
    state = run(ADMM(), storages.Ridge(1e-8 * rows.astype(np.float32), 3))
    assert state.multiplier is None and state.converged and state.num_steps < 50
    assert state.value.dtype == np.float32 and state.value == pytest.approx(27e-24, rel=1e-5, abs=0)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_a_step_lowers_for_accelerators(platform):
    def advance(tensor):
        return ADMM().step(tensor, ADMM().init(tensor)).value

    tensor = jax.ShapeDtypeStruct((23,) * 4, jnp.float32)
    text = jax.jit(advance).trace(tensor).lower(lowering_platforms=(platform,)).as_text()
    assert "stablehlo.while" in text and "callback" not in text


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"tau": 0}, ValueError, "tau must be positive"),
        ({"tau": np.nan}, ValueError, "tau must be positive"),
        ({"tau": "big"}, TypeError, "tau must be a number"),
        ({"tau": [0.1, 0.2]}, ValueError, "vmap"),
        ({"tol": -1}, ValueError, "tol must be positive"),
        ({"max_steps": 0}, ValueError, "max_steps must be positive"),
        ({"max_steps": 2.5}, TypeError, "max_steps must be an integer"),
        ({"polish": "no"}, ValueError, "True or False"),
        ({"eigensolver": "arpack"}, ValueError, "'lanczos' or 'power'"),
    ],
)
def test_bad_options_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        ADMM(**options)


def test_bad_arguments_are_refused():
    solver, huge = ADMM(), jaxeig.Sparse([[0, 1, 2]], [1.0], 100_000)
    state = solver.init(kofidis())
    for call in (solve, solver.init, functools.partial(solver.history, num_steps=3)):
        with pytest.raises(ValueError, match="too large for the ADMM.*Auto"):
            call(huge)
    with pytest.raises(ValueError, match="call init on this tensor"):
        solver.step(np.ones((2, 2, 2)), state)
    with pytest.raises(TypeError, match="tensor and then the state"):
        solver.step(state, kofidis())
    with pytest.raises(ValueError, match="x0 has shape"):
        solver.init(kofidis(), np.ones(2))
    with pytest.raises(ValueError, match="num_steps"):
        solver.history(kofidis(), 10**12)
