"""A race of random starts that ends when the best maximum has been found often enough.

A block of starts climbs side by side, so that one pass over the tensor serves them all. Every
few steps, a start that can no longer win gives its column to a new one. Higher maxima tend to
have wider basins, so once one maximum has drawn many starts a higher one is unlikely to have
drawn none.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig import _control as control
from jaxeig import _numerics as num
from jaxeig.solvers import ascent, regimes
from jaxeig.tensors.base import AbstractTensor

_LAP = 5  # steps between two reviews of the block
_MAX_LAPS = 40  # of one start
_PATIENCE = 4  # a start goes on while this many laps like its last one would put it in the lead
_SAME = 0.9  # the cosine above which a start is bound for the best maximum
_REPEATS = 12  # how many random starts must reach the best maximum


class _Race(NamedTuple):
    block: ascent.Block
    peaks: Array  # (s,): the highest value of each column's start
    laps: Array  # (s,)
    tickets: Array  # (s,): each start's place in the queue, guesses first
    drawn: Array  # the next ticket
    finished: Array  # how many starts have ended
    vector: Array
    value: Array
    repeats: Array
    rival: Array  # the highest value of a start that ended somewhere else
    num_steps: Array


def _noise(seed: Array, lap: Array, dim: int, width: int) -> Array:
    """Nearly normal numbers of shape (dim, width): the sum of the bytes of a hashed counter.

    `jax.random.normal` would cost more than the steps of a lap, to run and to compile.
    """
    counter = jnp.arange(dim * width, dtype=jnp.uint32).reshape(dim, width)
    bits = counter + seed[0]
    for salt in (seed[1] + lap.astype(jnp.uint32), jnp.uint32(0x9E3779B9)):
        bits = (bits ^ (bits >> 16)) * jnp.uint32(0x85EBCA6B)  # MurmurHash3's multipliers
        bits = (bits ^ (bits >> 13)) * jnp.uint32(0xC2B2AE35) + salt
    bits = (bits ^ (bits >> 16)) * jnp.uint32(0x85EBCA6B)
    bits ^= bits >> 15
    return sum((bits >> shift) & 255 for shift in (0, 8, 16, 24)).astype(jnp.float32) - 509.5


def search(
    tensor: AbstractTensor, guesses: Array, key: Array, max_starts: int
) -> tuple[Array, Array]:
    """The best vector from the columns of `guesses` and from random starts, and the steps taken."""
    if tensor.dtype == jnp.float32 or not tensor._small():
        return _race(tensor, guesses, key, max_starts)[:2]

    # float32 is twice as fast, and is enough unless it cannot tell the best two maxima apart.
    rough = jax.tree.map(lambda x: x.astype(jnp.float32) if x.dtype == jnp.float64 else x, tensor)
    x, steps, tied = _race(rough, guesses.astype(jnp.float32), key, max_starts)

    def again(found: tuple[Array, Array]) -> tuple[Array, Array]:
        x, steps, _ = _race(tensor, jnp.column_stack([found[0], guesses]), key, max_starts)
        return x, found[1] + steps

    return control.run_if(tied, again, (x.astype(tensor.dtype), steps))


def _race(
    tensor: AbstractTensor, guesses: Array, key: Array, max_starts: int
) -> tuple[Array, Array, Array]:
    """`search`, and whether another maximum came within rounding of the best."""
    dtype, width, known = guesses.dtype, regimes.block_size(tensor), guesses.shape[1]
    eps, seed = num.eps(dtype), jax.random.key_data(key)

    def unfinished(state: _Race) -> Array:
        guessing = (state.drawn < known) | jnp.any(state.tickets < known)
        more = (state.repeats < _REPEATS) & (state.finished < known + max_starts)
        return (guessing | more) & ~jnp.isnan(state.value)

    def lap(state: _Race) -> _Race:
        free = state.laps == 0
        tickets = jnp.where(
            free, state.drawn + jnp.cumsum(free, dtype=jnp.int32) - 1, state.tickets
        )
        random = tensor._fold(_noise(seed, state.num_steps, tensor.dim, width).astype(dtype))
        guessed = guesses[:, jnp.clip(tickets, 0, known - 1)]
        starts = jnp.where((tickets < known) & jnp.any(guessed != 0, axis=0), guessed, random)
        block = jax.tree.map(lambda a, b: jnp.where(free, a, b), ascent.begin(starts), state.block)
        before = jnp.where(free, -jnp.inf, state.peaks)

        def step(_: Array, carry: tuple[ascent.Block, Array, Array]) -> tuple:
            block, points, peaks = carry
            block = ascent.advance(tensor, block)
            higher = ~(block.values <= peaks)
            return block, jnp.where(higher, block.last, points), jnp.maximum(block.values, peaks)

        block, points, peaks = control.fori_loop(0, _LAP, step, (block, block.last, before))

        top = jnp.argmax(peaks)
        leads = ~(peaks[top] <= state.value)
        vector = jnp.where(leads, points[:, top], state.vector)
        value = jnp.maximum(peaks[top], state.value)
        noise = 16 * eps * jnp.maximum(jnp.abs(value), 1)
        elsewhere = jnp.abs(num.dot(vector, state.vector)) < _SAME
        moved = elsewhere & (value > state.value + noise)

        gain = peaks - before
        steep = jnp.sum(block.tangents**2, axis=0) / jnp.maximum(jnp.abs(value), 1)
        hope = _PATIENCE * jnp.maximum(gain, steep)
        settled = (hope <= _PATIENCE * noise) | (state.laps + 1 >= _MAX_LAPS)
        near = jnp.abs(num.dot(vector, points)) > _SAME
        following = near & (peaks < value)
        arrived = following | (settled & (peaks >= value - 4 * noise))
        ended = arrived | settled | (peaks + hope < value - noise)
        rival = jnp.max(jnp.where(ended & ~near, peaks, state.rival))
        rival = jnp.maximum(jnp.where(elsewhere, state.value, state.rival), rival)
        votes = jnp.sum(arrived & (tickets >= known), dtype=jnp.int32)
        return _Race(
            block,
            peaks,
            jnp.where(ended, 0, state.laps + 1),
            jnp.where(ended, known, tickets),
            state.drawn + jnp.sum(free, dtype=jnp.int32),
            state.finished + jnp.sum(ended, dtype=jnp.int32),
            vector,
            value,
            jnp.where(moved, 0, state.repeats) + votes,
            rival,
            state.num_steps + _LAP,
        )

    block = ascent.begin(jnp.zeros((tensor.dim, width), dtype))
    zeros, zero = jnp.zeros(width, jnp.int32), jnp.int32(0)
    lowest, first = block.values[0], 0 * guesses[:, 0]
    start = _Race(block, block.values, zeros, zeros, zero, zero, first, lowest, zero, lowest, zero)
    end = control.while_loop(unfinished, lap, start)
    tied = end.rival > end.value - 256 * eps * jnp.maximum(jnp.abs(end.value), 1)
    return end.vector, end.num_steps, tied
