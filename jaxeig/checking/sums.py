"""Sums of forms. Their factors are exact fractions, which neither overflow nor underflow."""

import math
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from jaxeig.checking.rounding import SUBNORMAL, Numbers, gamma, nearest, normalised
from jaxeig.checking.terms import Form, Terms, joined

type Sum = list[tuple[Fraction, Form]]


def times(parts: Sum, factor: Fraction | int) -> Sum:
    return [(factor * weight, form) for weight, form in parts]


def in_one_unit(parts: Sum) -> tuple[list[Form], Fraction]:
    """Forms whose sum, times the unit, is the same. The unit is zero for the zero tensor."""
    unit = max(abs(weight) for weight, _ in parts)
    return [form.times(nearest(weight / (unit or 1))) for weight, form in parts], unit


def by_order(forms: Iterable[Form]) -> list[list[Form]]:
    groups: dict[int, list[Form]] = {}
    for form in forms:
        groups.setdefault(form.order, []).append(form)
    return [groups[order] for order in sorted(groups)]


def expanded(forms: Iterable[Form]) -> list[Terms]:
    """One list of monomials for each order, from the lowest up."""
    return [joined(group) for group in by_order(forms)]


def is_small(parts: Sum) -> bool:
    return all(form.is_small for _, form in parts)


def evaluate(parts: Sum, x: Numbers, drift: float = 0.0) -> tuple[Fraction, Fraction]:
    """The value at any x, and a bound on its error at t·x for |t − 1| ≤ drift."""
    x, unit = normalised(x)
    shrink = 2.0 ** -math.frexp(np.linalg.norm(x))[1]
    value = error = Fraction(0)
    for weight, form in parts:
        found, lost = form.value(x * shrink)
        lost += math.expm1(form.order * drift) * (abs(found) + lost) + gamma(0) * abs(found)
        weight *= (unit / Fraction(shrink)) ** form.order
        value, error = value + weight * exact(found), error + abs(weight) * exact(lost + _LOST)
    return value, error


def norm(parts: Sum) -> Fraction:
    """At most ‖A‖_F, and near it wherever the solver knows it."""
    forms, unit = in_one_unit(parts)
    if len(forms) == 1 and not forms[0].is_small:
        return unit * exact(forms[0].norm())
    if is_small(parts) or all(isinstance(form, Terms) for form in forms):
        return unit * exact(joined(forms).norm())
    return Fraction(0)


def exact(number: float) -> Fraction:
    if not math.isfinite(number):
        raise FloatingPointError
    return Fraction(float(number))


_LOST = SUBNORMAL * 1e100  # to underflow in a value, whose coefficients may count many orderings
