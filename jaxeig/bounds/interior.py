"""A primal-dual interior-point method for a small relaxation.

It minimises ⟨X, Q⟩ over moment matrices X ⪰ 0 of unit trace and matrices Q = σI − Λ ⪰ 0, with
the scaling of Nesterov and Todd (1997) and the corrector of Mehrotra (1992). Both start feasible
and move in orthogonal subspaces, so a step is one projection. Taking it by QR, where normal
equations would square the condition number, keeps the accuracy on ties and degenerate maxima.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.linalg import lapack

_MAX_STEPS = 60


class _Iterate(NamedTuple):
    """X = R·moments·Rᵀ and Q = R⁻ᵀ·gram·R⁻¹."""

    moments: Array
    gram: Array
    scaling: Array  # R
    inverse: Array  # R⁻¹


def minimise(
    matrix: Array,
    skew: Callable[[Array], Array],
    sphere: Array,
    mean: Array,
    units: Array,
    tolerance: Array,
) -> tuple[Array, Array]:
    """The best multiplier Λ, to a fraction of `tolerance`, and the dual matrix X.

    `units` is a basis for X, whose first member has a trace, and `skew` projects onto its
    complement. `sphere` is I − skew(I), and `mean` is the part of it in `matrix`.
    """
    identity = num.identity(len(matrix), matrix.dtype)
    centre, centred = sphere / num.trace(sphere), matrix - mean * sphere
    traces = num.dot(units.reshape(len(units), -1), identity.ravel())[:, None, None]
    directions = units[1:] - traces[1:] / traces[:1] * units[:1]

    def unfinished(state: tuple[Array, Array, _Iterate]) -> Array:
        step, healthy, now = state
        return (step < _MAX_STEPS) & healthy & (num.inner(now.moments, now.gram) > tolerance / 16)

    def advance(state: tuple[Array, Array, _Iterate]) -> tuple[Array, Array, _Iterate]:
        new = _step(state[2], directions)
        total = sum(new[1:], new[0])
        healthy = jnp.isfinite(num.inner(total, np.ones(total.shape, total.dtype)))
        return state[0] + 1, healthy, control.select(healthy, new, state[2])

    gram = (2 * num.length(centred, None) + tolerance) * identity - centred
    start = jnp.int32(0), jnp.bool_(True), _Iterate(centre, gram, identity, identity)
    last = control.while_loop(unfinished, advance, start)[2]
    gram = _congruence(last.inverse.T, last.gram)
    sigma = num.inner(centre, gram) + mean
    multiplier = matrix + skew(sigma * identity - gram)
    return multiplier, _congruence(last.scaling, last.moments)


def _step(now: _Iterate, directions: Array) -> _Iterate:
    # Rescale so that both matrices are the same diagonal one.
    left, right = lapack.cholesky(now.moments), lapack.cholesky(now.gram)
    # LAPACK's SVD may never end on infinities. The factors still carry the NaN to the result.
    u, values, vt = lapack.svd(jnp.nan_to_num(num.dot(right.T, left), posinf=0, neginf=0))
    root = lax.rsqrt(values)
    scaling = num.dot(now.scaling, num.dot(left, vt.T)) * root[None, :]
    inverse = root[:, None] * num.dot(num.dot(right, u).T, now.inverse)
    diagonal, size = jnp.diag(values), len(values)
    basis = lapack.qr(_congruence(inverse, directions).reshape(len(directions), -1).T)[0]

    def split(total: Array, fraction: float) -> tuple[Array, Array]:
        """The moves of both matrices that add up to `total`, and the points they can reach."""
        part = num.dot(basis, num.dot(total.ravel(), basis)).reshape(size, size)
        moves = jnp.stack([part, total - part])
        moves = (moves + moves.mT) / 2
        lowest = jax.vmap(lapack.eigvalsh)(moves * (root[:, None] * root[None, :])[None])[:, 0]
        lengths = fraction / jnp.maximum(-lowest, fraction)
        return moves, diagonal[None] + lengths[:, None, None] * moves

    moves, reached = split(-diagonal, 1.0)
    gap = num.inner(values, values)
    target = gap / size * jnp.clip(num.inner(*reached) / gap, 0.03, 1) ** 2
    cross = num.dot(moves[0], moves[1])
    second_order = (cross + cross.T) / (values[:, None] + values[None, :])
    _, reached = split(jnp.diag(target / values - values) - second_order, 0.95)
    return _Iterate(reached[0], reached[1], scaling, inverse)


def _congruence(factor: Array, matrices: Array) -> Array:
    return num.dot(num.dot(factor, matrices), factor.T)
