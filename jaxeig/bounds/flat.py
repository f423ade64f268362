"""A proof for a constant less a sum of even powers, whose maximum is too flat to subdivide.

For such a form f, the unfolding of (max f)·‖x‖^d − f is positive semidefinite.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.bounds import unfolding
from jaxeig.tensors import ops
from jaxeig.tensors.kernels import horner, monomials
from jaxeig.tensors.packed import Packed, unfolded


def proof(form: Packed, value: Array, slack: Array) -> tuple[Array, Array]:
    """A bound of `value + slack` and rounding, or else infinity, and its multiplier."""
    null, dtype = _null_multiplier(form.dim, form.order), form.dtype
    multiplier = unfolded(form).matrix + value * null.astype(dtype)
    shifted = (value + slack) * np.eye(len(null), dtype=dtype) - multiplier
    trace = control.members_last(_trace_if_definite)(shifted)
    # Cholesky's backward error is at most γ times the trace (Demmel, 1989).
    error = num.rounding(len(null) + 12, dtype) * trace
    size = ops.norm(form) + jnp.abs(value) * (1 + float(np.linalg.norm(null)))
    return value + (slack + error + unfolding.fold_rounding(form) * size), multiplier


def _trace_if_definite(matrix: Array) -> Array:
    """Or else infinity. For a batch of small matrices this is several times as quick as LAPACK."""

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, trace = state
        row = lax.dynamic_index_in_dim(rest, k, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False)
        later = lax.broadcasted_iota(np.int32, row.shape, 0) >= k
        row = horner.stored(jnp.where(later, row, 0), jnp.sqrt(pivot))
        trace = jnp.where(pivot > 0, trace + jnp.sum(row * row, axis=0), jnp.inf)
        return rest - row * row[:, None], trace

    start = matrix, jnp.zeros_like(matrix[0, 0])
    return control.fori_loop(np.int32(0), np.int32(len(matrix)), eliminate, start)[1]


@functools.cache
def _null_multiplier(dim: int, order: int) -> np.ndarray:
    """The identity less the unfolding of ‖x‖^d. Both stand for ‖x‖^d, so this stands for zero."""
    weights = monomials.weights(dim, order // 2)
    sphere = monomials.sphere(dim, order)[monomials.products(dim, order // 2, order // 2)]
    return np.eye(len(weights)) - np.outer(weights, weights) * sphere
