"""The search for one form, by the regime that `solvers/regimes.py` puts it in."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.bounds import dense
from jaxeig.engine.problem import Options, Proof
from jaxeig.engine.stages import optimised, stage, when
from jaxeig.linalg import lapack
from jaxeig.problems import climbing
from jaxeig.problems.climbing import Found
from jaxeig.problems.sphere.work import Work
from jaxeig.solvers import regimes, spike, starts
from jaxeig.solvers.newton import Point
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.dense import Dense
from jaxeig.tensors.packed import Unfolded


@stage
def closed_form(form: AbstractTensor) -> tuple[Point, Array, Proof]:
    """For order 1 the maximum is a norm, and for dimension 1 the sphere is two points.

    Returns the point, ‖A‖_F and a proof.
    """
    first = jnp.zeros(form.dim, form.dtype).at[0].set(1)
    gradient = form.contract(first)
    norm = num.length(gradient)
    x = jnp.where(norm > 0, num.unit(gradient), first) if form.order % 2 else first
    value = jnp.sum(x * gradient)
    point = Point(x, value, num.length(gradient - value * x), jnp.bool_(True), jnp.int32(0))
    bound = value + 2 * num.rounding(form.dim, x.dtype) * norm
    return point, norm, Proof(bound, dict(multiplier=gradient[None]))


def of_packed(work: Work, options: Options, limit: Array, live: Array | None, quick: bool) -> Point:
    """With `quick`, the caller's storage is the cheaper one to search."""
    form, seed = work.form, options.seed
    assert isinstance(form, Unfolded)
    if form.order == 2:
        return climbing.polish(form, _diagonalise(form))
    guesses = _guess(form, work.source, work.start, None, seed, live)
    if quick:
        assert work.source is not None
        with optimised():
            found = climbing.search(work.source, guesses, seed, limit, live)
    elif regimes.takes_fixed_steps(form):
        found = climbing.with_fixed_steps(form, guesses, seed, limit)
    else:
        with optimised(regimes.searches_long(form)):
            found = _narrow_first(form, guesses, seed, limit, live)
    return climbing.polish(form, found.vector, found.steps)


def _narrow_first(form: Unfolded, guesses: Array, seed: Array, limit: Array, live: Any) -> Found:
    search = functools.partial(climbing.search, form, guesses, seed, limit, live)
    if form.dtype == np.float32:
        return search()
    found = search(narrow=True)
    return when(found.unsure, lambda: search(found), found)


def from_starts(
    work: Work, options: Options, limit: Array, live: Array | None, leads: Array | None = None
) -> Found:
    """The multistart search on the caller's storage. `leads` are starts from earlier stages."""
    guesses = _guess(work.form, work.source, work.start, leads, options.seed, live)
    with optimised():
        return climbing.search(work.form, guesses, options.seed, limit, live)


def among_spikes(
    work: Work, options: Options, limit: Array, lead: Array
) -> tuple[Found, Array | None]:
    """For a large array: a lone spike, or else the search. Also returns any Gram matrix."""
    form = work.form
    assert isinstance(form, Dense) and work.slices is not None

    def from_gram() -> tuple[Found, Array]:
        found, gram, leads = _find_spikes(form, lead, work.start)
        rest = when(found.unsure, lambda: from_starts(work, options, limit, None, leads), found)
        return rest, gram

    if not regimes.estimates_gram(form.order, options.certify):
        return from_gram()
    found = _estimate_spike(form, work.slices, work.start)
    return when(found.unsure, lambda: from_gram()[0], found), None


@stage
def _diagonalise(form: Unfolded) -> Array:
    return lapack.eigh(form.matrix)[1][:, -1]


@stage
def _guess(
    form: AbstractTensor,
    source: AbstractTensor | None,
    start: Array | None,
    leads: Array | None,
    seed: Array,
    live: Array | None,
) -> Array:
    return climbing.as_starts([leads, start, starts.all_guesses(form, source, seed, live)], live)


@stage
def _estimate_spike(form: Dense, slices: Array, start: Array | None) -> Found:
    vector, alone = spike.from_slices(form, slices, start)
    return Found(vector, jnp.int32(0), ~alone)


@stage
def _find_spikes(form: Dense, lead: Array, start: Array | None) -> tuple[Found, Array, Array]:
    gram = dense.gram(form)
    vectors, alone = spike.from_gram(form, gram, start)
    return Found(vectors[:, 0], jnp.int32(0), ~alone), gram, jnp.column_stack([lead, vectors])
