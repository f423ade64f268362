import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeig


def gaussian(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape)


def quick(array, **options):
    return jaxeig.solve(array, certify=False, **options)


@pytest.mark.parametrize(
    "shape, options",
    [
        ((3, 3, 3), {}),
        ((4, 4, 4, 4), {"which": "smallest"}),
        ((70, 70), {"which": "magnitude"}),
        pytest.param((3, 3, 3, 3), {"solver": jaxeig.ADMM()}, marks=pytest.mark.slow),
        pytest.param((2,) * 5, {"solver": jaxeig.Ascent()}, marks=pytest.mark.slow),
    ],
)
def test_first_and_second_derivatives_match_finite_differences(shape, options):
    base, directions = gaussian(0, *shape), gaussian(1, *shape, 2)

    def pair(t):
        solution = quick(base + directions @ t, **options)
        return jnp.append(solution.vector, solution.value)

    @jax.jit
    def derivatives(t):
        return pair(t), jax.jacrev(pair)(t), jax.hessian(pair)(t)

    _, first, second = derivatives(np.zeros(2))
    for axis, step in enumerate(1e-5 * np.eye(2)):
        ahead, behind = derivatives(step), derivatives(-step)
        np.testing.assert_allclose(
            (ahead[0] - behind[0]) / 2e-5, first[:, axis], rtol=1e-5, atol=1e-7
        )
        np.testing.assert_allclose(
            (ahead[1] - behind[1]) / 2e-5, second[..., axis], rtol=1e-4, atol=1e-5
        )


def test_the_gradient_is_the_outer_power_even_where_every_point_is_a_maximiser():
    sphere = np.multiply.outer(np.eye(3), np.eye(3))
    arrays = np.stack(
        [gaussian(0, 3, 3, 3, 3), 0 * sphere, sphere, 1e200 * gaussian(1, 3, 3, 3, 3)]
    )

    @jax.jit
    @jax.vmap
    def gradients(array):
        solution, back = jax.vjp(lambda a: (lambda s: (s.value, s.vector))(quick(a)), array)
        return solution[1], jax.grad(lambda a: quick(a).value)(array), back((0.0, jnp.ones(3)))[0]

    vectors, of_value, of_vector = gradients(arrays)
    np.testing.assert_allclose(
        of_value, np.einsum("bi,bj,bk,bl->bijkl", *[vectors] * 4), atol=1e-14
    )
    assert np.isfinite(of_vector).all()
    np.testing.assert_allclose(of_vector[1:3], 0, atol=1e-15)  # flat directions do not move


@pytest.mark.parametrize(
    "dim, which, pose",
    [
        (4, "largest", lambda a: dict(tensor=a)),
        (4, "smallest", lambda a: dict(tensor=a)),
        (70, "magnitude", lambda a: dict(tensor=a)),
        pytest.param(
            4, "largest", lambda a: dict(tensor=a, metric=np.eye(4)), marks=pytest.mark.slow
        ),
        pytest.param(
            4,
            "smallest",  # of degree 4, with the same values on the sphere
            lambda a: dict(tensor=jaxeig.Polynomial([a, np.multiply.outer(*[np.eye(4)] * 2)], -1)),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_damping_is_added_to_the_curvature_of_a_nearly_flat_optimum(dim, which, pose):
    levels = 1 + 1e-3 * np.append(np.arange(dim - 1), 2 * dim)
    change, place = gaussian(0, dim, dim), 0 if which == "smallest" else dim - 1
    change += change.T

    def pair(matrix):
        solution = jaxeig.solve(**pose(matrix), which=which, certify=False, damping=0.25)
        return solution.value, solution.vector

    (value, _), (d_value, d_vector) = jax.jvp(pair, (np.diag(levels),), (change,))
    # First-order perturbation of a matrix, where f curves by twice each gap.
    expected = np.sign(place - 0.5) * 2 * change[place] / (2 * abs(levels - levels[place]) + 0.25)
    np.testing.assert_allclose([value, d_value], [levels[place], change[place, place]], atol=1e-9)
    np.testing.assert_allclose(d_vector, expected * (np.arange(dim) != place), atol=1e-8)


def test_damping_is_refused_where_it_would_mean_nothing():
    with pytest.raises(ValueError, match="damping must be zero or more"):
        jaxeig.solve(np.eye(2), damping=-1.0)
    with pytest.raises(ValueError, match="damping needs the sphere"):
        jaxeig.solve(np.eye(2), metric="H", damping=1.0)


def test_reverse_mode_through_scan_and_a_batch_matches_forward_differences():
    arrays, change = gaussian(0, 5, 3, 3, 3), gaussian(1, 5, 3, 3, 3)

    @jax.jit
    @jax.value_and_grad
    def loss(arrays):
        def deflate(rest, _):
            solution = quick(rest, order=3)
            term = jnp.einsum("b,bi,bj,bk->bijk", solution.value, *[solution.vector] * 3)
            return rest - term, solution.value

        return jnp.sum(jax.lax.scan(deflate, arrays, length=2)[1])

    difference = (loss(arrays + 1e-6 * change)[0] - loss(arrays - 1e-6 * change)[0]) / 2e-6
    assert np.vdot(loss(arrays)[1], change) == pytest.approx(float(difference), rel=1e-6)


def test_float32_derivatives_match_float64():
    array, change = gaussian(0, 3, 3, 3), gaussian(1, 3, 3, 3)
    small = (1e-25 * array).astype(np.float32), (1e-25 * change).astype(np.float32)
    rough = jax.jvp(lambda a: quick(a).vector, small[:1], small[1:])[1]
    ahead, behind = (jaxeig.solve(array + h * change).vector for h in (1e-6, -1e-6))
    assert rough.dtype == np.float32
    np.testing.assert_allclose(rough, (ahead - behind) / 2e-6, atol=1e-4)


@pytest.mark.slow
def test_a_contraction_by_fft_is_differentiable():
    class Convolution(jaxeig.AbstractTensor):
        def __init__(self, generator):
            self.generator, self.order, self.dim = generator, 3, len(generator) // 3 + 1

        def contract(self, x):
            size = len(self.generator)
            square = jnp.conj(jnp.fft.rfft(x, size)) ** 2
            return jnp.fft.irfft(jnp.fft.rfft(self.generator) * square, size)[: self.dim]

    generator, index = gaussian(0, 10), sum(np.indices((4, 4, 4)))
    by_fft = jax.grad(lambda g: quick(Convolution(g)).vector[0])(generator)
    np.testing.assert_allclose(by_fft, jax.grad(lambda g: quick(g[index]).vector[0])(generator))
