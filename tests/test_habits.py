"""What all calls and results have in common."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from storages import example

import jaxeig
from jaxeig import Status

slow = pytest.mark.slow
CUBIC = example("cp", 3, 2)[1]
MATRIX = np.array([[3.0, 1, 0, 0], [1, 2, 0.5, 0], [0, 0.5, 1, 0.2], [0, 0, 0.2, 4]])
STIFFNESS = np.diag([3.0, 2, 1, 2, 2.5, 1.5]) + 0.2
CALLS = {
    "solve": (MATRIX, lambda a: jaxeig.solve(a, order=2, certify=False)),
    "metric": (MATRIX, lambda a: jaxeig.solve(np.diag([1.0, 2, 3, 4]), metric=a, certify=False)),
    "eigenpairs": (MATRIX, lambda a: jaxeig.eigenpairs(a, 2)),
    "local_maxima": (CUBIC, lambda a: jaxeig.local_maxima(a, 2, order=3)),
    "blocks": (MATRIX, lambda a: jaxeig.solve_blocks(a, "xy", certify=False)),
    "state": (MATRIX, lambda a: jaxeig.solve_product_state(a, (2, 2), certify=False)),
    "rank_one": (MATRIX[:3], lambda a: jaxeig.rank_one(a, order=2, certify=False)),
    "decompose": (CUBIC, lambda a: jaxeig.decompose(a, 1, order=3)),
    "copositivity": (MATRIX[:2, :2], lambda a: jaxeig.copositivity(a, order=2, certify=False)),
    "elastic": (STIFFNESS, jaxeig.elastic_extremes),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[slow] * (name != "eigenpairs")) for name in CALLS]
)
def test_a_nan_member_has_a_status_and_adds_nothing_to_a_gradient(name):
    array, call = CALLS[name]

    def loss(shift, second, weights):
        found = call(jnp.stack([array, second]) + shift)
        total = 0.0
        for leaf in jax.tree.leaves(found):
            if jnp.issubdtype(leaf.dtype, jnp.inexact):
                first = leaf.real.reshape(2, -1)[:, 0]
                total += jnp.sum(weights * jnp.where(jnp.isfinite(first), first, 0))
        return total, found

    slope = jax.grad(loss, has_aux=True)
    gradient, found = slope(0 * array, np.nan * array, np.ones(2))
    expected, _ = slope(0 * array, array, np.array([1.0, 0.0]))
    assert np.abs(expected).max() > 0.01
    np.testing.assert_allclose(gradient, expected, rtol=1e-6, atol=1e-9)

    assert found.status.tolist() == [Status.CONVERGED, Status.NONFINITE]
    assert "of a batch of shape (2,)" in repr(found) and "1 CONVERGED, 1 NONFINITE" in repr(found)
    one = found.member(0)
    assert type(one) is type(found) and one.status == 0 and "batch" not in repr(one)
    for part, whole in zip(jax.tree.leaves(one), jax.tree.leaves(found), strict=True):
        np.testing.assert_array_equal(part, whole[0])
    assert Status.NONFINITE.message in repr(found.member(-1))
    assert type(found).__name__ in repr(jax.eval_shape(lambda: found))
    with pytest.raises(IndexError):
        found.member(2)
    with pytest.raises(TypeError, match="only a batch"):
        one.member(0)


@pytest.mark.parametrize("call", [jaxeig.eigenpairs, lambda a, _: jaxeig.local_maxima(a, 1)])
def test_an_eigenvalue_that_overflows_has_a_status(call):
    array = np.full((2, 2) if call is jaxeig.eigenpairs else 2, 3e38, np.float32)
    found = call(array, None)
    assert found.status == Status.NONFINITE and not found.valid.any()
    assert not getattr(found, "complete", False)


def test_a_linear_form_has_one_maximum_and_one_minimum():
    slopes = np.array([[3.0, 0, 0, 4, 0], [0, 0, 0, 0, 0]])
    for which, sign in (("largest", 1), ("smallest", -1)):
        found = jaxeig.local_maxima(slopes, 2, which, order=1)
        assert found.valid.tolist() == [[True, False], [False, False]]
        np.testing.assert_allclose(found.values[0], [5 * sign, 0])
        np.testing.assert_allclose(found.vectors[0, 0], sign * slopes[0] / 5)


@slow
@pytest.mark.parametrize("dim", [3, 4])
def test_local_minima_and_their_derivatives(dim):
    def minima(weights):
        return jaxeig.local_maxima(jaxeig.CP(weights, np.eye(dim), 4), dim, "smallest").values

    # Σ wᵢxᵢ⁴ with negative weights has the minimum wᵢ on each axis, and no other.
    weights = -np.arange(1.0, dim + 1)
    np.testing.assert_allclose(minima(weights), weights[::-1])
    np.testing.assert_allclose(jax.jacfwd(minima)(weights), np.eye(dim)[::-1], atol=1e-12)


@slow
def test_empty_voxels_change_no_other():
    rng = np.random.default_rng(0)
    tissue, voxels = rng.normal(size=(200, 15)).astype(np.float32), np.zeros((600, 15), np.float32)
    places = rng.permutation(600)
    voxels[places[:200]], voxels[places[200]] = tissue, np.nan
    found = jax.jit(lambda a: jaxeig.local_maxima(jaxeig.Packed(a, 4), 2))(voxels)
    highest = jaxeig.solve(jaxeig.Packed(tissue, 4), certify=False).value
    np.testing.assert_allclose(found.values[places[:200], 0], highest, atol=1e-5)
    assert not found.valid[places[200:]].any()
    assert np.flatnonzero(found.status == Status.NONFINITE).tolist() == [places[200]]


def test_short_forms_of_options():
    matrix = np.diag([3.0, 1.0, -4.0])
    assert jaxeig.solve(matrix, certify=True).certified
    stuck = jaxeig.solve(matrix, num_starts=0, x0=[0.0, 1.0, 0.0], certify=False)
    searched = jaxeig.solve(matrix, solver=jaxeig.Auto(0), x0=[0.0, 1.0, 0.0], certify=False)
    assert (stuck.value, stuck.num_steps) == (searched.value, searched.num_steps)
    with pytest.raises(ValueError, match="pass x0"):
        jaxeig.solve_blocks(matrix, "xy", num_starts=0)
    with pytest.raises(ValueError, match="default solver"):
        jaxeig.solve(matrix, solver=jaxeig.ADMM(), num_starts=4)


@slow
@pytest.mark.parametrize("kind", ["array", "storage"])
def test_damping_a_rank_one_fit(kind):
    def entry(tilt):
        array = -jnp.array([[3.0, tilt], [tilt, 1.0]])
        tensor = array if kind == "array" else jaxeig.Dense(array)
        return jaxeig.rank_one(tensor, certify=False, damping=4.0).factors[0][1]

    # The eigenvalues are 2 apart, and damping adds 4 over the order.
    assert jax.grad(entry)(0.0) == pytest.approx(1 / (2 + 4 / 2))
