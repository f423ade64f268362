"""Full storage.

The array is never copied or transposed: symmetrising and scaling happen inside each contraction,
and axis 0 stays the major axis, so an array sharded along it stays where it is.
"""

from __future__ import annotations

import copy
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeig import _control as control
from jaxeig import _numerics as num
from jaxeig.linalg.spectral import frobenius_bound
from jaxeig.tensors import monomials, slabs
from jaxeig.tensors.base import AbstractTensor, check_size
from jaxeig.tensors.packed import Packed

# Up to this size of a 0/1 matrix, packing is one product with it.
_ONE_PRODUCT_ENTRIES = 2**15


class Dense(AbstractTensor):
    """A full array. It stands for its symmetric part, which has the same form f.

    Args:
        array: shape (..., n, …, n). Integers, booleans and half precision are promoted.
        order: how many trailing axes belong to the tensor; by default all of them. The rest
            are batch axes.

    Example:
        >>> import jax.numpy as jnp, jaxeig
        >>> jaxeig.Dense(jnp.ones((100, 3, 3, 3)), order=3)
        Dense(order=3, dim=3)
    """

    static_fields = ("_symmetric",)
    _symmetric = False
    _seems_symmetric: Array | None = None
    _factor: Array | float = 1.0
    _gram: Array | None = None

    def __init__(self, array: Any, order: int | None = None) -> None:
        shape = array.shape if hasattr(array, "shape") else jnp.shape(num.as_real(array))
        self.order = order_of(tuple(shape), order)
        self.dim = shape[-1]
        self.array = num.as_real(array)

    def contract(self, x: Array) -> Array:
        return self._contract_block(x)

    def _ranks(self) -> list[int]:
        return [self.order]

    def _assuming_symmetry(self) -> Dense:
        trusted = copy.copy(self)
        trusted._symmetric = True
        return trusted

    def _magnitude(self) -> Array:
        return jnp.max(jnp.abs(self.array)) * jnp.abs(self._factor)

    def _times(self, factor: Array) -> Dense:
        scaled = copy.copy(self)
        scaled._factor = self._factor * factor
        if not self._symmetric and self.order > 1:
            scaled._seems_symmetric = _probe_symmetry(lax.stop_gradient(self.array))
        return scaled

    def _by_symmetry(self, quick: Callable[[], Array], general: Callable[[], Array]) -> Array:
        """Most arrays are symmetric already, and then one pass does the work of two or three."""
        if self._seems_symmetric is None or self._symmetric:
            return quick() if self._symmetric else general()
        return lax.cond(self._seems_symmetric, quick, general)

    def _value(self, x: Array) -> Array:
        columns, rows = monomials.halves(self.order)
        matrix = self.array.reshape(self.dim**rows, -1)
        return num.dot(_kron(x, rows), num.dot(matrix, _kron(x, columns))) * self._factor

    def _contract_block(self, xs: Array) -> Array:
        columns, rows = monomials.halves(self.order)
        matrix = self.array.reshape(self.dim**rows, -1)
        head = num.dot(matrix, _kron(xs, columns)) * self._factor

        def every_axis() -> Array:
            tail = num.dot(_kron(xs, rows).T, matrix).T * self._factor
            parts = [_partial(head, xs, rows, p) for p in range(rows)]
            parts += [_partial(tail, xs, columns, p) for p in range(columns)]
            return sum(parts[1:], parts[0]) / self.order

        return self._by_symmetry(lambda: _partial(head, xs, rows, 0), every_axis)

    def _column_size(self) -> int:
        return 2 * self.dim ** monomials.halves(self.order)[1]

    def _curvature(self, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        if self.order < 3:
            return super()._curvature(x)
        n, d = self.dim, self.order

        def first_pair() -> Array:
            return num.dot(self.array.reshape(n * n, -1), _kron(x, d - 2)).reshape(n, n)

        matrix = self._by_symmetry(first_pair, lambda: _every_pair(self.array, x)) * self._factor
        return num.dot(matrix, x), lambda v: (d - 1) * num.dot(matrix, v)

    def _guesses(self, key: Array, count: int) -> Array:
        """The all-ones vector, the best axis, and the partial trace, in which a spike shows."""
        n, d = self.dim, self.order
        axis = jnp.arange(n)
        diagonal = self.array[(axis,) * d] * self._factor
        best = jnp.argmax(jnp.abs(diagonal) if d % 2 else diagonal)
        kept = 2 - d % 2
        pairs = jnp.indices((n,) * ((d - kept) // 2), sparse=True)
        traced = self.array[(..., *(index for index in pairs for _ in range(2)))] * self._factor
        trace = jnp.sum(traced.reshape(*(n,) * kept, -1), axis=-1)
        if kept == 2:
            trace = jnp.linalg.eigh(trace)[1][:, -1]
        return jnp.stack([jnp.ones_like(trace), (axis == best).astype(self.dtype), trace], 1)

    def _bound(self, x: Array) -> Array:
        if self.order == 1:
            return frobenius_bound(self.array * self._factor)
        gram = slabs.gram(self.array, self._factor) if self._gram is None else self._gram
        return slabs.bound(self.array, self._factor, x, gram)

    def _with_gram(self, needed: Array) -> tuple[Dense, Array | None]:
        if self.order < 3:
            return self, None
        blank = jnp.full((self.dim, self.dim), jnp.nan, self.dtype)
        known = copy.copy(self)
        known._gram = control.run_if(needed, lambda _: slabs.gram(self.array, self._factor), blank)
        return known, known._gram

    def _can_project(self) -> bool:
        return self.order > 1

    def _project(self, basis: Array) -> tuple[Packed, Array]:
        core, remainder = slabs.project(self.array, self._factor, basis)
        packed, error = Dense(core)._pack()
        return packed, remainder + 2 * error

    def _can_pack(self) -> bool:
        return True

    def _pack(self) -> tuple[Packed, Array]:
        n, d = self.dim, self.order
        rows, columns = monomials.halves(d)
        matrix = self.array.reshape(n**rows, -1)
        if n**d * monomials.count(n, d) <= _ONE_PRODUCT_ENTRIES:
            member = monomials.of_flat_index(n, d)[:, None] == np.arange(monomials.count(n, d))
            sums = num.dot(matrix.ravel() * self._factor, member.astype(self.dtype))
            terms = int(member.sum(axis=0).max())
        else:
            merged = _merge(_merge(matrix, n, rows, self._factor).T, n, columns).T
            sums = monomials.collect(merged, n, d)
            terms = sum(int(monomials.weights(n, h).max() ** 2) + 1 for h in (rows, columns))
            terms += min(math.comb(d, rows), monomials.count(n, rows))
        entries = sums / monomials.multiplicities(n, d, self.dtype)
        size = slabs.norm(self.array, self._factor)
        return Packed(entries, d, n), num.rounding(terms, self.dtype) * size


def symmetrize(array: Any, order: int | None = None) -> Array:
    """The average of an array over all permutations of its last `order` axes (by default, all).

    The result has the shape of `array`, (..., n, …, n), and the same form f.

    Example:
        >>> import jaxeig
        >>> jaxeig.symmetrize([[0.0, 2.0], [0.0, 0.0]]).tolist()
        [[0.0, 1.0], [1.0, 0.0]]
    """
    return _to_dense(Packed.from_dense(array, order))


_to_dense = jax.jit(Packed.to_dense)


def order_of(shape: tuple[int, ...], order: int | None) -> int:
    """The order of the tensors in an array of this shape."""
    if not shape:
        raise ValueError("the tensor is a scalar; pass an array with at least one axis")
    result = len(shape) if order is None else check_size(order, "order")
    if result > len(shape):
        raise ValueError(f"order={order} needs {order} axes, but the shape is {shape}; lower order")
    axes = shape[-result:]
    if 0 in axes:
        raise ValueError(f"shape {shape} has an empty axis; a tensor needs dimension 1 or more")
    equal = len(list(itertools.takewhile(lambda size: size == shape[-1], reversed(shape))))
    if equal < result:
        raise ValueError(
            f"the axes of a symmetric tensor have equal sizes, but the shape is {shape}; "
            f"pass order={equal} for a batch, or use rank_one for a tensor of any shape"
        )
    return result


def _probe_symmetry(array: Array) -> Array:
    """Whether A(u₁, …, u_d) survives a swap and a cycle of its arguments, for a few generic u.

    Those two generate every permutation. No bound depends on the answer.
    """
    n, d = len(array), array.ndim
    probes = np.random.default_rng(0).normal(size=(d, n, 2)) / n**0.5
    orders = [np.arange(d), np.r_[1, 0, 2:d], np.roll(np.arange(d), 1)]
    vectors = jnp.asarray(np.concatenate([probes[order] for order in orders], axis=2), array.dtype)

    def product(factors: Array) -> Array:
        return functools.reduce(lambda a, b: (a[:, None] * b[None]).reshape(-1, 6), factors)

    rows, columns = product(vectors[: d - d // 2]), product(vectors[d - d // 2 :])
    values = jnp.sum(rows * num.dot(array.reshape(len(rows), -1), columns), axis=0).reshape(3, 2)
    return jnp.max(jnp.abs(values - values[0])) <= 256 * num.eps(array.dtype) * jnp.max(
        jnp.abs(values)
    )


def _every_pair(array: Array, x: Array) -> Array:
    """Sym(A) x^(d−2). Every pair of axes survives at least one of three passes over the array."""
    n, d = len(x), array.ndim
    passes = {
        d - 1: num.dot(array.reshape(-1, n), x),
        0: num.dot(x, array.reshape(n, -1)),
        1: num.dot(x, array.reshape(n, n, -1)),
    }
    matrix = jnp.zeros((n, n), x.dtype)
    for pair in itertools.combinations(range(d), 2):
        gone = next(axis for axis in passes if axis not in pair)
        part = passes[gone].reshape((n,) * (d - 1))
        for axis in reversed([a for a in range(d) if a != gone and a not in pair]):
            part = jnp.tensordot(part, x, (axis - (axis > gone), 0), precision=num.HIGHEST)
        matrix += (part + part.T) / (d * (d - 1))
    return matrix


def _kron(x: Array, degree: int) -> Array:
    """x ⊗ … ⊗ x, flattened: (n, ...) → (n**degree, ...)."""
    result = jnp.ones_like(x[:1])
    for _ in range(degree):
        result = (result[:, None] * x[None]).reshape(-1, *x.shape[1:])
    return result


def _partial(flat: Array, x: Array, degree: int, keep: int) -> Array:
    """Contract every axis of a flattened tensor but `keep` with x."""
    n, batch = len(x), x.shape[1:]
    before, after = _kron(x, keep), _kron(x, degree - 1 - keep)
    grid = flat.reshape(len(before), n, len(after), *batch)
    return jnp.sum(grid * before[:, None, None] * after[None, None], axis=(0, 2))


def _merge(matrix: Array, dim: int, degree: int, factor: Array | float = 1.0) -> Array:
    """Add up the rows of factor·matrix that are orderings of one monomial."""
    if degree < 2:
        return matrix * factor
    if degree <= 3:  # gathers need no scaled copy of the matrix, and a scatter does
        orders = np.array(list(itertools.permutations(range(degree))))
        rows = np.sort(monomials.tuples(dim, degree)[:, orders] @ dim ** np.arange(degree)).T
        distinct = np.diff(rows, axis=0, prepend=-1) > 0
        terms = (
            jnp.where(keep[:, None], monomials.take(matrix, row) * factor, 0)
            for keep, row in zip(distinct, rows, strict=True)
        )
        return functools.reduce(jnp.add, terms)
    index, count = monomials.of_flat_index(dim, degree), monomials.count(dim, degree)
    return jax.ops.segment_sum(matrix * factor, index, count, mode="promise_in_bounds")
