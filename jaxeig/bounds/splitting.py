"""Douglas–Rachford splitting on the semidefinite relaxation of a form of even order.

The relaxation is: minimise σ over the multipliers Λ with σI − Λ ⪰ 0. Both methods here
alternate between an affine set of multipliers and the cone, at one eigendecomposition a step.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.bounds import unfolding
from jaxeig.linalg import spectral
from jaxeig.tensors import monomials, ops
from jaxeig.tensors.packed import Unfolded

_RELAXATION = 1.6

_State = tuple[Array, Array, Array, Array, Array]  # step, done, point, and two results


def prove(
    tensor: Unfolded, x: Array, value: Array, tolerance: Array, max_steps: Array | int
) -> tuple[Array, Array]:
    """Look for a multiplier whose leading eigenvector is z(x). Returns a valid bound and Λ.

    Knowing x makes this a problem of feasibility, which ends at the first multiplier that
    passes Cholesky: commonly within ten steps, where minimising σ would take hundreds.
    """
    n, d, matrix = tensor.dim, tensor.order, tensor.matrix
    identity = jnp.eye(len(matrix), dtype=tensor.dtype)
    z = monomials.veronese(x, d // 2)
    mean = unfolding.mean(tensor)

    def unfinished(state: _State) -> Array:
        return (state[0] <= max_steps) & ~state[1]

    def advance(state: _State) -> _State:
        step, _, point, _, _ = state
        multiplier = matrix + unfolding.skew(point, n, d)
        change = unfolding.alignment(multiplier, x, value, d)
        multiplier = _symmetric(multiplier + unfolding.skew(change, n, d))
        size = ops.norm(tensor) + jnp.sqrt(2 * jnp.sum(point**2 + change**2))
        bisections = jnp.where(step == max_steps, spectral.BISECTIONS, 0)
        top = spectral.top_bound(multiplier, value, tolerance / 4, bisections)
        # Once Cholesky passes, what is left is rounding, and more steps would not remove it.
        done = (top <= value + 4 * tolerance) | ~jnp.isfinite(top + value)

        def reflect(point: Array) -> Array:
            # A margin in the cone ends the search early. It dies out, since a tie allows none.
            fade = jnp.exp2(-((step.astype(tensor.dtype) / 15) ** 2))
            margin = 0.03 * jnp.abs(value - mean) * fade
            ceiling = (value - margin) * identity + margin * z[:, None] * z[None, :]
            excess = _positive_part(2 * multiplier - point - ceiling)
            return point + _RELAXATION * (multiplier - point - excess)

        point = control.run_if(~done, reflect, jnp.where(step == 0, multiplier, point))
        return step + 1, done, point, top + unfolding.fold_rounding(tensor) * size, multiplier

    start = jnp.int32(0), jnp.bool_(False), mean * identity, jnp.full_like(value, jnp.inf), matrix
    bound, multiplier = control.while_loop(unfinished, advance, start)[-2:]
    return spectral.or_infinity(bound), multiplier


def minimise(
    tensor: Unfolded, value: Array, tolerance: Array, max_steps: Array | int
) -> tuple[Array, Array]:
    """Minimise σ. Returns Λ and the dual matrix, which is a multiple of z(x)z(x)ᵀ if it is tight.

    `value` is a value that f attains: the search ends on reaching it, or on settling above it.
    """
    skew = functools.partial(unfolding.skew, dim=tensor.dim, order=tensor.order)
    return minimise_over(tensor.matrix, skew, value, tolerance, max_steps)


def minimise_over(
    matrix: Array,
    skew: Callable[[Array], Array],
    value: Array,
    tolerance: Array,
    max_steps: Array | int,
) -> tuple[Array, Array]:
    """The same for any multipliers: `skew` projects onto what may be added to `matrix`."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    sphere = identity - skew(identity)
    mean = jnp.trace(matrix) / jnp.trace(sphere)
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
    multiplier, dual = control.while_loop(unfinished, advance, start)[-2:]
    return multiplier, dual


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def _positive_part(matrix: Array) -> Array:
    vectors, values = lax.linalg.eigh(matrix.T, symmetrize_input=False, sort_eigenvalues=False)
    return num.dot(vectors * jnp.maximum(values, 0)[None, :], vectors.T)
