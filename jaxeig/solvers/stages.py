"""The stages of the search. `core/plan.py` says what the fields of the state are."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig._support import numerics as num
from jaxeig._support.stages import State
from jaxeig.bounds import dense
from jaxeig.solvers import compress, newton, search, spike, starts, tiny
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.dense import Dense
from jaxeig.tensors.packed import Unfolded


def closed_form(work: AbstractTensor, bound: Array, *, certify: bool) -> State:
    """For order 1 the maximum is a norm, and for dimension 1 the sphere is two points."""
    first = jnp.zeros(work.dim, work.dtype).at[0].set(1)
    gradient = work.contract(first)
    norm = num.length(gradient)
    x = jnp.where(norm > 0, num.unit(gradient), first) if work.order % 2 else first
    value = jnp.sum(x * gradient)
    pair = newton.Polished(
        x, value, num.length(gradient - value * x), jnp.bool_(True), jnp.int32(0)
    )
    bound = value + 2 * num.rounding(work.dim, x.dtype) * norm if certify else bound
    return dict(pair._asdict(), bound=bound, norm=norm)


def stay(start: Array) -> State:
    return dict(vector=start)


def diagonalise(work: Unfolded) -> State:
    return dict(vector=jnp.linalg.eigh(work.matrix)[1][:, -1])


def grid(work: Unfolded, start: Array | None) -> State:
    return tiny.search(work, start)._asdict()


def is_rough(converged: Array) -> Array:
    return ~converged


def guess(
    work: AbstractTensor,
    source: AbstractTensor | None,
    start: Array | None,
    leads: Array | None,
    seed: Array,
    live: Array | None,
) -> State:
    known = [leads, start, starts.all_guesses(work, source, seed, live)]
    guesses = starts.masked(jnp.column_stack([x for x in known if x is not None]), live)
    return dict(guesses=guesses / num.power_of_two(jnp.max(jnp.abs(guesses), axis=0)))


def sprint(quick: Unfolded, guesses: Array, seed: Array) -> State:
    x, steps, unsure = search.sprint(*_narrow((quick, guesses)), seed)
    return dict(vector=x.astype(quick.dtype), steps=steps, unsure=unsure)


def race(
    quick: AbstractTensor,
    guesses: Array,
    steps: Array,
    seed: Array,
    limit: Array,
    live: Array | None,
    *,
    rough: bool = False,
) -> State:
    """`rough` is in float32: twice as fast, and enough unless it cannot tell two maxima apart."""
    problem = _narrow((quick, guesses)) if rough else (quick, guesses)
    x, more, tied = search.race(*problem, seed, limit, live)
    return dict(vector=x.astype(quick.dtype), steps=steps + more, unsure=tied)


def is_unsure(unsure: Array) -> Array:
    return unsure


def defend(guesses: Array, vector: Array) -> State:
    """The winner so far leads the next race."""
    return dict(guesses=jnp.column_stack([vector, guesses]))


def polish(work: AbstractTensor, vector: Array, steps: Array) -> State:
    pair = newton.polish(work, vector)
    return pair._replace(steps=steps + pair.steps)._asdict()


def sketch(work: AbstractTensor, seed: Array, *, rank: int) -> State:
    return _sketched(work, *compress.sketch(work, seed, rank))


def sketch_slices(work: Dense, slices: Array, seed: Array, *, rank: int) -> State:
    state = _sketched(work, *compress.sketch_slices(work, slices, seed, rank))
    return dict(state, gram=jnp.full((work.dim, work.dim), jnp.nan, work.dtype))


def _sketched(work: AbstractTensor, basis: Array, low: Array) -> State:
    blank = dict(vector=jnp.zeros(work.dim, work.dtype), unsure=jnp.bool_(True))
    return dict(blank, basis=basis, low=low)


def is_low(low: Array) -> Array:
    return low


def lead(vector: Array) -> State:
    """What the core gave, or zero, leads the race on the whole tensor."""
    return dict(leads=vector[:, None])


def glance(work: Dense, slices: Array, vector: Array, start: Array | None) -> State:
    found, alone = spike.glance(work, slices, start)
    return dict(vector=jnp.where(alone, found, vector), unsure=~alone)


def spikes(work: Dense, vector: Array, start: Array | None) -> State:
    gram = dense.gram(work)
    found, alone = spike.survey(work, gram, start)
    leads = jnp.column_stack([vector, found])
    return dict(gram=gram, leads=leads, vector=found[:, 0], unsure=~alone)


def _narrow(tree: tuple[AbstractTensor, Array]) -> tuple[AbstractTensor, Array]:
    return jax.tree.map(lambda x: x.astype(jnp.float32) if x.dtype == jnp.float64 else x, tree)
