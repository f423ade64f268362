"""Batch axes inside one program: flatten them, and work through a batch in chunks."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxeig._support import control

# A *stack* is a pytree whose leaves all have one leading axis: of the size of the batch, or of
# size one for a leaf that all members share.


def shape_of(leaves: Sequence[Any], ranks: Sequence[int]) -> tuple[int, ...]:
    """The batch shape: the axes before the last `ranks[i]` of each leaf, broadcast."""
    shapes = [np.shape(x)[: np.ndim(x) - rank] for x, rank in zip(leaves, ranks, strict=True)]
    try:
        return np.broadcast_shapes(*shapes) if any(shapes) else ()
    except ValueError:
        found = " and ".join(str(shape) for shape in dict.fromkeys(shapes) if shape)
        raise ValueError(f"batch shapes {found} do not match; give them the same axes") from None


def unstack(stacked: Any, shape: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), stacked)


def stack(tree: Any, ranks: Sequence[int]) -> tuple[Any, tuple[int, ...]]:
    """Flatten the batch axes of each leaf. Also returns the batch shape."""
    leaves, layout = jax.tree.flatten(tree)
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    batch = shape_of(leaves, ranks)

    def flatten(leaf: Array, rank: int) -> Array:
        shape, core = leaf.shape[: leaf.ndim - rank], leaf.shape[leaf.ndim - rank :]
        if math.prod(shape) == 1:
            return leaf.reshape(1, *core)
        return jnp.broadcast_to(leaf, batch + core).reshape(math.prod(batch), *core)

    return jax.tree.unflatten(layout, map(flatten, leaves, ranks)), batch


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
        result = unstack(wrapped(merged), batch)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def partitioned(function: Callable[[Any], Any], stacked: Any) -> Any:
    """Call a function of stacks, and on a mesh with explicit axes let the compiler partition it.

    The results are sharded like the batch.
    """
    shardings = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(stacked)]
    shardings = [sharding for sharding in shardings if any(sharding.spec)]
    if not shardings:
        return function(stacked)
    mesh, members = shardings[0].mesh, next((s.spec[0] for s in shardings if s.spec[0]), None)
    result = jax.NamedSharding(mesh, jax.P(members))
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, out_sharding=result)(stacked)


def in_chunks(function: Callable[[Any], Any], stacked: Any, chunk: int) -> Any:
    """`each`, at most `chunk` members at a time on each device.

    That bounds the working memory, and a slow member holds up its own chunk alone.
    """
    return partitioned(lambda whole: _in_lanes(function, whole, chunk), stacked)


def _in_lanes(function: Callable[[Any], Any], stacked: Any, chunk: int) -> Any:
    total = size(stacked)
    if total == 0:
        one = jax.tree.map(lambda leaf: jnp.zeros((1, *leaf.shape[1:]), leaf.dtype), stacked)
        shapes = jax.eval_shape(functools.partial(each, function), one)
        return jax.tree.map(lambda s: jnp.zeros((0, *s.shape[1:]), s.dtype), shapes)
    manual = jax.sharding.get_abstract_mesh().manual_axes
    lanes = 1 if manual else math.gcd(total, jax.device_count())
    if lanes == 1:
        return _lane(function, stacked, chunk, unbatched=True)

    # With a lane for each device, a sharded batch is only ever sliced within its shards.
    split = jax.tree.map(
        lambda x: x if len(x) == 1 else x.reshape(lanes, -1, *x.shape[1:]), stacked
    )
    axes = jax.tree.map(lambda leaf: None if len(leaf) == 1 else 0, stacked)
    results = jax.vmap(lambda lane: _lane(function, lane, chunk, unbatched=False), (axes,))(split)
    return jax.tree.map(lambda leaf: leaf.reshape(total, *leaf.shape[2:]), results)


def _lane(function: Callable[[Any], Any], stacked: Any, chunk: int, unbatched: bool) -> Any:
    """One device's loop. With `unbatched`, a chunk of one member is not put under `vmap`."""

    def work(part: Any) -> Any:
        return each(function, part) if unbatched or size(part) > 1 else jax.vmap(function)(part)

    total = size(stacked)
    if total <= chunk:
        return work(stacked)
    trips = -(-total // chunk)
    chunk = -(-total // trips)

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def part(stacked: Any, start: Array) -> Any:
        def cut(leaf: Array) -> Array:
            return leaf if len(leaf) == 1 else lax.dynamic_slice_in_dim(leaf, start, chunk)

        return work(jax.tree.map(cut, stacked))

    def trip(results: Any, start: Array) -> tuple[Any, None]:
        def put(whole: Array, piece: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(whole, piece, start, 0)

        return jax.tree.map(put, results, part(stacked, start)), None

    # The last chunk overlaps the one before, so nothing is padded.
    starts = jnp.asarray(np.minimum(np.arange(trips) * chunk, total - chunk))
    shapes = part.eval_shape(stacked, starts[0])
    blank = jax.tree.map(lambda s: jnp.zeros((total, *s.shape[1:]), s.dtype), shapes)
    return control.scan(trip, blank, starts)[0]
