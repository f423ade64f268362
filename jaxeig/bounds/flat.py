"""A proof for a constant less a sum of even powers, whose maximum is too flat to subdivide.

For such a form f, the unfolding of (max f)·‖x‖^d − f is positive semidefinite.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig.bounds import unfolding
from jaxeig.linalg import elimination
from jaxeig.tensors import ops
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.packed import Packed, unfolded


def proof(form: Packed, value: Array, slack: Array) -> tuple[Array, Array]:
    """A bound of `value + slack` and rounding, or else infinity, and its multiplier."""
    null, dtype = _null_multiplier(form.dim, form.order), form.dtype
    multiplier = unfolded(form).matrix + value * null.astype(dtype)
    shifted = (value + slack) * np.eye(len(null), dtype=dtype) - multiplier
    error = elimination.backward_error(len(null), jnp.trace(shifted))
    error = jnp.where(elimination.is_definite(shifted), error, jnp.inf)
    size = ops.norm(form) + jnp.abs(value) * (1 + float(np.linalg.norm(null)))
    return value + (slack + error + unfolding.fold_rounding(form) * size), multiplier


@functools.cache
def _null_multiplier(dim: int, order: int) -> np.ndarray:
    """The identity less the unfolding of ‖x‖^d. Both stand for ‖x‖^d, so this stands for zero."""
    weights = monomials.weights(dim, order // 2)
    sphere = monomials.sphere(dim, order)[monomials.products(dim, order // 2, order // 2)]
    return np.eye(len(weights)) - np.outer(weights, weights) * sphere
