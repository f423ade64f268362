"""Several unit vectors, real or complex: unfoldings, symmetry, and the moment relaxation."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from jaxeig.checking import multiplier, reading, sphere, storages, structure, sums, terms
from jaxeig.checking.constraints import Problem
from jaxeig.checking.record import Claim, Witness, require
from jaxeig.checking.rounding import (
    SUBNORMAL,
    UNDERFLOW,
    Numbers,
    below,
    gamma,
    length,
    nearest,
    normalised,
    top_eigenvalue,
    top_singular,
    total,
)
from jaxeig.checking.sums import Sum, exact
from jaxeig.checking.terms import Terms, TooLargeError, joined
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.conversions import foreign

_MAX_ENTRIES, _MAX_RELAXED = 2**27, 2**22
_MAX_OPERATOR, _SPECTRA_WORK = 4096, 2**30
_MAX_CUTS, _CUT_ENTRIES = 512, 2**18  # into halves of the axes, and their entries in all
_MAX_GRAM = 2048  # rows of an unfolding along several axes


class Product(Problem):
    """max Re A(ū₁, …, ū_d), where the axis k has the vector numbered pattern[k]."""

    def __init__(self, tensor: Any, claim: Claim) -> None:
        self.claim, self.pattern, self.is_complex = (
            claim,
            claim.pattern,
            np.iscomplexobj(claim.vector),
        )
        self.symmetric: Sum | None = None
        self.indices: Numbers = None  # of the values, if they are not a full array
        if (listed := foreign.coordinates(tensor)) is not None:
            self.indices, tensor, self.shape = listed.indices, listed.values, listed.shape
        elif isinstance(tensor := foreign.native(tensor), AbstractTensor):
            self.symmetric, self.shape = reading.form(tensor), (tensor.dim,) * tensor.order
        else:
            self.shape = np.shape(tensor)
        if self.symmetric is None:
            self.given = np.asarray(tensor, complex if np.iscomplexobj(tensor) else float)
            require(self.is_complex or not np.iscomplexobj(self.given))
        if claim.dims:
            self._split(claim.dims)

        blocks = sorted(set(self.pattern))
        require(len(self.pattern) == len(self.shape) and blocks == [*range(len(blocks))])
        self.dims = [self.shape[self.pattern.index(block)] for block in blocks]
        require([self.dims[block] for block in self.pattern] == [*self.shape])
        require(len(claim.vector) == sum(self.dims) and min(self.dims) > 0)
        vectors = np.split(claim.vector.conj(), np.cumsum(self.dims)[:-1])
        require(all(abs(length(u) - 1) <= claim.relative / 8 for u in vectors))
        self.vectors = [vectors[block] / length(vectors[block]) for block in self.pattern]

    def _split(self, dims: list[int]) -> None:
        """Give each party of a flat state an axis."""
        size = math.prod(dims)
        require(self.symmetric is None and min(dims) > 0 and self.shape in ((size,), (size, 1)))
        self.shape = tuple(dims)
        if self.indices is None:
            self.given = self.given.reshape(dims)
        else:
            self.indices = np.column_stack(np.unravel_index(self.indices[:, 0], dims))

    @functools.cached_property
    def entries(self) -> tuple[Numbers, Fraction, float]:
        """The values, their unit, and a bound on the Frobenius norm of their error."""
        if self.symmetric is None:
            return *normalised(self.given), 0.0
        (forms, unit), n, d = sums.in_one_unit(self.symmetric), self.shape[0], len(self.shape)
        if n**d > _MAX_ENTRIES:
            raise TooLargeError
        form, table = joined(forms), np.zeros(terms.count(n, d))
        table[terms.place(form.rows, n)] = form.coefficients / terms.orderings(form.rows)
        places = np.zeros((), int)
        for k in range(d):
            following = terms.pairs(terms.tuples(n, k), terms.tuples(n, 1))
            places = terms.place(following, n).reshape(-1, n)[places]
        return table[places], unit, form.error() + gamma(2 * d) * form.size()

    def array(self) -> Numbers:
        if self.indices is None:
            return self.entries[0]
        if math.prod(self.shape) > _MAX_RELAXED:
            raise TooLargeError
        array = np.zeros(self.shape, self.given.dtype)
        array[tuple(self.indices.T)] = self.entries[0]
        return array

    def value(self) -> tuple[Fraction, Fraction]:
        x, drift = self.vectors[0], len(self.shape) * gamma(2048)
        if self.symmetric is not None and not self.is_complex:
            signs = [np.array_equal(u, x) - np.array_equal(u, -x) for u in self.vectors]
            if all(signs):
                return sums.evaluate(sums.times(self.symmetric, math.prod(signs)), x, drift)
        values, unit, moved = self.entries

        def form(values: Numbers, vectors: Sequence[Numbers]) -> float:
            if self.indices is None:
                return float(functools.reduce(np.matmul, vectors[::-1], values).real)
            factors = (u[column] for u, column in zip(vectors, self.indices.T, strict=True))
            return total(functools.reduce(np.multiply, factors, values).real)

        steps = sum(self.shape) if self.indices is None else len(self.shape)
        lost = (gamma(2 * steps) + drift) * form(abs(values), [abs(u) for u in self.vectors])
        return unit * exact(form(values, self.vectors)), unit * exact(lost + moved + SUBNORMAL)

    def norm(self) -> Fraction:
        if self.symmetric is not None:
            return sums.norm(self.symmetric)
        return self.entries[1] * exact(length(self.entries[0]) * (1 - 1e-9))

    def holds(self, sign: int, bound: Fraction, witness: Witness) -> bool:
        require(len(witness.layout) in (0, 3))
        free, lifted, merged = witness.layout.tolist() or (-1, -1, 0)
        require(not merged or len(set(self.shape)) == 1)
        if witness.degree and self.is_complex:
            require((free, merged) == (-1, 0) if isinstance(self, Expectation) else free >= 0)
        if merged and not self.is_complex:
            # A symmetric form on several vectors is at most its largest size on one (Banach).
            require(len(self.shape) % 2 or len(self.claim.signs) == 2)
            require(all(w.layout[2] for w in self.claim.witnesses))
            parts, distance = self._symmetric_part()
            return sphere.holds(sums.times(parts, sign), bound - distance, witness)
        _, unit, moved = self.entries
        if not unit:
            return bound >= 0
        target = below(bound / unit) - UNDERFLOW - moved
        target -= gamma(0) * abs(target)
        if not witness.degree:
            return any(top <= target for top in self._cheap(sign))
        array, pattern = sign * self.array(), self.pattern
        if array.size > _MAX_RELAXED:
            raise TooLargeError
        if merged:
            target, pattern = target - _asymmetry(array)[1], [0] * array.ndim
        # The multiplier of a square is in the units of the square.
        factor = nearest((witness.scale / unit) ** (1 if free < 0 else 2))
        witness = witness._replace(multiplier=witness.multiplier * factor)
        return _relaxed(array, pattern, free, lifted, witness, self.is_complex) <= target

    def _symmetric_part(self) -> tuple[Sum, Fraction]:
        if self.symmetric is not None:
            return self.symmetric, Fraction(0)
        values, unit, _ = self.entries
        if self.indices is None:
            part, distance = _asymmetry(values)
            return [(unit, part)], unit * exact(distance)
        rows = np.sort(self.indices, axis=1).astype(np.int32)
        (first, groups), counts = terms.grouped(rows), terms.orderings(rows)
        # Within an orbit the mean is nearer than any other constant, such as one of its entries.
        missing = np.sqrt(counts[first] - np.bincount(groups)) * values[first]
        distance = math.hypot(length(values - values[first][groups]), length(missing))
        return [(unit, terms.rounded(rows, values, self.shape[0]))], unit * exact(1.01 * distance)

    def _cheap(self, sign: int) -> Iterator[float]:
        """The norm of any unfolding is at least max |A(u₁, …, u_d)|."""
        values, shape = self.entries[0], self.shape
        yield length(values)
        if self.indices is not None and len(values):
            for axis, size in enumerate(shape):
                fibres = terms.grouped(np.delete(self.indices, axis, 1))[1]
                start = np.ones(size)
                yield structure.perron_steps(self.indices[:, axis], fibres, abs(values), start, 36)
        array = self.array()
        for axis, size in enumerate(shape):
            yield top_singular(np.moveaxis(array, axis, 0).reshape(size, -1))
        for cut in range(2, len(shape) - 1):
            if min((matrix := array.reshape(math.prod(shape[:cut]), -1)).shape) <= _MAX_GRAM:
                yield top_singular(matrix)
        order = len(shape)
        halves = itertools.combinations(range(order), order // 2)
        cuts = itertools.chain([tuple(range(1, order, 2))], halves)
        for axes in itertools.islice(cuts, min(_MAX_CUTS, _CUT_ENTRIES // array.size)):
            rows = math.prod(shape[axis] for axis in axes)
            yield top_singular(np.moveaxis(array, axes, range(len(axes))).reshape(rows, -1))


class Expectation(Product):
    """max ⟨ψ|H|ψ⟩ over product states: an array whose later half of the axes is not conjugated."""

    def __init__(self, operator: Any, claim: Claim) -> None:
        require(claim.pattern == 2 * [*range(len(claim.dims))] and np.iscomplexobj(claim.vector))
        super().__init__(operator, claim)
        count = len(claim.dims)
        self.vectors[count:] = [u.conj() for u in self.vectors[count:]]

    def _split(self, dims: list[int]) -> None:
        size = math.prod(dims)
        require(self.symmetric is None and min(dims) > 0 and self.shape == (size, size))
        require(size <= _MAX_OPERATOR)
        if self.indices is not None:
            values, self.given = self.given, np.zeros(self.shape, self.given.dtype)
            self.given[tuple(self.indices.T)], self.indices = values, None
        self.shape = (*dims, *dims)

    @functools.cached_property
    def entries(self) -> tuple[Numbers, Fraction, float]:
        matrix, unit = normalised(self.given)
        part = (matrix + matrix.conj().T) / 2
        return part.reshape(self.shape), unit, gamma(0) * length(part)

    def _cheap(self, sign: int) -> Iterator[float]:
        """Transposing some parties conjugates their vectors, so each such matrix has H's values."""
        array, size, count = sign * self.entries[0], len(self.given), len(self.dims)
        parties = np.arange(count)
        sets = np.vstack([0 * parties, parties % 2, np.eye(count, dtype=int)])
        distinct = [*dict.fromkeys(map(tuple, sets ^ sets[:, :1]))]
        for turned in np.array(distinct[: max(1, _SPECTRA_WORK // size**3)]):
            axes = np.append(parties + count * turned, parties + count * (1 - turned))
            yield top_eigenvalue(array.transpose(axes).reshape(size, size))


def _asymmetry(array: Numbers) -> tuple[storages.Dense, float]:
    """Sym A, and at least ‖A − Sym A‖_F."""
    part = storages.symmetric_part(array)
    return part, length(array - part.array) + part.error * math.sqrt(array.size)


def _relaxed(
    array: Numbers, pattern: list[int], free: int, lifted: int, witness: Witness, is_complex: bool
) -> float:
    """The bound from a multiplier for the form, or for its square with one vector left free.

    All vectors are one list of variables, and their conjugates are further blocks after them.
    """
    blocks = np.arange(max(pattern) + 1)
    dims, degrees = [array.shape[pattern.index(b)] for b in blocks.tolist()], np.bincount(pattern)
    require(min(free, lifted) >= -1 and max(free, lifted) < len(dims))
    require(free >= 0 or not np.any(degrees % 2))
    rows = (degrees // 2 if free < 0 else degrees - (blocks == free)) + (blocks == lifted)
    turns = np.zeros((1, len(dims)), int)
    if is_complex:  # how many factors of each vector are conjugated, in each partial transpose
        require(witness.cones.shape[1] >= len(dims) and len(witness.cones) <= 256)
        turns = witness.cones[witness.cones[:, 0] >= 0, : len(dims)]
        require(len(turns) and np.all((turns >= 0) & (turns <= rows)))
    cones = [np.stack([rows - turned, turned]) for turned in turns]
    sides = [
        math.prod(map(terms.count, dims * 2, cone.ravel().tolist(), strict=True)) for cone in cones
    ]
    side = sum(sides) * (1 + is_complex)
    matrix = multiplier.corner(witness.multiplier, side, side)

    width = sum(dims)
    firsts, mirror = np.cumsum([0, *dims * 2]), width * is_complex

    def conjugated(rows: Numbers) -> Numbers:
        return (rows + mirror) % (2 * width)

    form = _even_form(array, pattern, free, firsts, mirror)
    if lifted >= 0:
        own = np.arange(firsts[lifted], firsts[lifted + 1], dtype=np.int32)
        square = np.column_stack([own, conjugated(own)])
        form = form.product(Terms(square, np.ones(len(own)), np.zeros(len(own)), 2 * width))

    parts, tops, start = [form], [], 0
    for cone, size in zip(cones, sides, strict=True):
        each = zip(dims * 2, cone.ravel().tolist(), firsts.tolist(), strict=False)
        z = functools.reduce(terms.pairs, (terms.tuples(n, k) + first for n, k, first in each))
        block = matrix[start : start + size, start : start + size]
        if is_complex:  # each partial transpose has a real and an imaginary half
            a, b = slice(start, start + size), slice(start + size, start + 2 * size)
            block = (matrix[a, a] + matrix[b, b] + 1j * (matrix[b, a] - matrix[a, b])) / 2
        weights, start = np.sqrt(terms.orderings(z, cone.ravel().tolist())), start + 2 * size
        scaled = block * np.outer(weights, weights) / -len(cones)
        parts.append(multiplier.bilinear(scaled, conjugated(z), z, 2 * width))
        tops.append(top_eigenvalue(block))
    spheres = [*rows.tolist()] * 2 if is_complex else (2 * rows).tolist()
    top = np.mean(tops) + gamma(len(tops)) * np.abs(tops).max() + joined(parts).size(spheres)
    return float(top if free < 0 else np.sqrt(np.maximum(top, 0)) * (1 + gamma(0)))


def _even_form(
    array: Numbers, pattern: list[int], free: int, firsts: Numbers, mirror: int
) -> Terms:
    """The form, or the squared length of its slope in the free vector, over that one's degree."""
    variables = np.indices(array.shape, np.int32).reshape(array.ndim, -1).T + firsts[pattern]
    width = int(firsts[-1])
    if free < 0:  # complex only for an operator, whose later axes take the conjugates
        variables[:, array.ndim // 2 :] += mirror
    form = joined([terms.rounded(np.sort(variables, axis=1), array.ravel(), width)])
    if free < 0:
        return form
    # Taking a variable out of each place of the block in turn gives the derivative.
    places = np.flatnonzero(np.sort(pattern) == free)
    rest = np.vstack([np.delete(form.rows, p, 1) for p in places])
    first, columns = terms.grouped(rest)
    where = form.rows[:, places].T.ravel() - firsts[free], columns
    slopes = np.zeros((firsts[free + 1] - firsts[free], len(first)), array.dtype)
    errors = np.zeros(slopes.shape)
    np.add.at(slopes, where, np.tile(form.coefficients / len(places), len(places)))
    np.add.at(errors, where, np.tile(form.errors / len(places), len(places)))
    errors += gamma(2 * len(slopes) + len(places)) * abs(slopes)
    lost = errors.T @ (abs(slopes) + errors)
    rows = terms.pairs(rest[first], rest[first] + mirror)
    return joined(
        [terms.rounded(rows, (slopes.T @ slopes.conj()).ravel(), width, (lost + lost.T).ravel())]
    )
