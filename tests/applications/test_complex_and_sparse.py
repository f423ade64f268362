import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO
from jax.test_util import check_grads

import jaxeig


def outer(factors):
    return functools.reduce(np.multiply.outer, map(np.asarray, factors))


def gaussian(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def state(amplitudes):
    array = np.zeros((2,) * len(next(iter(amplitudes))), complex)
    for bits, amplitude in amplitudes.items():
        array[tuple(map(int, bits))] = amplitude
    return array / np.linalg.norm(array)


def dicke(qubits, amplitudes):
    ones = np.indices((2,) * qubits).sum(axis=0)
    array = sum(a * (ones == k) / np.sqrt(np.sum(ones == k)) for k, a in amplitudes.items())
    return array / np.linalg.norm(array)


def over_the_bloch_sphere(array):
    angle, phase = np.meshgrid(np.linspace(0, np.pi / 2, 60), np.linspace(0, 2 * np.pi, 120))
    qubits = np.stack([np.cos(angle), np.sin(angle) * np.exp(1j * phase)], -1)
    a, b, c, d = np.einsum("pqi,ij->jpq", qubits, array.reshape(2, 4))
    half = (abs(a) ** 2 + abs(b) ** 2 + abs(c) ** 2 + abs(d) ** 2) / 2
    return np.sqrt(half + np.sqrt(half**2 - abs(a * d - b * c) ** 2)).max()  # a 2 × 2 matrix's norm


@given(st.integers(0, 2**32 - 1), st.integers(-200, 200))
@pytest.mark.slow
def test_three_qubits_are_proved(seed, exponent):
    array, scale = gaussian(seed, 2, 2, 2), 10.0**exponent
    weight, factors, bound, certified = jaxeig.rank_one(array * scale, certify="full")
    best = over_the_bloch_sphere(array)
    assert best - 1e-12 <= weight / scale <= min(bound / scale, best * 1.001) and certified
    assert np.vdot(outer(factors), array) == pytest.approx(float(weight) / scale, rel=1e-12)
    assert np.max(np.real(factors[0])) == pytest.approx(np.max(np.abs(factors[0])))


def test_a_real_state_can_be_nearer_to_a_complex_product():
    array = state({"001": 1, "010": 1, "100": 1, "111": -1}).real
    fit = jaxeig.rank_one(array, field="complex", certify="full")
    assert fit.weight**2 == pytest.approx(1 / 2) and fit.certified
    assert jaxeig.spectral_norm(array) ** 2 == pytest.approx(1 / 4)
    fit = jaxeig.rank_one(dicke(3, {1: 1}), field="complex", certify="full")
    assert fit.weight**2 == pytest.approx(4 / 9) and fit.certified
    with pytest.raises(TypeError, match='field="complex"'):
        jaxeig.rank_one(1j * array, field="real")


@pytest.mark.slow
def test_published_states():
    """From Aulbach, Markham and Murao, and from Higuchi and Sudbery."""
    for amplitudes, overlap in (({0: 1, 4: 1}, 1 / 2), ({0: 1, 3: 2**0.5}, 1 / 3)):
        fit = jaxeig.rank_one(dicke(4, amplitudes), field="complex", certify="full")
        assert fit.weight**2 == pytest.approx(overlap) and fit.certified
    w = np.exp(2j * np.pi / 3)
    for array, overlap in (
        (state({"0000": 1, "0011": 1, "1100": 1, "1111": -1}), 1 / 4),
        (state({"0011": 1, "1100": 1, "1010": w, "0101": w, "1001": w**2, "0110": w**2}), 2 / 9),
        (dicke(6, {1: 1, 5: 1}), 2 / 9),
        (dicke(7, {1: 1, 6: 1}), 0.203247),
    ):
        assert jaxeig.spectral_norm(array, field="complex") ** 2 == pytest.approx(overlap, abs=5e-7)


def test_complex_derivatives():
    array = jnp.asarray(gaussian(0, 2, 2, 2))
    check_grads(lambda a: jaxeig.rank_one(a)[:2], (array,), 1, modes=["rev"], eps=1e-6)
    gradient = jax.grad(jaxeig.spectral_norm)(array)
    np.testing.assert_allclose(gradient.conj(), outer(jaxeig.rank_one(array).factors), atol=1e-12)


def test_complex_matrices_and_vectors_in_single_precision():
    matrices = gaussian(1, 3, 4, 5).astype(np.complex64)
    fit = jax.jit(jax.vmap(jaxeig.rank_one))(matrices)
    np.testing.assert_allclose(fit.weight, np.linalg.norm(matrices, 2, axis=(1, 2)), rtol=1e-5)
    assert fit.certified.all() and (fit.weight.dtype, fit.factors[0].dtype) == ("f4", "c8")
    fit = jaxeig.rank_one(matrices[0, 0])
    np.testing.assert_allclose(fit.weight * fit.factors[0], matrices[0, 0], rtol=1e-5)


def test_a_warm_start_follows_its_own_maximum():
    basis = np.linalg.qr(gaussian(2, 3, 2, 2))[0]
    array = 2 * outer(basis[..., 0]) + outer(basis[..., 1])
    start = 1j * basis[..., 1] + 0.05
    fit = jaxeig.rank_one(array, x0=start, num_starts=0)
    assert fit.weight == pytest.approx(1) and fit.bound >= 2 and not fit.certified
    assert jaxeig.spectral_norm(array, x0=start) == pytest.approx(2)
    with pytest.raises(ValueError, match="pass x0"):
        jaxeig.rank_one(array, num_starts=0)


@pytest.mark.slow
def test_a_warm_start_for_symmetric_tensors():
    terms, start = jaxeig.CP([2.0, 1.0], np.eye(2), 3), [[0.1, 1.0]] * 3
    array = np.einsum("r,ri,rj,rk->ijk", [2.0, 1.0], *[np.eye(2)] * 3)
    for tensor in (terms, array):
        assert jaxeig.spectral_norm(tensor, x0=start, num_starts=0) == pytest.approx(1)
    assert jaxeig.spectral_norm(terms, field="complex") == pytest.approx(2)


@pytest.mark.slow
def test_the_relaxation_proves_a_real_tensor_without_symmetry():
    """From De Lathauwer, De Moor and Vandewalle. The search from its singular vectors fails."""
    array = np.zeros((2,) * 4)
    array[0, 0, 0, 0], array[0, 1, 0, 1], array[1, 0, 1, 0], array[1, 1, 1, 1] = (
        25.1,
        25.6,
        24.8,
        23,
    )
    fit = jaxeig.rank_one(array, certify="full", x0=[[1, 0]] * 4, num_starts=0)
    assert fit.weight == pytest.approx(25.6) and fit.certified


@pytest.mark.slow
def test_a_sparse_array_that_could_never_be_dense():
    """Two blocks of rank one on indices of their own, so the norm is that of the larger."""
    rng, shape = np.random.default_rng(0), (3000, 2000, 1500)
    places = [rng.permutation(size)[:8].reshape(2, 4) for size in shape]
    blocks = [outer(rng.normal(size=(3, 4))) for _ in range(2)]
    grids = [
        np.reshape(np.meshgrid(*rows, indexing="ij"), (3, -1)) for rows in zip(*places, strict=True)
    ]
    array = scipy.sparse.coo_array((np.ravel(blocks), np.hstack(grids)), shape)
    fit = jaxeig.rank_one(array, certify="full")
    assert fit.weight == pytest.approx(max(map(np.linalg.norm, blocks)), rel=1e-12)
    assert fit.bound >= fit.weight and fit.certified
    assert tuple(map(len, fit.factors)) == shape


@pytest.mark.slow
def test_sparse_batches_and_traced_entries_that_repeat():
    matrices = gaussian(3, 3, 4, 5) * (gaussian(4, 3, 4, 5).real > 0) * [[[1]], [[0]], [[1]]]
    norms = np.linalg.norm(matrices, 2, axis=(1, 2))
    fit = jaxeig.rank_one(scipy.sparse.coo_array(matrices), order=2)
    np.testing.assert_allclose(fit.weight, norms, rtol=1e-12)
    assert fit.certified.all()

    rows = np.tile(np.argwhere(matrices), (2, 1))
    halves = np.tile(matrices[matrices != 0], 2) / 2

    def fit_of(data):
        return jaxeig.rank_one(BCOO((data, rows), shape=matrices.shape), order=2)

    fit, slope = jax.jit(lambda data: jax.jvp(fit_of, (data,), (data,)))(halves)
    np.testing.assert_allclose([fit.weight, slope.weight], [norms, norms], rtol=1e-12)
    assert fit.certified.all()


@pytest.mark.slow
def test_complex_terms_are_recovered_and_move_with_the_tensor():
    rows = gaussian(5, 3, 4)
    array = np.einsum("ri,rj,rk,rl->ijkl", *[rows] * 4)
    weights, factors, converged = jaxeig.decompose(array, 3)
    np.testing.assert_allclose(weights, np.sort(np.linalg.norm(rows, axis=1) ** 4)[::-1])
    rebuilt = np.einsum("r,ri,rj,rk,rl->ijkl", weights, *[factors] * 4)
    assert converged and np.abs(rebuilt - array).max() < 1e-10
    check_grads(lambda a: jaxeig.decompose(a, 3)[:2], (jnp.asarray(array),), 1, ["rev"], eps=1e-5)


@pytest.mark.slow
def test_a_real_cubic_has_a_lower_complex_rank():
    """x³ − 3xy² is the mean of (x ± iy)³, and takes three real terms."""
    tensor = jaxeig.from_polynomial("x^3 - 3*x*y^2")
    weights, factors, _ = jaxeig.decompose(tensor, 2, field="complex")
    np.testing.assert_allclose(weights, [2**0.5] * 2)
    np.testing.assert_allclose(np.sort(np.imag(factors[:, 1] / factors[:, 0])), [-1, 1])


@pytest.mark.slow
@pytest.mark.parametrize("entry", [np.float32(1.3), np.float32(1.6), np.complex64(1.2 + 0.5j)])
def test_a_long_row_of_equal_entries_in_float32(entry):
    count = 10**6
    places = np.zeros(count, int), np.arange(count)
    fit = jaxeig.rank_one(scipy.sparse.coo_array((np.full(count, entry), places), (2, count)))
    exact = abs(complex(entry)) * 1000
    assert fit.weight == pytest.approx(exact, rel=1e-5) and fit.bound >= exact


def test_a_sparse_array_that_is_nearly_symmetric():
    array = scipy.sparse.coo_array(([1, 1 + 9e-15], ([0, 1], [1, 0])), (3000, 3000))
    assert jaxeig.rank_one(array).bound >= 1 + 9e-15
