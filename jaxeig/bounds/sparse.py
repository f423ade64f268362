"""Bounds for a sparse tensor, from its table of nodes and faces."""

import jax.numpy as jnp
from jax import Array

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.bounds import cubic
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.kernels.incidence import Incidence, entry_numbers, norm, orderings, peaks
from jaxeig.tensors.kernels.monomials import add_up, take

_POWER_STEPS = 8
_SHARING_STEPS, _RATE, _HALVING = 400, 0.5, 10
_LEAK = 0.03  # at first, and a tenth of it at last


def bound(table: Incidence, dim: int) -> Array:
    """The lesser of two upper bounds on max f, each from the sizes of the entries."""
    sizes, scale = _sizes(table)
    top = _singular_bound(
        table, sizes * jnp.sqrt(orderings(table)), _ones(table, dim), _POWER_STEPS
    )
    if len(table.others):
        # A monomial is at most its height times the sum of xᵢ² over its indices.
        top = jnp.minimum(top, jnp.max(add_up(sizes * peaks(table)[0], table.nodes, dim)))
    return _rounded_up(table, sizes, top, dim) * scale


def shared_bound(table: Incidence, dim: int) -> Array:
    """The bound of the unfolding of |A|, with each entry's weight shared well among its pairs.

    Any shares give a matrix with the same form, whose norm is convex in them. Multiplicative
    steps move weight to the pairs that count least in its leading singular vectors.
    """
    (sizes, scale), size, dtype = _sizes(table), len(table.nodes), table.entries.dtype
    entries, roots = entry_numbers(table, dim), jnp.sqrt(orderings(table))

    def total(terms: Array) -> Array:
        return take(add_up(terms, entries, size), entries)

    def normalised(shares: Array) -> Array:
        return jnp.where(shares > 0, shares / total(shares), 0)

    weights = total(sizes * roots**2) / roots

    def step(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        shares, u = state
        across, image = _products(table, weights * shares, u)
        costs = take(u, table.nodes) * take(across, table.faces) / roots
        mean = total(shares * costs)
        excess = jnp.where(mean > 0, jnp.minimum(costs / mean - 1, 1), 0)
        time = turn.astype(dtype)
        moved = shares * jnp.exp(-excess * _RATE / (1 + time / _HALVING))
        # The leak keeps every part of the hypergraph in view. Without it they take turns to lead.
        u = _positive(image) + _LEAK * 0.1 ** (time / _SHARING_STEPS)
        return normalised(jnp.where(shares > 0, jnp.maximum(moved, 1e-6), 0)), u

    first = normalised((sizes > 0).astype(dtype)), _ones(table, dim)
    shares, u = control.fori_loop(0, _SHARING_STEPS, step, first)
    top = _singular_bound(table, weights * shares, u, _SHARING_STEPS // 4)
    return _rounded_up(table, sizes, top, dim) * scale


def _sizes(table: Incidence) -> tuple[Array, Array]:
    """What each entry can add to f, divided by the power of two that is returned too."""
    # A square with a negative coefficient can only lower f.
    even = peaks(table)[2]
    sizes = jnp.where(even, jnp.maximum(table.entries, 0), jnp.abs(table.entries)) + table.errors
    scale = num.power_of_two(jnp.max(sizes))
    return sizes / scale, scale


def _ones(table: Incidence, dim: int) -> Array:
    return jnp.ones(dim, table.entries.dtype)


def _products(table: Incidence, matrix: Array, u: Array) -> tuple[Array, Array]:
    """Mᵀu and MMᵀu."""
    across = add_up(matrix * take(u, table.nodes), table.faces, len(matrix))
    return across, add_up(matrix * take(across, table.faces), table.nodes, len(u))


def _positive(image: Array) -> Array:
    top = jnp.max(image)
    return image / jnp.where(top > 0, top, 1) + num.eps(image.dtype)


def _singular_bound(table: Incidence, matrix: Array, u: Array, steps: int) -> Array:
    """Collatz–Wielandt: λ_max(MMᵀ) ≤ max (MMᵀu)/u for every positive u."""

    def step(u: Array, _: None) -> tuple[Array, Array]:
        image = _products(table, matrix, u)[1]
        return _positive(image), jnp.max(image / u)

    return jnp.sqrt(jnp.min(control.scan(step, u, None, steps)[1]))


def _rounded_up(table: Incidence, sizes: Array, top: Array, dim: int) -> Array:
    """Only nonnegative terms were added, and no more of them than meet at a node and at a face."""
    used = (sizes != 0).astype(jnp.int32)
    terms = jnp.max(add_up(used, table.nodes, dim)) + jnp.max(add_up(used, table.faces, len(used)))
    roundings = terms.astype(top.dtype) / 2 + 6 * len(table.others) + 12
    return top * jnp.exp(roundings * num.eps(top.dtype)) + 0 * jnp.sum(sizes)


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
