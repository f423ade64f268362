"""Loops that behave under `vmap` and `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxeig._support import modes, platforms

T = TypeVar("T")

_GROUPS = 32  # that `run_if` splits a batch into, at the most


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


def fori_loop(lower: Any, upper: Any, body: Callable[[Array, T], T], init: T, unroll: int = 1) -> T:
    """`lax.fori_loop`, likewise."""
    init = _varying(lambda c: body(jnp.asarray(lower), c), init)
    return lax.fori_loop(lower, upper, body, init, unroll=unroll if unroll > 1 else None)


def scan(
    body: Callable[[T, Any], tuple[T, Any]], init: T, xs: Any, length: int | None = None
) -> Any:
    """`lax.scan`, likewise."""
    init = _varying(lambda c: body(c, jax.tree.map(lambda x: x[0], xs)), init)
    return lax.scan(body, init, xs, length)


def run_if(
    needed: Array, stage: Callable[[T], T], state: T, groups: int = _GROUPS, alone: bool = False
) -> T:
    """`stage(state)` if `needed`, else `state`.

    Under `vmap`, where `lax.cond` would make every member pay for the stage, the members that
    need it are gathered into small groups, and the others cost nothing. With `alone`, a CPU takes
    them one by one: code with no batch axis is much quicker to trace.
    """
    needed, state = _varying(lambda c: stage(c[1]), jax.tree.map(jnp.asarray, (needed, state)))
    traced = jax.make_jaxpr(stage)(state)
    leaves, layout = jax.tree.flatten(state)
    # `custom_vmap` takes what the stage closes over as arguments, or it could not be batched.
    moving = {i: c for i, c in enumerate(traced.consts) if isinstance(c, jax.core.Tracer)}

    def apply(moving: dict[int, Any], leaves: list[Array]) -> list[Array]:
        consts = [moving.get(i, c) for i, c in enumerate(traced.consts)]
        return [jnp.asarray(x) for x in jax.core.eval_jaxpr(traced.jaxpr, consts, *leaves)]

    @custom_vmap
    def optional(needed: Array, moving: dict[int, Any], leaves: list[Array]) -> list[Array]:
        def trip(carry: Any) -> Any:
            return carry[0] & False, apply(moving, carry[1])

        return while_loop(lambda carry: carry[0], trip, (needed, leaves))[1]

    @optional.def_vmap
    @modes.standard
    def in_groups(size: int, batched: list[Any], needed: Array, moving: Any, leaves: Any) -> Any:
        def spread(x: Array, mapped: bool) -> Array:
            return x if mapped else jnp.broadcast_to(x, (size, *jnp.shape(x)))

        needed, leaves = jax.tree.map(spread, (needed, leaves), (batched[0], batched[2]))
        count = jnp.sum(needed, dtype=jnp.int32)
        places = jnp.where(needed, jnp.cumsum(needed, dtype=jnp.int32) - 1, size)
        queue = jnp.zeros_like(places).at[places].set(lax.iota(jnp.int32, size), mode="drop")
        axes = {i: 0 if mapped else None for i, mapped in batched[1].items()}

        singly = alone and not platforms.is_for_accelerators()
        group = 1 if singly else -(-size // groups)

        def trip(carry: Any) -> Any:
            done, results = carry
            # The last group is filled with repeats: any other member might be a slow one.
            members = queue[jnp.minimum(done + lax.iota(jnp.int32, group), count - 1)]
            members, run = (members[0], apply) if singly else (members, together)
            consts = {i: c if axes[i] is None else c[members] for i, c in moving.items()}
            parts = run(consts, [x[members] for x in leaves])
            return done + group, [x.at[members].set(p) for x, p in zip(results, parts, strict=True)]

        together = jax.vmap(apply, (axes, 0))
        results = while_loop(lambda carry: carry[0] < count, trip, (0 * count, leaves))[1]
        return results, [True] * len(results)

    return jax.tree.unflatten(layout, optional(needed, moving, leaves))


def members_last(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """`kernel`, which takes batch axes last, where `vmap` would put them first in every loop.

    The last axis is the one that all devices vectorise, and a member's own axes are too short.
    """
    wrapped = custom_vmap(kernel)

    @wrapped.def_vmap
    @modes.standard
    def batched(size: int, mapped: list[Any], *args: Any) -> Any:
        def last(leaf: Array, mapped: bool) -> Array:
            if mapped:
                return jnp.moveaxis(leaf, 0, -1)
            return jnp.broadcast_to(leaf[..., None], (*leaf.shape, size))

        results = wrapped(*jax.tree.map(last, args, tuple(mapped)))
        results = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), results)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def in_slices(part: Callable[[Array], T], total: int, size: int) -> T:
    """Join the results of `part(start)`, which have `size` rows each, into `total` rows."""
    if total <= size:
        return part(jnp.int32(0))
    # The last slice overlaps the one before, so nothing is padded.
    count = -(-total // size)
    starts = jnp.minimum(jnp.arange(count, dtype=jnp.int32) * size, total - size)

    def join(parts: Array) -> Array:
        rows = parts.reshape(count * size, *parts.shape[2:])
        if count * size == total:
            return rows
        return jnp.concatenate([rows[: total - size], parts[-1]])

    return jax.tree.map(join, lax.map(part, starts))


def select(first: Array, a: T, b: T) -> T:
    """`a` if the scalar `first` holds, else `b`, for pytrees of one structure."""
    return jax.tree.map(lambda x, y: jnp.where(first, x, y), a, b)
