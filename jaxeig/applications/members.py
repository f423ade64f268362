"""What every job shares: search a batch without derivatives, then attach them to the result."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from jaxeig import _batch as batch
from jaxeig._implicit import pair_tangents
from jaxeig.tensors.base import AbstractTensor


def run(
    search: Callable[[Any, Array], Any],
    attach: Callable[[Any, Any], Any],
    problem: Any,
    ranks: list[int],
    bits: Array,
    chunk: int,
) -> Any:
    """`attach(member, search(member, bits))` for each member. Derivatives skip `search`."""
    stacked, shape = batch.stack((problem, bits), [*ranks, 1])
    chunked = batch.absorbing_vmap(lambda s: batch.in_chunks(lambda m: search(*m), s, chunk))
    found = chunked(lax.stop_gradient(stacked))
    results = batch.each(lambda member: attach(*member), (stacked[0], found))
    return jax.tree.map(lambda field: field.reshape(shape + field.shape[1:]), results)


@jax.custom_jvp
def follow(tensor: AbstractTensor, value: Array, vector: Array) -> tuple[Array, Array]:
    """A local maximum of `tensor`, unchanged, but moving with the tensor when differentiated."""
    return value, vector


@follow.defjvp
def _follow_jvp(primals: Any, tangents: Any) -> Any:
    value, vector = follow(*primals)
    return (value, vector), pair_tangents(primals[0], tangents[0], value, vector, 1)
