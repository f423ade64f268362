"""The relaxation's space for a product of spheres, real or complex.

The form is first made even. If a block has odd degree, one of its axes is given a vector of its
own, which changes no maximum (Banach, 1938), and that vector is removed by squaring:
max A(·, y, z) = ‖A(·, y, z)‖. What is left is z*Gz, where z holds the products of each block's
monomials (Nie and Wang, 2014).

For complex vectors the moment matrix holds z z* and its partial transposes (Peres, 1996), each as a
real block on the diagonal. No phase shows in them, and the real methods serve unchanged.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax

from jaxeig._support import numerics as num
from jaxeig.bounds import relaxation
from jaxeig.bounds.blocks import asymmetry
from jaxeig.tensors import blocks, ops
from jaxeig.tensors.blocks import Blocks
from jaxeig.tensors.kernels import kronecker, monomials, multidegree
from jaxeig.tensors.kernels.multidegree import Degrees, count, less, moved, products, weights

_MAX_ENTRIES = 2**22  # of the array
_MAX_COMPLEX_SIDE = 512


@dataclasses.dataclass(frozen=True)
class Product(relaxation.Space):
    """With `lifted`, the form is multiplied by that block's ‖x‖².

    With one block for a tensor that has several, it takes the tensor's symmetric part.
    """

    dims: Degrees
    degrees: Degrees
    is_complex: bool = False
    lifted: int | None = None

    aligns = False

    @property
    def free(self) -> int | None:
        """The block that gives up an axis: the one that leaves the fewest rows."""
        odd = [b for b, d in enumerate(self.degrees) if d % 2 or self.is_complex]
        return min(odd, key=lambda b: count(self.dims, moved(self.degrees, b, -1)), default=None)

    @property
    def is_squared(self) -> bool:
        return self.free is not None

    @property
    def half(self) -> Degrees:
        """The degree of z in each block, before any lift."""
        if self.free is None:
            return tuple(d // 2 for d in self.degrees)
        return moved(self.degrees, self.free, -1)

    @property
    def rows(self) -> Degrees:
        return self.half if self.lifted is None else moved(self.half, self.lifted, 1)

    @property
    def cones(self) -> list[Degrees]:
        """How many factors of each block are conjugated, in each partial transpose that fits."""
        chosen: list[Degrees] = []
        room = _MAX_COMPLEX_SIDE
        for turned in itertools.product(*(range(h + 1) for h in self.rows)):
            if less(self.rows, turned) not in chosen:  # which would be the transpose
                if (room := room - self._cone_side(turned)) < 0:
                    break
                chosen.append(turned)
        return chosen

    @property
    def side(self) -> int:
        if self.is_complex:
            return sum(map(self._cone_side, self.cones))
        return count(self.dims, self.rows)

    @property
    def count(self) -> int:
        if self.is_complex:
            return count(self.dims, self.rows) ** 2
        return count(self.dims, tuple(2 * h for h in self.rows))

    @property
    def fits(self) -> bool:
        if math.prod(map(pow, self.dims, self.degrees, strict=True)) > _MAX_ENTRIES:
            return False
        return len(self.cones) > 1 if self.is_complex else self.side <= relaxation.MAX_SIDE

    def levels(self) -> list[Self]:
        """This space if it is within the size limit, and then its smallest lift."""
        if not self.fits:
            return []
        used = (b for b, h in enumerate(self.half) if h and self.dims[b] > 1)
        lifts = [lift for b in used if (lift := dataclasses.replace(self, lifted=b)).fits]
        return [self, *sorted(lifts, key=lambda lift: lift.side)[:1]]

    def description(self) -> dict[str, Any]:
        free, lifted = (-1 if block is None else block for block in (self.free, self.lifted))
        return dict(free=free, lifted=lifted) | (dict(cones=self.cones) if self.is_complex else {})

    def entries(self, form: Blocks) -> tuple[Array, Array]:
        dtype, tables = form.dtype, _tables(self, form.dtype)
        entries = self._coefficients(self.gram(form)) / tables.totals
        norm = ops.norm(form) * (1 + num.rounding(form.entries.size, dtype))
        # The sums on the way: symmetrising, which a square doubles; squaring; collecting.
        terms = 2 * round(weights(self.dims, self.degrees).max() ** 2) + tables.longest + 32
        terms += 0 if self.free is None else self.dims[self.free]
        error = (1 + self.is_complex) * num.rounding(terms, dtype) * norm ** (1 + self.is_squared)
        if len(self.dims) < len(form.dims):
            distance = asymmetry(form)
            error += distance * (2 * norm + distance if self.is_squared else 1)
        return entries, error + num.rounding(4, dtype) * self.norm(entries)

    def gram(self, form: Blocks) -> Array:
        """The G for which the even form is Σ G[α, β]·x^α·conj(x^β)."""
        dims, degrees, half = self.dims, self.degrees, self.half
        entries = form.to_dense().transpose(np.argsort(form.pattern, kind="stable")).ravel()
        if max(degrees) > 1:
            places = np.zeros(1, np.int32)
            for n, d in zip(dims, degrees, strict=True):
                places = np.add.outer(places * monomials.count(n, d), monomials.of_flat_index(n, d))
            entries = monomials.add_up(entries, places.ravel(), count(dims, degrees))
            entries = entries * (weights(dims, degrees) ** -2).astype(form.dtype)
        if self.free is None:
            counts = (weights(dims, half) ** 2).astype(form.dtype)
            return monomials.take(entries, products(dims, half, half)) * counts * counts[:, None]
        matrix = multidegree.along(entries, dims, degrees, self.free, 2)
        return num.dot(matrix.T, matrix.conj())

    def fold(self, matrix: Array) -> Array:
        # The barrier keeps the compiler from folding what follows into larger constants.
        index, scale, totals = lax.optimization_barrier(_tables(self, matrix.dtype)[:3])
        return monomials.add_up((scale * matrix).ravel(), index.ravel(), self.count) / totals

    def unfold(self, entries: Array) -> Array:
        index, scale = lax.optimization_barrier(_tables(self, entries.dtype)[:2])
        return scale * monomials.take(entries, index)

    def norm(self, entries: Array) -> Array:
        return jnp.sqrt(jnp.sum(_tables(self, entries.dtype).totals * entries**2))

    def rounding(self, matrix: Array) -> Array:
        terms = 2 * _tables(self, matrix.dtype).longest + 16
        return num.rounding(terms, matrix.dtype) * num.length(matrix, None)

    def vector(self, x: Sequence[Array]) -> Array:
        return kronecker.khatri_rao(tuple(map(monomials.veronese, x, self.rows, strict=True)))

    def read(self, form: Blocks, dual: Array) -> Array:
        if self.is_complex:
            size = count(self.dims, self.rows)
            dual = lax.complex(dual[:size, :size], dual[size : 2 * size, :size])
        return self.point(form, relaxation.dominant(dual))

    def point(self, form: Blocks, z: Array) -> Array:
        """The joined vector that z stands for. The block that was squared away follows the rest."""
        vectors = multidegree.read(self.dims, self.rows, z) * (len(form.dims) // len(self.dims))
        if self.free is not None:
            pull = form.split(form.contract(form.join(vectors)))[self.free]
            vectors[self.free] = blocks.direction(pull)
        return form.join(vectors)

    def _cone_side(self, turned: Degrees) -> int:
        return 2 * count(self.dims, turned) * count(self.dims, less(self.rows, turned))

    def _coefficients(self, gram: Array) -> Array:
        """The coefficient of each moment."""
        dims, rows, gram = self.dims, self.rows, gram[..., None]
        raised = products(dims, self.half, less(rows, self.half))
        alpha, beta = raised[:, None], raised[None]

        def add(terms: Array, places: np.ndarray) -> Array:
            terms = jnp.broadcast_to(terms, places.shape)
            return monomials.add_up(terms.ravel(), places.ravel(), self.count)

        if not self.is_complex:
            return add(gram, products(dims, rows, rows)[alpha, beta])
        real, imaginary, sign = _parts(alpha, beta, count(dims, rows))
        return add(gram.real, real) - add(gram.imag * sign.astype(gram.real.dtype), imaginary)


class _Tables(NamedTuple):
    """The moment matrix is scale·m[places], for real moments m."""

    places: np.ndarray
    scale: np.ndarray
    totals: np.ndarray  # Σ scale² for each moment
    longest: int  # the most entries that share a moment


@functools.lru_cache(maxsize=16)
def _tables(space: Product, dtype: np.dtype) -> _Tables:
    dims, rows = space.dims, space.rows
    if space.is_complex:
        cones = zip(*(_cone(space, turned) for turned in space.cones), strict=True)
        index, scale = (scipy.linalg.block_diag(*parts) for parts in cones)
    else:
        index, scale = products(dims, rows, rows), np.outer(*[weights(dims, rows)] * 2)
    totals = np.bincount(index.ravel(), scale.ravel() ** 2)
    longest = int(np.bincount(index[scale != 0]).max())
    return _Tables(index.astype(np.int32), scale.astype(dtype), totals.astype(dtype), longest)


def _cone(space: Product, turned: Degrees) -> tuple[np.ndarray, np.ndarray]:
    """One partial transpose, whose row (a, b) stands for x^a·conj(x^b)."""
    dims, plain = space.dims, less(space.rows, turned)
    table = products(dims, plain, turned)
    scale = np.kron(weights(dims, plain), weights(dims, turned))
    alpha = np.broadcast_to(table[:, None, None], table.shape * 2).reshape(table.size, -1)
    real, imaginary, sign = _parts(alpha, alpha.T, count(dims, space.rows))
    pairs = np.outer(scale, scale) / (2 * len(space.cones))
    index = np.block([[real, imaginary], [imaginary, real]])
    return index, np.block([[pairs, -sign * pairs], [sign * pairs, pairs]])


def _parts(alpha: np.ndarray, beta: np.ndarray, size: int) -> tuple[Any, Any, Any]:
    """x^α·conj(x^β) = m[first] + i·third·m[second], for real moments m."""
    low, high = np.minimum(alpha, beta), np.maximum(alpha, beta)
    return low * size + high, high * size + low, np.sign(beta - alpha)
