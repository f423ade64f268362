"""The ADMM on a product of spheres.

It runs on the even form zᵀMz of `bounds/moments.py`, and Sym is the mean over the permutations
within each block. To the ADMM's step that is a tensor of order 2, whose vector is z.
"""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxeig._support import numerics as num
from jaxeig._support.pytree import replace
from jaxeig.bounds.relaxation import Relaxation
from jaxeig.solvers.admm import solver as admm
from jaxeig.solvers.admm.multipliers import Explicit
from jaxeig.solvers.admm.ranked import Ranked
from jaxeig.tensors.kernels import multidegree


class _Partial(Explicit):
    def __init__(self, relaxation: Relaxation, z: Array) -> None:
        self.relaxation, self.order, self.dim = relaxation, 2, len(z)
        self.norm = num.length(relaxation.matrix, None)
        self.multiplier = relaxation.matrix / jnp.where(self.norm == 0, 1, self.norm)
        self.symmetric = jnp.outer(z, z)

    def direction(self, left: Array, right: Array) -> Array:
        return _nearest(self.relaxation.space, left)

    def updated(self, left: Array, right: Array, x: Array, tau: Array) -> tuple[Self, Array]:
        rank_one = jnp.outer(left, right)
        gap = self.relaxation.space.skew(rank_one)
        form = replace(self, multiplier=self.multiplier - tau * gap, symmetric=rank_one - gap)
        return form, num.length(gap, None)


class _PartialRanked(Ranked):
    def direction(self, left: Array, right: Array) -> Array:
        return _nearest(self.space, left)


def _nearest(space: Any, z: Array) -> Array:
    """The z of a point."""
    return space.vector(multidegree.read(space.dims, space.rows, z))


def iterate(
    relaxation: Relaxation, solver: admm.ADMM, start: Array | None
) -> tuple[Array, Array, Array, Array]:
    """From the z of a start, or from zero: the best z, Λ, whether it converged, and the steps."""
    ones = jnp.ones_like(relaxation.matrix[0])
    form: Explicit | Ranked
    if solver.rank == 1:
        form = _Partial(relaxation, 0 * ones if start is None else start)
    else:
        form = _PartialRanked(relaxation, solver.rank, start)
    z = form.direction(ones, ones) if start is None else start
    first = admm.first_state(form, None, z, start is not None, ones[0])
    end: Any = admm.run(solver, None, first)
    # Y's pull is weak when τ is small, so the ADMM can leave a good start for a worse basin.
    best = jnp.where(first.value - end._best[1] > solver.tol * form.norm, z, end._best[0])
    return best, end.multiplier, end.converged, end.num_steps
