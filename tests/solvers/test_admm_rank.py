"""The ADMM at a rank above one."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import storages
from hypothesis import given
from hypothesis import strategies as st
from test_admm_iterates import gaussian, isometry

import jaxeig
from benchmarks import best_known, paper_figures, transcription
from jaxeig import ADMM, gallery

AUTO = ADMM(rank="auto", polish=False)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "largest", "smallest"),
    [
        slow("kolda-mayo", 0.8729851, -0.8729851),
        slow("nie-wang", 2.1110232, -2.1110232),
        ("kofidis-regalia", 0.8893220, -1.0953517),
        ("jiang-ma-zhang", 1.0030610, 0.3836777),
        slow("motzkin", 2.0, 1.0),
    ],
)
def test_a_falling_rank_finds_both_optima_of_the_small_examples(name, largest, smallest):
    for which, expected in ("largest", largest), ("smallest", smallest):
        found = jaxeig.solve(gallery.example(name), which=which, solver=AUTO, certify=False)
        assert found.converged and found.value == pytest.approx(expected, abs=1e-5)


def test_a_held_rank_follows_a_transcription_on_full_arrays():
    array, tau, rows = gaussian(4, 3), 0.3, isometry(3, 2)
    sphere = transcription.sym(np.multiply.outer(np.eye(3), np.eye(3)))
    mean = np.einsum("iijj", array) / np.einsum("iijj", sphere)
    norm = np.linalg.norm(array - mean * sphere)
    multiplier, y = (array - mean * sphere) / norm, 0 * array
    solver = ADMM(tau, rank=2)
    state = solver.init(array)
    for _ in range(15):
        values, vectors = np.linalg.eigh(rows.T @ (multiplier / tau + y).reshape(9, 9) @ rows)
        share = min(1, (1 + values[-1] - values[-2]) / 2)
        vectors = rows @ vectors[:, -2:]
        x = (vectors * [1 - share, share] @ vectors.T).reshape(array.shape)
        y, before = transcription.sym(x), y
        multiplier = multiplier - tau * (x - y)
        state = solver.step(array, state)
        expected = norm * rows.T @ multiplier.reshape(9, 9) @ rows + mean * np.eye(6)
        np.testing.assert_allclose(state.multiplier, expected, atol=1e-10)
        assert state.primal_residual == pytest.approx(np.linalg.norm(x - y))
        assert state.dual_residual == pytest.approx(tau * np.linalg.norm(y - before))
        assert state.rank == 1 + (share < 1)


@given(st.integers(0, 2**31), st.floats(0.02, 5), st.integers(1, 200))
def test_value_and_bound_enclose_the_maximum_wherever_it_stops(seed, tau, max_steps):
    array = storages.example("dense", 3, 3, seed)[1]
    solution = jaxeig.solve(array, solver=ADMM(tau, max_steps=max_steps, rank=3))
    assert solution.value - 1e-7 <= storages.maximum(array, 60) <= solution.bound


@pytest.mark.slow
@pytest.mark.parametrize(("size", "seeds"), [((4, 20), range(6)), ((3, 20), range(6))])
def test_a_falling_rank_is_global_in_float32_where_rank_one_is_not(size, seeds):
    batch = jnp.stack([best_known.instance(*size, seed) for seed in seeds]).astype(np.float32)
    solve = functools.partial(jaxeig.solve, order=size[0], solver=AUTO, certify=False)
    found = jax.jit(solve)(batch)
    assert found.value.dtype == np.float32 and found.converged.all()
    np.testing.assert_allclose(found.value, best_known.values(*size)[: len(seeds)], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("order", "dim"), [(4, 12), (3, 10)])
def test_the_multiplier_of_a_held_rank_is_a_proof_that_verify_accepts(order, dim):
    array, solver = gaussian(order, dim), ADMM(tol=1e-8, rank=dim)
    x = jaxeig.solve(array, certify=False).vector
    proof = jaxeig.certificate(array, x, solver=solver, certify="fast")
    assert proof.certified and jaxeig.verify(array, proof)
    assert not jaxeig.verify(array + 0.01 * gaussian(order, dim, 1), proof)


@pytest.mark.slow
def test_a_falling_rank_is_proved_from_its_own_multiplier():
    # At this `tol` the ADMM's bound is short of a proof, and so are the default's closed forms.
    array, solver = gaussian(4, 9), ADMM(tol=1e-2, rank="auto")
    found = jaxeig.solve(array, solver=solver)
    assert solver.history(array, int(found.num_steps)).bound[-1] > found.value * (1 + 1e-6)
    assert found.certified and not jaxeig.solve(array).certified
    proof = jaxeig.certificate(array, found.vector, solver=solver, certify="fast")
    assert jaxeig.verify(array, proof)


@pytest.mark.slow
def test_a_falling_rank_on_tensors_of_low_rank_and_any_scale():
    arrays = [getattr(gallery, family)(4, 20) for family in paper_figures.FAMILIES]
    published = [value for value, *_ in paper_figures.STRUCTURED[4, 20]]
    scales = np.array([1, 1e20, 1e-20, 1, 0, np.nan], np.float32)
    batch = np.float32([*arrays, *arrays[:2]]) * scales.reshape(-1, 1, 1, 1, 1)
    found = jaxeig.solve(batch, order=4, solver=AUTO, certify=False)
    np.testing.assert_allclose(found.value[:4] / scales[:4], published, atol=0.006)
    assert found.converged[:5].all() and found.value[4] == 0 and np.isnan(found.value[5])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("array", "expected"),
    [
        ([3.0, -4.0], 5.0),
        ([[[-2.0]]], 2.0),
        (3 * np.eye(4), 3.0),
        (np.einsum("ai,aj,ak,al->ijkl", *[np.eye(3)] * 4), 1.0),
    ],
)
def test_the_lowest_orders_a_constant_and_a_tie(array, expected):
    state = AUTO.init(array)
    while not state.done:
        state = AUTO.step(array, state)
    assert state.converged and state.value == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_several_vectors():
    array = np.random.default_rng(0).normal(size=(3, 4, 3, 4))
    found, best = (jaxeig.solve_blocks(array, "xyxy", solver=s) for s in (AUTO, jaxeig.Auto()))
    assert found.converged and found.value == pytest.approx(float(best.value), rel=1e-6)
    assert 0 <= found.bound - best.value < 1e-3


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_a_step_lowers_for_accelerators(platform):
    advance = jax.jit(lambda tensor: AUTO.step(tensor, AUTO.init(tensor)).value)
    tensor = jax.ShapeDtypeStruct((14,) * 3, jnp.float32)
    assert "callback" not in advance.trace(tensor).lower(lowering_platforms=(platform,)).as_text()


def test_bad_ranks_and_sizes_are_refused():
    for rank, error in (0, ValueError), ("full", ValueError), (2.0, TypeError), (True, TypeError):
        with pytest.raises(error, match="rank"):
            ADMM(rank=rank)
    with pytest.raises(ValueError, match="one eigenpair"):
        ADMM(rank=2, eigensolver="power")
    large = jaxeig.Hankel(np.ones(397), 4)
    for call in AUTO.init, functools.partial(jaxeig.solve, solver=AUTO):
        with pytest.raises(ValueError, match="5,050 rows.*rank=1"):
            call(large)
    with pytest.raises(ValueError, match="too large for eigensolver='direct'"):
        ADMM(eigensolver="direct").init(large)
    array = gaussian(4, 3)
    with pytest.raises(ValueError, match="rank='auto', but the state is for 2"):
        AUTO.step(array, ADMM(rank=2).init(array))
