"""Starts for a sparse tensor, whose maxima sit on a few coordinates that random starts miss."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxeig._support import control, noise
from jaxeig._support import numerics as num
from jaxeig.tensors.kernels import incidence
from jaxeig.tensors.kernels.incidence import Incidence
from jaxeig.tensors.kernels.monomials import add_up, take

_CLIMBING_STEPS = 12
_MAX_LINKING_STEPS = 32


def guesses(
    table: Incidence, contract: Callable[[Array], Array], dim: int, seed: Array, count: int
) -> Array:
    """At most `count` columns: the best connected parts, heavy faces, and heavy nodes."""
    order, size = len(table.others) + 1, len(table.nodes)
    if order == 1:
        return contract(jnp.ones(dim, table.entries.dtype))[:, None]
    heights, exponents, _ = incidence.peaks(table)
    # What each monomial can add to f when only its node may change sign.
    gains = heights * jnp.where(exponents % 2 == 1, table.entries, jnp.maximum(table.entries, 0))
    faces = jnp.sqrt(add_up(gains**2, table.faces, size))
    crowding = take(faces, table.faces)
    # Ties are broken at random: in the order of the indices, the winners would be neighbours.
    luck = 1 + noise.normal(seed, -3, dim, 1, gains.dtype)[:, 0] / 256

    parts = -(-count // 8)
    flowers = (count - parts + 1) // 2
    columns = [
        _best_parts(table, contract, dim, parts),
        _sunflowers(table, gains, crowding * take(luck, table.nodes), dim, flowers),
        _neighbourhoods(table, gains, crowding, luck, count - parts - flowers),
    ]
    return jnp.concatenate(columns, axis=1)


def _best_parts(
    table: Incidence, contract: Callable[[Array], Array], dim: int, count: int
) -> Array:
    """Climb on every connected part at once, each on a sphere of its own, and keep the best."""
    parts, odd = _connected_parts(table, dim), len(table.others) % 2 == 0

    def total(terms: Array) -> Array:
        return take(add_up(terms, parts, dim), parts)

    def unit(x: Array) -> Array:
        square = total(x * x)
        return x / jnp.sqrt(jnp.where(square > 0, square, 1))

    def climb(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x = unit(state[0])
        gradient = contract(x)
        values, direction = total(x * gradient), unit(gradient)
        moved = x + 0.6 * (direction - total(x * direction) * x)
        return (jnp.where(values < 0, -moved, moved), abs(values)) if odd else (moved, values)

    ones = jnp.ones(dim, table.entries.dtype)
    x, values = control.fori_loop(0, _CLIMBING_STEPS, climb, (ones, ones))
    best = num.leading(jnp.where(parts == jnp.arange(dim), values, -jnp.inf), count)
    return jnp.where(parts[:, None] == best, x[:, None], 0)


def _connected_parts(table: Incidence, dim: int) -> Array:
    """For each index, the least one that it is connected to, by hooking and pointer jumping."""
    # The first index of a face is the least of its row, or the second least if the node is that.
    here, there = table.nodes, table.others[0]

    def link(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        old, _, steps = state
        a, b = take(old, here), take(old, there)
        new = old.at[jnp.maximum(a, b)].min(jnp.minimum(a, b), mode="promise_in_bounds")
        new = control.fori_loop(0, 4, lambda _, parents: take(parents, parents), new)
        return new, jnp.any(new != old), steps + 1

    start = jnp.arange(dim, dtype=jnp.int32), jnp.asarray(True), jnp.int32(0)
    return control.while_loop(lambda s: s[1] & (s[2] < _MAX_LINKING_STEPS), link, start)[0]


def _sunflowers(table: Incidence, gains: Array, scores: Array, dim: int, count: int) -> Array:
    """Where the entries that share one heavy face peak together."""
    size = len(gains)
    # Each node names its best face, so that one dense spot cannot take every column.
    scores = jnp.where(gains != 0, scores, 0)
    best = jnp.zeros(dim, scores.dtype).at[table.others[0]].max(scores)
    named = jnp.where(scores >= take(best, table.others[0]), scores, scores / 2)
    named = jnp.zeros(size, scores.dtype).at[table.faces].max(named)
    chosen = num.leading(named, count)
    columns = take(_numbered(chosen, size), table.faces)
    petals = num.unit(_spread(gains, table.nodes, columns, dim, len(chosen)))
    members = table.others[:, jnp.minimum(jnp.searchsorted(table.faces, chosen), size - 1)]
    core = jnp.sum(members[:, None] == jnp.arange(dim)[:, None], axis=0).astype(gains.dtype)
    return jnp.where(
        named[chosen] > 0, jnp.where(petals < 0, -1, 1) * jnp.sqrt(core + petals**2), 0
    )


def _neighbourhoods(
    table: Incidence, gains: Array, crowding: Array, luck: Array, count: int
) -> Array:
    """A node whose entries are heavy and overlap, with the indices that it shares them with."""
    dim, weights = len(luck), jnp.abs(gains) * crowding
    degrees = add_up(jnp.abs(gains), table.nodes, dim)
    overlap = add_up(weights * crowding**2, table.nodes, dim)
    scores = luck * overlap / jnp.sqrt(jnp.where(degrees > 0, degrees, 1))
    # A node that a neighbour beats would lead to the same place.
    rivals = jnp.max(take(scores, table.others), axis=0)
    beaten = scores < jnp.zeros_like(scores).at[table.nodes].max(rivals)
    chosen = num.leading(jnp.where(beaten, scores / 16, scores), count)
    columns = take(_numbered(chosen, dim), table.nodes)
    around = num.unit(_spread(weights, table.others, columns, dim, len(chosen)))
    signs = jnp.where(add_up(gains, table.nodes, dim)[chosen] < 0, -1, 1)
    centres = jnp.where(scores[chosen] > 0, signs / len(table.others) ** 0.5, 0)
    return around.at[chosen, jnp.arange(len(chosen))].set(centres.astype(around.dtype))


def _numbered(chosen: Array, size: int) -> Array:
    """For each of `size` items, its place in `chosen`, or len(chosen) if it has none."""
    places = jnp.arange(len(chosen), dtype=jnp.int32)
    return jnp.full(size, len(chosen), jnp.int32).at[chosen].set(places)


def _spread(terms: Array, rows: Array, columns: Array, dim: int, count: int) -> Array:
    """Add the terms into a matrix of shape (dim, count), dropping those past its last column."""
    return jnp.zeros((dim, count), terms.dtype).at[rows, columns].add(terms, mode="drop")
