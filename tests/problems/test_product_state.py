"""Product states, against closed forms, a see-saw in NumPy, and finite differences."""

import functools
import warnings

import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads

import jaxeig
from jaxeig import Status, solve_product_state

X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
W_STATE = np.array([0, 1, 1, 0, 1, 0, 0, 0]) / 3**0.5


def kron(*parts):
    return functools.reduce(np.kron, parts)


def hermitian(seed, *shape):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape, shape[-1]))
    return real + real.swapaxes(-1, -2) + 1j * (imaginary - imaginary.swapaxes(-1, -2))


def swap(n):
    return np.eye(n * n).reshape(n, n, n, n).swapaxes(2, 3).reshape(n * n, n * n)


def see_saw(matrix, dims, starts=40, sweeps=150):
    """The highest value that comes of giving each party in turn its best state."""
    rng = np.random.default_rng(0)
    states = [rng.normal(size=(starts, n, 1, 2)) @ [1, 1j] for n in dims]
    for _ in range(sweeps):
        for party, n in enumerate(dims):
            basis = np.ones((starts, 1, 1))
            for other, state in enumerate(states):
                part = np.eye(n)[None] if other == party else state
                basis = basis[:, :, None, :, None] * part[:, None, :, None, :]
                basis = basis.reshape(starts, -1, basis.shape[3] * basis.shape[4])
            values, vectors = np.linalg.eigh(basis.conj().swapaxes(1, 2) @ matrix @ basis)
            states[party] = vectors[:, :, -1:]
    return values.max()


@pytest.mark.parametrize(
    ("matrix", "which", "exact"),
    [
        ((np.ones((4, 4)) + np.diag([4, 0, 0, 0])) / 8, "largest", (3 + 2 * 2**0.5) / 8),
        (swap(2), "smallest", 0),
        (swap(2), "largest", 1),
        # Real vectors give 1/2 and nothing else.
        (np.eye(4) / 2 + kron(Y, Y).real, "smallest", -0.5),
        (np.eye(4) / 2 + kron(Y, Y).real, "largest", 1.5),
        (scipy.sparse.csr_array(kron(X, Y) - np.eye(4)), "magnitude", -2),
        (np.zeros((4, 4)), "largest", 0),
    ],
)
def test_closed_forms(matrix, which, exact):
    found = solve_product_state(matrix, (2, 2), which, certify="full")
    assert found.certified and found.converged and found.value == pytest.approx(exact, abs=1e-9)
    state = kron(*map(np.asarray, found.vectors))
    assert state.conj() @ (matrix @ state) == pytest.approx(exact, abs=1e-9)


@given(st.integers(0, 10**6), st.sampled_from([1e-150, 1, 1e150]))
def test_two_qubits_are_always_proved_even_from_a_poor_start(seed, scale):
    matrix = hermitian(seed, 4)
    truth, start = see_saw(matrix, (2, 2)), dict(x0=[[1, 0], [1, 1j]], solver=jaxeig.Auto(0))
    assert solve_product_state(scale * matrix, (2, 2), **start).bound / scale >= truth
    found = solve_product_state(scale * matrix, (2, 2), certify="full", **start)
    assert found.certified and found.bound / scale >= truth
    assert found.value / scale == pytest.approx(truth, abs=1e-6)
    state = kron(*map(np.asarray, found.vectors))
    assert state.conj() @ matrix @ state == pytest.approx(truth, abs=1e-6)


def test_an_operator_that_is_not_hermitian_is_refused():
    with pytest.raises(ValueError, match="not Hermitian"):
        solve_product_state(np.triu(np.ones((4, 4))), (2, 2))
    batch = np.stack([1j * swap(2), swap(2), np.full((4, 4), np.nan)])
    with pytest.warns(RuntimeWarning, match="not Hermitian.*1 of 3"):
        found = solve_product_state(batch, (2, 2))
    assert found.status.tolist() == [Status.NOT_HERMITIAN, Status.CONVERGED, Status.NONFINITE]
    np.testing.assert_allclose(found.value, [np.nan, 1, np.nan])
    assert found.certified.tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve_product_state(np.eye(4), (2, 3)), r"shape \(..., 6, 6\)"),
        (lambda: solve_product_state(np.ones(4), (2, 2)), "rank_one"),
        (lambda: solve_product_state(np.eye(4), 2), "each party"),
        (lambda: solve_product_state(np.eye(4), (-2, -2)), "at least 1"),
        (lambda: solve_product_state(scipy.sparse.eye(2**20), (2,) * 20), "limit of 4096"),
        (lambda: solve_product_state(np.eye(4), (2, 2), solver=jaxeig.ADMM()), "real vectors"),
        (lambda: jax.jit(solve_product_state)(np.eye(4), (2, 2)), "static"),
        (lambda: jaxeig.solve_blocks(kron(X, Y), "xy"), "solve_product_state"),
        (lambda: jaxeig.rank_one(W_STATE, dims=(2, 3)), r"shape \(..., 6\)"),
        (lambda: jaxeig.rank_one(W_STATE, dims=(2, 4), order=1), "leave order out"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_flat_state_is_split_among_its_parties():
    column, batch = W_STATE[:, None], np.stack([W_STATE, np.eye(8)[3]])
    with warnings.catch_warnings(action="error"):
        for state in (W_STATE, column):
            assert jaxeig.spectral_norm(state, dims=(2, 2, 2)) ** 2 == pytest.approx(4 / 9)
        for states in (batch, batch[..., None]):
            np.testing.assert_allclose(
                jaxeig.spectral_norm(states, dims=(2, 2, 2)) ** 2, [4 / 9, 1]
            )
        # Real factors would give 1/4.
        state = np.array([1, 0, 0, -1, 0, -1, -1, 0]) / 2
        assert jaxeig.spectral_norm(state, dims=(2, 2, 2)) ** 2 == pytest.approx(1 / 2)


def test_a_state_without_dims_gets_a_warning():
    off = dict(certify=False)
    for state in (W_STATE, 2j * W_STATE[:, None]):
        with pytest.warns(UserWarning, match=r"dims=\(2, 2, 2\)") as caught:
            jaxeig.rank_one(state, **off)
        assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="density matrix"):
        jaxeig.rank_one(np.outer(W_STATE, W_STATE), dims=(2, 2, 2), **off)
    with warnings.catch_warnings(action="error"):
        assert jaxeig.spectral_norm(3 * W_STATE) == pytest.approx(3)
        assert jaxeig.spectral_norm(W_STATE, dims=(8,), field="real") == pytest.approx(1)


@pytest.mark.slow
def test_the_parties_of_a_state_are_in_the_order_of_kron():
    first, second = np.array([0.8, 0.6j]), np.array([0, 0.6, 0.8])
    for state in (kron(first, second), scipy.sparse.csr_array(kron(first, second)[:, None])):
        fit = jaxeig.rank_one(state, dims=(2, 3), certify=False)
        np.testing.assert_allclose(np.concatenate(fit.factors), [*first, *second], atol=1e-9)


@pytest.mark.slow
def test_a_float32_batch_under_jit():
    batch = hermitian(1, 12, 6).astype(np.complex64)
    batch[-1, 0, 1] += 1
    solve = functools.partial(solve_product_state, dims=(2, 3), which="smallest", certify="full")
    with jax.enable_x64(False):
        found = jax.device_get(jax.jit(jax.vmap(solve))(batch))
    truth = [-see_saw(-matrix.astype(complex), (2, 3)) for matrix in batch[:-1]]
    assert found.value.dtype == np.float32 and found.status[-1] == Status.NOT_HERMITIAN
    assert found.certified.tolist() == [True] * 11 + [False] and np.all(found.bound[:-1] <= truth)
    np.testing.assert_allclose(found.value[:-1], truth, rtol=1e-5)


@pytest.mark.slow
def test_derivatives_agree_with_finite_differences():
    def solve(parts):
        matrix = parts[0] + parts[0].T + 1j * (parts[1] - parts[1].T)
        return solve_product_state(matrix, (2, 3), "smallest", certify=False)[:2]

    check_grads(solve, (np.random.default_rng(2).normal(size=(2, 6, 6)),), 1, eps=1e-6)


@pytest.mark.slow
def test_the_higher_level_tightens_the_bound_for_the_witness_of_choi():
    # It is not negative on product states, but is 1 − 2/√3 on a state that passes level 0.
    diagonal = np.eye(3).ravel()
    matrix = np.diag([2, 0, 1, 1, 2, 0, 0, 1, 2]) - np.outer(diagonal, diagonal)
    found = solve_product_state(matrix, (3, 3), "smallest", certify="full")
    assert found.value == pytest.approx(0, abs=1e-9) and -0.01 < found.bound <= 0


@pytest.mark.slow
def test_a_heisenberg_ring_has_the_energy_of_the_neel_state():
    def bond(pauli, site):
        return kron(*(pauli if (i - site) % 6 < 2 else np.eye(2) for i in range(6)))

    matrix = sum(bond(pauli, site) for pauli in (X, Y, Z) for site in range(6))
    found = solve_product_state(matrix.astype(np.complex64), (2,) * 6, "smallest")
    assert found.value == pytest.approx(-6, rel=1e-5) and found.certified
