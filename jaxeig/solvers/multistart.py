"""A search from random starts that ends when the best maximum has been found often enough.

A block of starts climbs side by side, so that one pass over the tensor serves them all. Every
few steps, a start that can no longer be the best gives its column to a new one. Higher maxima
tend to have wider basins, so once one maximum has drawn many starts a higher one is unlikely to
have drawn none.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.solvers import ascent, regimes, starts
from jaxeig.tensors.base import AbstractTensor

_ROUND = 5  # steps between two reviews of the block
_MAX_ROUNDS = 40  # of one start
_PATIENCE = 4  # a start goes on while this many rounds like its last one would put it highest
_REPEATS = 12  # how many random starts must reach the best maximum


class _State(NamedTuple):
    block: ascent.Block
    peaks: Array  # (s,): the highest value of each column's start
    rounds: Array  # (s,)
    numbers: Array  # (s,): each start's place in the queue, guesses first
    drawn: Array  # the next start number
    running: Array  # (s,): which starts go on, other than towards the best maximum
    vector: Array
    value: Array
    repeats: Array
    rival: Array  # the highest value of a start that ended somewhere else
    num_steps: Array


def search(
    tensor: AbstractTensor, guesses: Array, seed: Array, max_starts: Array, live: Array | None
) -> tuple[Array, Array, Array]:
    """Climb from the columns of `guesses`, and then from random starts, up to `max_starts` in all.

    Returns the best vector, the steps taken, and whether another maximum came within rounding.
    """
    dtype, width, known = guesses.dtype, regimes.block_size(tensor), guesses.shape[1]

    def unfinished(state: _State) -> Array:
        # The first start that has yet to end. The best need not: Newton steps will finish it.
        oldest = jnp.min(jnp.where(state.running, state.numbers, state.drawn))
        more = (state.repeats < _REPEATS) & (oldest < max_starts)
        return ((oldest < known) | more) & ~jnp.isnan(state.value)

    def advance(state: _State) -> _State:
        free = state.rounds == 0
        numbers = jnp.where(
            free, state.drawn + jnp.cumsum(free, dtype=jnp.int32) - 1, state.numbers
        )
        random = starts.masked(starts.random(tensor, seed, state.num_steps, width), live)
        guessed = guesses[:, jnp.clip(numbers, 0, known - 1)]
        fresh = jnp.where((numbers < known) & jnp.any(guessed != 0, axis=0), guessed, random)
        block = jax.tree.map(lambda a, b: jnp.where(free, a, b), ascent.begin(fresh), state.block)
        before = jnp.where(free, -jnp.inf, state.peaks)

        block, points, peaks = run(tensor, block, before, _ROUND)

        top = num.argmax(peaks)
        leads = ~(peaks[top] <= state.value)
        vector = jnp.where(leads, points[:, top], state.vector)
        value = jnp.maximum(peaks[top], state.value)
        noise = rounding(value)
        elsewhere = ~near(vector, state.vector, tensor.order)
        moved = elsewhere & (value > state.value + noise)

        predicted_gain = _PATIENCE * jnp.maximum(peaks - before, steepness(block, value))
        settled = (predicted_gain <= _PATIENCE * noise) | (state.rounds + 1 >= _MAX_ROUNDS)
        close = near(vector, points, tensor.order)
        following = close & (peaks < value)
        arrived = following | (settled & (peaks >= value - 4 * noise))
        ended = arrived | settled | (peaks + predicted_gain < value - noise)
        rival = jnp.max(jnp.where(ended & ~close, peaks, state.rival))
        rival = jnp.maximum(jnp.where(elsewhere, state.value, state.rival), rival)
        arrivals = jnp.sum(arrived & (numbers >= known), dtype=jnp.int32)
        return _State(
            block,
            peaks,
            jnp.where(ended, 0, state.rounds + 1),
            numbers,
            state.drawn + jnp.sum(free, dtype=jnp.int32),
            ~ended & ~close,
            vector,
            value,
            jnp.where(moved, 0, state.repeats) + arrivals,
            rival,
            state.num_steps + _ROUND,
        )

    block = ascent.begin(jnp.zeros((tensor.dim, width), dtype))
    zeros, zero = jnp.zeros(width, jnp.int32), jnp.int32(0)
    lowest, first = block.values[0], 0 * guesses[:, 0]
    start = _State(
        block=block,
        peaks=block.values,
        rounds=zeros,
        numbers=zeros,
        drawn=zero,
        running=zeros > 0,
        vector=first,
        value=lowest,
        repeats=zero,
        rival=lowest,
        num_steps=zero,
    )
    end = control.while_loop(unfinished, advance, start)
    tied = end.rival > end.value - 16 * rounding(end.value)
    return end.vector, end.num_steps, tied


def run(
    tensor: AbstractTensor, block: ascent.Block, peaks: Array, steps: int
) -> tuple[ascent.Block, Array, Array]:
    """Advance a block. Its steps may descend, so keep each column's best point and value."""

    def step(_: Array, carry: tuple[ascent.Block, Array, Array]) -> tuple:
        block, points, peaks = carry
        block = ascent.advance(tensor, block)
        higher = ~(block.values <= peaks)
        return block, jnp.where(higher, block.last, points), jnp.maximum(block.values, peaks)

    return control.fori_loop(0, steps, step, (block, block.last, peaks))


def near(vector: Array, points: Array, order: int) -> Array:
    """Which points are most likely in the basin of `vector`. Basins narrow as the order grows."""
    return jnp.abs(num.dot(vector, points)) > math.cos(2.7 / max(order, 6))


def steepness(block: ascent.Block, value: Array) -> Array:
    """About what one more step would gain."""
    return jnp.sum(block.tangents**2, axis=0) / jnp.maximum(jnp.abs(value), 1)


def rounding(value: Array) -> Array:
    return 16 * num.eps(value.dtype) * jnp.maximum(jnp.abs(value), 1)
