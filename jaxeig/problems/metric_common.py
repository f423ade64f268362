"""What the reductions for a metric share: the pair that they solve, and their last stage."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.core.solution import Solution, Status
from jaxeig.tensors import convert, ops
from jaxeig.tensors.base import AbstractTensor


class Pair(AbstractTensor):
    """A tensor that carries its metric, so that the driver batches the two together."""

    def __init__(self, form: AbstractTensor, metric: AbstractTensor) -> None:
        self.form, self.metric, self.order, self.dim = form, metric, form.order, form.dim

    def contract(self, x: Array) -> Array:
        return self.form.contract(x)


@ops.ranks.register(Pair)
def _(tensor: Pair) -> list[int]:
    return ops.ranks(tensor.form) + ops.ranks(tensor.metric)


@ops.column_size.register(Pair)
def _(tensor: Pair) -> int:
    return ops.column_size(tensor.form)


@convert.can_pack.register(Pair)
def _(tensor: Pair) -> bool:
    return convert.can_pack(tensor.form)


def status_of(finite: Array, allowed: Any, refusal: Status, converged: Array) -> Array:
    status = jnp.where(converged, Status.CONVERGED.value, Status.MAX_STEPS.value)
    status = jnp.where(allowed, status, refusal.value)
    return jnp.where(finite, status, Status.NONFINITE.value).astype(jnp.int32)


def solution(
    value: Array,
    vector: Array,
    bound: Array,
    norm: Array,
    residual: Array,
    status: Array,
    steps: Array,
    sense: Any,
) -> Solution:
    """The result for `value`, given a `bound` on sense·f. A `sense` of 0 stands for |f|."""
    solved = status <= Status.MAX_STEPS.value
    finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(vector))
    status = jnp.where(solved & ~finite, Status.NONFINITE.value, status)
    solved &= finite
    height = jnp.where(sense == 0, jnp.abs(value), sense * value)
    bound = jnp.where(solved & ~jnp.isnan(bound), jnp.maximum(bound, height), jnp.inf)
    tolerance = num.tolerance(value, jnp.where(jnp.isfinite(norm), norm, 0))
    return Solution(
        value=jnp.where(solved, jnp.where(value == 0, 0, value), jnp.nan),
        vector=jnp.where(solved, vector, jnp.nan),
        bound=jnp.where(sense < 0, -bound, bound),
        certified=solved & (bound - height <= tolerance),
        residual=jnp.where(solved, residual, jnp.nan),
        converged=status == Status.CONVERGED.value,
        status=status,
        num_steps=steps.astype(jnp.int32),
    )


def length(x: Array) -> Array:
    """‖x‖, for entries of any scale."""
    scale = num.power_of_two(jnp.max(jnp.abs(x)))
    return num.length(x / scale) * scale


def above(x: Array, source: Array) -> Array:
    """x, or the least normal number where it is what underflow left of a positive `source`."""
    return jnp.where(source > 0, jnp.maximum(x, jnp.finfo(x.dtype).tiny), x)
