"""The tensor of y ↦ f(Uy), for a subspace or a change of variables.

Where the result is small it is computed, in float64, since its terms may cancel: each entry is
then rounded once. Otherwise U is kept beside the storage, and applied in each contraction.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeig._support import exponents, modes, programs, widest
from jaxeig._support import numerics as num
from jaxeig._support.pytree import replace
from jaxeig.tensors import batches, ops, parameters
from jaxeig.tensors.base import AbstractTensor, Scaled, Sum, batched, promoted
from jaxeig.tensors.conversions import arguments, convert, function
from jaxeig.tensors.cp import CP
from jaxeig.tensors.dense import Dense
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.moments import Cumulant
from jaxeig.tensors.packed import Packed
from jaxeig.tensors.polynomial import Polynomial, unwrapped

# The most numbers that `in_basis` may hold at once: for entries that are stored, and for others.
_FULL_WORK, _STRUCTURED_WORK = 2**22, 2**16
_FITTED_ENTRIES = 500  # a result of up to so many is fitted to values, whatever the storage
_BLOCK_ENTRIES = 2**22  # that those values may take at once


@modes.standard
def substitute(tensor: Any, basis: Any, *, order: int | None = None) -> AbstractTensor | Polynomial:
    """The tensor of y ↦ f(Uy). With orthonormal columns in U, that is f within their span.

    Nothing large is expanded. `CP`, moments and cumulants keep their storage, a small result is a
    `Packed`, and any other applies U in each contraction. It works under `jit`, `vmap` and `grad`.

    Args:
        tensor: an array of shape (..., n, …, n), any `AbstractTensor`, or a `Polynomial`.
        basis: U, of shape (..., n, m), for any m. Leading axes broadcast with the batch axes.
        order: how many trailing axes of an array belong to the tensor; by default all of them.

    Returns:
        A tensor of the same order in m dimensions, or for a `Polynomial` another.

    Example:
        >>> import jax.numpy as jnp, jaxeig
        >>> tensor = jaxeig.CP([5.0, 3.0, 2.0], jnp.eye(3), order=4)
        >>> rest = jaxeig.substitute(tensor, jnp.eye(3)[:, 1:])  # orthogonal to the first axis
        >>> rest.dim, round(float(jaxeig.solve(rest).value), 4)
        (2, 3.0)
    """
    if isinstance(tensor, Polynomial):
        if order not in (None, tensor.order):
            raise ValueError(
                f"order={order}, but the polynomial has degree {tensor.order}; leave order out"
            )
        tensor = unwrapped(tensor)
        return Polynomial([substitute(term, basis) for term in tensor.terms], tensor.constant)
    tensor = arguments.as_tensor(tensor, order)
    parameters.warn_if_dropped(basis, "a substituted tensor")
    basis = num.as_real(basis, "U")
    if basis.ndim < 2 or basis.shape[-2] != tensor.dim or not basis.shape[-1]:
        raise ValueError(
            f"U has shape {basis.shape}; pass shape (..., {tensor.dim}, m), with a column for each "
            "new variable, so transpose vectors that are held as rows"
        )
    batches.batch_shape(Substituted(tensor, basis))  # which raises unless they broadcast
    dtype = jnp.result_type(tensor.dtype, basis)
    return _substituted(promoted(tensor, dtype), basis.astype(dtype))


def _substituted(tensor: AbstractTensor, basis: Array) -> AbstractTensor:
    d, m = tensor.order, basis.shape[-1]
    if isinstance(tensor, CP):
        return CP(tensor.weights, _times(tensor.factors, basis), d)
    if isinstance(tensor, Cumulant):
        return replace(tensor, data=_times(tensor.data, basis), dim=m)
    if isinstance(tensor, Substituted):
        return _substituted(tensor.form, _times(tensor.basis, basis))
    if isinstance(tensor, Sum):
        return Sum(_substituted(tensor.left, basis), _substituted(tensor.right, basis))
    if isinstance(tensor, Scaled):
        return Scaled(_substituted(tensor.tensor, basis), tensor.factor)
    limit = _FULL_WORK if isinstance(tensor, Dense | Packed) else _STRUCTURED_WORK
    if _work(d, tensor.dim, m) <= limit and convert.can_pack(ops.outline(tensor)):
        return Packed(_computed(tensor, basis, entries=_from_entries), d, m)
    if monomials.count(m, d) <= _FITTED_ENTRIES and d <= function.MAX_DEGREE:
        return Packed(_computed(tensor, basis, entries=_from_values), d, m)
    return Substituted(tensor, basis)


@programs.jit
def _times(rows: Array, basis: Array) -> Array:
    def product(dtype: np.dtype, rows: Array, basis: Array) -> Array:
        return num.dot(rows.astype(dtype), basis.astype(dtype)).astype(rows.dtype)

    return widest.call(product, rows, basis)


@programs.jit
def _computed(tensor: AbstractTensor, basis: Array, *, entries: Callable[..., Array]) -> Array:
    def in_type(dtype: np.dtype, tensor: AbstractTensor, basis: Array) -> Array:
        found = batches.for_members(entries, promoted(tensor, dtype), basis.astype(dtype), rank=2)
        return found.astype(basis.dtype)

    return widest.call(in_type, tensor, basis)


def _from_entries(tensor: AbstractTensor, basis: Array) -> Array:
    return in_basis(convert.pack(tensor)[0], basis).entries


def _from_values(tensor: AbstractTensor, basis: Array) -> Array:
    d, m = tensor.order, basis.shape[1]
    ys = function.points(m, d).astype(basis.dtype)
    width = min(max(1, _BLOCK_ENTRIES // (d * ops.column_size(tensor))), len(ys))
    value = jax.checkpoint(lambda y: ops.value(tensor, num.dot(basis, y)))
    return function.entries_of(lax.map(value, ys, batch_size=width), m, d)


def in_basis(tensor: Packed, basis: Array, dot: Callable[..., Array] = num.dot) -> Packed:
    """A(U, …, U), one index at a time: rows are monomials in x, and columns monomials in y."""
    (n, m), d = basis.shape, tensor.order
    table = tensor.entries[:, None]
    for done in range(d):
        split = monomials.take(table, monomials.products(n, d - done - 1, 1))
        moved = dot(split.swapaxes(1, 2), basis).reshape(len(split), -1)
        # In lexicographic order, each monomial is followed by every index from its last one on.
        last = monomials.tuples(m, done).max(axis=1, initial=0)
        table = monomials.take(moved.T, np.flatnonzero(np.arange(m) >= last[:, None])).T
    return Packed(table[0], d, m)


def _work(order: int, n: int, m: int) -> int:
    """The size of the largest table of `in_basis`."""
    pairs = (monomials.count(n, order - 1 - k) * monomials.count(m, k) for k in range(order))
    return max(pairs) * max(n, m)


class Substituted(AbstractTensor):
    """The tensor of y ↦ f(Uy), for one that is too large to compute. `basis` is U."""

    def __init__(self, form: AbstractTensor, basis: Array) -> None:
        self.form, self.basis, self.order, self.dim = form, basis, form.order, basis.shape[-1]

    @batched
    def contract(self, x: Array) -> Array:
        return self.basis.T @ self.form.contract(self.basis @ x)


@ops.ranks.register(Substituted)
def _(tensor: Substituted) -> list[int]:
    return [2, *ops.ranks(tensor.form)]


@ops.magnitude.register(Substituted)
def _(tensor: Substituted) -> Array:
    return ops.normalised(tensor, jnp.ones((), tensor.dtype)).magnitude()


@ops.normalised.register(Substituted)
def _(tensor: Substituted, sign: Array) -> ops.Normalised:
    (basis, spread), inner = _balanced(tensor.basis), ops.normalised(tensor.form, sign)
    # U may leave little of the form, so its own size would not do.
    size = ops.magnitude.dispatch(AbstractTensor)(
        lax.stop_gradient(Substituted(inner.tensor, basis))
    )
    size, rest = exponents.split(jnp.where(jnp.isfinite(inner.size), size, jnp.nan))
    form = ops.scaled(inner.tensor, exponents.power(-rest, tensor.dtype))
    exponent = inner.exponent + tensor.order * spread + rest
    return ops.Normalised(Substituted(form, basis), size, exponent)


@ops.scaled.register(Substituted)
def _(tensor: Substituted, factor: Array) -> Substituted:
    basis, spread = _balanced(tensor.basis)
    return Substituted(ops.scaled(tensor.form, _inner_factor(tensor, factor, spread)), basis)


@ops.flushed.register(Substituted)
def _(tensor: Substituted, factor: Array) -> Array:
    basis, spread = _balanced(tensor.basis)
    inner = ops.underflow(tensor.form, _inner_factor(tensor, factor, spread))
    reach = (1.01 * num.length(basis, None)) ** tensor.order
    return jnp.where(inner > 0, inner * reach, 0) + ops.negligible(tensor, factor)


def _balanced(basis: Array) -> tuple[Array, Array]:
    """U with its longest column of order one, and the exponent that is left over."""
    known = lax.stop_gradient(basis)
    spread = exponents.of(known, None)
    spread += exponents.of(1.4 * num.length(exponents.shift(known, -spread)), None)
    return exponents.shift(basis, -spread), spread


def _inner_factor(tensor: Substituted, factor: Array, spread: Array) -> Array:
    factor = jnp.asarray(factor, tensor.dtype)
    moved = exponents.shift(factor, tensor.order * spread)
    return jnp.where((moved == 0) & (factor != 0), jnp.nan, moved)  # out of range is no zero


@ops.ready.register(Substituted)
def _(tensor: Substituted) -> Substituted:
    return Substituted(ops.ready(tensor.form), tensor.basis)


@ops.contract_block.register(Substituted)
def _(tensor: Substituted, xs: Array) -> Array:
    return num.dot(tensor.basis.T, ops.contract_block(tensor.form, num.dot(tensor.basis, xs)))


@ops.column_size.register(Substituted)
def _(tensor: Substituted) -> int:
    return ops.column_size(tensor.form) + tensor.dim + tensor.form.dim


@convert.can_pack.register(Substituted)
def _(tensor: Substituted) -> bool:
    return False
