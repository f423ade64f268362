"""Finding the subspace that a tensor of low multilinear rank lives in."""

import jax.numpy as jnp
from jax import Array

from jaxeig._support import noise
from jaxeig._support import numerics as num
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor

# A compressed tensor is worth solving if the sketch's spectrum falls at least this far.
_DECAY = 1e-3


def sketch(tensor: AbstractTensor, seed: Array, rank: int) -> tuple[Array, Array]:
    """An orthonormal basis of shape (n, rank), and whether it seems to hold the whole tensor.

    Every gradient lies in the subspace, so one block of contractions finds it: the randomised
    range finder of Halko, Martinsson and Tropp (2011).
    """
    probes = num.unit(noise.normal(seed, -2, tensor.dim, rank, tensor.dtype))
    basis, triangle = jnp.linalg.qr(ops.contract_block(tensor, probes))
    fresh = jnp.abs(jnp.diagonal(triangle))
    return basis, fresh[-1] <= _DECAY * jnp.max(fresh)
