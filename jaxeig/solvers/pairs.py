"""Complex arrays as pairs of real ones, and many small linear systems side by side.

A TPU has no complex factorisation in double precision, and a CPU vectorises pairs better.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig._support.pytree import Node


class Complex(Node):
    """re + i·im. A factor or divisor that is not a `Complex` is real."""

    def __init__(self, re: Any, im: Any) -> None:
        self.re, self.im = re, im

    def map(self, function: Callable[[Array], Array]) -> Complex:
        """A real linear map, applied to both parts."""
        return Complex(function(self.re), function(self.im))

    def __len__(self) -> int:
        return len(self.re)

    def __getitem__(self, index: Any) -> Complex:
        return Complex(self.re[index], self.im[index])

    def __add__(self, other: Complex) -> Complex:
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: Complex) -> Complex:
        return Complex(self.re - other.re, self.im - other.im)

    def __mul__(self, other: Any) -> Complex:
        if not isinstance(other, Complex):
            return Complex(self.re * other, self.im * other)
        return Complex(
            self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re
        )

    def conj(self) -> Complex:
        return Complex(self.re, -self.im)

    def square(self) -> Array:
        """|z|² for each entry."""
        return self.re * self.re + self.im * self.im

    def sum(self) -> Complex:
        """Along the first axis."""
        return self.map(total).stored()

    def length(self) -> Array:
        """Along the first axis."""
        return jnp.sqrt(total(self.square()))

    def unit(self) -> Complex:
        return self.over(self.length())

    def over(self, divisor: Array) -> Complex:
        return Complex(self.re / divisor, self.im / divisor)

    def stored(self) -> Complex:
        return self.map(num.stored)


def total(rows: Array) -> Array:
    """The sum along the first axis, written out so that it fuses, and in pairs for accuracy."""
    parts = list(jnp.unstack(rows))
    while len(parts) > 1:
        parts = [*parts[2:], parts[0] + parts[1]]
    return parts[0]


def concatenate(parts: list[Complex]) -> Complex:
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts)


def solve(columns: Complex, right: Complex, pivot: bool = True) -> Complex:
    """The weights with which `columns` add up to each of `right`: (n, n, p), (k, n, p) → (k, n, p).

    It is Gauss–Jordan elimination. Pivoting can be left out where a zero pivot is improbable.
    """
    n = len(columns)
    places = jnp.arange(n, dtype=jnp.int32)[:, None]

    def eliminate(i: Array, system: Complex) -> Complex:
        def at(array: Complex, axis: int) -> Complex:
            return array.map(lambda a: lax.dynamic_index_in_dim(a, i, axis, keepdims=False))

        here = (places == i).astype(system.re.dtype)
        if pivot:
            sizes = jnp.where(places < i, -1, at(system, 0).square())
            best = jnp.max(jnp.where(sizes == jnp.max(sizes, axis=0), places, i), axis=0)
            chosen = (system * (places == best)).map(lambda a: a.swapaxes(0, 1)).sum()
            system = control.select(places == best, at(system, 1)[:, None], system)
            system = control.select(places == i, chosen[:, None], system)
        column = at(system, 0)
        corner = at(column, 0)
        row = (at(system, 1) * corner.conj()).over(corner.square())
        return system - row[:, None] * Complex(column.re - here, column.im)

    return control.fori_loop(0, n, eliminate, concatenate([columns, right]))[n:]
