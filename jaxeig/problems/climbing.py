"""The stages of a search that every problem on spheres shares."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.engine.stages import repeat, scalarwise, stage, when
from jaxeig.solvers import ascent, fixed_steps, multistart, newton, starts
from jaxeig.solvers.newton import Point
from jaxeig.tensors.base import AbstractTensor


class Found(NamedTuple):
    """The best vector so far, the steps that it took, and whether the search should go on."""

    vector: Array
    steps: Array
    unsure: Array


@stage
def polish(form: AbstractTensor, vector: Array, steps: Any = 0) -> Point:
    """Newton steps to full precision. `steps` were taken before them."""
    point = newton.polish(form, vector)
    return point._replace(steps=steps + point.steps)


def by_ascent(
    form: AbstractTensor, solver: ascent.Ascent, start: Any, seed: Array, live: Any = None
) -> Point:
    """What `Ascent` finds."""
    return finish(form, solver, climb(form, solver, start, seed, live))


def finish(form: AbstractTensor, solver: ascent.Ascent, found: Found) -> Point:
    return polish(form, found.vector, found.steps) if solver.polish else _as_it_is(form, found)


@stage
def climb(form: AbstractTensor, solver: ascent.Ascent, start: Any, seed: Array, live: Any) -> Found:
    vector, converged, steps = ascent.best_climb(form, solver, start, seed, live)
    return Found(vector, steps, ~converged)


@stage
def _as_it_is(form: AbstractTensor, found: Found) -> Point:
    return newton.polish(form, found.vector, 0)._replace(converged=~found.unsure, steps=found.steps)


def as_starts(known: list[Array | None], live: Array | None = None) -> Array:
    """Vectors and blocks of them as the columns of one block, each with entries of order one."""
    block = starts.masked(jnp.column_stack([x for x in known if x is not None]), live)
    return block / num.power_of_two(jnp.max(jnp.abs(block), axis=0))


@stage
def search(
    form: AbstractTensor,
    guesses: Array,
    seed: Array,
    limit: Array,
    live: Array | None = None,
    incumbent: Found | None = None,
    *,
    narrow: bool = False,
) -> Found:
    """The multistart search, led by the incumbent if there is one.

    `narrow` is in float32: twice as fast, and enough unless it cannot tell two maxima apart.
    """
    if incumbent is not None:
        guesses = jnp.column_stack([incumbent.vector, guesses])
    problem = _in_float32((form, guesses)) if narrow else (form, guesses)
    x, steps, tied = multistart.search(*problem, seed, limit, live)
    return Found(x.astype(form.dtype), steps + (0 if incumbent is None else incumbent.steps), tied)


def with_fixed_steps(form: AbstractTensor, guesses: Array, seed: Array, limit: Array) -> Found:
    """Rounds of a fixed length in float32. Float64 searches again where they end in a tie."""
    # Every member takes the first round, and a whole chunk is wide enough for a CPU's threads.
    state = _one_round(form, _begin(guesses), seed, limit)
    state = repeat(lambda s: s.open, lambda s: _one_round(form, s, seed, limit), state, alone=True)
    found = Found(state.vector, _steps(state.rounds), state.tied)
    if form.dtype == jnp.float32:
        return found
    found = _widened(found)
    return when(
        found.unsure, lambda: search(form, guesses, seed, limit, None, found), found, alone=True
    )


_begin, _one_round = stage(fixed_steps.begin), stage(fixed_steps.one_round)
_steps = scalarwise(fixed_steps.steps)


@stage
def _widened(found: Found) -> Found:
    return found._replace(vector=found.vector.astype(jnp.float64))


def _in_float32(tree: tuple[AbstractTensor, Array]) -> tuple[AbstractTensor, Array]:
    return jax.tree.map(lambda x: x.astype(jnp.float32) if x.dtype == jnp.float64 else x, tree)
