"""Every maximum in two or three dimensions: a quadratic model on a grid, then Newton steps.

A shallow maximum beside a saddle is lower than some grid point next to it, so heights alone miss
it. It still shows as a grid point where f is concave and the Newton step is short.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.applications.candidates import Candidates, judge
from jaxeig.tensors import monomials
from jaxeig.tensors.packed import Packed

MAX_ORDER = 12
_SPACING = 0.5  # between grid points, in radians, times the order
_NEIGHBOURS = 6
_MAX_STEPS = 24


class _Grid(NamedTuple):
    points: np.ndarray  # (n, count); one of each pair ±x for an even order
    neighbours: np.ndarray  # (2 or 6, count)


class _Model(NamedTuple):
    value: Array
    residual: Array
    curvature: Array  # the least, and positive where f is concave
    step: Array  # (n, ...)


def covers(order: int, dim: int) -> bool:
    return 2 <= dim <= 3 and 2 <= order <= MAX_ORDER


@functools.cache
def _grid(dim: int, order: int) -> _Grid:
    spacing, share = _SPACING / order, 1 if order % 2 else 0.5
    if dim == 2:
        count = math.ceil(8 * np.pi * share / spacing)
        angle = 2 * np.pi * share * (np.arange(count) + 0.5) / count
        points = np.stack([np.cos(angle), np.sin(angle)])
    else:
        k = np.arange(math.ceil(4 * np.pi * share / spacing**2))
        height, angle = 1 - 2 * share * (k + 0.5) / len(k), k * np.pi * (3 - math.sqrt(5))
        radius = np.sqrt(1 - height**2)
        points = np.stack([radius * np.cos(angle), radius * np.sin(angle), height])
    cosines = points.T @ points
    nearest = np.argsort(-(cosines if order % 2 else np.abs(cosines)), axis=0)
    return _Grid(points, nearest[1 : 1 + (_NEIGHBOURS if dim == 3 else 2)].astype(np.int32))


def _inner(a: Any, b: Any) -> Array:
    return functools.reduce(jnp.add, (p * q for p, q in zip(a, b, strict=True)))


def _model(table: Array, x: Array, order: int, radius: Array | float) -> _Model:
    """f to second order at each column of x. The step is Newton's, kept within `radius`."""
    n = len(x)
    # Lists of rows keep the arithmetic elementwise, with no small matrices.
    pairs = list(num.dot(table, monomials.powers(x, order - 2)))
    matrix = [[pairs[i] for i in row] for row in monomials.products(n, 1, 1)]
    gradient = [_inner(row, x) for row in matrix]
    value = _inner(gradient, x)
    if n == 2:
        basis: list[Any] = [[-x[1], x[0]]]
    else:
        sign = jnp.where(x[2] < 0, -1, 1).astype(x.dtype)
        u, v = x[0] / (1 + sign * x[2]), x[1] / (1 + sign * x[2])
        basis = [[1 - u * x[0], -u * x[1], -sign * x[0]], [-v * x[0], 1 - v * x[1], -sign * x[1]]]
    slope = [_inner(t, gradient) for t in basis]
    images = [[(order - 1) * _inner(row, t) for row in matrix] for t in basis]
    a, c = value - _inner(basis[0], images[0]), value - _inner(basis[-1], images[-1])
    b = -_inner(basis[0], images[1]) if n == 3 else 0
    p, q = slope if n == 3 else (slope[0], 0)

    spread = jnp.sqrt((a - c) ** 2 / 4 + b * b)
    least, tiny = (a + c) / 2 - spread, num.eps(x.dtype)
    # The part of the slope along the flatter axis says how much curvature that axis needs.
    mixed = ((c - a) / 2 * (p * p - q * q) - 2 * b * p * q) / (spread + tiny)
    flat = jnp.sqrt(jnp.maximum(p * p + q * q + mixed, 0) / 2)
    residual = jnp.sqrt(p * p + q * q)
    lower = jnp.maximum(least, jnp.maximum(flat / radius, residual / radius - 2 * spread) + tiny)
    a, c = a + (lower - least), c + (lower - least)
    moves = [m / (lower * (lower + 2 * spread)) for m in (c * p - b * q, a * q - b * p)]
    step = jnp.stack([_inner(moves[: n - 1], [t[i] for t in basis]) for i in range(n)])
    return _Model(value, residual, least, step)


def from_grid(tensor: Packed) -> Candidates:
    """The maxima that Newton's method reaches from the promising points of the grid."""
    n, d, dtype = tensor.dim, tensor.order, tensor.dtype
    grid, spacing = _grid(n, d), _SPACING / d
    points = lax.optimization_barrier(jnp.asarray(grid.points, dtype))
    table = tensor.entries[monomials.products(n, 2, d - 2)]
    table = table * (monomials.weights(n, d - 2) ** 2).astype(dtype)

    coarse = _model(table, points, d, 4 * spacing)
    heights = coarse.value
    reach = jnp.sqrt(_inner(coarse.step, coarse.step)) / spacing + (coarse.curvature <= 0)
    heights, reach = lax.optimization_barrier((heights, reach))
    highest, nearest = (
        functools.reduce(jnp.logical_and, (s >= monomials.take(s, row) for row in grid.neighbours))
        for s in (heights, -reach)
    )
    promise = jnp.where(highest | (nearest & (reach < 2)), 8 - reach, 0).astype(jnp.float32)
    promise, chosen = lax.top_k(promise, _slots(n, d))
    size = jnp.maximum(jnp.max(jnp.abs(heights)), 1)

    def advance(state: Any) -> Any:
        x, model, _, count = state
        x = num.unit(x + model.step)
        model = _model(table, x, d, 1.5 * spacing)
        # After a few steps, a point where f is still not concave has no maximum near it.
        hopeful = (promise > 0) & ((model.curvature > 0) | (count < 4))
        return x, model, jnp.any(hopeful & (model.residual > 8 * num.eps(dtype) * size)), count + 1

    x = monomials.take(points.T, chosen).T
    start = x, _Model(x[0], x[0], x[0], jnp.zeros_like(x)), jnp.asarray(True), jnp.int32(0)
    x, model, _, _ = control.while_loop(lambda s: s[2] & (s[3] < _MAX_STEPS), advance, start)
    return judge(x, model.value, model.residual, model.curvature, heights, d)


def _slots(dim: int, order: int) -> int:
    """More than the number of maxima.

    There are at most d² − d + 1 pairs of stationary points in three dimensions (Cartwright and
    Sturmfels, 2013). By Euler's formula about half are saddles.
    """
    pairs = order if dim == 2 else order**2 - order + 1
    return 8 * math.ceil(((pairs if order % 2 or dim == 2 else pairs / 2) + 1) / 8)
