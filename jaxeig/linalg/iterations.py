"""Lanczos and power iteration for the algebraically largest eigenpair of a symmetric operator.

Both stop when the residual is at most `tol` times their estimate of the operator's norm, or at
once on NaN. Neither can find an eigenvector that is orthogonal to its start: `leading` sees to that.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxeig import _control as control
from jaxeig import _numerics as num

Matvec = Callable[[Array], Array]

BASIS_SIZE = 20
_MAX_RESTARTS = 25
_MAX_POWER_STEPS = 2000


class Eigenpair(NamedTuple):
    value: Array  # a Rayleigh quotient, so never an upper bound
    vector: Array
    converged: Array
    num_matvecs: Array


class _Krylov(NamedTuple):
    basis: Array  # orthonormal rows; those from `size` on are zero
    projection: Array  # the operator in that basis, tridiagonal
    following: Array  # the next row of the basis
    size: Array
    value: Array
    coefficients: Array  # the leading Ritz vector in the basis
    excess: Array  # its residual, less what is allowed


def lanczos(matvec: Matvec, start: Array, tol: Array) -> Eigenpair:
    """Restarted Lanczos from a unit vector, with every new vector orthogonalised twice."""
    width, dtype = min(BASIS_SIZE, len(start)), start.dtype
    place = jnp.arange(width, dtype=jnp.int32)
    zero = jnp.zeros((), dtype)

    def extend(space: _Krylov) -> _Krylov:
        basis = space.basis.at[space.size].set(space.following, mode="promise_in_bounds")
        image = matvec(space.following)
        overlaps = num.dot(basis, image)
        rest = image - num.dot(overlaps, basis)
        rest = rest - num.dot(num.dot(basis, rest), basis)
        size = space.size + 1

        # Only the lower triangle is kept. Unused places get a diagonal below the whole spectrum.
        row = jnp.where(place >= space.size - 1, overlaps, 0)
        projection = jnp.where((place == space.size)[:, None], row, space.projection)
        largest = jnp.max(jnp.abs(projection))
        floor = jnp.where(largest > 0, -4 * largest, -1)
        padded = projection + jnp.diag(jnp.where(place < size, 0, floor))
        values, vectors = jnp.linalg.eigh(padded, UPLO="L", symmetrize_input=False)

        # A breakdown makes this residual vanish, so the loop ends before it uses `following`.
        leak = jnp.where(size < len(start), num.length(rest), 0)
        excess = leak * jnp.abs(vectors[space.size, -1]) - tol * largest
        return _Krylov(basis, projection, num.unit(rest), size, values[-1], vectors[:, -1], excess)

    def cycle(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, vector, _, count = carry
        space = _Krylov(
            basis=jnp.zeros((width, len(start)), dtype),
            projection=jnp.zeros((width, width), dtype),
            following=vector,
            size=jnp.int32(0),
            value=zero,
            coefficients=jnp.zeros(width, dtype),
            excess=zero + 1,
        )
        space = control.while_loop(lambda s: (s.excess > 0) & (s.size < width), extend, space)
        vector = num.unit(num.dot(space.coefficients, space.basis))
        return space.value, vector, space.excess, count + space.size

    value, vector, excess, count = control.while_loop(
        lambda c: (c[2] > 0) & (c[3] < _MAX_RESTARTS * width),
        cycle,
        (zero, start, zero + 1, jnp.int32(0)),
    )
    return Eigenpair(value, vector, excess <= 0, count)


def power(matvec: Matvec, start: Array, tol: Array, semidefinite: bool) -> Eigenpair:
    """Power iteration from a unit vector.

    Unless the operator is known to be semidefinite, it is shifted by the largest ‖Mv‖ seen. If a
    negative eigenvalue dominates, the iterates turn towards it, which raises the shift until it
    no longer does.
    """

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, _, _, count, vector, norm = carry
        image = matvec(vector)
        value = jnp.sum(vector * image)
        norm = jnp.maximum(norm, num.length(image))
        excess = num.length(image - value * vector) - tol * norm
        following = num.unit(image if semidefinite else image + norm * vector)
        return value, vector, excess, count + 1, following, norm

    zero = jnp.zeros((), start.dtype)
    value, vector, excess, count, _, _ = control.while_loop(
        lambda c: (c[2] > 0) & (c[3] < _MAX_POWER_STEPS),
        advance,
        (zero, start, zero + 1, jnp.int32(0), start, zero),
    )
    return Eigenpair(value, vector, excess <= 0, count)
