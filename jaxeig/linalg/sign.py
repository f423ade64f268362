"""The positive part of a symmetric matrix, by matrix products alone.

It is (M + M·sign M)/2, and the sign comes from the scaled Newton–Schulz iteration of Chen and Chow
(2014). On a batch of small matrices that is several times as quick as `eigh`, on any device.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control
from jaxeig._support import numerics as num

_ACCURACY = 1e-2  # of the sign after the last round


def positive_part(matrix: Array, rounds: Array) -> Array:
    """Each round takes two products, and resolves eigenvalues that are 2.5 times as small."""
    factors = jnp.asarray(_factors(), matrix.dtype)
    most = 14 if matrix.dtype == np.float32 else len(factors)  # the rest would resolve rounding

    def sharpen(left: Array, sign: Array) -> Array:
        factor = factors[-1 - left]
        return 1.5 * factor * sign - 0.5 * factor**3 * num.dot(sign, num.dot(sign, sign))

    scaled = matrix / (num.length(matrix, None) + float(jnp.finfo(matrix.dtype).tiny))
    sign = control.fori_loop(-jnp.minimum(rounds, most), 0, sharpen, scaled)
    part = matrix + num.dot(matrix, sign)
    return (part + part.T) / 4


@functools.cache
def _factors() -> np.ndarray:
    """The scaling of each round, from the last to the first."""
    factors, reached = [], 1 - _ACCURACY
    for _ in range(28):
        # The least eigenvalue `low` from which the best scaling reaches that of the next round.
        low = reached
        for _ in range(100):
            factor = min(math.sqrt(3 / (1 + low + low * low)), 1.7)
            low = reached / (0.5 * factor * (3 - (factor * low) ** 2))
        factors.append(factor)
        reached = low
    return np.array(factors)
