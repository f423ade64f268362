"""Other libraries' arrays and tensors. No library is imported here: its objects prove it loaded."""

import math
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.conversions import quantum
from jaxeig.tensors.cp import CP
from jaxeig.tensors.kernels.monomials import orderings
from jaxeig.tensors.kernels.orbits import Orbits, group
from jaxeig.tensors.sparse import Sparse

MAX_EXPANDED = 2**27  # entries of a dense array built from coordinates or factors
NOT_ZERO = "the sparse array fills its gaps with {}, not 0; make it dense with todense()"


class Coordinates(NamedTuple):
    """Entries that each stand for themselves: `indices` (E, d) from 0, and `values` (E,)."""

    indices: Any
    values: Any
    shape: tuple[int, ...]

    @property
    def cubical(self) -> bool:
        return len(set(self.shape)) == 1

    @property
    def fits_dense(self) -> bool:
        return math.prod(self.shape) <= MAX_EXPANDED

    @property
    def traced(self) -> bool:
        return not isinstance(self.values, np.ndarray)

    def merged(self) -> Coordinates:
        """With repeated rows added up."""
        first, member = group(self.indices)
        values = np.zeros(len(first), np.result_type(self.values, 1.0))
        np.add.at(values, member, self.values)
        return Coordinates(self.indices[first], values, self.shape)

    def to_dense(self) -> Any:
        _check_expansion(self.shape)
        if self.traced:
            zeros = jnp.zeros(self.shape, self.values.dtype)
            return zeros.at[tuple(self.indices.T)].add(self.values)
        array = np.zeros(self.shape, self.values.dtype)
        np.add.at(array, tuple(self.indices.T), self.values)
        return array

    def to_storage(self, exact: bool = True) -> Sparse | None:
        """The same tensor, if it is known to be symmetric: exactly, or else to rounding."""
        if self.cubical and not self.traced:
            orbits = Orbits(self.indices, self.values, exact)
            if orbits.symmetric:
                return Sparse(orbits.indices, self.values[orbits.first], self.shape[0])
        return None

    def symmetric_part(self) -> Sparse:
        rows = (jnp if self.traced else np).sort(self.indices, axis=1)
        shares = orderings(rows).astype(self.values.dtype)
        return Sparse(rows, self.values / shares, self.shape[0])


def is_instance(value: Any, module: str, *classes: str) -> bool:
    """`isinstance`, for classes of a module that may never have been imported."""
    found = (getattr(sys.modules.get(module), name, None) for name in classes)
    return any(isinstance(cls, type) and isinstance(value, cls) for cls in found)


def coordinates(array: Any) -> Coordinates | None:
    """The entries of a SciPy, pydata, JAX or pyttb sparse array, or None for anything else.

    The rows are distinct and the values inexact. Under a JAX transformation both are JAX arrays,
    and rows may repeat, in which case they add up.
    """
    if is_instance(array, "scipy.sparse", "sparray", "spmatrix"):
        array = array.tocoo()
        indices, values = np.stack(array.coords, axis=1), array.data
    elif is_instance(array, "sparse", "SparseArray"):
        if array.fill_value != 0:
            raise ValueError(NOT_ZERO.format(array.fill_value))
        array = array.asformat("coo")
        indices, values = array.coords.T, array.data
    elif is_instance(array, "pyttb", "sptensor"):
        indices, values = array.subs.reshape(-1, array.ndims), array.vals.ravel()
    elif is_instance(array, "jax.experimental.sparse", "BCOO", "BCSR"):
        array = array.to_bcoo() if hasattr(array, "to_bcoo") else array
        if array.n_batch or array.n_dense:
            array = array.update_layout(n_batch=0, n_dense=0)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in (array.indices, array.data)):
            inside = jnp.all(array.indices < jnp.array(array.shape), axis=1)  # the rest is padding
            values = jnp.where(inside, array.data, 0.0)
            return Coordinates(array.indices * inside[:, None], values, array.shape)
        kept = np.all(np.asarray(array.indices) < array.shape, axis=1)
        indices, values = np.asarray(array.indices)[kept], np.asarray(array.data)[kept]
    else:
        return None
    return Coordinates(indices.astype(np.int64), values, tuple(map(int, array.shape))).merged()


def native(tensor: Any, order: int | None = None, *, symmetrize: bool = False) -> Any:
    """A foreign tensor as a storage if it is symmetric, or else as an array. Others pass through.

    A caller that would take the symmetric part of an array sets `symmetrize`, and gets that of a
    sparse one without its being made dense.
    """
    if isinstance(tensor, np.ndarray | jax.Array | AbstractTensor):
        return tensor
    if is_instance(tensor, "pyttb", "tensor"):
        return tensor.data
    if is_instance(tensor, "pyttb", "ktensor"):
        return from_factors(tensor.weights, tensor.factor_matrices)
    if is_instance(tensor, "tensorly.cp_tensor", "CPTensor"):
        return from_factors(tensor.weights, tensor.factors)
    if is_instance(tensor, "networkx", "Graph") or is_instance(tensor, "xgi", "Hypergraph"):
        raise TypeError("a graph is not a tensor; pass jaxeig.from_hypergraph(graph)")
    if is_instance(tensor, "pyttb", "ttensor") or is_instance(
        tensor, "tensorly.tucker_tensor", "TuckerTensor"
    ):
        raise TypeError("a Tucker tensor is not taken; make it dense with full() or to_tensor()")
    entries = coordinates(tensor)
    if entries is None:
        return quantum.unwrapped(tensor)
    if order not in (None, len(entries.shape)):  # a batch
        return entries.to_dense()
    if (storage := entries.to_storage()) is not None:
        return storage
    if not symmetrize:
        return entries.to_dense()
    if entries.cubical and (entries.traced or entries.fits_dense or entries.to_storage(False)):
        return entries.symmetric_part()
    raise ValueError(
        f"the sparse tensor of shape {entries.shape} is not symmetric, so it has no eigenpairs; "
        "use jaxeig.rank_one"
    )


def from_factors(weights: Any, factors: Sequence[Any]) -> Any:
    """A Kruskal tensor: `CP` if its factors (size, rank) are equal and real, or else an array."""
    traced = any(isinstance(part, jax.core.Tracer) for part in (weights, *factors))
    real = not any(map(np.iscomplexobj, (weights, *factors)))
    equal = (u is factors[0] or (not traced and np.array_equal(u, factors[0])) for u in factors)
    if real and all(equal):
        return CP(weights, factors[0].T, len(factors))
    _check_expansion([len(factor) for factor in factors])
    result: Any = (jnp if traced else np).zeros(
        [len(factor) for factor in factors], float if real else complex
    )
    for column, term in enumerate(weights):
        for factor in factors:
            term = term[..., None] * factor[:, column]
        result += term
    return result


def _check_expansion(shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_EXPANDED:
        raise ValueError(
            f"the tensor is not symmetric, and a dense {' x '.join(map(str, shape))} array is past "
            f"the limit of {MAX_EXPANDED:,} entries; take a part of it"
        )
