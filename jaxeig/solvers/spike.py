"""Spikes in a large tensor, read from the Gram matrix G of its slices.

A rank-one term of height λ along y adds λ² to yᵀGy, while noise leaves a narrow, even band of
eigenvalues. So G shows spikes that random starts would miss (Richard and Montanari, 2014).
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeig._support import control, noise
from jaxeig._support import numerics as num
from jaxeig.linalg import lapack, leading
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.dense import Dense, by_symmetry
from jaxeig.tensors.kernels import arrays

SLICES = 16
# An estimate of G weighs each spike by a random factor. After one, two and three sets of `SLICES`
# slices, that is below these numbers about once in 10⁵ times.
_LEAST_WEIGHTS = np.array([0.125, 0.26, 0.35], np.float32)
_AXES = [-1, -2, -3, -4, 0]  # the weakest too: a spike may lie where the noise does not reach
_POWER_STEPS = 16


def from_gram(tensor: AbstractTensor, gram: Array, x0: Array | None) -> tuple[Array, Array]:
    """Starts from the eigenvectors of G, and whether the first is a lone spike in noise.

    A multistart search could add nothing to a lone spike, unless `x0` points somewhere else.
    """
    levels, vectors = _eigh(gram.astype(jnp.float32))
    axes = num.unit(vectors[:, _AXES].astype(gram.dtype))
    x, alone = _examine(tensor, levels, axes[:, 0], x0, widest=0.75, skew=1.25, steps=2)
    return jnp.column_stack([x, axes]), alone


def from_slices(tensor: Dense, slices: Array, x0: Array | None) -> tuple[Array, Array]:
    """A cubic's spike, and whether it is alone, from an estimate of G by random slices.

    `slices` is the first set. Each further one costs a pass, and is taken if it might decide.
    """
    n, rounds = tensor.dim, len(_LEAST_WEIGHTS)

    def one_round(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, total = state[0] + 1, state[1]

        def fresh(_: Array) -> Array:
            mixture = noise.normal(noise.seed_of(None), count, n, SLICES, tensor.dtype)
            products = arrays.times_last(tensor.array, mixture * (n**-0.5 / 1.155))
            return products.reshape(slices.shape) * tensor.factor

        rows = control.run_if(count > 1, fresh, slices).reshape(n, -1).astype(jnp.float32)
        total += num.dot(rows, rows.T)
        gram = total * (n / SLICES / count.astype(total.dtype))
        levels = _eigh(gram)[0]
        middle = levels[n // 2]

        # Only an outlier is of use, and from the middle of the band that is quickly found.
        shifted = gram - middle * num.identity(n, gram.dtype)
        matvec = functools.partial(num.dot, shifted / num.power_of_two(levels[-1]))
        axis = leading.powered(matvec, noise.fixed(n, gram.dtype), _POWER_STEPS)
        widest = jnp.asarray(_LEAST_WEIGHTS)[count - 1]
        x, alone = _examine(tensor, levels, axis.astype(tensor.dtype), x0, widest, 1.6, steps=1)
        last_width = (levels[-2] - middle) * jnp.sqrt(count.astype(total.dtype) / rounds)
        is_promising = last_width < 1.25 * _LEAST_WEIGHTS[-1] * (levels[-1] - middle)
        return count, total, x, alone, ~alone & is_promising & (count < rounds)

    symmetric = jnp.asarray(by_symmetry(tensor, lambda: True, lambda: False))
    zeros = jnp.zeros((n, n), jnp.float32), jnp.zeros(n, tensor.dtype)
    first: tuple[Array, ...] = jnp.int32(0), *zeros, jnp.bool_(False), symmetric
    return control.while_loop(lambda state: state[-1], one_round, first)[2:4]  # type: ignore[return-value]


def _eigh(gram: Array) -> tuple[Array, Array]:
    """Past 256 rows, JAX's own choice of method takes a TPU's compiler minutes."""
    default = functools.partial(lax.linalg.eigh, symmetrize_input=False)
    jacobi = functools.partial(default, implementation=lax.linalg.EighImplementation.JACOBI)
    by_platform = functools.partial(lax.platform_dependent, tpu=jacobi, default=default)
    vectors, levels = lapack.one_at_a_time(lambda one: by_platform(one))(gram)
    return levels, vectors


def _examine(
    tensor: AbstractTensor,
    levels: Array,
    axis: Array,
    x0: Array | None,
    widest: Array | float,
    skew: float,
    steps: int,
) -> tuple[Array, Array]:
    """Take power steps from G's leading eigenvector, and judge its eigenvalues `levels`.

    The band of the noise may be `widest` times the square of the spike, and `skew` times as wide
    on one side of its mean as on the other.
    """
    middle, gap = jnp.mean(levels[:-1]), levels[-1] - levels[-2]
    above, below = levels[-2] - middle, middle - levels[0]
    width = jnp.maximum(above, below)

    def sharpen(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        gradient = tensor.contract(pair[0])
        value = num.dot(gradient, pair[0])  # at an odd order, the next point has the other sign
        return num.unit(gradient), jnp.abs(value) if tensor.order % 2 else value

    is_promising = 4 * widest * gap > width  # or else one of the tests below fails
    turns = steps * is_promising.astype(jnp.int32)
    x, value = control.fori_loop(np.int32(0), turns, sharpen, (axis, 0 * axis[0]))
    outlier = (gap > value**2 / 4) & (jnp.abs(num.dot(x, axis)) > 0.8)
    # The rest must look like noise, in a band too narrow to hide a higher spike.
    even = (width < skew * jnp.minimum(above, below)) & (width < widest * value**2)
    agreed = x0 is None or jnp.abs(num.dot(x0, x)) > 0.9
    return x, (value > 0) & outlier & even & agreed
