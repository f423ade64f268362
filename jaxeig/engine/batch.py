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

from jaxeig._support import control, modes, platforms
from jaxeig.solvers.regimes import Chunks

# A *stack* is a pytree whose leaves all have one leading axis: of the size of the batch, or of
# size one for a leaf that all members share.

_GATHERED_ENTRIES = 2**20
_SYMBOLIC_CHUNK = 256  # even the shortest batch pays for a whole chunk


def shape_of(leaves: Sequence[Any], ranks: Sequence[int]) -> tuple[int, ...]:
    """The batch shape: the axes before the last `ranks[i]` of each leaf, broadcast."""
    shapes = [np.shape(x)[: np.ndim(x) - rank] for x, rank in zip(leaves, ranks, strict=True)]
    try:
        return jnp.broadcast_shapes(*shapes)
    except ValueError, TypeError:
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

    return jax.tree.unflatten(layout, map(flatten, leaves, ranks, strict=True)), batch


def _is_shared(leaf: Array) -> bool:
    return bool(leaf.shape[0] == 1)


def size(stacked: Any) -> int:
    return next((leaf.shape[0] for leaf in jax.tree.leaves(stacked) if not _is_shared(leaf)), 1)


def each(function: Callable[[Any], Any], stacked: Any) -> Any:
    """Apply a function of one member to a whole stack at once."""
    axes = jax.tree.map(lambda leaf: None if _is_shared(leaf) else 0, stacked)
    members = jax.tree.map(lambda leaf: leaf[0] if _is_shared(leaf) else leaf, stacked)
    if size(stacked) == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(members))
    return jax.vmap(function, (axes,))(members)


def absorbing_vmap(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """For a function of stacks, make `jax.vmap` lengthen the stack and call it once more."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    @modes.standard
    def rule(outer: int, in_batched: list[Any], stacked: Any) -> tuple[Any, Any]:
        ranks = jax.tree.map(lambda leaf, mapped: leaf.ndim - 1 - mapped, stacked, in_batched[0])
        merged, batch = stack(stacked, jax.tree.leaves(ranks))
        result = unstack(wrapped(merged), batch)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def gathered(stacked: Any) -> Any:
    """Small members whole on each device. Their steps are too short to pay for any exchange."""

    def whole(leaf: Array) -> Array:
        sharding = jax.typeof(leaf).sharding
        mesh, axes = sharding.mesh, (None,) * (leaf.ndim - 1)
        if mesh.size < 2 or mesh.manual_axes or not axes:
            return leaf
        if math.prod(leaf.shape[1:]) > _GATHERED_ENTRIES:
            return leaf
        if any(sharding.spec[1:]):
            leaf = jax.reshard(leaf, jax.NamedSharding(mesh, jax.P(sharding.spec[0], *axes)))
        if not mesh.are_all_axes_auto:
            return leaf
        members = None if _is_shared(leaf) else jax.P.UNCONSTRAINED
        return lax.with_sharding_constraint(leaf, jax.NamedSharding(mesh, jax.P(members, *axes)))

    return jax.tree.map(whole, stacked)


def partitioned(function: Callable[[Any], Any], stacked: Any) -> Callable[[Any], Any]:
    """A function of such stacks, which on a mesh with explicit axes the compiler is to partition.

    The results are sharded like the batch.
    """
    shardings = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(stacked)]
    shardings = [sharding for sharding in shardings if any(sharding.spec)]
    if not shardings:
        return function
    mesh, members = shardings[0].mesh, next((s.spec[0] for s in shardings if s.spec[0]), None)

    def on_the_mesh(stacked: Any) -> Any:
        result = jax.NamedSharding(mesh, jax.P(members))
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(lambda x: function(x), out_sharding=result)(stacked)

    return on_the_mesh


def in_chunks(function: Callable[[Any], Any], chunks: Chunks, dtype: Any, stacked: Any) -> Any:
    """`each`, a chunk of members at a time on each device.

    That bounds the working memory, and a slow member holds up its own chunk alone.
    """
    total = size(stacked)
    if total == 0:
        one = jax.tree.map(lambda leaf: jnp.zeros((1, *leaf.shape[1:]), leaf.dtype), stacked)
        shapes = jax.eval_shape(functools.partial(each, function), one)
        return jax.tree.map(lambda s: jnp.zeros((0, *s.shape[1:]), s.dtype), shapes)
    if jax.export.is_symbolic_dim(total):
        loop, cap = _of_any_length, _SYMBOLIC_CHUNK
    else:
        loop, cap = _in_lanes, total
    stacked = gathered(stacked)
    cpu, other = (functools.partial(loop, function, min(chunk, cap)) for chunk in chunks)
    by_platform = functools.partial(platforms.choose, cpu, other, dtype=dtype)
    return partitioned(by_platform, stacked)(stacked)


def _in_lanes(function: Callable[[Any], Any], chunk: int, stacked: Any) -> Any:
    """With a lane for each device, a sharded batch is only ever sliced within its shards."""
    total = size(stacked)
    manual = jax.sharding.get_abstract_mesh().manual_axes
    lanes = 1 if manual else math.gcd(total, jax.device_count())
    if lanes == 1:
        return _lane(function, chunk, stacked)
    split = jax.tree.map(
        lambda x: x if _is_shared(x) else x.reshape(lanes, -1, *x.shape[1:]), stacked
    )
    axes = jax.tree.map(lambda leaf: None if _is_shared(leaf) else 0, stacked)
    results = jax.vmap(lambda lane: _lane(function, chunk, lane, unbatched=False), (axes,))(split)
    return jax.tree.map(lambda leaf: leaf.reshape(total, *leaf.shape[2:]), results)


def _lane(function: Callable[[Any], Any], chunk: int, stacked: Any, unbatched: bool = True) -> Any:
    """One device's loop. With `unbatched`, a chunk of one member is not put under `vmap`."""
    total = size(stacked)
    # Of equal size, so that few members are done twice, and in whole vectors of a CPU.
    chunk = min(chunk, total, -(-total // (8 * -(-total // chunk))) * 8)
    solve = functools.partial(each, function) if unbatched or chunk > 1 else jax.vmap(function)

    def part(start: Array) -> Any:
        cut = functools.partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=chunk)
        return solve(jax.tree.map(lambda leaf: leaf if _is_shared(leaf) else cut(leaf), stacked))

    return control.in_slices(part, total, chunk)


def _of_any_length(function: Callable[[Any], Any], chunk: int, stacked: Any) -> Any:
    """For a batch whose length is a symbol, under `jax.export`. Repeats fill the last chunk."""
    total = size(stacked)
    count = (total + chunk - 1) // chunk

    def part(members: Array) -> Any:
        return each(function, jax.tree.map(lambda x: x if _is_shared(x) else x[members], stacked))

    members = jnp.minimum(lax.iota(jnp.int32, count * chunk), total - 1).reshape(count, chunk)
    parts = lax.map(part, members)
    return jax.tree.map(lambda x: x.reshape(count * chunk, *x.shape[2:])[jnp.arange(total)], parts)
