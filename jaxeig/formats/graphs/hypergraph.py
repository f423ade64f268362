"""The adjacency tensor of a hypergraph."""

import itertools
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jaxeig._support import numerics as num
from jaxeig._support.checks import check_size
from jaxeig.formats import checks
from jaxeig.formats.checks import InputError, choice
from jaxeig.formats.graphs import edgelist, objects
from jaxeig.formats.graphs.edgelist import Edges
from jaxeig.formats.labels import arrange
from jaxeig.formats.reading import Reading
from jaxeig.formats.tables.table import TextTable
from jaxeig.formats.text import Text
from jaxeig.tensors import parameters
from jaxeig.tensors.kernels.orbits import distinct, group
from jaxeig.tensors.mixed import MAX_SIZE, Mixed
from jaxeig.tensors.sparse import Sparse

_MAX_FACES = 2**26  # nodes in all the faces that are built from a simplicial complex


def from_hypergraph(
    edges: Any,
    weights: Any = None,
    *,
    order: int | None = None,
    nodes: Iterable[Hashable] | None = None,
    mixed: bool = False,
) -> Any:
    """The tensor with each edge's weight at every permutation of its nodes.

    Args:
        edges: collections of hashable node labels, an array of shape (E, d), or a dict
            {edge: weight} or {name: edge}. Or a NetworkX graph, an XGI hypergraph, the `edges`
            of either, or a pandas table. Repeated edges add up.
        weights: shape (..., E); by default those that `edges` carries, or 1. Leading axes are
            batch axes.
        order: take only the edges of this size. Without it, all must have the same size,
            unless `mixed`.
        nodes: every node, in the order of the coordinates, isolated ones included. By default,
            the nodes of the edges, sorted if they can be.
        mixed: one tensor for edges of all sizes up to 64, whose order r is the largest size. An
            edge of size l puts weight·l/a on each of the a r-tuples that use exactly its nodes.

    Returns:
        A `Sparse`, or with `mixed` a storage that is never expanded. Its `labels` are the nodes.

    Example:
        >>> import jaxeig
        >>> tensor = jaxeig.from_hypergraph([("b", "a", "c"), ("b", "c", "d")], [1.0, 2.5])
        >>> tensor.order, tensor.labels
        (3, ('a', 'b', 'c', 'd'))
        >>> jaxeig.from_hypergraph([(1, 2), (2, 3, 4)], mixed=True)
        Mixed(order=3, dim=4)
    """
    reading = Reading(order=None if order is None else check_size(order, "order"), mixed=mixed)
    found = objects.unpack(edges, reading)
    reading.warn()
    if weights is not None and objects.has_weights(edges):
        raise ValueError("the dict of edges holds weights already; leave out `weights`")
    found = found if weights is None else found._replace(weights=weights)
    return build(found if nodes is None else found._replace(nodes=nodes), reading)


def read(text: Text, reading: Reading) -> Any:
    """A table of edges in a file."""
    tensor = build(edges := edgelist.read(TextTable(text, reading)), reading)
    if reading.rivals == ("tns",):
        # The two agree if the numbering has no gaps, and no row comes again.
        nodes = tensor.labels
        unbroken = nodes[0] in (0, 1) and nodes[-1] == tensor.dim - (nodes[0] == 0)
        listed = edges.weights is not None and unbroken and isinstance(tensor, Sparse)
        if not (listed and distinct(np.sort(np.asarray(tensor.indices), axis=1))):
            reading.doubt(
                f"its name makes it a list of edges; as coordinates, pass {choice('tns')}"
            )
    return tensor


def build(edges: Edges, reading: Reading) -> Any:
    """The tensor. Every reader of hypergraphs ends here."""
    sizes, lines = np.asarray(edges.sizes, int), edges.lines
    order = _largest(sizes, reading, lines) if reading.mixed else _order(sizes, reading, lines)
    indices, labels = _number_nodes(edges.flat, edges.nodes, edges.names)
    weights = _weights(edges.weights, len(sizes))
    if reading.mixed:
        if not sizes.all():  # an empty edge adds nothing
            sizes, weights = sizes[sizes > 0], weights[..., sizes > 0]
        return Mixed(indices, sizes, weights, len(labels), labels)
    keep = sizes == order
    if not keep.all():
        reading.notes.append(
            f"{keep.sum():,} of {len(keep):,} edges have size {order}, and are taken"
        )
        indices, weights = indices[np.repeat(keep, sizes)], weights[..., keep]
    return Sparse(indices.reshape(-1, order), weights, len(labels), tuple(labels))


def with_faces(
    flat: np.ndarray, sizes: np.ndarray, weights: np.ndarray, reading: Reading
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The simplices of a complex that have the size `reading.order`, listed or not, once each.

    The nodes of each simplex are in ascending order. A face that is not listed has weight 1.
    """
    if reading.mixed:
        return _all_faces(flat, sizes, weights, reading)
    order = reading.order or _order(sizes, reading, None)
    found = [size for size in np.unique(sizes).tolist() if size >= order]
    if not found:
        return flat, sizes, weights
    checks.check_order(order)
    total = sum(math.comb(size, order) * int((sizes == size).sum()) for size in found)
    if total * order > _MAX_FACES:
        raise InputError(
            f"the faces of size {order} are past the limit of {_MAX_FACES // order:,}; "
            "take a smaller size, or leave out the largest simplices"
        )
    parts = []
    for size in found:
        picks = np.fromiter(itertools.combinations(range(size), order), np.dtype((int, (order,))))
        simplices = flat[np.repeat(sizes == size, sizes)].reshape(-1, size)
        parts.append(simplices[:, picks].reshape(-1, order))
    faces, listed = np.concatenate(parts), weights[sizes == order]
    first, member = group(faces)
    weights = np.concatenate([listed, np.ones(len(faces) - len(listed))])
    if (listed != weights[first[member[: len(listed)]]]).any():
        raise InputError("conflicting duplicates: a simplex is listed twice, with two weights")
    first.sort()
    reading.notes.append(
        f"the simplicial complex has {len(first):,} faces of size {order}, listed or not, "
        "and they are taken"
    )
    return faces[first].ravel(), np.full(len(first), order), weights[first]


def _all_faces(
    flat: np.ndarray, sizes: np.ndarray, weights: np.ndarray, reading: Reading
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The faces with two nodes or more, and the single nodes that are listed."""
    largest, counts = _largest(sizes, reading, None), np.bincount(sizes).tolist()
    if sum(count * size * 2**size for size, count in enumerate(counts)) > 2 * _MAX_FACES:
        raise InputError(
            f"the faces hold more than {_MAX_FACES:,} nodes in all; "
            "take one size, or leave out the largest simplices"
        )
    alone = sizes == 1
    parts = [(flat[np.repeat(alone, sizes)], sizes[alone], weights[alone])]
    parts += [with_faces(flat, sizes, weights, Reading(order=d)) for d in range(2, largest + 1)]
    flat, sizes, weights = map(np.concatenate, zip(*parts, strict=True))
    reading.notes.append(f"the simplicial complex has {len(sizes):,} faces, listed or not")
    return flat, sizes, weights


def _compact(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct integers, sorted, and the place of each value among them."""
    if not len(values) or values.min() < 0 or values.max() > 4 * len(values) + 2**16:
        return np.unique(values, return_inverse=True)
    present = np.zeros(int(values.max()) + 1, bool)  # a table, since sorting takes ten times longer
    present[values] = True
    return np.flatnonzero(present), (np.cumsum(present, dtype=np.int32) - 1).take(values)


def _number_nodes(
    flat: Any, nodes: Iterable[Hashable] | None, names: Sequence[Hashable] | None
) -> tuple[np.ndarray, Sequence[Any]]:
    """The coordinate of each item of `flat`, and the label of each coordinate."""
    spread: Any = slice(None)
    if names is not None:
        flat, spread = names, flat
    elif isinstance(flat, np.ndarray):  # then only the distinct nodes need a look-up
        if (
            isinstance(nodes, range)
            and nodes.step == 1
            and 0 <= nodes.start <= flat.min() <= flat.max() < nodes.stop
        ):
            return (flat if flat.itemsize > 2 else flat.astype(int)) - nodes.start, nodes
        present, spread = _compact(flat)
        flat = present.tolist()
        if nodes is None:
            return spread, flat
    try:
        labels = arrange(dict.fromkeys(flat)) if nodes is None else list(nodes)
        place = {label: index for index, label in enumerate(labels)}
        indices = np.fromiter(map(place.__getitem__, flat), np.int32, len(flat))[spread]
    except TypeError as error:
        raise TypeError(f"a node label must be hashable ({error})") from None
    except KeyError as error:
        raise InputError(
            f"node {checks.quote(error.args[0])} is in an edge but not in `nodes`"
        ) from None
    if len(place) < len(labels):
        raise InputError("`nodes` names a node twice")
    if any(label != label for label in labels):
        raise InputError("a node label is NaN; remove the missing values from the edges")
    return indices, labels


def _largest(sizes: np.ndarray, reading: Reading, lines: Sequence[int] | None) -> int:
    if reading.order is not None:
        raise InputError("`order` takes the edges of one size, and `mixed` all; leave one out")
    if not sizes.any():
        raise InputError("the hypergraph has no edges")
    if sizes.max() > MAX_SIZE:
        raise InputError(
            f"an edge has {sizes.max():,} nodes, past the limit of {MAX_SIZE}; leave out the "
            f"{np.sum(sizes > MAX_SIZE):,} that are larger, or take the edges of one size",
            lines[int(np.argmax(sizes))] if lines else None,
        )
    return int(sizes.max())


def _order(sizes: np.ndarray, reading: Reading, lines: Sequence[int] | None) -> int:
    order, counts = reading.order, np.bincount(sizes)
    found, counts = np.flatnonzero(counts), counts[counts > 0]
    if not found.any():
        raise InputError("the hypergraph has no edges")
    listed = ", ".join(
        f"{size} ({count:,})" for size, count in zip(found[:30], counts, strict=False)
    )
    listed += f", up to {found[-1]}" * (len(found) > 30)
    if order is None and len(found) > 1:
        usual = found[np.argmax(counts * (found > 0) + counts.max() * (found > 1))]
        raise InputError(
            f"the edges have mixed sizes; size (edges): {listed}; "
            f"pass --order {usual} (order={usual}) to take those of one size, "
            "or mixed=True for all",
            lines[int(np.argmax(sizes != usual))] if lines else None,
        )
    if order is not None and order not in found:
        raise InputError(f"no edge has size {order}; size (edges): {listed}")
    order = order or int(found[0])
    checks.check_order(order, lines[0] if lines else None)
    return order


def _weights(weights: Any, count: int) -> Any:
    if weights is None:
        return np.ones(count)
    if num.is_wrapper(weights):
        parameters.warn_if_dropped(weights, "a hypergraph's tensor")
        weights = num.unwrapped(weights)
    if not isinstance(weights, jax.Array):  # which may be traced, for grad
        weights = checks.real(weights if hasattr(weights, "shape") else list(weights))
        if not np.isfinite(weights).all():
            raise InputError("a weight is NaN or infinite")
        checks.representable(weights)
    if weights.shape[-1:] != (count,):
        raise InputError(
            f"weights has shape {weights.shape}; give one for each of the {count} edges"
        )
    return weights
