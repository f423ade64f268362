"""The adjacency tensor of a hypergraph with edges of several sizes, which is never formed.

With r the largest size, an edge of size l puts weight·l/a on each of the a r-tuples that use
exactly its nodes (Banerjee, Char and Mondal, 2017). Their sum is a coefficient of Π (e^(x_v t) − 1)
(Aksoy, Amburg and Young, 2024). Each factor is x_v t · e^(x_v t/2) · sinh(x_v t/2)/(x_v t/2), so
an edge adds Π x_v times a polynomial of degree r − l, its *filling*. The series of sinh(s)/s is
even, which halves the products' degree, and positive, so nothing cancels where x ≥ 0.
"""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterable
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeig._support import control, exponents, modes
from jaxeig._support import numerics as num
from jaxeig._support.checks import check_size
from jaxeig._support.pytree import replace
from jaxeig.tensors import ops, parameters
from jaxeig.tensors.base import AbstractTensor, batched
from jaxeig.tensors.conversions import convert
from jaxeig.tensors.kernels import incidence, monomials
from jaxeig.tensors.kernels.monomials import add_up, take
from jaxeig.tensors.packed import Packed
from jaxeig.tensors.sparse import Sparse

MAX_SIZE = 64  # a filling spans a factor of 2^size, which float32 must hold
_CHUNK, _MOST_CHUNKS = 512, 128  # a chunk's edges are worked on side by side
_LANE = 128  # terms that are added one by one in float32
_WASTE = 2**20  # products on padding, in each contraction, that cost less than compiling a block
_EXPANDED_ROWS = 2**18


class Edges(NamedTuple):
    """Edges side by side, in C chunks of T. One chunk lacks the first axis."""

    nodes: Array  # (C, W, T), and −1 past the end of an edge
    weights: Array  # (C, T), and 0 where there is no edge


class Mixed(AbstractTensor):
    """What `from_hypergraph(edges, mixed=True)` returns. A x^(r−1) at x = 1 is the degrees.

    Args:
        members: the nodes of each edge in turn, from 0 to dim − 1.
        sizes: shape (E,), from 1 to 64.
        values: the weights, of shape (..., E). Leading axes are batch axes.
        dim: n.
        labels: a name for each node.
    """

    static_fields = ("least",)
    _trainable = ("values",)

    @modes.standard
    def __init__(
        self,
        members: Any,
        sizes: Any,
        values: Any,
        dim: int,
        labels: Iterable[Hashable] | None = None,
    ) -> None:
        members, sizes = np.asarray(members), np.asarray(sizes)
        self.dim, self.values = check_size(dim, "dim"), num.as_real(values, "values")
        _check(members, sizes, self.values.shape, self.dim)
        sizes = sizes.astype(int)
        self.order, firsts = int(sizes.max()), np.cumsum(sizes) - sizes
        ranges = _ranges(np.bincount(sizes).tolist())
        self.least = tuple(low for low, _ in ranges)  # the least size in each block
        blocks = (_block(members, sizes, firsts, *each) for each in ranges)
        self.nodes, self.places = zip(*blocks, strict=True)
        self.values = parameters.held(values, self.values)
        if labels is not None:
            self.labels = tuple(labels)

    @property
    def sizes(self) -> np.ndarray:
        sizes = np.zeros(self.values.shape[-1], np.int32)
        for nodes, places in self._rows():
            sizes[places] = np.sum(nodes >= 0, axis=1)
        return sizes

    @property
    def members(self) -> np.ndarray:
        sizes = self.sizes
        members, firsts = np.empty(sizes.sum(), np.int32), np.cumsum(sizes) - sizes
        for nodes, places in self._rows():
            slots = firsts[places, None] + np.arange(nodes.shape[1])
            members[slots[nodes >= 0]] = nodes[nodes >= 0]
        return members

    @modes.standard
    def of_size(self, size: int) -> Sparse:
        """The edges of one size, as `from_hypergraph(edges, order=size)` gives them."""
        sizes = self.sizes
        if not (kept := sizes == size).any():
            raise ValueError(f"no edge has size {size}; the sizes are {np.unique(sizes).tolist()}")
        indices = self.members[np.repeat(kept, sizes)].reshape(-1, size)
        return Sparse(
            indices, num.on_host(num.as_real(self.values))[..., kept], self.dim, self.labels
        )

    def _rows(self) -> Iterable[tuple[np.ndarray, np.ndarray]]:
        for block, places in zip(self.nodes, map(np.ravel, self.places), strict=True):
            nodes = np.asarray(block).swapaxes(1, 2).reshape(len(places), -1)
            yield nodes[nodes[:, 0] >= 0], np.asarray(places)[nodes[:, 0] >= 0]

    def blocks(self) -> tuple[Edges, ...]:
        return tuple(
            Edges(nodes, jnp.where(nodes[:, 0] >= 0, take(self.values, places), 0))
            for nodes, places in zip(self.nodes, self.places, strict=True)
        )

    @batched
    def contract(self, x: Array) -> Array:
        def terms(edges: Edges, least: int) -> Array:
            inside, sizes = edges.nodes >= 0, sizes_of(edges)
            xs = jnp.where(inside, gather(x, edges), 0)
            # Any constant would do as the unit. This one keeps the filling in range.
            unit = lax.stop_gradient(jnp.sum(jnp.abs(xs), axis=0))
            unit = jnp.where(unit > num.eps(x.dtype) ** 2, unit, 1)
            value, slopes = filling(xs / unit, sizes, self.order, least)
            factors = jnp.where(inside, xs, 1)
            others = _before(factors) * _before(factors[::-1])[::-1]
            weights = edges.weights * (unit / sizes) ** (self.order - sizes)
            return weights * (others * (value + slopes))

        return at_nodes(terms, self.blocks(), self.least, x)


def over_chunks[T](
    step: Callable[[T, Edges, int], T], blocks: tuple[Edges, ...], least: tuple[int, ...], total: T
) -> T:
    """Fold `step(total, chunk, least size)` over all edges, with one chunk in memory at a time."""
    for block, size in zip(blocks, least, strict=True):
        if len(block.nodes) == 1:
            total = step(total, Edges(block.nodes[0], block.weights[0]), size)
        else:
            body = functools.partial(lambda size, t, edges: (step(t, edges, size), None), size)
            total = control.scan(jax.checkpoint(body, prevent_cse=False), total, block)[0]
    return total


def at_nodes(
    terms: Callable[[Edges, int], Array],
    blocks: tuple[Edges, ...],
    least: tuple[int, ...],
    x: Array,
) -> Array:
    """The sum at each node of `terms(chunk, least size)`, in the shape and type of x."""
    if not incidence.is_long(sum(block.weights.size for block in blocks), x.dtype):
        return over_chunks(
            lambda t, e, k: scatter(t, e, terms(e, k)), blocks, least, jnp.zeros_like(x)
        )

    # A busy node gets several lanes, and a hash of each edge's number picks one.
    def add(state: tuple[Array, Array], edges: Edges, size: int) -> tuple[Array, Array]:
        numbers = state[1] + jnp.arange(len(edges.weights), dtype=jnp.uint32)
        mixed = (numbers * np.uint32(2654435761) >> 8).astype(jnp.int32)
        slots = gather(ends, edges) - 1 - mixed[None] % gather(lanes, edges)
        spread = edges._replace(nodes=jnp.where(edges.nodes >= 0, slots, -1))
        return scatter(state[0], spread, terms(edges, size)), numbers[-1] + 1

    zeros = jnp.zeros(len(x), jnp.int32)
    lanes = (
        over_chunks(lambda t, e, _: scatter(t, e, e.nodes >= 0), blocks, least, zeros) // _LANE + 1
    )
    ends = num.running_count(lanes)
    size = len(x) + sum(block.nodes.size for block in blocks) // _LANE
    totals = over_chunks(add, blocks, least, (jnp.zeros(size, x.dtype), jnp.uint32(0)))[0]
    owners = incidence.owners(lanes, size)
    return incidence.add_sorted(totals, owners, len(x))


def sizes_of(edges: Edges) -> Array:
    """The size of each edge of a chunk, and 1 where there is none."""
    return jnp.maximum(jnp.sum(edges.nodes >= 0, axis=0, dtype=jnp.int32), 1)


def gather(x: Array, edges: Edges) -> Array:
    """x at each node of a chunk. What stands past the end of an edge means nothing."""
    return take(x, jnp.maximum(edges.nodes, 0))


def scatter(total: Array, edges: Edges, terms: Array) -> Array:
    """`total`, with each term added at its node."""
    terms = jnp.where(edges.nodes >= 0, terms, 0).astype(total.dtype)
    return add_up(terms.ravel(), jnp.maximum(edges.nodes, 0).ravel(), len(total), total)


def filling(z: Array, sizes: Array, order: int, least: int) -> tuple[Array, Array]:
    """P(z) and zᵥ·∂P/∂zᵥ for each column of z, which has Σ|z| ≤ 1 and zeros past its size.

    P is the filling, scaled to be size/order where z = 1/size.
    """
    terms = (order - least) // 2 + 1
    series, table = _tables(order)
    degrees = np.arange(terms, dtype=np.int32)[:, None]
    left = jnp.maximum(order - sizes - 2 * degrees, 0)  # the power of Σz that goes with each term
    total = jnp.sum(z, axis=0)
    lower = total ** jnp.maximum(left - 1, 0)
    weights = take(table[:, :terms].astype(z.dtype), sizes).T
    outer, slope = weights * jnp.where(left > 0, lower * total, 1), weights * left * lower
    if terms == 1:
        return outer[0], z * slope[0]

    def times(product: Array, square: Array, coefficients: np.ndarray) -> Array:
        """The product of two series, of which the second is Σ coefficients[j]·(square·t)^j."""
        padded = jnp.pad(product, ((terms - 1, 0), (0, 0)))
        result = float(coefficients[terms - 1]) * padded[:terms]
        for j in range(1, terms):
            result = result * square + float(coefficients[terms - 1 - j]) * padded[j : j + terms]
        return result

    # The second half of each series runs through the nodes backwards, from the weights of the
    # terms, so that one loop gives what comes before each node and what comes after it.
    def advance(product: Array, square: Array) -> tuple[Array, Array]:
        return times(product, square, series), product

    squares, count = z * z, z.shape[1]
    one = jnp.broadcast_to((degrees == 0).astype(z.dtype), outer.shape)
    both = jnp.concatenate([squares, squares[::-1]], axis=1)
    whole, parts = control.scan(advance, jnp.concatenate([one, outer[::-1]], axis=1), both)
    before, after, whole = parts[..., :count], parts[::-1, ::-1, count:], whole[:, :count]
    moved = jax.vmap(times, (0, 0, None))(before, squares, 2 * np.arange(len(series)) * series)
    slopes = jnp.sum(moved * after, axis=1) + z * jnp.sum(slope * whole, axis=0)
    return jnp.sum(outer * whole, axis=0), slopes


def heights(edges: Edges, order: int) -> Array:
    """What each edge of a chunk adds to f at the unit vector that is even on its nodes."""
    return edges.weights * sizes_of(edges).astype(edges.weights.dtype) ** (1 - order / 2)


@ops.ranks.register(Mixed)
def _(tensor: Mixed) -> list[int]:
    return [3] * len(tensor.least) + [2] * len(tensor.least) + [1]


@ops.magnitude.register(Mixed)
def _(tensor: Mixed) -> Array:
    # The entries say little: at a high order f is tiny unless some edge is small.
    each = (jax.vmap(heights, (0, None))(block, tensor.order) for block in tensor.blocks())
    top = functools.reduce(jnp.maximum, map(num.largest, each))
    return jnp.where((top == 0) & (exponents.peak(tensor.values) != 0), jnp.nan, top)


@ops.scaled.register(Mixed)
def _(tensor: Mixed, factor: Array) -> Mixed:
    return replace(tensor, values=exponents.times(tensor.values, factor))


ops.flushed.register(Mixed, ops.negligible)


@ops.column_size.register(Mixed)
def _(tensor: Mixed) -> int:
    # All chunks count, though one is held at a time: the search takes this for the cost too.
    slots = sum(math.prod(nodes.shape) for nodes in tensor.nodes)
    return slots * (tensor.order // 2 + 1) + 4 * tensor.dim


@convert.can_pack.register(Mixed)
def _(tensor: Mixed) -> bool:
    edges = sum(math.prod(places.shape) for places in tensor.places)
    return edges * 2 ** (tensor.order - 1) <= _EXPANDED_ROWS


@convert.pack.register(Mixed)
def _(tensor: Mixed) -> tuple[Packed, Array]:
    rows, entries, r = [], [], tensor.order
    for block, least in zip(tensor.blocks(), tensor.least, strict=True):
        nodes = block.nodes.swapaxes(1, 2).reshape(block.weights.size, -1)
        sizes = jnp.sum(nodes >= 0, axis=1, dtype=jnp.int32)
        for size in range(least, nodes.shape[1] + 1):
            extra = itertools.combinations_with_replacement(range(size), r - size)
            picks = np.array([(*range(size), *more) for more in extra], np.int32)
            weights = jnp.where(sizes == size, block.weights.ravel(), 0)
            found = jnp.sort(jnp.maximum(nodes, 0)[:, picks], axis=-1)
            # The ratio is 1, unless an edge names a node twice.
            ratio = monomials.orderings(np.sort(picks)) / monomials.orderings(found)
            rows.append(found.reshape(-1, r))
            entries.append((weights[:, None] * (ratio * (size / _onto(r, size)))).ravel())
    indices, values = jnp.concatenate(rows), jnp.concatenate(entries).astype(tensor.dtype)
    packed, error = convert.pack(Sparse(indices, values, tensor.dim))
    sizes = ops.norm(convert.pack(Sparse(indices, jnp.abs(values), tensor.dim))[0])
    return packed, error + num.rounding(2 * r + 4, tensor.dtype) * sizes


def _before(factors: Array) -> Array:
    """The product of the rows before each row."""
    return control.scan(lambda done, row: (done * row, done), jnp.ones_like(factors[0]), factors)[1]


def _onto(order: int, size: int) -> int:
    """The number of tuples that use each of `size` nodes."""
    return sum((-1) ** j * math.comb(size, j) * (size - j) ** order for j in range(size + 1))


@functools.cache
def _tables(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The series of sinh(τs)/(τs) in s², and for each size the weights of a filling's terms.

    τ cancels between them. It keeps both within the range of float32.
    """
    tau, count = Fraction(order, 3), order // 2 + 1
    series = [float(tau ** (2 * k) / math.factorial(2 * k + 1)) for k in range(count)]
    table = np.zeros((order + 1, count))
    for size in range(1, order + 1):
        rest = order - size
        lead = Fraction(size, 2) ** rest * size * math.factorial(order - 1) / _onto(order, size)
        for k in range(rest // 2 + 1):
            table[size, k] = lead / (math.factorial(rest - 2 * k) * tau ** (2 * k))
    return np.array(series), table


def _ranges(counts: list[int]) -> list[tuple[int, int]]:
    """Which sizes share a block, where they all cost as much as the widest and the emptiest."""

    def cost(low: int, high: int) -> int:
        return sum(counts[low : high + 1]) * high * ((len(counts) - 1 - low) // 2 + 2) ** 2

    ranges: list[tuple[int, int]] = []
    for size in np.flatnonzero(counts).tolist():
        low = ranges[-1][0] if ranges else size
        apart = sum(cost(each, each) for each in range(low, size + 1))
        if ranges and cost(low, size) <= 1.5 * apart + _WASTE:
            ranges[-1] = low, size
        else:
            ranges.append((size, size))
    return ranges


def _block(
    members: np.ndarray, sizes: np.ndarray, firsts: np.ndarray, low: int, high: int
) -> tuple[Array, Array]:
    """The nodes of the edges with sizes in a range, and the places of their weights."""
    chosen = np.flatnonzero((sizes >= low) & (sizes <= high))
    # A few shapes serve all counts, so that similar hypergraphs share their programs.
    step = max(64, 2 ** (len(chosen).bit_length() - 3))
    total = -(-len(chosen) // step) * step
    width = min(total, max(_CHUNK, -(-total // _MOST_CHUNKS)))
    total = -(-total // width) * width
    nodes, places = np.full((high, total), -1, np.int32), np.zeros(total, np.int32)
    places[: len(chosen)], firsts, sizes = chosen, firsts[chosen], sizes[chosen]
    for place, row in enumerate(nodes[:, : len(chosen)]):
        row[:] = members.take(firsts + place, mode="clip")
        row[sizes <= place] = -1
    chunks = np.ascontiguousarray(nodes.reshape(high, -1, width).swapaxes(0, 1))
    return num.on_device(chunks), num.on_device(places.reshape(-1, width))


def _check(members: np.ndarray, sizes: np.ndarray, weights: tuple[int, ...], dim: int) -> None:
    if not all(each.ndim == 1 and each.dtype.kind in "iu" for each in (members, sizes)):
        raise TypeError("members and sizes must be lists of integers")
    if not (len(sizes) and 1 <= sizes.min() <= sizes.max() <= MAX_SIZE):
        raise ValueError(f"an edge has from 1 to {MAX_SIZE} nodes; leave out the others")
    if sizes.sum() != len(members) or weights[-1:] != sizes.shape:
        raise ValueError("the sizes must add up to the number of members, with a weight for each")
    if not 0 <= members.min() <= members.max() < min(dim, 2**31 - 1):
        raise ValueError(f"a node is outside 0 to {dim - 1}; count from 0, or raise dim")
