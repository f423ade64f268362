"""Anderson's acceleration of a fixed-point iteration, with a fall back on plain steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxeig._support import control
from jaxeig._support import numerics as num

_DEPTH = 16  # differences that are kept before a restart
_PATIENCE = 6


class Point(NamedTuple):
    x: Array
    move: Array
    extra: Any
    error: Array  # the largest entry of `move`


class _State(NamedTuple):
    last: Point
    best: Point
    trial: Array
    moves: Array  # (depth, n): orthonormal differences of moves
    images: Array  # (depth, n): the same combinations of differences of x + move
    kept: Array
    mark: Array  # the error at the last clear gain
    idle: Array  # steps since then
    steps: Array


def fixed_point(
    function: Callable[[Array], tuple[Array, Any]],
    start: Array,
    extra: Any,
    goal: Any,
    noise: Any,
    max_steps: Any,
) -> tuple[Point, Array, Array]:
    """The best point of x ← x + move, the last x and the steps, for `move, extra = function(x)`.

    It ends when no entry of the move exceeds `goal`, or none exceeds `noise` and it stalls.
    `extra` gives the shapes of what comes with a move.
    """

    def unfinished(state: _State) -> Array:
        error = state.best.error
        stalled = (error <= noise) & (state.idle >= _PATIENCE)
        return (error > goal) & ~stalled & (state.steps < max_steps)

    def advance(state: _State) -> _State:
        move, extra = function(state.trial)
        new, last = Point(state.trial, move, extra, num.largest(move)), state.last
        first, plain = state.steps == 0, state.kept == 0
        better = (new.error < state.best.error) | (plain & jnp.isnan(new.error))
        best = control.select(better, new, state.best)
        idle = jnp.where(new.error < 0.99 * state.mark, 0, state.idle + 1)
        mark = jnp.where(idle == 0, new.error, state.mark)

        change = move - last.move
        parts = num.dot(state.moves, change)
        rest = change - num.dot(parts, state.moves)
        image = new.x - last.x + change - num.dot(parts, state.images)
        length = num.length(rest)
        # A bad extrapolation is dropped, and a plain step is taken from the point before it.
        failed = ~plain & ~(new.error <= 2 * best.error + noise)
        new = control.select(failed, last, new)
        fresh = first | failed | (state.kept == _DEPTH) | ~(length > 1e-3 * num.length(change))
        # Far from the answer the move may not change for long, and then only plain steps help.
        fresh |= idle % (8 * _DEPTH) > _DEPTH
        slot = (jnp.arange(_DEPTH, dtype=jnp.int32) == state.kept)[:, None]
        moves = jnp.where(fresh, 0, jnp.where(slot, rest / length, state.moves))
        images = jnp.where(fresh, 0, jnp.where(slot, image / length, state.images))
        trial = new.x + new.move - num.dot(num.dot(moves, new.move), images)
        kept = jnp.where(fresh, 0, state.kept + 1)
        return _State(new, best, trial, moves, images, kept, mark, idle, state.steps + 1)

    blank = Point(start, jnp.zeros_like(start), extra, jnp.asarray(jnp.inf, start.dtype))
    none, zero = jnp.zeros((_DEPTH, len(start)), start.dtype), jnp.int32(0)
    state = _State(blank, blank, start, none, none, zero, blank.error, zero, zero)
    state = control.while_loop(unfinished, advance, state)
    return state.best, state.last.x, state.steps
