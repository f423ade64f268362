"""Forms as lists of monomials, with a bound on the error of each coefficient."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from jaxeig.checking.rounding import SUBNORMAL, Numbers, gamma, length, scaled, total

MAX_MONOMIALS, MAX_TABLE = 2**25, 2**26
_CHUNK = 2**22  # numbers


class TooLargeError(Exception):
    """The check would have to expand a tensor that is too large for it."""


class Form:
    """A form of one order. Its data are of order one, and may have been rounded twice."""

    order: int
    dim: int

    def times(self, factor: float) -> Form:
        raise NotImplementedError

    def value(self, x: Numbers) -> tuple[float, float]:
        """f(x) for ‖x‖ near 1, and a bound on its error."""
        raise NotImplementedError

    def terms(self) -> Terms:
        """The monomials, of which some may be listed more than once."""
        raise NotImplementedError

    def norm(self) -> float:
        """At most ‖A‖_F, without expanding the tensor."""
        return 0.0

    def project(self, basis: Numbers) -> tuple[Terms, float]:
        """For ‖U‖ ≤ 1.01, a core g and a bound on |f(x) − g(Uᵀx)| on the sphere."""
        whole = self.terms()
        core = whole.changed(basis).exact()
        return core, joined([whole, core.changed(basis.T).times(-1)]).size()

    @property
    def is_small(self) -> bool:
        """Whether expanding it costs little."""
        half = self.order // 2
        return count(self.dim, half) * count(self.dim, self.order - half) <= 2_500_000


@dataclasses.dataclass
class Terms(Form):
    """Σ coefficients[e]·Π x[rows[e]]. The indices in each row ascend."""

    rows: Numbers
    coefficients: Numbers
    errors: Numbers
    dim: int

    def __post_init__(self) -> None:
        self.order = self.rows.shape[1]

    def terms(self) -> Terms:
        return self

    def exact(self) -> Terms:
        """The form that has just these coefficients."""
        return Terms(self.rows, self.coefficients, np.zeros(len(self.rows)), self.dim)

    def only(self, kept: Numbers) -> Terms:
        return Terms(self.rows[kept], self.coefficients[kept], self.errors[kept], self.dim)

    def times(self, factor: float) -> Terms:
        if abs(factor) == 1:
            return Terms(self.rows, factor * self.coefficients, self.errors, self.dim)
        errors = scaled(self.errors, abs(factor))
        return rounded(self.rows, scaled(self.coefficients, factor), self.dim, errors)

    def product(self, other: Terms) -> Terms:
        errors = np.outer(self.sizes(), other.errors) + np.outer(self.errors, other.sizes())
        coefficients = np.outer(self.coefficients, other.coefficients).ravel()
        rows = pairs(self.rows, other.rows)
        return joined([rounded(rows, coefficients, max(self.dim, other.dim), errors.ravel())])

    def raised(self, order: int) -> Terms:
        """Times the power of ‖x‖² that gives it this order."""
        if self.order >= order:
            return self
        return self.product(powers(np.arange(self.dim), 2, self.dim)).raised(order)

    def value(self, x: Numbers) -> tuple[float, float]:
        monomials = functools.reduce(np.multiply, (x[column] for column in self.rows.T))
        lost = self.errors + gamma(self.order) * np.abs(self.coefficients)
        return total(self.coefficients * monomials), float(lost @ np.abs(monomials))

    def sizes(self) -> Numbers:
        return np.abs(self.coefficients) + self.errors

    def size(self, degrees: Sequence[int] | None = None) -> float:
        """At least |f| on the sphere, or on spheres with these degrees, if no row is repeated."""
        return length(self.sizes() / np.sqrt(orderings(self.rows, degrees))) * (
            1 + gamma(2 * self.order)
        )

    def error(self) -> float:
        """At least the Frobenius norm of the errors, if no row is repeated."""
        return 1.01 * length(self.errors / np.sqrt(orderings(self.rows)))

    def norm(self) -> float:
        merged = joined([self])
        return max(merged.exact().size() * (1 - 1e-9) - merged.error(), 0.0)

    def changed(self, basis: Numbers) -> Terms:
        """y ↦ f(Uy)."""
        d, rank, merged = self.order, basis.shape[1], joined([self])
        if max(count(self.dim, d - k) * count(rank, k) for k in range(d + 1)) > MAX_TABLE:
            raise TooLargeError
        rows, entries = tuples(rank, d), np.zeros((2, len(tuples(self.dim, d))))
        lost = merged.errors + gamma(d * (self.dim + 4)) * np.abs(merged.coefficients)
        found = np.stack([merged.coefficients, lost]) / orderings(merged.rows)
        entries[:, place(merged.rows, self.dim)] = found
        counts = orderings(rows)
        errors = 1.01 * counts * _in_basis(entries[1], np.abs(basis), d)
        return rounded(rows, counts * _in_basis(entries[0], basis, d), rank, errors)


def rounded(rows: Numbers, coefficients: Numbers, dim: int, errors: Numbers = 0.0) -> Terms:
    """Terms whose coefficients have just come from a few products, with `errors` besides."""
    lost = gamma(4 * rows.shape[1]) * np.abs(coefficients) + SUBNORMAL * (coefficients != 0)
    return Terms(rows, coefficients, lost + errors * (1 + gamma(0)), dim)


def from_entries(rows: Numbers, entries: Numbers, dim: int, errors: Numbers = 0.0) -> Terms:
    """From tensor entries, each of which stands for all orderings of its row."""
    counts = orderings(rows)
    return rounded(rows, counts * entries, dim, counts * errors)


def powers(variables: Numbers, order: int, dim: int) -> Terms:
    """Σ xᵢ^order over the variables."""
    ones = np.ones(len(variables))
    return Terms(np.repeat(variables[:, None], order, 1).astype(np.int32), ones, 0 * ones, dim)


def joined(forms: Iterable[Form]) -> Terms:
    """The sum of forms of one order, with each monomial listed once."""
    parts = [form.terms() for form in forms]
    rows = np.concatenate([part.rows for part in parts])
    values = np.concatenate([part.coefficients for part in parts])
    first, groups = grouped(rows)
    additions = np.maximum(np.bincount(groups, values != 0) - 1, 0)[groups]
    lost = np.concatenate([part.errors for part in parts]) + additions * 2.0**-52 * np.abs(values)
    sums = np.zeros(len(first), values.dtype)
    np.add.at(sums, groups, values)
    errors = np.bincount(groups, lost * (1 + gamma(additions)))
    return Terms(rows[first], sums, errors, max(part.dim for part in parts))


def grouped(rows: Numbers) -> tuple[Numbers, Numbers]:
    """The place of one of each distinct row, in lexicographic order, and each row's number."""
    keys, base = np.zeros(len(rows), np.int64), int(rows.max(initial=0)) + 1
    for column in rows.T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def count(dim: int, order: int) -> int:
    return math.comb(dim + order - 1, order)


def tuples(dim: int, order: int) -> Numbers:
    """The ascending index tuples, in lexicographic order."""
    if count(dim, order) > MAX_MONOMIALS:
        raise TooLargeError
    rows = np.zeros((1, 0), np.int32)
    for _ in range(order):
        old, new = np.nonzero(np.arange(dim) >= rows.max(axis=1, initial=0)[:, None])
        rows = np.column_stack([rows[old], new.astype(np.int32)])
    return rows


def halves(dim: int, order: int) -> tuple[Numbers, Numbers]:
    """The tuples of the rows and of the columns of the unfolding."""
    if count(dim, order // 2) * count(dim, order - order // 2) > MAX_TABLE:
        raise TooLargeError
    return tuples(dim, order // 2), tuples(dim, order - order // 2)


def place(rows: Numbers, dim: int) -> Numbers:
    """The number of each row in `tuples`: the last, less those that follow it."""
    order = rows.shape[1]
    found = np.full(len(rows), count(dim, order) - 1)
    for p, column in enumerate(rows.T):
        found -= np.array([count(dim - 1 - i, order - p) for i in range(dim)])[column]
    return found


def pairs(left: Numbers, right: Numbers) -> Numbers:
    """Each row of `left` joined to each row of `right`."""
    return np.sort(np.hstack([left.repeat(len(right), 0), np.tile(right, (len(left), 1))]), axis=1)


def orderings(rows: Numbers, degrees: Sequence[int] | None = None) -> Numbers:
    """The number of distinct orderings of each row, within runs of `degrees` columns."""
    found, start = np.ones(len(rows)), 0
    for degree in [rows.shape[1]] if degrees is None else degrees:
        run = np.ones(len(rows))
        for p in range(1, degree):
            run = np.where(rows[:, start + p] == rows[:, start + p - 1], run + 1, 1)
            found = found * (p + 1) / run
        start += degree
    return found


def _in_basis(entries: Numbers, basis: Numbers, order: int) -> Numbers:
    """The distinct entries of A(U, …, U). Rows of the table are indices of x, and columns of y."""
    (n, rank), table = basis.shape, entries[:, None]
    for done in range(order):
        index = place(pairs(tuples(n, order - done - 1), tuples(n, 1)), n).reshape(-1, n)
        kept = np.arange(rank) >= tuples(rank, done).max(axis=1, initial=0)[:, None]
        chunks = -(-len(index) * table.shape[1] * max(n, rank) // _CHUNK)
        parts = np.array_split(index, min(chunks, len(index)))
        table = np.vstack([np.tensordot(table[part], basis, (1, 0))[:, kept] for part in parts])
    return table[0]
