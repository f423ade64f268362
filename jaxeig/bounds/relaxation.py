"""The semidefinite relaxation, over any space of monomials.

A `Space` gives each point x a moment matrix X ⪰ 0 of trace 1, which for real vectors is z(x)z(x)ᵀ.
A multiplier is a matrix Λ with ⟨Λ, X⟩ = f(x) at every point, so that max f ≤ λ_max(Λ). The spaces
are `lifts.Form`, `mixed.Mixed` and `moments.Product`.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeig._support import numerics as num
from jaxeig._support.pytree import Node
from jaxeig.bounds import admm, interior, splitting
from jaxeig.bounds.splitting import State
from jaxeig.linalg import lapack, leading, spectral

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
    def max_steps(self) -> int:
        """Of the ADMM, to minimise the bound."""
        return 2000 if self.side <= 250 else 400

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

    def sphere(self, dtype: Any) -> Array:
        """The multiplier of least norm for the constant 1."""
        return self.unfold(self.fold(num.identity(self.side, dtype)))

    def mean(self, matrix: Array) -> Array:
        """How much of `sphere` a multiplier of least norm holds, which is a mean of f."""
        return num.trace(matrix) / num.trace(self.sphere(matrix.dtype))

    def skew(self, matrix: Array) -> Array:
        """The part of a matrix that can be added to a multiplier."""
        return matrix - self.unfold(self.fold(matrix))


class Relaxation(Node):
    """One function in a space. Its proofs are a valid bound on max f, and the multiplier.

    `end` is the last state of the splitting, if the caller has taken the steps already.
    """

    static_fields = ("space",)

    def __init__(self, space: Space, form: Any) -> None:
        self.space = space
        self.entries, self.error = space.entries(form)
        self.matrix = space.unfold(self.entries)

    def bound(self, multiplier: Array, value: Array, tolerance: Array) -> tuple[Array, Array]:
        """From any matrix. `value` is one that f attains."""
        multiplier = jnp.nan_to_num((multiplier + multiplier.T) / 2, posinf=0, neginf=0)
        estimate, slack = lapack.eigvalsh(multiplier)[-1], self._aim(value, tolerance)[1] / 8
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
        matrix, _, sphere, mean = self._affine()
        both = jnp.stack([matrix, matrix + mean * (num.identity(len(matrix), mean.dtype) - sphere)])
        tops, both = jax.vmap(self.bound, (0, None, None))(both, value, tolerance)
        return jnp.min(tops), jnp.where(tops[0] <= tops[1], both[0], both[1])

    def prove(
        self,
        x: Array,
        value: Array,
        tolerance: Array,
        steps: Any,
        end: State | None = None,
        first: Array | None = None,
    ) -> tuple[Array, Array]:
        """From a search for a multiplier whose leading eigenvector is z(x), begun at `first`."""
        start = splitting.start(self.space.side, value.dtype)
        start = start._replace(done=jnp.isnan(value), extra=jnp.full_like(value, jnp.inf))
        end = end or splitting.run(self.proving(x, value, tolerance, steps, first), start)
        return self.with_defect(end.extra, end.multiplier)

    def minimise(
        self, value: Array, tolerance: Array, end: State | None = None
    ) -> tuple[Array, Array, Array]:
        """The least bound. Also returns the dual matrix, which mixes maximisers if it is tight."""
        space = self.space
        if space.is_small:
            # The barrier keeps the compiler from folding the basis into a large constant.
            units = lax.optimization_barrier(jnp.eye(space.count, dtype=value.dtype))
            units, accuracy = jax.vmap(space.moments)(units), self._aim(value, tolerance)[1]
            found, dual = interior.minimise(*self._affine(), units, accuracy)
        else:
            start = splitting.start(space.side, value.dtype)
            end = end or splitting.run(self.minimising(value, tolerance), start)
            # Taking Λ afresh drops what rounding has done to its polynomial over the steps.
            shift = space.mean(self.matrix) * num.identity(space.side, value.dtype)
            found, dual = self.matrix + space.skew(end.multiplier + shift), end.point
        return *self.bound(found, value, tolerance), dual

    def proving(
        self, x: Array, value: Array, tolerance: Array, steps: Any, first: Array | None = None
    ) -> splitting.Step:
        space, mean = self.space, self.space.mean(self.matrix)

        def nearest(point: Array) -> Array:
            return space.aligned(self.matrix + space.skew(point), x, value)

        return splitting.proving(nearest, space.vector(x), value, mean, tolerance, steps, first)

    def minimising(self, value: Array, tolerance: Array) -> splitting.Step:
        return admm.minimising(self.space, self.matrix, *self._aim(value, tolerance))

    def _affine(self) -> tuple[Array, Callable[[Array], Array], Array, Array]:
        sphere = self.space.sphere(self.matrix.dtype)
        return self.matrix, self.space.skew, sphere, num.trace(self.matrix) / num.trace(sphere)

    def _aim(self, value: Array, tolerance: Array) -> tuple[Array, Array]:
        """A value of f and a tolerance, for the polynomial."""
        if self.space.is_squared:
            return value**2, tolerance * (2 * value + tolerance)
        return value, tolerance


def dominant(dual: Array) -> Array:
    """A z with much weight in a dual matrix."""
    # A generic mixture, since the leading eigenvector of a tie may lie between the maximisers.
    z = jnp.asarray(np.random.default_rng(0).normal(size=len(dual)), dual.dtype)
    z = leading.powered(lambda z: num.dot(dual, z), z, 8)
    return jnp.nan_to_num(z, posinf=0, neginf=0)
