"""Sums of rank-one terms."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig._support.checks import check_size
from jaxeig.tensors import convert, monomials, ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.packed import Packed

MATRIX_ROWS = 1024  # the largest matrix that a bound forms and factorises
_BLOCK = 512  # of the terms of a long sum
_CHUNK_ENTRIES = 2**22  # the most numbers that one chunk of terms is expanded into


class CP(AbstractTensor):
    """Σ wᵢ aᵢ^⊗d, a weighted sum of symmetric rank-one terms.

    Args:
        weights: shape (..., rank), of either sign.
        factors: shape (..., rank, n). Each row is one aᵢ, of any length.
        order: d.

    Leading axes are batch axes, and broadcast between `weights` and `factors`.

    Example:
        >>> import jaxeig
        >>> tensor = jaxeig.CP([2.0, 5.0], [[1.0, 0.0, 0.0], [0.0, 0.6, 0.8]], order=4)
        >>> round(float(jaxeig.solve(tensor).value), 4)
        5.0
    """

    def __init__(self, weights: Any, factors: Any, order: int) -> None:
        self.order = check_size(order, "order")
        weights, factors = num.as_real(weights, "weights"), num.as_real(factors, "factors")
        if factors.ndim < 2 or weights.shape[-1:] != factors.shape[-2:-1]:
            raise ValueError(
                f"weights has shape {weights.shape} and factors {factors.shape}; they must be "
                "(rank,) and (rank, n), so transpose factors that are held as columns"
            )
        if 0 in factors.shape[-2:]:
            raise ValueError(f"factors has shape {factors.shape}; rank and n must be at least 1")
        dtype = jnp.result_type(weights, factors)
        self.weights, self.factors = weights.astype(dtype), factors.astype(dtype)
        self.dim = factors.shape[-1]

    def contract(self, x: Array) -> Array:
        return ops.contract_block(self, x)

    def _over_chunks(self, part: Callable[[Array, Array], Array], chunk: int) -> Array:
        """The sum of `part(weights, factors)`, which is linear in the weights, chunk by chunk."""
        rank, chunk = len(self.weights), max(chunk, 1)
        if chunk >= rank:
            return part(self.weights, self.factors)

        def add(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            # The last chunk overlaps the one before, so that the factors need no padded copy.
            start = jnp.minimum(number * chunk, rank - chunk)
            weights = lax.dynamic_slice_in_dim(self.weights, start, chunk)
            weights = jnp.where(start + jnp.arange(chunk) >= number * chunk, weights, 0)
            term = part(weights, lax.dynamic_slice_in_dim(self.factors, start, chunk)) + state[1]
            total = state[0] + term
            return total, (term - (total - state[0]) if kahan else state[1])

        zero = jnp.zeros_like(part(self.weights[:1], self.factors[:1]))
        kahan = self.dtype == jnp.float32 and rank > 32 * chunk  # carry what each sum rounds away
        return control.fori_loop(0, -(-rank // chunk), add, (zero, zero))[0]


@ops.ranks.register(CP)
def _(tensor: CP) -> list[int]:
    return [2, 1]


@ops.magnitude.register(CP)
def _(tensor: CP) -> Array:
    # By Hölder's inequality no entry exceeds the largest of these sums.
    terms = _raised(tensor.weights[:, None], tensor.factors, tensor.order)
    return num.largest(jnp.sum(jnp.abs(terms), axis=0))


@ops.scaled.register(CP)
def _(tensor: CP, factor: Array) -> CP:
    peaks = jnp.max(jnp.abs(tensor.factors), axis=1)
    scales = num.power_of_two(peaks)
    weights = _raised(jnp.where(peaks == 0, 0, tensor.weights), scales, tensor.order)
    return CP(weights * factor, tensor.factors / scales[:, None], tensor.order)


@ops.contract_block.register(CP)
def _(tensor: CP, xs: Array) -> Array:
    weights = tensor.weights.reshape(-1, *[1] * (xs.ndim - 1))
    return combine(tensor.factors, _raised(weights, num.dot(tensor.factors, xs), tensor.order - 1))


@ops.column_size.register(CP)
def _(tensor: CP) -> int:
    return 2 * len(tensor.weights) + 4 * tensor.dim


@ops.apply.register(CP)
def _(tensor: CP, v: Array) -> Array:
    kept = tensor.order - v.ndim

    def part(weights: Array, factors: Array) -> Array:
        inner = num.dot(_kron(factors, v.ndim - 1), v.reshape(-1, tensor.dim))
        weights = weights * jnp.sum(inner * factors, axis=1)
        if kept == 0:
            return jnp.sum(weights)
        return combine(_kron(factors, kept - 1), weights[:, None] * factors)

    chunk = _CHUNK_ENTRIES // tensor.dim ** max(v.ndim - 1, kept - 1, 1)
    return tensor._over_chunks(part, chunk).reshape((tensor.dim,) * kept)


@ops.norm.register(CP)
def _(tensor: CP) -> Array:
    rank = len(tensor.weights)
    if rank > MATRIX_ROWS:
        return jnp.zeros((), tensor.dtype)
    sizes, units = heights(tensor), num.unit(tensor.factors, 1)
    square = num.dot(sizes, num.dot(num.dot(units, units.T) ** tensor.order, sizes))
    return jnp.sqrt(jnp.maximum(square - slack(tensor) * jnp.sum(jnp.abs(sizes)) ** 2, 0))


@convert.can_pack.register(CP)
def _(tensor: CP) -> bool:
    return affordable(tensor.order, tensor.dim, len(tensor.weights))


def affordable(order: int, dim: int, rank: int) -> bool:
    """Whether packing costs no more than a search, which is about 10⁴ contractions."""
    size = monomials.unfolded_size(dim, order)
    return size <= 20_000 * dim or size * rank <= 5e9


@convert.pack.register(CP)
def _(tensor: CP) -> tuple[Packed, Array]:
    n, d, rank = tensor.dim, tensor.order, len(tensor.weights)
    rows, columns = monomials.halves(d)

    def part(weights: Array, factors: Array) -> Array:
        left, right = (monomials.powers(factors.T, half) for half in (rows, columns))
        return num.dot(left * weights, right.T)

    # Summing in two levels keeps the allowance for rounding small.
    width = monomials.count(n, columns)
    longest = 128 if tensor.dtype == jnp.float32 and width <= 256 else _BLOCK
    chunk = min(max(math.isqrt(rank), 128), longest, _CHUNK_ENTRIES // width)
    chunk = min(max(chunk, 1), rank)
    entries = distinct_entries(tensor._over_chunks(part, chunk), n, d)
    error = num.rounding(chunk + rank // chunk + d + 2, tensor.dtype)
    return Packed(entries, d, n), error * jnp.sum(jnp.abs(heights(tensor)))


@convert.can_project.register(CP)
def _(tensor: CP) -> bool:
    return True


@convert.project.register(CP)
def _(tensor: CP, basis: Array) -> tuple[Packed, Array]:
    d = tensor.order
    inside, moves, lengths = project_rows(tensor.factors, basis)
    core, error = convert.pack(CP(tensor.weights, inside, d))
    # A term moves by at most d·‖a − b‖·max(‖a‖, ‖b‖)^(d−1) when a is replaced by b.
    remainder = d * jnp.sum(_raised(jnp.abs(tensor.weights) * moves, lengths, d - 1))
    return core, (remainder + 2 * error) * (1 + slack(tensor))


def heights(tensor: CP) -> Array:
    """The weights that the terms would have with factors of unit length."""
    return _raised(tensor.weights, num.length(tensor.factors, 1), tensor.order)


def slack(tensor: CP) -> float:
    """The rounding in a sum over all terms, relative to Σ |heights|."""
    per_term = 2 * tensor.order * num.rounding(tensor.dim, tensor.dtype)
    return per_term + 2 * num.rounding(len(tensor.weights), tensor.dtype)


def combine(rows: Array, coefficients: Array) -> Array:
    """`rows.T @ coefficients`, without transposing the rows. Float32 sums it in blocks."""

    def product(rows: Array, coefficients: Array) -> Array:
        return jnp.tensordot(rows, coefficients, (0, 0), precision=num.HIGHEST)

    count, columns = len(rows), coefficients.size // len(rows)
    block = max(_BLOCK, 8 * columns)  # so that the partial sums are smaller than the rows
    if rows.dtype != jnp.float32 or count <= 4 * block:
        return product(rows, coefficients)
    end = count - count % block
    blocks = (x[:end].reshape(-1, block, *x.shape[1:]) for x in (rows, coefficients))
    parts = lax.optimization_barrier(jax.vmap(product)(*blocks))
    return jnp.sum(parts, axis=0) + product(rows[end:], coefficients[end:])


def project_rows(rows: Array, basis: Array) -> tuple[Array, Array, Array]:
    """For each row a: its coordinates c, a bound on ‖a − Uc‖, and one on both ‖a‖ and ‖Uc‖."""
    inside = num.dot(rows, basis)
    error = num.rounding(basis.shape[1], rows.dtype) * num.length(basis, None)
    moves = num.length(rows - num.dot(inside, basis.T), 1) + error * num.length(inside, 1)
    return inside, moves, num.length(rows, 1) + moves


def distinct_entries(table: Array, dim: int, order: int) -> Array:
    """The distinct entries of a tensor, from its entry at α·β for every row α and column β."""
    index = jnp.ravel(monomials.products(dim, *monomials.halves(order)))
    empty = jnp.zeros(monomials.count(dim, order), table.dtype)
    return empty.at[index].set(table.ravel(), mode="promise_in_bounds")


def _raised(weights: Array, base: Array, exponent: int) -> Array:
    """weights·base^exponent, one factor at a time: the power alone might overflow."""
    weights = weights * jnp.ones_like(base)
    for _ in range(exponent):
        weights = weights * base
    return weights


def _kron(rows: Array, degree: int) -> Array:
    """a ⊗ … ⊗ a, flattened, for each row a: (rank, n) → (rank, n**degree)."""
    result = jnp.ones_like(rows[:, :1])
    for _ in range(degree):
        result = (result[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)
    return result
