"""Douglas–Rachford splitting on the semidefinite relaxation.

The relaxation is: minimise σ over the multipliers Λ with σI − Λ ⪰ 0. Both methods here
alternate between an affine set of multipliers and the cone, at one eigendecomposition a step.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.linalg import lapack, spectral

_RELAXATION = 1.6


class State(NamedTuple):
    step: Array
    done: Array
    point: Array
    multiplier: Array
    extra: Array  # a bound on its λ_max when proving, and the dual matrix when minimising


Step = Callable[[State], State]


def start(side: int, dtype: Any, dual: bool) -> State:
    """The first step chooses the point, so this takes no program."""
    zeros: Any = np.zeros((side, side), dtype)
    return State._make([np.int32(0), np.False_, zeros, zeros, zeros if dual else zeros[0, 0]])


def run(advance: Step, state: State, pause: int | None = None) -> State:
    """To the end, or for `pause` steps."""
    until = None if pause is None else state.step + pause
    return control.while_loop(
        lambda now: ~now.done if until is None else ~now.done & (now.step < until), advance, state
    )


def proving(
    nearest: Callable[[Array], Array],
    z: Array,
    value: Array,
    mean: Array,
    tolerance: Array,
    max_steps: Array | int,
) -> Step:
    """A step towards a Λ whose leading eigenvector is z.

    `nearest` projects onto the multipliers with Λz = value·z. Knowing z makes this a problem of
    feasibility, which ends at the first multiplier that passes Cholesky: commonly within ten
    steps, where minimising σ would take hundreds.
    """
    identity = jnp.eye(len(z), dtype=z.dtype)

    def advance(state: State) -> State:
        step, point = state.step, jnp.where(state.step == 0, mean * identity, state.point)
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
        return State(step + 1, done, point, multiplier, top)

    return advance


def minimising(
    matrix: Array,
    skew: Callable[[Array], Array],
    sphere: Array,
    mean: Array,
    value: Array,
    tolerance: Array,
    max_steps: int,
) -> Step:
    """A step towards the least σ. The first arguments are those of `interior.minimise`.

    `value` is a value that f attains: the search ends on reaching it, or on settling above it.
    """
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    centred = matrix - mean * sphere
    penalty = 2 * jnp.maximum(value - mean, num.length(centred, None) / math.sqrt(len(matrix)))

    def advance(state: State) -> State:
        point = jnp.where(state.step == 0, centred + (mean - value) * identity, state.point)
        # `point` stands for Λ − σI, which must be negative semidefinite.
        sigma = mean - (jnp.sum(sphere * point) + penalty) / jnp.trace(sphere)
        shifted = _symmetric(matrix - sigma * sphere + skew(point))
        dual = _positive_part(2 * shifted - point)
        move = shifted - point - dual
        distance = num.length(move, None)
        factor = spectral.shifted_cholesky(shifted, value + tolerance / 3 - sigma)
        moving = distance > jnp.maximum(tolerance / 16, 1e-3 * (sigma - value))
        step, point = state.step + 1, point + _RELAXATION * move
        done = jnp.isfinite(factor[-1, -1]) | ~moving | (step == max_steps)
        return State(step, done, point, shifted + sigma * identity, dual)

    return advance


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def _positive_part(matrix: Array) -> Array:
    values, vectors = lapack.eigh(matrix)
    return num.dot(vectors * jnp.maximum(values, 0)[None, :], vectors.T)
