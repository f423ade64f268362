"""Every form of the iterates against the full-storage transcription of the paper."""

import itertools
import math

import jax
import numpy as np
import pytest
import storages

import jaxeig
from benchmarks import transcription
from jaxeig.solvers.admm import factors as admm_factors
from jaxeig.solvers.admm import multipliers as admm_forms

EXACT = jaxeig.ADMM(tol=1e-11)


def isometry(dim, degree):
    """The matrix that takes packed coordinates to a flattened symmetric array."""
    full = [tuple(sorted(index)) for index in itertools.product(range(dim), repeat=degree)]
    members = np.array([[a == b for b in sorted(set(full))] for a in full], float)
    return members / np.sqrt(members.sum(axis=0))


def gaussian(order, dim, seed=0):
    return transcription.sym(np.random.default_rng(seed).normal(size=(dim,) * order))


def assert_follows_the_paper(solver, tensor, array, steps, form, atol=1e-8):
    order, dim, norm = array.ndim, len(array), np.linalg.norm(array)
    rows, columns = isometry(dim, order // 2), isometry(dim, order - order // 2)
    state, y = solver.init(tensor), 0
    assert type(state._form) is form
    for plain in itertools.islice(transcription.iterates(array), steps):
        state = solver.step(tensor, state)
        x = np.outer(rows @ state._left, columns @ state._right).reshape(array.shape)
        np.testing.assert_allclose(x, plain.x, atol=atol)
        np.testing.assert_allclose(state.value, transcription.form(array, np.array(state.vector)))
        # The published rule has a third term, which the other two decide once they are small.
        lowest = np.linalg.norm(plain.x - plain.y)
        assert lowest - atol <= state.error <= plain.error + atol
        assert state.primal_residual == pytest.approx(lowest, abs=atol)
        moved, y = np.linalg.norm(plain.y - y), plain.y
        assert state.dual_residual == pytest.approx((0.5 if order % 2 else 0.1) * moved, abs=atol)
        if plain.error < 0.05:
            assert state.error == pytest.approx(plain.error, rel=2e-3, abs=atol)
        if state.multiplier is not None:
            multiplier = (rows @ np.array(state.multiplier) @ columns.T).reshape(array.shape)
            np.testing.assert_allclose(multiplier / norm, plain.multiplier, atol=atol)
            np.testing.assert_allclose(storages.symmetric(multiplier), array, atol=1e-13 * norm)
    assert state.num_steps == steps


def test_the_transcription_symmetrises_over_all_permutations():
    array = np.random.default_rng(0).normal(size=(3,) * 5)
    np.testing.assert_allclose(transcription.sym(array), storages.symmetric(array), atol=1e-14)


def test_the_transcription_keeps_its_time_limit():
    result = transcription.solve(gaussian(3, 5), seconds=0)
    assert result.num_steps == 1 and not result.converged


@pytest.mark.parametrize(("order", "dim"), [(3, 5), (4, 11), (5, 3), (6, 3)])
def test_packed_iterates(order, dim):
    array = gaussian(order, dim)
    assert_follows_the_paper(EXACT, array, array, 25, admm_forms.Explicit)


@pytest.mark.parametrize("order", [3, 4])
def test_power_iteration_gives_the_same_iterates(order):
    array, solver = gaussian(order, 3), jaxeig.ADMM(tol=1e-11, eigensolver="power")
    assert_follows_the_paper(solver, array, array, 15, admm_forms.Explicit)


@pytest.mark.parametrize(("order", "dim"), [(3, 51), (4, 23)])
def test_iterates_of_large_unfoldings(order, dim):
    array = np.asarray(jaxeig.gallery.hilbert(order, dim)) + 0.02 * gaussian(order, dim)
    assert_follows_the_paper(EXACT, array, array, 5, admm_forms.Lean)


@pytest.fixture
def never_packed(monkeypatch):
    """Small tensors take the matrix-free form. No other test has these shapes compiled."""
    monkeypatch.setattr(admm_forms, "is_packed", lambda *_: False)


@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("sparse", 3),
        ("hankel", 4),
        ("sparse", 5),
        pytest.param("hankel", 6, marks=pytest.mark.slow),
    ],
)
def test_matrix_free_iterates(never_packed, name, order):
    tensor, array = storages.example(name, order, 4)
    solver = jaxeig.ADMM(tol=1e-11)
    assert_follows_the_paper(solver, tensor, array, 20, admm_forms.MatrixFree)


def test_merging_terms_keeps_a_long_matrix_free_run_on_course(never_packed):
    tensor, array = storages.example("hankel", 4, 4)
    solver = jaxeig.ADMM(tau=0.01, tol=1e-8, max_steps=5000)
    state = solver.init(tensor)
    while not state.done:
        state = solver.step(tensor, state)
    plain = transcription.solve(array, tau=0.01, tol=1e-8, max_steps=5000)
    assert state.converged and plain.num_steps > 3 * len(state._form.weights)
    assert state.num_steps == pytest.approx(plain.num_steps, rel=0.05)
    assert state.value == pytest.approx(plain.value, rel=1e-10)


@pytest.mark.parametrize("order", [3, 4, 6])
def test_the_distance_from_symmetry_keeps_its_digits(order):
    rng, halves = np.random.default_rng(0), (order // 2, order - order // 2)
    x = np.full(4, 0.5)
    asymmetry = jax.jit(admm_factors.asymmetry, static_argnums=3)
    for size in (1.0, 1e-5, 1e-11):
        near = [
            transcription.sym(0.5**h + size * rng.normal(size=(4,) * h)).ravel() for h in halves
        ]
        u, w = (factor / math.hypot(*factor) for factor in near)
        outer = np.outer(u, w).reshape((4,) * order)
        expected = np.linalg.norm(outer - transcription.sym(outer))
        assert asymmetry(u, w, x, halves) == pytest.approx(expected, rel=1e-3, abs=0)
