"""Tables of monomials.

A monomial of degree j in n variables is a nondecreasing tuple of j indices. They are numbered
in lexicographic order, as `itertools.combinations_with_replacement` yields them. The vector
z(x) has the entry √mult(α)·x^α for each monomial α, so ‖z(x)‖ = ‖x‖^j.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Larger tables are computed by the program: as constants they would slow its compilation.
CONSTANT_ENTRIES = 2**16
_SMALL_TABLE = 2**12  # a constant even if one cheap kernel would compute it


def count(dim: int, degree: int) -> int:
    """The number of monomials."""
    return math.comb(dim + degree - 1, degree)


def halves(order: int) -> tuple[int, int]:
    """The degrees that index the rows and the columns of the unfolding."""
    return order // 2, order - order // 2


def unfolded_size(dim: int, order: int) -> int:
    """The number of entries of the packed unfolding."""
    return math.prod(count(dim, half) for half in halves(order))


@functools.lru_cache(maxsize=64)
def tuples(dim: int, degree: int) -> np.ndarray:
    """Every monomial, as an array of shape (count, degree)."""
    flat = itertools.chain.from_iterable(
        itertools.combinations_with_replacement(range(dim), degree)
    )
    return np.fromiter(flat, np.int32).reshape(count(dim, degree), degree)


def orderings(indices: Any) -> Any:
    """mult(α), the number of distinct orderings, for sorted tuples along the last axis."""
    xp: Any = np if isinstance(indices, np.ndarray) else jnp
    result = run = xp.ones(indices.shape[:-1])
    for p in range(1, indices.shape[-1]):
        run = xp.where(indices[..., p] == indices[..., p - 1], run + 1, 1)
        result = result * (p + 1) / run
    return result


@functools.lru_cache(maxsize=64)
def weights(dim: int, degree: int) -> np.ndarray:
    """√mult(α) for every monomial, in float64."""
    return np.sqrt(orderings(tuples(dim, degree)))


def rank(columns: Sequence[Any], dim: int) -> Any:
    """The numbers of the monomials whose indices, in any order, are the arrays `columns`."""
    xp: Any = np if all(isinstance(c, np.ndarray) for c in columns) else jnp
    columns, degree = list(columns), len(columns)
    for end in range(1, degree):
        for p in range(end, 0, -1):
            a, b = columns[p - 1], columns[p]
            columns[p - 1], columns[p] = xp.minimum(a, b), xp.maximum(a, b)
    # Count the monomials that come later: they first exceed this one at some place p.
    result: Any = np.int32(count(dim, degree) - 1)
    for p, column in enumerate(columns):
        later = np.array([count(dim - 1 - i, degree - p) for i in range(dim)], np.int32)
        result = result - (later[column] if xp is np else take(later, column))
    return result


def take(array: Any, indices: Any) -> Array:
    """`array[indices]` for indices known to be in range, without the checks."""
    # Indexing through `jax.numpy` takes several times as long to trace.
    rest, axes = array.shape[1:], np.ndim(indices)
    numbers = lax.GatherDimensionNumbers(tuple(range(axes, axes + len(rest))), (0,), (0,))
    return lax.gather(array, _listed(indices), numbers, (1, *rest), mode="promise_in_bounds")


def add_up(terms: Array, places: Any, size: int, onto: Array | None = None) -> Array:
    """The sum of the terms at each of `size` places. `places` has one axis, and is in range."""
    onto = lax.full((size, *terms.shape[1:]), 0, terms.dtype) if onto is None else onto
    numbers = lax.ScatterDimensionNumbers(tuple(range(1, terms.ndim)), (0,), (0,))
    return lax.scatter_add(onto, _listed(places), terms, numbers, mode="promise_in_bounds")


def _listed(indices: Any) -> Any:
    if isinstance(indices, jax.Array):
        return lax.expand_dims(indices, [indices.ndim])
    return np.asarray(indices, np.int32)[..., None]


def products(dim: int, left: int, right: int) -> Any:
    """The number of α·β for each α of degree `left` and β of degree `right`, as a matrix."""
    a, b = tuples(dim, left), tuples(dim, right)
    shape = len(a), len(b)
    if math.prod(shape) <= CONSTANT_ENTRIES:
        return np.broadcast_to(rank([*a.T[:, :, None], *b.T[:, None, :]], dim), shape)
    # The barrier stops the compiler from folding the table into a constant after all.
    a, b = lax.optimization_barrier((jnp.asarray(a), jnp.asarray(b)))
    return jnp.broadcast_to(rank([*a.T[:, :, None], *b.T[:, None, :]], dim), shape)


@functools.lru_cache(maxsize=64)
def of_flat_index(dim: int, degree: int) -> np.ndarray:
    """The monomial of each position in a flattened full array, of shape (dim**degree,)."""
    grid = np.indices((dim,) * degree, dtype=np.int32).reshape(degree, dim**degree)
    return np.broadcast_to(rank(list(grid), dim), (dim**degree,))


def to_full(entries: Array, dim: int, order: int) -> Array:
    """The full array with these distinct entries: (..., count) → (..., n, …, n)."""
    left, right = (of_flat_index(dim, half) for half in halves(order))
    full = entries[..., products(dim, *halves(order))][..., left, :][..., right]
    return full.reshape(*entries.shape[:-1], *(dim,) * order)


def powers(x: Array, degree: int) -> Array:
    """x^α for every monomial: (n, ...) → (count, ...)."""
    if degree < 2:
        return x if degree else jnp.ones_like(x[:1])
    return functools.reduce(jnp.multiply, (take(x, c) for c in tuples(len(x), degree).T))


def veronese(x: Array, degree: int) -> Array:
    """z(x): (n, ...) → (count, ...)."""
    scale = weights(len(x), degree).astype(x.dtype)
    return scale.reshape(-1, *[1] * (x.ndim - 1)) * powers(x, degree)


def pair_weights(dim: int, order: int, dtype: Any) -> Any:
    """w_αβ = √(mult α · mult β), in the shape of the unfolding."""
    left, right = (weights(dim, half).astype(dtype) for half in halves(order))
    if len(left) * len(right) > _SMALL_TABLE:
        left, right = lax.optimization_barrier((jnp.asarray(left), jnp.asarray(right)))
    return left[:, None] * right[None, :]


def collect(matrix: Array, dim: int, order: int) -> Array:
    """Add up the entries of an unfolding-shaped matrix that belong to the same monomial."""
    return add_up(matrix.ravel(), products(dim, *halves(order)).ravel(), count(dim, order))


def multiplicities(dim: int, order: int, dtype: Any) -> Array:
    """mult(γ) for every monomial of degree `order`."""
    if count(dim, order) <= CONSTANT_ENTRIES:
        return jnp.asarray(orderings(tuples(dim, order)), dtype)
    return collect(pair_weights(dim, order, dtype) ** 2, dim, order)


def unfold(entries: Array, dim: int, order: int) -> Array:
    """The packed unfolding M of a tensor's distinct entries, so that f(x) = z(x)ᵀ M z(x)."""
    index = products(dim, *halves(order))
    return pair_weights(dim, order, entries.dtype) * take(entries, index)


def fold(matrix: Array, dim: int, order: int) -> Array:
    """The distinct entries of Sym(matrix). `unfold(fold(·))` is the orthogonal projection Sym."""
    total = collect(pair_weights(dim, order, matrix.dtype) * matrix, dim, order)
    return total / multiplicities(dim, order, matrix.dtype)


def squares(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """For each monomial: the number of its square, and the entry of ‖x‖^(2·degree) there."""
    half = tuples(dim, degree)
    doubled = np.repeat(half, 2, axis=1)
    return rank(list(doubled.T), dim), orderings(half) / orderings(doubled)


def sphere(dim: int, order: int) -> np.ndarray:
    """The distinct entries of the tensor of ‖x‖^order, for an even order, in float64."""
    (places, values), entries = squares(dim, order // 2), np.zeros(count(dim, order))
    entries[places] = values
    return entries
