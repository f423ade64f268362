"""The one solve: both signs, the search, proofs in order of cost, the verdict, the derivative."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig._support.pytree import replace
from jaxeig.engine import driver, implicit, padding
from jaxeig.engine.problem import (
    Cases,
    Estimate,
    Options,
    Problem,
    Proof,
    Prover,
    Scaling,
    Task,
    failing,
)
from jaxeig.engine.solution import Solution, Status
from jaxeig.engine.stages import choose, each, scalarwise, stage, when
from jaxeig.solvers.newton import Point


class Side(NamedTuple):
    """The maximum of sign·f."""

    scaling: Scaling
    estimate: Estimate


class Result(NamedTuple):
    """`sides` is kept only with `Options.keep_proofs`. For `Cases` it has a list for each."""

    solution: Solution | None
    extra: Any = None
    sides: list[Any] | None = None


def solve(task: Task, options: Options, damping: Any = None) -> Solution:
    """Solve each member of a batch, with derivatives. `damping` is that of `implicit.Damped`."""
    solution, extra, _ = run(task, options)
    assert solution is not None
    found = solution.value, solution.vector, extra
    value, vector, _ = driver.attach(_moving, (task, damping), found, which=options.which)
    return dataclasses.replace(solution, value=value, vector=vector)


def run(task: Task, options: Options) -> Result:
    """`optimise` for each member of a batch."""
    (task, options), dim = driver.without_derivatives((task, options)), task.tensor.dim
    if driver.is_on_host((task, options)) and not options.keep_proofs:
        task = task.padded(options)
    if task.tensor.dim == dim:
        return driver.run(optimise, task, options, chunks=task.chunks())
    if options.x0 is not None:
        options = replace(options, x0=padding.extended(options.x0, -1, task.tensor.dim))
    result: Any = driver.run(optimise, task, options, chunks=task.chunks())
    vector = jax.device_put(np.asarray(result.solution.vector)[..., :dim])
    return result._replace(solution=dataclasses.replace(result.solution, vector=vector))


def optimise(task: Task, options: Options) -> Result:
    """Solve one member."""
    if isinstance(task, Cases):
        result, kept = Result(None), []
        for flag, problem, its in task.cases(options):
            case = functools.partial(optimise, problem, its)
            result = when(flag, case, result._replace(sides=None))
            kept.append(result.sides)
        return result._replace(sides=kept)
    assert isinstance(task, Problem)
    sense: Any = np.asarray(-1 if options.which == "smallest" else 1, task.tensor.dtype)
    signs = [sense, -sense] if options.which == "magnitude" and not task.is_odd else [sense]
    sides = each(lambda sign: maximise(task, sign, options), signs)
    bare = [Side(s, e._replace(proofs=None, extra=None)) for s, e in sides]
    solution = _report(bare, sense, even=task.is_even)
    return Result(solution, sides[0].estimate.extra, sides if options.keep_proofs else None)


def maximise(problem: Problem[Any], sign: Any, options: Options) -> Side:
    """The maximum of sign·f for one member, whatever `options.which` says."""
    work, scaling = problem.prepare(sign, options)
    work, estimate = problem.search(work, options)
    if options.certify:
        provers = problem.provers(work, options)
        estimate = with_proofs(estimate, provers, scaling.offset, options.keep_proofs)
    proofs = estimate.proofs if options.keep_proofs else None
    estimate = estimate._replace(bound=_bound(estimate), proofs=proofs)
    return Side(*problem.restore(work, scaling, estimate))


def with_proofs(estimate: Estimate, provers: Iterable[Prover], offset: Any, keep: bool) -> Estimate:
    """Try each prover where those before it left a gap. With `keep`, witnesses are kept."""
    for prover in provers:
        point, attempt = estimate.point, functools.partial(_attempt, prover, estimate.point, keep)
        if estimate.bound is None and prover.applies is None:
            proof = attempt()
        else:
            nothing = Proof(_unknown(point), None, point if prover.moves else None)
            wanted = is_open(estimate, offset, prover.applies)
            proof = when(wanted, attempt, nothing, alone=prover.alone)
        if proof.point is not None:
            point = higher(point, proof.point._replace(steps=point.steps))
        bound = proof.bound if estimate.bound is None else _lower(estimate.bound, proof.bound)
        proofs = dict(estimate.proofs or {})
        name = prover.method + " again" * (prover.method in proofs)
        proofs[name] = proof._replace(point=None)
        estimate = estimate._replace(point=point, bound=bound, proofs=proofs)
    return estimate


def is_open(estimate: Estimate, offset: Any, applies: Any = None) -> Array:
    """Whether more work could pay. It cannot for NaN."""
    return _has_gap(estimate.point.value, _bound(estimate), estimate.norm, offset, applies)


def nested(side: Side) -> dict[str, Array] | None:
    """An inner problem's proofs as one witness: its "scale", and fields named "method/field"."""
    if side.estimate.proofs is None:
        return None
    witness = dict(scale=side.scaling.scale, vector=side.estimate.point.vector)
    for method, proof in side.estimate.proofs.items():
        fields = dict(proof.witness or {}, bound=proof.bound)
        witness |= {f"{method}/{name}": field for name, field in fields.items()}
    return witness


def _unknown(point: Point) -> Any:
    return np.asarray(np.inf, point.value.dtype)


def _bound(estimate: Estimate) -> Array:
    return _unknown(estimate.point) if estimate.bound is None else estimate.bound


def higher(old: Point, new: Point) -> Point:
    """The new point only if it is higher by more than rounding."""
    return choose(_exceeds(new.value, old.value), new, old)


def _attempt(prover: Prover, point: Point, keep: bool) -> Proof:
    proof = prover.prove(point)
    return proof if keep else proof._replace(witness=None)


@scalarwise
def _has_gap(value: Array, bound: Array, norm: Array, offset: Any, applies: Any) -> Array:
    """Some of the tolerance is left for `Scaling.error`."""
    tolerance = num.tolerance(value if offset is None else value + offset, norm)
    return (bound - value > 0.9 * tolerance) & (applies is None or applies)


@scalarwise
def _lower(first: Array, second: Array) -> Array:
    return num.namespace(first, second).fmin(first, second)


@scalarwise
def _exceeds(new: Array, old: Array) -> Array:
    return new > old + 4 * num.eps(old.dtype) * abs(old)


@stage
def _report(sides: list[Side], sense: Array, *, even: bool) -> Solution:
    """Keep the higher side, judge the gap, and undo the scaling. The bound is sense·(the top)."""
    sides = list(map(_settled, sides))
    best = functools.reduce(lambda a, b: control.select(_value(b) > _value(a), b, a), sides)
    (sign, scale, _, status, _), (point, norm, *_) = best
    top = functools.reduce(jnp.maximum, (_top(side) for side in sides))
    status = functools.reduce(jnp.maximum, (side.scaling.status for side in sides))
    tolerance = num.tolerance(point.value, jnp.where(jnp.isfinite(norm), norm, 0))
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
        certified=jnp.all(sane) & (gap <= tolerance) & jnp.isfinite(top * scale),
        residual=or_nan(point.residual * scale),
        converged=solved & point.converged,
        status=failing(solved & ~point.converged, Status.MAX_STEPS, status),
        num_steps=point.steps.astype(jnp.int32),
        gap=jnp.where(bounded, gap * scale, jnp.inf),
    )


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
