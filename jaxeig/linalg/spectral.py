"""Proved upper bounds on the top of a spectrum.

An eigensolver only estimates λ_max. A Cholesky factorisation of σI − B that runs to its end
proves λ_max ≤ σ up to its backward error, |E| ≤ γ|L||L|ᵀ (Demmel, 1989).
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.linalg import elimination, lapack

BISECTIONS = 6
_ELIMINATED_SIZE = 21


def top_bound(matrix: Array, floor: Array, slack: Array, steps: Array | int = BISECTIONS) -> Array:
    """An upper bound on λ_max of a symmetric matrix; infinite if the matrix is not finite.

    It is floor + slack and a rounding allowance if that can be proved. Otherwise `steps`
    bisections look between there and the Frobenius norm.
    """
    dtype, ceiling = matrix.dtype, frobenius_bound(matrix)

    # The state is one array, since each scalar of a loop costs the compiler a kernel of its own.
    def unfinished(state: Array) -> Array:
        step, low, high, _ = state
        return (step <= steps) & (low < high) & (high < jnp.inf)

    def attempt(state: Array) -> Array:
        step, low, high, best = state
        # Bisect the logarithm of the excess over the floor, within three decades of the ceiling.
        excess = jnp.where(step == 0, low, jnp.sqrt(jnp.maximum(low, high / 1024) * high))
        shift = floor + excess
        proved, error = _is_below(matrix, shift, ceiling)
        bound = shift + (error + 2 * num.eps(dtype) * jnp.abs(shift))
        low, high = jnp.where(proved, low, excess), jnp.where(proved, excess, high)
        return jnp.stack([step + 1, low, high, jnp.where(proved & (bound < best), bound, best)])

    start = jnp.stack([jnp.zeros_like(ceiling), slack, ceiling - floor, ceiling])
    return or_infinity(control.while_loop(unfinished, attempt, start)[-1])


def singular_bound(
    matrix: Array, floor: Array, slack: Array, steps: Array | int = BISECTIONS
) -> Array:
    """`top_bound` for the largest singular value of a wide matrix, through its Gram matrix."""
    floor = jnp.maximum(floor, 0)
    gram, terms = _gram(matrix)
    square = top_bound(gram, floor**2, slack * (2 * floor + slack), steps)
    error = num.rounding(terms, matrix.dtype) * _absolute_gram_norm(
        matrix, num.inner(matrix, matrix)
    )
    return or_infinity(jnp.sqrt(square + error) * (1 + 2 * num.eps(matrix.dtype)))


def shifted_cholesky(matrix: Array, shift: Array) -> Array:
    """The Cholesky factor of shift·I − matrix; NaN where that is not positive definite."""
    shifted = shift * num.identity(len(matrix), matrix.dtype) - matrix
    return (elimination if len(matrix) <= _ELIMINATED_SIZE else lapack).cholesky(shifted)


def _is_below(matrix: Array, shift: Array, norm: Array) -> tuple[Array, Array]:
    """Whether shift·I − matrix has a Cholesky factor, and its backward error if so."""
    size, dtype = len(matrix), matrix.dtype
    trace = size * jnp.abs(shift) + math.sqrt(size) * norm
    factor = shifted_cholesky(matrix, shift)
    if size <= _ELIMINATED_SIZE:
        return jnp.isfinite(factor[-1, -1]), elimination.backward_error(size, trace)
    return factor[-1, -1] > 0, num.rounding(size + 2, dtype) * _absolute_gram_norm(factor, trace)


def frobenius_bound(array: Array) -> Array:
    """The Euclidean norm of all entries, rounded up."""
    return num.length(array, None) * (1 + num.rounding(array.size, array.dtype))


def stretch(basis: Array) -> Array:
    """An upper bound on ‖U‖², for a nearly orthonormal U."""
    dim, rank = basis.shape
    skew = num.length(num.dot(basis.T, basis) - num.identity(rank, basis.dtype), None)
    overlap = num.dot(jnp.abs(basis).T, jnp.sum(jnp.abs(basis), axis=1))
    return 1 + skew + num.rounding(dim, basis.dtype) * jnp.max(overlap)


def or_infinity(bound: Array) -> Array:
    """NaN says nothing, and as a bound that is infinity."""
    return jnp.where(jnp.isnan(bound), jnp.inf, bound)


def _gram(matrix: Array) -> tuple[Array, int]:
    """BBᵀ, and the number of roundings on the way to an entry."""
    rows, columns = matrix.shape
    width = max(256, rows)
    if matrix.dtype == jnp.float64 or columns <= 4 * width:
        return num.dot(matrix, matrix.T), columns
    # One long sum would use up the tolerance of float32, so add up blocks of columns.
    count = -(-columns // width)
    blocks = jnp.pad(matrix, ((0, 0), (0, count * width - columns))).reshape(rows, count, width)
    parts = jnp.einsum("ibk,jbk->bij", blocks, blocks, precision=num.HIGHEST)
    return jnp.sum(lax.optimization_barrier(parts), axis=0), width + count


def _absolute_gram_norm(matrix: Array, trace: Array) -> Array:
    """An upper bound on the spectral norm of |B||B|ᵀ, given one on its trace up to rounding."""
    if matrix.dtype == jnp.float64 or matrix.size <= 1024:
        return 1.01 * trace
    # A larger float32 cannot afford the trace. By Collatz–Wielandt any positive vector gives a
    # bound, and the row sums are near the best. Two equal columns compile faster than one.
    size = jnp.abs(matrix)
    weights = num.dot(size, num.dot(size.T, jnp.ones((len(size), 2), size.dtype))) + 1e-12
    ratios = num.dot(size, num.dot(size.T, weights)) / weights
    return jnp.max(ratios) * (1 + 2 * num.rounding(max(size.shape), size.dtype))


def top_eigenvalue(matrix: Array) -> Array:
    """An upper bound on λ_max of a positive semidefinite matrix, of which one triangle is read."""
    scale = num.power_of_two(num.largest(matrix))
    lower = jnp.tril(matrix / scale)
    matrix = lower + jnp.tril(lower, -1).T
    estimate = lapack.eigvalsh(matrix)[-1]
    return scale * top_bound(
        matrix, estimate, 2 * num.rounding(len(matrix), matrix.dtype) * estimate
    )
