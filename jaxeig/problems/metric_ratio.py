"""max A x^d / B x^d, by Dinkelbach's method: it is the λ for which max (A − λB) = 0 on the sphere.

Each round solves the plain problem for A − λB, and takes the ratio at its vector for the next λ.
If max (A − λB) ≤ ε and min B ≥ β > 0, no ratio exceeds λ + ε/β. The field `ratio` holds

vector, value   the best unit vector so far, and the ratio there, times `side`
level           the λ of the problem in hand
floor           β
moving          whether the last round raised the value
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control, noise
from jaxeig._support import numerics as num
from jaxeig._support.stages import State, Steps, as_long_as, stage, when
from jaxeig.core import implicit, plan
from jaxeig.core.solution import Solution, Status
from jaxeig.problems import metric_common as common
from jaxeig.problems.metric_common import Pair
from jaxeig.solvers.auto import Auto
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor, Scaled, Sum

_ROUNDS = 60


def pencil(pair: Pair, level: Any, side: Any = 1) -> AbstractTensor:
    return Sum(Scaled(pair.form, side), Scaled(pair.metric, -level))


def reduced(pair: Pair) -> AbstractTensor:
    """The outline of the tensor that the plain problem gets."""
    one = np.ones((), pair.dtype)
    return ops.outline(pencil(pair, one, one))


def steps(pair: Pair, solver: Any, which: str, certify: Any, diagonal: bool) -> Steps:
    """From `tensor`, a pair, to `answer`. With `diagonal`, B is known to be Σ xᵢ^d."""
    inner = reduced(pair)
    search = stage(pose, margin=False), *plan.steps(inner, solver, "largest", False), stage(take)
    body: Steps = (as_long_as(is_moving, *search, writes="ratio"),)
    if certify:
        proof = plan.steps(inner, Auto(num_starts=0), "largest", certify)
        attempt = stage(pose, margin=True), *proof, stage(take_proof)
        # The relaxation may find a better vector, and then the search goes on from there.
        body += (when(is_definite, *attempt, writes="ratio"),)
        body = (as_long_as(is_moving, *body, writes="ratio"),)
    if which == "magnitude":
        body = (as_long_as(has_a_side_left, *body, stage(turn), writes="ratio kept"),)
    first: Steps = (stage(begin, side=-1 if which == "smallest" else 1),)
    if not diagonal:
        lowest = plan.steps(pair.metric, Auto(), "largest", certify)
        first += (when(is_definite, stage(pose_metric), *lowest, stage(floor), writes="ratio"),)
    return *first, *body, stage(report, absolute=which == "magnitude")


def begin(tensor: Pair, x0: Array | None, seed: Array, *, side: int) -> State:
    n, d, dtype = tensor.dim, tensor.order, tensor.dtype
    x = num.direction(noise.normal(seed, 0, n, 1, dtype)[:, 0] if x0 is None else x0)
    sizes = jnp.stack([ops.magnitude(tensor.form), ops.magnitude(tensor.metric)])
    finite = jnp.all(jnp.isfinite(sizes)) & jnp.all(jnp.isfinite(x))
    value, zero = side * _ratio(tensor, x), jnp.zeros((), dtype)
    norms = [_norm(form) for form in (tensor.form, tensor.metric)]
    ratio = dict(
        side=zero + side,
        vector=x,
        value=value,
        level=value,
        bound=zero + jnp.inf,
        floor=zero + n ** (1 - d / 2) * (1 - num.eps(dtype)),  # that of Σ xᵢ^d
        norm=jnp.where(norms[1] > 0, norms[0] / norms[1], 0),
        finite=finite,
        definite=finite,
        moving=finite,
        converged=finite,
        rounds=jnp.int32(0),
        steps=jnp.int32(0),
    )
    return dict(ratio=ratio, kept=dict(ratio, value=zero - jnp.inf, bound=zero - jnp.inf))


def pose_metric(tensor: Pair, sign: Array) -> State:
    return dict(tensor=tensor.metric, sign=-sign, x0=None, solver=None, limit=jnp.int32(1024))


def floor(tensor: AbstractTensor, result: Solution, ratio: State) -> State:
    """A least value within rounding of zero counts as zero."""
    definite = result.value > 4 * num.eps(tensor.dtype) * ops.magnitude(tensor)
    return dict(ratio=dict(ratio, floor=result.bound, definite=definite, moving=definite))


def is_definite(ratio: State) -> Array:
    return ratio["definite"]


def is_moving(ratio: State) -> Array:
    return ratio["moving"] & (ratio["rounds"] < _ROUNDS)


def pose(tensor: Pair, ratio: State, *, margin: bool) -> State:
    """A proof aims a little higher. Then ε < 0, and the size of β does not matter."""
    level = ratio["value"] + margin * 0.75 * num.tolerance(ratio["value"], ratio["norm"])
    inner = pencil(tensor, level, ratio["side"])
    return dict(pair=tensor, tensor=inner, x0=ratio["vector"], ratio=dict(ratio, level=level))


def take(pair: Pair, result: Solution, ratio: State) -> State:
    x = result.vector
    value, height = ratio["side"] * _ratio(pair, x), ops.value(pair.metric, x)
    size = ops.magnitude(pair.form) + jnp.abs(value) * ops.magnitude(pair.metric)
    gain, rounding = value - ratio["value"], 4 * num.eps(x.dtype) * (size / height + abs(value))
    # Where the values agree, the later vector is the more accurate.
    new = dict(ratio, vector=x, value=value, converged=result.converged)
    new = control.select(gain >= -16 * rounding, new, ratio)
    definite = ratio["definite"] & ~(height <= 0)
    counts = dict(rounds=ratio["rounds"] + 1, steps=ratio["steps"] + result.num_steps)
    finite = ratio["finite"] & jnp.isfinite(result.value)
    moving = definite & (gain > rounding)
    return dict(ratio=dict(new, **counts, finite=finite, definite=definite, moving=moving))


def take_proof(pair: Pair, result: Solution, ratio: State) -> State:
    level, x = ratio["level"], result.vector
    excess = common.above(jnp.maximum(result.bound, 0) / ratio["floor"], result.bound)
    bound = level + excess + 2 * num.eps(x.dtype) * (jnp.abs(level) + excess)
    bound = jnp.fmin(ratio["bound"], jnp.where(ratio["floor"] > 0, bound, jnp.inf))
    value = ratio["side"] * _ratio(pair, x)
    better = dict(ratio, vector=x, value=value, moving=jnp.bool_(True))
    return dict(ratio=dict(control.select(value > level, better, ratio), bound=bound))


def has_a_side_left(ratio: State) -> Array:
    return ratio["side"] != 0


def turn(ratio: State, kept: State) -> State:
    """Keep the better side and the higher bound, and go from A to −A."""
    best = control.select(ratio["value"] <= kept["value"], kept, ratio)
    best["bound"] = jnp.maximum(ratio["bound"], kept["bound"])
    best |= {name: ratio[name] for name in ("finite", "definite", "steps")}
    fresh = dict(
        side=jnp.where(ratio["side"] > 0, -ratio["side"], 0),
        value=-ratio["value"],
        bound=jnp.full_like(ratio["bound"], jnp.inf),
        moving=ratio["definite"],
        rounds=0 * ratio["rounds"],
    )
    return dict(ratio=ratio | fresh, kept=best)


def report(tensor: Pair, ratio: State, kept: State, *, absolute: bool) -> State:
    ratio, d = kept if absolute else ratio, tensor.order
    value, x = ratio["side"] * ratio["value"], ratio["vector"]
    stretch = ops.value(tensor.metric, x) ** (-1 / d)
    residual = common.length(tensor.form.contract(x) - value * tensor.metric.contract(x))
    converged = ratio["converged"] & ~ratio["moving"]
    # The search stops at a metric that is not definite, so `finite` is then about the input.
    status = common.status_of(ratio["finite"], ratio["definite"], Status.NOT_DEFINITE, converged)
    answer = common.solution(
        value=value,
        vector=num.fix_sign(x, d) * stretch,
        bound=ratio["bound"],
        norm=ratio["norm"],
        residual=residual * stretch ** (d - 1),
        status=status,
        steps=ratio["steps"],
        sense=0 if absolute else ratio["side"],
    )
    return dict(answer=answer)


def follow(pair: Pair, value: Array, vector: Array, sense: Any) -> tuple[Array, Array]:
    """The pair as it moves with A and B."""
    value, x = _follow(pair, value, num.direction(vector), sense)
    moving = x * ops.value(pair.metric, x) ** (-1 / pair.order)
    return value, vector + (moving - jax.lax.stop_gradient(moving))


@jax.custom_jvp
def _follow(pair: Pair, value: Array, x: Array, sense: Any) -> tuple[Array, Array]:
    return value, x


@_follow.defjvp
def _follow_jvp(primals: Any, tangents: Any) -> Any:
    """The ratio is stationary in x, and (0, x) is an eigenpair of A − λB on the sphere."""
    (value, x), pair, sense = _follow(*primals), primals[0], primals[3]

    def vector(pair: Pair, level: Array) -> Array:
        return implicit.follow(pencil(pair, level), jnp.zeros_like(value), x, sense)[1]

    d_value = jax.jvp(lambda pair: _ratio(pair, x), (pair,), (tangents[0],))[1]
    return (value, x), (d_value, jax.jvp(vector, (pair, value), (tangents[0], d_value))[1])


def _ratio(pair: Pair, x: Array) -> Array:
    # Not a plain quotient, whose derivative squares the divisor.
    height = ops.value(pair.metric, x)
    scale = num.power_of_two(jax.lax.stop_gradient(height))
    return ops.value(pair.form, x) / (height / scale) / scale


def _norm(tensor: AbstractTensor) -> Array:
    scale = num.power_of_two(ops.magnitude(tensor))
    return ops.norm(ops.scaled(tensor, 1 / scale)) * scale
