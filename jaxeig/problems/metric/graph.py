"""A tensor as weighted edges, and the ratios (A x^(d−1))ᵢ / xᵢ^(d−1) as functions of u = log x."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxeig._support import exponents
from jaxeig._support import numerics as num
from jaxeig._support.pytree import Node, replace
from jaxeig.linalg import linear
from jaxeig.tensors import digits, mixed, ops
from jaxeig.tensors.base import AbstractTensor, Scaled
from jaxeig.tensors.conversions import convert
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.kernels.monomials import add_up, take
from jaxeig.tensors.mixed import Edges, Mixed
from jaxeig.tensors.sparse import Sparse

MAX_ENTRIES = 2**22  # distinct ones, of a tensor that does not come as a list


class Graph(Node):
    """A tensor as weighted edges. Each of `least` is a size, or 0 for edges with no filling."""

    static_fields = ("order", "dim", "least")

    def __init__(self, blocks: tuple[Edges, ...], least: tuple[int, ...], like: Any) -> None:
        self.blocks, self.least, self.order, self.dim = blocks, least, like.order, like.dim

    def fold(self, step: Any, total: Any) -> Any:
        return mixed.over_chunks(step, self.blocks, self.least, total)

    def times(self, factor: Array) -> Graph:
        blocks = tuple(Edges(nodes, weights * factor) for nodes, weights in self.blocks)
        return replace(self, blocks=blocks)


def can_list(tensor: AbstractTensor) -> bool:
    """Whether the entries can be had."""
    if isinstance(tensor, Scaled):
        return can_list(tensor.tensor)
    few = monomials.count(tensor.dim, tensor.order) <= MAX_ENTRIES
    return isinstance(tensor, Sparse | Mixed) or (few and convert.can_pack(tensor))


def as_graph(tensor: AbstractTensor) -> tuple[Graph, Array, Array]:
    """The edges of tensor / 2^k, how far listing them may have moved f on Σ|xᵢ|^d = 1, and k."""
    n, d, dtype = tensor.dim, tensor.order, tensor.dtype

    def flushed(values: Array, count: Any) -> Array:
        return jnp.any(values != 0) * (jnp.finfo(dtype).tiny * jnp.asarray(count, dtype))

    if isinstance(tensor, Scaled):
        graph, error, exponent = as_graph(tensor.tensor)
        fraction, more = exponents.split(tensor.factor)
        error *= 3 if digits.is_marked(tensor) else 1  # as in `digits.of_form`
        return graph.times(fraction), error * jnp.abs(fraction), exponent + more
    if isinstance(tensor, Sparse | Mixed):
        exponent = exponents.of(tensor.values, None)
        values, error = exponents.shift(tensor.values, -exponent), jnp.zeros((), dtype)
        if (moves := digits.of_numbers(tensor, lax.stop_gradient(tensor.values))) is not None:
            if isinstance(tensor, Sparse):
                moves += jnp.log2(monomials.orderings(jnp.sort(tensor.indices))).astype(dtype)
            error += jnp.sum(digits.from_size(moves - exponent))
    if isinstance(tensor, Mixed):
        blocks = replace(tensor, values=values).blocks()
        return Graph(blocks, tensor.least, tensor), error + flushed(values, values.size), exponent
    if isinstance(tensor, Sparse):
        rows = jnp.sort(tensor.indices, axis=1)
        values = jnp.where((rows[:, 0] >= 0) & (rows[:, -1] < n), values, jnp.nan)
        rows, values = jnp.pad(jnp.clip(rows, 0, n - 1), ((0, 1), (0, 0))), jnp.pad(values, (0, 1))
    else:
        scale = num.power_of_two(ops.magnitude(lax.stop_gradient(tensor)))
        packed, error = convert.pack(ops.scaled(tensor, 1 / scale))
        error = (error + digits.allowance(tensor, 1 / scale)) * max(n ** (d / 2 - 1), 1)
        rows = lax.optimization_barrier(jnp.asarray(monomials.tuples(n, d)))
        values, exponent = packed.entries, exponents.of(scale)
    counts = (monomials.orderings(rows) / d).astype(dtype)
    edges = Edges(rows.T[None], (values * counts)[None])
    return Graph((edges,), (0,), tensor), error + flushed(values, jnp.sum(counts)), exponent


def ratios(graph: Graph, u: Array) -> Array:
    """(A x^(d−1))ᵢ / xᵢ^(d−1) at x = e^u."""
    d = graph.order

    def terms(edges: Edges, least: int) -> Array:
        drops = _drops(u, edges)
        powers, weights = jnp.sum(drops, axis=0) - d * drops, edges.weights
        if least:
            x, sizes = jnp.where(edges.nodes >= 0, jnp.exp(drops), 0), mixed.sizes_of(edges)
            unit = lax.stop_gradient(jnp.maximum(jnp.sum(x, axis=0), 1))
            value, slopes = mixed.filling(x / unit, sizes, d, least)
            powers += (d - sizes) * jnp.log(unit / sizes)
            weights *= value + slopes
        # Across an edge of weight zero, scores may differ by any amount.
        powers = jnp.where((edges.weights == 0) & (powers > 60), 0, powers)
        return weights * jnp.exp(powers)

    return mixed.at_nodes(terms, graph.blocks, graph.least, u)


def weighty(logs: Array, roots: Array, order: int) -> Array:
    """√(xᵢ^d) over the highest in its component, and 0 where conjugate gradients would lose it.

    They work on the coordinates in which the derivative of the ratios is symmetric, and a node's
    error is their tolerance divided by this.
    """
    scales = jnp.exp(order / 2 * (logs - highest(logs, roots)))
    return jnp.where(scales > 8 * _tolerance(logs.dtype), scales, 0)


def solved(operator: Callable[[Array], Array], right: Array) -> Array:
    """Conjugate gradients that take no slow mode for a flat one. A path needs a step a node."""
    scale = num.power_of_two(jnp.max(jnp.abs(right)))
    target = _tolerance(right.dtype) * num.length(right / scale)
    return scale * linear.truncated(operator, right / scale, target, min(3 * len(right), 50_000))


def _tolerance(dtype: Any) -> float:
    """That of conjugate gradients. Plain steps, which see every node alike, finish their work."""
    return num.eps(dtype) ** 0.6


def _drops(u: Array, edges: Edges) -> Array:
    """u at each node of a chunk, less the highest on its edge. Zero past the end."""
    found = jnp.where(edges.nodes >= 0, mixed.gather(u, edges), jnp.finfo(u.dtype).min)
    return jnp.where(edges.nodes >= 0, found - lax.stop_gradient(jnp.max(found, axis=0)), 0)


def rounding(graph: Graph, u: Array) -> Array:
    """A bound on the error in the logarithm of each of `ratios`, in the worst case.

    All terms are positive, so it is that of the worst term, and one rounding for each addition.
    `exp` and `log` are allowed four units in the last place.
    """
    d = graph.order

    def add(state: tuple[Array, Array], edges: Edges, least: int) -> tuple[Array, Array]:
        drops, sizes = -_drops(u, edges), mixed.sizes_of(edges)
        count = (sizes + 3) * jnp.sum(drops, axis=0) + 5 * d * jnp.max(drops, axis=0) + 2 * d + 16
        if least:  # the products of the series, and r − l factors of z, of Σz and of the unit
            count += (2 * sizes + 4) * (d - least + 4) + (d - sizes + 1) * (sizes + 64)
        worst = jnp.max(jnp.where(edges.weights != 0, count, 0))
        present = jnp.broadcast_to(edges.weights != 0, drops.shape)
        return jnp.maximum(state[0], worst), mixed.scatter(state[1], edges, present)

    worst, terms = graph.fold(add, (jnp.zeros((), u.dtype), jnp.zeros(graph.dim, jnp.int32)))
    return 0.505 * num.eps(u.dtype) * (worst + terms + 16)


def total(x: Array, roots: Array) -> Array:
    """The sum over each node's component."""
    return take(add_up(x, roots, len(x)), roots)


def highest(x: Array, roots: Array) -> Array:
    return take(x.at[roots].max(x, mode="promise_in_bounds"), roots)
