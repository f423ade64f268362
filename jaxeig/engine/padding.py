"""Round sizes up on the host, so that tensors of about one size share their programs.

New entries and terms have weight zero, and new samples are not counted. New nodes are in no entry,
and `live` keeps every start off them.
"""

from typing import Any

import jax
import numpy as np

from jaxeig._support.pytree import replace
from jaxeig.solvers import regimes
from jaxeig.tensors.base import AbstractTensor, each_term
from jaxeig.tensors.cp import CP
from jaxeig.tensors.moments import Cumulant
from jaxeig.tensors.sparse import Sparse

_MAX_NUMBERS = 2**23  # past this a copy costs much memory, and compiling is the lesser wait
_COUNTS = 64, 2048
_NODES = 256, 1024, 2048  # of a tensor that is not packed
_EXACT_NODES = 12  # up to here each dimension has a search of its own


def with_counts(tensor: AbstractTensor) -> AbstractTensor:
    """The same tensor, with more entries, terms or samples."""
    return each_term(_with_count, tensor)


def with_nodes(tensor: AbstractTensor) -> tuple[AbstractTensor, np.ndarray | None]:
    """A sparse tensor in more dimensions, and the number that it had. Any other is unchanged."""
    if type(tensor) is not Sparse or tensor.order == 1 or not _EXACT_NODES < tensor.dim < 2**20:
        return tensor, None
    rows = np.asarray(tensor.indices)
    if rows.max(initial=0) >= tensor.dim:  # made under `jit`, and it must stay out of range
        return tensor, None
    if not regimes.packs(tensor):
        wider = replace(tensor, dim=_bucket(tensor.dim, _NODES))
    else:
        wider = replace(tensor, dim=-(-tensor.dim // 8) * 8)
        # On the wider sphere max f is at least 0, which would spoil the proof of a negative one.
        # That takes an even order, and an entry on the diagonal for every node.
        diagonal = np.unique(rows[np.all(rows == rows[:, :1], axis=1), 0])
        definite = tensor.order % 2 == 0 and len(diagonal) == tensor.dim
        if definite or tensor.order == 2 or not regimes.packs(wider):
            return tensor, None
    return wider, np.asarray(tensor.dim, np.int32)


def extended(array: Any, axis: int, size: int) -> np.ndarray:
    """With zeros added along one axis."""
    array = np.asarray(array)
    shape = list(array.shape)
    shape[axis] = size - shape[axis]
    return np.concatenate([array, np.zeros(shape, array.dtype)], axis)


def _with_count(term: Any) -> AbstractTensor:
    if sum(np.size(leaf) for leaf in jax.tree.leaves(term)) > _MAX_NUMBERS:
        return term
    if type(term) is Sparse:
        size = _bucket(len(term.indices), _COUNTS)
        return replace(
            term, indices=extended(term.indices, -2, size), values=extended(term.values, -1, size)
        )
    if type(term) is CP:
        size = _bucket(term.weights.shape[-1], (16, 64, 256))
        return replace(
            term, weights=extended(term.weights, -1, size), factors=extended(term.factors, -2, size)
        )
    if type(term) is Cumulant:
        count = term.data.shape[-2]
        data = extended(term.data, -2, _bucket(count, (64, 256)))
        return replace(term, data=data, count=np.asarray(count, np.int32))
    return term


def _bucket(size: int, small: tuple[int, ...]) -> int:
    """One of `small`, then a power of two, and from 2¹⁴ on one of four sizes to each doubling."""
    step = 2 ** ((size - 1).bit_length() - 3 * (size > 2**14))
    return next((bucket for bucket in small if size <= bucket), -(-size // step) * step)
