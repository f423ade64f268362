"""Sums and scalar multiples, which keep each term in its own storage."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig import _numerics as num
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.packed import Packed


class Sum(AbstractTensor):
    """`left + right`."""

    def __init__(self, left: AbstractTensor, right: AbstractTensor) -> None:
        if (left.order, left.dim) != (right.order, right.dim):
            raise ValueError(f"cannot add {left!r} and {right!r}; order and dim must be equal")
        if left.labels and right.labels and left.labels != right.labels:
            raise ValueError(
                "cannot add tensors whose labels differ; build both on the same variables or "
                "nodes, in the same order"
            )
        # Each term allows for rounding in its own dtype, so they must share one.
        dtype = jnp.result_type(left.dtype, right.dtype)
        self.left, self.right = _promoted(left, dtype), _promoted(right, dtype)
        self.order, self.dim = left.order, left.dim
        if left.labels or right.labels:
            self.labels = left.labels or right.labels

    def contract(self, x: Array) -> Array:
        return self.left.contract(x) + self.right.contract(x)

    def _ranks(self) -> list[int]:
        return self.left._ranks() + self.right._ranks()

    def _assuming_symmetry(self) -> Sum:
        return Sum(self.left._assuming_symmetry(), self.right._assuming_symmetry())

    def _unlabelled(self) -> Sum:
        return Sum(self.left._unlabelled(), self.right._unlabelled())

    def _magnitude(self) -> Array:
        return self.left._magnitude() / 2 + self.right._magnitude() / 2

    def _times(self, factor: Array) -> Sum:
        return Sum(self.left._times(factor), self.right._times(factor))

    def _value(self, x: Array) -> Array:
        return self.left._value(x) + self.right._value(x)

    def _contract_block(self, xs: Array) -> Array:
        return self.left._contract_block(xs) + self.right._contract_block(xs)

    def _column_size(self) -> int:
        return self.left._column_size() + self.right._column_size()

    def _curvature(self, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        (left, first), (right, second) = self.left._curvature(x), self.right._curvature(x)
        return left + right, lambda v: first(v) + second(v)

    def _apply(self, v: Array) -> Array:
        return self.left._apply(v) + self.right._apply(v)

    def _guesses(self, key: Array, count: int) -> Array:
        first, second = jax.random.split(key)
        left = self.left._guesses(first, count - count // 2)
        if count < 2:
            return left
        return jnp.concatenate([left, self.right._guesses(second, count // 2)], axis=1)

    def _bound(self, x: Array) -> Array:
        left, right = self.left._bound(x), self.right._bound(x)
        size = jnp.abs(left) + jnp.abs(right) + self._magnitude()
        return left + right + 2 * num.eps(self.dtype) * size

    def _can_pack(self) -> bool:
        return self.left._can_pack() and self.right._can_pack()

    def _pack(self) -> tuple[Packed, Array]:
        return _added(self.left._pack(), self.right._pack())

    def _can_project(self) -> bool:
        return self.left._can_project() and self.right._can_project()

    def _project(self, basis: Array) -> tuple[Packed, Array]:
        return _added(self.left._project(basis), self.right._project(basis))


class Scaled(AbstractTensor):
    """`factor * tensor`. The axes of `factor`, if it has any, are batch axes."""

    def __init__(self, tensor: AbstractTensor, factor: Any) -> None:
        self.tensor, self.order, self.dim = tensor, tensor.order, tensor.dim
        self.factor = num.as_real(factor, "the factor").astype(tensor.dtype)
        if tensor.labels:
            self.labels = tensor.labels

    def contract(self, x: Array) -> Array:
        return self.factor * self.tensor.contract(x)

    def _ranks(self) -> list[int]:
        return [0, *self.tensor._ranks()]

    def _assuming_symmetry(self) -> Scaled:
        return Scaled(self.tensor._assuming_symmetry(), self.factor)

    def _unlabelled(self) -> Scaled:
        return Scaled(self.tensor._unlabelled(), self.factor)

    def _magnitude(self) -> Array:
        return jnp.abs(self.factor) * self.tensor._magnitude()

    def _times(self, factor: Array) -> Scaled:
        # The sign and the exponent go into the storage, where a bound can make use of them.
        total = self.factor * factor
        power = num.power_of_two(jnp.abs(total))
        inner = self.tensor._times(jnp.where(total < 0, -power, power))
        return Scaled(inner, jnp.abs(total) / power)

    def _value(self, x: Array) -> Array:
        return self.factor * self.tensor._value(x)

    def _contract_block(self, xs: Array) -> Array:
        return self.factor * self.tensor._contract_block(xs)

    def _column_size(self) -> int:
        return self.tensor._column_size()

    def _curvature(self, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        gradient, derivative = self.tensor._curvature(x)
        return self.factor * gradient, lambda v: self.factor * derivative(v)

    def _apply(self, v: Array) -> Array:
        return self.factor * self.tensor._apply(v)

    def _guesses(self, key: Array, count: int) -> Array:
        return self.tensor._guesses(key, count)

    def _fold(self, starts: Array) -> Array:
        return jnp.where(self.factor > 0, self.tensor._fold(starts), starts)

    def _norm(self) -> Array:
        return _stretched(self.tensor._norm(), self.factor)

    def _bound(self, x: Array) -> Array:
        bound = _stretched(self.tensor._bound(x), self.factor)
        return jnp.where(self.factor >= 0, bound + 2 * num.eps(self.dtype) * abs(bound), jnp.inf)

    def _can_pack(self) -> bool:
        return self.tensor._can_pack()

    def _pack(self) -> tuple[Packed, Array]:
        if type(self.tensor)._pack is AbstractTensor._pack:
            # Scale a bare contraction before probing it: its own squares might overflow.
            return super()._pack()
        return _multiplied(self.tensor._pack(), self.factor)

    def _can_project(self) -> bool:
        return self.tensor._can_project()

    def _project(self, basis: Array) -> tuple[Packed, Array]:
        return _multiplied(self.tensor._project(basis), self.factor)


def _promoted(tensor: AbstractTensor, dtype: Any) -> AbstractTensor:
    def widen(leaf: Any) -> Any:
        floating = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, dtype) if floating else leaf

    return tensor if tensor.dtype == dtype else jax.tree.map(widen, tensor)


def _stretched(size: Array, factor: Array) -> Array:
    """|factor|·size, where zero times anything is zero."""
    return jnp.where(factor == 0, 0, jnp.abs(factor) * size)


def _rounded(entries: Array, like: Packed, error: Array) -> tuple[Packed, Array]:
    """A tensor whose entries have each been rounded once more."""
    packed = Packed(entries, like.order, like.dim)
    return packed, error + num.eps(packed.dtype) * (packed._norm() + 2 * error)


def _added(left: tuple[Packed, Array], right: tuple[Packed, Array]) -> tuple[Packed, Array]:
    return _rounded(left[0].entries + right[0].entries, left[0], left[1] + right[1])


def _multiplied(packed: tuple[Packed, Array], factor: Array) -> tuple[Packed, Array]:
    return _rounded(factor * packed[0].entries, packed[0], _stretched(packed[1], factor))
