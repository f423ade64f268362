import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxeig
from jaxeig import Polynomial, solve
from jaxeig.bounds import majorant, mixed
from jaxeig.tensors import ops
from jaxeig.tensors.kernels import monomials

ORDERS = 4, 3, 2, 1


def gaussian(seed, dim=3, orders=ORDERS, batch=()):
    rng = np.random.default_rng(seed)
    return [rng.normal(size=batch + (dim,) * order) for order in orders]


def evaluate(arrays, points):
    def form(array):
        total = np.tensordot(points, np.asarray(array, float), 1)
        while total.ndim > 1:
            total = np.einsum("si...,si->s...", total, points)
        return total

    return sum(map(form, arrays))


def brute_force(arrays):
    points = np.random.default_rng(0).normal(size=(4000, len(arrays[0])))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    best = points[np.argsort(evaluate(arrays, points))[-3:]]

    def loss(x):
        return -evaluate(arrays, x[None] / np.linalg.norm(x))[0]

    return max(-scipy.optimize.minimize(loss, x, tol=1e-9).fun for x in best)


def condensate(beta, barrier=0, points=1024):
    x, h = np.linspace(-12, 12, points, retstep=True)
    kinetic = np.full(points - 1, -0.5 / h**2)
    potential = x * x / 2 + barrier * np.exp(-x * x)
    operator = scipy.sparse.diags([kinetic, 1 / h**2 + potential, kinetic], [-1, 0, 1])
    fourth = jaxeig.Sparse(np.arange(points)[:, None].repeat(4, 1), np.ones(points), points)
    return Polynomial([operator, beta / (2 * h) * fourth])


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([1.0, 1e-150, 1e150]))
def test_the_maximum_is_that_of_brute_force_and_is_proved(seed, unit):
    arrays = gaussian(seed)
    top, p = brute_force(arrays) + 2, Polynomial([unit * a for a in arrays], 2 * unit)
    fast, full = solve(p), solve(p, certify="full")
    assert fast.value / unit == pytest.approx(top, abs=1e-8)
    assert p(fast.vector) / unit == pytest.approx(top, abs=1e-8)
    assert top <= full.bound / unit <= fast.bound / unit and full.certified and full.converged


def test_the_other_extremes():
    arrays = gaussian(1)
    top, bottom = brute_force(arrays), -brute_force([-a for a in arrays])
    lowest = solve(Polynomial(arrays), which="smallest", certify="full")
    assert lowest.value == pytest.approx(bottom) and lowest.certified and lowest.bound <= bottom
    for constant, expected in ((50.0, top + 50), (-50.0, bottom - 50)):
        found = solve(Polynomial([*arrays, constant]), which="magnitude", certify="full")
        assert found.value == pytest.approx(expected) and found.certified
        assert found.bound >= abs(expected)


@pytest.mark.slow
def test_a_local_maximum_is_not_proved_and_the_relaxation_finds_the_global_one():
    arrays = [np.zeros((3,) * order) for order in ORDERS]
    arrays[0][0, 0, 0, 0], arrays[3][0] = 1, 0.1
    local = dict(solver=jaxeig.Auto(0), x0=[-1, 0.1, 0.1])
    stuck = solve(Polynomial(arrays), **local)
    assert stuck.value == pytest.approx(0.9) and stuck.bound >= 1.1 and not stuck.certified
    freed = solve(Polynomial(arrays), certify="full", **local)
    assert freed.value == pytest.approx(1.1) and freed.certified


def test_a_batch_with_a_bad_member_and_a_zero():
    arrays = gaussian(2, batch=(3,))
    for array in arrays:
        array[1] = 0
    arrays[2][2, 0, 0] = np.nan
    terms = [jaxeig.Dense(a, order) for a, order in zip(arrays, ORDERS, strict=True)]
    found = solve(Polynomial(terms, np.array([[0.0], [1.0]])))
    top = brute_force([a[0] for a in arrays])
    assert np.allclose(found.value[:, :2], [[top, 0], [top + 1, 1]]) and found.certified[:, 1].all()
    assert found.status[:, 2].tolist() == [jaxeig.Status.NONFINITE] * 2
    assert found.vector.shape == (2, 3, 3) and not found.certified[:, 2].any()


@pytest.mark.parametrize("hard", [False, True])
def test_a_quadratic_meets_the_secular_equation(hard):
    rng = np.random.default_rng(3)
    values, b = np.sort(rng.normal(size=40)), rng.normal(size=40)
    b = 0.02 * b * (np.arange(40) < 39) if hard else b  # nothing along the leading eigenvector

    def dual(shift):
        return shift + np.sum(b * b / (shift - values)) / 4

    reach = values[-1] + 1e-13, values[-1] + 10
    top = min(dual(reach[0]), scipy.optimize.minimize_scalar(dual, bounds=reach, tol=None).fun)
    q = np.linalg.qr(rng.normal(size=(40, 40)))[0]
    found = solve(Polynomial([q * values @ q.T, q @ b]))
    assert found.value == pytest.approx(top, abs=1e-8) and found.certified


@pytest.mark.parametrize(
    ("beta", "energy"),
    [(-5, -0.9801), (-1, 0.2882), (1, 0.6895), (5, 1.3161), (10, 1.9471), (400, 21.3601)],
)
@pytest.mark.slow
def test_the_condensates_of_bao_and_du(beta, energy):
    found = solve(condensate(beta), which="smallest")
    assert found.value == pytest.approx(energy, abs=1e-3) and found.converged
    assert found.bound <= found.value and found.certified == (beta > 0)
    assert found.vector.min() > -1e-12


def test_an_attractive_condensate_in_a_double_well_picks_a_side():
    found, x = solve(condensate(-3, barrier=2), which="smallest"), np.linspace(-12, 12, 1024)
    assert found.converged and abs(x @ found.vector**2) > 0.5


@pytest.mark.slow
def test_derivatives_agree_with_finite_differences():
    arrays, moves = [*gaussian(4), np.array(0.5)], [*gaussian(5), np.array(-2.0)]

    def outputs(t):
        found = solve(Polynomial([a + t * move for a, move in zip(arrays, moves, strict=True)]))
        return jnp.append(found.vector, found.value)

    ahead, here, behind = outputs(1e-4), outputs(0.0), outputs(-1e-4)
    assert np.allclose(jax.jacrev(outputs)(0.0), (ahead - behind) / 2e-4, atol=1e-6)
    second = jax.grad(jax.grad(lambda t: outputs(t)[-1]))(0.0)
    assert second == pytest.approx(float((ahead - 2 * here + behind)[-1]) / 1e-8, rel=1e-4)


def test_the_density_of_a_condensate_moves_with_its_interaction():
    def peak(beta):
        return solve(condensate(beta), which="smallest").vector[512] ** 2

    assert jax.grad(peak)(10.0) == pytest.approx(
        float(peak(10.001) - peak(9.999)) / 0.002, rel=1e-6
    )


@pytest.mark.slow
def test_float32_under_jit_and_vmap():
    arrays = [a.astype(np.float32) for a in gaussian(6, orders=(3, 2), batch=(3,))]
    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(lambda *a: solve(Polynomial(a), certify="full")))(*arrays)
    tops = [brute_force(member) for member in zip(*arrays, strict=True)]
    assert found.value.dtype == np.float32 and np.allclose(found.value, tops, atol=1e-5)
    assert np.all(found.bound >= np.array(tops)) and found.certified.all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "top"),
    [
        ("x^2 + y^2 - x^4 - y^4", 0.5),  # one parity
        ("3x - 4x^3 + y - y", 1),
        ("x^3 - 2x^2 + 1", 0),  # one variable
        ("3x + 4y + 1", 6),
    ],
)
def test_closed_forms(text, top):
    found = solve(jaxeig.from_polynomial(text), certify="full")
    assert found.value == pytest.approx(top, abs=1e-9) and found.certified and found.bound >= top


@pytest.mark.slow
def test_splitting_proves_what_is_too_large_for_interior_points():
    p = Polynomial(gaussian(7, 9, (3, 2)))
    best = solve(p, solver=jaxeig.Ascent(256), certify=False)
    found = solve(p, solver=jaxeig.Auto(0), x0=-best.vector, certify="full")
    assert found.value == pytest.approx(best.value) and found.certified


@pytest.mark.parametrize(("half", "dim"), [(2, 1), (2, 4), (3, 2)])
def test_multipliers_keep_their_polynomial(half, dim):
    space, rng = mixed.Mixed(half, dim), np.random.default_rng(8)
    matrix, x = rng.normal(size=(space.side, space.side)), rng.normal(size=dim)
    skew, z = jax.jit(space.skew)(matrix), space.vector(x / np.linalg.norm(x))
    assert z @ z == pytest.approx(1) and abs(z @ skew @ z) < 1e-13
    assert abs(np.sum(skew * (matrix - skew))) < 1e-12


@functools.partial(jax.jit, static_argnames="sparse")
def majorants(arrays, x, sparse):
    terms = [jaxeig.Dense(a) for a in arrays]
    if sparse:
        rows = [monomials.tuples(3, a.ndim) for a in arrays]
        entries = [jaxeig.Packed.from_dense(a).entries for a in arrays]
        terms = [0.75 * jaxeig.Sparse(r, e / 0.75, 3) for r, e in zip(rows, entries, strict=True)]
    terms = [ops.ready(term) for term in terms]
    return majorant.by_rows(terms, x, False), majorant.by_factoring(terms, x, False, 1e-9)


@pytest.mark.slow
@given(st.integers(0, 10**6), st.booleans())
def test_the_quadratic_majorant_holds_from_any_vector(seed, sparse):
    arrays = gaussian(seed, orders=(4, 2, 1))
    arrays[0] *= np.where(np.ptp(np.indices((3,) * 4), axis=0) == 0, 3, 0.01)
    x = gaussian(seed + 1)[-1]
    assert min(majorants(arrays, x / np.linalg.norm(x), sparse)) >= brute_force(arrays)


def test_it_is_saved_and_loaded(tmp_path):
    text = jaxeig.from_polynomial("u^3 - u v + 2")
    p = Polynomial([text, jaxeig.CP([2.0], [[0.6, 0.8]], 4), [1.0, 0.0]])
    jaxeig.save(tmp_path / "p.npz", p)
    loaded = jaxeig.load(tmp_path / "p.npz")
    assert loaded.labels == ("u", "v") and loaded([1, 2]) == pytest.approx(2 + 2 * 2.2**4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Polynomial(np.eye(2)), "list of tensors"),
        (lambda: Polynomial(["x^2"]), "from_polynomial"),
        (lambda: Polynomial([1.0]), "no variables"),
        (lambda: Polynomial([np.eye(2), np.ones(3)]), "one dimension"),
        (lambda: Polynomial(map(jaxeig.from_polynomial, "xy")), "labels differ"),
        (lambda: Polynomial([np.eye(2), 1j]), "complex"),
        (lambda: solve(Polynomial(gaussian(0)), solver=jaxeig.ADMM()), "not ADMM"),
        (lambda: solve(Polynomial(gaussian(0)), order=3), "degree 4"),
        (lambda: solve(Polynomial(gaussian(0)), x0=[1, 2]), "x0 has shape"),
        (lambda: jaxeig.eigenpairs(Polynomial(gaussian(0))), "not a tensor"),
        (lambda: jaxeig.rank_one(Polynomial(gaussian(0))), "not a tensor"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
