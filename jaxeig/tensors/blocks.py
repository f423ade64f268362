"""Forms in several unit vectors, real or complex, each as a real form in one joined vector.

Block i has the unit vector uᵢ, which fills dᵢ of the d axes. The joined vector y holds √(dᵢ/d)·uᵢ
for each block, with all real parts before all imaginary ones, and its form is Re A(u). Then
‖y‖ = 1, and a stationary point on the product of spheres has contract(y) = value·y, as on one.
"""

import abc
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import exponents
from jaxeig._support import numerics as num
from jaxeig._support.pytree import replace
from jaxeig.linalg import lapack
from jaxeig.tensors import ops, spheres
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.kernels import incidence, monomials
from jaxeig.tensors.kernels.kronecker import khatri_rao

Factors = tuple[Array, ...]


class Blocks(AbstractTensor):
    """`pattern` has the block of each axis, and numbers the blocks as they first appear."""

    static_fields: ClassVar[tuple[str, ...]] = ("pattern", "shape", "is_complex")
    entries: Array

    def __init__(self, entries: Any, shape: Sequence[int], pattern: Sequence[int]) -> None:
        self.entries, self.shape, self.pattern = entries, tuple(shape), tuple(pattern)
        self.is_complex = bool(jnp.iscomplexobj(entries))
        self.order, self.dim = len(self.shape), sum(self.dims) * (1 + self.is_complex)

    @property
    def dtype(self) -> np.dtype:
        return jnp.finfo(self.entries.dtype).dtype

    @property
    def degrees(self) -> tuple[int, ...]:
        return tuple(map(self.pattern.count, range(max(self.pattern) + 1)))

    @property
    def dims(self) -> tuple[int, ...]:
        return tuple(self.shape[self.pattern.index(b)] for b in range(len(self.degrees)))

    @property
    def is_multilinear(self) -> bool:
        return len(self.degrees) == self.order

    @abc.abstractmethod
    def form(self, factors: Factors) -> Array:
        """A(u) for a vector on each axis, each of shape (n,) or (n, s)."""

    @abc.abstractmethod
    def to_dense(self) -> Array: ...

    def contract(self, x: Array) -> Array:
        def total(y: Array) -> Array:
            vectors = self.split(y)
            return jnp.sum(self.form(tuple(vectors[b] for b in self.pattern)).real)

        return jax.grad(total)(x) / self.order

    def split(self, y: Array) -> Factors:
        """The vector of each block: (dim, ...) → (nᵢ, ...)."""
        y = jax.lax.complex(*jnp.split(y, 2)) if self.is_complex else y
        parts = jnp.split(y, list(itertools.accumulate(self.dims[:-1])))
        return tuple(
            u * math.sqrt(self.order / d) for u, d in zip(parts, self.degrees, strict=True)
        )

    def join(self, vectors: Sequence[Array]) -> Array:
        pairs = zip(vectors, self.degrees, strict=True)
        y = jnp.concatenate([u * math.sqrt(d / self.order) for u, d in pairs])
        return jnp.concatenate([y.real, y.imag]) if self.is_complex else y


class DenseBlocks(Blocks):
    """`entries` is the array, after any batch axes."""

    def __init__(self, array: Any, pattern: Sequence[int]) -> None:
        super().__init__(array, array.shape[-len(pattern) :], pattern)

    def form(self, factors: Factors) -> Array:
        if self.order == 1:
            return num.dot(self.entries, factors[0])
        cut = middle(self.shape)
        image = num.dot(halved(self.entries), khatri_rao(factors[cut:]))
        return jnp.sum(khatri_rao(factors[:cut]) * image, axis=0)

    def to_dense(self) -> Array:
        return self.entries


class SparseBlocks(Blocks):
    """`entries` (..., E) at `indices` (..., E, d). Unless they are `distinct`, repeats add up."""

    static_fields = ("distinct",)

    def __init__(
        self,
        indices: Any,
        values: Any,
        shape: Sequence[int],
        pattern: Sequence[int],
        distinct: bool,
    ) -> None:
        super().__init__(values, shape, pattern)
        self.indices, self.distinct = indices, distinct
        self.rankings: Array | None = None  # the entries in the order of each axis, for long sums

    def contract(self, x: Array) -> Array:
        if self.rankings is None:
            return super().contract(x)
        vectors, pulls = self.split(x), [jnp.zeros((), x.dtype)] * len(self.degrees)
        for axis, ranking in enumerate(self.rankings):
            columns = monomials.take(self.indices, ranking).T
            rows = (
                monomials.take(vectors[b], c) for b, c in zip(self.pattern, columns, strict=True)
            )
            terms = monomials.take(self.entries, ranking).reshape(-1, *[1] * (x.ndim - 1))
            terms = math.prod((row for a, row in enumerate(rows) if a != axis), start=terms)
            terms = jnp.broadcast_to(terms, (len(terms), *x.shape[1:]))
            pull = incidence.add_sorted(terms, columns[axis], self.shape[axis])
            block = self.pattern[axis]
            pulls[block] = pull.conj() / self.degrees[block] + pulls[block]
        return self.join(pulls)

    def form(self, factors: Factors) -> Array:
        rows = (monomials.take(u, self.indices[:, axis]) for axis, u in enumerate(factors))
        return num.dot(self.entries, functools.reduce(jnp.multiply, rows))

    def to_dense(self) -> Array:
        zeros = jnp.zeros(self.shape, self.entries.dtype)
        return zeros.at[tuple(self.indices.T)].add(self.entries)

    def merged(self) -> tuple[SparseBlocks, Array]:
        """With repeats added up and zeros in their places, and how far rounding has moved that."""
        count, places = len(self.entries), numbered(list(self.indices.T))
        entries = monomials.add_up(self.entries, places, count)
        indices = jnp.zeros_like(self.indices).at[places].set(self.indices)
        sizes = monomials.add_up(jnp.abs(self.entries), places, count)
        sums = monomials.add_up((self.entries != 0).astype(jnp.int32), places, count) - 1
        error = num.length(jnp.expm1(2 * num.eps(self.dtype) * sums.astype(self.dtype)) * sizes)
        return replace(self, entries=entries, indices=indices, distinct=True), error


@ops.ranks.register(DenseBlocks)
def _(tensor: DenseBlocks) -> list[int]:
    return [tensor.order]


@ops.ranks.register(SparseBlocks)
def _(tensor: SparseBlocks) -> list[int]:
    return [1, 2]


@ops.ready.register(SparseBlocks)
def _(tensor: SparseBlocks) -> SparseBlocks:
    if not incidence.is_long(len(tensor.entries), tensor.dtype):
        return tensor
    return replace(tensor, rankings=jnp.argsort(tensor.indices.T).astype(jnp.int32))


@ops.magnitude.register(Blocks)
def _(tensor: Blocks) -> Array:
    entries = tensor.entries
    size = exponents.peak(entries.real)
    return jnp.maximum(size, exponents.peak(entries.imag)) if tensor.is_complex else size


@ops.scaled.register(Blocks)
def _(tensor: Blocks, factor: Array) -> Blocks:
    return replace(tensor, entries=tensor.entries * factor)


@ops.norm.register(Blocks)
def _(tensor: Blocks) -> Array:
    return jnp.sqrt(jnp.sum(squared(tensor.entries)))


@ops.contract_block.register(Blocks)
def _(tensor: Blocks, xs: Array) -> Array:
    return tensor.contract(xs)


@ops.column_size.register(DenseBlocks)
def _(tensor: DenseBlocks) -> int:
    cut = middle(tensor.shape)
    return (math.prod(tensor.shape[:cut]) + math.prod(tensor.shape[cut:])) * (1 + tensor.is_complex)


@ops.column_size.register(SparseBlocks)
def _(tensor: SparseBlocks) -> int:
    return 2 * (tensor.entries.size * (1 + tensor.is_complex) + tensor.dim)


@spheres.retract.register(Blocks)
def _(tensor: Blocks, x: Array) -> Array:
    member = _membership(tensor)
    shares = np.array(tensor.degrees, tensor.dtype) / tensor.order
    if incidence.is_long(len(x), x.dtype):  # `sum` adds as a tree, and a product does not
        squares = jnp.sum((x * x).T[..., None, :] * member[(None,) * (x.ndim - 1)], axis=-1)
    else:
        squares = num.dot((x * x).T, member.T)
    return x * num.dot(jnp.sqrt(shares / jnp.where(squares > 0, squares, 1)), member).T


@spheres.projector.register(Blocks)
def _(tensor: Blocks, x: Array) -> Callable[[Array], Array]:
    member = _membership(tensor)
    normals = member * x
    if tensor.is_complex:
        # Phases that cancel leave the form as it is. Only the last block is free to turn.
        real, imaginary = jnp.split(x, 2)
        normals = jnp.concatenate([normals, member[:-1] * jnp.concatenate([-imaginary, real])])
    normals = num.unit(normals, 1)
    return lambda v: v - num.dot(num.dot(normals, v), normals)


def _membership(tensor: Blocks) -> Array:
    """A 0/1 matrix that says which coordinates of the joined vector belong to each block."""
    ends = np.cumsum((0, *tensor.dims), dtype=np.int32)[:, None]
    places = jnp.arange(tensor.dim, dtype=jnp.int32)[None] % ends[-1, 0]
    return ((ends[:-1] <= places) & (places < ends[1:])).astype(tensor.dtype)


def numbered(columns: list[Array]) -> Array:
    """A number for each row, which equal rows share."""
    places = jnp.arange(len(columns[0]), dtype=jnp.int32)
    *ordered, places = jax.lax.sort([*columns, places], num_keys=len(columns), is_stable=False)
    new = functools.reduce(jnp.logical_or, (c != jnp.roll(c, 1) for c in ordered)).at[0].set(False)
    return jnp.zeros_like(places).at[places].set(jnp.cumsum(new, dtype=jnp.int32))


def squared(array: Array) -> Array:
    """|array|², without a square root."""
    return array.real**2 + array.imag**2 if jnp.iscomplexobj(array) else array**2


def middle(shape: Sequence[int]) -> int:
    """How many leading axes make the rows of the squarest unfolding."""
    cuts = range(1, len(shape))
    return min(cuts, key=lambda c: math.prod(shape[:c]) + math.prod(shape[c:]), default=1)


def halved(array: Array) -> Array:
    return array.reshape(math.prod(array.shape[: middle(array.shape)]), -1)


def unfoldings(array: Array) -> list[tuple[list[int], Array]]:
    """Stacks of unfoldings along one axis, and their axes. A stack compiles as one matrix does."""
    groups: dict[int, list[int]] = {}
    for axis, size in enumerate(array.shape):
        groups.setdefault(size if array.size <= 2**16 else axis, []).append(axis)
    return [
        (axes, jnp.stack([jnp.moveaxis(array, a, 0).reshape(array.shape[a], -1) for a in axes]))
        for axes in groups.values()
    ]


def leading_singular(matrix: Array) -> tuple[Array, Array]:
    """The largest singular value and its left vector, from the smaller Gram matrix."""
    wide = matrix if len(matrix) <= matrix.shape[1] else matrix.conj().T
    squares, vectors = lapack.eigh(num.dot(wide, wide.conj().T))
    vector = vectors[:, -1] if wide is matrix else num.dot(matrix, vectors[:, -1])
    return jnp.sqrt(jnp.abs(squares[-1])), direction(vector)


def direction(vector: Array) -> Array:
    """A unit vector along one of any scale, real or complex. For zero it is constant."""
    size = jnp.maximum(jnp.max(jnp.abs(vector.real)), jnp.max(jnp.abs(vector.imag)))
    vector = jnp.where(size == 0, 1, vector * (1 / num.power_of_two(size)))
    return vector * jax.lax.rsqrt(jnp.sum(squared(vector)))
