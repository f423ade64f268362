"""Spikes in a large tensor, read from the Gram matrix G of its slices.

A rank-one term of height λ along y adds λ² to yᵀGy, while noise leaves a narrow, even band of
eigenvalues. So G shows spikes that random starts would miss (Richard and Montanari, 2014).
"""

import jax.numpy as jnp
from jax import Array

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.dense import Dense, by_symmetry

SLICES = 16
_AXES = [-1, -2, -3, -4, 0]  # the weakest too: a spike may lie where the noise does not reach


def from_gram(tensor: AbstractTensor, gram: Array, x0: Array | None) -> tuple[Array, Array]:
    """Starts from the eigenvectors of G, and whether the first is a lone spike in noise.

    A multistart search could add nothing to a lone spike, unless `x0` points somewhere else.
    """
    return _examine(tensor, gram, x0, 0.75, 1.25)


def from_slices(tensor: Dense, slices: Array, x0: Array | None) -> tuple[Array, Array]:
    """A cubic's spike, and whether it is alone, from an estimate of G by `SLICES` slices.

    That weighs each spike by a random factor, which is below an eighth about once in 10⁵ times.
    """
    rows = slices.reshape(tensor.dim, -1).astype(jnp.float32)
    gram = num.dot(rows, rows.T).astype(tensor.dtype) * (tensor.dim / slices.shape[1])
    found, alone = _examine(tensor, gram, x0, 1 / 8, 1.6)
    return found[:, 0], alone & by_symmetry(tensor, lambda: True, lambda: False)


def _examine(
    tensor: AbstractTensor, gram: Array, x0: Array | None, widest: float, skew: float
) -> tuple[Array, Array]:
    """The band of the noise may be `widest` times the square of the spike, and `skew` times
    as wide on one side of its mean as on the other.
    """
    levels, vectors = jnp.linalg.eigh(gram.astype(jnp.float32))
    axes = num.unit(vectors[:, _AXES].astype(gram.dtype))
    middle, gap = jnp.mean(levels[:-1]), levels[-1] - levels[-2]
    above, below = levels[-2] - middle, middle - levels[0]
    width = jnp.maximum(above, below)

    def sharpen(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        gradient = tensor.contract(pair[0])
        return num.unit(gradient), num.dot(gradient, pair[0])

    hopeful = 4 * widest * gap > width  # or else one of the tests below fails
    x, value = control.fori_loop(0, 2 * hopeful, sharpen, (axes[:, 0], 0 * gram[0, 0]))
    outlier = (gap > value**2 / 4) & (jnp.abs(num.dot(x, axes[:, 0])) > 0.8)
    # The rest must look like noise, in a band too narrow to hide a higher spike.
    noise = (width < skew * jnp.minimum(above, below)) & (width < widest * value**2)
    agreed = x0 is None or jnp.abs(num.dot(x0, x)) > 0.9
    return jnp.column_stack([x, axes]), (value > 0) & outlier & noise & agreed
