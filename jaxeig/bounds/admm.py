"""The ADMM on the semidefinite relaxation, over any `Space` of `relaxation.py`.

With Sym the orthogonal projection onto the span of the moment matrices, a step is

    X ← the X ⪰ 0 of trace 1 and rank ≤ r nearest Λ/τ + Y,   Y ← Sym X,   Λ ← Λ − τ(X − Y).

Λ stays a multiplier. With r = 1 this is the step of Yang and Li (2019), and with no limit that of
Jiang, Ma and Zhang (2015), whose Λ tends to the least bound.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.bounds import splitting
from jaxeig.linalg import spectral, spectraplex
from jaxeig.linalg.spectraplex import Projection
from jaxeig.tensors.kernels import monomials

# The over-relaxation of Eckstein and Bertsekas (1992), which nearly halves the steps.
OVER_RELAXATION = 1.7
# Every so many steps, `minimising` moves τ to balance the two residuals (He, Yang and Wang, 2000).
# The moves fade over `_SETTLING` steps, or τ would swing where the relaxation is not tight.
_BALANCING, _SETTLING = 5, 100
_TAU_RANGE = 1 / 32, 256  # as multiples of the first τ
_GAP_ACCURACY = 1e-4  # the share of a gap that is not worth more steps


class Iterate(NamedTuple):
    multiplier: Array  # Λ
    symmetric: Array  # Y


class Step(NamedTuple):
    iterate: Iterate
    projection: Projection  # X
    asymmetry: Array  # ‖X − Sym X‖
    change: Array  # ‖Sym X − Y‖, for the Y before the step


def step(
    iterate: Iterate,
    project: Callable[[Array], Projection],
    symmetrise: Callable[[Array], Array],
    tau: Array,
    relaxation: Array | float,
) -> Step:
    """One step, whose moves of Λ and Y are lengthened by the factor `relaxation`."""
    multiplier, symmetric = iterate
    projection = project(multiplier / tau + symmetric)
    nearest = symmetrise(projection.matrix)
    skew, move = projection.matrix - nearest, nearest - symmetric
    following = Iterate(multiplier - relaxation * tau * skew, symmetric + relaxation * move)
    return Step(following, projection, frobenius(skew), frobenius(move))


def minimising(
    space: Any, matrix: Array, value: Array, tolerance: Array
) -> Callable[[splitting.State], splitting.State]:
    """A step towards the least λ_max over the multipliers of `matrix`, with no limit on the rank.

    `value` is a value that f attains: the search ends on reaching it, or on settling above it.
    The state's `point` is Y, its `extra` is τ, and its multiplier is that of f less its mean.
    """
    side, mean, symmetrise = len(matrix), space.mean(matrix), symmetriser(space, matrix)
    centred, height = matrix - mean * space.sphere(matrix.dtype), value - mean
    least = tolerance + float(jnp.finfo(matrix.dtype).tiny)
    first_tau = 2 * jnp.maximum(height, frobenius(centred) / math.sqrt(side)) + least

    def advance(state: splitting.State) -> splitting.State:
        tau = jnp.where(state.step == 0, first_tau, state.extra)
        (multiplier, symmetric), projection, asymmetry, change = step(
            Iterate(jnp.where(state.step == 0, centred, state.multiplier), state.point),
            lambda shifted: spectraplex.direct(shifted, side, side),
            symmetrise,
            tau,
            OVER_RELAXATION,
        )
        count = state.step + 1
        is_proof = jnp.isfinite(
            spectral.shifted_cholesky(multiplier, height + tolerance / 3)[-1, -1]
        )
        gap = jnp.vdot(centred, projection.matrix, precision=num.HIGHEST) - height
        distance = jnp.maximum(tau, first_tau) * jnp.hypot(asymmetry, change)
        moving = distance > jnp.maximum(tolerance / 16, _GAP_ACCURACY * gap)

        pace = (count % _BALANCING == 0) / (2 + 2 * (count.astype(tau.dtype) / _SETTLING) ** 2)
        tau *= jnp.clip(asymmetry / change, 1 / 4, 4) ** pace
        tau = jnp.clip(tau, *(factor * first_tau for factor in _TAU_RANGE))
        done = is_proof | ~moving | (count == space.max_steps)
        return splitting.State(count, done, symmetric, multiplier, tau)

    return advance


def symmetriser(space: Any, like: Array) -> Callable[[Array], Array]:
    """Sym. Call this before a loop: it builds the tables that are too large to be constants."""

    def symmetrise(matrix: Array) -> Array:
        return space.unfold(space.fold(matrix))

    if like.size <= monomials.CONSTANT_ENTRIES:
        return symmetrise
    return jax.linearize(symmetrise, jax.lax.stop_gradient(like))[1]


def frobenius(matrix: Array) -> Array:
    """As a product, which a CPU takes in one pass."""
    return num.root(jnp.vdot(matrix, matrix, precision=num.HIGHEST))
