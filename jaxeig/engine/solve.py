"""The one solve: the batch, both signs, the search, the proofs, the verdict, the derivative."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig._support.pytree import replace
from jaxeig.engine import driver, implicit, padding, precision, printing
from jaxeig.engine.problem import (
    Cases,
    Estimate,
    Options,
    Problem,
    Scaling,
    Task,
    failing,
)
from jaxeig.engine.proving import polish_and_prove
from jaxeig.engine.solution import Solution, Status
from jaxeig.engine.stages import each, stage, when
from jaxeig.tensors import digits

_CASE_WIDTH = 32  # most batches are all of one case


class Side(NamedTuple):
    """The maximum of sign·f."""

    scaling: Scaling
    estimate: Estimate


class Result(NamedTuple):
    """`sides` is kept only with `Options.keep_proofs`. For `Cases` it has a list for each."""

    solution: Solution | None
    extra: Any = None
    sides: list[Any] | None = None


def solve(
    task: Task,
    options: Options,
    damping: Any = None,
    exact: Task | None = None,
    widens: bool = True,
) -> Solution:
    """Solve each member of a batch, with derivatives.

    `damping` is that of `implicit.Damped`, and `exact` is the result of `precision.exactly`.
    Without `widens`, the work stays in the type of the task.
    """
    fixed = driver.without_derivatives((exact or task, options))
    if widens and precision.is_needed(exact or task, options):
        solution, extra, _ = precision.in_float64(run, *fixed)
    else:
        solution, extra, _ = run(driver.without_derivatives(task), fixed[1])
    assert solution is not None
    printing.remember(solution.certified, options.certify, options.rtol is not None)
    found = solution.value, solution.vector, extra
    value, vector, _ = driver.attach(_moving, (task, damping), found, which=options.which)
    return dataclasses.replace(solution, value=value, vector=vector)


def run(task: Task, options: Options) -> Result:
    """`optimise` for each member of a batch."""
    if not driver.is_on_host((task, options)):
        return driver.run(optimise, task, options, chunks=task.chunks())
    dim, task = task.tensor.dim, task if options.keep_proofs else task.padded(options)
    if task.tensor.dim == dim:
        return _in_two_passes(task, options)
    if options.x0 is not None:
        options = replace(options, x0=padding.extended(options.x0, -1, task.tensor.dim))
    result: Any = _in_two_passes(task, options)
    vector = jax.device_put(np.asarray(result.solution.vector)[..., :dim])
    return result._replace(solution=dataclasses.replace(result.solution, vector=vector))


def _in_two_passes(task: Task, options: Options) -> Result:
    """In a concrete batch, only what the default leaves open waits for the program of "full"."""
    chunks = task.chunks()
    if options.certify != "full" or not driver.is_chunked((task, options), chunks):
        return driver.run(optimise, task, options, chunks=chunks)
    first: Any = driver.run(optimise, task, replace(options, certify="fast"), chunks=chunks)
    solved = np.asarray(first.solution.status) <= Status.MAX_STEPS
    unproved = solved & ~np.asarray(first.solution.certified)
    return driver.run(optimise, task, options, chunks=chunks, again=(unproved, first))


def optimise(task: Task, options: Options) -> Result:
    """Solve one member."""
    if options.widens:
        task, x0 = precision.widened((task, options.x0))
        options = replace(options, x0=x0)
    result = _each_case(task, options)
    solution, extra = result.solution, result.extra
    assert solution is not None
    if options.widens:
        solution, extra = precision.in_float32(solution, extra, which=options.which)
    if options.rtol is not None:
        solution = _held_to(solution, options.rtol, options.atol)
    return result._replace(solution=solution, extra=extra)


def _each_case(task: Task, options: Options) -> Result:
    if isinstance(task, Cases):
        result, kept = Result(None), []
        for flag, problem, its in task.cases(options):
            case = functools.partial(_each_case, problem, its)
            result = when(flag, case, result._replace(sides=None), width=_CASE_WIDTH)
            kept.append(result.sides)
        return result._replace(sides=kept)
    assert isinstance(task, Problem)
    sense: Any = np.asarray(-1 if options.which == "smallest" else 1, task.tensor.dtype)
    signs = [sense, -sense] if options.which == "magnitude" and not task.is_odd else [sense]
    sides = each(functools.partial(maximise, task, options=options), signs)
    bare = [Side(s, e._replace(proofs=None, extra=None)) for s, e in sides]
    share = num.default_share(np.float32 if options.widens else task.tensor.dtype)
    solution = _report(bare, sense, even=task.is_even, share=share, judges=options.rtol is None)
    return Result(solution, sides[0].estimate.extra, sides if options.keep_proofs else None)


def maximise(problem: Problem[Any], sign: Any, options: Options) -> Side:
    """The maximum of sign·f for one member, whatever `options.which` says."""
    work, scaling = problem.prepare(sign, options)
    if scaling.offset is not None and digits.is_marked(problem.tensor):
        scaling = scaling._replace(error=scaling.error + num.eps(np.float32) * abs(scaling.offset))
    options = options.scaled(scaling)
    work, estimate = problem.search(work, options)
    provers = list(problem.provers(work, options)) if options.certify else []
    if not provers and estimate.bound is None:  # so the program need not compute any allowance
        zero: Any = np.zeros((), estimate.norm.dtype)
        scaling, estimate = scaling._replace(error=zero), estimate._replace(norm=zero)
    polish = functools.partial(problem.polish, work)
    estimate = polish_and_prove(estimate, polish, provers, options)
    estimate = estimate._replace(proofs=estimate.proofs if options.keep_proofs else None)
    return Side(*problem.restore(work, scaling, estimate))


def nested(side: Side) -> dict[str, Array] | None:
    """An inner problem's proofs as one witness: its "scale", and fields named "method/field"."""
    if side.estimate.proofs is None:
        return None
    witness = dict(scale=side.scaling.scale, vector=side.estimate.point.vector)
    for method, proof in side.estimate.proofs.items():
        fields = dict(proof.witness or {}, bound=proof.bound)
        witness |= {f"{method}/{name}": field for name, field in fields.items()}
    return witness


def _bound(estimate: Estimate) -> Array:
    assert estimate.bound is not None
    return estimate.bound


@stage
def _report(sides: list[Side], sense: Array, *, even: bool, share: float, judges: bool) -> Solution:
    """Keep the higher side, and undo the scaling. The bound is sense·(the top).

    With `judges`, `certified` holds the gap to the default tolerance, which is that `share`.
    """
    sides = list(map(_settled, sides))
    best = functools.reduce(lambda a, b: control.select(_value(b) > _value(a), b, a), sides)
    (sign, scale, _, status, _), (point, norm, *_) = best
    top = functools.reduce(jnp.maximum, (_top(side) for side in sides))
    status = functools.reduce(jnp.maximum, (side.scaling.status for side in sides))
    tolerance = num.tolerance(point.value, jnp.where(jnp.isfinite(norm), norm, 0), share)
    # A value well above its bound has lost its digits.
    sane = jnp.stack([_value(s) - tolerance <= _bound(s.estimate) + s.scaling.error for s in sides])

    value, vector = sign * point.value * scale, point.vector
    finite = functools.reduce(
        jnp.logical_and, (jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves((value, vector)))
    )
    status = failing((status == 0) & ~finite, Status.NONFINITE, status)
    solved = status == 0
    bounded = solved & (scale > 0) & ~jnp.isnan(top)
    gap = jnp.where(bounded, top - point.value, jnp.inf)

    def or_nan(field: Array) -> Array:
        return jnp.where(solved, field, jnp.nan)

    return Solution(
        value=or_nan(jnp.where(value == 0, 0, value)),
        vector=jax.tree.map(or_nan, num.fix_sign(vector, 2) if even else vector),
        bound=sense * jnp.where(bounded, scaled_up(top, scale), jnp.inf),
        certified=jnp.all(sane)
        & (gap <= (tolerance if judges else jnp.inf))
        & bounded
        & jnp.isfinite(top * scale),
        residual=or_nan(point.residual * scale),
        converged=solved & point.converged,
        status=failing(solved & ~point.converged, Status.MAX_STEPS, status),
        num_steps=point.steps.astype(jnp.int32),
        gap=jnp.where(bounded, gap * scale, jnp.inf),
    )


@stage
def _held_to(solution: Solution, rtol: Array, atol: Array) -> Solution:
    meets = solution.gap <= atol + rtol * jnp.abs(solution.value)
    return dataclasses.replace(solution, certified=solution.certified & meets)


def _settled(side: Side) -> Side:
    """With the offset added. It joins last, so that it cannot blunt the search."""
    (scaling, estimate), offset = side, side.scaling.offset
    if offset is None:
        return side
    size = jnp.abs(jnp.fmax(_bound(estimate), _value(side))) + jnp.abs(offset)
    error = scaling.error + jnp.where(offset == 0, 0, 2 * num.eps(offset.dtype) * size)
    point = estimate.point._replace(value=_value(side) + offset)
    estimate = estimate._replace(point=point, bound=_bound(estimate) + offset)
    return Side(scaling._replace(error=error, offset=None), estimate)


def _value(side: Side) -> Array:
    return side.estimate.point.value


def _top(side: Side) -> Array:
    return jnp.maximum(_bound(side.estimate), _value(side)) + side.scaling.error


def scaled_up(top: Array, scale: Array) -> Array:
    """top·scale for a bound, which stays positive where the product underflows."""
    return jnp.where(top > 0, jnp.maximum(top * scale, jnp.finfo(top.dtype).tiny), top * scale)


def _moving(inputs: tuple[Task, Any], found: Any, *, which: str) -> tuple[Array, Any, Any]:
    (task, damping), (value, vector, extra) = inputs, found
    sense = {"largest": 1, "smallest": -1, "magnitude": 1 - 2 * (value < 0)}[which]
    if damping is not None:
        sense = implicit.Damped(sense, damping)
    return *task.tangent(value, vector, sense, extra), None
