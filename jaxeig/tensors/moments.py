"""Moment and cumulant tensors of a data matrix."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig import _numerics as num
from jaxeig.tensors.base import AbstractTensor, check_size
from jaxeig.tensors.cp import CP


def moment(data: Any, order: int) -> CP:
    """The mean of x^⊗d over the rows x of `data`."""
    data = num.as_real(data, "data")
    return CP(jnp.full(data.shape[-2], 1 / data.shape[-2], data.dtype), data, order)


def cumulant(data: Any, order: int) -> AbstractTensor:
    """The cumulant tensor of the rows of `data`."""
    data = num.as_real(data, "data")
    if check_size(order, "order") > 1:
        data = data - jnp.mean(data, axis=-2, keepdims=True)
    return moment(data, order) if order < 4 else Cumulant(data, order)


class Cumulant(AbstractTensor):
    """The cumulant of order 4 or more of `data`, whose columns have mean zero."""

    def __init__(self, data: Any, order: int) -> None:
        self.data, self.order = num.as_real(data, "data"), check_size(order, "order")
        self.dim = self.data.shape[-1]

    def contract(self, x: Array) -> Array:
        def form(x: Array) -> Array:
            y = num.dot(self.data, x)
            m = {j: jnp.mean(y**j) for j in range(2, self.order + 1)}
            k: dict[int, Array] = {}
            for j in m:
                k[j] = m[j] - sum(
                    math.comb(j - 1, i - 1) * k[i] * m[j - i] for i in range(2, j - 1)
                )
            return k[self.order] / self.order

        return jax.grad(form)(x)

    def _ranks(self) -> list[int]:
        return [2]
