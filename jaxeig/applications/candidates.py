"""Stationary points that may be local maxima, and the test of whether they are.

Slopes and curvatures are those of f/d along the sphere, for a tensor with entries of order one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig._support import control, noise
from jaxeig._support import numerics as num
from jaxeig.linalg import leading
from jaxeig.solvers import ascent, newton, regimes
from jaxeig.solvers.starts import all_guesses
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor

_MAX_CLIMB = 300
_SAME = 1e-2  # climbs that end closer than this share one polish


class Candidates(NamedTuple):
    values: Array  # (s,): −∞ for a point that is no maximum
    points: Array  # (n, s)
    errors: Array  # (s,): how far each point may lie from its maximum


def judge(
    points: Array, values: Array, residuals: Array, curvatures: Array, heights: Array, order: int
) -> Candidates:
    """Keep the points next to which Kantorovich's theorem puts a strict maximum.

    `curvatures` is the least downward curvature at each point, and `heights` a sample of f. By
    Bernstein's inequality the curvature changes no faster than d²/2 times the range of f. A sign
    test alone would accept a point that is creeping up to an inflection.
    """
    eps, size = num.eps(values.dtype), jnp.maximum(jnp.max(jnp.abs(heights)), 1)
    change = order**2 / 2 * (jnp.max(heights) - jnp.min(heights))
    errors = (residuals + 2 * eps * size) / curvatures
    strict = (curvatures > eps**0.75 * size) & (curvatures > 4 * change * errors)
    strict &= newton.is_stationary(size, residuals)
    return Candidates(jnp.where(strict, values, -jnp.inf), points, errors)


def distances(points: Array, x: Array, order: int) -> Array:
    """From each column to x or, for an even order, to the nearer of ±x."""
    side = 1 if order % 2 else jnp.where(jnp.sum(points * x[:, None], axis=0) < 0, -1, 1)
    return num.length(side * points - x[:, None])


def best_distinct(found: Candidates, k: int, order: int) -> Candidates:
    """The k highest, in descending order, with one point for each maximum."""

    def take(values: Array, _: None) -> tuple[Array, Candidates]:
        top = jnp.argmax(values)
        x, error = found.points[:, top], found.errors[top]
        same = distances(found.points, x, order) <= _reach(found.errors, error)
        return jnp.where(same, -jnp.inf, values), Candidates(values[top], x, error)

    best = control.scan(take, found.values, None, k)[1]
    return best._replace(points=best.points.T)


def _reach(errors: Array, error: Array) -> Array:
    return 2 * (errors + error) + 8 * num.eps(error.dtype)


def from_random_starts(
    tensor: AbstractTensor, source: AbstractTensor | None, k: int, seed: Array, num_starts: int
) -> Candidates:
    """Climb from every start, then polish and test the ends from the top until k have passed."""
    n, d, dtype = tensor.dim, tensor.order, tensor.dtype
    guesses = all_guesses(tensor, source, seed)
    total = num_starts + guesses.shape[1]
    trips = -(-total // min(128, regimes.widest_block(tensor)))
    width = -(-total // trips)
    starts = noise.normal(seed, 0, n, trips * width, dtype)
    heights = ascent.evaluate(tensor, num.unit(starts[:, : min(width, 8)]))[0]
    starts = starts.at[:, num_starts:total].set(guesses)
    quick = ops.ready(source) if source and regimes.is_quicker_unpacked(source) else tensor

    def climb(carry: None, block: Array) -> tuple[None, tuple[Array, Array]]:
        points, values, _, _ = ascent.climb(quick, block, num.eps(dtype) ** 0.4, _MAX_CLIMB)
        return carry, (points.T, values)

    blocks = control.scan(climb, None, starts.reshape(n, trips, width).swapaxes(0, 1))[1]
    ends, tops = blocks[0].reshape(-1, n).T, blocks[1].ravel()
    heights = jnp.append(heights, jnp.max(tops))

    def unfinished(state: tuple[Array, Candidates]) -> Array:
        waiting, kept = state
        return jnp.max(waiting) > jnp.min(kept.values)

    def examine(state: tuple[Array, Candidates]) -> tuple[Array, Candidates]:
        waiting, kept = state
        top = jnp.argmax(waiting)
        x, value, residual, _, _ = newton.polish(tensor, ends[:, top])
        new = judge(x, value, residual, _least_curvature(tensor, x, value), heights, d)
        known = distances(kept.points, x, d) <= _reach(kept.errors, new.errors)
        slot = jnp.argmin(kept.values)
        wanted = (new.values > kept.values[slot]) & ~jnp.any(known & (kept.values > -jnp.inf))
        added = jax.tree.map(lambda old, item: old.at[..., slot].set(item), kept, new)
        waiting = jnp.where(distances(ends, ends[:, top], d) < _SAME, -jnp.inf, waiting)
        return waiting.at[top].set(-jnp.inf), control.select(wanted, added, kept)

    empty = Candidates(jnp.full(k, -jnp.inf, dtype), jnp.zeros((n, k), dtype), jnp.zeros(k, dtype))
    return control.while_loop(unfinished, examine, (tops, empty))[1]


def _least_curvature(tensor: AbstractTensor, x: Array, value: Array) -> Array:
    _, derivative = ops.curvature(tensor, x)
    size = tensor.order * jnp.maximum(jnp.abs(value), 1)

    def hessian(v: Array) -> Array:
        along = jnp.sum(x * v)
        v = v - along * x
        w = derivative(v) - value * v
        return w - (jnp.sum(x * w) + size * along) * x

    return -leading.eigenpair(hessian, jnp.zeros_like(x), num.eps(x.dtype) ** 0.75, "auto").value
