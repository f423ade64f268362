"""The base class of every storage, and the sums and multiples that its operators make."""

from __future__ import annotations

import abc
import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import numerics as num
from jaxeig._support.pytree import Node, replace


def _at_full_precision(method: Callable[..., Array]) -> Callable[..., Array]:
    """On an accelerator, a plain `@` in a user's contraction would be too rough for a residual."""

    @functools.wraps(method)
    def wrapped(*args: Any, **kwargs: Any) -> Array:
        with jax.default_matmul_precision("highest"):
            return method(*args, **kwargs)

    return wrapped


class AbstractTensor(Node, abc.ABC):
    """A symmetric tensor of order d in n dimensions, known by its contraction.

    A subclass sets `order` and `dim` and defines `contract`. It is a pytree already: instance
    attributes are its children, except `order`, `dim` and those named in `static_fields`.
    Tensors can be added, subtracted, and multiplied or divided by a scalar.

    Example:
        >>> import jax.numpy as jnp, jaxeig
        >>> class Diagonal(jaxeig.AbstractTensor):
        ...     def __init__(self, weights, order):
        ...         self.weights, self.order, self.dim = weights, order, len(weights)
        ...     def contract(self, x):
        ...         return self.weights * x ** (self.order - 1)
        >>> round(float(jaxeig.solve(Diagonal(jnp.array([1.0, 3.0, 2.0]), 4)).value), 4)
        3.0
    """

    order: int
    dim: int
    labels: tuple[Hashable, ...] | None = None
    """Names of the coordinates (variables or nodes), where the source had them."""

    static_fields: ClassVar[tuple[str, ...]] = ("order", "dim", "labels")
    __array_ufunc__ = None  # so that `numpy_scalar * tensor` reaches `__rmul__`

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if inspect.isfunction(contract := vars(cls).get("contract")):
            cls.contract = _at_full_precision(contract)  # type: ignore[method-assign]

    @abc.abstractmethod
    def contract(self, x: Array) -> Array:
        """A x^(d−1), which is ∇f(x)/d, for any x, unit or not: (n,) → (n,)."""

    @property
    def dtype(self) -> np.dtype:
        """The floating-point type that the tensor is solved in."""
        types = [jnp.result_type(leaf) for leaf in jax.tree.leaves(self)]
        floats = [t for t in types if jnp.issubdtype(t, jnp.floating)]
        return jnp.result_type(jnp.float32, *floats) if floats else jnp.result_type(float)

    def __add__(self, other: AbstractTensor) -> AbstractTensor:
        return Sum(self, other) if isinstance(other, AbstractTensor) else NotImplemented

    def __mul__(self, factor: Any) -> AbstractTensor:
        return NotImplemented if isinstance(factor, AbstractTensor) else Scaled(self, factor)

    __rmul__ = __mul__

    def __neg__(self) -> AbstractTensor:
        return self * -1

    def __sub__(self, other: AbstractTensor) -> AbstractTensor:
        return self + -other if isinstance(other, AbstractTensor) else NotImplemented

    def __truediv__(self, divisor: Any) -> AbstractTensor:
        return self * (1 / divisor)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(order={self.order}, dim={self.dim})"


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
        self.left, self.right = promoted(left, dtype), promoted(right, dtype)
        self.order, self.dim = left.order, left.dim
        if left.labels or right.labels:
            self.labels = left.labels or right.labels

    def contract(self, x: Array) -> Array:
        return self.left.contract(x) + self.right.contract(x)


class Scaled(AbstractTensor):
    """`factor * tensor`. The axes of `factor`, if it has any, are batch axes."""

    def __init__(self, tensor: AbstractTensor, factor: Any) -> None:
        self.tensor, self.order, self.dim = tensor, tensor.order, tensor.dim
        self.factor = num.as_real(factor, "the factor").astype(tensor.dtype)
        if tensor.labels:
            self.labels = tensor.labels

    def contract(self, x: Array) -> Array:
        return self.factor * self.tensor.contract(x)


def each_term(function: Callable[[AbstractTensor], AbstractTensor], tensor: Any) -> Any:
    """The same sums and multiples, of `function(storage)` for each storage in them."""
    if isinstance(tensor, Sum):
        left, right = each_term(function, tensor.left), each_term(function, tensor.right)
        return replace(tensor, left=left, right=right)
    if isinstance(tensor, Scaled):
        return replace(tensor, tensor=each_term(function, tensor.tensor))
    return function(tensor)


def promoted(tensor: AbstractTensor, dtype: Any) -> AbstractTensor:
    """The same tensor in a wider floating-point type."""

    def widen(leaf: Any) -> Any:
        floating = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, dtype) if floating else leaf

    return tensor if tensor.dtype == dtype else jax.tree.map(widen, tensor)
