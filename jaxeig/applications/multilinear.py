"""The maximum of A(u₁, …, u_d) over unit vectors, for an array of any shape."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig._support import control, noise
from jaxeig._support import numerics as num
from jaxeig.linalg import spectral
from jaxeig.solvers import newton
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor

Factors = tuple[Array, ...]

_BLOCK, _BLOCK_ENTRIES = 64, 2**24
_MAX_SWEEPS = 200
_PATIENCE = 50  # a start goes on while this many sweeps like its last one would put it in the lead
_MAX_GRAM = 1024  # the most rows of an unfolding along several modes


class Embedding(AbstractTensor):
    """The form g(y) = A(√d·y₁, …, √d·y_d) in the concatenated vector y = (y₁, …, y_d).

    Its maxima on the sphere are those of A, with the same values, at y = (u₁, …, u_d)/√d.
    """

    def __init__(self, array: Array, order: int | None = None) -> None:
        self.array, self.order = array, order or array.ndim
        self.dim = sum(array.shape[-self.order :])

    def contract(self, x: Array) -> Array:
        def form(y: Array) -> Array:
            return functools.reduce(num.dot, reversed(self.split(y)), self.array)

        return jax.grad(form)(x) / self.order

    def split(self, y: Array) -> Factors:
        ends = list(itertools.accumulate(self.array.shape[:-1]))
        return tuple(jnp.split(y * math.sqrt(self.order), ends))

    def join(self, factors: Factors) -> Array:
        return jnp.concatenate(factors) / math.sqrt(self.order)


@ops.ranks.register(Embedding)
def _(tensor: Embedding) -> list[int]:
    return [tensor.order]


@ops.magnitude.register(Embedding)
def _(tensor: Embedding) -> Array:
    return jnp.max(jnp.abs(tensor.array))


def maximise(array: Array, seed: Array, num_starts: int) -> tuple[Array, Factors]:
    """The best maximum from the leading singular vectors of the modes and from random starts.

    The entries are of order one, and there are two axes or more.
    """
    embedding, dtype = Embedding(array), array.dtype
    guess = embedding.join(tuple(_leading(matrix)[1] for matrix in _mode_unfoldings(array)))
    total = 1 if array.ndim == 2 else num_starts + 1
    side = max(_halved(array).shape)
    trips = -(-total // max(1, min(_BLOCK + 1, _BLOCK_ENTRIES // side)))
    shape = embedding.dim, -(-total // trips)

    def trip(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        starts = noise.normal(seed, index, *shape, dtype)
        starts = starts.at[:, 0].set(jnp.where(index == 0, guess, starts[:, 0]))
        values, factors = _alternate(array, embedding.split(starts), best[0])
        top = jnp.argmax(values)
        return control.select(
            values[top] > best[0], (values[top], embedding.join(factors)[:, top]), best
        )

    y = control.fori_loop(0, trips, trip, (jnp.zeros((), dtype), guess))[1]
    y, value, *_ = newton.polish(embedding, y)
    return value, tuple(num.unit(u) for u in embedding.split(y))


def upper_bound(array: Array, value: Array) -> Array:
    """The least spectral norm among some unfoldings, each of which is at least the maximum."""
    matrices = _mode_unfoldings(array)[: 1 if array.ndim == 2 else None]
    if array.ndim > 3 and min(_halved(array).shape) <= _MAX_GRAM:
        matrices.append(_halved(array))
    slack = num.tolerance(value, num.length(array, None)) / 8
    bounds = [
        spectral.singular_bound(m if len(m) <= m.shape[1] else m.T, _leading(m)[0], slack)
        for m in matrices
    ]
    return jnp.min(jnp.stack(bounds))


def _alternate(array: Array, factors: Factors, record: Array) -> tuple[Array, Factors]:
    """The higher-order power method (De Lathauwer, De Moor and Vandewalle, 2000), by columns."""
    matrix, cut = _halved(array), _cut(array.shape)

    def sweep(state: tuple[Array, Factors, Array, Array]) -> tuple[Array, Factors, Array, Array]:
        before, factors, _, count = state
        # One pass over the array serves every mode on one side of the unfolding.
        left, _ = _update(num.dot(matrix, _khatri_rao(factors[cut:])), factors[:cut])
        right, values = _update(num.dot(_khatri_rao(left).T, matrix).T, factors[cut:])
        gain = values - before
        hopeful = values + _PATIENCE * gain >= jnp.maximum(jnp.max(values), record)
        moving = gain > num.eps(array.dtype) ** 0.75 * values
        return values, left + right, jnp.any(hopeful & moving), count + 1

    start = jnp.zeros_like(factors[0][0]), factors, jnp.asarray(True), jnp.int32(0)
    return control.while_loop(lambda s: s[2] & (s[3] < _MAX_SWEEPS), sweep, start)[:2]


def _update(flat: Array, factors: Factors) -> tuple[Factors, Array]:
    """Replace each factor in turn by the best one given the others. Also returns the values."""
    new, width = list(factors), flat.shape[1]
    for mode, old in enumerate(factors):
        before, after = (
            _khatri_rao(part) if part else jnp.ones_like(old[:1])
            for part in (tuple(new[:mode]), factors[mode + 1 :])
        )
        grid = flat.reshape(len(before), len(old), len(after), width)
        image = jnp.sum(grid * before[:, None, None] * after, axis=(0, 2))
        new[mode] = num.unit(image)
    return tuple(new), num.length(image)


def _khatri_rao(factors: Factors) -> Array:
    return functools.reduce(lambda a, b: (a[:, None] * b).reshape(-1, b.shape[1]), factors)


def _cut(shape: tuple[int, ...]) -> int:
    """How many leading axes make the rows of the squarest unfolding."""
    return min(range(1, len(shape)), key=lambda c: math.prod(shape[:c]) + math.prod(shape[c:]))


def _halved(array: Array) -> Array:
    return array.reshape(math.prod(array.shape[: _cut(array.shape)]), -1)


def _mode_unfoldings(array: Array) -> list[Array]:
    return [jnp.moveaxis(array, mode, 0).reshape(size, -1) for mode, size in enumerate(array.shape)]


def _leading(matrix: Array) -> tuple[Array, Array]:
    """The largest singular value and its left vector, from the smaller Gram matrix."""
    wide = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    squares, vectors = jnp.linalg.eigh(num.dot(wide, wide.T))
    vector = vectors[:, -1] if wide is matrix else num.dot(matrix, vectors[:, -1])
    return jnp.sqrt(jnp.abs(squares[-1])), num.unit(jnp.where(jnp.any(vector != 0), vector, 1))
