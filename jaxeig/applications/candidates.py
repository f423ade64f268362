"""Stationary points that may be local maxima, the test of whether they are, and the choice of k.

Slopes and curvatures are those of f/d along the sphere, for a tensor with entries of order one.
Arrays may end in batch axes, except in `from_random_starts` and `followed`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig._support import control, noise
from jaxeig._support import numerics as num
from jaxeig.engine import implicit
from jaxeig.linalg import leading
from jaxeig.problems.polynomial.problem import MixedDegree
from jaxeig.solvers import ascent, newton, regimes
from jaxeig.solvers.starts import all_guesses
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.kernels import horner
from jaxeig.tensors.polynomial import Homogenised

_MAX_CLIMB = 300
_SAME = 1e-2  # climbs that end closer than this share one polish


class Candidates(NamedTuple):
    values: Array  # (s,): −∞ for a point that is no maximum
    points: Array  # (n, s)
    radii: Array  # (s,): each point's maximum is this near, and no other is within four times that


class Filters(NamedTuple):
    """Which maxima the caller wants."""

    threshold: Array | None  # the least height, as a share of the greatest
    chord: Array  # the least distance from a higher maximum
    zero: Array  # the value of f that the caller calls zero


class Extent(NamedTuple):
    """What a sample says about f."""

    low: Array
    high: Array
    size: Array  # rounding in f is a few eps of this


def judge(
    points: Array, values: Array, residuals: Array, curvatures: Array, extent: Extent, order: int
) -> Candidates:
    """Keep the points next to which Kantorovich's theorem puts a strict maximum.

    `curvatures` is the least downward curvature at each point. By Bernstein's inequality it changes
    no faster than d²/2 times the range of f. A sign test alone would accept a point that is
    creeping up to an inflection.
    """
    eps, size = num.eps(values.dtype), extent.size
    radii = jnp.minimum(curvatures / (2 * order**2 * (extent.high - extent.low)), 0.1)
    strict = (curvatures > eps**0.75 * size) & (curvatures * radii > residuals + 2 * eps * size)
    strict &= newton.is_stationary(size, residuals)
    return Candidates(jnp.where(strict, values, -jnp.inf), points, radii)


def distances(points: Array, x: Array, even: bool) -> Array:
    """From each column to x or, if f is even, to the nearer of ±x."""
    side = jnp.where(horner.inner(points, x) < 0, -1, 1) if even else 1
    apart = side * points - x[:, None]
    return jnp.sqrt(horner.inner(apart, apart))


def cutoff(top: Array, filters: Filters, extent: Extent) -> Array:
    """The least height that the threshold lets through, if the highest maximum is `top`."""
    if filters.threshold is None:
        return jnp.full_like(top, -jnp.inf)
    # The highest point may be no strict maximum, and the sample then knows better.
    top = jnp.maximum(top, extent.high - 16 * num.eps(top.dtype) * extent.size)
    floor = jnp.maximum(extent.low, filters.zero)
    return jnp.where(top < floor, jnp.inf, top - (1 - filters.threshold) * (top - floor))


def best(found: Candidates, k: int, even: bool, filters: Filters, extent: Extent) -> Any:
    """The k highest that pass the filters, descending, and the height that another must beat."""
    places = jax.lax.broadcasted_iota(jnp.int32, found.values.shape, 0)
    least = cutoff(jnp.max(found.values, axis=0), filters, extent)

    def take(values: Array, _: None) -> tuple[Array, Candidates]:
        top = jnp.max(values, axis=0)
        chosen = places == jnp.max(jnp.where(values == top, places, 0), axis=0)
        x = jnp.sum(jnp.where(chosen, found.points, 0), axis=1)
        radius = jnp.sum(jnp.where(chosen, found.radii, 0), axis=0)
        reach = jnp.maximum(2 * (found.radii + radius), filters.chord)
        same = chosen | (distances(found.points, x, even) < reach)
        return jnp.where(same, -jnp.inf, values), Candidates(top, x, radius)

    kept = control.scan(take, jnp.where(found.values >= least, found.values, -jnp.inf), None, k)[1]
    return kept._replace(points=kept.points.swapaxes(0, 1)), jnp.maximum(kept.values[-1], least)


def of_linear(forms: Sequence[AbstractTensor], k: int, filters: Filters) -> Candidates:
    """The one maximum of a sum of linear forms, c/‖c‖, unless c is zero to rounding."""
    zero = jnp.zeros(forms[0].dim, forms[0].dtype)
    slope = sum((form.contract(zero) for form in forms), zero)
    top = num.length(slope)
    extent = Extent(-top, top, jnp.maximum(top, 1))
    kept = (top > 16 * num.eps(top.dtype)) & (top >= cutoff(top, filters, extent))
    values = jnp.where(kept & (jnp.arange(k) == 0), top, -jnp.inf)
    return Candidates(values, jnp.tile(num.unit(slope)[:, None], k), jnp.zeros_like(values))


def from_random_starts(
    tensor: AbstractTensor,
    source: AbstractTensor | None,
    k: int,
    even: bool,
    filters: Filters,
    seed: Array,
    num_starts: int,
) -> tuple[Candidates, Array]:
    """Climb from every start, then polish and test the ends from the top until k have passed.

    Also returns whether each of those polishes converged.
    """
    n, d, dtype = tensor.dim, tensor.order, tensor.dtype
    mixed = isinstance(tensor, Homogenised)
    guesses = jnp.zeros((n, 0), dtype) if mixed else all_guesses(tensor, source, seed)
    total = num_starts + guesses.shape[1]
    trips = -(-total // min(128, regimes.widest_block(tensor)))
    width, tol = -(-total // trips), num.eps(dtype) ** 0.4
    starts = noise.normal(seed, 0, n, trips * width, dtype)
    heights = ascent.evaluate(tensor, num.unit(starts[:, : min(width, 8)]))[0]
    quick = ops.ready(source) if source and regimes.is_quicker_unpacked(source) else tensor
    if filters.threshold is not None:
        heights = -ascent.climb(-quick, starts[:, : min(width, 32)], tol, _MAX_CLIMB)[1]
    starts = starts.at[:, num_starts:total].set(guesses)

    def climb(carry: None, block: Array) -> tuple[None, tuple[Array, Array]]:
        points, values, _, _ = ascent.climb(quick, block, tol, _MAX_CLIMB)
        return carry, (points.T, values)

    blocks = control.scan(climb, None, starts.reshape(n, trips, width).swapaxes(0, 1))[1]
    ends, tops = blocks[0].reshape(-1, n).T, blocks[1].ravel()
    low, high = jnp.min(heights), jnp.max(tops)
    extent = Extent(low, high, jnp.maximum(jnp.maximum(high, -low), 1))

    def unfinished(state: tuple[Array, Candidates, Array, Array]) -> Array:
        return jnp.max(state[0]) > state[2]

    def examine(state: tuple[Array, Candidates, Array, Array]) -> Any:
        waiting, kept, _, converged = state
        top = num.argmax(waiting)
        x, value, residual, stationary, _ = newton.polish(tensor, ends[:, top])
        new = judge(x, value, residual, _least_curvature(tensor, x, value), extent, d)
        added = jax.tree.map(lambda old, item: jnp.append(old, item[..., None], -1), kept, new)
        waiting = jnp.where(distances(ends, ends[:, top], even) < _SAME, -jnp.inf, waiting)
        kept, bar = best(added, k, even, filters, extent)
        return waiting.at[top].set(-jnp.inf), kept, bar, converged & stationary

    empty = Candidates(jnp.full(k, -jnp.inf, dtype), jnp.zeros((n, k), dtype), jnp.zeros(k, dtype))
    # A constant f has no strict maximum, and would have each of its ends polished in vain.
    varies = high - jnp.minimum(low, jnp.min(tops)) > 16 * num.eps(dtype) * extent.size
    start = jnp.where(varies | (n == 1), tops, -jnp.inf), empty, empty.values[0], jnp.asarray(True)
    _, kept, _, converged = control.while_loop(unfinished, examine, start)
    return kept, converged


def _least_curvature(tensor: AbstractTensor, x: Array, value: Array) -> Array:
    _, derivative = ops.curvature(tensor, x)
    size = tensor.order * jnp.maximum(jnp.abs(value), 1)

    def hessian(v: Array) -> Array:
        along = jnp.sum(x * v)
        v = v - along * x
        w = derivative(v) - value * v
        return w - (jnp.sum(x * w) + size * along) * x

    return -leading.eigenpair(hessian, jnp.zeros_like(x), num.eps(x.dtype) ** 0.75, "auto").value


def followed(
    tensor: AbstractTensor, values: Array, vectors: Array, valid: Array, sense: int = 1
) -> tuple[Array, Array]:
    """Eigenpairs in slots, unchanged, but moving with the tensor when differentiated."""

    def slot(value: Array, vector: Array, valid: Array) -> tuple[Array, Array]:
        # An empty slot follows a stand-in, whose derivative is finite and is then dropped.
        x = jnp.where(valid, vector, jnp.zeros_like(vector).at[0].set(1))
        if isinstance(tensor, Homogenised):
            moving = MixedDegree(tensor).tangent(value, x, sense, None)
        else:
            moving = implicit.follow(tensor, value, x, sense)
        return jnp.where(valid, moving[0], value), jnp.where(valid, moving[1], vector)

    return jax.vmap(slot)(values, vectors, valid)
