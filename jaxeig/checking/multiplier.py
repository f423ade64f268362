"""Proofs by a multiplier Λ: where ‖z‖ = 1, f ≤ λ_max(Λ) + |f − zᵀΛz|."""

import math

import numpy as np

from jaxeig.checking import sums, terms
from jaxeig.checking.record import require
from jaxeig.checking.rounding import Numbers, top_eigenvalue, top_singular
from jaxeig.checking.terms import Terms, count, joined, orderings, tuples

_CHUNK = 2**22  # entries of Λ


def bound(polynomial: list[Terms], degree: int, multiplier: Numbers) -> float:
    """An upper bound on the sphere for a sum of forms, the lowest order first."""
    n, d = polynomial[-1].dim, polynomial[-1].order
    require(d <= degree <= d + 3)
    if len({form.order % 2 for form in polynomial}) > 1:
        return _of_both_parities(polynomial, degree, multiplier)
    lifted = (degree - d) % 2
    require(not (lifted and degree % 2))
    halves = degree // 2, degree - degree // 2
    matrix = corner(multiplier, *(count(n + lifted, half) for half in halves))
    form = joined(form.raised(d) for form in polynomial)
    if lifted:  # c·t·f(x), where t is the first variable
        rows = np.pad(form.rows + 1, ((0, 0), (1, 0)))
        form = Terms(rows, form.coefficients, form.errors, n + 1)
        form = form.times(math.sqrt((d + 1) * (1 + 1 / d) ** d))
    square = represented(matrix, tuples(form.dim, halves[0]), tuples(form.dim, halves[1]), form.dim)
    top = top_singular(matrix) if degree % 2 else top_eigenvalue(matrix)
    return top + joined([form.raised(degree), square.times(-1)]).size()


def _of_both_parities(polynomial: list[Terms], degree: int, multiplier: Numbers) -> float:
    """Here z lists the monomials of degree k and then those of degree k − 1, over √2."""
    n, half = polynomial[-1].dim, degree // 2
    require(degree % 2 == 0)
    cut, side = count(n, half), count(n, half) + count(n, half - 1)
    matrix = corner(multiplier, side, side)
    blocks = (slice(cut), tuples(n, half)), (slice(cut, side), tuples(n, half - 1))
    squares = [represented(-matrix[i, j] / 2, a, b, n) for i, a in blocks for j, b in blocks]
    raised = (form.raised(degree - form.order % 2) for form in (*polynomial, *squares))
    return top_eigenvalue(matrix) + sum(form.size() for form in sums.expanded(raised))


def corner(multiplier: Numbers, rows: int, columns: int) -> Numbers:
    """Λ without its padding. Its size limits that of everything that is built from here on."""
    require(rows <= multiplier.shape[0] and columns <= multiplier.shape[1])
    require(not (multiplier[rows:].any() or multiplier[:, columns:].any()))
    return multiplier[:rows, :columns]


def represented(matrix: Numbers, left: Numbers, right: Numbers, dim: int) -> Terms:
    """zᵀΛz′, for the monomials `left` and `right`, each times the root of its orderings."""
    first, second = (np.sqrt(orderings(rows)) for rows in (left, right))
    return bilinear(matrix * first[:, None] * second, left, right, dim)


def bilinear(matrix: Numbers, left: Numbers, right: Numbers, dim: int) -> Terms:
    """Σ matrix[α, β]·x^α·x^β, with errors that allow for any cancellation in the matrix."""
    step = max(_CHUNK // len(right), 1)

    def part(start: int) -> Terms:
        rows = terms.pairs(left[start : start + step], right)
        return joined([terms.rounded(rows, matrix[start : start + step].ravel(), dim)])

    return joined(map(part, range(0, len(left), step)))
