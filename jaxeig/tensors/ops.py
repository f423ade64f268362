"""What can be asked of any tensor. A default needs only `contract`; a storage registers better.

Only `ranks` and the functions after it ever see a tensor with batch axes.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig._support.pytree import replace
from jaxeig.tensors import monomials
from jaxeig.tensors.base import AbstractTensor


@functools.singledispatch
def magnitude(tensor: AbstractTensor) -> Array:
    """The rough size of the entries, without squaring them; not finite if any is not."""
    probe = jnp.asarray(np.random.default_rng(0).normal(size=tensor.dim), tensor.dtype)
    return jnp.max(jnp.abs(tensor.contract(num.unit(probe))))


@functools.singledispatch
def norm(tensor: AbstractTensor) -> Array:
    """‖A‖_F, or a number below it. It sets the floor of the tolerance of a proof."""
    return jnp.zeros((), tensor.dtype)


@functools.singledispatch
def scaled(tensor: AbstractTensor, factor: Array) -> AbstractTensor:
    """The tensor times ± a power of two."""
    return tensor * factor


@functools.singledispatch
def ready(tensor: AbstractTensor) -> AbstractTensor:
    """The same tensor, with the tables that make a loop of contractions quick."""
    return tensor


@functools.singledispatch
def value(tensor: AbstractTensor, x: Array) -> Array:
    """f(x)."""
    return jnp.sum(x * tensor.contract(x))


@functools.singledispatch
def contract_block(tensor: AbstractTensor, xs: Array) -> Array:
    """`contract` on each column: (n, s) → (n, s)."""
    return jax.vmap(tensor.contract, 1, 1)(xs)


@functools.singledispatch
def column_size(tensor: AbstractTensor) -> int:
    """About how many numbers `contract_block` holds for each column; it caps the block."""
    return 8 * tensor.dim


@functools.singledispatch
def curvature(tensor: AbstractTensor, x: Array) -> tuple[Array, Callable[[Array], Array]]:
    """A x^(d−1) and its derivative, the map v ↦ (d−1) A x^(d−2) v."""
    return jax.linearize(tensor.contract, x)


@functools.singledispatch
def apply(tensor: AbstractTensor, v: Array) -> Array:
    """Contract with a symmetric array of order j ≥ 1: (n,)*j → (n,)*(d−j), for j ≤ ⌈d/2⌉."""
    n, kept = tensor.dim, tensor.order - v.ndim
    basis = jnp.eye(n, dtype=v.dtype)

    # Differentiating the contraction j times along unit vectors leaves a slice of A.
    def against(indices: Array) -> Array:
        function = tensor.contract
        for index in indices:
            function = functools.partial(_along, function, basis[index])
        for _ in range(kept - 1):
            function = jax.jacfwd(function)
        return function(jnp.ones(n, v.dtype))

    if kept == 0:
        return jnp.sum(v * tensor.contract(v))
    rows = jnp.asarray(monomials.tuples(n, v.ndim))
    scales = monomials.orderings(rows).astype(v.dtype) * v[tuple(rows.T)]

    def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        return total + term[1] * against(term[0]), None

    total, _ = control.scan(add, jnp.zeros((n,) * kept, v.dtype), (rows, scales))
    return total / float(math.factorial(tensor.order - 1))


def _along(function: Callable[[Array], Array], direction: Array, x: Array) -> Array:
    return jax.jvp(function, (x,), (direction,))[1]


@functools.singledispatch
def ranks(tensor: AbstractTensor) -> list[int]:
    """For each leaf, how many trailing axes belong to one tensor; the rest are batch axes."""
    return [np.ndim(leaf) for leaf in jax.tree.leaves(tensor)]


def batch_shape(tensor: AbstractTensor) -> tuple[int, ...]:
    pairs = zip(jax.tree.leaves(tensor), ranks(tensor), strict=True)
    return jnp.broadcast_shapes(*(np.shape(x)[: np.ndim(x) - rank] for x, rank in pairs))


def outline(tensor: AbstractTensor) -> AbstractTensor:
    """One member with shapes in place of its arrays, which is all that a rule on sizes reads."""
    leaves, layout = jax.tree.flatten(tensor)
    shapes = (
        jax.ShapeDtypeStruct(np.shape(x)[np.ndim(x) - rank :], jnp.result_type(x))
        for x, rank in zip(leaves, ranks(tensor), strict=True)
    )
    return jax.tree.unflatten(layout, shapes)


def unlabelled(tensor: Any) -> AbstractTensor:
    """The same tensor without labels, which would otherwise be part of a program's cache key."""
    terms = {k: unlabelled(v) for k, v in vars(tensor).items() if isinstance(v, AbstractTensor)}
    bare = replace(tensor, **terms)
    vars(bare).pop("labels", None)
    return bare
