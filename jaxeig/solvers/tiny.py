"""The search in two or three dimensions: values on a fixed grid, then Newton from the best few.

Vectors here are Python lists of scalars. Under `vmap` each scalar becomes an array over the
batch, so the arithmetic is vectorised across tensors and no small matrix is ever formed.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.solvers import newton
from jaxeig.tensors import monomials
from jaxeig.tensors.packed import Packed, Unfolded

_STARTS = 4
_STEPS = 5
_RADIUS = 0.3  # the longest step


@functools.cache
def grid(dim: int, order: int) -> np.ndarray:
    """Evenly spread unit vectors, one of each pair ±x, of shape (count, dim)."""
    if dim == 2:
        angle = np.pi * np.arange(8 * order) / (8 * order)
        return np.stack([np.cos(angle), np.sin(angle)], axis=1)
    k = np.arange(8 * order**2)
    height, angle = (k + 0.5) / len(k), k * np.pi * (3 - math.sqrt(5))
    radius = np.sqrt(1 - height**2)
    return np.stack([radius * np.cos(angle), radius * np.sin(angle), height], axis=1)


def starts(tensor: Packed) -> list[Array]:
    """The highest grid points that lie apart, as `dim` arrays of shape (_STARTS,)."""
    n, d = tensor.dim, tensor.order
    points = grid(n, d)
    table = np.prod(points[:, monomials.tuples(n, d)], axis=2) * monomials.weights(n, d) ** 2
    values = num.dot(tensor.entries, table.T.astype(tensor.dtype))
    heights = jnp.abs(values) if d % 2 else values
    heights = (heights - jnp.min(heights)).astype(jnp.float32)
    # With its number in the low bits, a plain maximum finds a point: far quicker than `argmax`.
    mask = 2 ** len(points).bit_length() - 1
    keys = lax.bitcast_convert_type(heights, jnp.int32) & ~mask | jnp.arange(
        len(points), dtype=jnp.int32
    )
    axes = points.T.astype(np.float32)
    chosen = []
    for _ in range(_STARTS):
        best = jnp.clip(jnp.max(keys) & mask, 0, len(points) - 1)
        chosen.append(best)
        cosine = sum(axis * monomials.take(axis, best) for axis in axes)
        keys = jnp.where(jnp.abs(cosine) > math.cos(1.6 / d), 0, keys)
    index = jnp.stack(chosen)
    x = [monomials.take(axis.astype(tensor.dtype), index) for axis in points.T]
    return [jnp.where(values[index] < 0, -c, c) for c in x] if d % 2 else x


def _inner(a: list[Any], b: list[Any]) -> Any:
    return functools.reduce(jnp.add, (p * q for p, q in zip(a, b, strict=True)))


def _hessian(entries: list[Array], x: list[Array], order: int) -> list[list[Array]]:
    """A x^(d−2)."""
    n = len(x)
    rest = monomials.tuples(n, order - 2)
    powers = [
        functools.reduce(jnp.multiply, (x[i] for i in row)) * round(float(monomials.orderings(row)))
        for row in rest
    ]
    pairs = [
        _inner([entries[i] for i in row], powers) for row in monomials.products(n, 2, order - 2)
    ]
    return [[pairs[i] for i in row] for row in monomials.products(n, 1, 1)]


def _tangents(x: list[Array]) -> list[list[Array]]:
    """An orthonormal basis of the tangent space: the rest of a Householder reflection."""
    if len(x) == 2:
        return [[-x[1], x[0]]]
    sign = jnp.where(x[2] < 0, -1, 1).astype(x[2].dtype)
    u, v = (c / (1 + sign * x[2]) for c in x[:2])
    return [[1 - u * x[0], -u * x[1], -sign * x[0]], [-v * x[0], 1 - v * x[1], -sign * x[1]]]


def _newton(entries: list[Array], x: list[Array], order: int) -> tuple[Array, Array, list[Array]]:
    """f(x), the residual, and the next point."""
    matrix = _hessian(entries, x, order)
    gradient = [_inner(row, x) for row in matrix]
    value = _inner(gradient, x)
    basis = _tangents(x)
    slope = [_inner(t, gradient) for t in basis]
    residual = jnp.sqrt(_inner(slope, slope))
    images = [[(order - 1) * _inner(row, t) for row in matrix] for t in basis]
    # Shift the curvature until it is positive and the step is no longer than the radius.
    least = residual / _RADIUS + num.eps(value.dtype)
    a = value - _inner(basis[0], images[0])
    if len(basis) == 1:
        step = [slope[0] / jnp.maximum(a, least)]
    else:
        b, c = -_inner(basis[0], images[1]), value - _inner(basis[1], images[1])
        spread = jnp.sqrt((a - c) ** 2 / 4 + b * b)
        lower = jnp.maximum((a + c) / 2 - spread, least)
        a, c = lower + spread + (a - c) / 2, lower + spread - (a - c) / 2
        determinant = lower * (lower + 2 * spread)
        step = [
            (c * slope[0] - b * slope[1]) / determinant,
            (a * slope[1] - b * slope[0]) / determinant,
        ]
    moved = [x[i] + _inner(step, [t[i] for t in basis]) for i in range(len(x))]
    scale = 1 / jnp.sqrt(_inner(moved, moved))
    return value, residual, [c * scale for c in moved]


def search(tensor: Unfolded, x0: Array | None) -> newton.Point:
    """The best maximum that Newton's method reaches from the grid and from `x0`.

    It counts as converged only at full precision; any other wants safeguarded steps.
    """
    entries, x = list(tensor.entries), starts(tensor)
    if x0 is not None:
        x = [jnp.append(axis, c) for axis, c in zip(x, x0, strict=True)]

    def step(index: Array, state: Any) -> Any:
        moved = state[0]
        value, residual, after = _newton(entries, moved, tensor.order)
        return after, (moved, value, residual)

    def noise(value: Array) -> Array:
        return 16 * num.eps(tensor.dtype) * jnp.maximum(jnp.abs(value), 1)

    def merit(value: Array, residual: Array) -> Array:
        """Of two starts that reach one maximum, the one that has converged is better."""
        return value - jnp.clip(residual, 0, 2 * noise(value))

    def climb(best: Any, turn: tuple[list[Array], Array]) -> tuple[Any, None]:
        start, last = turn  # the last turn is two more steps for the winner
        start = control.select(last, best[0], start)
        found = control.fori_loop(0, jnp.where(last, 2, _STEPS), step, (start, best))[1]
        return control.select(merit(*found[1:]) < merit(*best[1:]), best, found), None

    lowest = jnp.asarray(-jnp.inf, tensor.dtype)
    turns = [jnp.append(c, c[0]) for c in x], np.arange(len(x[0]) + 1) == len(x[0])
    (x, value, residual), _ = control.scan(climb, ([c[0] for c in x], lowest, lowest), turns)
    return newton.Point(
        jnp.stack(x), value, residual, ~(residual > noise(value)), jnp.int32(_STEPS)
    )
