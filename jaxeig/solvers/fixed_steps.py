"""The multistart search for a batch of small tensors: rounds of one block and a fixed length.

Most members need one round. The others go on with the starts that might still be the best, and
with new random ones in place of the rest.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control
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


class _State(NamedTuple):
    points: Array  # (n, s): the best point so far, then the next starts, and zero for random ones
    counts: Array  # a `_Counts` as one array, since each array costs the compiler several kernels


class _Counts(NamedTuple):
    repeats: Any  # how many random starts have reached the best point
    rounds: Any
    ties: Any  # other maxima that are too close for float32 to tell
    unfinished: Any


def search(
    tensor: AbstractTensor, guesses: Array, seed: Array, max_starts: Array, live: Array | None
) -> tuple[Array, Array, Array]:
    """As `multistart.search`, in float32. Tensors this small are never padded."""
    points = jnp.pad(guesses, ((0, 0), (0, max(_STARTS // 2, _STARTS - guesses.shape[1]))))
    first = _State(
        points, jnp.asarray(_Counts(repeats=0, rounds=0, ties=0, unfinished=1), np.int32)
    )
    advance = functools.partial(_one_round, tensor, seed, max_starts)
    # As many members as keep their monomials in a CPU's cache.
    rows = monomials.count(tensor.dim, min(tensor.order - 1, 4))
    width = 32 if rows <= 36 else 16 if rows <= 128 else 8
    end = control.run_while(
        lambda state: _Counts(*state.counts).unfinished > 0, advance, first, width
    )
    counts = _Counts(*end.counts)
    return end.points[:, 0], counts.rounds * _STEPS, counts.ties > 0


def _one_round(tensor: AbstractTensor, seed: Array, max_starts: Array, state: _State) -> _State:
    tensor = jax.tree.map(_for_blocks, tensor, is_leaf=lambda node: isinstance(node, Packed))
    order, width, counts = tensor.order, state.points.shape[1], _Counts(*state.counts)
    fresh = jnp.all(state.points == 0, axis=0)
    random = starts.random(tensor, seed, -1 - 4 * counts.rounds, width)
    block = ascent.begin(jnp.where(fresh, random, state.points))
    block, points, peaks = multistart.run(tensor, block, block.values, _STEPS)

    top = num.argmax(peaks)
    vector, value = monomials.take(points.T, top), monomials.take(peaks, top)
    near, noise = multistart.near(vector, points, order), 16 * multistart.rounding(value)
    predicted_gain = multistart.steepness(block, value) / 4
    rivals = ~near & (peaks + predicted_gain > value - noise)
    # A start that ends level with the best elsewhere counts for it: such ties are symmetries.
    arrived = fresh & (near | (peaks > value - noise))
    flags = jnp.stack([arrived, rivals, rivals & (predicted_gain > noise)]).astype(value.dtype)
    arrivals, ties, rising = num.dot(flags, np.ones(width, value.dtype)).astype(np.int32)
    repeats, rounds = jnp.where(near[0], counts.repeats, 0) + arrivals, counts.rounds + 1
    enough = _CUBIC_REPEATS if order == 3 else _REPEATS
    few = (repeats < enough * jnp.minimum(rounds, 2)) & (rounds * width < max_starts)
    more = (few | ((rising > 0) & (rounds < _MAX_ROUNDS))) & jnp.isfinite(value)

    # Even on a ring of maxima, half of the block is new. The best trades places with the first.
    column = np.arange(width, dtype=np.int32)
    kept = jnp.where(rivals & ((ties < width // 2) | (column % 2 == 0)), points, 0)
    points = jnp.where(column == 0, vector[:, None], jnp.where(column == top, kept[:, :1], kept))
    return _State(points, jnp.stack(_Counts(repeats, rounds, ties, more.astype(np.int32))))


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
    """Past order 4 the monomials would cost more than the squarer unfolding does."""
    return _Gradient(node) if isinstance(node, Packed) and node.order in (3, 4) else node
