"""Forms of even order with the same maximum as f, on which the relaxation is tighter."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.tensors import monomials, ops
from jaxeig.tensors.packed import Packed, Unfolded


def shape(order: int, dim: int, level: int = 0) -> tuple[int, int]:
    """The order and dimension of `lift(tensor, level)`."""
    return order + order % 2 + 2 * level, dim + order % 2


def side(order: int, dim: int, level: int = 0) -> int:
    """The number of rows of its unfolding."""
    order, dim = shape(order, dim, level)
    return monomials.count(dim, order // 2)


def lift(tensor: Packed, level: int = 0) -> tuple[Unfolded, Array]:
    """The lifted form, and how far rounding may have moved its maximum.

    An odd form becomes c·t·f(x) in the variables (t, x), with c = √((d+1)^(d+1) / d^d). The
    result is multiplied `level` times by the squared norm of its variables.
    """
    entries, d, n = tensor.entries, tensor.order, tensor.dim
    error = jnp.zeros((), tensor.dtype)
    if d % 2:
        # The monomials with exactly one t are consecutive, after those with two or more.
        before = monomials.count(n + 1, d - 1)
        after = monomials.count(n + 1, d + 1) - before - len(entries)
        entries = jnp.pad(entries * ((1 + 1 / d) ** (d / 2) / math.sqrt(d + 1)), (before, after))
        error += 4 * num.eps(tensor.dtype) * ops.norm(tensor)
        d, n = d + 1, n + 1
    for _ in range(level):
        error += num.rounding(n + 2, tensor.dtype) * math.sqrt(n) * ops.norm(Packed(entries, d, n))
        entries, d = _times_square(entries, d, n), d + 2
    return Unfolded(entries, d, n), error


def lift_vector(x: Array, order: int) -> Array:
    """The unit vector at which the lifted form equals f(x)."""
    if order % 2 == 0:
        return x
    return jnp.concatenate([jnp.ones_like(x[:1]), math.sqrt(order) * x]) / math.sqrt(order + 1)


def lower_vector(y: Array, order: int) -> Array:
    """The direction x of a vector of the lifted form."""
    return jnp.where(y[0] < 0, -y[1:], y[1:]) if order % 2 else y


def _times_square(entries: Array, order: int, dim: int) -> Array:
    """The distinct entries of ‖x‖²·f."""
    old, variable = monomials.tuples(dim, order), np.arange(dim, dtype=np.int32)[None, :]
    index = monomials.rank([*old.T[:, :, None], variable, variable], dim)
    new = monomials.orderings(monomials.tuples(dim, order + 2))
    shares = (monomials.orderings(old)[:, None] / new[index]).astype(entries.dtype)
    return jax.ops.segment_sum((shares * entries[:, None]).ravel(), index.ravel(), len(new))
