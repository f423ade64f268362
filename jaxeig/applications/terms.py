"""First guesses at the factors of a symmetric CP decomposition, found one term at a time."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig._support import control, noise
from jaxeig._support import numerics as num
from jaxeig.core import driver, plan
from jaxeig.solvers import ascent
from jaxeig.solvers.auto import Auto
from jaxeig.tensors import monomials, ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.cp import CP
from jaxeig.tensors.packed import Unfolded

_STARTS, _MAX_STEPS = 16, 200


def by_deflation(tensor: AbstractTensor, rank: int, seed: Array) -> Array:
    """Take away the best rank-one term `rank` times. The factors have shape (rank, n)."""

    def remove(index: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        weights, factors = terms
        rest = tensor + CP(-weights, factors, tensor.order)
        job = rest, Auto(), "magnitude", False
        state = dict(plan.fields(*job), tensor=rest, seed=seed + index.astype(seed.dtype) * 7919)
        best = driver.compose(plan.steps(*job), state)["result"]
        return weights.at[index].set(best.value), factors.at[index].set(best.vector)

    empty = jnp.zeros(rank, tensor.dtype), jnp.zeros((rank, tensor.dim), tensor.dtype)
    return control.fori_loop(0, rank, remove, empty)[1]


class _Overlap(AbstractTensor):
    """‖rows·z(x)‖², which is 1 exactly where z(x) lies in the span of orthonormal rows."""

    def __init__(self, rows: Array, degree: int, dim: int) -> None:
        self.rows, self.order, self.dim = rows, 2 * degree, dim

    def contract(self, x: Array) -> Array:
        return ops.contract_block(self, x)


@ops.contract_block.register(_Overlap)
def _(tensor: _Overlap, xs: Array) -> Array:
    def form(y: Array) -> Array:
        return jnp.sum(num.dot(tensor.rows, monomials.veronese(y, tensor.order // 2)) ** 2)

    return jax.grad(form)(xs) / tensor.order


def from_subspace(tensor: Unfolded, rank: int, seed: Array) -> Array:
    """The subspace power method of Kileel and Pereira, for a rank up to the unfolding's rows.

    The rows of the unfolding span the z(aᵢ), so the factors are the points whose z lies in that
    span. Unlike the best rank-one term, they are not drawn towards each other.
    """
    n, dtype = tensor.dim, tensor.dtype
    low, high = monomials.halves(tensor.order)
    left, values, right = jnp.linalg.svd(tensor.matrix, full_matrices=False)
    left, values, right = left[:, :rank], values[:rank], right[:rank]
    values = values + num.eps(dtype) * jnp.maximum(values[0], 1)

    def remove(projector: Array, index: Array) -> tuple[Array, Array]:
        starts = noise.normal(seed, index, n, _STARTS, dtype)
        overlap = _Overlap(num.dot(projector, right), high, n)
        points, heights, _, _ = ascent.climb(overlap, starts, num.eps(dtype) ** 0.5, _MAX_STEPS)
        x = points[:, jnp.argmax(heights)]
        # This direction is orthogonal to the z of every other factor, so they stay in the span.
        dual = num.unit(num.dot(projector, num.dot(monomials.veronese(x, low), left) / values))
        return projector - jnp.outer(dual, dual), x

    return control.scan(remove, jnp.eye(rank, dtype=dtype), jnp.arange(rank))[1]
