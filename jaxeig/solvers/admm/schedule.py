"""A penalty τ that depends on the step count."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support.pytree import Node

# A schedule is checked, and searched for its last fall, over this many steps at the most.
_HORIZON = 2**20

# Each cycle passes through the range where only high maxima are stable, wherever that lies for
# the tensor, and ends high enough to pull X towards one of them.
_CYCLES, _PERIOD, _LOW, _HIGH = 12, 40, 0.01, 0.6
# Below this, small tensors of odd order often fail to converge; above it, large ones are slow.
_FINISH = 0.5


def cyclic(step: Array) -> Array:
    """The schedule that `tau="cyclic"` names."""
    within = (step % _PERIOD).astype(float) / (_PERIOD - 1)
    return jnp.where(step < _CYCLES * _PERIOD, _LOW * (_HIGH / _LOW) ** within, _FINISH)


class Schedule(Node):
    """A function of the step count as a pytree: the traced scalars that it reads are leaves.

    Attributes:
        last_fall: the last step before `max_steps` whose τ is below the one before, or 0.
            A fixed point stays one when τ rises, so only from here on is convergence final.
    """

    static_fields = ("function",)

    def __init__(self, function: Callable[[Array], Any] | str, max_steps: int | Array) -> None:
        if isinstance(function, str):
            if function != "cyclic":
                raise TypeError(f"tau must be a number, a schedule or 'cyclic': {function!r}")
            function = cyclic
        self.function, self.traced = _hoisted(function)

        known = not isinstance(max_steps, jax.core.Tracer)
        steps = np.arange(min(int(max_steps), _HORIZON) if known else _HORIZON, dtype=np.int32)
        taus = jax.vmap(self)(steps)
        if known and not isinstance(taus, jax.core.Tracer):
            _check(np.asarray(taus))
        falls = (taus[1:] < taus[:-1]) & (steps[1:] < max_steps)
        self.last_fall = jnp.max(jnp.where(falls, steps[1:], 0), initial=0)

    def __call__(self, step: Any) -> Array:
        return jnp.asarray(self.function(step, *self.traced))

    def __repr__(self) -> str:
        return repr("cyclic" if self.function is cyclic else self.function)


def _hoisted(function: Callable[[Array], Any]) -> tuple[Callable[..., Any], list[Array]]:
    """The function, taking as further arguments the tracers that it closed over, and those."""
    try:
        program, result = jax.make_jaxpr(function, return_shape=True)(np.int32(0))
    except TypeError as error:
        raise TypeError(
            "a schedule for tau takes one traced integer, the step count, as optax schedules do; "
            "use jax.numpy in it, and jnp.where in place of `if`"
        ) from error
    if getattr(result, "shape", None) != () or result.dtype.kind not in "iuf":
        raise TypeError(f"a schedule for tau must return one real number, not {result}")
    places = [i for i, c in enumerate(program.consts) if isinstance(c, jax.core.Tracer)]
    if not places:
        return function, []
    if any(program.consts[i].ndim for i in places):
        raise ValueError("a schedule for tau may read traced scalars only; index the array first")
    jaxpr = program.jaxpr
    fixed = [None if i in places else c for i, c in enumerate(program.consts)]

    def opened(step: Array, *traced: Array) -> Array:
        given = dict(zip(places, traced, strict=True))
        return jax.core.eval_jaxpr(jaxpr, [given.get(i, c) for i, c in enumerate(fixed)], step)[0]

    return opened, [program.consts[i] for i in places]


def _check(taus: np.ndarray) -> None:
    # Zero is allowed, since warm-ups start there and decays end there.
    bad = np.flatnonzero(~((taus >= 0) & (taus < math.inf)))
    if len(bad):
        raise ValueError(
            f"the schedule gives tau = {taus[bad[0]]} at step {bad[0]}; "
            "keep it finite and not negative up to max_steps"
        )
