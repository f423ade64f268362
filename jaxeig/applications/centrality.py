"""Eigenvector centrality of a hypergraph."""

import warnings
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import modes
from jaxeig._support import numerics as num
from jaxeig._support.checks import check_choice
from jaxeig.engine import solve as engine
from jaxeig.engine.problem import Options
from jaxeig.engine.solution import Status
from jaxeig.formats.graphs.hypergraph import from_hypergraph
from jaxeig.problems.metric.perron import Perron
from jaxeig.problems.sphere.problem import Sphere
from jaxeig.solvers.auto import Auto
from jaxeig.tensors import ops
from jaxeig.tensors.conversions import foreign
from jaxeig.tensors.mixed import Mixed
from jaxeig.tensors.sparse import Sparse


@modes.standard
def hypergraph_centrality(
    edges: Any,
    weights: Any = None,
    *,
    kind: Literal["Z", "H"] = "Z",
    order: int | None = None,
    key: Array | None = None,
) -> dict[Hashable, Any]:
    """The leading Z- or H-eigenvector of a hypergraph (Benson, 2019), as {node: score}.

    Take the weighted sum, over a node's edges, of the product of the other nodes' scores. It is
    proportional to the node's Z-score, or to its H-score to the power d − 1. Of the solutions this
    is the one with the largest eigenvalue. Scores are not negative and their squares add up to 1.
    Edges of mixed sizes join in one tensor, as in `from_hypergraph(edges, mixed=True)`.

    Z-scores gather on the densest group of nodes, and nodes far from it can score zero. H-scores
    are positive and unique on a connected hypergraph. On any other, they are positive on the
    component with the largest eigenvalue, or on all that tie for it, and zero elsewhere.

    Args:
        edges: what `from_hypergraph` takes or returns, what `load` returns for a hypergraph, or a
            symmetric sparse array.
        weights: shape (..., E), not negative; by default 1. Leading axes are batch axes.
        kind: "Z" or "H".
        order: take only the edges of this size.
        key: a JAX random key, for "Z". By default the same input gives the same answer.

    Returns:
        A score of shape (...) for each node, differentiable in `weights`. Under a transformation,
        where it cannot be refused, a negative weight gives NaN.

    Example:
        >>> import jaxeig
        >>> edges = [("a", "b", "c"), ("a", "c", "d"), ("a", "b", "d"), ("a", "b", "e")]
        >>> scores = jaxeig.hypergraph_centrality(edges)
        >>> max(scores, key=scores.get)
        'a'
        >>> scores = jaxeig.hypergraph_centrality([(1, 2), (2, 3, 4)], kind="H")
        >>> [round(float(score), 3) for score in scores.values()]
        [0.486, 0.598, 0.451, 0.451]
    """
    check_choice("kind", kind, ("Z", "H"))
    tensor = _adjacency(edges, weights, order)
    negative = (num.on_host(tensor.values) < 0).any(axis=-1)
    if not isinstance(negative, jax.core.Tracer) and negative.any():
        raise ValueError("an edge has a negative weight; centrality needs weights of 0 or more")

    # With no negative entry f(|x|) ≥ f(x), so |x| is a maximiser too.
    problem = (Perron if kind == "H" else Sphere)(ops.unlabelled(tensor))
    solution = engine.solve(problem, Options("largest", Auto(), False, None, key))
    vector = num.on_host(solution.vector)
    if not num.is_traced(solution.status) and (worst := int(num.on_host(solution.status).max())):
        warnings.warn(_TROUBLE[Status(worst)], RuntimeWarning, stacklevel=3)
    elif kind == "Z" and isinstance(tensor, Mixed) and not num.is_traced(vector):
        _warn_if_concentrated(tensor, vector)
    xp = num.namespace(vector, negative)
    if kind == "H":
        vector = vector / xp.sqrt(xp.sum(vector * vector, axis=-1, keepdims=True))
    scores = xp.moveaxis(xp.where(negative[..., None], np.nan, abs(vector)), -1, 0)
    labels = tensor.labels or range(tensor.dim)
    if isinstance(scores, jax.core.Tracer):
        # JAX sorts the keys of a plain dict, and labels need not be sortable.
        return OrderedDict(zip(labels, jnp.unstack(scores), strict=True))
    return dict(zip(labels, np.asarray(scores), strict=True))


def _warn_if_concentrated(tensor: Mixed, vector: Any) -> None:
    """At a high order the smallest edges outweigh all others, and the scores rank nothing."""
    sizes, scores = tensor.sizes, np.abs(jax.device_get(vector))
    scored = int(np.max(np.sum(scores > 0.01 * scores.max(axis=-1, keepdims=True), axis=-1)))
    if tensor.order >= sizes.min() + 3 and scored < min(tensor.order, tensor.dim / 2):
        warnings.warn(
            f"with edges of {sizes.min()} to {tensor.order} nodes, the smallest edges decide the "
            f"Z-scores, and {tensor.dim - scored:,} of {tensor.dim:,} nodes score almost zero; "
            'pass kind="H" to rank them all',
            RuntimeWarning,
            stacklevel=4,
        )


_TROUBLE = {
    Status.MAX_STEPS: "the scores have not converged, and are the best that were seen",
    Status.NONFINITE: "a weight is not finite, or the eigenvalue is out of range; use float64",
}


def _adjacency(edges: Any, weights: Any, order: int | None) -> Sparse | Mixed:
    """Edges of one size come as `Sparse`, which has the same scores and a better search."""
    if entries := foreign.coordinates(edges):
        edges = entries.to_storage(exact=False) or edges
    if not isinstance(edges, Sparse | Mixed):
        weights = num.unwrapped(weights) if num.is_wrapper(weights) else weights
        edges = from_hypergraph(edges, weights, order=order, mixed=order is None)
    elif weights is not None:
        raise ValueError(f"a {type(edges).__name__} holds its own weights; leave weights out")
    if isinstance(edges, Sparse):
        if order not in (None, edges.order):
            raise ValueError(f"order={order}, but the tensor has order {edges.order}; leave it out")
        return edges
    if order is None and (edges.least != (edges.order,) or num.is_traced(edges.nodes)):
        return edges
    return edges.of_size(order or edges.order)
