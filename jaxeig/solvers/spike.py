"""Spikes in a large tensor, read from the Gram matrix G of its slices.

A rank-one term of height λ along y adds λ² to yᵀGy, while noise leaves a narrow, even band of
eigenvalues. So G shows spikes that random starts would miss (Richard and Montanari, 2014).
"""

import jax.numpy as jnp
from jax import Array

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.tensors.base import AbstractTensor

_AXES = [-1, -2, -3, -4, 0]  # the weakest too: a spike may lie where the noise does not reach


def survey(tensor: AbstractTensor, gram: Array, x0: Array | None) -> tuple[Array, Array]:
    """Starts from the eigenvectors of G, and whether the first is a lone spike in noise.

    A race could add nothing to a lone spike, unless `x0` points somewhere else.
    """
    levels, vectors = jnp.linalg.eigh(gram.astype(jnp.float32))
    axes = num.unit(vectors[:, _AXES].astype(gram.dtype))

    def sharpen(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        gradient = tensor.contract(pair[0])
        return num.unit(gradient), num.dot(gradient, pair[0])

    x, value = control.fori_loop(0, 2, sharpen, (axes[:, 0], gram[0, 0]))
    middle = jnp.mean(levels[:-1])
    above, below = levels[-2] - middle, middle - levels[0]
    outlier = (levels[-1] - levels[-2] > value**2 / 4) & (jnp.abs(num.dot(x, axes[:, 0])) > 0.8)
    # The rest must look like noise, in a band too narrow to hide a higher spike.
    width = jnp.maximum(above, below)
    noise = (width < 1.25 * jnp.minimum(above, below)) & (width < 0.75 * value**2)
    agreed = x0 is None or jnp.abs(num.dot(x0, x)) > 0.9
    return jnp.column_stack([x, axes]), (value > 0) & outlier & noise & agreed
