"""Checking and converting what callers pass."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig import _numerics as num
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.dense import Dense, order_of


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        *first, last = map(repr, choices)
        raise ValueError(f"{name}={value!r} is unknown; use {', '.join(first)} or {last}")


def order_and_dim(tensor: Any, order: int | None) -> tuple[int, int]:
    """d and n, without copying an array to the device."""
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
    if not isinstance(tensor, AbstractTensor):
        return Dense(tensor, order)
    if not (hasattr(tensor, "order") and hasattr(tensor, "dim")):
        raise TypeError(f"{type(tensor).__name__} must set the attributes `order` and `dim`")
    if order is not None and order != tensor.order:
        raise ValueError(f"order={order}, but the tensor has order {tensor.order}; leave order out")
    return tensor._unlabelled()


def as_start(x0: Any, tensor: AbstractTensor) -> Array:
    x0 = num.as_real(x0, "x0").astype(tensor.dtype)
    if x0.shape[-1:] != (tensor.dim,):
        raise ValueError(
            f"x0 has shape {x0.shape}; pass shape ({tensor.dim},), "
            "after the tensor's batch axes for one start to each member"
        )
    pairs = zip(jax.tree.leaves(tensor), tensor._ranks(), strict=True)
    members = jnp.broadcast_shapes(*(jnp.shape(x)[: jnp.ndim(x) - rank] for x, rank in pairs))
    if x0.shape[:-1] not in ((), members):
        shapes = " or ".join(map(str, dict.fromkeys([(tensor.dim,), (*members, tensor.dim)])))
        raise ValueError(f"x0 has shape {x0.shape}; pass {shapes}, or jax.vmap over several starts")
    known = not isinstance(x0, jax.core.Tracer) and x0.is_fully_addressable
    if known and not np.all(np.any(np.asarray(x0) != 0, axis=-1)):
        raise ValueError("x0 is zero and has no direction; pass a nonzero vector")
    return x0


def check_key(key: Any) -> Array | None:
    """One random key, of the new style or the old."""
    if key is None:
        return None
    dtype, shape = getattr(key, "dtype", np.dtype(object)), getattr(key, "shape", None)
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and np.ndim(key) == 1:
        return jax.random.wrap_key_data(key)
    raise TypeError("key must be one JAX random key, such as jax.random.key(0), or None")


def key_bits(key: Array | None) -> Array:
    """A key of any kind as two plain integers, which can be stacked like other leaves."""
    return jnp.zeros(2, jnp.uint32) if key is None else jax.random.bits(key, (2,), jnp.uint32)


def as_key(bits: Array) -> Array:
    return jax.random.wrap_key_data(bits, impl="threefry2x32")
