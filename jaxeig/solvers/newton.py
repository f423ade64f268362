"""Newton steps on a sphere or a product of them, which take a vector to full precision."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.linalg import elimination, linear
from jaxeig.tensors import ops, spheres
from jaxeig.tensors.base import AbstractTensor

MAX_STEPS = 100
_RADIUS = 0.5  # the longest step
_DIRECT_DIM = 16  # up to here the Newton system is formed; past it, conjugate gradients
_MAX_INNER_STEPS = 200
# A step along a curved valley leaves it, and the next ones return further along. So this many
# trials in a row may be lower before the step is shortened: the watchdog of Chamberlain and
# others (1982). With fewer, some fits whose weights differ by 100 end degrees short.
_FALLS = 12
# As a power of the precision. Along a narrow valley, many steps that each gain less than rounding
# add up to far more.
_LEAST_GAIN = 1.25


class Point(NamedTuple):
    """A vector, the value and the residual there, and how the steps that led to it ended."""

    vector: Array
    value: Array
    residual: Array
    converged: Array
    steps: Array


class _Best(NamedTuple):
    """The highest point so far, and the step from it."""

    vector: Array
    value: Array
    residual: Array
    step: Array
    predicted_gain: Array


class _State(NamedTuple):
    best: _Best
    trial: Array
    falls: Array
    done: Array
    num_steps: Array


def is_stationary(value: Array, residual: Array) -> Array:
    """Whether a residual is small enough to converge, for a tensor with entries of order one."""
    return residual <= num.eps(value.dtype) ** 0.5 * jnp.maximum(jnp.abs(value), 1)


def polish(tensor: AbstractTensor, x: Array, max_steps: int | Array = MAX_STEPS) -> Point:
    """Climb from x until a step would gain only rounding. f never falls, beyond rounding.

    The entries of the tensor are of order one. With `max_steps=0` this only evaluates x.
    """

    def advance(state: _State) -> _State:
        x, best, steps = spheres.retract(tensor, state.trial), state.best, state.num_steps + 1
        project = spheres.projector(tensor, x)
        gradient, derivative = ops.curvature(tensor, x)
        value = jnp.sum(x * gradient)
        # What rounding leaves along x would look like a flat direction to the inner solver.
        tangent = project(gradient - value * x)
        residual, noise = num.length(tangent), _noise(value)

        # Close to a maximum f is flat to rounding, and only the residual can judge a step.
        level = (value >= best.value - 64 * noise) & (residual < best.residual)
        accept = (steps == 0) | (value > best.value + noise) | level
        no_better = ~(residual < best.residual / 2) & ~(value > best.value + noise)
        stalled = no_better & _is_settled(best, _LEAST_GAIN)
        done = stalled | (accept & ~(residual > noise))

        step = _newton_step(lambda v: value * v - derivative(v), project, tangent, value, ~done)
        gain = jnp.where(done, 0, tensor.order / 2 * jnp.sum(tangent * step))
        falls = jnp.where(accept, 0, state.falls + 1)
        retreat = (falls >= _FALLS) | jnp.isnan(value)
        share = jnp.where(retreat, 0.25, 1).astype(x.dtype)
        kept = best._replace(step=share * best.step, predicted_gain=share * best.predicted_gain)
        best = control.select(accept, _Best(x, value, residual, step, gain), kept)
        trial = jnp.where(retreat, best.vector + best.step, x + step)
        return _State(best, trial, falls, done | (steps >= max_steps), steps)

    never = jnp.asarray(jnp.inf, x.dtype)
    nothing = _Best(x, -never, never, x, never)
    first = _State(nothing, x, jnp.int32(0), jnp.bool_(False), jnp.int32(-1))
    end = control.while_on_scalars(lambda state: ~state.done, advance, first, x.dtype)
    # A point that is only evaluated need not be finer than its value can show.
    settled = _is_settled(end.best, _LEAST_GAIN) | (end.num_steps == 0) & _is_settled(end.best, 0.8)
    return Point(*end.best[:3], settled, end.num_steps)


def _noise(value: Array) -> Array:
    return 4 * num.eps(value.dtype) * jnp.maximum(jnp.abs(value), 1)


def _is_settled(best: _Best, power: float) -> Array:
    """Whether it is stationary, and a step would gain no more than this power of the precision."""
    least = num.eps(best.value.dtype) ** power * jnp.maximum(jnp.abs(best.value), 1)
    return is_stationary(best.value, best.residual) & (best.predicted_gain <= least)


def _newton_step(
    curvature: Callable[[Array], Array],
    project: Callable[[Array], Array],
    tangent: Array,
    value: Array,
    wanted: Array,
) -> Array:
    """Within `_RADIUS`, and that long where f curves upwards."""
    n, residual, size = len(tangent), num.length(tangent), jnp.maximum(jnp.abs(value), 1)
    if n > _DIRECT_DIM:
        target = jnp.maximum(jnp.minimum(0.1, residual / size) * residual, _noise(value) / 4)
        target, limit = jnp.where(wanted, target, jnp.inf), min(2 * n, _MAX_INNER_STEPS)
        return linear.truncated(
            lambda v: project(curvature(v)), tangent, target, limit, radius=_RADIUS
        )

    # A shift of the size of the residual keeps the convergence quadratic, even on a ring of maxima
    # (Li, Fukushima, Qi and Yamashita, 2004).
    shift = residual + _noise(value) / 4

    identity: Any = np.eye(n, dtype=tangent.dtype)
    free = jax.vmap(project)(identity)
    matrix = num.short_dot(jax.vmap(curvature)(free), free)
    matrix += size * (identity - free) + shift * identity
    step = elimination.uphill(matrix, tangent, shift)
    return step * (_RADIUS / jnp.maximum(num.length(step), _RADIUS))
