"""`solve_rotation`, against the SVD, SciPy's local solver and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import jaxeig

pytestmark = pytest.mark.filterwarnings("error")


def nearest(matrix):
    u, _, vt = jnp.linalg.svd(matrix)
    return (u * jnp.array([1, 1, jnp.linalg.det(u @ vt)])) @ vt


def test_slips_are_answered_at_once():
    with pytest.raises(TypeError, match="must be a function"):
        jaxeig.solve_rotation(np.eye(3))
    with pytest.raises(ValueError, match="limit of 8"):
        jaxeig.solve_rotation(jnp.trace, 9)
    with pytest.raises(ValueError, match="add up its terms"):
        jaxeig.solve_rotation(lambda r: r[0])


@pytest.mark.slow
def test_a_linear_cost_has_the_answer_and_the_derivatives_of_the_svd():
    rng = np.random.default_rng(0)
    matrices, probe = rng.normal(size=(3, 3, 3)), np.float32(rng.normal(size=(3, 3)))
    matrices[2] = np.nan

    def ours(matrix):
        found = jaxeig.solve_rotation(lambda r: jnp.sum(matrix * r), 1, "largest")
        return found.value + jnp.sum(probe * found.rotation), found

    def theirs(matrix):
        return jnp.sum((matrix + probe) * nearest(matrix))

    with jax.enable_x64(False):
        inside_out = jax.vmap(jax.grad(jax.jit(ours), has_aux=True))
        slopes, found = inside_out(jnp.asarray(matrices))
    assert found.rotation.dtype == np.float32 and found.certified.tolist() == [True, True, False]
    assert found.status[2] == jaxeig.Status.NONFINITE and not slopes[2].any()
    for at, matrix in enumerate(np.float64(np.float32(matrices[:2]))):
        one, rotation = found.member(at), nearest(matrix)
        np.testing.assert_allclose(one.rotation, rotation, atol=2e-7)
        np.testing.assert_allclose(
            Rotation.from_quat(one.quaternion).as_matrix(), rotation, atol=3e-7
        )
        np.testing.assert_allclose(slopes[at], jax.grad(theirs)(matrix), rtol=1e-5, atol=1e-6)
        assert 0 <= float(one.bound) - np.sum(matrix * rotation) < 1e-6 and "proved" in repr(one)


@pytest.mark.slow
def test_stiff_fits_in_float32_are_proved_and_differentiable():
    rng, truth = np.random.default_rng(0), Rotation.random(8, rng=1)
    weights = np.ones((4, 3), np.float32)
    weights[0, 0] = 100
    before = rng.normal(size=(8, 4, 3)).astype(np.float32)
    after = np.float32(before @ truth.as_matrix().mT + 0.01 * rng.normal(size=(8, 4, 3)) / weights)

    def fit(before, after):
        found = jaxeig.solve_rotation(lambda r: jnp.sum((weights * (before @ r.T - after)) ** 2))
        return found.rotation[0, 1], found

    def local(at, after):
        def residuals(v):
            return (weights * (Rotation.from_rotvec(v).apply(before[at]) - after)).ravel()

        tight = dict(xtol=1e-15, ftol=1e-15, gtol=1e-15, jac="3-point")
        best = least_squares(residuals, truth[at].as_rotvec(), **tight)
        return 2 * best.cost, Rotation.from_rotvec(best.x).as_matrix()

    with jax.enable_x64(False):
        slopes, found = jax.jit(jax.vmap(jax.grad(fit, 1, has_aux=True)))(before, after)
    values, rotations = zip(*map(local, range(8), after, strict=True), strict=True)
    assert found.certified.all() and np.all(np.float64(found.bound) <= values)
    np.testing.assert_allclose(found.value, values, rtol=1e-5)
    np.testing.assert_allclose(found.rotation, rotations, atol=1e-6)
    step = 1e-4 * rng.normal(size=(4, 3))
    change = (local(0, after[0] + step)[1] - local(0, after[0] - step)[1])[0, 1] / 2
    assert np.sum(slopes[0] * step) == pytest.approx(change, rel=1e-3)


@pytest.mark.slow
def test_two_best_rotations_are_proved():
    matrix = np.random.default_rng(0).normal(size=(12, 6))
    found = jaxeig.solve_rotation(lambda r: jnp.sum((matrix @ r[:, :2].ravel()) ** 2))
    columns = Rotation.random(10**5, rng=0).as_matrix()[..., :2].reshape(-1, 6)
    sampled = np.sum((columns @ matrix.T) ** 2, axis=1).min()
    assert found.certified and 0.98 * sampled < found.bound <= sampled


@pytest.mark.slow
def test_another_cost_is_refused_and_a_tolerance_is_held():
    def spiked(r):
        return -jnp.trace(r) + jnp.maximum(jnp.trace(r) - 2.9999, 0)

    with jax.enable_x64(False):
        for cost in (lambda r: r[0, 0] ** 2, spiked):
            with pytest.raises(ValueError, match="no polynomial of degree 1"):
                jaxeig.solve_rotation(cost, 1)
        loose, tight = (
            jaxeig.solve_rotation(lambda r: jnp.trace(r) / 7, 1, "magnitude", rtol=rtol)
            for rtol in (1e-6, 1e-10)
        )
    assert loose.certified and not tight.certified and 0 <= float(loose.bound) - 3 / 7 < 4e-7
