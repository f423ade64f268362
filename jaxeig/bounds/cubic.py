"""The aligned multiplier of a cubic form, which needs only two n × n matrices.

Let B = A·x, λ = xᵀBx, P = I − xxᵀ and C = PBP. If x is an eigenvector, the multiplier
Λ_ijk = A_ijk − x_i C_jk + (x_j C_ik + x_k C_ij)/2 has the form f, and with G the Gram matrix of
A's slices, ΛΛᵀ = λ²xxᵀ + PGP + 5C²/2. If x leaves a residual r, it is an eigenvector of
f(y) − 3(r·y)(x·y)², which has the same C, no larger PGP, and lies within 2‖r‖/√3 of f.
"""

import jax.numpy as jnp
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.linalg import spectral


def bound(gram: Array, matrix: Array, x: Array, drift: Array | float) -> Array:
    """An upper bound on max |f| for a symmetric A, from G, B and a unit vector x.

    `drift` bounds the rounding error of G in the spectral norm, relative to its trace.
    """
    n, dtype = len(x), x.dtype
    used = jnp.sum((jnp.diagonal(gram) != 0) | (x != 0), dtype=dtype)  # zeros round nothing
    step = jnp.minimum((used + 4) * 0.505 * num.eps(dtype), num.rounding(n, dtype))
    square = jnp.trace(gram) * (1 + 2 * drift + 2 * step)  # at least ‖A‖²
    away = jnp.eye(n, dtype=dtype) - jnp.outer(x, x)
    gradient, inner = num.dot(matrix, x), num.dot(away, num.dot(matrix, away))
    value = num.dot(gradient, x)
    # What rounding, and a length of x that is not quite 1, can do to B and what is made of it.
    error = step * (jnp.sqrt(square) + 4 * num.length(matrix, None))
    rest = num.dot(away, num.dot(gram, away)) + 2.5 * num.dot(inner, inner.T)
    lost = (2 * drift + 24 * step) * square
    peak = jnp.abs(value)
    top = spectral.top_bound((rest + rest.T) / 2, 0.98 * peak**2, num.eps(dtype) * peak**2)
    reach = jnp.maximum(peak + error, jnp.sqrt(top + lost) + 5 * error)
    slope = num.length(gradient - value * x) + 2 * error
    return spectral.or_infinity((reach + 1.16 * slope) * (1 + 4 * num.eps(dtype)))
