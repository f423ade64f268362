"""The provers of the semidefinite relaxation, which every problem on spheres shares."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.bounds import splitting
from jaxeig.bounds.relaxation import MAX_HIGHER_SIDE, Relaxation, Space
from jaxeig.bounds.splitting import State
from jaxeig.engine.problem import Candidate, Options, Proof, Prover, Tolerance
from jaxeig.engine.stages import repeat, stage
from jaxeig.solvers import regimes
from jaxeig.solvers.newton import Point
from jaxeig.tensors.base import AbstractTensor

_SLICE_ENTRIES = 2**22  # of all the matrices in a slice of steps: about a second


def provers(
    form: AbstractTensor, spaces: Iterable[Space], splits_first: bool = True
) -> Iterator[Prover]:
    """At each level that is affordable: prove the point in hand, then minimise the bound.

    Without `splits_first`, the caller has the splitting for the first level already.
    """
    for level, space in enumerate(spaces):
        if level and space.side > MAX_HIGHER_SIDE:
            return
        # The interior-point method is accurate enough alone; the splitting only saves it time.
        if space.aligns and (not space.is_small if level else splits_first):
            yield splitting_prover(form, space, _steps(space, True), level)
        minimise = functools.partial(_minimise, form, space=space, level=level)
        yield Prover(f"relaxation {level}", minimise, moves=True, width=1)


def first_splitting(
    form: AbstractTensor, space: Space, options: Options, first: Array | None = None
) -> Prover:
    """For a space so small that a whole chunk queues for its steps."""
    is_followed = options.certify == "full" or options.rtol is not None
    prover = splitting_prover(form, space, _steps(space, is_followed), first=first)
    return prover._replace(width=None)


def for_a_tolerance(form: AbstractTensor, space: Space, options: Options) -> Iterator[Prover]:
    """A tight tolerance is asked of ill-conditioned forms, on which the splitting is slow."""
    if options.rtol is not None and regimes.always_splits(space.side):
        yield from provers(form, [space], splits_first=False)


def _steps(space: Space, is_followed: bool) -> int:
    """Where the interior-point method takes over, a long splitting costs more than it saves."""
    return 40 if is_followed and space.is_small else splitting.MAX_STEPS


def splitting_prover(
    form: AbstractTensor, space: Space, steps: Any, level: int = 0, first: Array | None = None
) -> Prover:
    """Seek a multiplier that is aligned with the point, from `first` if it is given.

    With no steps, that is the closed form.
    """

    def prove(point: Point, tolerance: Tolerance) -> Proof:
        is_fixed, end = isinstance(steps, int), None
        if is_fixed:
            end = _in_slices(form, point, tolerance, space, steps, first)
        # The number is data, unless it is known to be zero: the steps are then left out.
        count: Any = None if is_fixed and not steps else np.int32(steps) if is_fixed else steps
        return _prove(form, point, tolerance, count, end, first, space=space, level=level)

    return Prover(f"splitting {level}", prove)


def witness(space: Space, multiplier: Array, level: int = 0) -> dict[str, Array]:
    numbers = dict(space.description(), level=level).items()
    return dict(multiplier=multiplier) | {name: jnp.asarray(x, jnp.int32) for name, x in numbers}


@stage
def _prove(
    form: AbstractTensor,
    point: Point,
    tolerance: Tolerance,
    steps: Array | None,
    end: State | None,
    first: Array | None,
    *,
    space: Space,
    level: int,
) -> Proof:
    aim = point.vector, point.value, tolerance.at(point.value), 0 if steps is None else steps
    bound, multiplier = Relaxation(space, form).prove(*aim, end, first)
    return Proof(bound, witness(space, multiplier, level))


@stage
def closed_form(form: AbstractTensor, point: Point, tolerance: Tolerance, *, space: Space) -> Proof:
    """From multipliers that need no point."""
    bound, multiplier = Relaxation(space, form).closed_form(point.value, tolerance.at(point.value))
    return Proof(bound, witness(space, multiplier))


def _minimise(
    form: AbstractTensor, point: Point, tolerance: Tolerance, *, space: Space, level: int
) -> Proof:
    end = _in_slices(form, point, tolerance, space, None)
    return _least_bound(form, point, tolerance, end, space=space, level=level)


@stage
def _least_bound(
    form: AbstractTensor, point: Point, tolerance: Tolerance, end: Any, *, space: Space, level: int
) -> Proof:
    """The dual matrix leads to a candidate."""
    aim = point.value, tolerance.at(point.value)
    bound, multiplier, dual = Relaxation(space, form).minimise(*aim, end)
    candidate = Candidate(space.read(form, dual), jnp.int32(0))
    return Proof(bound, witness(space, multiplier, level), candidate)


def _in_slices(
    form: AbstractTensor,
    point: Point,
    tolerance: Tolerance,
    space: Space,
    steps: int | None,
    first: Array | None = None,
) -> State | None:
    """A long splitting on concrete arrays, with pauses at which Ctrl-C acts.

    `steps` is that of a proof, or None to minimise.
    """
    longest = space.max_steps if steps is None else steps
    if num.is_traced(point) or space.is_small or longest * space.side**2 <= 2 * _SLICE_ENTRIES:
        return None
    return repeat(
        lambda state: ~state.done,
        lambda state: _split(form, point, tolerance, state, first, space=space, steps=steps),
        splitting.start(space.side, point.value.dtype),
    )


@stage
def _split(
    form: AbstractTensor,
    point: Point,
    tolerance: Tolerance,
    state: State,
    first: Array | None,
    *,
    space: Space,
    steps: int | None,
) -> State:
    problem, aim = Relaxation(space, form), (point.value, tolerance.at(point.value))
    if steps is None:
        step = problem.minimising(*aim)
    else:
        step = problem.proving(point.vector, *aim, steps, first)
    return splitting.run(step, state, _SLICE_ENTRIES // space.side**2)
