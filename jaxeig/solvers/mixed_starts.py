"""Starts for edges of mixed sizes. At a high order, f is all but zero at a random point."""

import jax.numpy as jnp
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.tensors import mixed
from jaxeig.tensors.mixed import Edges, Mixed


def guesses(tensor: Mixed, count: int) -> Array:
    """The nodes whose edges weigh most, each with its neighbours or with its best edge alone."""
    n, dtype, blocks = tensor.dim, tensor.dtype, tensor.blocks()

    def heights(edges: Edges) -> Array:
        signed = mixed.heights(edges, tensor.order)
        return jnp.abs(signed) if tensor.order % 2 else jnp.maximum(signed, 0)

    def weigh(state: tuple[Array, Array], edges: Edges, _: int) -> tuple[Array, Array]:
        each = jnp.where(edges.nodes >= 0, heights(edges), 0)
        return mixed.scatter(state[0], edges, each), state[1].at[edges.nodes].max(each)

    zeros = jnp.zeros(n, dtype)
    totals, peaks = mixed.over_chunks(weigh, blocks, tensor.least, (zeros, zeros))
    stars, singles = num.leading(totals, count - count // 4), num.leading(peaks, count // 4)
    hubs = jnp.concatenate([stars, singles])
    floors = jnp.concatenate([zeros[stars], peaks[singles]])

    def spread(starts: Array, edges: Edges, _: int) -> Array:
        each = heights(edges)[:, None]
        touches = jnp.any(edges.nodes[..., None] == hubs, axis=0) & (each >= floors)
        return starts.at[edges.nodes].add((edges.nodes >= 0)[..., None] * touches * each)

    starts = mixed.over_chunks(spread, blocks, tensor.least, jnp.zeros((n, len(hubs)), dtype))
    return jnp.column_stack([starts, totals])
