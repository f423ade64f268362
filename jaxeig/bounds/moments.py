"""The semidefinite relaxation on a product of spheres, real or complex.

The form is first made even. If a block has odd degree, one of its axes is given a vector of its
own, which changes no maximum (Banach, 1938), and that vector is removed by squaring:
max A(·, y, z) = ‖A(·, y, z)‖. What is left is z*Gz, where z holds the products of each block's
monomials (Nie and Wang, 2014).

A point of the spheres has a moment matrix X ⪰ 0 of trace 1, whose entries are weights times
monomials. The form is ⟨M, X⟩, so any Λ that acts as M does on such matrices has λ_max(Λ) ≥ max f.
For complex vectors X holds z z* and its partial transposes (Peres, 1996), each as a real block on
the diagonal. No phase shows in them, and the real methods serve unchanged.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax

from jaxeig._support import numerics as num
from jaxeig._support.pytree import Node
from jaxeig.bounds import full, interior, splitting
from jaxeig.linalg import spectral
from jaxeig.tensors import blocks, monomials, ops
from jaxeig.tensors.blocks import Blocks, Factors

_MAX_ENTRIES = 2**22  # of the array
_MAX_COMPLEX_SIDE = 512

Degrees = tuple[int, ...]


class Layout(NamedTuple):
    """Which relaxation it is. With `lifted`, the form is multiplied by that block's ‖x‖²."""

    dims: tuple[int, ...]
    degrees: Degrees
    is_complex: bool
    lifted: int | None = None

    @property
    def free(self) -> int | None:
        """The block that gives up an axis: the one that leaves the fewest rows."""
        odd = [b for b, d in enumerate(self.degrees) if d % 2 or self.is_complex]
        return min(odd, key=lambda b: _count(self.dims, _moved(self.degrees, b, -1)), default=None)

    @property
    def half(self) -> Degrees:
        """The degree of z in each block, before any lift."""
        if self.free is None:
            return tuple(d // 2 for d in self.degrees)
        return _moved(self.degrees, self.free, -1)

    @property
    def rows(self) -> Degrees:
        return self.half if self.lifted is None else _moved(self.half, self.lifted, 1)

    @property
    def cones(self) -> list[Degrees]:
        """How many factors of each block are conjugated, in each partial transpose that fits."""
        chosen: list[Degrees] = []
        room = _MAX_COMPLEX_SIDE
        for turned in itertools.product(*(range(h + 1) for h in self.rows)):
            if (rest := _less(self.rows, turned)) not in chosen:  # which would be the transpose
                room -= 2 * _count(self.dims, rest) * _count(self.dims, turned)
                if room < 0:
                    break
                chosen.append(turned)
        return chosen

    @property
    def side(self) -> int:
        if not self.is_complex:
            return _count(self.dims, self.rows)
        halves = ((turned, _less(self.rows, turned)) for turned in self.cones)
        return sum(2 * _count(self.dims, a) * _count(self.dims, b) for a, b in halves)

    @property
    def moments(self) -> int:
        if self.is_complex:
            return _count(self.dims, self.rows) ** 2
        return _count(self.dims, tuple(2 * h for h in self.rows))

    @property
    def fits(self) -> bool:
        if math.prod(n**d for n, d in zip(self.dims, self.degrees, strict=True)) > _MAX_ENTRIES:
            return False
        return len(self.cones) > 1 if self.is_complex else self.side <= full.MAX_SIDE


def levels(dims: tuple[int, ...], degrees: Degrees, is_complex: bool) -> list[Layout]:
    """The relaxations to try in turn: none past the size limit, and a lifted one if it is small."""
    first = Layout(dims, degrees, is_complex)
    if not first.fits:
        return []
    lifts = (first._replace(lifted=b) for b, h in enumerate(first.half) if h and dims[b] > 1)
    higher = min((lift for lift in lifts if lift.fits), key=lambda lift: lift.side, default=None)
    return [first, higher] if higher and higher.side <= full.MAX_HIGHER_SIDE else [first]


class Relaxation(Node):
    """M as `matrix`, for the form or its square, and how far rounding has moved that.

    A pattern with fewer blocks than the tensor's own gives the relaxation of its symmetric part.
    """

    static_fields = ("layout",)

    def __init__(self, tensor: Blocks, pattern: Sequence[int], layout: Layout) -> None:
        self.layout, dtype = layout, tensor.dtype
        index, weights = _tables(layout)
        # The barrier keeps the compiler from folding what follows into larger constants.
        self.index, self.weights = lax.optimization_barrier((index, weights.astype(dtype)))
        self.totals = self._collect(self.weights)
        norm = ops.norm(tensor) * (1 + num.rounding(tensor.entries.size, dtype))
        self.matrix = self._spread(_coefficients(_gram(tensor, pattern, layout), layout))
        # The sums on the way: symmetrising, which a square doubles; squaring; collecting.
        terms = 2 * math.prod(
            min(math.factorial(d), n**d) for n, d in zip(*layout[:2], strict=True)
        )
        terms += 0 if layout.free is None else layout.dims[layout.free]
        error = (1 + layout.is_complex) * num.rounding(terms + _longest_sum(layout) + 32, dtype)
        self.error = error * (norm if layout.free is None else norm**2)

    def _collect(self, matrix: Array) -> Array:
        terms = (self.weights * matrix).ravel()
        return monomials.add_up(terms, self.index.ravel(), self.layout.moments)

    def _spread(self, coefficients: Array) -> Array:
        return self.weights * monomials.take(coefficients / self.totals, self.index)

    def project(self, matrix: Array) -> Array:
        """Sym: the orthogonal projection onto the span of the moment matrices."""
        return self._spread(self._collect(matrix))

    def skew(self, matrix: Array) -> Array:
        return matrix - self.project(matrix)

    def in_form(self, value: Array, tolerance: Array) -> tuple[Array, Array]:
        """A value of f and a tolerance, for the even form."""
        if self.layout.free is None:
            return value, tolerance
        return value**2, tolerance * (2 * value + tolerance)

    def bound(self, multiplier: Array, tolerance: Array) -> Array:
        """An upper bound on max f from any matrix. `tolerance` is that of the even form."""
        dtype = multiplier.dtype
        multiplier = jnp.nan_to_num((multiplier + multiplier.T) / 2, posinf=0, neginf=0)
        top = spectral.top_bound(multiplier, jnp.linalg.eigvalsh(multiplier)[-1], tolerance / 8)
        size = num.length(multiplier, None) + num.length(self.matrix, None)
        top += spectral.frobenius_bound(self.project(multiplier) - self.matrix) + self.error
        top += num.rounding(2 * _longest_sum(self.layout) + 16, dtype) * size
        if self.layout.free is not None:
            top = jnp.sqrt(jnp.maximum(top, 0)) * (1 + 2 * num.eps(dtype))
        return spectral.or_infinity(top)

    def closed_form_bound(self, tolerance: Array) -> Array:
        """From M itself, and from M with the mean of the form moved into the identity."""
        identity = jnp.eye(len(self.matrix), dtype=self.matrix.dtype)
        spare = self.skew(identity)
        mean = jnp.trace(self.matrix) / jnp.trace(identity - spare)
        both = jnp.stack([self.matrix, self.matrix + mean * spare])
        return jnp.min(jax.vmap(self.bound, (0, None))(both, tolerance))

    def minimise(self, value: Array, tolerance: Array) -> tuple[Array, Array]:
        """The best bound on max f, and a z that has much weight in the best moment matrix."""
        side, count = len(self.matrix), self.layout.moments
        value, tolerance = self.in_form(value, tolerance)
        if count * side**2 <= full.MAX_INTERIOR_WORK:
            numbers = jnp.arange(count, dtype=self.index.dtype)[:, None, None]
            units = jnp.where(self.index[None] == numbers, self.weights[None], 0)
            found = interior.minimise_over(self.matrix, self.skew, units, tolerance)
        else:
            steps = full.splitting_steps(side)
            found = splitting.minimise_over(self.matrix, self.skew, value, tolerance, steps)
        dual, size = found[1], _count(self.layout.dims, self.layout.rows)
        if self.layout.is_complex:
            dual = lax.complex(dual[:size, :size], dual[size : 2 * size, :size])
        # A generic mixture, since the leading eigenvector of a tie may lie between the maximisers.
        z = jnp.asarray(np.random.default_rng(0).normal(size=size), dual.dtype)
        for _ in range(3):
            dual = num.dot(dual, dual) / jnp.sum(blocks.squared(dual))
        return self.bound(found[0], tolerance), jnp.nan_to_num(num.dot(dual, z), posinf=0, neginf=0)


def monomial_vector(layout: Layout, vectors: Factors) -> Array:
    """z."""
    pairs = zip(vectors, layout.rows, strict=True)
    return blocks.khatri_rao(tuple(monomials.veronese(u, h) for u, h in pairs))


def read_vectors(layout: Layout, z: Array) -> Factors:
    """Unit vectors whose z is near this one. That of a block which is not in z is constant."""
    dims, rows, found = layout.dims, layout.rows, []
    entries = z / _weights(dims, rows).astype(z.real.dtype)
    for block, size in enumerate(dims):
        if rows[block]:
            found.append(blocks.leading_singular(_along(entries, dims, rows, block, 1))[1])
        else:
            found.append(jnp.full(size, size**-0.5, z.dtype))
    return tuple(found)


def _gram(tensor: Blocks, pattern: Sequence[int], layout: Layout) -> Array:
    """The G for which the even form is Σ G[α, β]·x^α·conj(x^β)."""
    dims, degrees, half = layout.dims, layout.degrees, layout.half
    entries = tensor.to_dense().transpose(np.argsort(pattern, kind="stable")).ravel()
    if max(degrees) > 1:
        places = np.zeros(1, np.int32)
        for n, d in zip(dims, degrees, strict=True):
            places = np.add.outer(places * monomials.count(n, d), monomials.of_flat_index(n, d))
        entries = monomials.add_up(entries, places.ravel(), _count(dims, degrees))
        entries = entries * (_weights(dims, degrees) ** -2).astype(tensor.dtype)
    if layout.free is None:
        counts = (_weights(dims, half) ** 2).astype(tensor.dtype)
        return monomials.take(entries, _products(dims, half, half)) * counts * counts[:, None]
    matrix = _along(entries, dims, degrees, layout.free, 2)
    return num.dot(matrix.T, matrix.conj())


def _along(entries: Array, dims: Degrees, degrees: Degrees, block: int, power: int) -> Array:
    """Distinct entries, unfolded along one axis of a block, with a power of the weights."""
    rest = _moved(degrees, block, -1)
    matrix = monomials.take(entries, _products(dims, _less(degrees, rest), rest))
    return matrix * (_weights(dims, rest) ** power).astype(entries.real.dtype)[None]


def _coefficients(gram: Array, layout: Layout) -> Array:
    """The coefficient of each moment."""
    dims, half, rows = layout.dims, layout.half, layout.rows
    raised = _products(dims, half, _less(rows, half))
    alpha, beta = raised[:, None], raised[None]

    def add(terms: Array, places: np.ndarray) -> Array:
        terms = jnp.broadcast_to(terms, places.shape)
        return monomials.add_up(terms.ravel(), places.ravel(), layout.moments)

    gram = gram[..., None]
    if not layout.is_complex:
        return add(gram, _products(dims, rows, rows)[alpha, beta])
    real, imaginary, sign = _parts(alpha, beta, _count(dims, rows))
    return add(gram.real, real) - add(gram.imag * sign.astype(gram.real.dtype), imaginary)


def _parts(alpha: np.ndarray, beta: np.ndarray, count: int) -> tuple[Any, Any, Any]:
    """x^α·conj(x^β) = m[first] + i·third·m[second], for real moments m."""
    low, high = np.minimum(alpha, beta), np.maximum(alpha, beta)
    return low * count + high, high * count + low, np.sign(beta - alpha)


@functools.lru_cache(maxsize=16)
def _tables(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The moment matrix is weights·m[index]."""
    dims, rows = layout.dims, layout.rows
    if not layout.is_complex:
        return _products(dims, rows, rows), np.outer(_weights(dims, rows), _weights(dims, rows))
    indices, weights = [], []
    for turned in layout.cones:
        # The row (a, b) stands for x^a·conj(x^b).
        table = _products(dims, _less(rows, turned), turned)
        scale = np.kron(_weights(dims, _less(rows, turned)), _weights(dims, turned))
        alpha = np.broadcast_to(table[:, None, None], table.shape * 2).reshape(table.size, -1)
        real, imaginary, sign = _parts(alpha, alpha.T, _count(dims, rows))
        pairs = np.outer(scale, scale) / (2 * len(layout.cones))
        indices.append(np.block([[real, imaginary], [imaginary, real]]))
        weights.append(np.block([[pairs, -sign * pairs], [sign * pairs, pairs]]))
    return scipy.linalg.block_diag(*indices).astype(np.int32), scipy.linalg.block_diag(*weights)


@functools.lru_cache(maxsize=16)
def _longest_sum(layout: Layout) -> int:
    """The most entries that share a moment."""
    index, weights = _tables(layout)
    return int(np.bincount(index[weights != 0]).max())


def _products(dims: Degrees, left: Degrees, right: Degrees) -> np.ndarray:
    """`monomials.products` for several blocks, of which the last runs fastest."""
    index = np.zeros((1, 1), np.int32)
    for n, a, b in zip(dims, left, right, strict=True):
        rows, columns = monomials.tuples(n, a), monomials.tuples(n, b)
        part = monomials.rank([*rows.T[:, :, None], *columns.T[:, None, :]], n)
        part = np.broadcast_to(part, (len(rows), len(columns)))
        index = index[:, None, :, None] * monomials.count(n, a + b) + part[None, :, None, :]
        index = index.reshape(len(index) * len(rows), -1)
    return index


def _weights(dims: Degrees, degrees: Degrees) -> np.ndarray:
    return functools.reduce(np.kron, map(monomials.weights, dims, degrees))


def _count(dims: Degrees, degrees: Degrees) -> int:
    return math.prod(map(monomials.count, dims, degrees))


def _moved(degrees: Degrees, block: int, change: int) -> Degrees:
    return tuple(d + change * (b == block) for b, d in enumerate(degrees))


def _less(degrees: Degrees, part: Degrees) -> Degrees:
    return tuple(d - p for d, p in zip(degrees, part, strict=True))
