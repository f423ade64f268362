"""Every complex eigenvector of a tensor, by following paths from those of a diagonal one.

A generic tensor has ((d − 1)ⁿ − 1)/(d − 2) eigenvectors up to scale (Cartwright and Sturmfels,
2013), and so has a diagonal tensor D. If D has random phases, those of (1 − s)·A + s·D stay apart
while s falls from 1 towards 0. Each point is kept at unit length and moves at right angles to
itself, so no path runs off to infinity. No tensor has more isolated eigenvectors, and one with a
continuum has fewer: so if that many ends are simple and distinct, there is no other.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxeig._support import control, modes
from jaxeig._support import numerics as num
from jaxeig.solvers import eigensystem, pairs
from jaxeig.solvers.eigensystem import Enclosed
from jaxeig.solvers.pairs import Complex
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.packed import Packed

_ATTEMPTS = 3
_MAX_STEPS = 300
_CONTRACTION = 0.05  # aimed at: the second Newton correction over the first
_CORRECTION = 0.03  # aimed at: the first correction
_BLOCK = 192  # the most paths of one tensor that go side by side
_COPIED = 400  # a table with up to this many entries is copied for each path


class _Path(NamedTuple):
    x: Complex
    velocity: Complex  # −dx/ds
    acceleration: Complex
    s: Array
    step: Array


def count(order: int, dim: int) -> int:
    """The number of paths."""
    return sum((order - 1) ** k for k in range(dim))


def shares_lanes(order: int, dim: int) -> bool:
    """Whether the paths of a batch lie along one axis: those of one tensor would not fill it."""
    # Each monomial is then written out, which at a high order is slow to compile.
    return order <= 6 and dim**2 * monomials.count(dim, order - 2) <= _COPIED


def ends(tensor: Packed, error: Array) -> tuple[Enclosed, Array]:
    """Where the paths end, and whether those are proved to be all eigenvectors, each once.

    The tensor has a norm near 1, and is known to within `error` in the Frobenius norm.
    """
    n, d, dtype, paths = tensor.dim, tensor.order, tensor.dtype, count(tensor.order, tensor.dim)
    table, size = eigensystem.table(tensor), eigensystem.spectral_bound(tensor)
    diagonals, points = (
        Complex(jnp.asarray(z.real, dtype), jnp.asarray(z.imag, dtype)) for z in _starts(d, n)
    )

    def follow(table: Array, diagonal: Complex, x: Complex, care: Any, *bounds: Any) -> Any:
        x, arrived = _track(table, diagonal, x, d, care)
        return eigensystem.enclose(table, x, d, *bounds), arrived

    def attempt(state: Any) -> Any:
        number, best, _, _ = state
        x, diagonal = points[number], diagonals[number][:, None]
        scalars = (3.0**number).astype(dtype), size, error
        if shares_lanes(d, n):
            rest = jax.tree.map(lambda a: a + 0 * x.re[0], (diagonal, scalars))
            copies = eigensystem.for_each_point(table, n, paths)
            found, arrived = _in_lanes(follow)(copies, rest[0], x, *rest[1])
        else:
            found, arrived = _in_blocks(lambda part: follow(table, diagonal, part, *scalars), x)
        proved = found.radius < jnp.inf
        repeated = overlapped(found.x, found.radius, jnp.arange(paths, dtype=jnp.int32))
        found = found._replace(radius=jnp.where(repeated, jnp.inf, found.radius))
        score = jnp.sum(proved & ~repeated, dtype=jnp.int32)
        # Other paths help where one jumped or stalled, but not where an end is ill-conditioned.
        again = jnp.any(repeated | ~(arrived | proved)) & (number + 1 < _ATTEMPTS)
        better = score > state[2]
        return number + 1, control.select(better, found, best), jnp.maximum(score, state[2]), again

    nothing = Enclosed(points[0], points.re[0, 0], jnp.zeros(paths, bool))
    start = jnp.int32(0), nothing, jnp.int32(-1), jnp.asarray(True)
    _, found, score, _ = control.while_loop(lambda state: state[3], attempt, start)
    return found, score == paths


@functools.cache
def _starts(order: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """For each attempt a diagonal (n,) and its unit eigenvectors (n, p).

    Dᵢ xᵢ^(d−2) is the same wherever xᵢ ≠ 0. The first such entry fixes the scale.
    """
    roots = [0, *np.exp(2j * np.pi * np.arange(order - 2) / (order - 2))]
    rows = [
        (0,) * first + (1, *rest)
        for first in range(dim)
        for rest in itertools.product(roots, repeat=dim - 1 - first)
    ]
    # Phases well away from the real axis keep the paths clear of the real tensors, among which
    # eigenvectors do meet.
    random = np.random.default_rng(0)
    angles = np.pi * (random.uniform(0.25, 0.75, (_ATTEMPTS, dim)) + np.arange(dim))
    points = np.exp(-1j * angles / (order - 2))[:, :, None] * np.transpose(rows)
    return np.exp(1j * angles) / 2, points / np.linalg.norm(points, axis=1, keepdims=True)


def _track(table: Array, diagonal: Complex, x: Complex, order: int, care: Array) -> Any:
    """The ends of the paths from the columns of x, and whether each path got there.

    A step extrapolates the velocity and corrects twice by Newton's method. Its length follows how
    fast the corrections shrink (Deuflhard, 2004), and a `care` above 1 shortens it.
    """
    dtype, eps = table.dtype, num.eps(table.dtype)
    eye, noise = np.eye(len(x), dtype=dtype)[:, :, None], 4 * eps ** (2 / 3)

    def correct(s: Array, _: Array, state: Any) -> Any:
        x, _, _, last = state
        target = eigensystem.matrices(table, x, order)
        source = functools.reduce(Complex.__mul__, [x] * (order - 2), diagonal).stored()
        matrix = (target * (1 - s) + source * (eye * s)).stored()
        residual, columns = eigensystem.linearised(matrix, x, order)
        drift = source * x - eigensystem.times(target, x)
        moves = pairs.solve(columns, pairs.concatenate([residual[None], drift[None]]), pivot=False)
        correction, velocity = (eigensystem.across(x, moves[i]).stored() for i in (0, 1))
        return (x - correction).unit(), velocity, last, correction.length()

    def running(path: _Path) -> Array:
        return (path.s > eps) & (path.step > eps * path.s)

    def advance(state: tuple[_Path, Array]) -> tuple[_Path, Array]:
        path, steps = state
        # The first step has no length, and finds the velocity.
        h = jnp.where(steps > 0, jnp.minimum(path.step, path.s), 0)
        guess = (path.x + (path.velocity + path.acceleration * (h / 2)) * h).unit()
        x, velocity, first, second = control.fori_loop(
            0, 2, functools.partial(correct, path.s - h), (guess, guess, h, h)
        )
        ratio = (second - noise) / (_CONTRACTION * (first + noise))
        excess = care * jnp.maximum(ratio, first / _CORRECTION)
        excess = jnp.where(jnp.isfinite(excess + velocity.length()), excess, jnp.inf)
        step = jnp.where(steps > 0, h * jnp.clip(excess ** (-1 / 3), 0.25, 2), path.step)
        acceleration = (velocity - path.velocity) * jnp.where(steps > 0, 1 / h, 0)
        moved = _Path(x, velocity, acceleration, path.s - h, step)
        waiting = path._replace(step=jnp.where(running(path), step, path.step))
        return control.select(running(path) & (excess < 3), moved, waiting), steps + 1

    def unfinished(state: tuple[_Path, Array]) -> Array:
        return jnp.any(running(state[0])) & (state[1] < _MAX_STEPS)

    ones = jnp.ones_like(x.re[0])
    start = _Path(x, x * 0, x * 0, ones, ones * 0.1), jnp.int32(0)
    path, _ = control.while_loop(unfinished, advance, start)
    return path.x, path.s <= eps


def overlapped(x: Complex, radius: Array, turn: Array) -> Array:
    """Which finite balls about the lines x may meet one with an earlier turn."""
    radius = jnp.where(radius < jnp.inf, radius, jnp.nan)
    rows = jnp.concatenate([x.re, x.im]).T

    def block(part: Any) -> Array:
        y, reach, own = part
        re, im = (num.dot(rows, jnp.concatenate(z)) for z in ([y.re, y.im], [y.im, -y.re]))
        sines = 1 - re * re - im * im - num.rounding(4 * len(x) + 24, re.dtype)
        return jnp.any((sines <= (radius[:, None] + reach) ** 2) & (turn[:, None] < own), axis=0)

    return _in_blocks(block, (x, radius, turn))


def _in_blocks(function: Callable[[Any], Any], columns: Any) -> Any:
    """`function`, on a few columns at a time: they stay in cache, and few wait for a slow path."""
    total = jax.tree.leaves(columns)[0].shape[-1]
    size = min(total, 8 * -(-total // (8 * -(-total // _BLOCK))))

    def part(start: Array) -> Any:
        cut = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size, a.ndim - 1), columns)
        return jax.tree.map(jnp.transpose, function(cut))

    return jax.tree.map(jnp.transpose, control.in_slices(part, total, size))


def _in_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of independent columns, for which `vmap` only lengthens the last axis."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    @modes.standard
    def rule(size: int, mapped: list[Any], *args: Any) -> Any:
        width = jax.tree.leaves(args)[0].shape[-1]

        def join(leaf: Array, mapped: bool) -> Array:
            leaf = leaf if mapped else jnp.broadcast_to(leaf, (size, *leaf.shape))
            return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], size * width)

        def split(leaf: Array) -> Array:
            return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], size, width), -2, 0)

        results = jax.tree.map(split, wrapped(*jax.tree.map(join, args, tuple(mapped))))
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
