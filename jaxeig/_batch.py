"""Batch axes: flatten them, and work through a batch in chunks."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxeig import _control as control

# A *stack* is a pytree whose leaves all have one leading axis: of the size of the batch, or of
# size one for a leaf that all members share.


def stack(tree: Any, ranks: list[int]) -> tuple[Any, tuple[int, ...]]:
    """Flatten the axes before the last `ranks[i]` of each leaf. Also returns the batch shape."""
    leaves, layout = jax.tree.flatten(tree)
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    shapes = [leaf.shape[: leaf.ndim - rank] for leaf, rank in zip(leaves, ranks, strict=True)]
    try:
        batch = jnp.broadcast_shapes(*shapes)
    except ValueError:
        found = " and ".join(str(shape) for shape in dict.fromkeys(shapes) if shape)
        raise ValueError(f"batch shapes {found} do not match; give them the same axes") from None

    def flatten(leaf: Array, shape: tuple[int, ...]) -> Array:
        core = leaf.shape[len(shape) :]
        if math.prod(shape) == 1:
            return leaf.reshape(1, *core)
        return jnp.broadcast_to(leaf, batch + core).reshape(math.prod(batch), *core)

    return layout.unflatten(map(flatten, leaves, shapes)), batch


def size(stacked: Any) -> int:
    return next((len(leaf) for leaf in jax.tree.leaves(stacked) if len(leaf) != 1), 1)


def each(function: Callable[[Any], Any], stacked: Any) -> Any:
    """Apply a function of one member to a whole stack at once."""
    axes = jax.tree.map(lambda leaf: None if len(leaf) == 1 else 0, stacked)
    members = jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else leaf, stacked)
    if size(stacked) == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(members))
    return jax.vmap(function, (axes,))(members)


def absorbing_vmap(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """For a function of stacks, make `jax.vmap` lengthen the stack and call it once more."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(outer: int, in_batched: list[Any], stacked: Any) -> tuple[Any, Any]:
        ranks = jax.tree.map(lambda leaf, mapped: leaf.ndim - 1 - mapped, stacked, in_batched[0])
        merged, batch = stack(stacked, jax.tree.leaves(ranks))
        result = wrapped(merged)
        result = jax.tree.map(lambda leaf: leaf.reshape(*batch, *leaf.shape[1:]), result)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def in_chunks(function: Callable[[Any], Any], stacked: Any, chunk: int) -> Any:
    """`each`, at most `chunk` members at a time on each device.

    That bounds the working memory, and a slow member holds up its own chunk alone.
    """
    total = size(stacked)
    # Lanes keep a sharded batch in place: the loop slices within each lane, never across them.
    manual = jax.sharding.get_abstract_mesh().manual_axes
    lanes = 1 if manual else math.gcd(total, jax.device_count())
    length = total // lanes
    if length <= chunk:
        return each(function, stacked)
    trips = -(-length // chunk)
    chunk = -(-length // trips)

    def cut(leaf: Array, start: Array) -> Array:
        if len(leaf) == 1:
            return leaf
        part = lax.dynamic_slice_in_dim(leaf.reshape(lanes, length, -1), start, chunk, 1)
        return part.reshape(lanes * chunk, *leaf.shape[1:])

    # One trace serves both to learn the shapes of the results and as the body of the loop.
    work = jax.jit(lambda part: each(function, part))
    shapes = jax.eval_shape(work, jax.tree.map(lambda leaf: cut(leaf, jnp.int32(0)), stacked))

    def advance(trip: Array, results: Any) -> Any:
        start = jnp.minimum(trip * chunk, length - chunk)  # the last chunk overlaps, not pads

        def store(whole: Array, part: Array) -> Array:
            part = part.reshape(lanes, chunk, *part.shape[1:])
            return lax.dynamic_update_slice_in_dim(whole, part, start, 1)

        return jax.tree.map(store, results, work(jax.tree.map(lambda x: cut(x, start), stacked)))

    empty = jax.tree.map(lambda s: jnp.zeros((lanes, length, *s.shape[1:]), s.dtype), shapes)
    results = control.fori_loop(0, trips, advance, empty)
    return jax.tree.map(lambda leaf: leaf.reshape(total, *leaf.shape[2:]), results)
