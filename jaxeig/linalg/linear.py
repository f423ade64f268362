"""Conjugate gradients that stop at a flat direction, or at a trust radius."""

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
    target = max(tol, 4 * num.eps(right.dtype)) * num.length(right, None)
    return scale * truncated(operator, right, target, 10 * len(right), flat=flatness(right.dtype))


def truncated(
    operator: Callable[[Array], Array],
    right: Array,
    target: Array,
    max_steps: int,
    *,
    flat: float = 0,
    radius: float | None = None,
) -> Array:
    """The steps themselves, for a system of order one, until the residual is `target`.

    They end at a curvature of magnitude `flat` or less. With a `radius` they end there instead,
    and go there along any curvature that is not positive (Steihaug, 1983).
    """

    def unfinished(carry: tuple[Array, ...]) -> Array:
        _, _, _, square, count = carry
        return (square > target**2) & (count < max_steps)

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        answer, rest, direction, square, count = carry
        image = operator(direction)
        curvature = jnp.sum(direction * image)
        if radius is None:
            last, room = jnp.abs(curvature) <= flat * jnp.sum(direction * direction), 0 * square
        else:
            room = (radius - num.length(answer)) / num.length(direction)
            last = ~(curvature * room > square)
        size = jnp.where(last, room, square / curvature)
        rest = rest - size * image
        smaller = jnp.where(last, 0, jnp.sum(rest * rest))
        turned = rest + smaller / square * direction
        return answer + size * direction, rest, turned, smaller, count + 1

    start: tuple[Array, ...] = jnp.zeros_like(right), right, right, jnp.sum(right**2), jnp.int32(0)
    return control.while_loop(unfinished, advance, start)[0]
