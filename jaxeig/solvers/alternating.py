"""The search for a form that is linear in each vector: replace each in turn by the best one.

That is the higher-order power method of De Lathauwer, De Moor and Vandewalle (2000). It runs in
rounds of a fixed size, which suit a batch. A block of starts takes a few sweeps in float32, and
the best of them then meet the best point so far. The search ends once many have reached that.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxeig._support import control, noise
from jaxeig._support import numerics as num
from jaxeig._support.pytree import replace
from jaxeig.tensors import blocks, ops
from jaxeig.tensors.blocks import Blocks, DenseBlocks, Factors, SparseBlocks
from jaxeig.tensors.kernels import kronecker, monomials

_BLOCK_ENTRIES = 2**24
_MAX_SWEEPS = 200
_PATIENCE = 50  # a start goes on while this many sweeps like its last one would put it highest
_CLOSE = 1e-4  # the best start stops at this gain, since Newton steps will finish it
_NEAR = 0.9  # the product of cosines past which two points are most likely in one basin
_REPEATS = 5  # how many starts must reach the best maximum


def width(tensor: Blocks) -> int:
    """How many starts a round takes."""
    return max(2, min(32 if tensor.dim <= 32 else 64, _BLOCK_ENTRIES // ops.column_size(tensor)))


def max_starts(tensor: Blocks) -> int:
    """How many starts the search takes at the most, by default."""
    if isinstance(tensor, SparseBlocks):
        return max(16, min(4096, 2**24 // ops.column_size(tensor)))
    return max(256, min(4096, 2**28 // tensor.entries.size))


class Progress(NamedTuple):
    vector: Array  # the best point so far
    repeats: Array  # how many starts have reached it
    drawn: Array  # how many have been tried
    steps: Array


def begin(work: Blocks, start: Array | None) -> tuple[Array, Progress]:
    """The guesses as columns, and the state before the first round."""
    found, zero = work.join(guesses(work)), jnp.int32(0)
    return found, Progress(found[:, 0] if start is None else start, zero, zero, zero)


def is_open(repeats: Array, drawn: Array, limit: Array) -> Array:
    return (repeats < _REPEATS) & (drawn < limit)


def one_round(
    work: Blocks, guesses: Array, state: Progress, seed: Array, *, width: int
) -> Progress:
    vector, repeats, drawn, steps = state
    known = min(guesses.shape[1], width - 1)
    starts = noise.normal(seed, drawn, work.dim, width, jnp.float32)
    first = jnp.where(drawn == 0, guesses[:, :known].astype(starts.dtype), starts[:, :known])
    starts = jnp.concatenate([first, starts[:, known:]], axis=1)
    narrow = work.entries.astype(jnp.complex64 if work.is_complex else jnp.float32)
    points, promise, early = _screen(replace(work, entries=narrow), starts)
    chosen = num.leading(promise, max(width // 8, 2) if width > 32 else max(width // 4, 2))[:7]
    chosen_points = monomials.take(points.T, chosen).T.astype(work.dtype)
    points, same, top, late = _settle(work, jnp.column_stack([vector, chosen_points]))
    repeats = jnp.where(same[0], repeats, 0) + jnp.sum(same[1:], dtype=jnp.int32)
    return Progress(points[:, top], repeats, drawn + width, steps + early + late)


def _screen(work: Blocks, starts: Array) -> tuple[Array, Array, int]:
    """A few sweeps. Returns the points, a guess at how high each will get, and the sweeps."""

    def step(_: Array, carry: tuple[Factors, Array, Array]) -> tuple[Factors, Array, Array]:
        return *sweep(work, carry[0]), carry[1]

    count, zeros = 8 if work.dim <= 32 else 16, jnp.zeros_like(starts[0])
    factors, values, before = control.fori_loop(0, count, step, (work.split(starts), zeros, zeros))
    return work.join(factors), values + 2 * (values - before), count


def _settle(work: Blocks, starts: Array) -> tuple[Array, Array, Array, Array]:
    """Sweep until no start can pass the best: the points, which have met it, and its column."""
    settled = num.eps(work.dtype) ** 0.75

    def step(state: tuple) -> tuple:
        factors, before, _, _, count = state
        factors, values = sweep(work, factors)
        gain, top = values - before, num.argmax(values)
        cosines = (blocks.squared(jnp.sum(u * u[:, top, None].conj(), axis=0)) for u in factors)
        near = functools.reduce(jnp.multiply, cosines) > _NEAR**2
        is_promising = values + _PATIENCE * gain >= values[top]
        moving = gain > jnp.where(near, _CLOSE, settled) * values
        return factors, values, near, jnp.any(is_promising & moving), count + 1

    zeros = jnp.zeros_like(starts[0])
    start = work.split(starts), zeros, zeros > 0, jnp.asarray(True), jnp.int32(0)
    end = control.while_loop(lambda s: s[3] & (s[4] < _MAX_SWEEPS), step, start)
    factors, values, near, _, count = end
    same = near | (values >= (1 - _CLOSE) * jnp.max(values))
    return work.join(factors), same, num.argmax(values), count


@functools.singledispatch
def sweep(work: Blocks, factors: Factors) -> tuple[Factors, Array]:
    """One turn for each factor, of shape (nᵢ, s). Also returns the value of each column."""
    raise NotImplementedError


@sweep.register(DenseBlocks)
def _(work: DenseBlocks, factors: Factors) -> tuple[Factors, Array]:
    if work.order == 1:
        return _update(jnp.broadcast_to(work.entries[:, None], factors[0].shape), factors)
    # One pass over the array serves every axis on one side of the unfolding.
    matrix, cut = blocks.halved(work.entries), blocks.middle(work.shape)
    left, _ = _update(num.dot(matrix, kronecker.khatri_rao(factors[cut:])), factors[:cut])
    right, values = _update(num.dot(kronecker.khatri_rao(left).T, matrix).T, factors[cut:])
    return left + right, values


def _update(flat: Array, factors: Factors) -> tuple[Factors, Array]:
    """The same for an array of each column's own, flattened: one half, and then the other."""
    if len(factors) == 1:
        new, values = _best(flat, factors[0])
        return (new,), values
    cut = blocks.middle([len(u) for u in factors])
    after = kronecker.khatri_rao(factors[cut:])
    grid = flat.reshape(-1, *after.shape)
    left, _ = _update(_sum(grid * after[None], 1), factors[:cut])
    right, values = _update(_sum(grid * kronecker.khatri_rao(left)[:, None], 0), factors[cut:])
    return left + right, values


@sweep.register(SparseBlocks)
def _(work: SparseBlocks, factors: Factors) -> tuple[Factors, Array]:
    new, columns = list(factors), work.indices.T
    for axis, old in enumerate(factors):
        others = (monomials.take(u, columns[a]) for a, u in enumerate(new) if a != axis)
        terms = functools.reduce(jnp.multiply, others, work.entries[:, None])
        terms = jnp.broadcast_to(terms, (len(terms), old.shape[1]))
        new[axis], values = _best(monomials.add_up(terms, columns[axis], len(old)), old)
    return tuple(new), values


def _best(image: Array, old: Array) -> tuple[Array, Array]:
    """The unit columns u with the largest Re Σ u·image, and that. Without any pull they stay."""
    square = _sum(blocks.squared(image), 0)
    scale = lax.rsqrt(square)
    return jnp.where(square > 0, image.conj() * scale[None], old), jnp.sqrt(square)


def _sum(array: Array, axis: int) -> Array:
    """A short sum that is written out fuses with what feeds it."""
    if array.shape[axis] > 4:
        return jnp.sum(array, axis)
    return functools.reduce(jnp.add, jnp.unstack(array, axis=axis))


@functools.singledispatch
def guesses(work: Blocks) -> Factors:
    """Starts that are not random, as unit columns of shape (nᵢ, k). The first is the best."""
    raise NotImplementedError


@guesses.register(DenseBlocks)
def _(work: DenseBlocks) -> Factors:
    found: dict[int, Array] = {}
    for axes, matrices in blocks.unfoldings(work.entries):
        if work.order == 2 and found:
            break
        found.update(zip(axes, jax.vmap(blocks.leading_singular)(matrices)[1].conj(), strict=True))
    if work.order == 2:  # the right vector must belong to the left one, also in a tie
        found[1] = blocks.direction(num.dot(found[0], work.entries).conj())
    return tuple(found[axis][:, None] for axis in range(work.order))


@guesses.register(SparseBlocks)
def _(work: SparseBlocks) -> Factors:
    """The largest entry, the norms of the slices, and the next largest entries."""
    squares, found = blocks.squared(work.entries), []
    places = work.indices[num.leading(squares, 6)].T
    for column, rows, size in zip(work.indices.T, places, work.shape, strict=True):
        axes = (jnp.arange(size)[:, None] == rows[None]).astype(work.dtype)
        slices = blocks.direction(jnp.sqrt(monomials.add_up(squares, column, size)))
        found.append(jnp.column_stack([axes[:, 0], slices, axes[:, 1:]]).astype(work.entries.dtype))
    return tuple(found)
