"""Forms in two or three variables, evaluated elementwise.

Coordinates lie on the first axes, and points on the last. All arithmetic then runs along the
points and fuses into a few passes, with no small matrix products.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.packed import Packed

Vector = Sequence[Any] | Array


def coefficients(form: Packed) -> Array:
    """The coefficient of each monomial."""
    return form.entries * monomials.multiplicities(form.dim, form.order, form.dtype)


@functools.partial(jax.jit, static_argnums=2, inline=True)
def evaluate(terms: Array, x: Vector, degree: int) -> Array:
    """Σ terms[α]·x^α by Horner's rule. Further axes of `terms` broadcast with the coordinates."""
    x = list(x)
    waiting = iter(jnp.unstack(terms))
    last: list[Any] = [1, x[-1]]  # the powers of the last variable
    for _ in range(degree - 1):
        last.append(last[-1] * x[-1])

    def form(variable: int, degree: int) -> Array:
        if variable == len(x) - 1:
            return next(waiting) * last[degree] if degree else next(waiting)
        total = form(variable + 1, 0)
        for rest in range(1, degree + 1):
            total = total * x[variable] + form(variable + 1, rest)
        return total

    return form(0, degree)


def rounding(degree: int, dtype: Any) -> float:
    """The error of `evaluate` at a `unit` vector, relative to ‖A‖_F, which is ≥ Σ|terms[α]·x^α|."""
    # For each degree, two roundings in the rule and seven in the coordinate.
    return num.rounding(10 * degree, dtype)


def inner(a: Vector, b: Vector) -> Array:
    """Σ aᵢ·bᵢ over the first axis, written out: a short sum then fuses with what feeds it."""
    return functools.reduce(jnp.add, (p * q for p, q in zip(a, b, strict=True)))


def unit(x: Array) -> Array:
    return x / jnp.sqrt(inner(x, x))


def frame(x: Array) -> Array:
    """Orthonormal rows, of which the last is the unit vector x: a Householder reflection."""
    identity = np.eye(len(x), dtype=x.dtype).reshape(len(x), len(x), *[1] * (x.ndim - 1))
    sign = jnp.where(x[-1] < 0, -1, 1).astype(x.dtype)
    w = sign * x + identity[-1]
    return num.stored(w[:, None] * w[None] - identity * w[-1], sign * w[-1])


def in_frame(matrix: Array, rows: Array) -> Array:
    """rows · matrix · rowsᵀ, for a symmetric matrix. Both have the shape (n, n, ...)."""
    columns = jnp.swapaxes(rows, 0, 1)
    half = num.stored(inner(matrix[:, :, None], columns[:, None]))
    return num.stored(inner(columns[:, :, None], half[:, None]))
