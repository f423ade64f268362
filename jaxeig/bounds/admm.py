"""The ADMM on the semidefinite relaxation, over any `Space` of `relaxation.py`.

With Sym the orthogonal projection onto the span of the moment matrices, a step is

    X ← the X ⪰ 0 of trace 1 and rank ≤ r nearest Λ/τ + Y,   Y ← Sym X,   Λ ← Λ − τ(X − Y).

Λ stays a multiplier. With r = 1 this is the step of Yang and Li (2019), and with no limit that of
Jiang, Ma and Zhang (2015), whose Λ tends to the least bound.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.linalg.spectraplex import Projection
from jaxeig.tensors.kernels import monomials

# The over-relaxation of Eckstein and Bertsekas (1992), which nearly halves the steps.
OVER_RELAXATION = 1.7


class Iterate(NamedTuple):
    multiplier: Array  # Λ
    symmetric: Array  # Y


class Step(NamedTuple):
    iterate: Iterate
    projection: Projection  # X
    asymmetry: Array  # ‖X − Sym X‖
    change: Array  # ‖Sym X − Y‖, for the Y before the step


def step(
    iterate: Iterate,
    project: Callable[[Array], Projection],
    symmetrise: Callable[[Array], Array],
    tau: Array,
    relaxation: Array | float,
) -> Step:
    """One step, whose moves of Λ and Y are lengthened by the factor `relaxation`."""
    multiplier, symmetric = iterate
    projection = project(multiplier / tau + symmetric)
    nearest = symmetrise(projection.matrix)
    skew, move = projection.matrix - nearest, nearest - symmetric
    following = Iterate(multiplier - relaxation * tau * skew, symmetric + relaxation * move)
    return Step(following, projection, frobenius(skew), frobenius(move))


def symmetriser(space: Any, like: Array) -> Callable[[Array], Array]:
    """Sym. Call this before a loop: it builds the tables that are too large to be constants."""

    def symmetrise(matrix: Array) -> Array:
        return space.unfold(space.fold(matrix))

    if like.size <= monomials.CONSTANT_ENTRIES:
        return symmetrise
    return jax.linearize(symmetrise, jax.lax.stop_gradient(like))[1]


def frobenius(matrix: Array) -> Array:
    """As a product, which a CPU takes in one pass."""
    return num.root(jnp.vdot(matrix, matrix, precision=num.HIGHEST))
