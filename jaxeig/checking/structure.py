"""The bounds that a storage gives without being expanded, from its data and one unit vector."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxeig.checking import terms
from jaxeig.checking.rounding import Numbers, gamma, length, top_eigenvalue, top_singular
from jaxeig.checking.storages import CP, MAX_GRAM, Cumulant, Dense, Hankel, Mixed
from jaxeig.checking.terms import Form, Terms, orderings

_POWER_STEPS, _SHARING_STEPS, _INTERVALS, _MOST_SAMPLES = 24, 400, 1024, 18_000


@functools.singledispatch
def bounds(form: Form, x: Numbers, refined: bool) -> Iterator[float]:
    """Upper bounds on max f, in order of cost. `refined` adds the dearest."""
    raise NotImplementedError


def least(form: Form, x: Numbers, refined: bool, enough: float = -math.inf) -> float:
    """The least of `bounds`, or the first that is low enough."""
    best = math.inf
    for bound in bounds(form, x, refined):
        if (best := bound if bound < best else best) <= enough:
            break
    return best


def perron_steps(nodes: Numbers, faces: Numbers, matrix: Numbers, u: Numbers, steps: int) -> float:
    """At least the norm of a sparse M ≥ 0, since λ_max(MMᵀ) ≤ max (MMᵀu)/u for every u > 0."""
    best = np.inf
    for _ in range(steps):
        image = _products(nodes, faces, matrix, u)[1]
        best, u = np.minimum(best, np.max(image / u)), _positive(image)
    additions = np.bincount(nodes).max(initial=0) + np.bincount(faces).max(initial=0)
    return float(np.sqrt(best) * (1 + gamma(additions)))


def _products(nodes: Numbers, faces: Numbers, matrix: Numbers, u: Numbers) -> tuple[Numbers, ...]:
    across = np.bincount(faces, matrix * u[nodes])
    return across, np.bincount(nodes, matrix * across[faces], len(u))


def _positive(image: Numbers) -> Numbers:
    return image / (image.max() or 1) + 2.0**-52


class _Pairs(NamedTuple):
    """Each monomial, once for each of its distinct indices: the node. The rest is a face."""

    terms: Numbers
    nodes: Numbers
    others: Numbers
    faces: Numbers
    roots: Numbers  # of the orderings of the face
    shares: Numbers  # of the monomial's coefficient, in the unfolding


def _pairs(rows: Numbers) -> _Pairs:
    d = rows.shape[1]
    which, position = np.nonzero(np.diff(rows, prepend=-1))
    others = rows[which[:, None], np.arange(d - 1) + (np.arange(d - 1) >= position[:, None])]
    counts, faces = orderings(others), terms.grouped(others)[1]
    shares = counts / orderings(rows)[which]
    return _Pairs(which, rows[which, position], others, faces, np.sqrt(counts), shares)


@bounds.register(Terms)
def _(form: Terms, x: Numbers, refined: bool) -> Iterator[float]:
    form = terms.joined([form])
    n, d, rows = form.dim, form.order, form.rows
    yield form.size()
    if d == 1 or not len(rows):
        return
    # A square with a negative coefficient can only lower f.
    square = (rows[:, : d - 1 : 2] == rows[:, 1::2]).all(axis=1) & (d % 2 == 0)
    sizes = np.where(square, np.maximum(form.coefficients + form.errors, 0), form.sizes())
    sizes, pairs = sizes * (1 + gamma(8 * d)), _pairs(rows)
    # A monomial is at most its peak times the sum of xᵢ² over its nodes. A share is αᵢ/d.
    peaks = np.exp(np.bincount(pairs.terms, d / 2 * pairs.shares * np.log(pairs.shares)))
    degrees = np.bincount(pairs.nodes, (sizes * peaks)[pairs.terms])
    yield degrees.max() * (1 + gamma(np.bincount(pairs.nodes).max() + 8 * d * d))
    weights = sizes[pairs.terms] / pairs.roots
    yield perron_steps(pairs.nodes, pairs.faces, weights * pairs.shares, np.ones(n), _POWER_STEPS)
    if d == 3 and n <= 256:
        yield _aligned_cubic(form, pairs, x)
    if form.is_small:
        yield _unfolding(form)
    if refined:
        yield from _shared(pairs, weights, n)


def _unfolding(form: Terms) -> float:
    n, d = form.dim, form.order
    left, right = terms.halves(n, d)
    entries = np.zeros(terms.count(n, d))
    entries[terms.place(form.rows, n)] = form.coefficients / orderings(form.rows)
    matrix = entries[terms.place(terms.pairs(left, right), n)].reshape(len(left), -1)
    matrix *= np.sqrt(np.outer(orderings(left), orderings(right)))
    top = top_singular(matrix) if d % 2 else top_eigenvalue(matrix)
    return top + form.error() + gamma(4 * d) * form.size()


def _aligned_cubic(form: Terms, pairs: _Pairs, x: Numbers) -> float:
    """The norm of the multiplier that is aligned with x, by the formula in `bounds/cubic.py`."""
    n, size = form.dim, form.size()
    entries = (form.coefficients / orderings(form.rows))[pairs.terms]
    slices, upper = np.zeros((n, pairs.faces.max() + 1)), np.zeros((n, n))
    slices[pairs.nodes, pairs.faces] = entries * pairs.roots
    np.add.at(upper, tuple(pairs.others.T), entries * x[pairs.nodes])
    matrix, away = upper + np.triu(upper, 1).T, np.eye(n) - np.outer(x, x)
    inner, value = away @ matrix @ away, x @ matrix @ x
    square = top_eigenvalue(away @ (slices @ slices.T) @ away + 2.5 * inner @ inner.T)
    reach = np.sqrt(square + gamma(slices.shape[1] + 64 * n) * size**2)
    slope = length(matrix @ x - value * x)
    return np.maximum(abs(value), reach) + 1.16 * slope + gamma(32 * n) * size + form.error()


def _shared(pairs: _Pairs, weights: Numbers, dim: int) -> Iterator[float]:
    """Any shares of each coefficient among its pairs will do. Move them to where they cost less."""

    def total(numbers: Numbers) -> Numbers:
        return np.bincount(pairs.terms, numbers)[pairs.terms]

    shares, u = 1 / total(np.ones(len(weights))), np.ones(dim)
    for turn in range(2 * _SHARING_STEPS):
        across, image = _products(pairs.nodes, pairs.faces, weights * shares, u)
        costs = u[pairs.nodes] * across[pairs.faces] / pairs.roots
        mean = total(shares * costs)
        excess = np.where(mean > 0, np.minimum(costs / mean - 1, 1), 0)
        moved = np.maximum(shares * np.exp(-excess * 0.5 / (1 + turn / 10)), 1e-6)
        shares, u = moved / total(moved), _positive(image) + 0.03 * 0.1 ** (turn / _SHARING_STEPS)
        if turn + 1 >= _SHARING_STEPS and (turn + 1) % 200 == 0:
            yield perron_steps(pairs.nodes, pairs.faces, weights * shares, u, 150)


@bounds.register(Dense)
def _(form: Dense, x: Numbers, refined: bool) -> Iterator[float]:
    yield form.size + form.moved
    if form.order == 2:
        yield top_eigenvalue(form.array) + form.moved
    if form.order > 2:
        yield _expansion(form, x)


def _expansion(form: Dense, x: Numbers) -> float:
    """The expansion of f(c·x + s·t) that `bounds/dense.py` derives, on intervals of c."""
    n, d, part = form.dim, form.order, form.array
    away, norms = np.eye(n) - np.outer(x, x), []
    error = gamma(4 * d * n) * form.size + 2 * form.moved  # the array is symmetric only to that
    while part.ndim > 1:
        rows = part.reshape(-1, n)
        lost = gamma(len(rows) + 16 * n) * length(rows) ** 2
        norms.append(np.sqrt(top_eigenvalue(away @ (rows.T @ rows) @ away) + lost) + error)
        part = part @ x
    peak = (abs(part @ x) if d % 2 else max(part @ x, 0)) + error
    slope = d * (length(away @ part) + error)
    c = np.linspace(0, 1, _INTERVALS + 1)[:, None]
    low, high, steps = c[:-1], c[1:], np.arange(d - 1)
    gain = high**steps * np.sqrt(np.cumsum(high ** (2 * steps), axis=1)[:, ::-1])
    loss = np.sum(low ** np.arange(d), axis=1) / (1 + low[:, 0])
    margin, sine = 0.9999 * peak * loss - gain @ norms, np.sqrt(1 - low[:, 0] ** 2)
    at_top = np.where(margin > 0, slope**2 / (4 * margin), np.inf)
    return peak + 1.0001 * np.minimum(slope * sine - np.minimum(margin, 0) * sine**2, at_top).max()


@bounds.register(CP)
def _(form: CP, x: Numbers, refined: bool) -> Iterator[float]:
    d, (heights, units, slack) = form.order, form.unit()
    heights = np.abs(heights) if d % 2 else np.maximum(heights, 0)
    roots, total = np.sqrt(heights)[:, None], heights.sum()
    yield total * (1 + slack)
    if d == 1:
        return
    if len(heights) <= MAX_GRAM:
        # The unfolding is a product of two matrices with the rows √h·u^⊗half.
        gram = units @ units.T
        norms = [top_eigenvalue(roots * gram**half * roots.T) for half in {d // 2, d - d // 2}]
        yield np.sqrt((norms[0] + slack * total) * (norms[-1] + slack * total)) * (1 + gamma(0))
    # |u·x|^d ≤ (u·x)², which leaves a quadratic form.
    rows = roots * units
    yield (np.abs(rows).T @ np.abs(rows).sum(axis=1)).max() * (1 + slack)
    if form.dim <= MAX_GRAM:
        yield top_eigenvalue(rows.T @ rows) + slack * total


@bounds.register(Cumulant)
def _(form: Cumulant, x: Numbers, refined: bool) -> Iterator[float]:
    def absolute(order: int) -> float:
        return least(form.moment(order), x, False)

    size = abs(form.factor) * (1 + gamma(0))
    if form.order != 4:  # by Hölder's inequality no product of moments exceeds E |y|^d
        yield size * form.products * absolute(form.order)
    elif form.factor <= 0:
        yield size * 2 * absolute(2) ** 2
    else:
        yield size * absolute(4)
        if refined:
            yield size * _kurtosis(form.data)


def _kurtosis(data: Numbers) -> float:
    """With φ = yyᵀ − C, it is at most mean ⟨φ, xxᵀ⟩² − 2(xᵀCx)². The mean goes block by block."""
    (samples, n), covariance = data.shape, data.T @ data / len(data)
    blocks = -(-samples // min(max(terms.count(n, 2), 1024), _MOST_SAMPLES))
    step, mean = -(-samples // blocks), 0.0
    for y in (data[start : start + step] for start in range(0, samples, step)):
        shift = np.sum(y @ covariance * y, axis=1) - np.sum(covariance**2) / 2
        lost = gamma(4 * n * n) * np.sum((np.sum(y * y, axis=1) + length(covariance)) ** 2)
        mean += (top_eigenvalue((y @ y.T) ** 2 - shift[:, None] - shift) + lost) / samples
    lowest = -top_eigenvalue(-covariance) - gamma(samples) * np.trace(covariance)
    return mean * (1 + gamma(blocks)) - 2 * max(lowest, 0) ** 2


@bounds.register(Hankel)
def _(form: Hankel, x: Numbers, refined: bool) -> Iterator[float]:
    n, d, sizes = np.float64(form.dim), form.order, np.abs(form.generator)
    if d > 1:
        # f is the mean of Ĝ·X̂^d over the frequencies of any period, and |X̂|² ≤ n has mean 1.
        for period in {form.period, _smooth(len(sizes))}:
            peak = np.abs(np.fft.rfft(form.generator, period)).max() + form.drift * sizes.sum()
            yield peak * n ** (d / 2 - 1) * (1 + gamma(0))

    # Schur's test on the unfolding of |A|, whose rows depend only on the sum of their indices.
    spectrum, error = np.fft.rfft(sizes, form.period), form.drift * length(sizes)
    rows, columns = (np.add(*form.shares(half)) for half in (d // 2, d - d // 2))

    def above(weights: Numbers, size: int) -> Numbers:
        wave = np.fft.rfft(weights, form.period).conj()
        return np.fft.irfft(spectrum * wave, form.period)[:size] + error * length(weights)

    v = np.ones(len(columns))
    for _ in range(_POWER_STEPS):
        image = above(rows * above(columns * v, len(rows)), len(columns))
        yield np.sqrt(np.max(image / v)) * n ** (d / 2) * (1 + gamma(0))
        v = image / (image.max() or 1) + 2.0**-26


def _smooth(size: int) -> int:
    """The least period of at least `size` that has no prime factor above 5."""
    odd = (3**i * 5**j for i in range(20) for j in range(14))
    return min(k << (-(-size // k) - 1).bit_length() for k in odd)


@bounds.register(Mixed)
def _(form: Mixed, x: Numbers, refined: bool) -> Iterator[float]:
    # By the inequality of the means, an edge adds at most |weight|·Σ |xᵥ|^d over its nodes.
    nodes = np.concatenate([nodes.ravel() for nodes, _ in form.edges])
    degrees = np.bincount(nodes, np.concatenate([abs(w).repeat(e.shape[1]) for e, w in form.edges]))
    top = degrees.max() if form.order > 1 else length(degrees)
    yield top * (1 + gamma(np.bincount(nodes).max()))
