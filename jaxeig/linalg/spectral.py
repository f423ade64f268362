"""Proved upper bounds on the top of a spectrum.

An eigensolver only estimates λ_max. A Cholesky factorisation of σI − B that runs to its end
proves λ_max ≤ σ up to its backward error, |E| ≤ γ|L||L|ᵀ (Demmel, 1989).
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxeig import _control as control
from jaxeig import _numerics as num

BISECTIONS = 6


def top_bound(matrix: Array, floor: Array, slack: Array, steps: Array | int = BISECTIONS) -> Array:
    """An upper bound on λ_max of a symmetric matrix; infinite if the matrix is not finite.

    It is floor + slack and a rounding allowance if that can be proved. Otherwise `steps`
    bisections look between there and the Frobenius norm.
    """
    dtype = matrix.dtype
    ceiling = frobenius_bound(matrix)

    def unfinished(state: tuple[Array, ...]) -> Array:
        step, low, high, _ = state
        return (step <= steps) & (low < high) & (high < jnp.inf)

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        step, low, high, best = state
        # Bisect the logarithm of the excess over the floor, within three decades of the ceiling.
        excess = jnp.where(step == 0, low, jnp.sqrt(jnp.maximum(low, high / 1024) * high))
        shift = floor + excess
        factor = shifted_cholesky(matrix, shift)
        error = num.rounding(len(matrix) + 2, dtype) * _absolute_gram_norm(factor)
        bound = shift + (error + 2 * num.eps(dtype) * jnp.abs(shift))
        proved = bound < jnp.inf
        low, high = jnp.where(proved, low, excess), jnp.where(proved, excess, high)
        return step + 1, low, high, jnp.where(bound < best, bound, best)

    start = jnp.int32(0), jnp.asarray(slack, dtype), ceiling - floor, ceiling
    return or_infinity(control.while_loop(unfinished, attempt, start)[-1])


def singular_bound(
    matrix: Array, floor: Array, slack: Array, steps: Array | int = BISECTIONS
) -> Array:
    """`top_bound` for the largest singular value of a wide matrix, through its Gram matrix."""
    floor = jnp.maximum(floor, 0)
    square = top_bound(num.dot(matrix, matrix.T), floor**2, slack * (2 * floor + slack), steps)
    error = num.rounding(matrix.shape[1], matrix.dtype) * _absolute_gram_norm(matrix)
    return or_infinity(jnp.sqrt(square + error) * (1 + 2 * num.eps(matrix.dtype)))


def shifted_cholesky(matrix: Array, shift: Array) -> Array:
    """The Cholesky factor of shift·I − matrix; NaN where that is not positive definite."""
    shifted = jnp.where(jnp.eye(len(matrix), dtype=bool), shift - matrix, -matrix)
    return lax.linalg.cholesky(shifted, symmetrize_input=False)


def frobenius_bound(array: Array) -> Array:
    """The Euclidean norm of all entries, rounded up."""
    return num.length(array, None) * (1 + num.rounding(array.size, array.dtype))


def or_infinity(bound: Array) -> Array:
    """NaN says nothing, and as a bound that is infinity."""
    return jnp.where(jnp.isnan(bound), jnp.inf, bound)


def _absolute_gram_norm(matrix: Array) -> Array:
    """An upper bound on the spectral norm of |B||B|ᵀ, by Collatz–Wielandt; NaN if B holds any."""
    size = jnp.abs(matrix)
    # The row sums are near the Perron vector. Any positive vector gives a valid bound.
    weights = num.dot(size, jnp.sum(size, axis=0)) + num.eps(matrix.dtype)
    ratios = num.dot(size, num.dot(weights, size)) / weights
    # Not every backend's `max` passes NaN on, but every sum does.
    largest = jnp.max(ratios) + 0 * jnp.sum(ratios)
    return largest * (1 + 2 * num.rounding(max(matrix.shape), matrix.dtype))
