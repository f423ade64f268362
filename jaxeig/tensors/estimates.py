"""Sizes, selections and eigenvalue bounds that the structured storages share."""

import jax.numpy as jnp
from jax import Array, lax

from jaxeig import _numerics as num
from jaxeig.linalg.spectral import top_bound


def largest(array: Array) -> Array:
    """max |array|: zero if it is empty, NaN if any entry is not finite."""
    return jnp.where(jnp.all(jnp.isfinite(array)), jnp.max(jnp.abs(array), initial=0), jnp.nan)


def leading(scores: Array, count: int) -> Array:
    """The places of the `count` highest scores, or of all of them if there are fewer."""
    # On a CPU, only float32 avoids a full sort.
    return lax.top_k(scores.astype(jnp.float32), min(count, len(scores)))[1]


def top_eigenvalue(matrix: Array) -> Array:
    """An upper bound on λ_max of a positive semidefinite matrix, of which one triangle is read."""
    scale = num.power_of_two(largest(matrix))
    lower = jnp.tril(matrix / scale)
    matrix = lower + jnp.tril(lower, -1).T
    estimate = jnp.linalg.eigvalsh(matrix)[-1]
    return scale * top_bound(
        matrix, estimate, 2 * num.rounding(len(matrix), matrix.dtype) * estimate
    )
