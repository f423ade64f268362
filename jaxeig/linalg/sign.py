"""The positive part of a symmetric matrix, by matrix products alone.

It is (M + M·sign M)/2, and the sign comes from the scaled Newton–Schulz iteration of Chen and Chow
(2014). On a batch of small matrices that is several times as quick as `eigh`, on any device.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control, platforms
from jaxeig._support import numerics as num

_SHORT_SIDE = 21
_ACCURACY = 1e-2  # of the sign after the last round


def positive_part(matrix: Array, rounds: Array) -> Array:
    """Each round takes two products, and resolves eigenvalues that are 2.5 times as small."""
    most = 14 if matrix.dtype == np.float32 else len(_factors())  # the rest would resolve rounding
    scaled = matrix / (num.length(matrix, None) + float(jnp.finfo(matrix.dtype).tiny))
    rounds = jnp.minimum(rounds, most)
    if len(matrix) > _SHORT_SIDE or platforms.is_for_accelerators():
        sign = _sign(num.dot, scaled, rounds)
    else:
        sign = control.members_last(functools.partial(_sign, num.short_dot))(scaled, rounds)
    part = matrix + num.dot(matrix, sign)
    return (part + part.T) / 4


def _sign(dot: Callable[[Array, Array], Array], scaled: Array, rounds: Array) -> Array:
    """Batch axes, if any, come last. A member with fewer rounds joins later."""
    factors = jnp.asarray(_factors(), scaled.dtype)

    def sharpen(left: Array, sign: Array) -> Array:
        factor = factors[-1 - left]
        sharper = 1.5 * factor * sign - 0.5 * factor**3 * dot(sign, dot(sign, sign))
        return jnp.where(left + rounds >= 0, sharper, sign)

    return control.fori_loop(-jnp.max(rounds), 0, sharpen, scaled)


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
