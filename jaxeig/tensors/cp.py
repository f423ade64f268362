"""Sums of rank-one terms."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxeig import _control as control
from jaxeig import _numerics as num
from jaxeig.tensors import estimates, monomials
from jaxeig.tensors.base import AbstractTensor, check_size
from jaxeig.tensors.packed import Packed

_MATRIX_ROWS = 1024  # the largest matrix that a bound forms and factorises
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
        return self._contract_block(x)

    def _ranks(self) -> list[int]:
        return [2, 1]

    def _magnitude(self) -> Array:
        # By Hölder's inequality no entry exceeds the largest of these sums.
        terms = _raised(self.weights[:, None], self.factors, self.order)
        return estimates.largest(jnp.sum(jnp.abs(terms), axis=0))

    def _times(self, factor: Array) -> CP:
        peaks = jnp.max(jnp.abs(self.factors), axis=1)
        scales = num.power_of_two(peaks)
        weights = _raised(jnp.where(peaks == 0, 0, self.weights), scales, self.order)
        return CP(weights * factor, self.factors / scales[:, None], self.order)

    def _contract_block(self, xs: Array) -> Array:
        weights = self.weights.reshape(-1, *[1] * (xs.ndim - 1))
        return combine(self.factors, _raised(weights, num.dot(self.factors, xs), self.order - 1))

    def _column_size(self) -> int:
        return 2 * len(self.weights) + 4 * self.dim

    def _apply(self, v: Array) -> Array:
        kept = self.order - v.ndim

        def part(weights: Array, factors: Array) -> Array:
            inner = num.dot(_kron(factors, v.ndim - 1), v.reshape(-1, self.dim))
            weights = weights * jnp.sum(inner * factors, axis=1)
            if kept == 0:
                return jnp.sum(weights)
            return combine(_kron(factors, kept - 1), weights[:, None] * factors)

        chunk = _CHUNK_ENTRIES // self.dim ** max(v.ndim - 1, kept - 1, 1)
        return self._over_chunks(part, chunk).reshape((self.dim,) * kept)

    def _guesses(self, key: Array, count: int) -> Array:
        heights = self._heights()
        scores = jnp.abs(heights) if self.order % 2 else heights
        chosen = estimates.leading(scores, count)
        signs = jnp.where(scores[chosen] > 0, jnp.sign(heights[chosen]), 0)
        return self.factors[chosen].T * signs

    def _norm(self) -> Array:
        rank = len(self.weights)
        if rank > _MATRIX_ROWS:
            return super()._norm()
        heights, units = self._heights(), num.unit(self.factors, 1)
        square = num.dot(heights, num.dot(num.dot(units, units.T) ** self.order, heights))
        return jnp.sqrt(jnp.maximum(square - self._slack() * jnp.sum(jnp.abs(heights)) ** 2, 0))

    def _bound(self, x: Array) -> Array:
        heights = self._heights()
        return self._ceiling(jnp.abs(heights) if self.order % 2 else jnp.maximum(heights, 0))

    def _can_pack(self) -> bool:
        # A search costs about as much as 10⁴ contractions.
        size, rank = monomials.unfolded_size(self.dim, self.order), len(self.weights)
        return size <= 20_000 * self.dim or size * rank <= 5e9

    def _pack(self) -> tuple[Packed, Array]:
        n, d, rank = self.dim, self.order, len(self.weights)
        rows, columns = monomials.halves(d)

        def part(weights: Array, factors: Array) -> Array:
            left, right = (monomials.powers(factors.T, half) for half in (rows, columns))
            return num.dot(left * weights, right.T)

        # Summing in two levels keeps the allowance for rounding small.
        chunk = min(max(math.isqrt(rank), 128), _CHUNK_ENTRIES // monomials.count(n, columns))
        chunk = min(max(chunk, 1), rank)
        entries = distinct_entries(self._over_chunks(part, chunk), n, d)
        slack = num.rounding(chunk + rank // chunk + d + 2, self.dtype)
        return Packed(entries, d, n), slack * jnp.sum(jnp.abs(self._heights()))

    def _can_project(self) -> bool:
        return True

    def _project(self, basis: Array) -> tuple[Packed, Array]:
        d = self.order
        inside, moves, lengths = project_rows(self.factors, basis)
        core, error = CP(self.weights, inside, d)._pack()
        # A term moves by at most d·‖a − b‖·max(‖a‖, ‖b‖)^(d−1) when a is replaced by b.
        remainder = d * jnp.sum(_raised(jnp.abs(self.weights) * moves, lengths, d - 1))
        return core, (remainder + 2 * error) * (1 + self._slack())

    def _heights(self) -> Array:
        """The weights that the terms would have with factors of unit length."""
        return _raised(self.weights, num.length(self.factors, 1), self.order)

    def _slack(self) -> float:
        """The rounding in a sum over all terms, relative to Σ |heights|."""
        per_term = 2 * self.order * num.rounding(self.dim, self.dtype)
        return per_term + 2 * num.rounding(len(self.weights), self.dtype)

    def _ceiling(self, heights: Array) -> Array:
        """An upper bound on |Σ ±hᵢ (uᵢ·x)^d| for heights h ≥ 0, with uᵢ the unit factors."""
        total = jnp.sum(heights)
        roots, units = jnp.sqrt(heights)[:, None], num.unit(self.factors, 1)
        if self.order == 1:
            bound = total
        elif len(heights) <= _MATRIX_ROWS:
            # The unfolding is a product of two matrices with the rows √h·u^⊗half.
            gram = num.dot(units, units.T)
            halves = sorted(set(monomials.halves(self.order)))
            norms = [estimates.top_eigenvalue(roots * gram**half * roots.T) for half in halves]
            first, last = (jnp.sqrt(norms[end] + self._slack() * total) for end in (0, -1))
            return jnp.minimum(first * last, total * (1 + self._slack()))
        elif self.dim <= _MATRIX_ROWS:
            # |u·x|^d ≤ (u·x)², which leaves a quadratic form.
            bound = estimates.top_eigenvalue(combine(roots * units, roots * units))
        else:
            rows = roots * jnp.abs(units)
            bound = jnp.max(combine(rows, jnp.sum(rows, axis=1)))
        return jnp.minimum(bound, total) + self._slack() * total

    def _over_chunks(self, part: Callable[[Array, Array], Array], chunk: int) -> Array:
        """The sum of `part(weights, factors)`, which is linear in the weights, chunk by chunk."""
        rank, chunk = len(self.weights), max(chunk, 1)
        if chunk >= rank:
            return part(self.weights, self.factors)

        def add(number: Array, total: Array) -> Array:
            # The last chunk overlaps the one before, so that the factors need no padded copy.
            start = jnp.minimum(number * chunk, rank - chunk)
            weights = lax.dynamic_slice_in_dim(self.weights, start, chunk)
            weights = jnp.where(start + jnp.arange(chunk) >= number * chunk, weights, 0)
            return total + part(weights, lax.dynamic_slice_in_dim(self.factors, start, chunk))

        zero = jnp.zeros_like(part(self.weights[:1], self.factors[:1]))
        return control.fori_loop(0, -(-rank // chunk), add, zero)


def combine(rows: Array, coefficients: Array) -> Array:
    """`rows.T @ coefficients`, without transposing the rows."""
    return jnp.tensordot(rows, coefficients, (0, 0), precision=num.HIGHEST)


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
