"""Douglas–Rachford splitting on the semidefinite relaxation.

The relaxation is: minimise σ over the multipliers Λ with σI − Λ ⪰ 0. Both methods here
alternate between an affine set of multipliers and the cone, at one eigendecomposition a step.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.linalg import spectral

_RELAXATION = 1.6

_State = tuple[Array, Array, Array, Array, Array]  # step, done, point, and two results


def prove(
    nearest: Callable[[Array], Array],
    z: Array,
    value: Array,
    mean: Array,
    tolerance: Array,
    max_steps: Array | int,
) -> tuple[Array, Array]:
    """Look for a Λ whose leading eigenvector is z. Returns a bound on λ_max(Λ), and Λ.

    `nearest` projects onto the multipliers with Λz = value·z. Knowing z makes this a problem of
    feasibility, which ends at the first multiplier that passes Cholesky: commonly within ten
    steps, where minimising σ would take hundreds.
    """
    identity = jnp.eye(len(z), dtype=z.dtype)

    def advance(state: _State) -> _State:
        step, _, point, _, _ = state
        multiplier = _symmetric(nearest(point))
        bisections = jnp.where(step == max_steps, spectral.BISECTIONS, 0)
        top = spectral.top_bound(multiplier, value, tolerance / 4, bisections)
        # Once Cholesky passes, what is left is rounding, and more steps would not remove it.
        done = (top <= value + 4 * tolerance) | ~jnp.isfinite(top + value) | (step == max_steps)

        def reflect(point: Array) -> Array:
            # A margin in the cone ends the search early. It dies out, since a tie allows none.
            margin = 0.03 * jnp.abs(value - mean) * jnp.exp2(-((step.astype(z.dtype) / 15) ** 2))
            ceiling = (value - margin) * identity + margin * z[:, None] * z[None, :]
            excess = _positive_part(2 * multiplier - point - ceiling)
            return point + _RELAXATION * (multiplier - point - excess)

        if not isinstance(max_steps, int) or max_steps:
            point = control.run_if(~done, reflect, jnp.where(step == 0, multiplier, point))
        return step + 1, done, point, top, multiplier

    start = jnp.int32(0), jnp.bool_(False), mean * identity, jnp.full_like(value, jnp.inf), identity
    return control.while_loop(lambda state: ~state[1], advance, start)[-2:]


def minimise(
    matrix: Array,
    skew: Callable[[Array], Array],
    sphere: Array,
    mean: Array,
    value: Array,
    tolerance: Array,
    max_steps: int,
) -> tuple[Array, Array]:
    """Minimise σ. Returns Λ and the dual matrix. The first arguments are `interior.minimise`'s.

    `value` is a value that f attains: the search ends on reaching it, or on settling above it.
    """
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    centred = matrix - mean * sphere
    penalty = 2 * jnp.maximum(value - mean, num.length(centred, None) / math.sqrt(len(matrix)))

    def unfinished(state: _State) -> Array:
        return (state[0] < max_steps) & ~state[1]

    def advance(state: _State) -> _State:
        step, _, point, _, _ = state
        # `point` stands for Λ − σI, which must be negative semidefinite.
        sigma = mean - (jnp.sum(sphere * point) + penalty) / jnp.trace(sphere)
        shifted = _symmetric(matrix - sigma * sphere + skew(point))
        dual = _positive_part(2 * shifted - point)
        move = shifted - point - dual
        factor = spectral.shifted_cholesky(shifted, value + tolerance / 3 - sigma)
        moving = num.length(move, None) > jnp.maximum(tolerance / 16, 1e-3 * (sigma - value))
        done = jnp.isfinite(factor[-1, -1]) | ~moving
        return step + 1, done, point + _RELAXATION * move, shifted + sigma * identity, dual

    start = jnp.int32(0), jnp.bool_(False), centred + (mean - value) * identity, matrix, identity
    return control.while_loop(unfinished, advance, start)[-2:]


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def _positive_part(matrix: Array) -> Array:
    vectors, values = lax.linalg.eigh(matrix.T, symmetrize_input=False, sort_eigenvalues=False)
    return num.dot(vectors * jnp.maximum(values, 0)[None, :], vectors.T)
