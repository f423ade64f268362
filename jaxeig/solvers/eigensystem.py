"""A x^(d−1) = λx at many complex points: Newton's method, and a test that a solution is near.

Points are unit vectors, and lie on the last axis of every array. The order is 3 or more.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.solvers import pairs
from jaxeig.solvers.pairs import Complex
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.packed import Packed

_WIDEST = 0.01  # of the balls that the test accepts


class Enclosed(NamedTuple):
    """Points, each within `radius` of a simple eigenvector. It is infinite if that is unproved."""

    x: Complex
    radius: Array
    real: Array  # whether the point is real, and so its eigenvector is


def table(tensor: Packed) -> Array:
    """The matrix that takes the monomials of degree d − 2 to the distinct entries of A x^(d−2)."""
    n, d = tensor.dim, tensor.order
    counts = monomials.multiplicities(n, d - 2, tensor.dtype)
    return monomials.take(tensor.entries, monomials.products(n, 2, d - 2)) * counts


def for_each_point(table: Array, dim: int, count: int) -> Array:
    """A copy of the table for each point, so that those of several tensors can share an axis."""
    whole = jnp.moveaxis(monomials.take(table, monomials.products(dim, 1, 1)), -1, 0)
    return jnp.broadcast_to(whole[..., None], (*whole.shape, count))


def matrices(table: Array, x: Complex, order: int) -> Complex:
    """A x^(d−2), of shape (n, n, p), from either kind of table."""
    n, rows = len(x), monomials.tuples(len(x), order - 2)
    if table.ndim > 2:
        powers = (functools.reduce(Complex.__mul__, (x[i] for i in row)) for row in rows)
        terms = (power * term for power, term in zip(powers, jnp.unstack(table), strict=True))
        return functools.reduce(Complex.__add__, terms).stored()
    distinct = _powers(x, order - 2).map(lambda z: num.dot(table, z))
    return distinct.map(lambda z: monomials.take(z, monomials.products(n, 1, 1)))


def _powers(x: Complex, degree: int) -> Complex:
    columns = monomials.tuples(len(x), degree).T
    factors = (x.map(functools.partial(monomials.take, indices=column)) for column in columns)
    return functools.reduce(Complex.__mul__, factors)


def times(matrix: Complex, x: Complex) -> Complex:
    """The sum of the columns (n, n, p), weighted by x."""
    return (matrix * x[:, None]).sum()


def linearised(matrix: Complex, x: Complex, order: int) -> tuple[Complex, Complex]:
    """The residual and the columns of its Jacobian, from A x^(d−2).

    The unknown v moves x by `across(x, v)`, and λ by x*v.
    """
    image = times(matrix, x)
    value = (x.conj() * image).sum()
    along = image * (order - 1) - x * value + x
    diagonal = value * np.eye(len(x), dtype=x.re.dtype)[:, :, None]
    return image - x * value, matrix * (order - 1) - diagonal - x.conj()[:, None] * along


def across(x: Complex, v: Complex) -> Complex:
    """The part of v at right angles to x."""
    return v - x * (x.conj() * v).sum()


def spectral_bound(tensor: Packed) -> Array:
    """At least |A(x, y, …)| for all complex unit vectors: a Schatten norm of the unfolding."""
    matrix = monomials.unfold(tensor.entries, tensor.dim, tensor.order)
    gram = num.dot(matrix, matrix.T)
    return 1.01 * num.length(num.dot(gram, gram), None) ** 0.25


def enclose(table: Array, x: Complex, order: int, size: Array, error: Array) -> Enclosed:
    """Polish each point, make it real if it nearly is, and find how near an eigenvector must be.

    That holds for every tensor within `error` of this one in the Frobenius norm. `size` is the
    `spectral_bound`.
    """

    def newton(_: Array, x: Complex) -> Complex:
        residual, columns = linearised(matrices(table, x, order), x, order)
        step = across(x, pairs.solve(columns, residual[None])[0])
        x = control.select(step.length() < 0.5, x - step, x)
        # This phase makes the imaginary part least.
        angle = -jnp.arctan2(2 * pairs.total(x.re * x.im), pairs.total(x.re**2 - x.im**2)) / 2
        x = (x * Complex(jnp.cos(angle), jnp.sin(angle)).stored()).stored()
        return Complex(x.re, jnp.where(pairs.total(x.im**2) < num.eps(table.dtype), 0, x.im)).unit()

    x = control.fori_loop(0, 3 if table.dtype == jnp.float32 else 4, newton, x)
    radius, imaginary = _radius(table, x, order, size, error), jnp.sqrt(pairs.total(x.im**2))
    # A ball about a real point is its own conjugate. Any other must hold no real vector.
    decided = (imaginary == 0) | (imaginary > 1.1 * radius)
    return Enclosed(x, jnp.where(decided, radius, jnp.inf), imaginary == 0)


def _radius(table: Array, x: Complex, order: int, size: Array, error: Array) -> Array:
    """Kantorovich's theorem for y ↦ residual(Y y), where Y is the computed inverse Jacobian.

    In y the test feels only how f bends along the Jacobian's weak directions, which is what lets
    it pass in float32. Rounding is allowed for at its worst.
    """
    n, dtype = len(x), table.dtype
    terms = table if table.ndim > 2 else for_each_point(table, n, 1)
    powers = _powers(x, order - 2).stored()[:, None, None]
    residual, columns = linearised((powers * terms).sum(), x, order)
    zero = jnp.zeros_like(columns.re)
    eye = Complex(zero + np.eye(n, dtype=dtype)[:, :, None], zero)
    inverse = pairs.solve(columns, eye)

    def frobenius(squares: Array) -> Array:
        return jnp.sqrt(pairs.total(pairs.total(squares)))

    def transposed(array: Complex) -> Complex:
        return array.map(lambda a: a.swapaxes(0, 1))

    def product(left: Complex, right: Complex) -> Complex:
        return (left[:, None] * transposed(right)[:, :, None]).sum()

    shifts = (transposed(inverse) * x.conj()[:, None]).sum()  # of λ, for each column of Y
    moves = (inverse - shifts[:, None] * x).stored()

    def add_curvature(total: Array, column: tuple[Complex, Complex]) -> tuple[Array, None]:
        move, shift = column
        turned = jax.jvp(lambda z: matrices(table, z, order), (x,), (move,))[1].stored()
        second = product(turned, moves) * (order - 1) - moves * shift - shifts[:, None] * move
        return total + frobenius(second.square()) ** 2, None

    curvature = jnp.sqrt(control.scan(add_curvature, zero[0, 0], (moves, shifts))[0])

    # A complex product costs √5 roundings. λ needs no allowance: any value will do for it.
    sums = math.ceil(math.log2(len(terms))) + math.ceil(math.log2(n))
    rounding, eps = num.rounding(sums + math.ceil(2.24 * (order - 2)) + 2, dtype), num.eps(dtype)
    sizes = num.stored(pairs.total(jnp.sqrt(powers.square()) * jnp.abs(terms)))
    gross = jnp.sqrt(pairs.total(pairs.total(sizes * jnp.sqrt(x.square())[:, None]) ** 2))
    height = 1.01 * residual.length() + (rounding + 1.2 * eps) * gross + error

    norm = 1.01 * frobenius(inverse.square())
    slack = 2 * order * frobenius(sizes**2) + 2 * frobenius(columns.square()) + n * size + 2
    slope = 1 - 1.01 * frobenius((product(columns, inverse) - eye).square())
    slope -= norm * (rounding * slack + order * error)
    reach = 2.1 * norm * height / slope
    # What the computed curvature leaves out: its change within reach, and its own errors.
    rest = (order - 3) * (size + error) * (1 + _WIDEST) ** order * reach + error
    rest += num.rounding(len(terms) + 8 * (n + order), dtype) * (2 + n * size)
    bend = 1.01 * curvature + norm**2 * (order - 1) * (order - 2) * rest
    room = slope**2 - 2.1 * bend * height
    proved = (slope > 0) & (room > 0) & (reach < _WIDEST)
    return jnp.where(proved, reach * slope / (slope + jnp.sqrt(room)), jnp.inf)
