"""Operations on sums and scalar multiples, which keep each term in its own storage."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.tensors import convert, ops
from jaxeig.tensors.base import AbstractTensor, Scaled, Sum, each_term
from jaxeig.tensors.packed import Packed


@ops.ready.register(Sum)
@ops.ready.register(Scaled)
def _(tensor: AbstractTensor) -> AbstractTensor:
    return each_term(ops.ready, tensor)


@ops.ranks.register(Sum)
def _(tensor: Sum) -> list[int]:
    return ops.ranks(tensor.left) + ops.ranks(tensor.right)


@ops.magnitude.register(Sum)
def _(tensor: Sum) -> Array:
    return ops.magnitude(tensor.left) / 2 + ops.magnitude(tensor.right) / 2


@ops.scaled.register(Sum)
def _(tensor: Sum, factor: Array) -> Sum:
    return Sum(ops.scaled(tensor.left, factor), ops.scaled(tensor.right, factor))


@ops.value.register(Sum)
def _(tensor: Sum, x: Array) -> Array:
    return ops.value(tensor.left, x) + ops.value(tensor.right, x)


@ops.contract_block.register(Sum)
def _(tensor: Sum, xs: Array) -> Array:
    return ops.contract_block(tensor.left, xs) + ops.contract_block(tensor.right, xs)


@ops.column_size.register(Sum)
def _(tensor: Sum) -> int:
    return ops.column_size(tensor.left) + ops.column_size(tensor.right)


@ops.curvature.register(Sum)
def _(tensor: Sum, x: Array) -> tuple[Array, Callable[[Array], Array]]:
    (left, first), (right, second) = ops.curvature(tensor.left, x), ops.curvature(tensor.right, x)
    return left + right, lambda v: first(v) + second(v)


@ops.apply.register(Sum)
def _(tensor: Sum, v: Array) -> Array:
    return ops.apply(tensor.left, v) + ops.apply(tensor.right, v)


@convert.can_pack.register(Sum)
def _(tensor: Sum) -> bool:
    return convert.can_pack(tensor.left) and convert.can_pack(tensor.right)


@convert.pack.register(Sum)
def _(tensor: Sum) -> tuple[Packed, Array]:
    return _added(convert.pack(tensor.left), convert.pack(tensor.right))


@convert.can_project.register(Sum)
def _(tensor: Sum) -> bool:
    return convert.can_project(tensor.left) and convert.can_project(tensor.right)


@convert.project.register(Sum)
def _(tensor: Sum, basis: Array) -> tuple[Packed, Array]:
    return _added(convert.project(tensor.left, basis), convert.project(tensor.right, basis))


@ops.ranks.register(Scaled)
def _(tensor: Scaled) -> list[int]:
    return [0, *ops.ranks(tensor.tensor)]


@ops.magnitude.register(Scaled)
def _(tensor: Scaled) -> Array:
    return jnp.abs(tensor.factor) * ops.magnitude(tensor.tensor)


@ops.scaled.register(Scaled)
def _(tensor: Scaled, factor: Array) -> Scaled:
    # The sign and the exponent go into the storage, where a bound can make use of them.
    total = tensor.factor * factor
    power = num.power_of_two(jnp.abs(total))
    inner = ops.scaled(tensor.tensor, jnp.where(total < 0, -power, power))
    return Scaled(inner, jnp.abs(total) / power)


@ops.value.register(Scaled)
def _(tensor: Scaled, x: Array) -> Array:
    return tensor.factor * ops.value(tensor.tensor, x)


@ops.contract_block.register(Scaled)
def _(tensor: Scaled, xs: Array) -> Array:
    return tensor.factor * ops.contract_block(tensor.tensor, xs)


@ops.column_size.register(Scaled)
def _(tensor: Scaled) -> int:
    return ops.column_size(tensor.tensor)


@ops.curvature.register(Scaled)
def _(tensor: Scaled, x: Array) -> tuple[Array, Callable[[Array], Array]]:
    gradient, derivative = ops.curvature(tensor.tensor, x)
    return tensor.factor * gradient, lambda v: tensor.factor * derivative(v)


@ops.apply.register(Scaled)
def _(tensor: Scaled, v: Array) -> Array:
    return tensor.factor * ops.apply(tensor.tensor, v)


@ops.norm.register(Scaled)
def _(tensor: Scaled) -> Array:
    return stretched(ops.norm(tensor.tensor), tensor.factor)


@convert.can_pack.register(Scaled)
def _(tensor: Scaled) -> bool:
    return convert.can_pack(tensor.tensor)


@convert.pack.register(Scaled)
def _(tensor: Scaled) -> tuple[Packed, Array]:
    if convert.pack.dispatch(type(tensor.tensor)) is convert.pack.dispatch(AbstractTensor):
        # Scale a bare contraction before probing it: its own squares might overflow.
        return convert.pack.dispatch(AbstractTensor)(tensor)
    return _multiplied(convert.pack(tensor.tensor), tensor.factor)


@convert.can_project.register(Scaled)
def _(tensor: Scaled) -> bool:
    return convert.can_project(tensor.tensor)


@convert.project.register(Scaled)
def _(tensor: Scaled, basis: Array) -> tuple[Packed, Array]:
    return _multiplied(convert.project(tensor.tensor, basis), tensor.factor)


def stretched(size: Array, factor: Array) -> Array:
    """|factor|·size, where zero times anything is zero."""
    return jnp.where(factor == 0, 0, jnp.abs(factor) * size)


def _rounded(entries: Array, like: Packed, error: Array) -> tuple[Packed, Array]:
    """A tensor whose entries have each been rounded once more."""
    packed = Packed(entries, like.order, like.dim)
    return packed, error + num.eps(packed.dtype) * (ops.norm(packed) + 2 * error)


def _added(left: tuple[Packed, Array], right: tuple[Packed, Array]) -> tuple[Packed, Array]:
    return _rounded(left[0].entries + right[0].entries, left[0], left[1] + right[1])


def _multiplied(packed: tuple[Packed, Array], factor: Array) -> tuple[Packed, Array]:
    return _rounded(factor * packed[0].entries, packed[0], stretched(packed[1], factor))
