"""Checking and converting what callers pass."""

from typing import Any

from jax import Array

from jaxeig._support import numerics as num
from jaxeig._support.checks import order_of
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor, plain
from jaxeig.tensors.conversions import foreign
from jaxeig.tensors.dense import Dense


def order_and_dim(tensor: Any, order: int | None) -> tuple[int, int]:
    """d and n, without copying an array to the device."""
    tensor = foreign.native(tensor, order, symmetrize=True)
    if isinstance(tensor, AbstractTensor) or not hasattr(tensor, "shape"):
        tensor = as_tensor(tensor, order)
        return tensor.order, tensor.dim
    return order_of(tuple(tensor.shape), order), tensor.shape[-1]


def as_tensor(tensor: Any, order: int | None) -> AbstractTensor:
    """An array as `Dense`, or a storage as it is, without its labels."""
    if isinstance(tensor, str):
        raise TypeError(
            "the tensor is a string; use jaxeig.from_polynomial(text) or jaxeig.load(path)"
        )
    tensor = foreign.native(tensor, order, symmetrize=True)
    if not isinstance(tensor, AbstractTensor):
        return plain(Dense(tensor, order))
    if not (hasattr(tensor, "order") and hasattr(tensor, "dim")):
        raise TypeError(f"{type(tensor).__name__} must set the attributes `order` and `dim`")
    if order is not None and order != tensor.order:
        raise ValueError(f"order={order}, but the tensor has order {tensor.order}; leave order out")
    return ops.unlabelled(tensor)


def as_start(x0: Any, tensor: AbstractTensor) -> Array:
    x0 = num.on_host(num.as_real(x0, "x0")).astype(tensor.dtype)
    if x0.shape[-1:] != (tensor.dim,):
        raise ValueError(
            f"x0 has shape {x0.shape}; pass shape ({tensor.dim},), "
            "after the tensor's batch axes for one start to each member"
        )
    members = ops.batch_shape(tensor)
    if x0.shape[:-1] not in ((), members):
        shapes = " or ".join(map(str, dict.fromkeys([(tensor.dim,), (*members, tensor.dim)])))
        raise ValueError(f"x0 has shape {x0.shape}; pass {shapes}, or jax.vmap over several starts")
    known = not num.is_traced(x0) and getattr(x0, "is_fully_addressable", True)
    if known and not (x0 != 0).any(axis=-1).all():
        raise ValueError("x0 is zero and has no direction; pass a nonzero vector")
    return x0
