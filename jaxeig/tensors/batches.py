"""The batch axes of a pytree, which come before the axes that belong to one member."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import numerics as num


@functools.singledispatch
def ranks(tensor: Any) -> list[int]:
    """For each leaf, how many trailing axes belong to one tensor; the rest are batch axes."""
    return [np.ndim(leaf) for leaf in jax.tree.leaves(tensor)]


def batch_shape(tensor: Any) -> tuple[int, ...]:
    return _broadcast(_leading(jax.tree.leaves(tensor), ranks(tensor)))


def describe(tensor: Any) -> str:
    """The end of a repr. JAX also prints trees whose leaves are placeholders."""
    try:
        shape = batch_shape(tensor)
    except TypeError, ValueError:
        return ""
    return f", batch_shape={shape}" if shape else ""


def at_points(function: Callable[[Any, Array], Array], tensor: Any, x: Any) -> Array:
    """`function(member, point)` over the batch axes of both, which broadcast."""
    x, dtype = num.unwrapped(x), tensor.dtype
    x = jnp.asarray(x) if np.iscomplexobj(x) or isinstance(x, Array) else num.as_real(x, "x")
    x = x.astype(jnp.result_type(x, dtype))
    if x.shape[-1:] != (tensor.dim,):
        raise ValueError(
            f"x has shape {x.shape}; pass shape (..., {tensor.dim}), with one point in each row"
        )
    return for_members(function, tensor, x, rank=1)


def for_members(function: Callable[..., Array], tensor: Any, *arrays: Any, rank: int = 0) -> Array:
    """`function(member, *arrays)` over the batch axes, which in `arrays` precede `rank` others."""
    leaves, layout = jax.tree.flatten((tensor, *arrays))
    kept = [*ranks(tensor), *[rank] * len(arrays)]
    if not _broadcast(_leading(leaves, kept)):
        return function(tensor, *arrays)
    return _mapped(lambda parts: function(*jax.tree.unflatten(layout, parts)), leaves, kept)


def each_member[T](
    function: Callable[[Any, Any], T], tensor: Any, other: Any, kept: list[int]
) -> T:
    """`function(member, other)` over the batch axes of both. `kept` are the `ranks` of `other`."""
    leaves, layout = jax.tree.flatten((tensor, other))
    kept = [*ranks(tensor), *kept]
    return _mapped(lambda parts: function(*jax.tree.unflatten(layout, parts)), leaves, kept)


def pick[T](tensor: T, index: Any) -> T:
    """The members at a NumPy index of the batch axes. What all members share is not copied."""
    shape = batch_shape(tensor)
    if not shape:
        raise IndexError(
            "an index picks members of a batch, and this tensor has no batch axes; "
            "for its entries use the arrays that it holds"
        )
    index = index if isinstance(index, tuple) else (index,)
    index = tuple(np.asarray(part) if isinstance(part, list) else part for part in index)
    if not num.is_traced(index) and all(isinstance(size, int) for size in shape):
        np.broadcast_to(False, shape)[index]  # raises past the end, where JAX would not

    def member(leaf: Any, lead: tuple[int, ...]) -> Any:
        core = np.shape(leaf)[len(lead) :]
        if lead != shape and math.prod(lead) == 1:
            return num.derived(leaf, jnp.reshape(leaf, core)) if lead else leaf
        picked = jnp.broadcast_to(leaf, shape + core)[index + (slice(None),) * len(core)]
        return num.derived(leaf, picked)

    leaves, layout = jax.tree.flatten(tensor)
    return jax.tree.unflatten(
        layout, map(member, leaves, _leading(leaves, ranks(tensor)), strict=True)
    )


def _leading(leaves: Sequence[Any], kept: Sequence[int]) -> list[tuple[int, ...]]:
    pairs = zip(map(np.shape, leaves), kept, strict=True)
    return [shape[: max(len(shape) - rank, 0)] for shape, rank in pairs]


def _broadcast(shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
    shapes = [shape for shape in dict.fromkeys(shapes) if shape]
    try:
        return jnp.broadcast_shapes(*shapes) if shapes else ()
    except ValueError:
        found = " and ".join(map(str, shapes))
        raise ValueError(f"batch shapes {found} do not match; give them the same axes") from None


def _mapped[T](function: Callable[[list[Any]], T], leaves: list[Any], kept: list[int]) -> T:
    """One `vmap` for each batch axis, so that nothing is copied to broadcast it."""
    leads = _leading(leaves, kept)
    shape = _broadcast(leads)
    if not shape:
        return function(leaves)
    has_axis = [len(lead) == len(shape) for lead in leads]
    moves = [has and lead[0] == shape[0] for has, lead in zip(has_axis, leads, strict=True)]
    leaves = [x[0] if a and not b else x for x, a, b in zip(leaves, has_axis, moves, strict=True)]
    axes = [0 if each else None for each in moves]
    return jax.vmap(lambda parts: _mapped(function, parts, kept), (axes,))(leaves)
