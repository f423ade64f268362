"""The structured storages again, in NumPy: their values, norms, monomials and cores."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from jaxeig.checking import terms
from jaxeig.checking.rounding import SUBNORMAL, Numbers, gamma, length, scaled, total
from jaxeig.checking.terms import Form, Terms, TooLargeError, from_entries, joined, tuples

MAX_GRAM = 2048  # rows of a Gram matrix that is formed
_CHUNK = 2**22  # numbers


@dataclasses.dataclass
class Dense(Form):
    """A symmetric array, each entry of which is right to within `error`."""

    array: Numbers
    error: float

    def __post_init__(self) -> None:
        self.order, self.dim = self.array.ndim, len(self.array)

    def times(self, factor: float) -> Dense:
        return Dense(scaled(self.array, factor), abs(factor) * self.error)

    @functools.cached_property
    def size(self) -> float:
        return length(self.array)

    @property
    def moved(self) -> float:
        """At least the Frobenius norm of the errors."""
        return self.error * math.sqrt(self.array.size) + gamma(0) * self.size

    def value(self, x: Numbers) -> tuple[float, float]:
        value = transform(self.array, x[:, None]).item()
        size = transform(np.abs(self.array), np.abs(x)[:, None]).item()
        lost = self.error * np.abs(x).sum() ** self.order
        return value, gamma(self.order * self.dim) * size + lost

    def terms(self) -> Terms:
        rows = tuples(self.dim, self.order)
        return from_entries(rows, self.array[tuple(rows.T)], self.dim, self.error)

    def norm(self) -> float:
        return max(self.size * (1 - 1e-9) - self.moved, 0.0)

    def project(self, basis: Numbers) -> tuple[Terms, float]:
        d, rank = self.order, basis.shape[1]
        core = transform(self.array, basis)
        lost = d * gamma(rank) * math.sqrt(rank) * 1.01**d * length(core)
        remainder = length(self.array - transform(core, basis.T)) + lost + self.moved
        return symmetric_part(core).terms(), remainder


def symmetric_part(array: Numbers) -> Dense:
    d = array.ndim
    if all(np.array_equal(array, array.swapaxes(k - 1, k)) for k in range(1, d)):
        return Dense(array, 0.0)
    error = gamma(d * d) * float(np.abs(array).max())
    for k in range(1, d):
        array = sum((array.swapaxes(j, k) for j in range(k)), array) / (k + 1)
    return Dense(array, error)


def transform(array: Numbers, matrix: Numbers) -> Numbers:
    """A(M, …, M)."""
    for _ in range(array.ndim):
        array = np.tensordot(array, matrix, (0, 0))
    return array


@dataclasses.dataclass
class CP(Form):
    """Σ wᵢ (aᵢ·x)^d."""

    weights: Numbers
    factors: Numbers
    order: int

    def __post_init__(self) -> None:
        self.dim = self.factors.shape[1]

    def times(self, factor: float) -> CP:
        return CP(scaled(self.weights, factor), self.factors, self.order)

    def value(self, x: Numbers) -> tuple[float, float]:
        d, along = self.order, self.factors @ x
        moves = gamma(self.dim) * (np.abs(self.factors) @ np.abs(x))
        lost = 2 * d * moves * (np.abs(along) + moves) ** (d - 1)
        return total(self.weights * along**d), float(np.abs(self.weights) @ lost)

    def terms(self) -> Terms:
        n, d, rank = self.dim, self.order, len(self.weights)
        halves, rows = terms.halves(n, d), tuples(n, d)
        table, sizes = np.zeros((2, *map(len, halves)))
        for part in _chunks(rank, halves[1].size):
            left, right = (self.factors[part][:, half].prod(axis=2) for half in halves)
            left = left * self.weights[part, None]
            table, sizes = table + left.T @ right, sizes + np.abs(left).T @ np.abs(right)
        where = terms.place(rows[:, : d // 2], n), terms.place(rows[:, d // 2 :], n)
        return from_entries(rows, table[where], n, gamma(rank + d) * sizes[where] + SUBNORMAL)

    def unit(self) -> tuple[Numbers, Numbers, float]:
        """The weights for unit factors, those, and the rounding of a sum, relative to Σ |w|."""
        lengths = np.linalg.norm(self.factors, axis=1)
        units = self.factors / np.where(lengths > 0, lengths, 1)[:, None]
        slack = gamma(2 * self.order * (self.dim + 2) + len(units))
        return self.weights * lengths**self.order, units, slack

    def norm(self) -> float:
        if len(self.weights) > MAX_GRAM:
            return 0.0
        heights, units, slack = self.unit()
        square = heights @ (units @ units.T) ** self.order @ heights
        return math.sqrt(max(square - 2 * slack * np.abs(heights).sum() ** 2, 0))

    def project(self, basis: Numbers) -> tuple[Terms, float]:
        d, (inside, moves, lengths) = self.order, project_rows(self.factors, basis)
        remainder = 1.001 * d * float(np.abs(self.weights) @ (moves * lengths ** (d - 1)))
        return CP(self.weights, inside, d).terms(), remainder


def project_rows(rows: Numbers, basis: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """For each row a: its coordinates c, a bound on ‖a − Uc‖, and one on both ‖a‖ and ‖Uc‖."""
    inside, lengths = rows @ basis, np.linalg.norm(rows, axis=1)
    lost = (basis.shape[1] + 2) * 2.0**-53 * length(basis) * np.linalg.norm(inside, axis=1)
    moves = np.linalg.norm(rows - inside @ basis.T, axis=1) + lost + 2.0**-52 * lengths
    return inside, moves, lengths + moves


@dataclasses.dataclass
class Cumulant(Form):
    """`factor` times the cumulant of data whose mean is taken to be zero."""

    data: Numbers
    factor: float
    order: int

    def __post_init__(self) -> None:
        self.dim = self.data.shape[1]

    def times(self, factor: float) -> Cumulant:
        return Cumulant(self.data, self.factor * factor, self.order)

    def moment(self, order: int) -> CP:
        return CP(np.full(len(self.data), 1 / len(self.data)), self.data, order)

    @property
    def products(self) -> int:
        """The sum of the sizes of the coefficients of the products of moments."""
        return self._recursion(lambda _: 1, lambda m, parts: m + sum(c * a for c, a, _ in parts))

    def _recursion(self, moment: Callable[[int], Any], combine: Callable[..., Any]) -> Any:
        """κⱼ = mⱼ − Σᵢ C(j−1, i−1) κᵢ mⱼ₋ᵢ, where `combine` takes mⱼ and the (C, κ, m)."""
        moments = {j: moment(j) for j in (*range(2, self.order - 1), self.order)}
        known: dict[int, Any] = {}
        for j, first in moments.items():
            parts = [(math.comb(j - 1, i - 1), known[i], moments[j - i]) for i in range(2, j - 1)]
            known[j] = combine(first, parts)
        return known[self.order]

    def terms(self) -> Terms:
        def combine(first: Terms, parts: list[tuple[int, Terms, Terms]]) -> Terms:
            return joined([first, *(a.product(b).times(-float(c)) for c, a, b in parts)])

        terms.halves(self.dim, self.order)  # too many are refused before the moments are formed
        return self._recursion(lambda j: self.moment(j).terms(), combine).times(self.factor)

    def value(self, x: Numbers) -> tuple[float, float]:
        along, moves = self.data @ x, gamma(self.dim) * (np.abs(self.data) @ np.abs(x))
        value, error = Cumulant(along[:, None], self.factor, self.order).terms().value(np.ones(1))
        return value, error + self._moved(moves, np.abs(along) + moves)

    def project(self, basis: Numbers) -> tuple[Terms, float]:
        inside, moves, lengths = project_rows(self.data, basis)
        return Cumulant(inside, self.factor, self.order).terms(), self._moved(moves, lengths)

    def _moved(self, moves: Numbers, lengths: Numbers) -> float:
        """How far it can move with the samples, by Hölder's inequality."""
        d = self.order
        change = d * moves.max() * (np.mean(lengths**d) + SUBNORMAL) ** (1 - 1 / d)
        return float(1.001 * abs(self.factor) * self.products * change)


@dataclasses.dataclass
class Hankel(Form):
    generator: Numbers
    order: int

    def __post_init__(self) -> None:
        self.dim = (len(self.generator) - 1) // self.order + 1
        self.period = 1 << (len(self.generator) - 1).bit_length()
        # The error of each entry of a convolution by FFT, over ‖a‖·‖b‖ (Percival, 2003).
        self.drift = 8 * self.period.bit_length() * 2.0**-52

    def times(self, factor: float) -> Hankel:
        return Hankel(scaled(self.generator, factor), self.order)

    def value(self, x: Numbers) -> tuple[float, float]:
        core = self._core(x[:, None])
        return float(core.coefficients[0]), float(core.errors[0])

    def terms(self) -> Terms:
        rows = tuples(self.dim, self.order)
        return from_entries(rows, self.generator[rows.sum(axis=1)], self.dim)

    def shares(self, degree: int) -> tuple[Numbers, float]:
        """The share of the index tuples of this length that has each sum, and its error."""
        wave = np.fft.rfft(np.full(self.dim, 1 / self.dim), self.period)
        shares = np.fft.irfft(wave**degree, self.period)[: degree * (self.dim - 1) + 1]
        return shares, self.drift * max(degree, 1) / self.dim ** min(degree / 2, 1)

    def norm(self) -> float:
        shares, error = self.shares(self.order)
        square = np.maximum(shares - error, 0) @ self.generator**2
        return float(np.sqrt(square * np.float64(self.dim) ** self.order))

    def _core(self, basis: Numbers) -> Terms:
        """A(U, …, U): the mean over the frequencies of a sum of powers of linear forms."""
        d, rank = self.order, basis.shape[1]
        waves = np.fft.fft(basis, self.period, axis=0).conj()
        spectrum = np.fft.fft(self.generator, self.period) / self.period
        halves, rows = terms.halves(rank, d), tuples(rank, d)
        table, chunks = 0j, list(_chunks(self.period, max(halves[1].size, _CHUNK // 1024)))
        for part in chunks:
            left, right = (waves[part][:, half].prod(axis=2) for half in halves)
            table = table + (left.T * spectrum[part]) @ right
        where = terms.place(rows[:, : d // 2], rank), terms.place(rows[:, d // 2 :], rank)
        slack = (d + 1) * self.drift + gamma(min(self.period, 1024) + len(chunks))
        error = slack * length(self.generator) * np.abs(waves).max() ** (d - 1)
        error *= np.linalg.norm(basis, axis=0).max()
        return from_entries(rows, np.asarray(table).real[where], rank, error)

    def project(self, basis: Numbers) -> tuple[Terms, float]:
        n, d = self.dim, self.order
        shares = np.add(*self.shares(d - 1))
        if n * len(shares) > 4 * _CHUNK:
            raise TooLargeError
        # Equal slices are merged. Then x becomes UUᵀx in one argument after another.
        slices = self.generator[np.arange(len(shares))[:, None] + np.arange(n)]
        moves = project_rows(slices * np.sqrt(shares)[:, None], basis)[1]
        growth = np.maximum(np.linalg.norm(basis, 2), 1) ** (2 * d) * np.float64(n) ** ((d - 1) / 2)
        lost = math.sqrt(basis.shape[1]) * n * 2.0**-53 * length(slices * np.sqrt(shares)[:, None])
        return self._core(basis), float(1.001 * d * growth * (length(moves) + lost))


@dataclasses.dataclass
class Mixed(Form):
    """A hypergraph. For each size l, `edges` has the nodes (E, l) and the weights (E,)."""

    edges: list[tuple[Numbers, Numbers]]
    order: int
    dim: int

    def times(self, factor: float) -> Mixed:
        edges = [(nodes, scaled(weights, factor)) for nodes, weights in self.edges]
        return Mixed(edges, self.order, self.dim)

    @property
    def is_small(self) -> bool:
        return super().is_small and self._listed() <= 2**20

    def _listed(self) -> int:
        return sum(len(w) * math.comb(self.order - 1, e.shape[1] - 1) for e, w in self.edges)

    def _entry(self, size: int) -> Fraction:
        """The entry for a weight of one: the size, over the number of tuples that use all nodes."""
        signed = ((-1) ** j * math.comb(size, j) * (size - j) ** self.order for j in range(size))
        return Fraction(size, sum(signed))

    def terms(self) -> Terms:
        if self._listed() > terms.MAX_MONOMIALS // 4:
            raise TooLargeError
        parts = []
        for nodes, weights in self.edges:
            size = nodes.shape[1]
            picks = terms.pairs(np.arange(size)[None], tuples(size, self.order - size))
            shares = terms.orderings(picks) * float(self._entry(size))
            rows = np.sort(nodes[:, picks].reshape(-1, self.order), axis=1)
            lost = SUBNORMAL * np.repeat(weights != 0, len(picks))
            parts.append(terms.rounded(rows, np.outer(weights, shares).ravel(), self.dim, lost))
        return joined(parts)

    def chunks(self) -> Iterator[tuple[Numbers, Numbers]]:
        for nodes, weights in self.edges:
            for part in _chunks(len(nodes), nodes.shape[1] * self.order):
                yield nodes[part], weights[part]

    def slopes(self, x: Numbers) -> Numbers:
        """For x at the nodes of edges, each one's (A x^(d−1))ᵥ over the product of the other xᵤ.

        That is a coefficient of e^(xᵥt)·Π (e^(xᵤt) − 1)/(xᵤt). At x ≥ 0 nothing cancels.
        """
        size, rest = x.shape[1], self.order - x.shape[1]
        steps = np.arange(rest + 1)
        series = x[..., None] ** steps / np.cumprod(np.maximum(steps, 1.0))

        def product(a: Numbers, b: Numbers) -> Numbers:
            return np.stack([np.sum(a[..., : k + 1] * b[..., k::-1], -1) for k in steps], -1)

        before, after = [series[:, 0] * (steps == 0)], [series[:, 0] * (steps == 0)]
        for v in range(size - 1):
            before.append(product(before[-1], series[:, v] / (steps + 1)))
            after.append(product(after[-1], series[:, -1 - v] / (steps + 1)))
        others = product(np.stack(before, 1), np.stack(after[::-1], 1))
        lead = float(self._entry(size) * math.factorial(self.order - 1))
        return lead * np.sum(others * series[..., ::-1], axis=-1)

    def value(self, x: Numbers) -> tuple[float, float]:
        def added(x: Numbers, weigh: Callable[[Numbers], Numbers]) -> float:
            parts = (
                weigh(weights) * x[nodes].prod(axis=1) * self.slopes(x[nodes]).sum(axis=1)
                for nodes, weights in self.chunks()
            )
            return total(np.concatenate(list(parts)))

        return added(x, np.positive), gamma(4 * self.order**2) * added(np.abs(x), np.abs)


def _chunks(count: int, width: int) -> Iterator[slice]:
    step = max(_CHUNK // max(width, 1), 1)
    return (slice(start, start + step) for start in range(0, count, step))
