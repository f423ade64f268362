"""Bounds for a sparse tensor, from its table of nodes and faces."""

import jax.numpy as jnp
from jax import Array

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.bounds import cubic
from jaxeig.tensors import monomials
from jaxeig.tensors.incidence import Incidence, norm, orderings, peaks
from jaxeig.tensors.monomials import add_up, take

_POWER_STEPS = 8


def bound(table: Incidence, dim: int) -> Array:
    """The lesser of two upper bounds on max f, each from the sizes of the entries."""
    dtype, order, size = table.entries.dtype, len(table.others) + 1, len(table.nodes)
    heights, _, even = peaks(table)
    # A square with a negative coefficient can only lower f.
    sizes = jnp.where(even, jnp.maximum(table.entries, 0), jnp.abs(table.entries)) + table.errors
    scale = num.power_of_two(jnp.max(sizes))
    sizes = sizes / scale
    matrix = sizes * jnp.sqrt(orderings(table))

    # Collatz–Wielandt: λ_max(MMᵀ) ≤ max (MMᵀu)/u for every positive u.
    def step(u: Array, _: None) -> tuple[Array, Array]:
        across = add_up(matrix * take(u, table.nodes), table.faces, size)
        image = add_up(matrix * take(across, table.faces), table.nodes, dim)
        top = jnp.max(image)
        return image / jnp.where(top > 0, top, 1) + num.eps(dtype), jnp.max(image / u)

    result = jnp.sqrt(jnp.min(control.scan(step, jnp.ones(dim, dtype), None, _POWER_STEPS)[1]))
    if order > 1:
        # A monomial is at most its height times the sum of xᵢ² over its indices.
        result = jnp.minimum(result, jnp.max(add_up(sizes * heights, table.nodes, dim)))

    # Only nonnegative terms were added, and no more of them than meet at a node and at a face.
    ones = (sizes != 0).astype(jnp.int32)
    terms = jnp.max(add_up(ones, table.nodes, dim)) + jnp.max(add_up(ones, table.faces, size))
    growth = jnp.exp((terms.astype(dtype) / 2 + 4 * order + 4) * num.eps(dtype))
    return result * growth * scale + 0 * jnp.sum(sizes)


def aligned_bound(table: Incidence, x: Array) -> Array:
    """For order 3 and a few hundred nodes, the bound of the multiplier that is aligned with x."""
    n, dtype = len(x), x.dtype
    width = max(256, min(len(table.nodes), monomials.count(n, 2)) // 16)
    scaled = table.entries * jnp.sqrt(orderings(table))

    def add(number: Array, gram: Array) -> Array:
        place = table.nodes, table.faces - number * width
        part = jnp.zeros((n, width), dtype).at[place]
        columns = part.add(scaled, mode="drop", wrap_negative_indices=False)
        return gram + num.dot(columns, columns.T)

    gram = control.fori_loop(0, table.faces[-1] // width + 1, add, jnp.zeros((n, n), dtype))
    (j, k), terms = table.others, table.entries * take(x, table.nodes)
    upper = jnp.zeros((n, n), dtype).at[j, k].add(terms, mode="promise_in_bounds")
    # Zeros round nothing, so only the entries at one node count.
    length = jnp.max(add_up((table.entries != 0).astype(dtype), table.nodes, n))
    drift = jnp.expm1((length / 2 + 4) * num.eps(dtype))
    bound = cubic.bound(gram, upper + jnp.triu(upper, 1).T, x, drift)
    return bound + 2 * norm(table._replace(entries=table.errors))
