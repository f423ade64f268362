"""The stages of a search that every problem on spheres shares."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.engine.problem import Estimate, unpolished
from jaxeig.engine.stages import stage, when
from jaxeig.solvers import ascent, multistart, newton, starts
from jaxeig.solvers.multistart import Found
from jaxeig.solvers.newton import Point
from jaxeig.tensors.base import AbstractTensor


@stage
def polish(form: AbstractTensor, vector: Array, steps: Any = 0, wanted: Any = True) -> Point:
    """Newton steps to full precision. `steps` were taken before them."""
    point = newton.polish(form, vector, jnp.where(wanted, newton.MAX_STEPS, 0))
    return point._replace(steps=(steps + point.steps).astype(jnp.int32))


@stage
def ascend(
    form: AbstractTensor, solver: ascent.Ascent, start: Any, seed: Array, live: Any = None
) -> Found:
    """What `Ascent` finds."""
    vector, converged, steps = ascent.best_climb(form, solver, start, seed, live)
    return Found(vector, steps, ~converged)


def after_ascent(
    form: AbstractTensor, solver: ascent.Ascent, found: Found, norm: Array
) -> Estimate:
    if solver.polish:
        return unpolished(found.vector, found.steps, norm)
    point = polish(form, found.vector, found.steps, False)
    return Estimate(point._replace(converged=~found.unresolved), norm)


def as_starts(known: list[Array | None], live: Array | None = None) -> Array:
    """Vectors and blocks of them as the columns of one block, each with entries of order one."""
    block = starts.masked(jnp.column_stack([x for x in known if x is not None]), live)
    return block / num.power_of_two(jnp.max(jnp.abs(block), axis=0))


def in_float32(
    form: AbstractTensor, guesses: Array, seed: Array, limit: Array, live: Any, *, fixed: bool
) -> Found:
    """Search in float32, which is twice as fast. Float64 searches again if that ends in a tie."""
    found = search(form, guesses, seed, limit, live, fixed=fixed, narrow=True)
    if form.dtype == jnp.float32:
        return found
    return when(
        found.unresolved, lambda: search(form, guesses, seed, limit, live, found), found, width=1
    )


@stage
def search(
    form: AbstractTensor,
    guesses: Array,
    seed: Array,
    limit: Array,
    live: Array | None = None,
    incumbent: Found | None = None,
    *,
    fixed: bool = False,
    narrow: bool = False,
) -> Found:
    """Climb from many starts, led by the incumbent if there is one. It is unresolved in a tie.

    `fixed` chooses the stopping rule `FixedSteps`, and `narrow` float32.
    """
    if incumbent is not None:
        guesses = jnp.column_stack([incumbent.vector, guesses])
    work, guesses = jax.tree.map(num.narrowed, (form, guesses)) if narrow else (form, guesses)
    x, steps, tied = multistart.search(work, guesses, seed, limit, live, fixed)
    return Found(x.astype(form.dtype), steps + (0 if incumbent is None else incumbent.steps), tied)
