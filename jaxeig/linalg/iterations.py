"""Lanczos and power iteration for the algebraically largest eigenpair of a symmetric operator.

Both stop when the residual is at most `tol` times their estimate of the operator's norm, or at
once on NaN. Neither finds an eigenvector that is orthogonal to its start: `leading` sees to that.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.linalg import lapack

Matvec = Callable[[Array], Array]

_BASIS_SIZE = 16
_MAX_LANCZOS_STEPS = 500
_MAX_POWER_STEPS = 2000


class Eigenpair(NamedTuple):
    value: Array  # a Rayleigh quotient, so never an upper bound
    vector: Array
    converged: Array
    num_matvecs: Array


class _Krylov(NamedTuple):
    basis: Array  # orthonormal rows; those from `size` on are zero
    projection: Array  # the operator in that basis; only its lower triangle is read
    following: Array  # the next row of the basis
    size: Array
    values: Array  # Ritz values, largest first
    vectors: Array  # Ritz vectors in the basis, as rows
    excess: Array  # the leading one's residual, less what is allowed
    num_matvecs: Array


def lanczos(matvec: Matvec, start: Array, tol: Array) -> Eigenpair:
    """Lanczos from a unit vector, fully reorthogonalised, with Wu and Simon's thick restart."""
    width, dtype = min(_BASIS_SIZE, len(start)), start.dtype
    place = jnp.arange(width, dtype=jnp.int32)

    def unfinished(space: _Krylov) -> Array:
        return (space.excess > 0) & (space.num_matvecs < _MAX_LANCZOS_STEPS)

    def extend(space: _Krylov) -> _Krylov:
        basis = space.basis.at[space.size].set(space.following, mode="promise_in_bounds")
        image = matvec(space.following)
        overlaps = num.dot(basis, image)
        rest = image - num.dot(overlaps, basis)
        rest = rest - num.dot(num.dot(basis, rest), basis)
        size = space.size + 1

        # Unused places get a diagonal far below the leading Ritz value.
        projection = jnp.where((place == space.size)[:, None], overlaps, space.projection)
        largest = jnp.max(jnp.abs(projection))
        floor = jnp.where(largest > 0, -2 * width * largest, -1)
        padded = projection + jnp.diag(jnp.where(place < size, 0, floor))
        values, vectors = lapack.eigh(jnp.tril(padded) + jnp.tril(padded, -1).T)

        # A breakdown makes this residual vanish, so the loop ends before it uses `following`.
        leak = jnp.where(size < len(start), num.length(rest), 0)
        excess = leak * jnp.abs(vectors[space.size, -1]) - tol * largest
        ritz = values[::-1], vectors.T[::-1]
        return _Krylov(
            basis, projection, num.unit(rest), size, *ritz, excess, space.num_matvecs + 1
        )

    def cycle(space: _Krylov) -> _Krylov:
        # The leading Ritz vectors stay, and the first cycle has none.
        size = jnp.minimum(space.size, kept)
        space = space._replace(
            basis=jnp.zeros_like(space.basis)
            .at[:kept]
            .set(num.dot(space.vectors[:kept], space.basis)),
            projection=jnp.diag(jnp.where(place < size, space.values, 0)),
            size=size,
        )
        return control.while_loop(lambda s: unfinished(s) & (s.size < width), extend, space)

    kept, square, none = width // 3, jnp.zeros((width, width), dtype), jnp.int32(0)
    basis, excess = jnp.zeros((width, len(start)), dtype), jnp.ones((), dtype)
    empty = _Krylov(basis, square, start, none, square[0], square, excess, none)
    space = control.while_loop(unfinished, cycle, empty)
    vector = num.unit(num.dot(space.vectors[0], space.basis))
    value = jnp.where(jnp.isnan(space.excess), jnp.nan, space.values[0])
    return Eigenpair(value, vector, space.excess <= 0, space.num_matvecs)


def power(matvec: Matvec, start: Array, tol: Array, semidefinite: bool) -> Eigenpair:
    """Power iteration from a unit vector.

    Unless the operator is known to be semidefinite, it is shifted by an estimate of its norm. If a
    negative eigenvalue dominates, the iterates swing along its eigenvector. So the estimate takes
    in the difference of successive iterates, which raises the shift until the swing dies.
    """

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, previous, _, count, vector, norm, previous_image = carry
        image = matvec(vector)
        value = jnp.sum(vector * image)
        swing = jnp.maximum(num.length(vector - previous), num.eps(start.dtype) ** 0.5)
        stretch = jnp.maximum(num.length(image), num.length(image - previous_image) / swing)
        norm = jnp.maximum(norm, stretch)
        excess = num.length(image - value * vector) - tol * norm
        following = num.unit(image if semidefinite else image + norm * vector)
        return value, vector, excess, count + 1, following, norm, image

    zero, nothing = jnp.zeros((), start.dtype), jnp.zeros_like(start)
    first: tuple[Array, ...] = zero, nothing, zero + 1, jnp.int32(0), start, zero, nothing
    value, vector, excess, count, *_ = control.while_loop(
        lambda c: (c[2] > 0) & (c[3] < _MAX_POWER_STEPS), advance, first
    )
    return Eigenpair(value, vector, excess <= 0, count)
