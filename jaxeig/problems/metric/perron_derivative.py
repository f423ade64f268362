"""How the eigenpair of `perron.py` moves with its tensor: differentiate log ratios = log λ.

`implicit.follow` would solve for x, with rows that scale as xᵢ^(d−2), and lose every small score.
In u = log x the matrix is I − P for a random walk P, whose steady state is xᵢ^d.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxeig._support import exponents, modes
from jaxeig._support import numerics as num
from jaxeig._support.pytree import replace
from jaxeig.engine import implicit
from jaxeig.linalg import anderson
from jaxeig.problems.metric.graph import Graph, as_graph, highest, ratios, solved, total, weighty
from jaxeig.tensors import mixed
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.mixed import Edges

_MAX_STEPS = 20_000


def follow(
    tensor: AbstractTensor, value: Array, vector: Array, sense: Any, logs: Array, roots: Array
) -> tuple[Array, Array]:
    """The pair as it moves with the tensor.

    An entry of zero may join a component whose scores are zero to one that wins. In a matrix it
    moves those scores. From order 3 on they would grow as a root of it, which has no derivative,
    so they stay zero; and the rest moves by less than first order.
    """
    peaks = highest(jnp.abs(vector), roots)
    wins = peaks > 0

    def among_winners() -> tuple[Array, Array]:
        graph, _, exponent = as_graph(tensor)
        size, power = exponents.split(lax.stop_gradient(jnp.where(value == 0, 1, value)))
        sizes = functools.reduce(jnp.add, (jnp.sum(block.weights) for block in graph.blocks))
        factor = exponents.shift(jnp.where(sizes < 0, -1, 1) / jnp.abs(size), exponent - power)
        graph = _within(graph, wins).times(factor)
        u = logs + jnp.log(jnp.where(wins, peaks, 1))
        # `gain` and `moved` are 0, and their derivatives those of log λ and log x.
        gain, moved = _follow(graph, u, jnp.abs(vector) ** graph.order, roots, wins)
        return value * jnp.exp(gain), vector * jnp.exp(moved)

    if tensor.order != 2:
        return among_winners()
    connected = jnp.all(roots == 0)
    return lax.cond(connected, among_winners, lambda: implicit.follow(tensor, value, vector, sense))


def _within(graph: Graph, kept: Array) -> Graph:
    """With weight zero on each edge that has a node outside."""

    def weights(edges: Edges) -> Array:
        inside = mixed.gather(kept, edges) | (edges.nodes < 0)
        return jnp.where(jnp.all(inside, axis=1), edges.weights, 0)

    return replace(graph, blocks=tuple(e._replace(weights=weights(e)) for e in graph.blocks))


@jax.custom_jvp
def _follow(graph: Graph, logs: Array, masses: Array, roots: Array, wins: Array) -> Any:
    return jnp.zeros((), logs.dtype), jnp.zeros_like(logs)


@_follow.defjvp
@modes.standard
def _follow_jvp(primals: Any, tangents: Any) -> Any:
    (gain, moved), (graph, logs, masses, roots, wins) = _follow(*primals), primals
    d, u, masses = graph.order, logs + moved, masses * jnp.exp(graph.order * moved)
    shares = masses / jnp.where(wins, total(masses, roots), 1)

    def logarithms(graph: Graph, u: Array) -> Array:
        found = ratios(graph, u)
        return jnp.log(jnp.where(wins & (found > 0), found, 1)) / d

    def operator(v: Array) -> Array:
        slope = jax.jvp(functools.partial(logarithms, graph), (u,), (v,))[1]
        return jnp.where(wins, total(shares * v, roots) - slope, v)

    push = jax.jvp(lambda graph: logarithms(graph, u), (graph,), (tangents[0],))[1]
    right = push - total(shares * push, roots)
    scales = jnp.where(wins, weighty(lax.stop_gradient(logs), roots, d), 0)
    inverse = jnp.where(scales > 0, 1 / scales, 0)
    solvers = functools.partial(_solve, scales, inverse), functools.partial(_solve, inverse, scales)
    d_moved = lax.custom_linear_solve(operator, right, *solvers)
    return (gain, moved), (d * jnp.sum(masses * push), d_moved)


def _solve(before: Array, after: Array, operator: Callable[[Array], Array], right: Array) -> Array:
    """before·operator·after is symmetric, on the nodes where they are not zero."""
    scale, eps = num.power_of_two(jnp.max(jnp.abs(right))), num.eps(right.dtype)
    right = right / scale

    first = after * solved(lambda z: before * operator(after * z), before * right)
    first = jnp.where(jnp.all(jnp.isfinite(first)), first, 0)
    size = jnp.maximum(jnp.max(jnp.abs(first)), 1)

    def move(v: Array) -> tuple[Array, None]:
        return right - operator(v), None

    noise = jnp.maximum(eps**0.6, 16 * eps * size)
    return anderson.fixed_point(move, first, None, 4 * eps * size, noise, _MAX_STEPS)[0].x * scale
