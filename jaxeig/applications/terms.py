"""First guesses at the factors of a symmetric CP decomposition, found one term at a time."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control, noise
from jaxeig._support import numerics as num
from jaxeig._support.pytree import replace
from jaxeig.engine.problem import Options
from jaxeig.engine.solve import optimise
from jaxeig.linalg import lapack
from jaxeig.problems.sphere.problem import Sphere
from jaxeig.solvers import ascent
from jaxeig.solvers.auto import Auto
from jaxeig.tensors import blocks, ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.cp import CP
from jaxeig.tensors.kernels import arrays, kronecker, monomials
from jaxeig.tensors.packed import Unfolded

_STARTS, _MAX_STEPS = 16, 200


def by_deflation(tensor: AbstractTensor, rank: int, seed: Array) -> Array:
    """Take away the best rank-one term `rank` times. The factors have shape (rank, n)."""

    def remove(index: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        weights, factors = terms
        rest = tensor + CP(-weights, factors, tensor.order)
        options = Options("magnitude", Auto(), False)
        options.seed = seed + index.astype(seed.dtype) * 7919
        best = optimise(Sphere(rest), options).solution
        assert best is not None
        return weights.at[index].set(best.value), factors.at[index].set(best.vector)

    empty = jnp.zeros(rank, tensor.dtype), jnp.zeros((rank, tensor.dim), tensor.dtype)
    return control.fori_loop(0, rank, remove, empty)[1]


def by_complex_deflation(tensor: blocks.DenseBlocks, rank: int, seed: Array) -> Array:
    """The same for one complex vector. A row holds its real parts, and then the imaginary ones."""

    def remove(rest: blocks.DenseBlocks, index: Array) -> tuple[blocks.DenseBlocks, Array]:
        starts = noise.normal(seed, index, rest.dim, 2 * _STARTS, rest.dtype)
        points, heights, _, _ = ascent.climb(rest, starts, num.eps(rest.dtype) ** 0.5, _MAX_STEPS)
        x = points[:, num.argmax(heights)]
        term = kronecker.khatri_rao(rest.split(x) * rest.order).reshape(rest.shape).conj()
        return replace(rest, entries=rest.entries - jnp.max(heights) * term), x

    return control.scan(remove, tensor, jnp.arange(rank))[1]


class _Overlap(AbstractTensor):
    """‖rows·z(x)‖², which is 1 exactly where z(x) lies in the span of orthonormal rows."""

    def __init__(self, rows: Array, degree: int, dim: int) -> None:
        self.rows, self.order, self.dim = rows, 2 * degree, dim * (1 + jnp.iscomplexobj(rows))

    @property
    def dtype(self) -> np.dtype:
        return self.rows.real.dtype

    def vector(self, y: Array) -> Array:
        return jax.lax.complex(*jnp.split(y, 2)) if jnp.iscomplexobj(self.rows) else y

    def contract(self, x: Array) -> Array:
        return ops.contract_block(self, x)


@ops.contract_block.register(_Overlap)
def _(tensor: _Overlap, xs: Array) -> Array:
    def form(y: Array) -> Array:
        z = monomials.veronese(tensor.vector(y), tensor.order // 2)
        return jnp.sum(blocks.squared(num.dot(tensor.rows, z)))

    return jax.grad(form)(xs) / tensor.order


def from_subspace(tensor: Unfolded, rank: int, seed: Array) -> Array:
    """The subspace power method of Kileel and Pereira, for a rank up to the unfolding's rows.

    The rows of the unfolding span the z(aᵢ), so the factors are the points whose z lies in that
    span. Unlike the best rank-one term, they are not drawn towards each other.
    """
    return _from_span(tensor.matrix, tensor.order, tensor.dim, rank, seed)


def from_complex_subspace(tensor: blocks.DenseBlocks, rank: int, seed: Array) -> Array:
    """The same, with rows as in `by_complex_deflation`."""
    d, n = tensor.order, tensor.shape[0]
    real, imaginary = (arrays.pack(part)[0] for part in (tensor.entries.real, tensor.entries.imag))
    matrix = jax.lax.complex(monomials.unfold(real, n, d), -monomials.unfold(imaginary, n, d))
    found = _from_span(matrix, d, n, rank, seed)
    # A span says nothing of phases. Those of the best complex weights move into the factors.
    gram = num.dot(found.conj(), found.T) ** d + num.eps(tensor.dtype) ** 0.5 * jnp.eye(
        rank, dtype=tensor.dtype
    )
    weights = lapack.solve(gram, tensor.form((found.T,) * d).conj())
    found *= jnp.exp(1j * jnp.angle(weights) / d)[:, None]
    return tensor.join([found.T]).T


def _from_span(matrix: Array, order: int, dim: int, rank: int, seed: Array) -> Array:
    (low, high), dtype = monomials.halves(order), matrix.real.dtype
    left, values, right = lapack.svd(matrix)
    left, values, right = left[:, :rank], values[:rank], right[:rank].conj()
    values = values + num.eps(dtype) * jnp.maximum(values[0], 1)

    def remove(rest: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
        projector, overlap = rest[0], _Overlap(rest[1], high, dim)
        starts = noise.normal(seed, index, overlap.dim, _STARTS, dtype)
        points, heights, _, _ = ascent.climb(overlap, starts, num.eps(dtype) ** 0.5, _MAX_STEPS)
        x = overlap.vector(points[:, num.argmax(heights)])
        # This direction is orthogonal to the z of every other factor, so they stay in the span.
        dual = num.dot(projector, num.dot(monomials.veronese(x, low).conj(), left) / values)
        dual = blocks.direction(dual)
        rows = rest[1] - jnp.outer(dual, num.dot(dual.conj(), rest[1]))
        return (projector - jnp.outer(dual, dual.conj()), rows), x

    return control.scan(remove, (jnp.eye(rank, dtype=matrix.dtype), right), jnp.arange(rank))[1]
