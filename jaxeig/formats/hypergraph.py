"""The adjacency tensor of a uniform hypergraph."""

import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence, Sized
from numbers import Real
from typing import Any

import jax
import numpy as np

from jaxeig.formats import checks
from jaxeig.formats.checks import InputError
from jaxeig.formats.labels import arrange
from jaxeig.formats.reading import Reading
from jaxeig.tensors.base import check_size
from jaxeig.tensors.sparse import Sparse


def from_hypergraph(
    edges: Any,
    weights: Any = None,
    *,
    order: int | None = None,
    nodes: Iterable[Hashable] | None = None,
) -> Sparse:
    """The tensor with each edge's weight at every permutation of its nodes.

    Args:
        edges: collections of hashable node labels, an array of shape (E, d), or a dict
            {edge: weight} or {name: edge}. Repeated edges add up.
        weights: shape (..., E); by default 1. Leading axes are batch axes.
        order: take only the edges of this size. Without it, all must have the same size.
        nodes: every node, in the order of the coordinates, isolated ones included. By default,
            the nodes of the edges, sorted if they can be.

    Returns:
        A `Sparse` whose `labels` are the nodes.

    Example:
        >>> import jaxeig
        >>> tensor = jaxeig.from_hypergraph([("b", "a", "c"), ("b", "c", "d")], [1.0, 2.5])
        >>> tensor.order, tensor.labels
        (3, ('a', 'b', 'c', 'd'))
    """
    if isinstance(edges, Mapping):
        if edges and all(isinstance(value, Real) for value in edges.values()):
            if weights is not None:
                raise ValueError("the dict of edges holds weights already; leave out `weights`")
            weights = list(edges.values())
        else:
            edges = edges.values()
    reading = Reading(order=None if order is None else check_size(order, "order"))
    if hasattr(edges, "shape"):
        array = np.asarray(edges)
        if array.ndim == 2 and array.dtype.kind in "iu":
            return build(
                array.ravel(), np.full(len(array), array.shape[1]), weights, reading, nodes
            )
        edges = array.tolist()
    edges = list(edges)
    for kind in set(map(type, edges)):
        if issubclass(kind, str | bytes) or not issubclass(kind, Iterable):
            raise TypeError(
                f"an edge is a collection of nodes, such as (1, 2, 3), not a {kind.__name__}"
            )
        if hasattr(kind, "tolist"):
            edges = [edge.tolist() if isinstance(edge, kind) else edge for edge in edges]
        elif not issubclass(kind, Sized):
            edges = [tuple(edge) for edge in edges]
    flat = list(itertools.chain.from_iterable(edges))
    return build(flat, list(map(len, edges)), weights, reading, nodes)


def build(
    flat: Any,
    sizes: Any,
    weights: Any,
    reading: Reading,
    nodes: Iterable[Hashable] | None = None,
    lines: Sequence[int] | None = None,
) -> Sparse:
    """The tensor for edges of the given `sizes`, whose nodes follow one another in `flat`."""
    sizes = np.asarray(sizes, int)
    order = _order(sizes, reading.order, lines)
    spread: Any = slice(None)
    if isinstance(flat, np.ndarray):  # then only the distinct nodes need a look-up
        distinct, spread = np.unique(flat, return_inverse=True)
        flat = distinct.tolist()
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
    keep = sizes == order
    if not keep.all():
        reading.notes.append(
            f"{keep.sum():,} of {len(keep):,} edges have size {order}, and are taken"
        )
    rows = indices[np.repeat(keep, sizes)].reshape(-1, order)
    return Sparse(rows, _weights(weights, len(sizes))[..., keep], len(labels), tuple(labels))


def _order(sizes: np.ndarray, order: int | None, lines: Sequence[int] | None) -> int:
    found, first, counts = np.unique(sizes, return_index=True, return_counts=True)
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
            f"pass --order {usual} (order={usual}) to take those of one size",
            lines[first[found != usual].min()] if lines else None,
        )
    if order is not None and order not in found:
        raise InputError(f"no edge has size {order}; size (edges): {listed}")
    order = order or int(found[0])
    checks.check_order(order, lines[0] if lines else None)
    return order


def _weights(weights: Any, count: int) -> Any:
    if weights is None:
        return np.ones(count)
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
