"""Moment and cumulant tensors of a data matrix, which are never formed."""

import copy
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import exponents, modes
from jaxeig._support import numerics as num
from jaxeig._support.checks import check_order
from jaxeig._support.pytree import replace
from jaxeig.tensors import ops, parameters
from jaxeig.tensors.base import AbstractTensor, batched
from jaxeig.tensors.conversions import convert
from jaxeig.tensors.cp import CP, affordable, combine, project_rows
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.packed import Packed


@modes.standard
def moment(data: Any, order: int) -> CP:
    """The raw moment tensor, whose form f(x) is `mean((data @ x)**order)`.

    Args:
        data: shape (..., samples, n), one sample in each row. Leading axes are batch axes.
        order: d.

    Example:
        >>> import jaxeig
        >>> tensor = jaxeig.moment([[2.0, 0.0], [0.0, 1.0]], order=3)
        >>> round(float(jaxeig.solve(tensor).value), 4)
        4.0
    """
    samples = _samples(data)
    count = samples.shape[-2]
    return CP(np.full(count, 1 / count, samples.dtype), parameters.held(data, samples), order)


@modes.standard
def cumulant(data: Any, order: int) -> AbstractTensor:
    """The cumulant tensor, whose form f(x) is that cumulant of the numbers `data @ x`.

    Order 2 gives the variance, and on whitened data orders 3 and 4 give the skewness and the
    excess kurtosis. Means divide by the number of samples, with no correction for bias.

    Args:
        data: shape (..., samples, n), one sample in each row. It is centred, not whitened.
            Leading axes are batch axes.
        order: d.

    Example:
        >>> import jaxeig
        >>> coins = [[1.0, 0.0], [-1.0, 0.0]]
        >>> round(float(jaxeig.solve(jaxeig.cumulant(coins, 4), which="smallest").value), 4)
        -2.0
    """
    parameters.warn_if_dropped(data, "a cumulant")
    given, data = num.unwrapped(data), _samples(data)
    if check_order(order) > 1:
        # A large mean must not spoil the rest: it goes before any rounding, and one sample first.
        data = np.asarray(given, np.float64) if num.was_rounded(data) else num.on_host(data)
        with np.errstate(all="ignore"):  # a solve reports what is not finite
            data = data - data[..., :1, :]
            wide = np.float64 if isinstance(data, np.ndarray) else None  # NumPy adds row by row
            data = data - data.mean(axis=-2, keepdims=True, dtype=wide).astype(data.dtype)
    return moment(data, order) if order < 4 else Cumulant(data, order)


class Cumulant(AbstractTensor):
    """The cumulant of order 4 or more of `data`, whose columns have mean zero already."""

    factor: Array | float = 1.0
    count: Array | None = None  # of the samples, if rows of zeros follow them

    def __init__(self, data: Any, order: int) -> None:
        self.data, self.order = _samples(data), check_order(order)
        if self.order < 4:
            raise ValueError(f"order must be at least 4, not {order}; use cumulant(data, order)")
        self.dim = self.data.shape[-1]

    @batched
    def contract(self, x: Array) -> Array:
        return ops.contract_block(self, x)

    def moment(self, order: int) -> CP:
        return CP(jnp.full(len(self.data), 1 / self._count(), self.dtype), self.data, order)

    def _mean(self, terms: Array) -> Array:
        return jnp.sum(terms, axis=0) / self._count()

    def _sure_mean(self, terms: Array) -> Array:
        """`_mean` for an allowance, which must hold in any order of summation."""
        return num.total(terms) / self._count()

    def _count(self) -> Any:
        return len(self.data) if self.count is None else self.count.astype(self.dtype)


@ops.ranks.register(Cumulant)
def _(tensor: Cumulant) -> list[int]:
    return [2 * (name == "data") for name in ("count", "data", "factor") if name in vars(tensor)]


@ops.magnitude.register(Cumulant)
def _(tensor: Cumulant) -> Array:
    return ops.normalised(tensor, jnp.ones((), tensor.dtype)).magnitude()


@ops.normalised.register(Cumulant)
def _(tensor: Cumulant, sign: Array) -> ops.Normalised:
    balanced, exponent = _balanced(tensor)
    size = num.largest(balanced._mean(jnp.abs(balanced.data) ** tensor.order))
    size, rest = exponents.split(jax.lax.stop_gradient(size * jnp.abs(balanced.factor)))
    factor = sign * exponents.shift(jnp.asarray(balanced.factor), -rest)
    return ops.Normalised(replace(balanced, factor=factor), size, exponent + rest)


@ops.scaled.register(Cumulant)
def _(tensor: Cumulant, factor: Array) -> Cumulant:
    balanced, exponent = _balanced(tensor)
    fraction, more = exponents.split(jnp.asarray(factor, tensor.dtype))
    return replace(balanced, factor=exponents.shift(balanced.factor * fraction, exponent + more))


ops.flushed.register(Cumulant, ops.negligible)


def _balanced(tensor: Cumulant) -> tuple[Cumulant, Array]:
    """With data and a factor of order one, and the exponent that is left over."""
    spread = exponents.of(tensor.data, None)
    factor, exponent = exponents.split(jnp.asarray(tensor.factor, tensor.dtype))
    balanced = replace(tensor, data=exponents.shift(tensor.data, -spread), factor=factor)
    return balanced, exponent + tensor.order * spread


@ops.contract_block.register(Cumulant)
def _(tensor: Cumulant, xs: Array) -> Array:
    def forms(ys: Array) -> Array:
        return jnp.sum(from_moments(lambda j: tensor._mean(ys**j), tensor.order))

    slopes = jax.grad(forms)(num.dot(tensor.data, xs))
    return combine(tensor.data, slopes) * (tensor.factor / tensor.order)


@ops.column_size.register(Cumulant)
def _(tensor: Cumulant) -> int:
    return 2 * len(tensor.data) + 4 * tensor.dim


@ops.apply.register(Cumulant)
def _(tensor: Cumulant, v: Array) -> Array:
    if (tensor.order, v.ndim) != (4, 2):
        return ops.apply.dispatch(AbstractTensor)(tensor, v)
    spread = combine(tensor.data, tensor.data) / tensor._count()
    normal = spread * jnp.sum(spread * v) + 2 * num.dot(spread, num.dot(v, spread))
    return tensor.factor * (ops.apply(tensor.moment(4), v) - normal)


@convert.can_pack.register(Cumulant)
def _(tensor: Cumulant) -> bool:
    return affordable(tensor.order, tensor.dim, len(tensor.data))


@convert.pack.register(Cumulant)
def _(tensor: Cumulant) -> tuple[Packed, Array]:
    n, d, dtype = tensor.dim, tensor.order, tensor.dtype
    packs = {j: convert.pack(tensor.moment(j)) for j in (*range(2, d - 1), d)}

    def coefficients(j: int) -> Array:
        return packs[j][0].entries * monomials.multiplicities(n, j, dtype)

    def product(a: Array, b: Array, i: int, j: int) -> Array:
        index = jnp.ravel(monomials.products(n, i, j))
        return jax.ops.segment_sum(jnp.outer(a, b).ravel(), index, monomials.count(n, i + j))

    entries = from_moments(coefficients, d, product) / monomials.multiplicities(n, d, dtype)
    # Rounding is relative to the same recursion on E ‖sample‖^j with every sign positive.
    lengths = num.length(tensor.data, 1)
    size = from_moments(lambda j: tensor._sure_mean(lengths**j), d, sign=1)
    relative = packs[d][1] / jnp.maximum(tensor._sure_mean(lengths**d), jnp.finfo(dtype).tiny)
    error = d // 2 * (relative + num.rounding(math.comb(d, d // 2) + d, dtype)) * size
    return Packed(entries * tensor.factor, d, n), error * jnp.abs(tensor.factor)


@convert.can_project.register(Cumulant)
def _(tensor: Cumulant) -> bool:
    return True


@convert.project.register(Cumulant)
def _(tensor: Cumulant, basis: Array) -> tuple[Packed, Array]:
    d, inner = tensor.order, copy.copy(tensor)
    inner.data, moves, lengths = project_rows(tensor.data, basis)
    inner.dim = basis.shape[1]
    core, error = convert.pack(inner)
    # Hölder's inequality again, for the change in each product of moments.
    change = d * jnp.max(moves) * tensor._sure_mean(lengths**d) ** (1 - 1 / d)
    remainder = from_moments(lambda j: 1.0, d, sign=1) * change * jnp.abs(tensor.factor)
    return core, 2 * (remainder + error)


def from_moments(
    moments: Callable[[int], Any],
    order: int,
    product: Callable[[Any, Any, int, int], Any] = lambda a, b, i, j: a * b,
    sign: int = -1,
) -> Any:
    """A cumulant from the central moments, by κⱼ = mⱼ − Σᵢ C(j−1, i−1) κᵢ mⱼ₋ᵢ."""
    known = {j: moments(j) for j in (*range(2, order - 1), order)}
    cumulants: dict[int, Any] = {}
    for j, total in known.items():
        for i in range(2, j - 1):
            term = product(cumulants[i], known[j - i], i, j - i)
            total = total + sign * float(math.comb(j - 1, i - 1)) * term
        cumulants[j] = total
    return cumulants[order]


def _samples(data: Any) -> Array:
    data = num.as_real(data, "data")
    if data.ndim < 2 or 0 in data.shape[-2:]:
        raise ValueError(f"data has shape {data.shape}; pass (samples, n), one sample in each row")
    return data
