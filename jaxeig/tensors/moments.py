"""Moment and cumulant tensors of a data matrix, which are never formed."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig import _numerics as num
from jaxeig.tensors import monomials
from jaxeig.tensors.base import AbstractTensor, check_size
from jaxeig.tensors.cp import CP, combine, project_rows
from jaxeig.tensors.packed import Packed


def moment(data: Any, order: int) -> CP:
    """The raw moment tensor, whose form is f(x) = mean((data @ x)**order).

    Args:
        data: shape (..., samples, n), one sample in each row. Leading axes are batch axes.
        order: d.

    Example:
        >>> import jaxeig
        >>> tensor = jaxeig.moment([[2.0, 0.0], [0.0, 1.0]], order=3)
        >>> round(float(jaxeig.solve(tensor).value), 4)
        4.0
    """
    data = _samples(data)
    return CP(jnp.full(data.shape[-2], 1 / data.shape[-2], data.dtype), data, order)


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
    data = _samples(data)
    if check_size(order, "order") > 1:
        # Shifting by one sample first keeps a large mean from spoiling the sum.
        data = data - data[..., :1, :]
        data = data - jnp.mean(data, axis=-2, keepdims=True)
    return moment(data, order) if order < 4 else Cumulant(data, order)


class Cumulant(AbstractTensor):
    """The cumulant of order 4 or more of `data`, whose columns have mean zero already."""

    _factor: Array | float = 1.0

    def __init__(self, data: Any, order: int) -> None:
        self.data, self.order = _samples(data), check_size(order, "order")
        if self.order < 4:
            raise ValueError(f"order must be at least 4, not {order}; use cumulant(data, order)")
        self.dim = self.data.shape[-1]

    def contract(self, x: Array) -> Array:
        return self._contract_block(x)

    def _ranks(self) -> list[int]:
        return [0, 2] if "_factor" in vars(self) else [2]

    def _magnitude(self) -> Array:
        return moment(self.data, self.order)._magnitude() * jnp.abs(self._factor)

    def _times(self, factor: Array) -> Cumulant:
        scale = num.power_of_two(jnp.max(jnp.abs(self.data)))
        scaled = copy.copy(self)
        scaled.data, scaled._factor = self.data / scale, self._factor * factor
        for _ in range(self.order):
            scaled._factor = scaled._factor * scale
        return scaled

    def _contract_block(self, xs: Array) -> Array:
        def forms(ys: Array) -> Array:
            return jnp.sum(_from_moments(lambda j: jnp.mean(ys**j, axis=0), self.order))

        slopes = jax.grad(forms)(num.dot(self.data, xs))
        return combine(self.data, slopes) * (self._factor / self.order)

    def _column_size(self) -> int:
        return 2 * len(self.data) + 4 * self.dim

    def _apply(self, v: Array) -> Array:
        if (self.order, v.ndim) != (4, 2):
            return super()._apply(v)
        spread = self._covariance()
        normal = spread * jnp.sum(spread * v) + 2 * num.dot(spread, num.dot(v, spread))
        return self._factor * (moment(self.data, 4)._apply(v) - normal)

    def _guesses(self, key: Array, count: int) -> Array:
        return moment(self.data, self.order)._guesses(key, max(count // 4, 1))

    def _bound(self, x: Array) -> Array:
        if self.order == 4:
            # With y = data·x, the cumulant E y⁴ − 3 (E y²)² lies between −2 (E y²)² and E y⁴.
            above, below = self._absolute_moment(4), 2 * self._absolute_moment(2) ** 2
            bound = jnp.where(self._factor > 0, above, below)
        else:
            # By Hölder's inequality no product of moments exceeds the absolute moment E |y|^d.
            terms = _from_moments(lambda j: 1.0, self.order, sign=1)
            bound = terms * self._absolute_moment(self.order)
        return bound * jnp.abs(self._factor) * (1 + num.rounding(4, self.dtype))

    def _can_pack(self) -> bool:
        return moment(self.data, self.order)._can_pack()

    def _pack(self) -> tuple[Packed, Array]:
        n, d, dtype = self.dim, self.order, self.dtype
        packs = {j: moment(self.data, j)._pack() for j in (*range(2, d - 1), d)}

        def coefficients(j: int) -> Array:
            return packs[j][0].entries * monomials.multiplicities(n, j, dtype)

        def product(a: Array, b: Array, i: int, j: int) -> Array:
            index = jnp.ravel(monomials.products(n, i, j))
            return jax.ops.segment_sum(jnp.outer(a, b).ravel(), index, monomials.count(n, i + j))

        entries = _from_moments(coefficients, d, product) / monomials.multiplicities(n, d, dtype)
        # Rounding is relative to the same recursion on E ‖sample‖^j with every sign positive.
        lengths = num.length(self.data, 1)
        size = _from_moments(lambda j: jnp.mean(lengths**j), d, sign=1)
        relative = packs[d][1] / jnp.maximum(jnp.mean(lengths**d), jnp.finfo(dtype).tiny)
        error = d // 2 * (relative + num.rounding(math.comb(d, d // 2) + d, dtype)) * size
        return Packed(entries * self._factor, d, n), error * jnp.abs(self._factor)

    def _can_project(self) -> bool:
        return True

    def _project(self, basis: Array) -> tuple[Packed, Array]:
        d, inner = self.order, copy.copy(self)
        inner.data, moves, lengths = project_rows(self.data, basis)
        inner.dim = basis.shape[1]
        core, error = inner._pack()
        # Hölder's inequality again, for the change in each product of moments.
        change = d * jnp.max(moves) * jnp.mean(lengths**d) ** (1 - 1 / d)
        remainder = _from_moments(lambda j: 1.0, d, sign=1) * change * jnp.abs(self._factor)
        return core, 2 * (remainder + error)

    def _covariance(self) -> Array:
        return combine(self.data, self.data) / len(self.data)

    def _absolute_moment(self, order: int) -> Array:
        """An upper bound on E |data·x|^order."""
        tensor = moment(self.data, order)
        return tensor._ceiling(tensor._heights())


def _from_moments(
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
