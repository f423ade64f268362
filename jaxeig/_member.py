"""One member of a batch, from the caller's tensor to its solution: scale, pack, solve, prove."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig import _control as control
from jaxeig import _numerics as num
from jaxeig._solution import Solution, Status
from jaxeig.solvers import finish, newton, regimes
from jaxeig.solvers.base import AbstractSolver, Outcome
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.dense import Dense
from jaxeig.tensors.packed import Packed, Unfolded


def prepare(
    tensor: AbstractTensor, factor: Array, *, pack: bool = False
) -> tuple[AbstractTensor, Array]:
    """factor·tensor in the form that solvers want, and a bound on what rounding did to f."""
    work, lost = tensor._times(factor), num.underflow(tensor.order, tensor.dim, factor)
    if not (pack or regimes.is_small(tensor)):
        return work, lost
    packed, error = work._pack()
    source = None if isinstance(tensor, Dense | Packed) else work
    return Unfolded(packed.entries, tensor.order, tensor.dim, source), error + lost


def fix_sign(x: Array, order: int) -> Array:
    """For an even order, choose between x and −x: the largest entry is positive."""
    return x if order % 2 else jnp.where(x[jnp.argmax(jnp.abs(x))] < 0, -x, x)


def solve_member(
    tensor: AbstractTensor,
    x0: Array | None,
    key: Array,
    solver: AbstractSolver,
    which: str,
    certify: str | bool,
) -> Solution:
    dtype = tensor.dtype
    magnitude = tensor._magnitude()
    finite, scale = jnp.isfinite(magnitude), num.power_of_two(magnitude)
    if x0 is not None:
        finite &= jnp.all(jnp.isfinite(x0))
        x0 = num.unit(jnp.where(jnp.any(x0 != 0), x0 / num.power_of_two(jnp.max(jnp.abs(x0))), 1))

    def maximise(sign: Array) -> Outcome:
        work, error = prepare(tensor, sign / scale, pack=certify == "full")
        if tensor.order == 1 or tensor.dim == 1:
            outcome = _closed_form(work, bool(certify))
        else:
            outcome = solver._maximise(work, x0, key, bool(certify))
            if certify == "full":
                outcome = _prove(work, outcome, finite)
        return outcome._replace(bound=jnp.maximum(outcome.bound, outcome.value) + error)

    sign = jnp.asarray(-1 if which == "smallest" else 1, dtype)
    if which == "magnitude" and tensor.order % 2 == 0:
        both = control.scan(lambda _, s: (None, maximise(s)), None, jnp.stack([sign, -sign]))[1]
        side = jnp.argmax(both.value)
        best = jax.tree.map(lambda field: field[side], both)._replace(bound=jnp.max(both.bound))
        sign, bound = jnp.where(side == 0, sign, -sign), best.bound * scale
    else:
        best = maximise(sign)
        bound = sign * best.bound * scale

    value = sign * best.value * scale
    finite &= jnp.isfinite(value)
    unknown = -jnp.inf if which == "smallest" else jnp.inf
    status = jnp.where(best.converged, Status.CONVERGED.value, Status.MAX_STEPS.value)
    return Solution(
        value=jnp.where(finite, jnp.where(value == 0, 0, value), jnp.nan),
        vector=jnp.where(finite, fix_sign(best.vector, tensor.order), jnp.nan),
        bound=jnp.where(finite & ~jnp.isnan(bound), bound, unknown),
        certified=finite & (best.bound - best.value <= num.tolerance(best.value, best.norm)),
        residual=jnp.where(finite, best.residual * scale, jnp.nan),
        converged=finite & best.converged,
        status=jnp.where(finite, status, Status.NONFINITE.value).astype(jnp.int32),
        num_steps=best.num_steps.astype(jnp.int32),
    )


def _closed_form(tensor: AbstractTensor, certify: bool) -> Outcome:
    """For order 1 the maximum is a norm, and for dimension 1 the sphere is two points."""
    first = jnp.zeros(tensor.dim, tensor.dtype).at[0].set(1)
    gradient = tensor.contract(first)
    norm = num.length(gradient)
    x = jnp.where(norm > 0, num.unit(gradient), first) if tensor.order % 2 else first
    value = jnp.sum(x * gradient)
    bound = value + 2 * num.rounding(tensor.dim, x.dtype) * norm if certify else value + jnp.inf
    residual = num.length(gradient - value * x)
    return Outcome(x, value, residual, bound, norm, jnp.asarray(True), jnp.int32(0))


def _prove(tensor: AbstractTensor, outcome: Outcome, finite: Array) -> Outcome:
    """Close the gap with the semidefinite relaxation, which may find a better vector."""
    from jaxeig.bounds.full import full_bound

    small = tensor._small()
    assert small is not None

    def stage(old: Outcome) -> Outcome:
        x, bound = full_bound(small, old.vector, lambda v: newton.polish(small, v)[:2])
        x, value, residual, converged, _ = newton.polish(small, x, 0)
        new = old._replace(vector=x, value=value, residual=residual, converged=converged)
        return control.select(value > old.value, new, old)._replace(
            bound=jnp.fmin(bound, old.bound)
        )

    needed = finite & finish.unproved(outcome.value, outcome.bound, outcome.norm)
    return control.run_if(needed, stage, outcome)
