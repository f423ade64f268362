"""Finding the subspace that a tensor of low multilinear rank lives in."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig import _numerics as num
from jaxeig.tensors.base import AbstractTensor

# A compressed tensor is worth solving if the sketch's spectrum falls at least this far.
_DECAY = 1e-3


def sketch(tensor: AbstractTensor, key: Array, rank: int) -> tuple[Array, Array]:
    """An orthonormal basis of shape (n, rank), and whether it seems to hold the whole tensor.

    Every gradient lies in the subspace, so one block of contractions finds it: the randomised
    range finder of Halko, Martinsson and Tropp (2011).
    """
    probes = num.unit(jax.random.normal(key, (tensor.dim, rank), tensor.dtype))
    basis, triangle = jnp.linalg.qr(tensor._contract_block(probes))
    fresh = jnp.abs(jnp.diagonal(triangle))
    return basis, fresh[-1] <= _DECAY * jnp.max(fresh)


def subspace(tensor: AbstractTensor, key: Array, rank: int) -> Array:
    """The basis of `sketch` alone."""
    return sketch(tensor, key, rank)[0]


def stretch(basis: Array) -> Array:
    """An upper bound on ‖U‖², for a nearly orthonormal U."""
    dim, rank = basis.shape
    skew = num.length(num.dot(basis.T, basis) - jnp.eye(rank, dtype=basis.dtype), None)
    overlap = num.dot(jnp.abs(basis).T, jnp.sum(jnp.abs(basis), axis=1))
    return 1 + skew + num.rounding(dim, basis.dtype) * jnp.max(overlap)


def extend_bound(bound: Array, basis: Array, remainder: Array, order: int) -> Array:
    """A bound on max f from one for the core, since ‖Uᵀx‖ lies between 0 and ‖U‖."""
    return jnp.maximum(bound, 0) * stretch(basis) ** (order / 2) + remainder
