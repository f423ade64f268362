"""The interface between storage and everything above it."""

from __future__ import annotations

import abc
import copy
import functools
import inspect
import math
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig import _control as control
from jaxeig import _numerics as num
from jaxeig._pytree import Node
from jaxeig.tensors import monomials

if TYPE_CHECKING:
    from jaxeig.tensors.packed import Packed, Unfolded

# A tensor known only by its contraction is expanded entry by entry up to this many entries.
_PROBED_ENTRIES = 2**14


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
        from jaxeig.tensors.algebra import Sum

        return Sum(self, other) if isinstance(other, AbstractTensor) else NotImplemented

    def __mul__(self, factor: Any) -> AbstractTensor:
        from jaxeig.tensors.algebra import Scaled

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

    # What follows is private to the package. Each default needs only `contract`, and a storage
    # overrides what it can do better. Only `_ranks` ever sees a tensor with batch axes.

    def _ranks(self) -> list[int]:
        """For each leaf, how many trailing axes belong to one tensor; the rest are batch axes."""
        return [jnp.ndim(leaf) for leaf in jax.tree.leaves(self)]

    def _assuming_symmetry(self) -> AbstractTensor:
        """The same tensor, for a caller who vouches that its stored entries are symmetric."""
        return self

    def _unlabelled(self) -> AbstractTensor:
        """The same tensor without labels, which would otherwise be part of `jit`'s cache key."""
        bare = copy.copy(self)
        vars(bare).pop("labels", None)
        return bare

    def _magnitude(self) -> Array:
        """The rough size of the entries, without squaring them; not finite if any is not."""
        probe = jnp.asarray(np.random.default_rng(0).normal(size=self.dim), self.dtype)
        return jnp.max(jnp.abs(self.contract(num.unit(probe))))

    def _times(self, factor: Array) -> AbstractTensor:
        """The tensor times ± a power of two, in the form that is quickest to contract."""
        return self * factor

    def _value(self, x: Array) -> Array:
        """f(x)."""
        return jnp.sum(x * self.contract(x))

    def _contract_block(self, xs: Array) -> Array:
        """`contract` on each column: (n, s) → (n, s)."""
        return jax.vmap(self.contract, 1, 1)(xs)

    def _for_search(self) -> AbstractTensor:
        """The cheapest tensor to contract that has about the same maxima."""
        return self

    def _column_size(self) -> int:
        """About how many numbers `_contract_block` holds for each column; it caps the block."""
        return 8 * self.dim

    def _curvature(self, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        """A x^(d−1) and its derivative, the map v ↦ (d−1) A x^(d−2) v."""
        return jax.linearize(self.contract, x)

    def _apply(self, v: Array) -> Array:
        """Contract with a symmetric array of order j ≥ 1: (n,)*j → (n,)*(d−j), for j ≤ ⌈d/2⌉."""
        n, kept = self.dim, self.order - v.ndim
        basis = jnp.eye(n, dtype=v.dtype)

        # Differentiating the contraction j times along unit vectors leaves a slice of A.
        def against(indices: Array) -> Array:
            function = self.contract
            for index in indices:
                function = functools.partial(_along, function, basis[index])
            for _ in range(kept - 1):
                function = jax.jacfwd(function)
            return function(jnp.ones(n, v.dtype))

        if kept == 0:
            return jnp.sum(v * self.contract(v))
        rows = jnp.asarray(monomials.tuples(n, v.ndim))
        scales = monomials.orderings(rows).astype(v.dtype) * v[tuple(rows.T)]

        def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
            return total + term[1] * against(term[0]), None

        total, _ = control.scan(add, jnp.zeros((n,) * kept, v.dtype), (rows, scales))
        return total / float(math.factorial(self.order - 1))

    def _guesses(self, key: Array, count: int) -> Array:
        """Up to `count` promising starts, as columns of any length; a zero column is ignored."""
        return jnp.ones((self.dim, 1), self.dtype)

    def _fold(self, starts: Array) -> Array:
        """Random starts, moved to a part of the sphere that is known to hold a global maximum."""
        return starts

    def _norm(self) -> Array:
        """‖A‖_F, or a number below it. It sets the floor of the tolerance of a proof."""
        return jnp.zeros((), self.dtype)

    def _bound(self, x: Array) -> Array:
        """An upper bound on max f that allows for rounding, from a good unit vector x."""
        return jnp.asarray(jnp.inf, self.dtype)

    def _with_gram(self, needed: Array) -> tuple[AbstractTensor, Array | None]:
        """The n × n Gram matrix of the slices, if `_bound` uses one, and a tensor that keeps it.

        Unless `needed` it is NaN, and so is that tensor's `_bound`.
        """
        return self, None

    def _can_pack(self) -> bool:
        """Whether `_pack` costs little more than the memory of its result."""
        return self.dim**self.order <= _PROBED_ENTRIES

    def _pack(self) -> tuple[Packed, Array]:
        """The tensor as `Packed`, and a bound on the change in f on the sphere from rounding."""
        from jaxeig.tensors.dense import Dense

        # Differentiating a form of degree d − 1 that many times leaves its coefficients.
        derivative = self.contract
        for _ in range(self.order - 1):
            derivative = jax.jacfwd(derivative)
        full = derivative(jnp.ones(self.dim, self.dtype)) / float(math.factorial(self.order - 1))
        packed, error = Dense(full)._pack()
        terms = monomials.count(self.dim, self.order) + self.order**2
        return packed, error + num.rounding(terms, self.dtype) * packed._norm()

    def _small(self) -> Unfolded | None:
        """The tensor itself, if it is held as a packed unfolding."""
        return None

    def _can_project(self) -> bool:
        """Whether the storage has `_project`."""
        return False

    def _project(self, basis: Array) -> tuple[Packed, Array]:
        """The core C = A(U, …, U) for a nearly orthonormal U of shape (n, r), and a remainder ρ.

        For every unit x, |f(x) − f_C(Uᵀx)| ≤ ρ, rounding included.
        """
        raise NotImplementedError


def _at_full_precision(method: Callable[..., Array]) -> Callable[..., Array]:
    """On an accelerator, a plain `@` in a user's contraction would be too rough for a residual."""

    @functools.wraps(method)
    def wrapped(*args: Any, **kwargs: Any) -> Array:
        with jax.default_matmul_precision("highest"):
            return method(*args, **kwargs)

    return wrapped


def _along(function: Callable[[Array], Array], direction: Array, x: Array) -> Array:
    return jax.jvp(function, (x,), (direction,))[1]


def check_size(value: Any, name: str) -> int:
    """`value` as a positive integer that is known when tracing."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a Python integer (static under jit), not {value!r}")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}")
    return int(value)
