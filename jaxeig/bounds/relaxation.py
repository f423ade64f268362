"""The semidefinite relaxation, over any space of monomials.

A `Space` gives each point x a moment matrix X ⪰ 0 of trace 1, which for real vectors is z(x)z(x)ᵀ.
A multiplier is a matrix Λ with ⟨Λ, X⟩ = f(x) at every point, so that max f ≤ λ_max(Λ). The spaces
are `lifts.Form`, `mixed.Mixed` and `moments.Product`.
"""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig._support.pytree import Node
from jaxeig.bounds import interior, splitting
from jaxeig.linalg import spectral
from jaxeig.tensors import blocks

MAX_SIDE = 1100  # rows of a multiplier
MAX_HIGHER_SIDE = 130  # the same, for the next level to be tried
_MAX_INTERIOR_WORK = 300_000  # entries of the matrix that an interior-point step factorises


class Space(abc.ABC):
    """Holds no array, and is hashable. A polynomial in it is a vector of `count` entries."""

    aligns: ClassVar[bool] = True  # whether it has `aligned`

    @property
    @abc.abstractmethod
    def side(self) -> int: ...

    @property
    @abc.abstractmethod
    def count(self) -> int: ...

    @property
    def is_small(self) -> bool:
        """Whether the interior-point method can afford it."""
        return self.count * self.side**2 <= _MAX_INTERIOR_WORK

    @property
    def is_squared(self) -> bool:
        """Whether its polynomial has the maximum (max f)²."""
        return False

    @abc.abstractmethod
    def description(self) -> dict[str, Any]:
        """The integers that a checker needs to rebuild it."""

    @abc.abstractmethod
    def entries(self, form: Any) -> tuple[Array, Array]:
        """The polynomial that stands for f, and how far rounding may have moved its maximum."""

    @abc.abstractmethod
    def fold(self, matrix: Array) -> Array:
        """The polynomial of a matrix."""

    @abc.abstractmethod
    def unfold(self, entries: Array) -> Array:
        """The multiplier of least norm."""

    @abc.abstractmethod
    def norm(self, entries: Array) -> Array:
        """At least the polynomial's magnitude at any point."""

    @abc.abstractmethod
    def rounding(self, matrix: Array) -> Array:
        """At least the `norm` of the rounding error of `fold(matrix)`."""

    @abc.abstractmethod
    def vector(self, x: Any) -> Array:
        """z(x)."""

    @abc.abstractmethod
    def read(self, form: Any, dual: Array) -> Array:
        """A point with much weight in a mixture of moment matrices."""

    def moments(self, values: Array) -> Array:
        """A linear map onto the span of the moment matrices. The first unit gets a trace."""
        return self.unfold(values)

    def aligned(self, multiplier: Array, x: Array, value: Array) -> Array:
        """The nearest multiplier with Λz = value·z, at a stationary point x."""
        raise NotImplementedError

    def skew(self, matrix: Array) -> Array:
        """The part of a matrix that can be added to a multiplier."""
        return matrix - self.unfold(self.fold(matrix))


class Relaxation(Node):
    """One function in a space. Each method returns a valid bound on max f, and its multiplier."""

    static_fields = ("space",)

    def __init__(self, space: Space, form: Any) -> None:
        self.space = space
        self.entries, self.error = space.entries(form)
        self.matrix = space.unfold(self.entries)

    def bound(self, multiplier: Array, value: Array, tolerance: Array) -> tuple[Array, Array]:
        """From any matrix. `value` is one that f attains."""
        multiplier = jnp.nan_to_num((multiplier + multiplier.T) / 2, posinf=0, neginf=0)
        estimate, slack = jnp.linalg.eigvalsh(multiplier)[-1], self._aim(value, tolerance)[1] / 8
        return self.with_defect(spectral.top_bound(multiplier, estimate, slack), multiplier)

    def with_defect(self, top: Array, multiplier: Array) -> tuple[Array, Array]:
        """From a bound on a matrix's spectrum: add how far its polynomial is from the right one."""
        space, dtype = self.space, multiplier.dtype
        defect = space.norm(space.fold(multiplier) - self.entries)
        top += defect * (1 + num.rounding(multiplier.size, dtype)) + space.rounding(multiplier)
        top += self.error
        if space.is_squared:
            top = jnp.sqrt(jnp.maximum(top, 0)) * (1 + 2 * num.eps(dtype))
        return spectral.or_infinity(top), multiplier

    def closed_form(self, value: Array, tolerance: Array) -> tuple[Array, Array]:
        """From the multiplier of least norm, or from that with its mean moved into the identity."""
        sphere, mean = self._sphere()
        spare = jnp.eye(len(sphere), dtype=sphere.dtype) - sphere
        both = jnp.stack([self.matrix, self.matrix + mean * spare])
        tops, both = jax.vmap(self.bound, (0, None, None))(both, value, tolerance)
        return jnp.min(tops), jnp.where(tops[0] <= tops[1], both[0], both[1])

    def prove(self, x: Array, value: Array, tolerance: Array, steps: Any) -> tuple[Array, Array]:
        """From a search for a multiplier whose leading eigenvector is z(x)."""
        space = self.space

        def nearest(point: Array) -> Array:
            return space.aligned(self.matrix + space.skew(point), x, value)

        found = splitting.prove(
            nearest, space.vector(x), value, self._sphere()[1], tolerance, steps
        )
        return self.with_defect(*found)

    def minimise(self, value: Array, tolerance: Array) -> tuple[Array, Array, Array]:
        """The least bound. Also returns the dual matrix, which mixes maximisers if it is tight."""
        space, (floor, accuracy) = self.space, self._aim(value, tolerance)
        problem = self.matrix, space.skew, *self._sphere()
        if space.is_small:
            # The barrier keeps the compiler from folding the basis into a large constant.
            units = lax.optimization_barrier(jnp.eye(space.count, dtype=value.dtype))
            found, dual = interior.minimise(*problem, jax.vmap(space.moments)(units), accuracy)
        else:
            steps = 2000 if space.side <= 250 else 400
            found, dual = splitting.minimise(*problem, floor, accuracy, steps)
        return *self.bound(found, value, tolerance), dual

    def _sphere(self) -> tuple[Array, Array]:
        """The least multiplier of the constant 1, and the part of it in `matrix`: a mean of f."""
        identity = jnp.eye(len(self.matrix), dtype=self.matrix.dtype)
        sphere = self.space.unfold(self.space.fold(identity))
        return sphere, jnp.trace(self.matrix) / jnp.trace(sphere)

    def _aim(self, value: Array, tolerance: Array) -> tuple[Array, Array]:
        """A value of f and a tolerance, for the polynomial."""
        if self.space.is_squared:
            return value**2, tolerance * (2 * value + tolerance)
        return value, tolerance


def dominant(dual: Array) -> Array:
    """A z with much weight in a dual matrix."""
    # A generic mixture, since the leading eigenvector of a tie may lie between the maximisers.
    z = jnp.asarray(np.random.default_rng(0).normal(size=len(dual)), dual.dtype)
    z = control.fori_loop(0, 8, lambda _, z: blocks.direction(num.dot(dual, z)), z)
    return jnp.nan_to_num(z, posinf=0, neginf=0)
