"""From a good vector to an outcome: polish it, and bound the maximum cheaply."""

import jax.numpy as jnp
from jax import Array

from jaxeig import _control as control
from jaxeig import _numerics as num
from jaxeig.bounds.low_rank import is_low_rank, low_rank_bound
from jaxeig.bounds.unfolding import fast_bound
from jaxeig.solvers import newton
from jaxeig.solvers.base import Outcome
from jaxeig.tensors.base import AbstractTensor


def unproved(value: Array, bound: Array, norm: Array) -> Array:
    """Whether more work could pay. It cannot for NaN. Some tolerance is left to the caller."""
    return bound - value > 0.9 * num.tolerance(value, norm)


def finish(
    tensor: AbstractTensor,
    x: Array,
    num_steps: Array,
    certify: bool,
    *,
    polish: bool = True,
    bound: Array | float = jnp.inf,
) -> Outcome:
    """Polish x, and `conclude`."""
    pair = newton.polish(tensor, x, 100 if polish else 0)
    return conclude(tensor, pair._replace(num_steps=num_steps + pair.num_steps), certify, bound)


def conclude(
    tensor: AbstractTensor, pair: newton.Polished, certify: bool, bound: Array | float = jnp.inf
) -> Outcome:
    """Improve on `bound`, unless it is a proof already."""
    x, value, residual, converged, steps = pair
    norm, bound = tensor._norm(), jnp.asarray(bound, x.dtype)

    small = tensor._small()
    if certify and small:
        bound = jnp.fmin(bound, fast_bound(small, x, value))

        def through_core(bound: Array) -> Array:
            return jnp.fmin(bound, low_rank_bound(small, x, value, gate=False))

        bound = control.run_if(
            unproved(value, bound, norm) & is_low_rank(small), through_core, bound
        )
    if certify and (not small or small.source):
        needed = unproved(value, bound, norm)
        bound = control.run_if(needed, lambda old: jnp.fmin(old, tensor._bound(x)), bound)
    return Outcome(x, value, residual, bound, norm, converged, steps)
