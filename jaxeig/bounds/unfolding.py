"""Bounds from a multiplier: a matrix Λ with Sym Λ = A, so that f(x) = z(x)ᵀ Λ z(x).

Then max f ≤ λ_max(Λ), or its largest singular value for odd order. The bound is tight when z(x)
of a maximiser is the leading eigenvector, so a good Λ has Λ z(x) = f(x) z(x).
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.linalg import spectral
from jaxeig.tensors import ops
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.packed import Packed, Unfolded


def slack(tensor: Packed, value: Array) -> Array:
    """How far above the value a proof aims. The rest of the tolerance is left for rounding."""
    return num.tolerance(value, ops.norm(tensor)) / 8


def is_proof(tensor: Packed, value: Array, bound: Array) -> Array:
    """Whether the bound meets the value, with a third of the tolerance to spare for the caller."""
    return bound - value <= num.tolerance(value, ops.norm(tensor)) * (2 / 3)


def fast_bound(tensor: Unfolded, x: Array, value: Array) -> Array:
    """An upper bound on max f from closed-form multipliers that are aligned with x."""
    return fast_proof(tensor, x, value)[0]


def fast_proof(tensor: Unfolded, x: Array, value: Array) -> tuple[Array, Array]:
    """`fast_bound`, and the `shift` with which `aligned_multiplier` gives its Λ."""

    def bound(shift: Array | None, steps: Array | int) -> Array:
        multiplier, error = aligned_multiplier(tensor, x, value, shift)
        return spectral.or_infinity(_top(tensor, multiplier, value, steps) + error)

    zero = jnp.zeros((), tensor.dtype)
    if tensor.order % 2 or tensor.order == 2:
        return bound(None, spectral.BISECTIONS), zero

    # No shift suits sums of powers, ties included. The mean of f suits nearly isotropic forms.
    def unproved(state: tuple[Array, Array, Array]) -> Array:
        return (state[0] < 2) & ~is_proof(tensor, value, state[1])

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, shift = state[0], jnp.where(state[0] == 0, 0, mean(tensor))
        new = bound(shift, turn * spectral.BISECTIONS)
        return turn + 1, *control.select(new < state[1], (new, shift), state[1:])

    return control.while_loop(unproved, attempt, (jnp.int32(0), zero + jnp.inf, zero))[1:]


def aligned_multiplier(
    tensor: Unfolded, x: Array, value: Array, shift: Array | None = None
) -> tuple[Array, Array]:
    """The nearest Λ to the unfolding with Λ z(x) = value·z(x), and a bound on ‖Sym Λ − A‖_F.

    For even order, `shift`·‖x‖^d is first taken out of f, and put back as `shift`·I.
    """
    n, d = tensor.dim, tensor.order
    matrix, size = tensor.matrix, ops.norm(tensor)
    if d <= 2:
        return matrix, fold_rounding(tensor) * size
    if shift is not None:
        where, entries, _ = _sphere_diagonal(n, d)
        rest = tensor.entries.at[where].add(
            -shift * entries.astype(tensor.dtype), mode="promise_in_bounds", unique_indices=True
        )
        matrix = monomials.unfold(rest, n, d) + shift * jnp.eye(len(matrix), dtype=tensor.dtype)
        size += 2 * jnp.abs(shift) * math.sqrt(len(matrix))
    change = alignment(matrix, x, value, d)
    return matrix + skew(change, n, d), fold_rounding(tensor) * (size + num.length(change, None))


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


def mean(tensor: Unfolded) -> Array:
    """The mean on the sphere of a form of even order."""
    where, _, diagonal = _sphere_diagonal(tensor.dim, tensor.order)
    counts = monomials.weights(tensor.dim, tensor.order // 2) ** 2 / np.sum(diagonal)
    return jnp.sum(monomials.take(tensor.entries, where) * counts.astype(tensor.dtype))


def fold_rounding(tensor: Packed) -> float:
    """The rounding error of Sym on a matrix, relative to its Frobenius norm."""
    half = tensor.order // 2
    terms = min(math.comb(tensor.order, half), monomials.count(tensor.dim, half))
    # A sum for the entry, another for its multiplicity, and the weights on the way in and out.
    return num.rounding(2 * terms + 16, tensor.dtype)


def _top(tensor: Packed, multiplier: Array, value: Array, steps: Array | int) -> Array:
    top = spectral.singular_bound if tensor.order % 2 else spectral.top_bound
    return top(multiplier, value, slack(tensor, value), steps)


def _sphere_diagonal(dim: int, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nonzero entries of ‖x‖^order: their numbers, their values, and its unfolded diagonal."""
    half = monomials.tuples(dim, order // 2)
    doubled = np.repeat(half, 2, axis=1)
    entries = monomials.orderings(half) / monomials.orderings(doubled)
    return monomials.rank(list(doubled.T), dim), entries, entries * monomials.orderings(half)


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
