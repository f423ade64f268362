"""A bound on the circle or the sphere from values alone. docs/subdivision.md derives it.

Along a great circle f is a trigonometric polynomial of degree d. So at the angle r from the
maximiser, f has fallen by at most s = sin²(dr/2) times its range (M. Riesz; Ehlich and Zeller,
1964). Cells whose centres are lower than that are dropped, and the others are split.

A cell is a square on a face of a cube, held as its centre and its half-width. The first ones have
integers for both, so every coordinate is exact. Each stands for its mirror image too.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.tensors import ops
from jaxeig.tensors.kernels import horner, monomials
from jaxeig.tensors.packed import Packed

SLACK = 0.6  # of the tolerance: how far above the best value a bound aims
# How a cell's coordinates and half-width change in each child. Any two of the three axes show
# all four pairs of signs, so one table serves every face.
_CORNERS = {
    2: np.array([[1, -1], [1, -1], [-1, -1]]) / 2,
    3: np.array([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1], [-1, -1, -1, -1]]) / 2,
}
# By the size of a float: how often a cell is halved at the most, and after how many splits the
# aim is raised, by a factor that reaches 2⁸ in `_PATIENCE` steps.
_DEPTH = {4: 10, 8: 16}
_CELLS = {4: 2**17, 8: 2**20}
_PATIENCE = 256


class Samples(NamedTuple):
    """The objective is high/weight. At each point, `high` and `low` are the greatest and the least
    of a family that rotations carry along with the point, such as p(x) and p(−x)."""

    high: Array
    low: Array
    weight: Array


class Objective(NamedTuple):
    """What subdivision asks of a function."""

    sample: Callable[[Array], Samples]  # at unit vectors
    first: Samples  # at `first_points`
    dim: int
    degree: int  # of the numerator and of the weight, in the angle of any rotation
    error: Array  # a bound on the rounding of `high` and `low`
    weight_error: Array | float = 0.0


class Bounded(NamedTuple):
    bound: Array
    vector: Array  # the highest point that was met, up to sign
    value: Array  # there, or −∞ unless that is higher than the value that was given


class _State(NamedTuple):
    stack: Array  # (dim + 1, capacity)
    size: Array
    best: Array
    cell: Array  # where `best` is
    stuck: Array  # the bound from the cells that it would not help to split
    steps: Array


def of_forms(forms: Sequence[Packed]) -> Objective:
    """The sum of one form, or of one of each parity."""
    dim, degree, dtype = forms[0].dim, max(f.order for f in forms), forms[0].dtype
    terms = {f.order: horner.coefficients(f) for f in forms}

    def combined(values: Callable[[Array, int], Array]) -> Samples:
        parts = {order % 2: values(part, order) for order, part in terms.items()}
        even, odd = parts.get(0, 0), jnp.abs(parts.get(1, 0))
        return Samples(even + odd, even - odd, jnp.ones((), dtype))

    def sample(x: Array) -> Samples:
        return combined(lambda part, order: horner.evaluate(part, x, order))

    def tabulated(part: Array, order: int) -> Array:
        table = first_points(dim, degree)[monomials.tuples(dim, order)].prod(axis=1)
        return num.dot(part, table.astype(dtype))

    error: Any = sum(horner.rounding(f.order, dtype) * ops.norm(f) for f in forms)
    return Objective(sample, combined(tabulated), dim, degree, error)


def first_points(dim: int, degree: int) -> np.ndarray:
    """Unit vectors of shape (dim, count): the centres of the cells after one split."""
    centres = _first_cells(dim, degree)[:dim].reshape(dim, -1)
    return centres / np.linalg.norm(centres, axis=0)


def bound(
    objective: Objective, value: Array, tolerance: Callable[[Array], Array], width: int = 32
) -> Bounded:
    """Bound the maximum, within the `tolerance` of `value` or of a higher point.

    Each step splits `width` cells, a multiple of 16. If the steps run out, as they can where f
    is flat over a whole region, the bound is only wider.
    """
    n, degree, dtype = objective.dim, objective.degree, value.dtype
    eps, precision = num.eps(dtype), dtype.itemsize

    # The lemma is applied to the numerator less `value` times the weight.
    first = objective.first
    weight_error = objective.weight_error + 4 * eps * jnp.max(first.weight)
    error = objective.error + jnp.abs(value) * weight_error
    lack, excess = value * first.weight - first.low, first.high - value * first.weight
    most_lack, _, most_excess = _highest(lack, excess)
    depth = jnp.maximum(_beyond(most_lack, -most_excess, error, n), 0)
    heaviest = _beyond(jnp.max(first.weight), jnp.min(first.weight), weight_error, n)

    def aim(best: Array, steps: Array) -> Array:
        late = (jnp.maximum(steps - _CELLS[precision] // width, 0) / _PATIENCE).astype(dtype)
        return best + SLACK * tolerance(best) * (1 + late) ** 8

    def unfinished(state: _State) -> Array:
        return (state.size > width) & (state.steps < _CELLS[precision] // width + 32 * _PATIENCE)

    def ceiling(cells: Any, scale: Any, heights: Array, weight: Array) -> tuple[Array, Array]:
        """The maximum is at most this, if it is above `value` and lies in the cell. Also s."""
        # The angle is at most the arcsine of the half-diagonal over the length of the centre.
        share = (1.001 * (n - 1) * degree**2 / 4) * (cells[n] * scale) ** 2
        rise = jnp.maximum((heights - value) * weight + share * depth + error, 0)
        room = weight - weight_error - share * heaviest
        rise = jnp.where(room > 0, rise, jnp.inf)  # a small weight can hide any ratio in the cell
        return value + rise * (1 + 64 * eps) / jnp.abs(room), share

    def pushed(stack: Array, size: Array, cells: Any, live: Array) -> tuple[Array, Array]:
        counts = _running_count(live)
        places = jnp.where(live, size + counts - 1, stack.shape[1] - 1)
        return stack.at[:, places].set(cells, mode="promise_in_bounds"), size + counts[-1, -1]

    def split(state: _State) -> _State:
        parents = lax.dynamic_slice_in_dim(state.stack, state.size - width, width, axis=1)
        cells = num.stored(_children(num.stored(parents), degree))
        scale = lax.rsqrt(horner.inner(cells[:n], cells[:n]))
        high, _, weight = objective.sample(cells[:n] * scale)
        heights = num.stored(high, weight)
        ceilings, share = ceiling(cells, scale, heights, weight)

        divisible = (cells[n] > 2.0 ** -_DEPTH[precision]) & (share * depth > error / 16)
        top, where, stuck = _highest(heights, jnp.where(divisible, value, ceilings))
        cell = lax.dynamic_index_in_dim(cells.reshape(n + 1, -1), where, 1, keepdims=False)
        # A member that has ended idles beside the others, and must not change.
        active = unfinished(state)
        best, cell = control.select(
            active & (top > state.best), (top, cell), (state.best, state.cell)
        )
        live = divisible & (ceilings > aim(best, state.steps))

        stack, size = pushed(state.stack, jnp.maximum(state.size - width, width), cells, live)
        stuck = jnp.where(active, jnp.maximum(state.stuck, stuck), state.stuck)
        return _State(stack, size, best, cell, stuck, state.steps + active)

    # The stack stays sorted by depth, so it never holds more than one step's cells of each depth.
    # At its foot are cells of no width, which fill up a step.
    roots, point = _roots(n, degree).astype(dtype), np.eye(n + 1, 1, dtype=dtype) * 2 * degree
    spare = (_DEPTH[precision] + 2) * width * 2 ** (n - 1) + 32
    stack = jnp.pad(np.hstack([point.repeat(width, 1), roots]), ((0, 0), (0, spare)))
    size = jnp.int32(width + roots.shape[1])
    if roots.shape[1] > 2 * width:  # then it pays to drop some by the values that are known
        cells = _first_cells(n, degree).astype(dtype).reshape(n + 1, -1)
        scale = 1 / np.linalg.norm(cells[:n], axis=0)
        ceilings, _ = ceiling(cells, scale, first.high / first.weight, first.weight)
        live = jnp.any(~(ceilings <= value).reshape(2 ** (n - 1), -1), axis=0)
        padding = (0, -len(live) % 32)
        roots, live = np.pad(roots, ((0, 0), padding))[:, None], jnp.pad(live, padding)[None]
        stack, size = pushed(stack, jnp.int32(width), roots, live)
    state = _State(stack, size, value, stack[:, 0], value, jnp.int32(0))
    state = control.while_loop(lambda s: _anywhere(unfinished(s)), split, state)

    total = jnp.maximum(state.stuck, aim(state.best, state.steps))
    total += 4 * eps * (jnp.abs(total) + jnp.abs(value))
    total = jnp.where((state.size == width) & (total + depth < jnp.inf), total, jnp.inf)
    higher = jnp.where(state.best > value + 2 * error / heaviest, state.best, -jnp.inf)
    return Bounded(total, horner.unit(state.cell[:n]), higher)


@custom_vmap
def _anywhere(flag: Array) -> Array:
    """Under `vmap`, whether it holds for any member. A loop on that copies no member's state."""
    return flag


@_anywhere.def_vmap
def _(size: int, mapped: list[bool], flags: Array) -> tuple[Array, bool]:
    return _anywhere(jnp.any(flags)), False


def _beyond(top: Array, bottom: Array, error: Array, dim: int) -> Array:
    """A bound on a function whose values at `first_points` lie between `bottom` and `top`."""
    share = 1.001 * (dim - 1) / 16
    return top + error + (top - bottom + 2 * error) * (share / (1 - 2 * share))


def _highest(heights: Array, others: Array) -> tuple[Array, ...]:
    """The greatest height, its flat index and the greatest of `others`, in one pass."""

    def greater(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        first = (a[0] > b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return lax.max(a[0], b[0]), lax.select(first, a[1], b[1]), lax.max(a[2], b[2])

    lowest = np.array(-np.inf, heights.dtype)
    operands = heights.ravel(), lax.iota(np.int32, heights.size), others.ravel()
    return tuple(lax.reduce(operands, (lowest, np.int32(0), lowest), greater, (0,)))


def _running_count(live: Array) -> Array:
    """`cumsum` down the columns in turn, by counting bits, which is several times as quick."""
    numbers = np.arange(live.size).reshape(live.shape[::-1]).T
    # Each row is held in words of 32 bits, and each entry has a mask for each word.
    bits = np.uint32(1) << np.arange(32, dtype=np.uint32)
    masks = (numbers.reshape(-1, 1, 1, 32) <= numbers[..., None]) @ bits
    words = jnp.sum(jnp.where(live.reshape(-1, 32), bits, 0), axis=1, dtype=np.uint32)
    counts = (lax.population_count(word & mask) for word, mask in zip(words, masks, strict=True))
    return functools.reduce(jnp.add, counts).astype(np.int32)


def _children(parents: Any, degree: int) -> Any:
    """(dim + 1, count) → (dim + 1, 2 or 4, count). A cell extends along all axes but its face's."""
    moves = _CORNERS[len(parents) - 1].astype(parents.dtype)[..., None] * parents[-1]
    free = abs(parents[:, None]) < 2 * degree
    return parents[:, None] + num.namespace(parents).where(free, moves, 0)


def _roots(dim: int, degree: int) -> np.ndarray:
    """d cells along each edge of one face for each axis, of shape (dim + 1, count)."""
    side = range(2 - 2 * degree, 2 * degree, 4)
    square = np.array(list(itertools.product(side, repeat=dim - 1)), float).T
    centres = np.hstack([np.insert(square, k, 2 * degree, axis=0) for k in range(dim)])
    return np.insert(centres, dim, 2, axis=0)


def _first_cells(dim: int, degree: int) -> np.ndarray:
    return _children(_roots(dim, degree), degree)
