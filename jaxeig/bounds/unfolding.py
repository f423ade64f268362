"""Bounds from a multiplier: a matrix Λ with Sym Λ = A, so that f(x) = z(x)ᵀ Λ z(x).

Then max f ≤ λ_max(Λ), or its largest singular value for odd order. The bound is tight when z(x)
of a maximiser is the leading eigenvector, so a good Λ has Λ z(x) = f(x) z(x).
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.linalg import spectral
from jaxeig.tensors import ops
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.packed import Packed, Unfolded


def slack(tensor: Packed, value: Array) -> Array:
    """How far above the value a proof aims. The rest of the tolerance is left for rounding."""
    return num.tolerance(value, ops.norm(tensor)) / 8


def proof(tensor: Unfolded, x: Array, value: Array, tolerance: Array) -> tuple[Array, Array]:
    """For a matrix or an odd order: a bound on max f, and the aligned multiplier that gives it."""
    multiplier, error = aligned_multiplier(tensor, x, value)
    top = spectral.singular_bound if tensor.order % 2 else spectral.top_bound
    return spectral.or_infinity(top(multiplier, value, tolerance / 8) + error), multiplier


def aligned_multiplier(tensor: Unfolded, x: Array, value: Array) -> tuple[Array, Array]:
    """The nearest Λ to the unfolding with Λ z(x) = value·z(x), and a bound on ‖Sym Λ − A‖_F."""
    matrix, size = tensor.matrix, ops.norm(tensor)
    if tensor.order <= 2:
        return matrix, fold_rounding(tensor) * size
    change = alignment(matrix, x, value, tensor.order)
    error = fold_rounding(tensor) * (size + num.length(change, None))
    return matrix + skew(change, tensor.dim, tensor.order), error


def alignment(matrix: Array, x: Array, value: Array, order: int) -> Array:
    """The N for which `skew(N)` is the least change that aligns a multiplier with x.

    N = y zᵀ + z y'ᵀ. An eigenvector x is assumed, but any x gives a valid multiplier.
    """
    rows, columns = monomials.halves(order)
    left, right = monomials.veronese(x, rows), monomials.veronese(x, columns)
    y = _invert(value * left - num.dot(matrix, right), x, rows, order)
    other = y
    if order % 2:
        other = _invert(value * right - num.dot(left, matrix), x, columns, order)
    return y[:, None] * right[None, :] + left[:, None] * other[None, :]


def skew(matrix: Array, dim: int, order: int) -> Array:
    """matrix − Sym(matrix): the part that can be added to a multiplier without changing f."""
    return matrix - monomials.unfold(monomials.fold(matrix, dim, order), dim, order)


def mean(matrix: Array, dim: int, order: int) -> Array:
    """The mean on the sphere of a form of even order, from its unfolding."""
    diagonal = monomials.squares(dim, order // 2)[1] * monomials.weights(dim, order // 2) ** 2
    return num.trace(matrix) / float(diagonal.sum())  # the trace for ‖x‖^order


def fold_rounding(tensor: Packed) -> float:
    """The rounding error of Sym on a matrix, relative to its Frobenius norm."""
    half = tensor.order // 2
    terms = min(math.comb(tensor.order, half), monomials.count(tensor.dim, half))
    # A sum for the entry, another for its multiplicity, and the weights on the way in and out.
    return num.rounding(2 * terms + 16, tensor.dtype)


def _invert(residual: Array, x: Array, degree: int, order: int) -> Array:
    """The y whose N moves Λz by `residual`.

    Split z-space by the degree j in the directions orthogonal to x. On part j the map from y to
    the move is the scalar 1 − (C(k, j) + C(d − k, j))/C(d, j), and at an eigenvector only j ≥ 2
    occurs. So y is a polynomial in the operator that multiplies part j by j.
    """
    if degree < 2:
        return jnp.zeros_like(residual)
    table = np.array(
        [
            1 / (1 - sum(math.comb(h, j) for h in monomials.halves(order)) / math.comb(order, j))
            for j in range(2, degree + 1)
        ]
    )
    newton = [float(np.diff(table, p)[0]) / math.factorial(p) for p in range(degree - 1)]
    y = newton[-1] * residual
    for p in reversed(range(degree - 2)):
        y = newton[p] * residual + (degree - p - 2) * y - degree * _along(y, x, degree)
    return y


def _along(z: Array, x: Array, degree: int) -> Array:
    """Project one index of a symmetric tensor onto x, which scales part j by 1 − j/degree."""
    index = monomials.products(len(x), degree - 1, 1)
    outer = monomials.weights(len(x), degree).astype(x.dtype)
    inner = (monomials.weights(len(x), degree - 1) ** 2).astype(x.dtype)
    spread = (inner * num.dot(monomials.take(z / outer, index), x))[:, None] * x[None, :]
    total = monomials.add_up(spread.ravel(), index.ravel(), len(z))
    return total / outer
