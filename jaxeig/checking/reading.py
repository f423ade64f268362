"""From the package's tensors to the checker's. Only their stored arrays are read."""

import functools
import math
from fractions import Fraction
from typing import Any

import jax
import numpy as np

from jaxeig._support import numerics as num
from jaxeig.checking import storages, sums, terms
from jaxeig.checking.record import require
from jaxeig.checking.rounding import Numbers, normalised
from jaxeig.checking.sums import Sum, exact
from jaxeig.tensors import base, cp, dense, hankel, mixed, moments, ops, packed
from jaxeig.tensors import sparse as listed
from jaxeig.tensors.conversions import convert, foreign
from jaxeig.tensors.polynomial import Polynomial

_ENTRIES: dict[type, str] = {
    dense.Dense: "array",
    packed.Packed: "entries",
    listed.Sparse: "values",
    mixed.Mixed: "values",
    hankel.Hankel: "generator",
}


def polynomial(tensor: Any) -> tuple[list[Sum], Fraction]:
    """The terms and the constant. A form is one term."""
    if not isinstance(tensor, Polynomial):
        return [form(tensor)], Fraction(0)
    constant = real(num.unwrapped(tensor.constant))
    require(constant.ndim == 0)
    return [form(term) for term in tensor.terms], exact(float(constant))


def form(tensor: Any) -> Sum:
    if (entries := foreign.coordinates(tensor)) is not None:
        require(entries.cubical)
        values, unit = normalised(real(entries.values))
        rows = np.sort(entries.indices, axis=1).astype(np.int32)
        return [(unit, terms.rounded(rows, values, entries.shape[0]))]
    tensor = foreign.native(tensor)
    if not isinstance(tensor, base.AbstractTensor):
        return _array(real(tensor))
    tensor = ops.unlabelled(tensor)
    if ops.batch_shape(tensor):
        raise ValueError("verify takes one tensor; check the members of a batch one by one")
    return _read(tensor)


def is_nonnegative(tensor: Any) -> bool:
    """Whether the entries are, as far as the stored numbers show it without any arithmetic."""
    if isinstance(tensor := foreign.native(tensor, symmetrize=True), base.AbstractTensor):
        name = _ENTRIES.get(type(tensor))
        if name is None or getattr(tensor, "factor", 1) < 0:
            return False
        tensor = getattr(ops.unlabelled(tensor), name)
    return bool(np.all(real(tensor) >= 0))


def real(array: Any) -> Numbers:
    if np.iscomplexobj(array):
        raise TypeError(
            'the tensor is complex; certificate(tensor, vectors, field="complex") makes its proof'
        )
    return np.asarray(array, np.float64)


def _array(array: Numbers) -> Sum:
    require(len(set(array.shape)) == 1 and array.size)
    array, unit = normalised(array)
    return [(unit, storages.symmetric_part(array))]


@functools.singledispatch
def _read(tensor: base.AbstractTensor) -> Sum:
    """A tensor of the user's own is known only through JAX, so the package expands it."""
    if not convert.can_pack(tensor):
        raise ValueError(f"{tensor!r} is too large to expand, and verify needs its entries")
    with jax.enable_x64(True):
        tensor = base.promoted(tensor, np.dtype(float))
        unit = exact(2.0 ** math.frexp(float(ops.magnitude(tensor)))[1])
        found, error = convert.pack(ops.scaled(tensor, jax.numpy.asarray(float(1 / unit))))
    rows = terms.tuples(tensor.dim, tensor.order)
    errors = float(error) / np.sqrt(terms.orderings(rows))
    return [(unit, terms.from_entries(rows, real(found.entries), tensor.dim, errors))]


@_read.register(base.Sum)
def _(tensor: base.Sum) -> Sum:
    return _read(tensor.left) + _read(tensor.right)


@_read.register(base.Scaled)
def _(tensor: base.Scaled) -> Sum:
    return sums.times(_read(tensor.tensor), exact(float(tensor.factor)))


@_read.register(dense.Dense)
def _(tensor: dense.Dense) -> Sum:
    return sums.times(_array(real(tensor.array)), exact(float(tensor.factor)))


@_read.register(packed.Packed)
def _(tensor: packed.Packed) -> Sum:
    entries, unit = normalised(real(tensor.entries))
    return [(unit, terms.from_entries(terms.tuples(tensor.dim, tensor.order), entries, tensor.dim))]


@_read.register(listed.Sparse)
def _(tensor: listed.Sparse) -> Sum:
    rows, (values, unit) = np.sort(tensor.indices, axis=1), normalised(real(tensor.values))
    require(np.all((rows >= 0) & (rows < tensor.dim)))
    return [(unit, terms.from_entries(rows, values, tensor.dim))]


@_read.register(cp.CP)
def _(tensor: cp.CP) -> Sum:
    # Each term has its own exponent, which the type may not be able to hold.
    factors, (weights, exponents) = real(tensor.factors), np.frexp(real(tensor.weights))
    require(np.isfinite(factors).all() and np.isfinite(weights).all())
    shifts = np.frexp(np.abs(factors).max(axis=1))[1]
    shifts += np.frexp(np.linalg.norm(np.ldexp(factors, -shifts[:, None]), axis=1))[1] - 1
    exponents = exponents + tensor.order * shifts
    used = (weights != 0) & factors.any(axis=1)
    top = int(exponents[used].max()) if used.any() else 0
    weights = np.ldexp(np.where(used, weights, 0), np.clip(exponents - top, -1070, 0))
    found = storages.CP(weights, np.ldexp(factors, -shifts[:, None]), tensor.order)
    return [(Fraction(2) ** top * bool(used.any()), found)]


@_read.register(moments.Cumulant)
def _(tensor: moments.Cumulant) -> Sum:
    data, unit = normalised(real(tensor.data))
    weight = unit**tensor.order * exact(float(tensor.factor))
    return [(weight, storages.Cumulant(data, 1.0, tensor.order))]


@_read.register(hankel.Hankel)
def _(tensor: hankel.Hankel) -> Sum:
    generator, unit = normalised(real(tensor.generator))
    return [(unit, storages.Hankel(generator, tensor.order))]


@_read.register(mixed.Mixed)
def _(tensor: mixed.Mixed) -> Sum:
    (values, unit), sizes, members = normalised(real(tensor.values)), tensor.sizes, tensor.members
    edges = [
        (members[np.repeat(sizes == size, sizes)].reshape(-1, size), values[sizes == size])
        for size in np.unique(sizes).tolist()
    ]
    return [(unit, storages.Mixed(edges, tensor.order, tensor.dim))]
