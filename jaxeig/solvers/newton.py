"""Newton steps on a sphere or a product of them, which take a vector to full precision."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.linalg import linear
from jaxeig.tensors import ops, spheres
from jaxeig.tensors.base import AbstractTensor

_RADIUS = 0.5  # the longest step
_MAX_INNER_STEPS = 200


class Point(NamedTuple):
    """A vector, the value and the residual there, and how the steps that led to it ended."""

    vector: Array
    value: Array
    residual: Array
    converged: Array
    steps: Array


class _State(NamedTuple):
    vector: Array
    value: Array
    residual: Array
    step: Array
    done: Array
    num_steps: Array


def is_stationary(value: Array, residual: Array) -> Array:
    """Whether a pair of a tensor with entries of order one counts as converged."""
    return residual <= num.eps(value.dtype) ** 0.5 * jnp.maximum(jnp.abs(value), 1)


def polish(tensor: AbstractTensor, x: Array, max_steps: int | Array = 100) -> Point:
    """Climb from x until rounding stops the residual falling. f never falls, beyond rounding.

    The entries of the tensor are of order one. With `max_steps=0` this only evaluates x.
    """
    eps = num.eps(x.dtype)

    def advance(state: _State) -> _State:
        x = spheres.retract(tensor, state.vector + state.step)
        project = spheres.projector(tensor, x)
        gradient, derivative = ops.curvature(tensor, x)
        value = jnp.sum(x * gradient)
        # What rounding leaves along x would look like a flat direction to the inner solver.
        tangent = project(gradient - value * x)
        residual = num.length(tangent)
        size = jnp.maximum(jnp.abs(value), 1)

        # Close to a maximum f is flat to rounding, and only the residual can judge a step.
        level = (value >= state.value - 256 * eps * size) & (residual < state.residual)
        accept = (state.num_steps < 0) | (value > state.value + 4 * eps * size) | level
        stalled = is_stationary(state.value, state.residual) & ~(residual < state.residual / 2)
        done = stalled | (accept & ~(residual > 4 * eps * size))
        done |= state.num_steps + 1 >= max_steps

        def hessian(v: Array) -> Array:
            return project(value * v - derivative(v))

        target = jnp.maximum(jnp.minimum(0.1, residual / size) * residual, eps * size)
        target, limit = (
            jnp.where(accept & ~done, target, jnp.inf),
            min(2 * len(x), _MAX_INNER_STEPS),
        )
        step = linear.truncated(hessian, tangent, target, limit, radius=_RADIUS)
        steps = state.num_steps + 1
        retry = state._replace(step=state.step / 4, done=done, num_steps=steps)
        return control.select(accept, _State(x, value, residual, step, done, steps), retry)

    never = jnp.asarray(jnp.inf, x.dtype)
    start = _State(x, -never, never, jnp.zeros_like(x), jnp.asarray(False), jnp.int32(-1))
    x, value, residual, _, _, steps = control.while_loop(lambda s: ~s.done, advance, start)
    return Point(x, value, residual, is_stationary(value, residual), steps)
