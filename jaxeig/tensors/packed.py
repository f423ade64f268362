"""One number for each monomial, and the packed unfolding that solvers and bounds work on."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig import _numerics as num
from jaxeig.tensors import monomials
from jaxeig.tensors.base import AbstractTensor, check_size

# A number in a matrix product costs about this much less than one that is gathered.
_MATMUL_SPEEDUP = 100
# A short sum that is written out fuses with the gathers that feed it.
_UNROLLED_DIM = 16


class Packed(AbstractTensor):
    """The distinct entries of a symmetric tensor.

    Args:
        entries: shape (..., C(dim + order − 1, order)). Tensor entries, not polynomial
            coefficients, for the nondecreasing index tuples in lexicographic order. Leading
            axes are batch axes.
        order: d.
        dim: n. By default it follows from the number of entries.

    Example:
        >>> import jaxeig
        >>> tensor = jaxeig.Packed([2.0, 1.0, 2.0], order=2)  # the matrix [[2, 1], [1, 2]]
        >>> tensor.to_dense().tolist()
        [[2.0, 1.0], [1.0, 2.0]]
    """

    def __init__(self, entries: Any, order: int, dim: int | None = None) -> None:
        self.order = check_size(order, "order")
        self.entries = num.as_real(entries, "entries")
        size = self.entries.shape[-1] if self.entries.ndim else 0
        self.dim = _dimension(size, self.order) if dim is None else check_size(dim, "dim")
        expected = monomials.count(self.dim, self.order)
        if size != expected:
            raise ValueError(
                f"a symmetric tensor of order {order} in {self.dim} dimensions has {expected} "
                f"distinct entries, but entries has shape {self.entries.shape}; "
                "give one entry for each nondecreasing index tuple, on the last axis"
            )

    @staticmethod
    def from_dense(array: Any, order: int | None = None) -> Packed:
        """Pack the symmetric part of an array of shape (..., n, …, n)."""
        from jaxeig.tensors.dense import Dense

        dense = Dense(array, order)
        flat = dense.array.reshape(-1, *(dense.dim,) * dense.order)
        entries = jax.jit(jax.vmap(_pack_array))(flat)
        shape = (*dense.array.shape[: -dense.order], entries.shape[-1])
        return Packed(entries.reshape(shape), dense.order, dense.dim)

    def to_dense(self) -> Array:
        """The full array, of shape (..., n, …, n)."""
        left, right = (monomials.of_flat_index(self.dim, h) for h in monomials.halves(self.order))
        index = monomials.products(self.dim, *monomials.halves(self.order))
        full = self.entries[..., index][..., left, :][..., right]
        return full.reshape(*self.entries.shape[:-1], *(self.dim,) * self.order)

    def contract(self, x: Array) -> Array:
        return self._unfolded().contract(x)

    def _unfolded(self) -> Unfolded:
        return Unfolded(self.entries, self.order, self.dim)

    def _ranks(self) -> list[int]:
        return [1]

    def _magnitude(self) -> Array:
        return jnp.max(jnp.abs(self.entries))

    def _times(self, factor: Array) -> Unfolded:
        return Unfolded(self.entries * factor, self.order, self.dim)

    def _norm(self) -> Array:
        counts = monomials.multiplicities(self.dim, self.order, self.dtype)
        return jnp.sqrt(jnp.sum(counts * self.entries**2))

    def _can_pack(self) -> bool:
        return True

    def _pack(self) -> tuple[Packed, Array]:
        return self, jnp.zeros((), self.dtype)


class Unfolded(Packed):
    """`Packed`, together with its unfolding `matrix`, so that a loop does not rebuild it.

    `source` is the storage that it was packed from, if that may know better starts or contract
    faster.
    """

    def __init__(
        self, entries: Array, order: int, dim: int, source: AbstractTensor | None = None
    ) -> None:
        self.entries, self.order, self.dim = entries, order, dim
        self.matrix = monomials.unfold(entries, dim, order)
        self.source = source

    def contract(self, x: Array) -> Array:
        return self._contract_block(x)

    def _unfolded(self) -> Unfolded:
        return self

    def _ranks(self) -> list[int]:
        return [1, 2, *(self.source._ranks() if self.source else [])]

    def _small(self) -> Unfolded:
        return self

    def _for_search(self) -> AbstractTensor:
        if self.source and _MATMUL_SPEEDUP * self.source._column_size() < self.matrix.size:
            return self.source
        return self

    def _guesses(self, key: Array, count: int) -> Array:
        known = self.source._guesses(key, count) if self.source else super()._guesses(key, count)
        if self.order == 1:
            return known
        return jnp.concatenate([known, self._axes(count // 4), self._peaks(count // 4)], axis=1)

    def _axes(self, count: int) -> Array:
        """The strongest and the weakest principal axes, along which a narrow spike shows."""
        half = self.order // 2
        index = monomials.products(self.dim, 1, half - 1)
        scale = monomials.weights(self.dim, half - 1) / monomials.weights(self.dim, half)[index]
        slices = monomials.take(self.matrix, index) * scale.astype(self.dtype)[:, :, None]
        slices = slices.reshape(self.dim, -1).astype(jnp.float32)  # enough for a start
        axes = jnp.linalg.eigh(num.dot(slices, slices.T), symmetrize_input=False)[1]
        axes = axes.astype(self.dtype)
        return axes if self.dim <= count else jnp.roll(axes, count // 2, axis=1)[:, :count]

    def _peaks(self, count: int) -> Array:
        """Where each of the heaviest monomials peaks."""
        rows, columns = (monomials.tuples(self.dim, h) for h in monomials.halves(self.order))
        weight = jnp.abs(self.matrix)
        best = jnp.argsort(-jnp.max(weight, axis=1))[:count]  # `top_k` would gather a sharded batch
        across = jnp.argmax(weight[best], axis=1)
        indices = jnp.concatenate([monomials.take(rows, best), monomials.take(columns, across)], 1)
        powers = jnp.sum(indices[None] == jnp.arange(self.dim)[:, None, None], axis=2)
        odd = powers % 2 == 1
        flip = odd & (jnp.cumsum(odd, axis=0) == 1) & (self.matrix[best, across] < 0)
        return jnp.sqrt(powers.astype(self.dtype)) * jnp.where(flip, -1, 1)

    def _bound(self, x: Array) -> Array:
        return self.source._bound(x) if self.source else super()._bound(x)

    def _contract_block(self, xs: Array) -> Array:
        rows, columns = monomials.halves(self.order)
        if rows == 0:
            return jnp.broadcast_to(self.entries, xs.shape[::-1]).T
        return _reduce(num.dot(self.matrix, monomials.veronese(xs, columns)), xs, rows, 1)

    def _column_size(self) -> int:
        return sum(self.matrix.shape)

    def _curvature(self, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        rows, columns = monomials.halves(self.order)
        if self.order == 1:
            return self.entries, jnp.zeros_like
        if self.order == 2:
            matrix = self.matrix
        else:
            if self.order == 3:
                pairs = num.dot(x, self.matrix)
            else:
                pairs = _reduce(num.dot(self.matrix, monomials.veronese(x, columns)), x, rows, 2)
            pairs = pairs / monomials.weights(self.dim, 2).astype(x.dtype)
            matrix = monomials.take(pairs, monomials.products(self.dim, 1, 1))
        return num.dot(matrix, x), lambda v: (self.order - 1) * num.dot(matrix, v)


def _reduce(z: Array, x: Array, degree: int, keep: int) -> Array:
    """Contract a tensor of order `degree`, in the coordinates of z, with x down to order `keep`."""
    dim = len(x)
    entries = z / _column(monomials.weights(dim, degree), z)
    for left in reversed(range(keep, degree)):
        index = monomials.products(dim, left, 1)
        if dim <= _UNROLLED_DIM:
            terms = (monomials.take(entries, index[:, i]) * x[i] for i in range(dim))
            entries = functools.reduce(jnp.add, terms)
        else:
            entries = jnp.sum(monomials.take(entries, index) * x[None], axis=1)
    return entries * _column(monomials.weights(dim, keep), z)


def _column(table: np.ndarray, like: Array) -> np.ndarray:
    return table.astype(like.dtype).reshape(-1, *[1] * (like.ndim - 1))


def _pack_array(array: Array) -> Array:
    from jaxeig.tensors.dense import Dense

    tensor = Dense(array)
    scale = num.power_of_two(tensor._magnitude())
    return tensor._times(1 / scale)._pack()[0].entries * scale


def _dimension(size: int, order: int) -> int:
    """The least dimension with at least `size` monomials."""
    low, high = 1, max(size, 1)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if monomials.count(middle, order) < size else (low, middle)
    return low
