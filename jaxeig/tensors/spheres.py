"""Where a vector may move. By default that is the unit sphere; `Blocks` has a product of them."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.tensors.base import AbstractTensor


@functools.singledispatch
def retract(tensor: AbstractTensor, x: Array) -> Array:
    """The nearest allowed point, which is a unit vector."""
    return num.unit(x)


@functools.singledispatch
def projector(tensor: AbstractTensor, x: Array) -> Callable[[Array], Array]:
    """The orthogonal projection onto the directions in which the allowed point x may move."""
    return lambda v: v - x * jnp.sum(x * v)
