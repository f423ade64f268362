"""Loops that behave under `vmap` and `shard_map`."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxeig._support import modes, platforms

FEW = 4  # members that a CPU takes side by side through a branch that few need
ALL = 2**31
_SHORT_ROW = 64
_IN_RANGE: Any = dict(mode="promise_in_bounds", wrap_negative_indices=False)
# On an accelerator: the share of a batch that takes a branch, or a turn of a loop, side by side.
_BRANCH_SHARE, _LOOP_SHARE = 32, 4


def _varying[T](trace: Callable[[T], Any], init: T) -> T:
    """Under `shard_map`, mark a carry as varying over every mesh axis that the loop reads."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return init

    read = jax.tree.leaves(init) + list(jax.make_jaxpr(trace)(init).consts)
    every = frozenset().union(*map(_axes, read))
    return jax.tree.map(lambda x: lax.pcast(x, tuple(every - _axes(x)), to="varying"), init)


def _varying_as(like: Array, x: Array) -> Array:
    """Likewise for what a loop's body returns, which may be a constant."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return x
    return lax.pcast(x, tuple(_axes(like) - _axes(x)), to="varying")


def _axes(x: Any) -> frozenset[Any]:
    return jax.typeof(x).manual_axis_type.varying


def while_loop[T](cond: Callable[[T], Any], body: Callable[[T], T], init: T) -> T:
    """`lax.while_loop`, whose initial carry may be a constant under `shard_map` too."""
    return lax.while_loop(cond, body, _varying(lambda c: (cond(c), body(c)), init))


def while_on_scalars[T](cond: Callable[[T], Any], body: Callable[[T], T], init: T, dtype: Any) -> T:
    """`while_loop` with the scalars of the carry in one array, which must hold them exactly.

    Each array of a carry costs the compiler two kernels or more.
    """
    leaves, layout = jax.tree.flatten(jax.tree.map(jnp.asarray, init))
    places = [place for place, leaf in enumerate(leaves) if leaf.ndim == 0]

    def joined(state: T) -> tuple[Array, list[Array]]:
        parts = jax.tree.leaves(state)
        return jnp.stack([parts[at].astype(dtype) for at in places]), [x for x in parts if x.ndim]

    def apart(carry: tuple[Array, list[Array]]) -> T:
        scalars, rest = iter(jnp.unstack(carry[0])), iter(carry[1])
        parts = (next(rest) if x.ndim else next(scalars).astype(x.dtype) for x in leaves)
        return jax.tree.unflatten(layout, parts)

    first = joined(jax.tree.unflatten(layout, leaves))
    return apart(while_loop(lambda c: cond(apart(c)), lambda c: joined(body(apart(c))), first))


def fori_loop[T](lower: Any, upper: Any, body: Callable[[Array, T], T], init: T) -> T:
    """`lax.fori_loop`, likewise."""
    init = _varying(lambda c: body(jnp.asarray(lower), c), init)
    return lax.fori_loop(lower, upper, body, init)


def scan[T](
    body: Callable[[T, Any], tuple[T, Any]], init: T, xs: Any, length: int | None = None
) -> Any:
    """`lax.scan`, likewise."""
    init = _varying(lambda c: body(c, jax.tree.map(lambda x: x[0], xs)), init)
    return lax.scan(body, init, xs, length)


def run_if[T](needed: Array, stage: Callable[[T], T], state: T, width: int = FEW) -> T:
    """`stage(state)` if `needed`, else `state`.

    Under `vmap`, where `lax.cond` would make every member pay, only those that need it do.
    """

    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        return carry[0] & False, stage(carry[1])

    return run_while(lambda carry: carry[0], once, (needed, state), width, _BRANCH_SHARE)[1]


def run_while[T](
    test: Callable[[T], Array],
    body: Callable[[T], T],
    state: T,
    width: int,
    share: int = _LOOP_SHARE,
) -> T:
    """`while_loop`, in which the members of a batch pay for their own turns alone.

    Under `vmap`, each turn takes the first `width` members that are unfinished, or on an
    accelerator a `share` of the batch. `test` must not close over traced values.
    """
    state = _varying(body, jax.tree.map(jnp.asarray, state))
    traced = jax.make_jaxpr(body)(state)
    leaves, layout = jax.tree.flatten(state)
    # `custom_vmap` takes what the body closes over as arguments, or it could not be batched.
    closed = {i: c for i, c in enumerate(traced.consts) if isinstance(c, jax.core.Tracer)}

    @jax.jit  # or each use would trace all of it again
    def turn(closed: dict[int, Any], leaves: list[Array]) -> list[Array]:
        consts = [closed.get(i, c) for i, c in enumerate(traced.consts)]
        results = jax.core.eval_jaxpr(traced.jaxpr, consts, *leaves)
        return [_varying_as(old, jnp.asarray(x)) for old, x in zip(leaves, results, strict=True)]

    def unfinished(leaves: list[Array]) -> Array:
        return test(jax.tree.unflatten(layout, leaves))

    def to_the_end(closed: dict[int, Any], leaves: list[Array]) -> list[Array]:
        return while_loop(unfinished, lambda leaves: turn(closed, leaves), leaves)

    loop = custom_vmap(to_the_end)

    @loop.def_vmap
    @modes.standard
    def in_groups(size: int, mapped: list[Any], closed: Any, leaves: Any) -> Any:
        pairs = zip(leaves, mapped[1], strict=True)
        leaves = [x if has_axis else lax.broadcast(x, (size,)) for x, has_axis in pairs]
        axes = {i: 0 if has_axis else None for i, has_axis in mapped[0].items()}
        group = size if not isinstance(size, int) else width
        if isinstance(size, int) and platforms.is_for_accelerators():
            group = max(width, size // share)
        if group >= size:
            return jax.vmap(to_the_end, (axes, 0))(closed, leaves), [True] * len(leaves)

        rows = _joined_rows({i: c for i, c in closed.items() if axes[i] == 0})
        # Code with no batch axis is much quicker to trace and to compile.
        advance = turn if group == 1 else jax.vmap(turn, (axes, 0))

        def gathered(leaves: list[Array]) -> list[Array]:
            flags = jax.vmap(unfinished)(leaves)
            members = lax.argmax(flags, 0, np.int32) if group == 1 else _first_places(flags, group)
            parts = advance(closed | rows(members), [_row(x, members) for x in leaves])
            return [x.at[members].set(p, **_IN_RANGE) for x, p in zip(leaves, parts, strict=True)]

        end = while_loop(lambda x: _any(jax.vmap(unfinished)(x)), gathered, leaves)
        return end, [True] * len(leaves)

    return jax.tree.unflatten(layout, loop(closed, leaves))


def _row(array: Array, members: Array) -> Array:
    return array.at[members].get(**_IN_RANGE)


def _joined_rows(arrays: dict[int, Array]) -> Callable[[Array], dict[int, Array]]:
    """`_row` of each array. Short rows of one type lie side by side, and share one kernel."""
    groups: dict[Any, list[int]] = {}
    for key, array in arrays.items():
        is_short = math.prod(array.shape[1:]) <= _SHORT_ROW
        groups.setdefault(array.dtype if is_short else key, []).append(key)
    shared = [keys for keys in groups.values() if len(keys) > 1]
    flat = [[arrays[key].reshape(len(arrays[key]), -1) for key in keys] for keys in shared]
    joined = [jnp.concatenate(parts, axis=1) for parts in flat]

    def rows(members: Array) -> dict[int, Array]:
        found = {
            keys[0]: _row(arrays[keys[0]], members) for keys in groups.values() if not keys[1:]
        }
        for keys, parts, whole in zip(shared, flat, joined, strict=True):
            cuts = lax.split(_row(whole, members), [x.shape[1] for x in parts], members.ndim)
            for key, cut in zip(keys, cuts, strict=True):
                found[key] = cut.reshape(members.shape + arrays[key].shape[1:])
        return found

    return rows


def _any(flags: Array) -> Array:
    """`jnp.any`. A CPU's compiler splits a long reduction in three, unless it has two results."""
    pair = lax.reduce((flags, ~flags), (np.False_, np.True_), _any_and_all, (0,))
    return pair[0] & ~pair[1]


def _any_and_all(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    return a[0] | b[0], a[1] & b[1]


def _first_places(flags: Array, count: int) -> Array:
    """The places of the first `count` true entries.

    If there are fewer, the last is repeated, so that padding never adds iterations.
    """
    # As a square: a CPU's compiler makes several kernels of a sum along more than 32 entries.
    side = math.isqrt(len(flags) - 1) + 1
    flags = lax.pad(flags, np.False_, [(0, side * side - len(flags), 0)]).reshape(side, side)
    lower = np.tri(len(flags), dtype=np.float32)
    in_row = jnp.matmul(flags.astype(np.float32), lower.T, precision=lax.Precision.HIGHEST)
    ranks = in_row + jnp.sum(np.tril(lower, -1) * in_row[:, -1], axis=1, keepdims=True)
    wanted = jnp.minimum(np.arange(count, dtype=np.float32), ranks[-1, -1] - 1)
    return jnp.sum(ranks <= wanted[:, None, None], axis=(1, 2), dtype=np.int32)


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


def in_slices[T](part: Callable[[Array], T], total: int, size: int) -> T:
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


def select[T](first: Array, a: T, b: T) -> T:
    """`a` if the scalar `first` holds, else `b`, for pytrees of one structure."""
    return jax.tree.map(lambda x, y: jnp.where(first, x, y), a, b)


def cond[T](first: Array, a: Callable[[], T], b: Callable[[], T]) -> T:
    """`a()` if `first` holds, else `b()`. It has derivatives, but a batch runs both.

    So does `shard_map`, where `vmap` cannot take a `lax.cond` that reads a constant.
    """
    if jax.sharding.get_abstract_mesh().manual_axes:
        return select(first, a(), b())
    return lax.cond(first, a, b)
