"""Sums of forms of different degrees."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import modes
from jaxeig._support import numerics as num
from jaxeig._support.pytree import Node, replace
from jaxeig.tensors import batches, ops, parameters
from jaxeig.tensors.base import AbstractTensor, Scaled, Sum, plain, promoted
from jaxeig.tensors.conversions import foreign
from jaxeig.tensors.dense import Dense


class Polynomial(Node):
    """p(x) = constant + Σ ⟨A, x^⊗d⟩ over tensors A of any orders, for `solve`. It is a pytree.

    Args:
        terms: arrays of shape (n, …, n), storages, sparse matrices or scalars. Batch axes come
            from the storages, as in `Dense(array, order=2)` or `weights * tensor`, and broadcast.
        constant: a scalar, or an array of batch axes.

    Attributes:
        order: the highest order of a term.
        dim: n.
        labels: the names of the variables, if a term has them.

    Example:
        >>> import jaxeig
        >>> p = jaxeig.Polynomial([[[1.0, 0.0], [0.0, -1.0]], [0.0, 2.0]])  # x² − y² + 2y
        >>> solution = jaxeig.solve(p)
        >>> round(float(solution.value), 3), bool(solution.certified), float(p([0.0, 1.0]))
        (1.5, True, 1.0)
    """

    static_fields = ("order", "dim")
    terms: tuple[AbstractTensor, ...]
    constant: Array
    __iter__ = None  # so that `__getitem__` does not make it a sequence

    @modes.standard
    def __init__(self, terms: Iterable[Any], constant: Any = 0.0) -> None:
        if isinstance(terms, str | dict | np.ndarray | Array) or not isinstance(terms, Iterable):
            raise TypeError(
                "Polynomial takes a list of tensors, such as [matrix, vector]; "
                "for text or a dict of exponents use jaxeig.from_polynomial"
            )
        tensors: list[AbstractTensor] = []
        constants = [constant]
        for term in terms:
            if isinstance(term, str):
                raise TypeError("a term is a string; use jaxeig.from_polynomial(text)")
            term = foreign.native(term, symmetrize=True)
            if isinstance(term, Polynomial):
                tensors += term.terms
                constants.append(term.constant)
            elif np.isscalar(term) or getattr(term, "shape", None) == ():
                constants.append(term)
            else:
                tensors.append(term if isinstance(term, AbstractTensor) else Dense(term))
        _check(tensors)
        # Each term allows for rounding in its own dtype, so they must share one.
        dtype = jnp.result_type(*(term.dtype for term in tensors))
        self.terms = tuple(promoted(term, dtype) for term in tensors)
        parts = [num.on_host(num.as_real(part, "the constant")) for part in constants]
        self.constant = num.on_device(sum(parts[1:], parts[0]).astype(dtype))
        given = [part for part in constants if not (np.isscalar(part) and part == 0)]
        if len(given) == 1:
            self.constant = parameters.held(given[0], self.constant)
        else:
            parameters.warn_if_dropped(given, "a sum of constants")
        self.order, self.dim = max(term.order for term in tensors), tensors[0].dim

    @property
    def dtype(self) -> np.dtype:
        """The floating-point type that the polynomial is solved in."""
        return self.terms[0].dtype

    @property
    def labels(self) -> tuple[Hashable, ...] | None:
        return next((term.labels for term in self.terms if term.labels), None)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch that this holds, which is () for one polynomial."""
        return batches.batch_shape(self)

    @modes.standard
    def __call__(self, x: Any) -> Array:
        """p(x), for any x: (..., n) → (...). Its leading axes broadcast with `batch_shape`."""

        def value(p: Polynomial, x: Array) -> Array:
            return sum((ops.value(term, x) for term in p.terms), p.constant)

        return batches.at_points(value, unwrapped(self), x)

    @modes.standard
    def contract(self, x: Any) -> Array:
        """Σ A x^(d−1) over the terms: (..., n) → (..., n). Its product with x is p(x) − constant.

        It is not along the gradient of p, which weighs each term by its order d.
        """

        def total(p: Polynomial, x: Array) -> Array:
            return sum((term.contract(x) for term in p.terms), jnp.zeros_like(x))

        return batches.at_points(total, unwrapped(self), x)

    @modes.standard
    def __getitem__(self, index: Any) -> Polynomial:
        """The members at a NumPy index of the batch axes."""
        return batches.pick(unwrapped(self), index)

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(
            "a Polynomial of mixed degree is not a tensor; solve, local_maxima and save take one, "
            "and its tensors are in `.terms`"
        )

    def __repr__(self) -> str:
        orders = [term.order for term in self.terms]
        return f"Polynomial(orders={orders}, dim={self.dim}{batches.describe(self)})"


def unwrapped(polynomial: Polynomial) -> Polynomial:
    """The same polynomial, with an array in place of each parameter."""
    constant = num.as_real(polynomial.constant).astype(polynomial.dtype)
    return replace(polynomial, terms=tuple(map(plain, polynomial.terms)), constant=constant)


def _check(terms: list[AbstractTensor]) -> None:
    if not terms:
        raise ValueError("the polynomial has no variables; give it a term of order 1 or more")
    for term in terms:
        if not (hasattr(term, "order") and hasattr(term, "dim")):
            raise TypeError(f"{type(term).__name__} must set the attributes `order` and `dim`")
    if len({term.dim for term in terms}) > 1:
        raise ValueError(f"the terms must have one dimension, but they are {terms}")
    if len({term.labels for term in terms if term.labels}) > 1:
        raise ValueError(
            "the terms' labels differ; build all on the same variables, in the same order"
        )


class Homogenised(AbstractTensor):
    """Σ f(x)·‖x‖^(D − d) over the terms, for an even D: their sum wherever ‖x‖ = 1.

    With terms of odd order this is no form, but it scales like one, and Newton steps and the
    derivative rule ask no more. `constant` only rides along.
    """

    def __init__(self, terms: Iterable[AbstractTensor], constant: Any = None) -> None:
        self.terms = tuple(terms)
        self.constant = num.as_real(constant) if num.is_wrapper(constant) else constant
        highest = max(term.order for term in self.terms)
        self.order, self.dim = highest + highest % 2, self.terms[0].dim

    def contract(self, x: Array) -> Array:
        return self.gradient(x, [term.contract(x) for term in self.terms])

    def gradient(self, x: Array, images: list[Array]) -> Array:
        """`contract` from the contractions of the terms, for a vector or for columns."""
        square = jnp.sum(x * x, axis=0)
        radius, total = jnp.sqrt(square), jnp.zeros_like(x)
        for term, image in zip(self.terms, images, strict=True):
            share, missing = term.order / self.order, self.order - term.order
            if missing:
                along = (1 - share) * jnp.sum(x * image, axis=0) / jnp.where(square > 0, square, 1)
                image = radius**missing * (share * image + along * x)
            total += image
        return total


class Mirrored(Homogenised):
    """The greater of p(x) and p(−x), for searches, which take x and −x for one point.

    Its kinks are valleys, so its local maxima are those of p, up to sign.
    """

    def gradient(self, x: Array, images: list[Array]) -> Array:
        sign = orientation(self, x, images)
        pairs = zip(self.terms, images, strict=True)
        return super().gradient(x, [sign * a if term.order % 2 else a for term, a in pairs])


def orientation(tensor: Homogenised, x: Array, images: list[Array] | None = None) -> Array:
    """The sign s for which p(s·x) is greater, for unit x."""
    images = images or [term.contract(x) for term in tensor.terms]
    pairs = zip(tensor.terms, images, strict=True)
    odd = sum(jnp.sum(x * image, axis=0) for term, image in pairs if term.order % 2)
    return jnp.where(odd < 0, -1, 1).astype(x.dtype)


def summands(tensor: AbstractTensor) -> Iterator[AbstractTensor]:
    """The storages in a sum, each with its factors."""
    if isinstance(tensor, Sum):
        yield from (*summands(tensor.left), *summands(tensor.right))
    elif isinstance(tensor, Scaled):
        yield from (replace(tensor, tensor=part) for part in summands(tensor.tensor))
    else:
        yield tensor


@ops.ranks.register(Polynomial)
@ops.ranks.register(Homogenised)
def _(tensor: Polynomial | Homogenised) -> list[int]:
    ranks = [rank for term in tensor.terms for rank in ops.ranks(term)]
    return [0] * len(jax.tree.leaves(tensor.constant)) + ranks


@ops.contract_block.register(Homogenised)
def _(tensor: Homogenised, xs: Array) -> Array:
    return tensor.gradient(xs, [ops.contract_block(term, xs) for term in tensor.terms])


@ops.column_size.register(Homogenised)
def _(tensor: Homogenised) -> int:
    return sum(map(ops.column_size, tensor.terms))


@ops.curvature.register(Homogenised)
def _(tensor: Homogenised, x: Array) -> tuple[Array, Callable[[Array], Array]]:
    """For unit x, and exact for v ⊥ x up to a multiple of x, which every caller projects away."""
    shares = [term.order / tensor.order for term in tensor.terms]
    images, derivatives = zip(*(ops.curvature(term, x) for term in tensor.terms), strict=True)
    along = sum((1 - s) * jnp.sum(x * image) for s, image in zip(shares, images, strict=True))

    def total(parts: Iterable[Array], v: Array) -> Array:
        return sum((s * part for s, part in zip(shares, parts, strict=True)), along * v)

    return total(images, x), lambda v: total((derivative(v) for derivative in derivatives), v)
