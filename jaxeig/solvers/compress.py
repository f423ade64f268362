"""Finding the subspace that a tensor of low multilinear rank lives in."""

import jax.numpy as jnp
from jax import Array

from jaxeig._support import control, noise
from jaxeig._support import numerics as num
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.dense import Dense, by_symmetry

# A compressed tensor is worth solving if the sketch's spectrum falls at least this far.
_DECAY = 1e-3


def sketch(tensor: AbstractTensor, seed: Array, rank: int) -> tuple[Array, Array]:
    """An orthonormal basis of shape (n, rank), and whether it seems to hold the whole tensor.

    Every gradient lies in the subspace, so one block of contractions finds it: the randomised
    range finder of Halko, Martinsson and Tropp (2011).
    """
    return _span(_gradients(tensor, seed, rank), seed)


def sketch_slices(tensor: Dense, slices: Array, seed: Array, rank: int) -> tuple[Array, Array]:
    """`sketch` from the result of `dense.probe`, which spans as much if the array is symmetric."""
    rows = slices.reshape(tensor.dim, -1)

    def mixed() -> Array:
        return num.dot(rows, noise.normal(seed, -2, rows.shape[1], rank, tensor.dtype))

    return _span(by_symmetry(tensor, mixed, lambda: _gradients(tensor, seed, rank)), seed)


def _gradients(tensor: AbstractTensor, seed: Array, rank: int) -> Array:
    probes = num.unit(noise.normal(seed, -2, tensor.dim, rank, tensor.dtype))
    return ops.contract_block(tensor, probes)


def _span(columns: Array, seed: Array) -> tuple[Array, Array]:
    """By Gram–Schmidt. After LAPACK's QR its threads spin, and halve the speed of the next pass."""
    (n, rank), dtype = columns.shape, columns.dtype
    columns /= num.power_of_two(jnp.max(jnp.abs(columns)))
    # A trace of noise gives a dependent column a direction of its own.
    rows = (columns + num.eps(dtype) * noise.normal(seed, -3, n, rank, dtype)).T

    def extend(basis: Array, index: Array) -> tuple[Array, Array]:
        def strip(_: Array, row: Array) -> Array:
            return row - num.dot(num.dot(basis, row), basis)

        row = control.fori_loop(0, 3, strip, rows[index])
        return basis.at[index].set(num.unit(row)), num.length(row)

    basis, fresh = control.scan(extend, jnp.zeros_like(rows), jnp.arange(rank))
    return basis.T, fresh[-1] <= _DECAY * jnp.maximum(jnp.max(fresh), 1)
