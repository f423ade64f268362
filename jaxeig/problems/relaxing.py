"""The provers of the semidefinite relaxation, which every problem on spheres shares.

`offset` is a constant that the caller's function has beside the form. It enters the tolerance.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.bounds import splitting
from jaxeig.bounds.relaxation import MAX_HIGHER_SIDE, Relaxation, Space
from jaxeig.bounds.splitting import State
from jaxeig.engine.problem import Proof, Prover
from jaxeig.engine.stages import choose, repeat, scalarwise, stage, unless, when
from jaxeig.solvers import newton
from jaxeig.solvers.newton import Point
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.polynomial import Homogenised

_SLICE_ENTRIES = 2**22  # of all the matrices that a slice of steps diagonalises: about a second


def provers(form: AbstractTensor, spaces: Iterable[Space], offset: Any = None) -> Iterator[Prover]:
    """At each level that is affordable: prove the point in hand, then minimise the bound."""
    for level, space in enumerate(spaces):
        if level and space.side > MAX_HIGHER_SIDE:
            return
        # The interior-point method is accurate enough alone; a search only saves it time.
        if space.aligns and not (level and space.is_small):
            search = functools.partial(prove, form, offset, space=space, level=level)
            yield Prover(f"splitting {level}", search)
        relax = functools.partial(_relax, form, offset, space=space, level=level)
        yield Prover(f"relaxation {level}", relax, moves=True)


def witness(space: Space, multiplier: Array, level: int = 0) -> dict[str, Array]:
    numbers = dict(space.description(), level=level).items()
    return dict(multiplier=multiplier) | {name: jnp.asarray(x, jnp.int32) for name, x in numbers}


def prove(
    form: AbstractTensor,
    offset: Any,
    point: Point,
    *,
    space: Space,
    level: int,
    search: bool = True,
) -> Proof:
    """From a multiplier that is aligned with the point: without `search`, the nearest one."""
    # Where the interior-point method can take over, a long search costs more than it saves.
    steps = search * (30 if space.is_small else 200)
    end = _in_slices(form, offset, point, space, steps)
    return _prove(form, offset, point, end, space=space, level=level, steps=steps)


@stage
def _prove(
    form: AbstractTensor,
    offset: Any,
    point: Point,
    end: Any,
    *,
    space: Space,
    level: int,
    steps: int,
) -> Proof:
    problem, tolerance = Relaxation(space, form), _tolerance(form, offset, point)
    bound, multiplier = problem.prove(point.vector, point.value, tolerance, steps, end)
    return Proof(bound, witness(space, multiplier, level))


@stage
def closed_form(form: AbstractTensor, point: Point, *, space: Space) -> Proof:
    """From multipliers that need no point."""
    tolerance = _tolerance(form, None, point)
    bound, multiplier = Relaxation(space, form).closed_form(point.value, tolerance)
    return Proof(bound, witness(space, multiplier))


def _relax(form: AbstractTensor, offset: Any, point: Point, *, space: Space, level: int) -> Proof:
    end = _in_slices(form, offset, point, space, None)
    proof, due = _minimise(form, offset, point, end, space=space, level=level)
    if space.is_small or not space.aligns:
        return proof

    def again() -> Proof:  # splitting is not accurate enough to prove a point that it has found
        assert proof.point is not None
        new = prove(form, offset, proof.point, space=space, level=level)
        return choose(_is_less(new.bound, proof.bound), new._replace(point=proof.point), proof)

    return when(due, again, proof)


@stage
def _minimise(
    form: AbstractTensor, offset: Any, point: Point, end: Any, *, space: Space, level: int
) -> tuple[Proof, Array]:
    """Also returns whether the dual has led to a higher point, which the bound does not meet."""
    tolerance = _tolerance(form, offset, point)
    bound, multiplier, dual = Relaxation(space, form).minimise(point.value, tolerance, end)
    found = newton.polish(form, space.read(form, dual))
    due = (found.value - point.value > tolerance / 8) & (bound - found.value > tolerance * 2 / 3)
    return Proof(bound, witness(space, multiplier, level), found), due


def _in_slices(
    form: AbstractTensor, offset: Any, point: Point, space: Space, steps: int | None
) -> State | None:
    """A long splitting on known arrays, with pauses at which Ctrl-C acts. `steps` is a proof's."""
    longest = space.max_steps if steps is None else steps
    if num.is_traced(point) or space.is_small or longest * space.side**2 <= 2 * _SLICE_ENTRIES:
        return None
    return repeat(
        lambda state: unless(state.done),
        lambda state: _split(form, offset, point, state, space=space, steps=steps),
        splitting.start(space.side, point.value.dtype, dual=steps is None),
    )


@stage
def _split(
    form: AbstractTensor,
    offset: Any,
    point: Point,
    state: State,
    *,
    space: Space,
    steps: int | None,
) -> State:
    problem, aim = Relaxation(space, form), (point.value, _tolerance(form, offset, point))
    step = problem.minimising(*aim) if steps is None else problem.proving(point.vector, *aim, steps)
    return splitting.run(step, state, _SLICE_ENTRIES // space.side**2)


@scalarwise
def _is_less(first: Array, second: Array) -> Array:
    return first < second


def _tolerance(form: AbstractTensor, offset: Any, point: Point) -> Array:
    if not isinstance(form, Homogenised):
        return num.tolerance(point.value, ops.norm(form))
    norm = jnp.max(jnp.stack([jnp.abs(offset), *map(ops.norm, form.terms)]))
    return num.tolerance(point.value + offset, norm)
