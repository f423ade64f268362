import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from mixed_reference import contract

import jaxeig
from jaxeig import Status

RNG = np.random.default_rng(0)
A = np.asarray(jaxeig.symmetrize(RNG.normal(size=(3,) * 4)))
D = np.array([[2.0, 0.5, -0.3], [0.5, 1.0, 0.2], [-0.3, 0.2, 3.0]])
B = np.asarray(jaxeig.symmetrize(np.einsum("ij,kl->ijkl", D, D))) + 0.05 * A
POINTS = RNG.normal(size=(50_000, 3))
QUARTICS = np.einsum("pi,pj->pij", POINTS, POINTS).reshape(-1, 9)
DIAGONAL = np.einsum("ij,ik,il->ijkl", *[np.eye(3)] * 3)


def on_points(array):
    return np.sum(QUARTICS @ np.reshape(array, (9, 9)) * QUARTICS, axis=1)


def constraint(kind, matrix=D):
    """The argument, and the quartic that is 1 where it holds."""
    square = np.asarray(jaxeig.symmetrize(np.einsum("ij,kl->ijkl", matrix, matrix)))
    return dict(matrix=(matrix, square), tensor=(jaxeig.Dense(B), B), H=("H", DIAGONAL))[kind]


@pytest.mark.parametrize("which", ["largest", "smallest", "magnitude"])
@pytest.mark.parametrize("kind", ["matrix", "tensor", "H"])
def test_against_brute_force(kind, which):
    metric, quartic = constraint(kind)
    found = jaxeig.solve(A, metric=metric, which=which)
    turn = dict(largest=np.positive, smallest=np.negative, magnitude=np.abs)[which]
    best, x = turn(on_points(A) / on_points(quartic)).max(), np.asarray(found.vector)
    assert best <= turn(found.value) <= min(best + 1e-2, turn(found.bound))
    assert found.converged and found.residual < 1e-12
    assert x @ contract(quartic, x) == pytest.approx(1, abs=1e-13)
    np.testing.assert_allclose(contract(A, x), found.value * contract(quartic, x), atol=1e-12)


@pytest.mark.parametrize("kind", ["matrix", "tensor", "H"])
@given(seed=st.integers(0, 2**31), exponent=st.integers(-100, 100))
def test_no_point_beats_the_bound(kind, seed, exponent):
    rng = np.random.default_rng(seed)
    array, root = rng.normal(size=(3,) * 4) * 10.0**exponent, rng.normal(size=(3, 3))
    metric, quartic = constraint(kind, root @ root.T + 0.01 * np.eye(3))
    found = jaxeig.solve(array, metric=metric)
    best = (on_points(array) / on_points(quartic)).max()
    assert best <= found.bound and best - 1e-6 * abs(best) <= found.value


def test_matrices_give_the_generalised_eigenvalue():
    matrix, root = RNG.normal(size=(2, 8, 8))
    matrix, metric = matrix + matrix.T, root @ root.T + np.eye(8)
    found = jaxeig.solve(matrix, metric=metric + root - root.T)  # only its symmetric part counts
    assert found.value == pytest.approx(scipy.linalg.eigvalsh(matrix, metric)[-1], rel=1e-12)
    assert found.certified


def test_batch_axes_broadcast_in_float32():
    arrays, metrics = np.stack([A, 1e30 * A])[:, None], np.stack([D, 4 * D])
    found = jaxeig.solve(arrays.astype("f"), order=4, metric=metrics.astype("f"))
    expected = float(jaxeig.solve(A, metric=D).value) * np.outer([1, 1e30], [1, 1 / 16])
    assert found.value.dtype == np.float32 and found.vector.shape == (2, 2, 3)
    np.testing.assert_allclose(found.value, expected, rtol=1e-5)
    assert np.all(found.bound >= expected)


def test_one_sign_needs_no_search():
    # For a ⊗ a ⊗ a, Hölder's inequality gives the cube of the 3/2-norm.
    a = np.array([1.0, 2.0, 0.0, 0.5])
    cube, top = np.einsum("i,j,k->ijk", a, a, a), np.sum(a**1.5) ** 2
    for sign, which, value in [(1, "largest", top), (-1, "largest", top), (1, "smallest", -top)]:
        found = jaxeig.solve(sign * cube, metric="H", which=which)
        assert found.certified and found.value == pytest.approx(value, rel=1e-13)
        assert found.vector @ contract(sign * cube, found.vector) == pytest.approx(value)
        assert abs(found.bound) >= top


def test_each_member_takes_its_own_way_in_the_h_norm():
    found = jaxeig.solve(np.stack([A, np.ones_like(A)]), order=4, metric="H")
    np.testing.assert_allclose(found.value, [jaxeig.solve(A, metric="H").value, 27], rtol=1e-13)
    assert found.certified[1]


@pytest.mark.parametrize(
    "array, metric, message",
    [
        (A, np.diag([1.0, -1, 1]), "not positive definite"),
        (A, np.diag([1.0, 0, 1]), "not positive definite"),
        (A, np.ones((3, 3)), "not positive definite"),
        (A, np.stack([-D, -D]), "not positive definite"),
        (A, jaxeig.Dense(A), "not positive definite"),
        (A, np.eye(4), r"shape \(..., 3, 3\)"),
        (A, B, "pass jaxeig.Dense"),
        (A, jaxeig.Dense(D), "pass a matrix as an array"),
        (A, "Z", "unknown"),
        (A[0], jaxeig.Dense(A[0]), "odd order"),
        (RNG.normal(size=(4, 4, 4)), "H", "one sign"),
        (jaxeig.Dense(np.stack([A] * 2), 4), np.stack([D] * 5), "batch shapes"),
    ],
)
def test_bad_metrics(array, metric, message):
    with pytest.raises(ValueError, match=message):
        jaxeig.solve(array, metric=metric)


def test_a_masked_member_gets_a_status_and_one_warning():
    with pytest.warns(RuntimeWarning, match=r"1 of 2 members, first at \(0,\)") as caught:
        found = jaxeig.solve(np.stack([0 * A, A]), order=4, metric=np.stack([0 * D, np.eye(3)]))
    assert len(caught) == 1 and caught[0].filename == __file__
    assert found.status.tolist() == [Status.NOT_DEFINITE, 0]
    np.testing.assert_allclose(found.value, [np.nan, jaxeig.solve(A).value])


def test_a_polynomial_on_a_sphere_of_radius_three():
    # z² + 2z + xy is highest at the pole, and lowest where z = −2/3 and x = −y.
    p, radius = jaxeig.from_polynomial("z^2 + 2z + x y + 1"), 3.0
    for which, expected in (("largest", 16), ("smallest", 1 - 4.5 - 2 / 3)):
        found = jaxeig.solve(p, metric=np.eye(3) / radius**2, which=which)
        assert found.value == pytest.approx(expected) and found.certified and found.residual < 1e-9
        assert np.linalg.norm(found.vector) == pytest.approx(radius)
    slope = jax.grad(lambda r: jaxeig.solve(p, metric=np.eye(3) / r**2).value)(radius)
    assert slope == pytest.approx(2 * radius + 2)
    with pytest.raises(ValueError, match="only a matrix"):
        jaxeig.solve(p, metric="H")


@pytest.mark.slow
def test_a_metric_whose_terms_cancel_does_not_widen_the_tolerance():
    factors = np.array([[1.0, 0], [0, 1], [1, 0], [1, 0]])
    metric = jaxeig.CP([1, 1, 8346975.0, -8346975.0], factors, 4)  # x⁴ + y⁴
    tensor = jaxeig.Sparse([[0] * 4, [1] * 4], [1.0, 1.00001], 2)
    local = dict(solver=jaxeig.Auto(num_starts=0), x0=[1.0, 0.0])
    found = jaxeig.solve(tensor, metric=metric, certify="full", **local)
    assert found.bound >= 1.00001
    assert not found.certified or found.value == pytest.approx(1.00001, abs=2e-7)


@pytest.mark.slow
def test_an_ill_conditioned_storage_metric_is_proved_in_three_dimensions():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        metric = jaxeig.moment(rng.normal(size=(9, 3)), 4)
        assert jaxeig.solve(rng.normal(size=(3,) * 4), metric=metric).certified


def test_the_h_iteration_starts_from_x0():
    edges = jaxeig.from_hypergraph([(0, 1, 2), (1, 2, 3), (2, 3, 4), (0, 4, 5)])
    cold = jaxeig.solve(edges, metric="H")
    warm = jaxeig.solve(edges, metric="H", x0=cold.vector)
    assert warm.num_steps < cold.num_steps and warm.value == pytest.approx(
        float(cold.value), rel=1e-13
    )


@pytest.mark.parametrize("kind", ["matrix", "tensor", "H"])
def test_nan_is_a_status(kind):
    found = jaxeig.solve(A * np.nan, metric=constraint(kind)[0])
    assert found.status == Status.NONFINITE and found.bound == np.inf and not found.certified


def test_a_traced_metric_gets_a_status():
    solve = jax.jit(jax.vmap(lambda metric: jaxeig.solve(A, metric=metric)))
    found = solve(np.stack([D, -D, D * np.nan]))
    assert found.status.tolist() == [Status.CONVERGED, Status.NOT_DEFINITE, Status.NONFINITE]
    assert found.value[0] == pytest.approx(jaxeig.solve(A, metric=D).value)
    assert np.all(found.bound[1:] == np.inf) and not found.certified[1:].any()


CASES = dict(
    matrix=(lambda a, m: jaxeig.solve(a, metric=m), A, D),
    tensor=(lambda a, m: jaxeig.solve(a, metric=jaxeig.Dense(m), which="smallest"), A, B),
    signed=(lambda a, m: jaxeig.solve(a + m, metric="H"), A, B),
    positive=(lambda a, m: jaxeig.solve(a * m, metric="H"), 1 + abs(A), 1 + abs(B)),
)


def summary(solve):
    def function(*arguments):
        found = solve(*arguments)
        return found.value + jnp.sin(found.vector) @ jnp.arange(1.0, 4)

    return function


@pytest.mark.parametrize(
    "case", ["matrix", "tensor", *(pytest.param(c, marks=pytest.mark.slow) for c in [*CASES][2:])]
)
def test_derivatives_match_finite_differences(case):
    function, point = summary(CASES[case][0]), CASES[case][1:]
    for place, slope in enumerate(jax.grad(function, (0, 1))(*point)):
        step = 1e-6 * np.random.default_rng(place).normal(size=slope.shape)
        up, down = (
            [x + s * step if i == place else x for i, x in enumerate(point)] for s in (1, -1)
        )
        assert np.sum(slope * step) == pytest.approx(
            float(function(*up) - function(*down)) / 2, rel=1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize("case", ["matrix", "tensor"])
def test_second_derivatives(case):
    solve, array, metric = CASES[case]
    step = np.random.default_rng(1).normal(size=metric.shape) / 10

    def function(t):
        return summary(solve)(array, metric + t * step)

    expected = (function(1e-3) - 2 * function(0.0) + function(-1e-3)).item() / 1e-6
    assert jax.jacfwd(jax.jacfwd(function))(0.0) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_a_tensor_metric_under_jit_and_vmap():
    solve = jax.jit(jax.vmap(lambda b: jaxeig.solve(A, metric=jaxeig.Dense(b), which="magnitude")))
    found, alone = (
        solve(np.stack([B, A])),
        jaxeig.solve(A, metric=jaxeig.Dense(B), which="magnitude"),
    )
    assert found.status.tolist() == [Status.CONVERGED, Status.NOT_DEFINITE]
    assert found.value[0] == pytest.approx(float(alone.value), rel=1e-13)


@pytest.mark.slow
def test_the_relaxation_and_the_admm_take_a_metric():
    for metric in (D, jaxeig.Dense(B)):
        proved = jaxeig.solve(A, metric=metric, certify="full")
        assert proved.certified
        assert jaxeig.solve(A, metric=metric, solver=jaxeig.ADMM()).value <= proved.bound


@pytest.mark.slow
def test_a_matrix_for_a_tensor_that_is_not_packed():
    # On xᵀDx = 1 the largest (a·x)⁴ is (aᵀD⁻¹a)².
    a, root = RNG.normal(size=100), RNG.normal(size=(100, 100))
    metric = root @ root.T / 100 + np.eye(100)
    found = jaxeig.solve(jaxeig.CP([1.0], [a], 4), metric=metric)
    assert found.value == pytest.approx((a @ np.linalg.solve(metric, a)) ** 2, rel=1e-12)
    assert found.value <= found.bound < 10 * found.value


@pytest.mark.slow
def test_the_relaxation_is_left_out_where_it_does_not_fit():
    tensor = jaxeig.Sparse([[0, 1, 2, 3]], [1.0], 1000)
    found = jaxeig.solve(tensor, metric=4 * np.eye(1000), certify="full")
    assert found.value == pytest.approx(24 / 16 / 16) and found.value <= found.bound < np.inf


@pytest.mark.parametrize("large", [0, 1e12])
def test_a_ratio_is_not_proved_above_what_it_attains(large):
    # The third term of B is below the least normal number, and the last two cancel.
    rows = np.array([[1.0, 0], [0, 1], [0.05, 0], [0.7, 0.3], [0.7, 0.3]])
    unit = 2.0**-1005
    metric = jaxeig.CP(unit * np.array([0.3, 1, 1, large, -large]), rows, 4)
    solution = jaxeig.solve(jaxeig.Packed([2.0**-700, 0, 0, 0, 0], 4), metric=metric)
    exact = 2.0**305 / (0.3 + 0.05**4)  # on the first axis
    assert solution.bound >= exact and solution.certified == (large == 0)
    assert abs(solution.value - exact) <= solution.gap
