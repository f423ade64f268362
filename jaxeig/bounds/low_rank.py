"""A proof for tensors of low multilinear rank: relax the small core, and add the remainder."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.bounds import lifts, splitting
from jaxeig.bounds.relaxation import Relaxation
from jaxeig.linalg import elimination, lapack, spectral
from jaxeig.tensors import ops
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.packed import Packed, Unfolded, slice_gram
from jaxeig.tensors.substitution import in_basis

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
    core = in_basis(tensor, basis)
    # The same map of the magnitudes bounds the rounding on the way back.
    both = jax.tree.map(lambda x: jnp.stack([x, jnp.abs(x)]), (core, basis.T))
    rebuilt, sizes = jax.vmap(in_basis)(*both).entries
    d, n, dtype = tensor.order, tensor.dim, tensor.dtype
    left = ops.norm(Packed(tensor.entries - rebuilt, d, n))
    lost = num.rounding(d * (basis.shape[1] + 1), dtype) * ops.norm(Packed(sizes, d, n))
    return core, (left + lost) * (1 + num.rounding(tensor.entries.size + 16, dtype))
