"""A bound for a sum of forms of any size, from a quadratic that lies above it on the sphere.

A power −c·xᵢ^(2m) is concave in xᵢ², and lies below its tangent at the vector in hand. Whatever
else has order 3 or more is replaced by a bound of its own. What is left is xᵀMx + b·x, whose
maximum is an eigenvalue. So the bound is tight for a quadratic, and for a repulsive condensate.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.bounds import lifts, sparse, storage
from jaxeig.linalg import spectral
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor, Scaled
from jaxeig.tensors.conversions import convert
from jaxeig.tensors.dense import Dense
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.kernels.incidence import Incidence
from jaxeig.tensors.kernels.monomials import add_up, take
from jaxeig.tensors.packed import Packed, unfolded
from jaxeig.tensors.polynomial import summands
from jaxeig.tensors.sparse import Sparse, indexed

MAX_FORMED = 1024  # rows of a matrix that is formed from another storage
MAX_FACTORED = 4096  # rows of a dense one
_FLOORS = 10


class _Coupling(NamedTuple):
    """The part of a symmetric matrix that is off its diagonal."""

    pull: Callable[[Array], Array]  # u ↦ |matrix|·u
    counts: Array  # of the nonzeros in each row
    matrix: Callable[[], Array]


class _Quadratic(NamedTuple):
    """Summands of xᵀMx + b·x + c. Each is right but for a few roundings of its own size."""

    diagonals: list[Array]
    couplings: list[_Coupling]
    vectors: list[Array]
    constants: list[Array]


def by_rows(terms: Iterable[AbstractTensor], x: Array, rough: bool) -> Array:
    """The bound of Collatz and Wielandt, tight where signs exist that make M and b nonnegative.

    With `rough`, a packed term of order 3 or more is bounded by its norm alone.
    """
    parts, eps = _majorant(terms, x, rough), num.eps(x.dtype)
    diagonal, size = sum(parts.diagonals, 0 * x), sum(map(jnp.abs, parts.diagonals))
    linear = jnp.abs(sum(parts.vectors, 0 * x)) / 2
    roundings = sum(c.counts for c in parts.couplings) + _roundings(terms)

    # For any u > 0, 2|xᵢxⱼ| ≤ xᵢ²uⱼ/uᵢ + xⱼ²uᵢ/uⱼ. Where x is all noise, a floor does better.
    def attempt(_: None, floor: Array) -> tuple[None, Array]:
        u = jnp.abs(x) + floor * jnp.max(jnp.abs(x))
        pulled = sum((c.pull(u) for c in parts.couplings), linear) / u
        rows = diagonal + pulled + jnp.expm1(roundings * eps) * (size + pulled)
        offset = num.total(linear * u) * (1 + num.rounding(num.depth(len(x)) + 8, x.dtype))
        return None, _total([jnp.max(rows), offset, *parts.constants])

    floors = np.geomspace(eps, 0.1, _FLOORS).astype(x.dtype)
    return jnp.min(spectral.or_infinity(control.scan(attempt, None, floors)[1]))


def by_factoring(terms: Iterable[AbstractTensor], x: Array, rough: bool, slack: Array) -> Array:
    """The bound from [[M, b/2], [bᵀ/2, t]], with the t that makes (x, 1) an eigenvector."""
    parts = _majorant(terms, x, rough)
    squares = [*map(jnp.diag, parts.diagonals), *(c.matrix() for c in parts.couplings)]
    matrix, half = sum(squares, jnp.diag(0 * x)), sum(parts.vectors, 0 * x) / 2
    corner = num.dot(x, num.dot(matrix, x))
    bordered = jnp.block([[matrix, half[:, None]], [half[None], corner[None, None]]])
    top = spectral.top_bound(bordered, corner + num.dot(half, x), slack / 2)
    size = sum(jnp.max(jnp.sum(jnp.abs(square), axis=1)) for square in squares)
    lost = _roundings(terms) * num.eps(x.dtype) * size
    return spectral.or_infinity(_total([2 * top, -corner, lost + 0 * top, *parts.constants]))


def can_factor(terms: Iterable[AbstractTensor]) -> bool:
    """Whether `by_factoring` costs little more than the terms themselves."""
    dense = any(term.order == 2 and isinstance(term, Dense | Packed) for term in terms)
    return all(term.dim <= (MAX_FACTORED if dense else MAX_FORMED) for term in terms)


def _roundings(terms: Iterable[AbstractTensor]) -> int:
    return 4 + sum(2 + part.order // 2 for term in terms for part in summands(term))


def _total(parts: list[Array]) -> Array:
    stacked = jnp.stack(parts)
    return jnp.sum(stacked) + num.rounding(len(parts), stacked.dtype) * jnp.sum(jnp.abs(stacked))


def _majorant(terms: Iterable[AbstractTensor], x: Array, rough: bool) -> _Quadratic:
    parts, eps = _Quadratic([], [], [], []), num.eps(x.dtype)
    for term in (part for whole in terms for part in summands(whole)):
        inner, factor, depth = _unscaled(term)
        if isinstance(inner, Sparse) and term.order > 1:
            table = indexed(inner).table
            entries = factor * table.entries
            errors = jnp.abs(factor) * table.errors + depth * eps * jnp.abs(entries)
            _add_sparse(parts, table._replace(entries=entries, errors=errors), x)
        elif isinstance(inner, Dense) and term.order == 2:
            array = inner.array * (inner.factor * factor)
            size = jnp.sum(jnp.abs(array) + jnp.abs(array.T), axis=1)
            parts.diagonals.append((depth + 1) * eps * size)
            _add_matrix(parts, (array + array.T) / 2)
        elif isinstance(inner, Packed) or (_is_formed(term) and convert.can_pack(term)):
            packed, error = convert.pack(term)
            parts.constants.append(error)
            _add_packed(parts, packed, x, rough)
        else:
            parts.constants.append(storage.bound(term, x))
    if len(parts.vectors) > 1:
        size = _total([spectral.frobenius_bound(vector) for vector in parts.vectors])
        parts.constants.append(len(parts.vectors) * eps * size)
    return parts


def _unscaled(term: AbstractTensor) -> tuple[AbstractTensor, Array, int]:
    """The storage, the product of its factors, and their number."""
    if not isinstance(term, Scaled):
        return term, jnp.ones((), term.dtype), 0
    inner, factor, depth = _unscaled(term.tensor)
    return inner, factor * term.factor, depth + 1


def _is_formed(term: AbstractTensor) -> bool:
    return term.order == 1 or (term.order == 2 and term.dim <= MAX_FORMED)


def _add_matrix(parts: _Quadratic, matrix: Array) -> None:
    off = jnp.where(jnp.eye(len(matrix), dtype=bool), 0, matrix)
    counts = jnp.sum(off != 0, axis=1, dtype=matrix.dtype)
    parts.diagonals.append(jnp.diagonal(matrix))
    parts.couplings.append(_Coupling(lambda u: num.dot(jnp.abs(off), u), counts, lambda: off))


def _add_sparse(parts: _Quadratic, table: Incidence, x: Array) -> None:
    n, order = len(x), len(table.others) + 1
    pure = jnp.all(table.others == table.nodes[None], axis=0) & (order % 2 == 0)
    entries, errors = (jnp.where(pure, 0, part) for part in (table.entries, table.errors))
    if order % 2 == 0:
        highest = jnp.where(pure, table.entries + table.errors, 0)
        _add_powers(parts, add_up(highest, table.nodes, n), order // 2, x)
    if order > 2:
        parts.constants.append(sparse.bound(table._replace(entries=entries, errors=errors), n))
        return

    def pull(u: Array) -> Array:
        return add_up(jnp.abs(entries) * take(u, table.others[0]), table.nodes, n)

    def matrix() -> Array:
        return jnp.zeros((n, n), x.dtype).at[table.nodes, table.others[0]].add(entries)

    parts.diagonals.append(2 * add_up(errors, table.nodes, n))
    counts = add_up((entries != 0).astype(x.dtype), table.nodes, n)
    parts.couplings.append(_Coupling(pull, counts, matrix))


def _add_packed(parts: _Quadratic, packed: Packed, x: Array, rough: bool) -> None:
    n, order, entries = packed.dim, packed.order, packed.entries
    if order == 1:
        return parts.vectors.append(entries)
    if order == 2:
        return _add_matrix(parts, unfolded(packed).matrix)
    if order % 2 == 0:
        pure = monomials.rank([np.arange(n, dtype=np.int32)] * order, n)
        _add_powers(parts, entries[pure], order // 2, x)
        entries = entries.at[pure].set(0)
    rest = Packed(entries, order, n)
    top = ops.norm(rest) * (1 + num.rounding(len(entries) + 2 * order, x.dtype))
    if not rough:
        value = ops.value(rest, x)
        top = jnp.fmin(
            top, lifts.closed_form(unfolded(rest), x, value, num.tolerance(value, top))[0]
        )
    return parts.constants.append(top)


def _add_powers(parts: _Quadratic, weights: Array, half: int, x: Array) -> None:
    """Σ wᵢ·sᵢ^half with sᵢ = xᵢ² in [0, 1]: below the chord if wᵢ > 0, else below a tangent."""
    if half == 1:
        return parts.diagonals.append(weights)
    slopes = jnp.minimum(weights, 0) * (x * x) ** (half - 1)
    parts.diagonals.append(jnp.maximum(weights, 0) + half * slopes)
    offset = (1 - half) * num.total(slopes * (x * x))
    lost = num.rounding(num.depth(len(x)) + 2 * half + 4, x.dtype)
    return parts.constants.append(offset * (1 + lost))
