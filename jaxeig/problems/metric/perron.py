"""max f on Σ|xᵢ|^d = 1 for a tensor with no negative entry, which needs no search.

At any x > 0 the largest of the ratios (A x^(d−1))ᵢ / xᵢ^(d−1) is a bound (Collatz and Wielandt).
On each connected component one x makes them all equal, and x ← x·ratios^(1/d) converges to it: the
iteration of Ng, Qi and Zhou (2009), damped. It works on u = log x, since x^(d−1) underflows.
It spreads news by one edge a step, so on a long, thin hypergraph it alternates with the Newton–Noda
steps of Liu, Guo and Lin (2017).
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control, exponents
from jaxeig._support import numerics as num
from jaxeig._support.pytree import replace
from jaxeig.engine import padding
from jaxeig.engine.problem import Estimate, Options, Problem, Proof, Scaling, failing
from jaxeig.engine.solution import Status
from jaxeig.engine.stages import optimised, repeat, stage, when
from jaxeig.linalg import anderson
from jaxeig.problems.metric import perron_derivative
from jaxeig.problems.metric.graph import (
    Graph,
    as_graph,
    highest,
    ratios,
    rounding,
    solved,
    total,
    weighty,
)
from jaxeig.solvers.newton import Point
from jaxeig.tensors import mixed
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.kernels.monomials import take
from jaxeig.tensors.mixed import Edges, Mixed
from jaxeig.tensors.sparse import Sparse

_MAX_STEPS, _ROUND = 20_000, 512  # plain steps: in all, and between two runs of Newton steps
_NEWTON_STEPS, _NEWTON_ROUNDS = 8, 3
_FEW_STEPS = 128  # an iteration that settles within these has no slow mode
_LEAST_SHARE = 1e-3  # of a score, that a Newton step leaves


class ScaledGraph(NamedTuple):
    graph: Graph  # with weights of order one that are not negative
    start: Array | None
    turn: Array  # at an odd order, the sign of the vector


class Place(NamedTuple):
    """What the derivative needs beside the vector, whose small entries underflow."""

    logs: Array
    roots: Array
    fits: Array


class Perron(Problem[ScaledGraph]):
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

    def prepare(self, sign: Array, options: Options) -> tuple[ScaledGraph, Scaling]:
        return _prepare(self.tensor, options.x0, which=options.which)

    def search(self, work: ScaledGraph, options: Options) -> tuple[ScaledGraph, Estimate]:
        roots = _connect(work.graph)

        def advance(end: _End) -> _End:
            with optimised():
                end = when(
                    ~end.accurate & (end.steps > 0),
                    lambda: _newton(work.graph, roots, end),
                    end,
                )
            return _iterate(work.graph, roots, end)

        end = repeat(_is_unfinished, advance, _begin(work.graph, work.start))
        estimate = _report(work.graph, work.turn, roots, end, self.live)
        return work, estimate if options.certify else estimate._replace(bound=None, proofs=None)

    def tangent(self, value: Array, vector: Array, sense: Any, extra: Any) -> tuple[Array, Array]:
        n = len(vector)
        logs, roots = extra.logs[:n], extra.roots[:n]
        return perron_derivative.follow(self.tensor, value, vector, sense, logs, roots)


def _bucket(size: int) -> int:
    step = max(128, 2 ** (size.bit_length() - 3))
    return -(-size // step) * step


@stage
def fits(tensor: AbstractTensor, *, which: str) -> Array:
    """Whether the iteration solves it."""
    return _prepare(tensor, None, which=which)[1].status != Status.BOTH_SIGNS.value


@stage
def _prepare(
    tensor: AbstractTensor, x0: Array | None, *, which: str
) -> tuple[ScaledGraph, Scaling]:
    """Scale the weights, and turn their sign to plus."""
    graph, error, exponent = as_graph(tensor)
    weights = jnp.concatenate([block.weights.ravel() for block in graph.blocks])
    high, low = jnp.max(weights), jnp.min(weights)
    finite = jnp.all(jnp.isfinite(weights)) & (x0 is None or jnp.all(jnp.isfinite(x0)))
    flip = jnp.where(low < 0, -1, 1).astype(weights.dtype)
    suits = (low >= 0) | (high <= 0)
    if tensor.order % 2 == 0 and which != "magnitude":
        suits = low >= 0 if which == "largest" else high <= 0
    limit = jnp.finfo(flip.dtype).maxexp - 2
    kept = jnp.clip(exponent + exponents.of(jnp.maximum(high, -low)), -limit, limit)
    scale, factor = (exponents.power(k, flip.dtype) for k in (kept, exponent - kept))
    status = failing(~finite, Status.NONFINITE, failing(~suits, Status.BOTH_SIGNS))
    graph = graph.times(jnp.where(status == 0, flip * factor, 0))
    # At an odd order, −x serves for the other sign.
    sign = dict(largest=jnp.abs(flip), smallest=-jnp.abs(flip), magnitude=flip)[which]
    start = None
    if x0 is not None:  # any positive start will do, so a zero becomes a small score
        start = jnp.log(jnp.maximum(jnp.abs(num.direction(x0)), num.eps(flip.dtype) ** 0.5))
    error = jnp.where(error > 0, jnp.maximum(error * factor, jnp.finfo(flip.dtype).tiny), error)
    return ScaledGraph(graph, start, sign * flip), Scaling(sign, scale, error, status)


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


class _End(NamedTuple):
    logs: Array  # with the most even ratios, which are the `quotients`
    quotients: Array
    last: Array  # where the iteration goes on. Far from the answer, it need not be better
    settled: Array
    accurate: Array  # where errors spread slowly, even ratios do not show that
    change: Array  # the size of the last Newton step
    steps: Array


@stage
def _begin(graph: Graph, start: Array | None) -> _End:
    zeros, no = jnp.zeros(graph.dim, graph.blocks[0].weights.dtype), jnp.bool_(False)
    first, unknown = zeros if start is None else start, jnp.asarray(jnp.inf, zeros.dtype)
    return _End(zeros, zeros, first, no, no, unknown, jnp.int32(0))


def _is_unfinished(end: _End) -> Array:
    return ~(end.settled & end.accurate) & (end.steps < _MAX_STEPS) & (end.change >= 0)


def _logarithms(found: Array, roots: Array) -> tuple[Array, Array]:
    """Those of the ratios, and the components whose ratios are not all well below another's."""
    logs = jnp.log(jnp.maximum(found, jnp.finfo(found.dtype).tiny))
    return logs, highest(logs, roots) >= -1e-3 - jnp.min(highest(-logs, roots))


@stage
def _iterate(graph: Graph, roots: Array, end: _End) -> _End:
    d, dtype = graph.order, end.last.dtype
    counts = total(jnp.ones(graph.dim, dtype), roots)

    def move(u: Array) -> tuple[Array, Array]:
        found = ratios(graph, u)
        logs, contends = _logarithms(found, roots)
        logs -= take(logs, roots)
        step = (logs - total(logs, roots) / counts) / d
        return jnp.where(contends | jnp.isnan(step), step, 0), found

    eps, noise = num.eps(dtype), 1e-4 if dtype == np.float32 else 1e-11
    most = jnp.where(end.accurate, _MAX_STEPS - end.steps, _ROUND)
    best, last, count = anderson.fixed_point(
        move, end.last, end.last + jnp.nan, 4 * eps, noise, most
    )
    settled, steps = best.error <= noise, end.steps + count
    return _End(
        logs=best.x,
        quotients=best.extra,
        last=jnp.where(settled, best.x, last),
        settled=settled,
        accurate=end.accurate | (steps <= _FEW_STEPS) | (best.error <= 16 * eps) & (steps < _ROUND),
        change=jnp.where(jnp.isnan(best.error), jnp.nan, end.change),
        steps=steps,
    )


@stage
def _newton(graph: Graph, roots: Array, end: _End) -> _End:
    limit = end.steps + _NEWTON_STEPS
    step = functools.partial(_newton_step, graph, roots)
    end = control.while_loop(lambda end: ~end.accurate & (end.steps < limit), step, end)
    return end._replace(accurate=end.accurate | (end.steps >= _NEWTON_ROUNDS * _ROUND))


def _newton_step(graph: Graph, roots: Array, end: _End) -> _End:
    """x ← x·(1 + δ), for A x^(d−1) = λ x^[d−1] linearised at the largest ratio.

    That λ makes the system definite, and keeps 1 + δ positive.
    """
    d, u, eps = graph.order, end.last, num.eps(end.last.dtype)
    found, slope = jax.linearize(lambda u: ratios(graph, u), u)
    scales = jnp.where(_logarithms(found, roots)[1] & (found > 0), weighty(u, roots, d), 0)
    inside = scales > 0
    inverse, masses = jnp.where(inside, 1 / scales, 0), total(scales**2, roots)
    # Next to the nodes that are left out, ratios may be far off. They must not set λ.
    top = jnp.where(inside, highest(jnp.where(scales > _LEAST_SHARE, found, 0), roots), 1)
    units, gaps = scales / top, top - found

    def across(z: Array) -> Array:
        """Without the part that only changes the length of x."""
        return z - scales * total(scales * z, roots) / jnp.where(inside, masses, 1)

    def operator(z: Array) -> Array:
        delta = across(z) * inverse
        image = jnp.where(
            inside, units * ((d - 1) * jnp.maximum(gaps, 0) * delta - slope(delta)), 0
        )
        return across(image)

    right = across(jnp.where(inside, -units * gaps, 0))
    delta = across(solved(operator, right)) * inverse
    step = jnp.log1p(jnp.maximum(delta, _LEAST_SHARE - 1))
    step = jnp.where(jnp.all(jnp.isfinite(step)), step, 0)
    change = jnp.max(jnp.abs(step) * scales)
    # The next step would be about the square of this one, unless rounding has stopped them.
    accurate = (change < eps**0.5) | ((change < eps**0.25) & (change > 0.7 * end.change))
    # Keeping the highest score at 1 leaves the most digits to the differences.
    last = u + step - highest(u + step, roots)
    return end._replace(last=last, accurate=accurate, change=change, steps=end.steps + 1)


@stage
def _report(graph: Graph, turn: Array, roots: Array, end: _End, live: Array | None) -> Estimate:
    """Components that tie for the largest eigenvalue share Σ xᵢ^d equally. The rest get zero."""
    d, n, logs, quotients = graph.order, graph.dim, end.logs, end.quotients
    slack = rounding(graph, logs)
    logs -= highest(logs, roots)
    masses = jnp.exp(d * logs)
    totals, peaks = total(masses, roots), highest(quotients, roots)
    values = peaks - total(masses * (peaks - quotients), roots) / totals
    real = jnp.arange(n) < (n if live is None else live)
    tie = jnp.minimum(jnp.max(slack), 1024 * num.eps(logs.dtype))
    wins = (values >= jnp.max(values) * (1 - tie)) & real
    winners = jnp.sum(wins & (roots == jnp.arange(n)), dtype=logs.dtype)
    x = jnp.where(wins, jnp.exp(logs - jnp.log(totals * winners) / d), 0)
    value = jnp.sum(jnp.where(wins & (roots == jnp.arange(n)), values, 0)) / winners
    top = jnp.max(quotients * jnp.exp(slack))
    residual = num.length(x ** (d - 1) * (quotients - value))
    point = Point(x * turn if d % 2 else x, value, residual, end.settled, end.steps)
    proofs = {"Collatz-Wielandt": Proof(top, dict(logs=logs))}
    return Estimate(point, 0 * value, top, proofs, Place(logs, roots, jnp.bool_(True)))
