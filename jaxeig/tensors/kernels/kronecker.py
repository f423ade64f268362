"""Kronecker products of vectors, column by column."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array


def khatri_rao(factors: Sequence[Array]) -> Array:
    """Along the first axis: (n₁, ...), …, (n_k, ...) → (n₁⋯n_k, ...)."""
    return functools.reduce(lambda a, b: (a[:, None] * b[None]).reshape(-1, *b.shape[1:]), factors)


def power(x: Array, degree: int) -> Array:
    """x ⊗ … ⊗ x, flattened: (n, ...) → (n**degree, ...)."""
    return khatri_rao([x] * degree) if degree else jnp.ones_like(x[:1])
