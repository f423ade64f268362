import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import storages

import jaxeig
from benchmarks import best_known, transcription
from jaxeig import ADMM, Status, gallery
from jaxeig.solvers.admm import multipliers as admm_forms

KOFIDIS_MAX, KOFIDIS_SECOND = 0.8893220, 0.8168813


def kofidis():
    return gallery.example("kofidis-regalia")


def solve(tensor, tau, **options):
    return jaxeig.solve(tensor, solver=ADMM(tau, **options))


@pytest.mark.parametrize(
    ("name", "sign", "expected"),
    [
        ("kolda-mayo", 1, 0.8729851),
        ("nie-wang", 1, 2.1110232),
        ("kofidis-regalia", 1, KOFIDIS_MAX),
        ("kofidis-regalia", -1, -1.0953517),
        ("jiang-ma-zhang", 1, 1.0030610),
        ("jiang-ma-zhang", -1, 0.3836777),
        ("motzkin", 1, 2.0),
        ("motzkin", -1, 1.0),
    ],
)
def test_cyclic_solves_the_small_examples(name, sign, expected):
    solution = solve(sign * gallery.example(name), "cyclic", polish=False)
    assert solution.converged and sign * solution.value == pytest.approx(expected, abs=1e-6)
    assert solution.bound >= sign * expected - 1e-7


def test_cyclic_finds_maxima_that_the_papers_tau_misses():
    found = {None: 0, "cyclic": 0}
    for seed, best in enumerate(best_known.values(3, 20)[:10]):
        tensor = best_known.instance(3, 20, seed)
        for tau in found:
            solution = jaxeig.solve(tensor, solver=ADMM(tau, polish=False), certify=False)
            found[tau] += bool(solution.converged and solution.value > best * (1 - 1e-4))
    assert found[None] < 8 <= found["cyclic"]


def plain_steps(array, taus, back):
    """X after each step on full arrays of order 4, going back to the best x before step `back`."""
    multiplier, y = array / np.linalg.norm(array), 0
    seen = [np.ones(len(array)) / len(array) ** 0.5]
    for step, tau in enumerate(taus):
        if step == back:
            best = max(seen, key=lambda x: transcription.form(array, x))
            y = np.einsum("i,j,k,l->ijkl", *[best] * 4)
        z = np.linalg.eigh(transcription.mat(multiplier + tau * y))[1][:, -1]
        x = np.outer(z, z).reshape(array.shape)
        y = transcription.sym(x)
        multiplier = multiplier - tau * (x - y)
        seen.append(transcription.read_vector(array, x))
        yield x


def test_the_iterates_follow_the_schedule_and_go_back_at_its_last_fall():
    array, schedule = np.array(kofidis()), optax.piecewise_constant_schedule(0.02, {3: 9, 8: 0.5})
    taus = [0.02] * 3 + [0.18] * 5 + [0.09] * 4
    solver = ADMM(schedule)
    errors = np.array(solver.history(array, len(taus)).error)
    plain, straight = (list(plain_steps(array, taus, back)) for back in (8, None))
    assert np.linalg.norm(plain[8] - straight[8]) > 0.05
    for step in (*range(1, 8), 9, 10, 11):
        x = plain[step]
        gaps = np.linalg.norm(x - transcription.sym(x)), np.linalg.norm(x - plain[step - 1])
        assert errors[step] == pytest.approx(max(gaps), abs=2e-3)


@pytest.mark.parametrize("schedule", [optax.constant_schedule(0.1), lambda step: 0.1])
def test_a_constant_schedule_takes_the_papers_steps(schedule):
    solution, plain = solve(kofidis(), schedule), transcription.solve(np.array(kofidis()))
    assert solution.converged and solution.num_steps == plain.num_steps


def test_convergence_does_not_stop_a_run_whose_tau_will_fall():
    solver, tensor = ADMM(lambda step: jnp.where(step < 200, 0.1, 0.02)), kofidis()
    state, passed = solver.init(tensor), []
    while not state.done:
        passed += [float(state.value)] * bool(state.converged)
        state = solver.step(tensor, state)
    assert passed[0] == pytest.approx(KOFIDIS_SECOND, abs=1e-6)
    assert state.converged and state.value == pytest.approx(KOFIDIS_MAX, abs=1e-6)


def test_the_best_point_is_kept_when_the_run_converges_lower():
    array = transcription.sym(np.random.default_rng(34).normal(size=(4,) * 4))
    solver = ADMM(optax.constant_schedule(0.05), polish=False)
    solution = jaxeig.solve(array, solver=solver, certify=False)
    history = solver.history(array, int(solution.num_steps))
    assert history.error[-1] <= 1e-4 and history.value[-1] < history.value.max() - 1e-2
    assert solution.value == pytest.approx(history.value.max()) and not solution.converged


def test_a_schedule_with_traced_numbers_under_jit_and_vmap():
    def run(low, max_steps):
        schedule = optax.join_schedules([lambda step: 0.1, lambda step: low], [100])
        return jaxeig.solve(kofidis(), solver=ADMM(schedule, max_steps=max_steps), certify=False)

    found = jax.jit(jax.vmap(run))(jnp.array([0.1, 0.02, 0.02]), jnp.array([999, 999, 100]))
    np.testing.assert_allclose(found.value[1], KOFIDIS_MAX, atol=1e-6)
    # A fall past max_steps is none, so the third member stops with the first.
    assert found.converged.all() and found.num_steps[0] == found.num_steps[2] < 100


def test_a_batch_with_bad_members_in_float32():
    scales = np.array([1, 1e30, 0, np.nan], np.float32)
    found = jax.vmap(lambda a: solve(a, "cyclic"))(
        scales.reshape(-1, 1, 1, 1, 1) * np.array(kofidis(), np.float32)
    )
    assert found.value.dtype == np.float32 and found.converged[:3].all()
    np.testing.assert_allclose(found.value[:3], KOFIDIS_MAX * scales[:3], rtol=1e-5)
    assert found.status[3] == Status.NONFINITE and not found.num_steps[2:].any()


def test_the_matrix_free_form_takes_a_schedule_that_rests_at_zero():
    rows = (np.linalg.qr(np.random.default_rng(0).normal(size=(26, 3)))[0] * [1, 2, 3]).T
    tensor = storages.Ridge(rows, 3)
    solver = ADMM(lambda step: jnp.select([step < 140, step < 150], [0.0, 0.6], 0.5))
    state = solver.init(tensor)
    while not state.done:
        state = solver.step(tensor, state)
    assert type(state._form) is admm_forms.MatrixFree
    assert state.converged and state.value == pytest.approx(27)


@pytest.mark.parametrize(
    ("tau", "error", "words"),
    [
        ("annealed", TypeError, "a schedule or 'cyclic'"),
        (optax.linear_schedule(0.5, -0.5, 10), ValueError, "at step 6"),
        (lambda step: 1 / step, ValueError, "tau = inf at step 0"),
        (lambda step: 0.1 if step < 5 else 0.5, TypeError, "jnp.where"),
        (lambda: 0.1, TypeError, "the step count"),
        (lambda step: jnp.ones(2), TypeError, "one real number"),
        (lambda step: None, TypeError, "one real number"),
    ],
)
def test_bad_schedules_are_refused(tau, error, words):
    with pytest.raises(error, match=words):
        ADMM(tau)


def test_a_traced_table_is_refused():
    with pytest.raises(ValueError, match="traced scalars only"):
        jax.jit(lambda table: ADMM(lambda step: table[step]))(jnp.ones(3))


def test_the_admm_does_not_import_optax():
    code = """
import sys, jaxeig
jaxeig.ADMM(), jaxeig.ADMM("cyclic")
assert "optax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
