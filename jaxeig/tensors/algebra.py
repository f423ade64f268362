"""Operations on sums and scalar multiples, which keep each term in its own storage."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxeig._support import exponents
from jaxeig._support import numerics as num
from jaxeig._support.pytree import replace
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor, Scaled, Sum, each_term
from jaxeig.tensors.conversions import convert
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
    return jnp.maximum(ops.magnitude(tensor.left), ops.magnitude(tensor.right))


@ops.normalised.register(Sum)
def _(tensor: Sum, sign: Array) -> ops.Normalised:
    terms = [ops.normalised(term, sign) for term in (tensor.left, tensor.right)]
    top = jnp.maximum(*(jnp.where(t.size == 0, exponents.NONE, t.exponent) for t in terms))
    top = jnp.where(top == exponents.NONE, 0, top)
    size = jnp.maximum(*(exponents.shift(t.size, t.exponent - top) for t in terms))
    left, right = (
        _shifted(t.tensor, t.exponent - top, isinstance(given, Scaled))
        for t, given in zip(terms, (tensor.left, tensor.right), strict=True)
    )
    return ops.Normalised(Sum(left, right), size, top)


@ops.flushed.register(Sum)
def _(tensor: Sum, factor: Array) -> Array:
    return ops.flushed(tensor.left, factor) + ops.flushed(tensor.right, factor)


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
    return ops.normalised(tensor, jnp.ones((), tensor.dtype)).magnitude()


@ops.normalised.register(Scaled)
def _(tensor: Scaled, sign: Array) -> ops.Normalised:
    # The sign goes into the storage, where a bound can make use of it.
    fraction, exponent = exponents.split(tensor.factor)
    inner = ops.normalised(tensor.tensor, jnp.where(fraction < 0, -sign, sign))
    fraction = jnp.abs(fraction)
    size = inner.size * fraction
    return ops.Normalised(Scaled(inner.tensor, fraction), size, inner.exponent + exponent)


@ops.scaled.register(Scaled)
def _(tensor: Scaled, factor: Array) -> Scaled:
    factor = jnp.asarray(factor, tensor.dtype)
    whole = ops.normalised(tensor, jnp.sign(factor))
    return _shifted(whole.tensor, whole.exponent + exponents.of(factor), True)


@ops.flushed.register(Scaled)
def _(tensor: Scaled, factor: Array) -> Array:
    factor = jnp.asarray(factor, tensor.dtype)
    inner = ops.flushed(tensor.tensor, exponents.shift(tensor.factor, exponents.of(factor)))
    own = ops.negligible(tensor, factor)
    return jnp.where(own > 0, inner + own, 0)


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


def _shifted(tensor: AbstractTensor, exponent: Array, merge: bool) -> Scaled:
    """2^exponent times a tensor of order one. With `merge`, its own factor is of order one too."""
    # Only a tensor of zeros can ask for a power past the range.
    power = exponents.power(jnp.minimum(exponent, jnp.finfo(tensor.dtype).maxexp - 2), tensor.dtype)
    if isinstance(tensor, Scaled) and merge:
        return replace(tensor, factor=tensor.factor * power)
    return Scaled(tensor, power)


def _rounded(entries: Array, like: Packed, error: Array, size: Array) -> tuple[Packed, Array]:
    """A tensor whose entries have each been rounded once more, relative to the norm `size`."""
    packed = Packed(entries, like.order, like.dim)
    return packed, error + num.eps(packed.dtype) * (size + 2 * error)


def _added(left: tuple[Packed, Array], right: tuple[Packed, Array]) -> tuple[Packed, Array]:
    # Relative to the terms, since what is left where they cancel may be so small that a bound
    # would lose its powers to underflow.
    size = 0.51 * (ops.norm(left[0]) + ops.norm(right[0]))
    return _rounded(left[0].entries + right[0].entries, left[0], left[1] + right[1], size)


def _multiplied(packed: tuple[Packed, Array], factor: Array) -> tuple[Packed, Array]:
    error, size = stretched(packed[1], factor), stretched(ops.norm(packed[0]), factor)
    return _rounded(factor * packed[0].entries, packed[0], error, size)
