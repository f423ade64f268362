"""Sums of rank-one terms."""

from __future__ import annotations

from typing import Any

from jax import Array

from jaxeig import _numerics as num
from jaxeig.tensors.base import AbstractTensor, check_size


class CP(AbstractTensor):
    """Σ wᵢ aᵢ^⊗d."""

    def __init__(self, weights: Any, factors: Any, order: int) -> None:
        self.order = check_size(order, "order")
        self.weights = num.as_real(weights, "weights")
        self.factors = num.as_real(factors, "factors")
        self.dim = self.factors.shape[-1]

    def contract(self, x: Array) -> Array:
        return num.dot(self.weights * num.dot(self.factors, x) ** (self.order - 1), self.factors)

    def _ranks(self) -> list[int]:
        return [2, 1]
