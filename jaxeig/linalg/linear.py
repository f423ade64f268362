"""Conjugate gradients that stop at a flat direction."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxeig._support import control
from jaxeig._support import numerics as num


def flatness(dtype: Any) -> float:
    """Curvature below this is rounding. The vector does not move in such a direction."""
    return num.eps(dtype) ** 0.75


def conjugate_gradients(operator: Callable[[Array], Array], right: Array, tol: float = 0) -> Array:
    """Solve a system that is definite, of either sign, to a relative `tol` or to rounding."""
    scale = num.power_of_two(jnp.max(jnp.abs(right)))
    right = right / scale
    target = max(tol, 4 * num.eps(right.dtype)) ** 2 * jnp.sum(right * right)

    def unfinished(carry: tuple[Array, ...]) -> Array:
        _, _, _, square, count = carry
        return (square > target) & (count < 10 * len(right))

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        answer, rest, direction, square, count = carry
        image = operator(direction)
        curvature = jnp.sum(direction * image)
        flat = jnp.abs(curvature) <= flatness(right.dtype) * jnp.sum(direction * direction)
        size = jnp.where(flat, 0, square / curvature)
        rest = rest - size * image
        smaller = jnp.where(flat, 0, jnp.sum(rest * rest))
        turned = rest + smaller / square * direction
        return answer + size * direction, rest, turned, smaller, count + 1

    start: tuple[Array, ...] = jnp.zeros_like(right), right, right, jnp.sum(right**2), jnp.int32(0)
    return scale * control.while_loop(unfinished, advance, start)[0]
