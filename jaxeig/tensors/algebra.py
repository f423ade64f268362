"""Sums and scalar multiples, which keep each term in its own storage."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxeig import _numerics as num
from jaxeig.tensors.base import AbstractTensor


class Sum(AbstractTensor):
    """`left + right`."""

    def __init__(self, left: AbstractTensor, right: AbstractTensor) -> None:
        if (left.order, left.dim) != (right.order, right.dim):
            raise ValueError(f"cannot add {left!r} and {right!r}; order and dim must be equal")
        self.left, self.right, self.order, self.dim = left, right, left.order, left.dim
        self.labels = left.labels or right.labels

    def contract(self, x: Array) -> Array:
        return self.left.contract(x) + self.right.contract(x)

    def _ranks(self) -> list[int]:
        return self.left._ranks() + self.right._ranks()


class Scaled(AbstractTensor):
    """`factor * tensor`."""

    def __init__(self, tensor: AbstractTensor, factor: Any) -> None:
        self.tensor, self.order, self.dim = tensor, tensor.order, tensor.dim
        self.factor = num.as_real(factor, "the factor").astype(tensor.dtype)
        self.labels = tensor.labels

    def contract(self, x: Array) -> Array:
        return self.factor * self.tensor.contract(x)

    def _ranks(self) -> list[int]:
        return [0, *self.tensor._ranks()]

    def _magnitude(self) -> Array:
        return jnp.abs(self.factor) * self.tensor._magnitude()
