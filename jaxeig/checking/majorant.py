"""Proofs by a quadratic xᵀMx + b·x + c that lies above a sum of forms on the sphere."""

from collections.abc import Iterator

import numpy as np

from jaxeig.checking import structure, sums, terms
from jaxeig.checking.rounding import Numbers, gamma, top_eigenvalue, total
from jaxeig.checking.storages import Dense
from jaxeig.checking.terms import Form, Terms, joined

_MAX_FACTORED = 4096
_FLOORS = np.concatenate([np.geomspace(np.finfo(t).eps, 0.1, 10) for t in ("f8", "f4")])

Majorant = tuple[list[Terms], list[float]]  # terms of order 1 and 2, and constants


def applies(forms: list[Form]) -> bool:
    """Whether it can do better than the sum of the storages' own bounds."""
    return any(map(_lists, forms))


def bounds(forms: list[Form], x: Numbers) -> Iterator[float]:
    """Upper bounds that are tight only if the majorant touches the sum at its maximiser x."""
    n, chosen = len(x), [_majorant(group, x) for group in sums.by_order(forms)]
    parts, constants = _added(chosen)
    nothing = [terms.powers(np.arange(0), order, n) for order in (1, 2)]
    linear, square = sums.expanded([*nothing, *parts])
    constant = total(np.array(constants)) + gamma(0) * np.abs(constants).sum() + linear.error()
    half = np.bincount(linear.rows[:, 0], linear.coefficients / 2, n)
    (i, j), on = square.rows.T, square.rows[:, 0] == square.rows[:, 1]
    # What rounding did to an entry is moved onto the diagonal.
    moved = np.bincount(i, square.errors / 2, n) + np.bincount(j, square.errors / 2, n)
    diagonal = np.bincount(i[on], square.coefficients[on], n) + 1.01 * moved
    i, j, off = i[~on], j[~on], square.coefficients[~on] / 2

    # For any u > 0, 2|xᵢxⱼ| ≤ xᵢ²uⱼ/uᵢ + xⱼ²uᵢ/uⱼ.
    slack = gamma(np.bincount(i, minlength=n) + np.bincount(j, minlength=n))
    for floor in _FLOORS:
        u = np.abs(x) + floor * np.abs(x).max()
        pulled = np.bincount(i, abs(off) * u[j], n) + np.bincount(j, abs(off) * u[i], n)
        pulled = (pulled + np.abs(half)) / u
        rows = np.max(diagonal + pulled + slack * (np.abs(diagonal) + pulled))
        yield constant + rows + total(np.abs(half) * u) * (1 + gamma(0))

    if n <= _MAX_FACTORED:  # the sum is the form of [[M, b/2], [bᵀ/2, t]] at (x, 1), less t
        matrix = np.diag(np.append(diagonal, 0.0))
        matrix[i, j] = matrix[j, i] = off
        matrix[n, :n] = matrix[:n, n] = half
        matrix[n, n] = corner = x @ matrix[:n, :n] @ x
        yield constant + 2 * top_eigenvalue(matrix) - corner + gamma(0) * abs(corner)


def _majorant(forms: list[Form], x: Numbers) -> Majorant:
    """For forms of one order, whichever is lowest at x: one for each, or one for their sum."""
    apart = _added([_lowest([_whole(form, x), *_split([form], x)], x) for form in forms])
    return _lowest([apart, *(_split(forms, x) if len(forms) > 1 else [])], x)


def _added(each: list[Majorant]) -> Majorant:
    return [part for m in each for part in m[0]], [number for m in each for number in m[1]]


def _lowest(choices: list[Majorant], x: Numbers) -> Majorant:
    # A quadratic is its own best majorant, and wins a tie.
    heights = [sum(part.value(x)[0] for part in parts) + sum(c) for parts, c in choices]
    return choices[-1 - int(np.argmin(heights[::-1]))]


def _whole(form: Form, x: Numbers) -> Majorant:
    return [], [np.inf if form.order <= 2 and _lists(form) else structure.least(form, x, False)]


def _lists(form: Form) -> bool:
    return form.is_small or isinstance(form, Terms | Dense if form.order == 2 else Terms)


def _split(forms: list[Form], x: Numbers) -> list[Majorant]:
    """A power w·s^m of s = xᵢ² lies below its chord if w > 0, and else below a tangent."""
    if not all(map(_lists, forms)):
        return []
    form, m = joined(forms), forms[0].order // 2
    if form.order <= 2:
        return [([form], [])]
    pure = (form.rows[:, 0] == form.rows[:, -1]) & (form.order % 2 == 0)
    nodes, weights = form.rows[pure, :2], (form.coefficients + form.errors)[pure]
    slopes = np.minimum(weights, 0) * x[nodes[:, 0]] ** (2 * m - 2)
    offset = (1 - m) * total(slopes * x[nodes[:, 0]] ** 2) * (1 + gamma(4 * m))
    coefficients = np.maximum(weights, 0) + m * slopes
    square = terms.rounded(nodes, coefficients, len(x), gamma(4 * m) * np.abs(coefficients))
    return [([square], [offset, structure.least(form.only(~pure), x, False)])]
