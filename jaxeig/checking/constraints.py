"""One vector on a sphere, a metric's surface or the simplex, each reduced to the sphere."""

import abc
import functools
import math
from fractions import Fraction
from typing import Any

import numpy as np

from jaxeig.checking import perron, reading, sphere, sums, terms
from jaxeig.checking.record import Claim, Witness, require
from jaxeig.checking.rounding import (
    SUBNORMAL,
    UNDERFLOW,
    Numbers,
    below,
    gamma,
    normalised,
    top_singular,
    within,
)
from jaxeig.checking.sums import Sum, exact
from jaxeig.checking.terms import Terms
from jaxeig.tensors.base import AbstractTensor


class Problem(abc.ABC):
    """The caller's input, and what a certificate claims of it."""

    allowance = Fraction(
        1e-12
    )  # by which a bound may fall short, relative to the size of the problem

    @abc.abstractmethod
    def value(self) -> tuple[Fraction, Fraction]:
        """The value at the claim's vector, once that is on the constraint, and its error."""

    @abc.abstractmethod
    def norm(self) -> Fraction:
        """At most the norm that the tolerance is relative to."""

    @abc.abstractmethod
    def holds(self, sign: int, bound: Fraction, witness: Witness) -> bool:
        """Whether the witness shows that sign·f ≤ bound."""


class Sphere(Problem):
    def __init__(self, tensor: Any, claim: Claim) -> None:
        (self.terms, self.constant), self.claim = reading.polynomial(tensor), claim
        self.parts = [part for term in self.terms for part in term]
        self.dim, self.order = self.parts[0][1].dim, max(form.order for _, form in self.parts)
        require(claim.vector.shape == (self.dim,) and not np.iscomplexobj(claim.vector))

    def constraint(self) -> Sum:
        """The form that is 1 on the surface."""
        return _power_sum(self.dim, 2)

    def on_surface(self) -> tuple[Numbers, float]:
        """The vector, and a bound on the relative error of its length."""
        x, constraint = self.claim.vector, self.constraint()
        (level, error), degree = sums.evaluate(constraint, self.sizes(x)), constraint[0][1].order
        require(abs(level - 1) + error <= degree * self.claim.relative / 8)
        return x * float(level) ** (-1 / degree), 1.1 * float(error) / degree + gamma(0)

    def sizes(self, x: Numbers) -> Numbers:
        return x

    @functools.cached_property
    def placed(self) -> tuple[Numbers, float]:
        return self.on_surface()

    def value(self) -> tuple[Fraction, Fraction]:
        value, error = sums.evaluate(self.parts, *self.placed)
        return value + self.constant, error

    def norm(self) -> Fraction:
        """That of the largest term, or its value if that says more."""
        values = (sums.evaluate(term, *self.placed) for term in self.terms)
        heights = [abs(value) - error for value, error in values]
        return max([*map(sums.norm, self.on_sphere()), *heights, abs(self.constant)])

    def on_sphere(self) -> list[Sum]:
        return self.terms

    def holds(self, sign: int, bound: Fraction, witness: Witness) -> bool:
        return sphere.holds(sums.times(self.parts, sign), bound - sign * self.constant, witness)


class Ellipsoid(Sphere):
    """xᵀDx = 1. If ‖WᵀDW − I‖ ≤ skew < 1, it is x = Wy with ‖y‖² within 1/(1 ± skew)."""

    def __init__(self, tensor: Any, claim: Claim, matrix: Numbers) -> None:
        super().__init__(tensor, claim)
        n = self.dim
        if matrix.shape != (n, n):
            raise ValueError(
                f"metric has shape {matrix.shape}; pass one matrix of shape ({n}, {n}), "
                "a storage of the tensor's order, 'H' or 'simplex'"
            )
        require(claim.frame.shape == (n, n) and np.isfinite(matrix).all())
        # Rows and columns are balanced first, so that a change of units loses nothing.
        self.shifts = np.frexp(np.sqrt(np.abs(np.diagonal(matrix))))[1]
        self.matrix = np.ldexp(matrix, -self.shifts[:, None] - self.shifts)
        w = np.ldexp(claim.frame, self.shifts[:, None])
        gram, sizes = w.T @ self.matrix @ w, abs(w).T @ (abs(self.matrix) + SUBNORMAL) @ abs(w)
        errors = abs((gram + gram.T) / 2 - np.eye(n)) + (n + 2) * 2.0**-52 * (sizes + sizes.T) / 2
        self.skew = float(errors.sum(axis=1).max() * (1 + gamma(n)) + gamma(0))
        require(self.skew < 1 and abs(self.matrix).max() < 1e100)
        self.frame, self.unit = normalised(claim.frame)

    def constraint(self) -> Sum:
        return reading.form(self.matrix)

    def sizes(self, x: Numbers) -> Numbers:
        return np.ldexp(x, self.shifts)

    @functools.cached_property
    def changed(self) -> list[Sum]:
        return [
            [(w * self.unit**form.order, form.terms().changed(self.frame)) for w, form in term]
            for term in filter(sums.is_small, self.terms)
        ]

    def on_sphere(self) -> list[Sum]:
        return self.changed

    def holds(self, sign: int, bound: Fraction, witness: Witness) -> bool:
        bound, d = bound - sign * self.constant, self.order
        one_order = all(form.order == d for _, form in self.parts)
        low, high = 1 / (1 + self.skew), 1 / (1 - self.skew)

        # The ellipsoid lies in a ball, and on that a storage has its own bounds.
        radius = exact(top_singular(self.frame) * high**0.5 * (1 + gamma(0))) * self.unit
        x = sphere.direction(self.frame @ sphere.direction(witness.point, self.dim), self.dim)
        if one_order and bound >= 0 and not (witness.degree or witness.rank or self.dim <= 3):
            parts = sums.times(self.parts, sign)
            if sphere.holds(parts, bound / radius**d, witness._replace(point=x)):
                return True
        require(sums.is_small(self.parts))
        parts = sums.times([part for term in self.changed for part in term], sign)
        if one_order:
            bound = abs(bound) * exact(within(1 if bound >= 0 else -1, low, high, d / 2))
        for weight, form in [] if one_order else parts:
            growth = np.expm1(form.order / 2 * np.log1p(self.skew * high)) * 1.001
            bound -= abs(weight) * exact(growth * form.terms().size())
        return sphere.holds(parts, bound, witness)


class Ratio(Sphere):
    """B x^d = 1. There f = λ + (A − λB) x^d, and ‖x‖^d ≤ 1/β if B is at least β on the sphere."""

    def __init__(self, tensor: Any, claim: Claim, metric: AbstractTensor | None) -> None:
        super().__init__(tensor, claim)
        if len(self.terms) > 1 or self.constant:
            raise ValueError("a Polynomial takes only a matrix as its metric")
        self.metric = _power_sum(self.dim, self.order) if metric is None else reading.form(metric)
        require((self.metric[0][1].order, self.metric[0][1].dim) == (self.order, self.dim))

    def constraint(self) -> Sum:
        return self.metric

    def norm(self) -> Fraction:
        forms, unit = sums.in_one_unit(self.metric)
        if not (sums.is_small(self.metric) or all(isinstance(form, Terms) for form in forms)):
            return Fraction(0)
        return sums.norm(self.parts) / (unit * exact(terms.joined(forms).size()))

    def floor(self) -> Fraction:
        """β, or zero. Its proof is the last one, whose level is −β."""
        require(len(self.claim.witnesses) > len(self.claim.signs))
        witness = self.claim.witnesses[-1]
        floor = -witness.level * (1 - Fraction(1e-7))
        known = floor > 0 and sphere.holds(sums.times(self.metric, -1), -floor, witness)
        return floor * known

    def holds(self, sign: int, bound: Fraction, witness: Witness) -> bool:
        pencil = sums.times(self.parts, sign) + sums.times(self.metric, -witness.level)
        room = bound - witness.level
        require(self.order % 2 == 0 and room >= 0)
        return sphere.holds(pencil, room * self.floor(), witness)


class PowerSum(Ratio):
    """Σ|xᵢ|^d = 1."""

    def sizes(self, x: Numbers) -> Numbers:
        return np.abs(x)

    def floor(self) -> Fraction:
        return Fraction(1, self.dim ** (self.order // 2 - 1))

    def holds(self, sign: int, bound: Fraction, witness: Witness) -> bool:
        forms, unit = sums.in_one_unit(self.parts)
        if not unit:
            return bound >= 0
        iterated = len(witness.logs) == self.dim and not (witness.level or witness.degree)
        if iterated and perron.bound(forms, witness.logs) + UNDERFLOW <= below(bound / unit):
            return True
        return super().holds(sign, bound, witness)


class Simplex(Sphere):
    """y ≥ 0 with Σ yᵢ = 1, which is y = x∘x on the sphere."""

    allowance = Fraction(0)  # since the sign of the bound is the verdict

    def __init__(self, tensor: Any, claim: Claim) -> None:
        super().__init__(tensor, claim)
        self.is_nonnegative = reading.is_nonnegative(tensor)

    def constraint(self) -> Sum:
        require(np.all(self.claim.vector >= 0) and len(self.terms) == 1 and not self.constant)
        return _power_sum(self.dim, 1)

    @functools.cached_property
    def listed(self) -> tuple[Terms, Fraction]:
        forms, unit = sums.in_one_unit(self.parts)
        return terms.joined(forms), unit

    def squared(self) -> Sum:
        form, unit = self.listed
        return [(unit, Terms(form.rows.repeat(2, 1), form.coefficients, form.errors, self.dim))]

    def norm(self) -> Fraction:
        if sums.is_small(self.parts):
            return sums.norm(self.squared())
        return sums.norm(self.parts) / (2**self.order * math.factorial(self.order))  # which is less

    def holds(self, sign: int, bound: Fraction, witness: Witness) -> bool:
        # On the simplex f is a weighted mean of the entries.
        if self.is_nonnegative and sign < 0 <= bound:
            return True
        form, unit = self.listed
        entries = (sign * form.coefficients + 1.01 * form.errors) / terms.orderings(form.rows)
        some_zero = len(entries) < terms.count(self.dim, self.order)
        if unit * exact(entries.max(initial=0 if some_zero else -np.inf)) <= bound:
            return True
        return sphere.holds(sums.times(self.squared(), sign), bound, witness)


def problem(tensor: Any, claim: Claim, metric: Any) -> Problem:
    if metric is None:
        return Sphere(tensor, claim)
    if isinstance(metric, AbstractTensor):
        return Ratio(tensor, claim, metric)
    if not isinstance(metric, str):
        return Ellipsoid(tensor, claim, reading.real(metric))
    if metric not in ("H", "simplex"):
        raise ValueError(f"metric={metric!r} is unknown; use 'H', 'simplex', a matrix or a storage")
    return PowerSum(tensor, claim, None) if metric == "H" else Simplex(tensor, claim)


def _power_sum(dim: int, order: int) -> Sum:
    return [(Fraction(1), terms.powers(np.arange(dim), order, dim))]
