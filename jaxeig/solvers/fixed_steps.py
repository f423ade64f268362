"""The multistart search for a batch of small tensors: rounds of one block and a fixed length.

Most members need one round. The others go on with the starts that might still be the best, and
with new random ones in place of the rest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.solvers import ascent, multistart, starts
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.packed import Packed

_STARTS, _STEPS = 48, 12
# So many random starts must reach the best maximum in the first round, or twice that in all. A
# cubic has fewer maxima, since a start may take either sign.
_REPEATS, _CUBIC_REPEATS = 6, 4
_MAX_ROUNDS = 40


class Progress(NamedTuple):
    points: Array  # (n, s) in float32: the next round's starts, and zero where a random one goes
    vector: Array  # the best so far
    repeats: Array  # how many random starts have reached it
    rounds: Array
    tied: Array  # whether another maximum is too close for float32 to tell
    open: Array  # whether another round is due


def steps(rounds: Array) -> Array:
    return rounds * _STEPS


def begin(guesses: Array) -> Progress:
    random = max(_STARTS // 2, _STARTS - guesses.shape[1])
    points = jnp.pad(guesses.astype(jnp.float32), ((0, 0), (0, random)))
    zero = jnp.int32(0)
    return Progress(points, 0 * points[:, 0], zero, zero, jnp.bool_(False), jnp.bool_(True))


def one_round(tensor: AbstractTensor, state: Progress, seed: Array, max_starts: Array) -> Progress:
    tensor = jax.tree.map(_for_blocks, tensor, is_leaf=lambda node: isinstance(node, Packed))
    order, width = tensor.order, state.points.shape[1]
    fresh = jnp.all(state.points == 0, axis=0)
    random = starts.random(tensor, seed, -1 - 4 * state.rounds, width)
    block = ascent.begin(jnp.where(fresh, random, state.points))
    # With two steps to a turn the loop need not copy its state, which a cubic's steps would feel.
    block, points, peaks = multistart.run(tensor, block, block.values, _STEPS, 1 + (order == 3))

    top, value = num.argmax(peaks), jnp.max(peaks)
    vector, noise = points[:, top], 16 * multistart.rounding(value)
    near = multistart.near(vector, points, order)
    hope = multistart.steepness(block, value) / 4
    rivals = ~near & (peaks + hope > value - noise)
    # A start that ends level with the best elsewhere counts for it: such ties are symmetries.
    arrived = fresh & (near | (peaks > value - noise))
    stayed = multistart.near(vector, state.vector[:, None], order)[0]
    repeats = jnp.where(stayed, state.repeats, 0) + jnp.sum(arrived, dtype=jnp.int32)
    rounds = state.rounds + 1
    enough = _CUBIC_REPEATS if order == 3 else _REPEATS
    few = (repeats < enough * jnp.minimum(rounds, 2)) & (rounds * width < max_starts)
    undecided = jnp.any(rivals & (hope > noise)) & (rounds < _MAX_ROUNDS)
    # Even on a ring of maxima, half of the block is new.
    kept = rivals & ((jnp.sum(rivals) < width // 2) | (jnp.arange(width) % 2 == 0))
    points = jnp.where(kept | (jnp.arange(width) == top), points, 0)
    more = (few | undecided) & jnp.isfinite(value)
    return Progress(points, vector, repeats, rounds, jnp.any(rivals), more)


class _Gradient(AbstractTensor):
    """The matrix that takes the monomials of degree d − 1 to A x^(d−1), in one product."""

    def __init__(self, tensor: Packed) -> None:
        self.order, self.dim = d, n = tensor.order, tensor.dim
        counts = (monomials.weights(n, d - 1) ** 2).astype(tensor.dtype)
        self.matrix = monomials.take(tensor.entries, monomials.products(n, 1, d - 1)) * counts

    def contract(self, x: Array) -> Array:
        return num.dot(self.matrix, monomials.powers(x, self.order - 1))


@ops.contract_block.register(_Gradient)
def _(tensor: _Gradient, xs: Array) -> Array:
    return tensor.contract(xs)


def _for_blocks(node: object) -> object:
    """In float32. Past order 4 the monomials would cost more than the squarer unfolding does."""
    node = _Gradient(node) if isinstance(node, Packed) and node.order in (3, 4) else node
    return jax.tree.map(lambda x: x.astype(jnp.float32) if x.dtype == jnp.float64 else x, node)
