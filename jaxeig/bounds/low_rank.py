"""A proof for tensors of low multilinear rank: relax the small core, and add the remainder."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig import _control as control
from jaxeig import _numerics as num
from jaxeig.bounds import lifts, splitting, unfolding
from jaxeig.linalg import spectral
from jaxeig.tensors import compress, monomials
from jaxeig.tensors.packed import Packed, Unfolded

_MAX_SIDE = 56
_STEPS = 150


def core_rank(order: int, dim: int) -> int:
    """The largest multilinear rank that `low_rank_bound` proves."""
    affordable = [r for r in range(3, min(dim, _MAX_SIDE)) if lifts.side(order, r) <= _MAX_SIDE]
    return max(affordable, default=min(dim, 2))


def low_rank_bound(tensor: Unfolded, x: Array, value: Array) -> Array:
    """An upper bound on max f if the multilinear rank is at most `core_rank`, else infinity."""
    if tensor.order <= 2 or tensor.dim == 1:  # the unfolding is tight already
        return jnp.full_like(value, jnp.inf)
    return low_rank_proof(tensor, x, value)[0]


def low_rank_proof(tensor: Unfolded, x: Array, value: Array) -> tuple[Array, Array, Array]:
    """`low_rank_bound`, the basis U of the core, and the multiplier of the lifted core."""
    d, n = tensor.order, tensor.dim
    rank = core_rank(d, n)

    def prove(core: Packed, y: Array) -> tuple[Array, Array]:
        lifted, error = lifts.lift(core)
        tolerance = num.tolerance(value, tensor._norm())
        bound, multiplier = splitting.prove(
            lifted, lifts.lift_vector(y, d), value, tolerance, _STEPS
        )
        return bound + error, multiplier

    if rank == n:
        bound, multiplier = prove(tensor, x)
        return spectral.or_infinity(bound), jnp.eye(n, dtype=x.dtype), multiplier

    # Gradients at generic points span the subspace that f depends on. A maximiser lies in it
    # unless max f = 0, and then it takes one direction more.
    probes = np.random.default_rng(0).normal(size=(n, 2 * rank + 4))
    probes = (probes / np.linalg.norm(probes, axis=0)).astype(x.dtype)
    samples = tensor._contract_block(jnp.asarray(probes))
    samples = jnp.column_stack([samples, x * (num.length(samples, None) / 16)])
    samples = jnp.where(jnp.isfinite(samples), samples, 0)
    vectors, weights, _ = jnp.linalg.svd(samples, full_matrices=False)
    basis = vectors[:, :rank]

    def prove_core(_: tuple[Array, Array]) -> tuple[Array, Array]:
        core, remainder = project(tensor, basis)
        bound, multiplier = prove(core, num.unit(num.dot(x, basis)))
        return compress.extend_bound(bound, basis, remainder, d), multiplier

    side = lifts.side(d, rank)
    nothing = jnp.full_like(value, jnp.inf), jnp.zeros((side, side), x.dtype)
    bound, multiplier = control.run_if(weights[rank] < 1e-3 * weights[0], prove_core, nothing)
    return spectral.or_infinity(bound), basis, multiplier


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
        + 2 * unfolding.fold_rounding(tensor) * tensor._norm()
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
