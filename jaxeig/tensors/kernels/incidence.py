"""A sparse tensor as a matrix with a row for each index and a column for each face.

A *face* is what is left of an entry's indices when one of them, its *node*, is taken out. With
z_S = √mult(S)·x^S for the face S, f(x) = Σ M[i, S]·xᵢ·z_S where M[i, S] = √mult(S)·A[i, S].
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.kernels.monomials import add_up, take

_LEAST_RUN, _MOST_RUNS = 96, 32
_PLAIN_SUM, _BLOCK = 256, 32


class Incidence(NamedTuple):
    """The L = d·E pairs of a node and a face, sorted by face. Of equal pairs only one is not 0."""

    nodes: Array  # (L,)
    others: Array  # (d − 1, L): the indices of the face, sorted
    faces: Array  # (L,): the number of the face, below L
    entries: Array  # (L,): A[node, face]
    errors: Array  # (L,): what adding up repeated rows may have done to the entry


class Groups(NamedTuple):
    """The pairs that are not zero, in G groups of W that share their node, padded with zeros.

    They serve loops of contractions, and have no derivative at an entry of zero.
    """

    nodes: Array  # (G,)
    others: Array  # (W, d − 1, G)
    weights: Array  # (W, G): mult(face)·entry
    used: Array  # the groups from here on are all padding


def is_long(count: int, dtype: Any) -> bool:
    """Whether so many terms, added one by one, could lose digits that matter."""
    return count > _PLAIN_SUM and dtype in (jnp.float32, jnp.complex64)


def add_sorted(terms: Array, places: Array, size: int, onto: Array | None = None) -> Array:
    """`add_up` for ascending places. In float32 a long run is summed in blocks, as a tree."""
    if not is_long(len(terms), terms.dtype):
        return add_up(terms, places, size, onto)
    extra, rest = -len(terms) % _BLOCK, terms.shape[1:]
    blocks = jnp.pad(terms, [(0, extra)] + [(0, 0)] * len(rest)).reshape(-1, _BLOCK, *rest)
    places = jnp.pad(places, (0, extra), constant_values=size - 1)
    whole = (places[::_BLOCK] == places[_BLOCK - 1 :: _BLOCK]).reshape(-1, 1, *[1] * len(rest))
    onto = add_up(jnp.where(whole, 0, blocks).reshape(-1, *rest), places, size, onto)
    return add_sorted(jnp.sum(jnp.where(whole, blocks, 0), axis=1), places[::_BLOCK], size, onto)


def merge(values: Array, places: Array, size: int, ascending: bool) -> tuple[Array, Array]:
    """`add_up`, and a bound on the rounding of each sum, which is 0 for a single value."""
    additions = jnp.maximum(add_up((values != 0).astype(jnp.int32), places, size) - 1, 0)
    if values.dtype == jnp.float32 and len(values) > _PLAIN_SUM:
        if not ascending:
            places, values = lax.sort((places, values), num_keys=1)
        # No term goes through more: six levels hold 2³¹ terms.
        additions = jnp.minimum(additions, _PLAIN_SUM + 6 * 3 * _BLOCK)
    growth = jnp.expm1(additions.astype(values.dtype) * num.eps(values.dtype))
    return add_sorted(values, places, size), growth * add_sorted(jnp.abs(values), places, size)


def build(columns: Array, values: Array, dim: int) -> Incidence:
    """From sorted indices of shape (d, E) and their values."""
    order, size = len(columns), columns.size
    keys = [
        jnp.concatenate([columns[place + (place >= gone)] for gone in range(order)])
        for place in range(order - 1)
    ]
    # An index that a row repeats would give the same pair again.
    repeated = jnp.pad(columns[1:] == columns[:-1], ((1, 0), (0, 0)))
    values = jnp.where(repeated, 0, values).ravel()
    keys.append(columns.ravel())
    places = _sorting(keys, dim)
    table, values = jnp.stack([take(key, places) for key in keys]), take(values, places)

    changed = jnp.pad(table[:, 1:] != table[:, :-1], ((0, 0), (1, 0)))
    faces = num.running_count(jnp.any(changed[:-1], axis=0))
    pairs = num.running_count(jnp.any(changed, axis=0))
    return Incidence(
        table[-1], table[:-1], faces, *_on_first(merge(values, pairs, size, True), pairs)
    )


def group_shape(pairs: int, order: int, dim: int) -> tuple[int, int]:
    """W and G. Wider groups need more padding, and a longer program."""
    width = max(1, min(8 if pairs >= 12 * dim else 4 if pairs >= 3 * dim else 1, 32 // order))
    return width, (pairs + (width - 1) * dim) // width


def owners(counts: Array, size: int) -> Array:
    """Each index as often as its count, and then the last, up to `size` in all."""
    firsts = num.running_count(counts) - counts
    return num.running_count(jnp.zeros(size, jnp.int32).at[firsts].add(1, mode="drop")) - 1


def group(table: Incidence, dim: int) -> Groups:
    """Sums within a group are gathered, which leaves W times less to scatter."""
    weights = table.entries * orderings(table)
    width, count = group_shape(len(table.nodes), len(table.others) + 1, dim)
    by_node = _sorting([jnp.where(weights == 0, dim, table.nodes)], dim + 1)
    degrees = add_up((weights != 0).astype(jnp.int32), table.nodes, dim)
    needed = (degrees + width - 1) // width
    ends, firsts = num.running_count(degrees), num.running_count(needed) - needed
    nodes = owners(needed, count)
    starts = (
        take(ends - degrees, nodes) + (lax.iota(jnp.int32, count) - take(firsts, nodes)) * width
    )
    places = starts + lax.iota(jnp.int32, width)[:, None]
    used = places < take(ends, nodes)
    pairs = take(by_node, jnp.where(used, places, 0))
    others = jnp.moveaxis(take(table.others.T, pairs), -1, 1)
    weights = jnp.where(used, take(weights, pairs), 0)
    return Groups(nodes, others, weights, jnp.sum(needed, dtype=jnp.int32))


def contract_block(groups: Groups, xs: Array) -> Array:
    """`contract` by runs of groups, which stay in the cache and stop short of the padding."""
    count = len(groups.nodes)
    run = min(count, max(_LEAST_RUN, -(-count // _MOST_RUNS)))

    def add(number: Array, total: Array) -> Array:
        start = jnp.minimum(number * run, count - run)  # the last run overlaps the one before
        nodes, others, weights = (lax.dynamic_slice_in_dim(x, start, run, -1) for x in groups[:3])
        weights = jnp.where(start + lax.iota(jnp.int32, run) >= number * run, weights, 0)
        return contract(Groups(nodes, others, weights, groups.used), xs, total)

    return control.fori_loop(np.int32(0), (groups.used + run - 1) // run, add, jnp.zeros_like(xs))


def contract(groups: Groups, xs: Array, onto: Array) -> Array:
    """`onto` + A x^(d−1): (n, ...) → (n, ...)."""
    weights = groups.weights.reshape(*groups.weights.shape, *[1] * (xs.ndim - 1))
    terms = (
        functools.reduce(jnp.multiply, (take(xs, index) for index in face), weight)
        for weight, face in zip(weights, groups.others, strict=True)
    )
    total = functools.reduce(jnp.add, terms)
    total = jnp.broadcast_to(total, (len(total), *xs.shape[1:]))
    return add_sorted(total, groups.nodes, len(xs), onto)


def peaks(table: Incidence) -> tuple[Array, Array, Array]:
    """For the monomial of each pair: its largest size on the sphere times its multiplicity,
    the node's exponent in it, and whether all its exponents are even.
    """
    indices = jnp.concatenate([table.others, table.nodes[None]])
    exponents = jnp.sum(indices[:, None] == indices[None], axis=0, dtype=jnp.int32)
    shares = exponents.astype(table.entries.dtype) / len(indices)
    heights = orderings(table) / shares[-1] * jnp.prod(jnp.sqrt(shares), axis=0)
    return heights, exponents[-1], jnp.all(exponents % 2 == 0, axis=0)


def entry_numbers(table: Incidence, dim: int) -> Array:
    """For each pair, a number below L that it shares with the other pairs of its entry."""
    keys = list(jnp.sort(jnp.concatenate([table.others, table.nodes[None]]), axis=0))
    places = _sorting(keys, dim)
    changed = (jnp.diff(take(key, places), prepend=-1) != 0 for key in keys)
    numbers = num.running_count(functools.reduce(jnp.logical_or, changed)) - 1
    return add_up(numbers, places, len(places))


def norm(table: Incidence) -> Array:
    """‖A‖_F."""
    return jnp.sqrt(jnp.sum(orderings(table) * table.entries**2))


def _sorting(keys: list[Array], dim: int) -> Array:
    """The places that put tuples of indices below `dim` in lexicographic order."""
    size, wide = len(keys[0]), jnp.result_type(int)
    places = jnp.arange(size, dtype=jnp.int32)
    fit = sum(dim ** (j + 1) * size <= jnp.iinfo(wide).max for j in range(len(keys)))
    if 3 * fit < len(keys):
        return lax.sort((*keys, places), num_keys=len(keys), is_stable=False)[-1]
    # One array sorts five times faster than several, so pack as many keys as fit with the place.
    for end in range(len(keys), 0, -fit):
        digits = (take(key, places).astype(wide) for key in keys[max(end - fit, 0) : end])
        packed = functools.reduce(lambda high, low: high * dim + low, digits) * size
        moves = lax.sort(packed + jnp.arange(size, dtype=wide), is_stable=False) % size
        places = take(places, moves.astype(jnp.int32))
    return places


def orderings(table: Incidence) -> Array:
    """mult(face) for each pair."""
    return monomials.orderings(table.others.T).astype(table.entries.dtype)


def _on_first(sums: tuple[Array, Array], runs: Array) -> tuple[Array, Array]:
    """Put the sums of each run at its first place, and zero at the others."""
    first = jnp.diff(runs, prepend=-1) > 0
    return jax.tree.map(lambda total: jnp.where(first, take(total, runs), 0), sums)
