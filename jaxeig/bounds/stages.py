"""The stages that lower `bound`. `core/plan.py` says what the fields of the state are."""

import jax.numpy as jnp
from jax import Array

from jaxeig._support import numerics as num
from jaxeig._support.stages import State
from jaxeig.bounds import dense, full, low_rank, sparse, storage, unfolding
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.dense import Dense
from jaxeig.tensors.packed import Unfolded
from jaxeig.tensors.sparse import Indexed

is_unproved = num.unproved


def multiplier(work: Unfolded, vector: Array, value: Array, bound: Array) -> State:
    bound = jnp.fmin(bound, unfolding.fast_bound(work, vector, value))
    return dict(bound=bound, low=work.order > 2 and low_rank.is_low_rank(work))


def is_low_and_unproved(low: Array, value: Array, bound: Array, norm: Array) -> Array:
    return low & num.unproved(value, bound, norm)


def core(work: Unfolded, vector: Array, value: Array, bound: Array) -> State:
    return dict(bound=jnp.fmin(bound, low_rank.low_rank_proof(work, vector, value)[0]))


def stored(source: AbstractTensor, vector: Array, bound: Array, *, hard: bool = False) -> State:
    return dict(bound=jnp.fmin(bound, storage.bound(source, vector, hard)))


def aligned(work: Indexed, vector: Array, bound: Array) -> State:
    return dict(bound=jnp.fmin(bound, sparse.aligned_bound(work.table, vector)))


def has_gram_and_is_unproved(gram: Array, value: Array, bound: Array, norm: Array) -> Array:
    return (gram[..., 0, 0] >= 0) & num.unproved(value, bound, norm)


def expansion(work: Dense, vector: Array, gram: Array, bound: Array) -> State:
    return dict(bound=jnp.fmin(bound, dense.bound(work, vector, gram)))


def splitting(work: Unfolded, vector: Array, value: Array, bound: Array) -> State:
    return dict(bound=jnp.fmin(bound, full.prove(work, vector, value)[0]))
