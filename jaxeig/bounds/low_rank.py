"""A proof for tensors of low multilinear rank: relax the small core, and add the remainder."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.bounds import lifts, splitting, unfolding
from jaxeig.bounds.relaxation import Relaxation
from jaxeig.linalg import elimination, lapack, spectral
from jaxeig.tensors import ops
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.packed import Packed, Unfolded, slice_gram

_MAX_SIDE = 66
_FEW_COLUMNS = 2**9  # of the unfolding with n rows, which is then cheaper than gradients


def core_rank(order: int, dim: int) -> int:
    """The largest multilinear rank that `low_rank_proof` proves."""
    affordable = [r for r in range(3, min(dim, _MAX_SIDE)) if lifts.side(order, r) <= _MAX_SIDE]
    return max(affordable, default=min(dim, 2))


def needs_core(order: int, dim: int) -> bool:
    """Whether the whole form's relaxation is larger than that of a core."""
    return dim > 2 and lifts.side(order, dim) > _MAX_SIDE


def is_low_rank(tensor: Unfolded) -> Array:
    """Whether the multilinear rank is at most `core_rank`, to about the tolerance of a proof."""
    rank = core_rank(tensor.order, tensor.dim)
    if rank == tensor.dim:
        return jnp.bool_(True)
    # Any rank + 1 generic combinations of the rows are then dependent.
    n, d = tensor.dim, tensor.order
    if monomials.count(n, d - 1) <= _FEW_COLUMNS:
        gram = slice_gram(tensor)
    else:
        rows = _gradients(tensor, rank)
        gram = num.dot(rows, rows.T)
    if rank + 1 < n:
        mixture = np.linalg.qr(np.random.default_rng(1).normal(size=(n, rank + 1)))[0]
        mixture = mixture.astype(gram.dtype)
        gram = num.dot(mixture.T, num.dot(gram, mixture))
    trace = num.trace(gram)
    threshold = trace * (1e-12 if tensor.dtype == jnp.float64 else 4e-7)
    shifted = gram - threshold * num.identity(len(gram), gram.dtype)
    return (trace > 0) & ~elimination.is_definite(shifted)


def extend_bound(bound: Array, basis: Array, remainder: Array, order: int) -> Array:
    """A bound on max f from one for the core, since ‖Uᵀx‖ lies between 0 and ‖U‖."""
    return jnp.maximum(bound, 0) * spectral.stretch(basis) ** (order / 2) + remainder


def low_rank_proof(
    tensor: Unfolded, x: Array, value: Array, tolerance: Array
) -> tuple[Array, Array, Array]:
    """A bound through a core, the basis U of that core, and the multiplier of its lift.

    The order is 3 or more. The bound is valid always, and tight only if `is_low_rank`.
    """
    d, rank = tensor.order, core_rank(tensor.order, tensor.dim)
    # A maximiser lies in the span of the gradients unless max f = 0, when it adds a direction.
    samples = jnp.column_stack([_gradients(tensor, rank), x * (ops.norm(tensor) / 1024)])
    samples = jnp.where(jnp.isfinite(samples), samples, 0)
    basis = lapack.svd(samples)[0][:, :rank]
    core, remainder = project(tensor, basis)
    steps = jnp.where(remainder < tolerance, splitting.MAX_STEPS, 0)
    problem = Relaxation(lifts.levels(d, rank)[0], core)
    bound, multiplier = problem.prove(num.unit(num.dot(x, basis)), value, tolerance, steps)
    bound = extend_bound(bound, basis, remainder, d)
    return spectral.or_infinity(bound), basis, multiplier


def _gradients(tensor: Unfolded, rank: int) -> Array:
    """Gradients at generic points, as columns: they span the subspace that f depends on."""
    probes = np.random.default_rng(0).normal(size=(tensor.dim, 2 * rank + 4))
    probes /= np.linalg.norm(probes, axis=0)
    return ops.contract_block(tensor, jnp.asarray(probes, tensor.dtype))


def project(tensor: Unfolded, basis: Array) -> tuple[Packed, Array]:
    """The core C = A(U, …, U), and ρ with |f(x) − f_C(Uᵀx)| ≤ ρ for every unit x."""
    d, rank = tensor.order, basis.shape[1]
    rows, columns = monomials.halves(d)
    # The map of |U| bounds both the map of U and its rounding error.
    both = jnp.stack([basis, jnp.abs(basis)])
    left = _induced(both, rows)
    right = _induced(both, columns) if d % 2 else left
    matrix = num.dot(left[0].T, num.dot(tensor.matrix, right[0]))
    rebuilt = num.dot(num.dot(left, jnp.stack([matrix, jnp.abs(matrix)])), right.mT)
    terms = sum(matrix.shape) + columns * (columns + 7)
    remainder = (
        spectral.frobenius_bound(tensor.matrix - rebuilt[0])
        + num.rounding(terms, tensor.dtype) * num.length(rebuilt[1], None)
        + 2 * unfolding.fold_rounding(tensor) * ops.norm(tensor)
    )
    return Packed(monomials.fold(matrix, rank, d), d, rank), remainder


def _induced(bases: Array, degree: int) -> Array:
    """For each U of a stack, the matrix Z with z(Uy) = Z z(y), and so z(Uᵀx) = Zᵀ z(x)."""
    count, dim, rank = bases.shape
    factors = monomials.tuples(dim, degree).T
    # Row α holds the coefficients of Π (U y)_i over the i in α, multiplied out one at a time.
    result = bases[:, factors[0]]
    for done in range(1, degree):
        index = np.ravel(monomials.products(rank, done, 1))
        merge = np.eye(monomials.count(rank, done + 1), dtype=bases.dtype)[index]
        pairs = result[:, :, :, None] * bases[:, factors[done], None, :]
        result = num.dot(pairs.reshape(count, -1, len(index)), merge)
    outer, inner = (monomials.weights(n, degree).astype(bases.dtype) for n in (dim, rank))
    return result * outer[None, :, None] / inner[None, None, :]
