"""The relaxation's space for an even form E plus an odd form O, on the sphere.

E has order 2k and O has order 2k − 1. The unit vector z = (z_k(x), z_(k−1)(x))/√2 spans every
polynomial of degree k modulo ‖x‖² = 1 (Lasserre, 2001).
"""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.bounds import lifts, relaxation
from jaxeig.linalg import linear
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.polynomial import Homogenised, orientation


@dataclasses.dataclass(frozen=True)
class Mixed(relaxation.Space):
    """`half` is k. A polynomial is the entries of E followed by those of O."""

    half: int
    dim: int

    @property
    def side(self) -> int:
        return self._forms[0].side + self._forms[2].side

    @property
    def count(self) -> int:
        return self._forms[0].count + self._forms[1].count

    @property
    def _forms(self) -> list[lifts.Form]:
        """The spaces of the upper block of a matrix, of the block across, and of the lower one."""
        return [lifts.Form(2 * self.half - less, self.dim) for less in range(3)]

    def description(self) -> dict[str, Any]:
        return dict(half=self.half)

    def entries(self, form: Homogenised) -> tuple[Array, Array]:
        even, odd = (lifts.collected(form.terms, space.order) for space in self._forms[:2])
        return jnp.append(even[0].entries, odd[0].entries), even[1] + odd[1]

    def fold(self, matrix: Array) -> Array:
        (upper, across, lower), cut = self._forms, self._forms[0].side
        raised = lifts.times_square(lower.fold(matrix[cut:, cut:]), lower.order, self.dim)
        odd = across.fold(matrix[cut:, :cut] + matrix[:cut, cut:].T)
        return jnp.append(upper.fold(matrix[:cut, :cut]) + raised, odd) / 2

    def unfold(self, entries: Array) -> Array:
        n, d, (even, odd) = self.dim, 2 * self.half, self._split(entries)
        # It comes from y = (1 + T)⁻¹·2E, where T takes a trace and multiplies by ‖x‖². On the
        # harmonics times ‖x‖^2j, T is the scalar t_j, so the inverse is a polynomial in T.
        nodes = [2 * j * (2 * d - 2 * j + n - 2) / (d * (d - 1)) for j in range(self.half + 1)]
        y = part = 2 * even
        for node, following in zip(nodes, nodes[1:], strict=False):
            moved = lifts.times_square(self._trace(part), d - 2, n)
            part = (node * part - moved) / (1 + following)
            y += part
        return self._joined(y, odd)

    def moments(self, values: Array) -> Array:
        return self._joined(*self._split(values))

    def norm(self, entries: Array) -> Array:
        even, odd = self._split(entries)
        return self._forms[0].norm(even) + self._forms[1].norm(odd)

    def rounding(self, matrix: Array) -> Array:
        # The lower block is multiplied by ‖x‖², which stretches a norm by √n at the most.
        upper, stretch = self._forms[0], math.sqrt(self.dim)
        parts = (2, matrix), (stretch, matrix[upper.side :, upper.side :])
        raising = num.rounding(self.half + 4, matrix.dtype)
        first, second = (c * (upper.rounding(m) + raising * num.length(m, None)) for c, m in parts)
        return first + second

    def vector(self, x: Array) -> Array:
        return jnp.append(self._forms[0].vector(x), self._forms[2].vector(x)) / math.sqrt(2)

    def aligned(self, multiplier: Array, x: Array, value: Array) -> Array:
        z = self.vector(x)

        def change(y: Array) -> Array:
            return self.skew(jnp.outer(y, z) + jnp.outer(z, y))

        # No change moves Λz along z or its derivatives. What is left there has no curvature.
        right = value * z - num.dot(multiplier, z)
        target = 16 * num.eps(z.dtype) * num.length(multiplier, None)
        y = linear.truncated(lambda y: num.dot(change(y), z), right, target, 12, flat=1e-3)
        return multiplier + change(y)

    def read(self, form: Homogenised, dual: Array) -> Array:
        upper = self._forms[0]
        x = upper.read(form, dual[: upper.side, : upper.side])
        return orientation(form, x) * x

    def _split(self, entries: Array) -> list[Array]:
        return jnp.split(entries, [self._forms[0].count])

    def _joined(self, even: Array, odd: Array) -> Array:
        """The matrix zzᵀ, up to a factor, with these numbers in place of the monomials."""
        upper, across, lower = map(
            lifts.Form.unfold, self._forms, (even, odd, self._trace(even)), strict=True
        )
        return jnp.block([[upper, across.T], [across, lower]])

    def _trace(self, even: Array) -> Array:
        return jnp.sum(monomials.take(even, lifts.with_squares(2 * self.half - 2, self.dim)), 1)
