"""The nearest X ⪰ 0 of trace 1 and limited rank to a symmetric matrix M of order one.

X has the leading eigenvectors of M, and their eigenvalues projected onto the simplex (Kyrillidis,
Becker, Cevher and Koch, 2013). No loop is taken, so derivatives pass in both modes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeig._support import modes
from jaxeig._support import numerics as num
from jaxeig.linalg import lapack


class Projection(NamedTuple):
    matrix: Array  # X
    vectors: Array  # the leading eigenvectors of M as columns, the largest eigenvalue first
    weights: Array  # their eigenvalues in X


def direct(matrix: Array, rank: Array | int, width: int) -> Projection:
    """By diagonalising M. `width` vectors are returned, which is at least `rank`."""
    return _project(matrix, None, jnp.asarray(rank), width)


def warm(product: Callable[[Array], Array], vectors: Array, rank: Array | int) -> Projection:
    """By one Rayleigh–Ritz step on the span of V and MV, for a nearly orthonormal guess V.

    It is exact when V spans the leading eigenvectors, and repeating it leads there. The basis
    is made orthonormal by Cholesky, which takes a fifth of the time of QR.
    """
    width, eps = vectors.shape[1], num.eps(vectors.dtype)
    image = product(vectors)
    residual = image - num.dot(vectors, num.dot(vectors.T, image))
    residual *= lax.rsqrt(jnp.sum(residual * residual, axis=0) + eps**2)
    basis = jnp.hstack([vectors, residual])
    images = jnp.hstack([image, product(residual)])

    # The residuals are dependent where M has low rank. So each is given a small part along an
    # axis of its own, whose eigenvalue is below those of V: a dependent one is then never chosen.
    ridge = np.diag(np.repeat([0, eps**0.5], width)).astype(vectors.dtype)
    floor = -jnp.sqrt(1 + jnp.sum(image * image))
    inverse = _whitening(num.dot(basis.T, basis) + ridge)
    small = num.dot(num.dot(inverse, num.dot(basis.T, images) + floor * ridge), inverse.T)
    return _project(small, (basis, inverse.T), jnp.asarray(rank), width)


@jax.custom_jvp
def _whitening(gram: Array) -> Array:
    """The inverse of the Cholesky factor."""
    return lapack.lower_inverse(lapack.cholesky(gram))


@_whitening.defjvp
@modes.standard
def _whitening_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    inverse = _whitening(*primals)
    change = num.dot(inverse, num.dot(tangents[0], inverse.T))
    return inverse, -num.dot((jnp.tril(change) + jnp.tril(change, -1)) / 2, inverse)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _project(small: Array, basis: Any, rank: Array, width: int) -> Projection:
    """For M = Q·small·Qᵀ. `basis` is a pair of matrices whose product is Q, or None for I."""
    values, rotation = _descending(small)
    return _assemble(_expand(basis, rotation[:, :width]), _simplex(values[:width], rank))


@_project.defjvp
@modes.standard
def _project_jvp(width: int, primals: Any, tangents: Any) -> tuple[Projection, Projection]:
    """X is smooth where eigenvalues are equal and their vectors are not (Daleckii and Krein)."""
    (small, basis, rank), (d_small, d_basis, _) = primals, tangents
    values, rotation = _descending(small)
    kept, weights = rotation[:, :width], _simplex(values[:width], rank)
    change = num.dot(rotation.T, num.dot((d_small + d_small.T) / 2, kept))
    gaps = values[None, :width] - values[:, None]
    tied = jnp.abs(gaps) <= num.eps(small.dtype) ** 0.75 * (1 + jnp.max(jnp.abs(values)))
    d_kept = num.dot(rotation, change * jnp.where(tied, 0, 1 / jnp.where(tied, 1, gaps)))
    vectors, d_vectors = jax.jvp(_expand, (basis, kept), (d_basis, d_kept))

    # Among equal eigenvalues X moves as M does, less what would change its trace.
    used = (weights > 0).astype(small.dtype)
    within = change[:width] * (tied[:width] * jnp.outer(used, used))
    within -= jnp.diag(used / jnp.sum(used)) * jnp.sum(within * np.eye(width, dtype=small.dtype))
    half = num.dot(d_vectors * weights + num.dot(vectors, within) / 2, vectors.T)
    return _assemble(vectors, weights), Projection(half + half.T, d_vectors, jnp.diagonal(within))


def _descending(small: Array) -> tuple[Array, Array]:
    values, vectors = lapack.eigh(-small)
    return -values, vectors


def _expand(basis: Any, vectors: Array) -> Array:
    return vectors if basis is None else num.dot(basis[0], num.dot(basis[1], vectors))


def _assemble(vectors: Array, weights: Array) -> Projection:
    return Projection(num.dot(vectors * weights, vectors.T), vectors, weights)


def _simplex(values: Array, rank: Array) -> Array:
    """The nearest weights of sum 1 to descending values, with none after the first `rank`."""
    count = np.arange(1, len(values) + 1, dtype=values.dtype)
    values, allowed = values - values[0], count <= rank
    sums = num.dot(jnp.tri(len(values), dtype=values.dtype), values)
    level = jnp.max(jnp.where(allowed, (sums - 1) / count, -jnp.inf))
    return jnp.where(allowed, jnp.maximum(values - level, 0), 0)
