"""Hankel tensors."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxeig import _numerics as num
from jaxeig.tensors.base import AbstractTensor, check_size


class Hankel(AbstractTensor):
    """The tensor whose entry at (i₁, …, i_d) is generator[i₁ + … + i_d]."""

    def __init__(self, generator: Any, order: int) -> None:
        self.order = check_size(order, "order")
        self.generator = num.as_real(generator, "generator")
        size = self.generator.shape[-1] if self.generator.ndim else 0
        if size == 0 or (size - 1) % self.order:
            raise ValueError(
                f"generator has shape {self.generator.shape}; for order {order} in n dimensions "
                f"its last axis must have {order}·(n − 1) + 1 entries"
            )
        self.dim = (size - 1) // self.order + 1

    def contract(self, x: Array) -> Array:
        size = len(self.generator)
        power = jnp.conj(jnp.fft.rfft(x, size)) ** (self.order - 1)
        return jnp.fft.irfft(jnp.fft.rfft(self.generator) * power, size)[: self.dim]

    def _ranks(self) -> list[int]:
        return [1]
