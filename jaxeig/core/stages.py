"""The stages around the search and the bounds. `plan.py` says what the fields of the state are."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig._support.stages import State
from jaxeig.bounds import full, low_rank
from jaxeig.core.solution import Solution, Status
from jaxeig.solvers import newton
from jaxeig.tensors import convert, ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.dense import Dense, probe
from jaxeig.tensors.packed import Packed, Unfolded, unfolded


def prepare(
    tensor: AbstractTensor, sign: Array, x0: Array | None, *, pack: bool, unpacked: bool = False
) -> State:
    """Scale the entries to order one and pack them. With `unpacked`, the search does not."""
    return _prepared(tensor, ops.magnitude(tensor), sign, x0, pack, unpacked)


def survey(tensor: Dense, sign: Array, x0: Array | None, *, width: int) -> State:
    """`prepare` for a large array, in one pass whose `slices` serve the next stage too."""
    tensor, slices = probe(tensor, width)
    rough = jnp.max(jnp.abs(slices)) * jnp.abs(tensor.factor)
    # Near either end of the floating-point range the products say nothing about the entries.
    limit = float(jnp.finfo(tensor.dtype).max) ** 0.5
    extreme = ~((rough < limit) & (rough > 1 / limit))
    magnitude = control.run_if(extreme, lambda _: ops.magnitude(tensor), rough)
    state = _prepared(tensor, magnitude, sign, x0, False, False)
    return dict(state, slices=slices * state["work"].factor)


def _prepared(
    tensor: AbstractTensor, magnitude: Array, sign: Array, x0: Any, pack: bool, unpacked: bool
) -> State:
    finite, scale = jnp.isfinite(magnitude), num.power_of_two(magnitude)
    if x0 is not None:
        finite &= jnp.all(jnp.isfinite(x0))
        x0 = num.direction(jnp.where(jnp.any(x0 != 0), x0, 1))
    work, source, error = working_form(tensor, sign / scale, pack)
    source = ops.ready(source) if unpacked and source else source
    quick = source if unpacked else work
    return dict(_fresh(work, source, quick, x0), scale=scale, error=error, finite=finite)


def working_form(
    tensor: AbstractTensor, factor: Array, pack: bool
) -> tuple[AbstractTensor, AbstractTensor | None, Array]:
    """factor·tensor as `work` and `source`, and a bound on what rounding did to f."""
    source, lost = ops.scaled(tensor, factor), num.underflow(tensor.order, tensor.dim, factor)
    if not pack:
        work = ops.ready(source)
        return work, work, lost
    packed, error = convert.pack(source)
    return unfolded(packed), None if isinstance(tensor, Dense | Packed) else source, error + lost


def _fresh(
    work: AbstractTensor, source: AbstractTensor | None, quick: object, start: Array | None
) -> State:
    nothing = dict(leads=None, steps=jnp.int32(0), bound=jnp.asarray(jnp.inf, work.dtype))
    return dict(nothing, work=work, source=source, quick=quick, start=start, norm=ops.norm(work))


def enter_core(work: AbstractTensor, basis: Array, start: Array | None) -> State:
    """Put the core of a tensor of low rank in its place."""
    core, remainder = convert.project(work, basis)
    scale = num.power_of_two(ops.magnitude(core))
    core = unfolded(Packed(core.entries / scale, core.order, core.dim))
    state = _fresh(core, None, core, None if start is None else num.unit(num.dot(start, basis)))
    return dict(state, remainder=remainder, scale=scale, live=None)


def leave_core(
    work: Unfolded,
    basis: Array,
    remainder: Array,
    scale: Array,
    vector: Array,
    value: Array,
    bound: Array,
    norm: Array,
) -> State:
    value = value * scale
    return dict(
        vector=num.dot(basis, vector),
        bound=low_rank.extend_bound(bound * scale, basis, remainder, work.order),
        # With a small enough remainder, the whole tensor has nothing that the core lacks.
        unsure=num.unproved(value, jnp.maximum(value, 0) + remainder, norm * scale),
    )


def set_limit(*, limit: int) -> State:
    return dict(limit=jnp.int32(limit))


def relax(
    work: Unfolded, vector: Array, value: Array, residual: Array, converged: Array, bound: Array
) -> State:
    """Close the gap with the semidefinite relaxation, which may find a better vector."""
    x, top = full.full_bound(work, vector, lambda v: newton.polish(work, v)[:2], tried=True)
    old, new = (vector, value, residual, converged), newton.polish(work, x, 0)[:4]
    best = zip(newton.Polished._fields, control.select(new[1] > value, new, old), strict=False)
    return dict(best, bound=jnp.fmin(top, bound))


def open_sides(sign: Array, *, dim: int) -> State:
    """The largest |f| of an even form is the better of two solves. `best` holds their fields."""
    zero, no = jnp.zeros_like(sign), jnp.bool_(False)
    best = dict.fromkeys(("sign", "residual", "norm", "scale", "error"), zero)
    best |= dict(value=zero - jnp.inf, bound=zero - jnp.inf, finite=no, converged=no)
    return dict(best=dict(best, vector=jnp.zeros(dim, sign.dtype), steps=jnp.int32(0)))


def has_a_side_left(sign: Array) -> Array:
    return sign != 0


def keep_side(
    best: State,
    sign: Array,
    vector: Array,
    value: Array,
    residual: Array,
    converged: Array,
    steps: Array,
    bound: Array,
    norm: Array,
    scale: Array,
    error: Array,
    finite: Array,
) -> State:
    side = {name: field for name, field in locals().items() if name != "best"}
    kept = control.select(value <= best["value"], best, side)
    kept["bound"] = jnp.maximum(jnp.maximum(bound, value) + error, best["bound"])
    return dict(best=kept, sign=jnp.where(sign > 0, -sign, 0))


def close_sides(best: State) -> State:
    return dict(best, error=jnp.zeros_like(best["error"]))


def report(
    sign: Array,
    scale: Array,
    error: Array,
    finite: Array,
    vector: Array,
    value: Array,
    residual: Array,
    converged: Array,
    steps: Array,
    bound: Array,
    norm: Array,
    *,
    order: int,
    absolute: bool,
) -> State:
    """Undo the scale and the sign. With `absolute`, the bound is on |f|."""
    # A value well above its bound has lost its digits.
    tolerance = num.tolerance(value, norm)
    sane, bound = value - tolerance <= bound + error, jnp.maximum(bound, value) + error
    certified = sane & (bound - value <= tolerance)
    bound = jnp.where(finite & jnp.isfinite(value * scale) & ~jnp.isnan(bound), bound, jnp.inf)
    value = sign * value * scale
    finite &= jnp.isfinite(value)
    status = jnp.where(converged, Status.CONVERGED.value, Status.MAX_STEPS.value)
    solution = Solution(
        value=jnp.where(finite, jnp.where(value == 0, 0, value), jnp.nan),
        vector=jnp.where(finite, num.fix_sign(vector, order), jnp.nan),
        bound=(bound if absolute else sign * bound) * scale,
        certified=finite & certified,
        residual=jnp.where(finite, residual * scale, jnp.nan),
        converged=finite & converged,
        status=jnp.where(finite, status, Status.NONFINITE.value).astype(jnp.int32),
        num_steps=steps.astype(jnp.int32),
    )
    return dict(result=solution)
