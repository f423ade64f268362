"""Coordinate storage."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig import _numerics as num
from jaxeig.tensors import monomials
from jaxeig.tensors.base import AbstractTensor, check_size

_MAX_DIM = 2**31 - 2


class Sparse(AbstractTensor):
    """One row for each distinct entry."""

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
        if labels is not None:
            self.labels = tuple(labels)
            if len(self.labels) != self.dim:
                raise ValueError(
                    f"{len(self.labels)} labels for dim={dim}; give one for each index"
                )

    def contract(self, x: Array) -> Array:
        rows = jnp.sort(self.indices, axis=1)
        weights = self.values * monomials.orderings(rows).astype(self.dtype) / self.order
        return jax.grad(lambda y: jnp.sum(weights * jnp.prod(y[rows], axis=1)))(x)

    def _ranks(self) -> list[int]:
        return [2, 1]


def _checked_indices(indices: Any, dim: int) -> Array:
    """`indices` as int32. A traced index that is out of range stays out of range."""
    traced = not isinstance(indices, np.ndarray) and any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(indices)
    )
    array = jnp.asarray(indices) if traced else np.asarray(indices)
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
    return jnp.asarray(array.astype(np.int32))
