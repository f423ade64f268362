"""Loops that behave under `vmap` and `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def _varying(trace: Callable[[T], Any], init: T) -> T:
    """Under `shard_map`, mark a carry as varying over every mesh axis that the loop reads."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return init

    def axes(x: Any) -> frozenset[Any]:
        return jax.typeof(x).manual_axis_type.varying

    read = jax.tree.leaves(init) + list(jax.make_jaxpr(trace)(init).consts)
    every = frozenset().union(*map(axes, read))
    return jax.tree.map(lambda x: lax.pcast(x, tuple(every - axes(x)), to="varying"), init)


def while_loop(cond: Callable[[T], Any], body: Callable[[T], T], init: T) -> T:
    """`lax.while_loop`, whose initial carry may be a constant under `shard_map` too."""
    return lax.while_loop(cond, body, _varying(lambda c: (cond(c), body(c)), init))


def fori_loop(lower: Any, upper: Any, body: Callable[[Array, T], T], init: T) -> T:
    """`lax.fori_loop`, likewise."""
    return lax.fori_loop(lower, upper, body, _varying(lambda c: body(jnp.asarray(lower), c), init))


def scan(
    body: Callable[[T, Any], tuple[T, Any]], init: T, xs: Any, length: int | None = None
) -> Any:
    """`lax.scan`, likewise."""
    init = _varying(lambda c: body(c, jax.tree.map(lambda x: x[0], xs)), init)
    return lax.scan(body, init, xs, length)


def run_if(needed: Array, stage: Callable[[T], T], state: T) -> T:
    """`stage(state)` if `needed`, else `state`.

    A loop of zero or one trips: under `vmap`, `lax.cond` would always pay for the stage.
    """
    return while_loop(lambda c: c[0], lambda c: (c[0] & False, stage(c[1])), (needed, state))[1]


def select(first: Array, a: T, b: T) -> T:
    """`a` if the scalar `first` holds, else `b`, for pytrees of one structure."""
    return jax.tree.map(lambda x, y: jnp.where(first, x, y), a, b)
