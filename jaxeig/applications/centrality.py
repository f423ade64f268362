"""Eigenvector centrality of a uniform hypergraph."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.core.solve import solve
from jaxeig.formats.hypergraph import from_hypergraph
from jaxeig.tensors import foreign
from jaxeig.tensors.sparse import Sparse


def hypergraph_centrality(
    edges: Any, weights: Any = None, *, order: int | None = None, key: Array | None = None
) -> dict[Hashable, Any]:
    """The leading Z-eigenvector of a hypergraph (Benson, 2019), as {node: score}.

    A node's score is proportional to the weighted sum, over its edges, of the product of the other
    nodes' scores. Of the solutions this is the one with the largest eigenvalue. Scores are not
    negative and their squares add up to 1. They gather on the densest group of nodes, and nodes
    far from it can score zero.

    Args:
        edges: what `from_hypergraph` takes, a `Sparse` such as `load` returns, or a symmetric
            sparse array.
        weights: shape (..., E), not negative; by default 1. Leading axes are batch axes.
        order: take only the edges of this size. Without it, all must have the same size.
        key: a JAX random key. By default the same input gives the same answer.

    Returns:
        A score of shape (...) for each node, differentiable in `weights`. Under a transformation,
        where it cannot be refused, a negative weight gives NaN.

    Example:
        >>> import jaxeig
        >>> edges = [("a", "b", "c"), ("a", "c", "d"), ("a", "b", "d"), ("a", "b", "e")]
        >>> scores = jaxeig.hypergraph_centrality(edges)
        >>> max(scores, key=scores.get)
        'a'
    """
    if entries := foreign.coordinates(edges):
        edges = entries.to_storage() or edges
    if not isinstance(edges, Sparse):
        tensor = from_hypergraph(edges, weights, order=order)
    elif weights is None:
        tensor = edges
    else:
        raise ValueError("a Sparse holds its own weights; leave weights out")
    negative = (num.on_host(tensor.values) < 0).any(axis=-1)
    if not isinstance(negative, jax.core.Tracer) and negative.any():
        raise ValueError("an edge has a negative weight; centrality needs weights of 0 or more")

    # With no negative entry f(|x|) ≥ f(x), so |x| is a maximiser too.
    vector = num.on_host(solve(tensor, order=order, certify=False, key=key).vector)
    xp = num.namespace(vector, negative)
    scores = xp.moveaxis(xp.where(negative[..., None], np.nan, abs(vector)), -1, 0)
    labels = tensor.labels or range(tensor.dim)
    if isinstance(scores, jax.core.Tracer):
        # JAX sorts the keys of a plain dict, and labels need not be sortable.
        return OrderedDict(zip(labels, jnp.unstack(scores), strict=True))
    return dict(zip(labels, np.asarray(scores), strict=True))
