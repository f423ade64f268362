"""max f on Σ|xᵢ|^d = 1 for a tensor with no negative entry, which needs no search.

At any x > 0 the largest of the ratios (A x^(d−1))ᵢ / xᵢ^(d−1) is a bound (Collatz and Wielandt).
On each connected component one x makes them all equal, and x ← x·ratios^(1/d) converges to it: the
iteration of Ng, Qi and Zhou (2009), damped. It works on u = log x, since x^(d−1) underflows.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeig._support import control, modes
from jaxeig._support import numerics as num
from jaxeig._support.pytree import Node, replace
from jaxeig.engine import padding
from jaxeig.engine.problem import Estimate, Options, Problem, Proof, Prover, Scaling, failing
from jaxeig.engine.solution import Status
from jaxeig.engine.stages import stage
from jaxeig.linalg import anderson
from jaxeig.solvers.newton import Point
from jaxeig.tensors import convert, mixed, monomials, ops
from jaxeig.tensors.base import AbstractTensor, Scaled
from jaxeig.tensors.mixed import Edges, Mixed
from jaxeig.tensors.monomials import add_up, take
from jaxeig.tensors.sparse import Sparse

MAX_ENTRIES = 2**22  # distinct ones, of a tensor that does not come as a list
_MAX_STEPS = 20_000


class Graph(Node):
    """A tensor as weighted edges. Each of `least` is a size, or 0 for edges with no filling."""

    static_fields = ("order", "dim", "least")

    def __init__(self, blocks: tuple[Edges, ...], least: tuple[int, ...], like: Any) -> None:
        self.blocks, self.least, self.order, self.dim = blocks, least, like.order, like.dim

    def fold(self, step: Any, total: Any) -> Any:
        return mixed.over_chunks(step, self.blocks, self.least, total)

    def times(self, factor: Array) -> "Graph":
        blocks = tuple(Edges(nodes, weights * factor) for nodes, weights in self.blocks)
        return replace(self, blocks=blocks)


def can_list(tensor: AbstractTensor) -> bool:
    """Whether the entries can be had."""
    if isinstance(tensor, Scaled):
        return can_list(tensor.tensor)
    few = monomials.count(tensor.dim, tensor.order) <= MAX_ENTRIES
    return isinstance(tensor, Sparse | Mixed) or (few and convert.can_pack(tensor))


def as_graph(tensor: AbstractTensor) -> tuple[Graph, Array]:
    """The edges, and how far listing them may have moved f on Σ|xᵢ|^d = 1."""
    n, d = tensor.dim, tensor.order

    def flushed(values: Array, count: Any) -> Array:
        """Subnormal numbers count as zero."""
        return jnp.any(values != 0) * (
            jnp.finfo(tensor.dtype).tiny * jnp.asarray(count, values.dtype)
        )

    if isinstance(tensor, Scaled):
        graph, error = as_graph(tensor.tensor)
        count = sum(block.nodes.size for block in graph.blocks)
        return graph.times(tensor.factor), error * jnp.abs(tensor.factor) + flushed(
            tensor.factor, count
        )
    if isinstance(tensor, Mixed):
        lost = flushed(tensor.values, tensor.values.size)
        return Graph(tensor.blocks(), tensor.least, tensor), lost
    if isinstance(tensor, Sparse):
        rows, values = jnp.sort(tensor.indices, axis=1), tensor.values
        error = jnp.zeros((), tensor.dtype)
        values = jnp.where((rows[:, 0] >= 0) & (rows[:, -1] < n), values, jnp.nan)
        rows, values = jnp.pad(jnp.clip(rows, 0, n - 1), ((0, 1), (0, 0))), jnp.pad(values, (0, 1))
    else:
        scale = num.power_of_two(lax.stop_gradient(ops.magnitude(tensor)))
        packed, error = convert.pack(ops.scaled(tensor, 1 / scale))
        rows = lax.optimization_barrier(jnp.asarray(monomials.tuples(n, d)))
        values, error = packed.entries * scale, error * scale * max(n ** (d / 2 - 1), 1)
    counts = (monomials.orderings(rows) / d).astype(tensor.dtype)
    edges = Edges(rows.T[None], (values * counts)[None])
    return Graph((edges,), (0,), tensor), error + flushed(values, jnp.sum(counts))


class Work(NamedTuple):
    graph: Graph  # with weights of order one that are not negative
    start: Array | None
    turn: Array  # at an odd order, the sign of the vector


class Place(NamedTuple):
    """What the derivative needs beside the vector, whose small entries underflow."""

    logs: Array
    roots: Array
    fits: Array


class Perron(Problem[Work]):
    """`live` is the number of nodes that are not padding, if some may be."""

    def __init__(self, tensor: AbstractTensor, live: Any = None) -> None:
        self.tensor, self.live = tensor, live

    @property
    def is_even(self) -> bool:
        return False  # the vector has one sign

    @property
    def is_odd(self) -> bool:
        return True  # with entries of one sign, so has the greatest |f|

    def padded(self, options: Options) -> Self:
        """With idle nodes and weights, so that hypergraphs of about one size share programs."""
        tensor = self.tensor
        if isinstance(tensor, Mixed):
            count = _bucket(tensor.values.shape[-1])
            tensor = replace(tensor, values=padding.extended(tensor.values, -1, count))
        elif (
            not isinstance(tensor, Sparse)
            or np.max(np.asarray(tensor.indices), initial=0) >= tensor.dim
        ):
            return self
        wider = replace(tensor, dim=_bucket(tensor.dim))
        return replace(self, tensor=wider, live=np.int32(tensor.dim))

    def prepare(self, sign: Array, options: Options) -> tuple[Work, Scaling]:
        return _prepare(self.tensor, options.x0, which=options.which)

    def search(self, work: Work, options: Options) -> tuple[Work, Estimate]:
        roots = _connect(work.graph)
        end = _iterate(work.graph, roots, work.start)
        estimate = _report(work.graph, work.turn, roots, end, self.live)
        return work, estimate if options.certify else estimate._replace(bound=None, proofs=None)

    def provers(self, work: Work, options: Options) -> Iterable[Prover]:
        return ()  # the iteration gives its own bound

    def tangent(self, value: Array, vector: Array, sense: Any, extra: Any) -> tuple[Array, Array]:
        n = len(vector)
        return follow(self.tensor, value, vector, extra.logs[:n], extra.roots[:n])


def _bucket(size: int) -> int:
    step = max(128, 2 ** (size.bit_length() - 3))
    return -(-size // step) * step


@stage
def fits(tensor: AbstractTensor, *, which: str) -> Array:
    """Whether the iteration solves it."""
    return _prepare(tensor, None, which=which)[1].status != Status.BOTH_SIGNS.value


@stage
def _prepare(tensor: AbstractTensor, x0: Array | None, *, which: str) -> tuple[Work, Scaling]:
    """Scale the weights, and turn their sign to plus."""
    graph, error = as_graph(tensor)
    weights = jnp.concatenate([block.weights.ravel() for block in graph.blocks])
    high, low = jnp.max(weights), jnp.min(weights)
    finite = jnp.all(jnp.isfinite(weights)) & (x0 is None or jnp.all(jnp.isfinite(x0)))
    flip = jnp.where(low < 0, -1, 1).astype(weights.dtype)
    suits = (low >= 0) | (high <= 0)
    if tensor.order % 2 == 0 and which != "magnitude":
        suits = low >= 0 if which == "largest" else high <= 0
    scale = num.power_of_two(jnp.maximum(high, -low))
    status = failing(~finite, Status.NONFINITE, failing(~suits, Status.BOTH_SIGNS))
    graph = graph.times(jnp.where(status == 0, flip / scale, 0))
    # At an odd order, −x serves for the other sign.
    sign = dict(largest=jnp.abs(flip), smallest=-jnp.abs(flip), magnitude=flip)[which]
    start = None
    if x0 is not None:  # any positive start will do, so a zero becomes a small score
        start = jnp.log(jnp.maximum(jnp.abs(num.direction(x0)), num.eps(flip.dtype) ** 0.5))
    error = jnp.where(error > 0, jnp.maximum(error / scale, jnp.finfo(flip.dtype).tiny), error)
    return Work(graph, start, sign * flip), Scaling(sign, scale, error, status)


@stage
def _connect(graph: Graph) -> Array:
    """The least node of each node's component. Trees hook onto lower ones, and are flattened."""

    def hook(roots: Array, edges: Edges, _: int) -> Array:
        joined = (edges.nodes >= 0) & (edges.weights != 0)
        found = mixed.gather(roots, edges)
        lowest = jnp.min(jnp.where(joined, found, graph.dim), axis=0)
        return roots.at[found].min(jnp.where(joined, lowest, found), mode="promise_in_bounds")

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        roots = graph.fold(hook, state[0])
        roots = take(roots, take(roots, roots))
        return roots, jnp.any(roots != state[0])

    start = jnp.arange(graph.dim, dtype=jnp.int32), jnp.bool_(True)
    return control.while_loop(lambda state: state[1], advance, start)[0]


def ratios(graph: Graph, u: Array) -> Array:
    """(A x^(d−1))ᵢ / xᵢ^(d−1) at x = e^u."""
    d = graph.order

    def terms(edges: Edges, least: int) -> Array:
        drops = _drops(u, edges)
        exponents, weights = jnp.sum(drops, axis=0) - d * drops, edges.weights
        if least:
            x, sizes = jnp.where(edges.nodes >= 0, jnp.exp(drops), 0), mixed.sizes_of(edges)
            unit = lax.stop_gradient(jnp.maximum(jnp.sum(x, axis=0), 1))
            value, slopes = mixed.filling(x / unit, sizes, d, least)
            exponents += (d - sizes) * jnp.log(unit / sizes)
            weights *= value + slopes
        # Across an edge of weight zero, scores may differ by any amount.
        exponents = jnp.where((edges.weights == 0) & (exponents > 60), 0, exponents)
        return weights * jnp.exp(exponents)

    return mixed.at_nodes(terms, graph.blocks, graph.least, u)


class _End(NamedTuple):
    logs: Array
    quotients: Array
    settled: Array
    steps: Array


@stage
def _iterate(graph: Graph, roots: Array, start: Array | None) -> _End:
    d, dtype = graph.order, graph.blocks[0].weights.dtype
    counts = take(add_up(jnp.ones(graph.dim, dtype), roots, graph.dim), roots)

    def move(u: Array) -> tuple[Array, Array]:
        found = ratios(graph, u)
        logs = jnp.log(jnp.maximum(found, jnp.finfo(dtype).tiny))
        # A component whose ratios are all well below another's is left as it is.
        contends = _highest(logs, roots) >= -1e-3 - jnp.min(_highest(-logs, roots))
        logs -= take(logs, roots)
        step = (logs - _total(logs, roots) / counts) / d
        return jnp.where(contends | jnp.isnan(step), step, 0), found

    zeros, eps = jnp.zeros(graph.dim, dtype), num.eps(dtype)
    first = zeros if start is None else start
    noise = 1e-4 if dtype == np.float32 else 1e-11
    best, count = anderson.fixed_point(move, first, zeros + jnp.nan, 4 * eps, noise, _MAX_STEPS)
    return _End(best.x, best.extra, best.error <= noise, count)


@stage
def _report(graph: Graph, turn: Array, roots: Array, end: _End, live: Array | None) -> Estimate:
    """Components that tie for the largest eigenvalue share Σ xᵢ^d equally. The rest get zero."""
    d, n, (logs, quotients, settled, steps) = graph.order, graph.dim, end
    slack = _rounding(graph, logs)
    logs -= _highest(logs, roots)
    masses = jnp.exp(d * logs)
    totals, peaks = _total(masses, roots), _highest(quotients, roots)
    values = peaks - _total(masses * (peaks - quotients), roots) / totals
    real = jnp.arange(n) < (n if live is None else live)
    tie = jnp.minimum(jnp.max(slack), 1024 * num.eps(logs.dtype))
    wins = (values >= jnp.max(values) * (1 - tie)) & real
    winners = jnp.sum(wins & (roots == jnp.arange(n)), dtype=logs.dtype)
    x = jnp.where(wins, jnp.exp(logs - jnp.log(totals * winners) / d), 0)
    value = jnp.sum(jnp.where(wins & (roots == jnp.arange(n)), values, 0)) / winners
    top = jnp.max(quotients * jnp.exp(slack))
    residual = num.length(x ** (d - 1) * (quotients - value))
    point = Point(x * turn if d % 2 else x, value, residual, settled, steps)
    proofs = {"Collatz-Wielandt": Proof(top, dict(logs=logs))}
    return Estimate(point, 0 * value, top, proofs, Place(logs, roots, jnp.bool_(True)))


def follow(
    tensor: AbstractTensor, value: Array, vector: Array, logs: Array, roots: Array
) -> tuple[Array, Array]:
    """The pair as it moves with the tensor. Scores of zero stay zero."""
    graph = as_graph(tensor)[0]
    size = lax.stop_gradient(jnp.where(value == 0, 1, value))
    sizes = functools.reduce(jnp.add, (jnp.sum(block.weights) for block in graph.blocks))
    graph = graph.times(jnp.where(sizes < 0, -1, 1) / jnp.abs(size))
    # `gain` and `moved` are 0, and their derivatives those of log λ and log x.
    gain, moved = _follow(graph, logs, jnp.abs(vector) ** graph.order, roots, vector != 0)
    return value * jnp.exp(gain), vector * jnp.exp(moved)


@jax.custom_jvp
def _follow(graph: Graph, logs: Array, masses: Array, roots: Array, wins: Array) -> Any:
    return jnp.zeros((), logs.dtype), jnp.zeros_like(logs)


@_follow.defjvp
@modes.standard
def _follow_jvp(primals: Any, tangents: Any) -> Any:
    """Differentiate log ratios = log λ.

    `implicit.follow` would solve for x, with rows that scale as xᵢ^(d−2), and lose every small
    score. In u the matrix is I − P for a random walk P, whose steady state is xᵢ^d.
    """
    (gain, moved), (graph, logs, masses, roots, wins) = _follow(*primals), primals
    d, u, masses = graph.order, logs + moved, masses * jnp.exp(graph.order * moved)
    shares = masses / jnp.where(wins, _total(masses, roots), 1)

    def logarithms(graph: Graph, u: Array) -> Array:
        found = ratios(graph, u)
        return jnp.log(jnp.where(wins & (found > 0), found, 1)) / d

    def operator(v: Array) -> Array:
        slope = jax.jvp(functools.partial(logarithms, graph), (u,), (v,))[1]
        return jnp.where(wins, _total(shares * v, roots) - slope, v)

    push = jax.jvp(lambda graph: logarithms(graph, u), (graph,), (tangents[0],))[1]
    right = push - _total(shares * push, roots)
    d_moved = lax.custom_linear_solve(operator, right, _solve, _solve)
    return (gain, moved), (d * jnp.sum(masses * push), d_moved)


def _solve(operator: Any, right: Array) -> Array:
    scale, eps = num.power_of_two(jnp.max(jnp.abs(right))), num.eps(right.dtype)

    def move(v: Array) -> tuple[Array, None]:
        return right / scale - operator(v), None

    best, _ = anderson.fixed_point(move, 0 * right, None, 4 * eps, eps**0.6, _MAX_STEPS)
    return best.x * scale


def _drops(u: Array, edges: Edges) -> Array:
    """u at each node of a chunk, less the highest on its edge. Zero past the end."""
    found = jnp.where(edges.nodes >= 0, mixed.gather(u, edges), jnp.finfo(u.dtype).min)
    return jnp.where(edges.nodes >= 0, found - lax.stop_gradient(jnp.max(found, axis=0)), 0)


def _rounding(graph: Graph, u: Array) -> Array:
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


def _total(x: Array, roots: Array) -> Array:
    """The sum over each node's component."""
    return take(add_up(x, roots, len(x)), roots)


def _highest(x: Array, roots: Array) -> Array:
    return take(x.at[roots].max(x, mode="promise_in_bounds"), roots)
