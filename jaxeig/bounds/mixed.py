"""The semidefinite relaxation of an even form E plus an odd form O, on the sphere.

E has order 2k and O has order 2k − 1. The unit vector z = (z_k(x), z_(k−1)(x))/√2 spans every
polynomial of degree k modulo ‖x‖² = 1 (Lasserre, 2001). A multiplier is a matrix Λ with
zᵀΛz = E + O, and its largest eigenvalue is a bound.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.bounds import full, interior, lifts, splitting, unfolding
from jaxeig.linalg import spectral
from jaxeig.tensors import convert, monomials, ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.packed import Packed

_ALIGNMENT_STEPS = 12


def collected(terms: tuple[AbstractTensor, ...], order: int) -> tuple[Packed, Array]:
    """One form for the terms with the parity of `order`, and what rounding did to their sum."""
    dim, dtype = terms[0].dim, terms[0].dtype
    total, error = (
        Packed(jnp.zeros(monomials.count(dim, order), dtype), order, dim),
        jnp.zeros((), dtype),
    )
    for term in (term for term in terms if (order - term.order) % 2 == 0):
        form, lost = convert.pack(term)
        while form.order < order:
            lost += num.rounding(dim + 2, dtype) * math.sqrt(dim) * ops.norm(form)
            form = Packed(lifts._times_square(form.entries, form.order, dim), form.order + 2, dim)
        total = Packed(total.entries + form.entries, order, dim)
        error += lost + num.eps(dtype) * ops.norm(total)
    return total, error


class Space(NamedTuple):
    """The multipliers for one k and n. A polynomial is the entries of E followed by those of O."""

    half: int
    dim: int

    @property
    def side(self) -> int:
        return monomials.count(self.dim, self.half) + monomials.count(self.dim, self.half - 1)

    @property
    def is_small(self) -> bool:
        """Whether the interior-point method can afford it."""
        moments = Space(2 * self.half, self.dim).side
        return moments * self.side**2 <= full.MAX_INTERIOR_WORK

    def vector(self, x: Array) -> Array:
        parts = [monomials.veronese(x, degree) for degree in (self.half, self.half - 1)]
        return jnp.concatenate(parts) / math.sqrt(2)

    def fold(self, matrix: Array) -> tuple[Array, Array]:
        """The entries of E and O."""
        n, d, cut = self.dim, 2 * self.half, monomials.count(self.dim, self.half)
        lower = lifts._times_square(monomials.fold(matrix[cut:, cut:], n, d - 2), d - 2, n)
        even = monomials.fold(matrix[:cut, :cut], n, d) + lower
        return even / 2, monomials.fold(matrix[cut:, :cut] + matrix[:cut, cut:].T, n, d - 1) / 2

    def unfold(self, even: Array, odd: Array) -> Array:
        """The multiplier of least norm."""
        n, d = self.dim, 2 * self.half
        # It comes from y = (1 + T)⁻¹·2E, where T takes a trace and multiplies by ‖x‖². On the
        # harmonics times ‖x‖^2j, T is the scalar t_j, so the inverse is a polynomial in T.
        nodes = [2 * j * (2 * d - 2 * j + n - 2) / (d * (d - 1)) for j in range(self.half + 1)]
        y = part = 2 * even
        for node, following in zip(nodes, nodes[1:], strict=False):
            moved = lifts._times_square(self._trace(part), d - 2, n)
            part = (node * part - moved) / (1 + following)
            y += part
        return self.moments(y, odd)

    def moments(self, even: Array, odd: Array) -> Array:
        """The matrix zzᵀ, up to a factor, with these numbers in place of the monomials."""
        n, d = self.dim, 2 * self.half
        across, lower = (
            monomials.unfold(odd, n, d - 1),
            monomials.unfold(self._trace(even), n, d - 2),
        )
        return jnp.block([[monomials.unfold(even, n, d), across.T], [across, lower]])

    def skew(self, matrix: Array) -> Array:
        """The part of a matrix that can be added to a multiplier."""
        return matrix - self.unfold(*self.fold(matrix))

    def _trace(self, entries: Array) -> Array:
        rows, variable = (
            monomials.tuples(self.dim, 2 * self.half - 2),
            np.arange(self.dim, dtype=np.int32)[None],
        )
        index = monomials.rank([*rows.T[:, :, None], variable, variable], self.dim)
        return jnp.sum(monomials.take(entries, index), axis=1)


class Relaxation(NamedTuple):
    """One polynomial in its space."""

    space: Space
    even: Array
    odd: Array
    matrix: Array  # the multiplier of least norm
    error: Array  # how far rounding moved the polynomial on the way here


def relaxation(terms: tuple[AbstractTensor, ...], space: Space) -> Relaxation:
    (even, first), (odd, second) = (collected(terms, 2 * space.half - less) for less in (0, 1))
    matrix = space.unfold(even.entries, odd.entries)
    return Relaxation(space, even.entries, odd.entries, matrix, first + second)


def bound(
    problem: Relaxation, multiplier: Array, floor: Array, slack: Array, steps: Array | int
) -> Array:
    """An upper bound on max E + O from any matrix: the top of its spectrum, plus its defect."""
    (half, n), dtype = problem.space, multiplier.dtype
    multiplier = (multiplier + multiplier.T) / 2
    found = problem.space.fold(multiplier)
    even = Packed(found[0] - problem.even, 2 * half, n)
    odd = Packed(found[1] - problem.odd, 2 * half - 1, n)
    defect = (ops.norm(even) + ops.norm(odd)) * (1 + num.rounding(multiplier.size, dtype))
    # The lower block is multiplied by ‖x‖², which stretches a norm by √n at the most.
    cut = monomials.count(n, half)
    size = 2 * num.length(multiplier, None) + math.sqrt(n) * num.length(
        multiplier[cut:, cut:], None
    )
    lost = (unfolding.fold_rounding(even) + num.rounding(half + 4, dtype)) * size
    top = spectral.top_bound(multiplier, floor, slack, steps)
    return spectral.or_infinity(top + defect + lost + problem.error)


def prove(problem: Relaxation, x: Array, value: Array, tolerance: Array, max_steps: int) -> Array:
    """A bound from multipliers with the eigenvector z(x), as `splitting.prove` seeks them."""
    space, matrix = problem.space, problem.matrix
    identity, z = jnp.eye(len(matrix), dtype=x.dtype), space.vector(x)
    mean = jnp.trace(matrix) / jnp.trace(identity - space.skew(identity))

    def advance(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        step, _, point, _ = state
        multiplier = _aligned(space, matrix + space.skew(point), z, value)
        factor = spectral.shifted_cholesky(multiplier, value + tolerance / 4)
        if max_steps:
            margin = 0.03 * jnp.abs(value - mean) * jnp.exp2(-((step.astype(x.dtype) / 15) ** 2))
            ceiling = (value - margin) * identity + margin * jnp.outer(z, z)
            point = jnp.where(step == 0, multiplier, point)
            excess = splitting._positive_part(2 * multiplier - point - ceiling)
            point += splitting._RELAXATION * (multiplier - point - excess)
        return step + 1, (factor[-1, -1] > 0) | ~jnp.isfinite(value), point, multiplier

    start = jnp.int32(0), jnp.bool_(False), mean * identity, matrix
    multiplier = control.while_loop(lambda s: (s[0] <= max_steps) & ~s[1], advance, start)[-1]
    return bound(problem, multiplier, value, tolerance / 4, spectral.BISECTIONS)


def _aligned(space: Space, multiplier: Array, z: Array, value: Array) -> Array:
    """The nearest multiplier with Λz = value·z, by conjugate gradients. Any result is valid."""

    def change(y: Array) -> Array:
        return space.skew(jnp.outer(y, z) + jnp.outer(z, y))

    # No change moves Λz along z or its derivatives. What is left there has no curvature.
    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, total, rest, direction, square = state
        moved = change(direction)
        image = num.dot(moved, z)
        curvature = jnp.sum(direction * image)
        curved = curvature > 1e-3 * jnp.sum(direction * direction)
        size = jnp.where(curved, square / curvature, 0)
        rest = rest - size * image
        smaller = jnp.where(curved, jnp.sum(rest * rest), 0)
        return count + 1, total + size * moved, rest, rest + smaller / square * direction, smaller

    right = value * z - num.dot(multiplier, z)
    target = (16 * num.eps(z.dtype)) ** 2 * jnp.sum(multiplier**2)
    start: tuple[Array, ...] = jnp.int32(0), multiplier, right, right, jnp.sum(right * right)
    total = control.while_loop(
        lambda s: (s[0] < _ALIGNMENT_STEPS) & (s[4] > target), advance, start
    )[1]
    return (total + total.T) / 2


def minimise(problem: Relaxation, value: Array, tolerance: Array) -> tuple[Array, Array]:
    """The least bound, and a vector from the dual matrix: ± a maximiser, if it is tight."""
    space, matrix = problem.space, problem.matrix
    if space.is_small:
        units = jnp.eye(len(problem.even) + len(problem.odd), dtype=matrix.dtype)
        units = jax.vmap(space.moments)(*jnp.split(units, [len(problem.even)], axis=1))
        multiplier, dual = interior.minimise_over(matrix, space.skew, units, tolerance)
    else:
        steps = full.splitting_steps(space.side)
        multiplier, dual = splitting.minimise_over(matrix, space.skew, value, tolerance, steps)
    multiplier = (multiplier + multiplier.T) / 2
    estimate, cut = jnp.linalg.eigvalsh(multiplier)[-1], monomials.count(space.dim, space.half)
    top = bound(problem, multiplier, estimate, tolerance / 8, spectral.BISECTIONS)
    return top, full._read_vector(dual[:cut, :cut], space.dim, space.half)
