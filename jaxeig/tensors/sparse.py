"""Coordinate storage."""

import itertools
import math
import operator
from collections.abc import Hashable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import exponents, modes
from jaxeig._support import numerics as num
from jaxeig._support.checks import check_size
from jaxeig.tensors import ops, parameters
from jaxeig.tensors.base import AbstractTensor, batched
from jaxeig.tensors.conversions import convert
from jaxeig.tensors.kernels import incidence, monomials
from jaxeig.tensors.packed import Packed

_MAX_DIM = 2**31 - 2


class Sparse(AbstractTensor):
    """A list of entries, each of which stands for all its permutations.

    Args:
        indices: integers from 0 to dim − 1, of shape (E, d). A row may list its indices in any
            order, and rows that name the same entry add up. E may be 0.
        values: shape (..., E). Tensor entries, not polynomial coefficients. Leading axes are
            batch axes.
        dim: n.
        labels: a name for each of the n coordinates.

    An index out of range raises `ValueError`. Under `jit`, where it cannot, the solution has the
    status `NONFINITE`.

    Example:
        >>> import jaxeig
        >>> tensor = jaxeig.Sparse([[0, 1, 2]], [1.0], dim=1000)  # f = 6·x₀x₁x₂
        >>> round(float(jaxeig.solve(tensor).value), 4)
        1.1547
    """

    _trainable = ("values",)

    @modes.standard
    def __init__(
        self, indices: Any, values: Any, dim: int, labels: Iterable[Hashable] | None = None
    ) -> None:
        self.dim = check_size(dim, "dim")
        if self.dim > _MAX_DIM:
            raise ValueError(f"dim={dim} is past the limit of {_MAX_DIM}; renumber the indices")
        self.indices = _checked_indices(indices, self.dim)
        self.order = self.indices.shape[1]
        self.values = num.as_real(values, "values")
        if self.values.shape[-1:] != self.indices.shape[:1]:
            raise ValueError(
                f"indices has {len(self.indices)} rows, but values has shape {self.values.shape}; "
                "give one value for each row, on the last axis"
            )
        self.values = parameters.held(values, self.values)
        if labels is not None:
            self.labels = tuple(labels)
            if len(self.labels) != self.dim:
                raise ValueError(
                    f"{len(self.labels)} labels for dim={dim}; give one for each index"
                )

    @batched
    def contract(self, x: Array) -> Array:
        columns, values = self._entries()
        weights = values * (monomials.orderings(columns.T) / self.order).astype(self.dtype)
        factors = [monomials.take(x, column) for column in columns]
        before = itertools.accumulate(factors[:-1], operator.mul, initial=weights)
        after = list(itertools.accumulate(factors[:0:-1], operator.mul, initial=1))[::-1]
        terms = jnp.concatenate([a * b for a, b in zip(before, after, strict=True)])
        return monomials.add_up(terms, columns.ravel(), self.dim)

    def _entries(self) -> tuple[Array, Array]:
        """Sorted indices as (d, E) with E ≥ 1, and values, which are NaN where out of range."""
        if not len(self.indices):
            return jnp.zeros((self.order, 1), jnp.int32), jnp.zeros(1, self.dtype)
        columns = list(jnp.asarray(self.indices).T)
        for end in range(1, self.order):
            for p in range(end, 0, -1):
                a, b = columns[p - 1], columns[p]
                columns[p - 1], columns[p] = jnp.minimum(a, b), jnp.maximum(a, b)
        inside = (columns[0] >= 0) & (columns[-1] < self.dim)
        values = jnp.where(inside, self.values, jnp.nan)
        return jnp.clip(jnp.stack(columns), 0, self.dim - 1), values


@ops.ranks.register(Sparse)
def _(tensor: Sparse) -> list[int]:
    return [2, 1]


@ops.magnitude.register(Sparse)
def _(tensor: Sparse) -> Array:
    return exponents.peak(tensor._entries()[1])


@ops.scaled.register(Sparse)
def _(tensor: Sparse, factor: Array) -> Sparse:
    columns, values = tensor._entries()
    return Sparse(columns.T, exponents.times(values, factor), tensor.dim)


ops.flushed.register(Sparse, ops.negligible)


@ops.value.register(Sparse)
def _(tensor: Sparse, x: Array) -> Array:
    columns, values = tensor._entries()
    weights = values * monomials.orderings(columns.T).astype(tensor.dtype)
    return jnp.sum(weights * jnp.prod(monomials.take(x, columns), axis=0))


@ops.column_size.register(Sparse)
def _(tensor: Sparse) -> int:
    return incidence.group_shape(tensor.indices.size, tensor.order, tensor.dim)[1] + 4 * tensor.dim


@ops.apply.register(Sparse)
def _(tensor: Sparse, v: Array) -> Array:
    n, d, kept = tensor.dim, tensor.order, tensor.order - v.ndim
    columns, values = tensor._entries()
    weights = values * (monomials.orderings(columns.T) / math.comb(d, kept)).astype(tensor.dtype)
    # Every way to split a row's indices in two, and then every order of those that are kept.
    splits = np.array(
        [(*c, *sorted({*range(d)} - {*c})) for c in itertools.combinations(range(d), kept)],
        np.int32,
    )
    parts = tuple(columns[places] for places in splits.T)
    terms = weights * v[parts[kept:]]
    if kept == 0:
        return jnp.sum(terms)
    result = jnp.zeros((n,) * kept, terms.dtype).at[parts[:kept]].add(terms)
    for last in range(1, kept):
        result = sum((result.swapaxes(axis, last) for axis in range(last)), result) / (last + 1)
    return result


@ops.norm.register(Sparse)
def _(tensor: Sparse) -> Array:
    return incidence.norm(indexed(tensor).table)


@convert.can_pack.register(Sparse)
def _(tensor: Sparse) -> bool:
    return True


@convert.pack.register(Sparse)
def _(tensor: Sparse) -> tuple[Packed, Array]:
    n, d = tensor.dim, tensor.order
    columns, values = tensor._entries()
    entries, errors = incidence.merge(
        values, monomials.rank(list(columns), n), monomials.count(n, d), False
    )
    return Packed(entries, d, n), 2 * ops.norm(Packed(errors, d, n))


class Indexed(Sparse):
    """`Sparse`, together with the tables that take a sort to build, so that a solve sorts once."""

    def __init__(self, columns: Array, values: Array, dim: int) -> None:
        self.indices, self.values, self.order, self.dim = columns.T, values, len(columns), dim
        self.table = incidence.build(columns, values, dim)
        self.groups = incidence.group(self.table, dim)

    def contract(self, x: Array) -> Array:
        return incidence.contract(
            self.groups, x, jnp.zeros_like(x, jnp.result_type(x, self.values))
        )

    def _entries(self) -> tuple[Array, Array]:
        return self.indices.T, self.values


@ops.ready.register(Sparse)
def indexed(tensor: Sparse) -> Indexed:
    return tensor if isinstance(tensor, Indexed) else Indexed(*tensor._entries(), tensor.dim)


@ops.ranks.register(Indexed)
def _(tensor: Indexed) -> list[int]:
    return ops.ranks.dispatch(AbstractTensor)(tensor)


@ops.contract_block.register(Indexed)
def _(tensor: Indexed, xs: Array) -> Array:
    return incidence.contract_block(tensor.groups, xs)


def _checked_indices(indices: Any, dim: int) -> Array:
    """`indices` as int32. A traced index that is out of range stays out of range."""
    array = num.unwrapped(indices)
    traced = num.is_traced(array)
    array = array if traced else np.asarray(array)
    if array.ndim != 2 or array.shape[1] == 0:
        raise ValueError(
            f"indices has shape {array.shape}; give one row of d indices for each entry, "
            "or shape (0, d) for none"
        )
    if array.size and not jnp.issubdtype(array.dtype, jnp.integer):
        raise TypeError(f"indices has dtype {array.dtype}; pass integers")
    if traced:
        narrow = jnp.asarray(array, jnp.int32)
        return jnp.where(narrow.astype(array.dtype) == array, narrow, -1)
    if array.size and (array.min() < 0 or array.max() >= dim):
        row = int(np.argmax(((array < 0) | (array >= dim)).any(axis=1)))
        raise ValueError(
            f"row {row} of indices is {array[row].tolist()}, outside 0 to {dim - 1}; "
            "count from 0, or raise dim"
        )
    return num.on_device(array.astype(np.int32))
