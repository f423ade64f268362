"""The bound that each storage can give without being unfolded."""

import functools
import math

import jax.numpy as jnp
from jax import Array

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.bounds import dense, kurtosis, sparse
from jaxeig.linalg import spectral
from jaxeig.tensors import cp, mixed, ops
from jaxeig.tensors.algebra import stretched
from jaxeig.tensors.base import AbstractTensor, Scaled, Sum
from jaxeig.tensors.dense import Dense
from jaxeig.tensors.hankel import Hankel, Transformed, transformed
from jaxeig.tensors.kernels.monomials import halves
from jaxeig.tensors.moments import Cumulant, from_moments
from jaxeig.tensors.sparse import Sparse, indexed
from jaxeig.tensors.substitution import Substituted

_SCHUR_STEPS = 12


@functools.singledispatch
def bound(tensor: AbstractTensor, x: Array, hard: bool = False) -> Array:
    """An upper bound on max f that allows for rounding, from a good unit vector x.

    With `hard` it may cost far more than the search did.
    """
    return jnp.asarray(jnp.inf, tensor.dtype)


@bound.register(Sum)
def _(tensor: Sum, x: Array, hard: bool = False) -> Array:
    left, right = bound(tensor.left, x, hard), bound(tensor.right, x, hard)
    size = jnp.abs(left) + jnp.abs(right) + ops.magnitude(tensor)
    return left + right + 2 * num.eps(tensor.dtype) * size


@bound.register(Scaled)
def _(tensor: Scaled, x: Array, hard: bool = False) -> Array:
    top = stretched(bound(tensor.tensor, x, hard), tensor.factor)
    return jnp.where(tensor.factor >= 0, top + 2 * num.eps(tensor.dtype) * abs(top), jnp.inf)


@bound.register(Substituted)
def _(tensor: Substituted, x: Array, hard: bool = False) -> Array:
    """‖Uy‖ lies between 0 and ‖U‖."""
    image = num.dot(tensor.basis, x)
    top = bound(tensor.form, num.direction(jnp.where(jnp.any(image != 0), image, 1)), hard)
    tall = tensor.basis if len(tensor.basis) >= tensor.dim else tensor.basis.T
    square = spectral.top_eigenvalue(num.dot(tall.T, tall))
    square += 2 * num.rounding(len(tall), x.dtype) * jnp.sum(tall**2)
    growth = square ** (tensor.order / 2) * (1 + num.rounding(4 * tensor.order, x.dtype))
    return jnp.maximum(top, 0) * growth


@bound.register(Dense)
def _(tensor: Dense, x: Array, hard: bool = False) -> Array:
    if tensor.order == 1:
        return spectral.frobenius_bound(tensor.array * tensor.factor)
    return dense.bound(tensor, x, dense.gram(tensor))


@bound.register(Sparse)
def _(tensor: Sparse, x: Array, hard: bool = False) -> Array:
    table = indexed(tensor).table
    top = sparse.bound(table, tensor.dim)
    return jnp.fmin(top, sparse.shared_bound(table, tensor.dim)) if hard else top


@bound.register(mixed.Mixed)
def _(tensor: mixed.Mixed, x: Array, hard: bool = False) -> Array:
    # By the inequality of the means, an edge adds at most |weight|·Σ |xᵥ|^r over its nodes.
    def add(totals: Array, edges: mixed.Edges, _: int) -> Array:
        return mixed.scatter(totals, edges, jnp.abs(edges.weights))

    degrees = mixed.over_chunks(add, tensor.blocks(), tensor.least, jnp.zeros_like(x))
    top = jnp.max(degrees) if tensor.order > 1 else spectral.frobenius_bound(degrees)
    return top * math.exp(sum(nodes.size for nodes in tensor.nodes) * num.eps(x.dtype))


@bound.register(cp.CP)
def _(tensor: cp.CP, x: Array, hard: bool = False) -> Array:
    heights = cp.heights(tensor)
    return _ceiling(tensor, jnp.abs(heights) if tensor.order % 2 else jnp.maximum(heights, 0))


def _ceiling(tensor: cp.CP, heights: Array) -> Array:
    """An upper bound on |Σ ±hᵢ (uᵢ·x)^d| for heights h ≥ 0, with uᵢ the unit factors."""
    total, slack = num.total(heights), cp.slack(tensor)
    roots, units = jnp.sqrt(heights)[:, None], num.unit(tensor.factors, 1)
    if tensor.order == 1:
        top = total
    elif len(heights) <= cp.MATRIX_ROWS:
        # The unfolding is a product of two matrices with the rows √h·u^⊗half.
        gram = num.dot(units, units.T)
        degrees = sorted(set(halves(tensor.order)))
        norms = [spectral.top_eigenvalue(roots * gram**half * roots.T) for half in degrees]
        first, last = (jnp.sqrt(norms[end] + slack * total) for end in (0, -1))
        return jnp.minimum(first * last, total * (1 + slack))
    elif tensor.dim <= cp.MATRIX_ROWS:
        # |u·x|^d ≤ (u·x)², which leaves a quadratic form.
        top = spectral.top_eigenvalue(cp.combine(roots * units, roots * units))
    else:
        rows = roots * jnp.abs(units)
        top = jnp.max(cp.combine(rows, jnp.sum(rows, axis=1)))
    return jnp.minimum(top, total) + slack * total


@bound.register(Cumulant)
def _(tensor: Cumulant, x: Array, hard: bool = False) -> Array:
    def absolute(order: int) -> Array:
        """An upper bound on E |data·x|^order."""
        moment = tensor.moment(order)
        return _ceiling(moment, cp.heights(moment))

    if tensor.order == 4:
        # With y = data·x, the cumulant E y⁴ − 3 (E y²)² lies between −2 (E y²)² and E y⁴.
        top = jnp.where(tensor.factor > 0, absolute(4), 2 * absolute(2) ** 2)
    else:
        # By Hölder's inequality no product of moments exceeds the absolute moment E |y|^d.
        top = from_moments(lambda j: 1.0, tensor.order, sign=1) * absolute(tensor.order)
    top *= jnp.abs(tensor.factor) * (1 + num.rounding(4, tensor.dtype))
    if not (hard and tensor.order == 4):
        return top
    upward = jnp.asarray(tensor.factor > 0)
    return control.run_if(upward, lambda old: jnp.fmin(old, kurtosis.bound(tensor)), top)


@bound.register(Hankel)
def _(tensor: Hankel, x: Array, hard: bool = False) -> Array:
    tensor = transformed(tensor)
    top = _schur(tensor)
    if tensor.order > 1:
        # f is the mean of Ĝ·X̂^d over the frequencies, and |X̂| ≤ √n has mean square 1.
        error = tensor.transform_error() * jnp.sum(jnp.abs(tensor.generator))
        peak = jnp.max(jnp.abs(tensor.spectrum)) + error
        top = jnp.minimum(top, peak * tensor.dim ** (tensor.order / 2 - 1))
    return top * (1 + num.rounding(16, tensor.dtype))


def _schur(tensor: Transformed) -> Array:
    """Schur's test on the unfolding of |A|, whose rows depend only on the sum of an index."""
    sizes = jnp.abs(tensor.generator)
    spectrum = jnp.fft.rfft(sizes, tensor.period())
    error = tensor.transform_error() * num.length(sizes)
    rows, columns = (jnp.add(*tensor.shares(half)) for half in halves(tensor.order))

    def above(weights: Array, size: int) -> Array:
        return tensor.correlate(spectrum, weights)[:size] + error * num.length(weights)

    def step(v: Array, _: None) -> tuple[Array, Array]:
        image = above(rows * above(columns * v, len(rows)), len(columns))
        top = jnp.max(image)
        return image / jnp.where(top > 0, top, 1) + num.eps(v.dtype) ** 0.5, jnp.max(image / v)

    _, squares = control.scan(step, jnp.ones_like(columns), None, _SCHUR_STEPS)
    return jnp.sqrt(jnp.min(squares)) * tensor.dim ** (tensor.order / 2)
