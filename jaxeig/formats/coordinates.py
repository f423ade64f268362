"""From rows of indices and a value to a tensor: the base, the listing and duplicates."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxeig.formats import checks
from jaxeig.formats.checks import InputError
from jaxeig.formats.reading import Reading
from jaxeig.tensors.monomials import orderings
from jaxeig.tensors.sparse import Sparse

_AS_WRITTEN = "--listing all (listing='all')"
_ONCE = "--listing once (listing='once')"
# Permutations this close, relative to the largest entry, differ by the writer's rounding.
_ROUNDING = 1e-14


@dataclasses.dataclass
class Unsymmetric:
    """Entries as a file lists them, indexed from 0. Each stands for itself alone."""

    indices: np.ndarray
    values: np.ndarray
    shape: tuple[int, ...]

    def to_dense(self) -> np.ndarray:
        try:
            checks.check_entries(self.shape, checks.MAX_EXPANDED)
        except InputError as error:
            cure = "; `jaxeig solve` takes its symmetric part" * (len(set(self.shape)) == 1)
            raise InputError(f"the tensor is not symmetric, and {error}{cure}") from None
        array = np.zeros(self.shape)
        array[tuple(self.indices.T)] = self.values
        return array

    def symmetric_part(self) -> Sparse:
        rows = np.sort(self.indices, axis=1)
        return Sparse(rows, checks.representable(self.values / orderings(rows)), self.shape[0])


def build(
    indices: np.ndarray,
    values: np.ndarray,
    reading: Reading,
    lines: Sequence[int] | None = None,
    shape: Sequence[int] | None = None,
    toolbox: bool = False,
) -> Sparse | Unsymmetric:
    """The tensor for `indices` (E, d) and `values` (E,), as written in a file.

    `shape` is what a header declared. `toolbox` marks a format in which an entry stands for
    itself, so that only sorted indices suggest otherwise.
    """
    checks.check_order(indices.shape[1], lines[0] if lines else None)
    rows = _Rows(_from_zero(indices, reading, lines, shape), values, lines, reading.base or 0)
    rows.drop_repeats(reading)
    if shape is not None and len(set(shape)) > 1:
        if reading.listing == "once":
            raise InputError(
                f"a {checks.times(shape)} tensor is not cubical, so {_ONCE} cannot apply"
            )
        reading.listing = "all"
        return Unsymmetric(rows.indices, rows.values, tuple(shape))
    dim = shape[0] if shape else int(rows.indices.max()) + 1
    orbits = _Orbits(rows)
    chosen = reading.listing is not None
    reading.listing = reading.listing or _choose(rows, orbits, reading, toolbox)
    if reading.listing == "once":
        if orbits.differs.any():
            raise rows.conflict(*orbits.conflicting(), f"; {_AS_WRITTEN} takes both as written")
        reading.notes.append("each entry is listed once and stands for all its permutations")
    elif orbits.differs.any() or orbits.partial.any():
        reading.notes.append("each entry is taken as written, and the tensor is not symmetric")
        sizes = shape or (None if chosen else _unequal_sizes(rows.indices))
        return Unsymmetric(rows.indices, rows.values, tuple(sizes or (dim,) * indices.shape[1]))
    else:
        reading.notes.append("all permutations of each entry are listed")
    return Sparse(orbits.indices, checks.representable(rows.values[orbits.first]), dim)


def _choose(rows: "_Rows", orbits: "_Orbits", reading: Reading, toolbox: bool) -> str:
    """Which listing the rows fit."""
    if not orbits.partial.any():
        return "all"
    steps = np.diff(rows.indices[orbits.first[orbits.count == 1]], axis=1)
    ordered = bool((steps >= 0).all() or (steps <= 0).all())
    if orbits.count.max() == 1 and (ordered or not toolbox):
        if toolbox or not ordered:
            reading.doubt(
                "no entry is listed with another of its permutations; if the tensor is not "
                f"meant to be symmetric, pass {_AS_WRITTEN}"
            )
        return "once"
    if toolbox:
        return "all"
    if orbits.differs.any():
        stray = orbits.differs.sum() <= max(1, len(orbits.count) / 10)
        if stray and ordered and (orbits.count[~orbits.differs] == 1).all():
            raise rows.conflict(*orbits.conflicting(), f"; {_AS_WRITTEN} takes both as written")
        reading.doubt("the file fits neither listing: some permutations differ, others are absent")
        return "all"
    short = np.argmax(orbits.partial * orbits.count)
    raise InputError(
        "the file lists neither all permutations nor each entry once: some entries are repeated in "
        f"another order, but {rows.name(orbits.first[short])} has {orbits.count[short]} of its "
        f"{orbits.size[short]:.0f} orders; if the file is not truncated, pass {_ONCE} to fill in "
        f"the rest, or {_AS_WRITTEN} to leave them zero",
        rows.line(orbits.first[short]),
    )


def _from_zero(indices: np.ndarray, reading: Reading, lines: Any, shape: Any) -> np.ndarray:
    """Check the indices, settle their base, and count them from 0."""

    def refuse(bad: np.ndarray, cause: str) -> None:
        if bad.any():
            row, column = np.argwhere(bad)[0]
            cause = cause.format(last=sizes[column] + base - 1)
            raise InputError(
                f"index {indices[row, column]:.15g} {cause}", lines[row] if lines else None
            )

    base = int(not (indices == 0).any()) if reading.base is None else reading.base
    sizes = np.array(shape or [checks.MAX_DIM] * indices.shape[1])
    refuse(indices != np.floor(indices), "is not a whole number")
    refuse(indices < base, f"is out of range: indices start at {base}")
    if shape:
        refuse(indices >= sizes + base, f"is out of range: this axis runs from {base} to {{last}}")
    refuse(indices >= sizes + base, f"is past the limit of {checks.MAX_DIM:,} dimensions")
    reading.base = base
    reading.notes.append(f"indices start at {base}")
    return indices.astype(np.int32) - base


def _unequal_sizes(indices: np.ndarray) -> list[int] | None:
    """The size of each axis if none has an empty slice, as in FROSTT's own files."""
    sizes = [int(column.max()) + 1 for column in indices.T]
    return sizes if sizes == [len(np.unique(column)) for column in indices.T] else None


def group(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of equal rows, and for every row the number of its set."""
    key = np.zeros(len(indices), np.int64)
    for column in indices.T:
        size = int(column.max(initial=0)) + 1
        if (int(key.max(initial=0)) + 1) * size >= 2**63:
            key = np.unique(key, return_inverse=True)[1]
        key = key * size + column
    _, first, member = np.unique(key, return_index=True, return_inverse=True)
    return first, member


class _Rows:
    """Entries, with what a message needs to point at them."""

    def __init__(self, indices: np.ndarray, values: np.ndarray, lines: Any, base: int) -> None:
        self.indices, self.values, self.base = indices, values.astype(float), base
        self.lines = None if lines is None else np.asarray(lines)

    def line(self, row: Any) -> int | None:
        return None if self.lines is None else int(self.lines[row])

    def name(self, row: Any) -> str:
        return f"({', '.join(str(index + self.base) for index in self.indices[row])})"

    def conflict(self, earlier: Any, later: Any, cure: str) -> InputError:
        where = "" if self.lines is None else f" on line {self.line(earlier)}"
        return InputError(
            f"conflicting duplicates: {self.name(later)} is {self.values[later]}, but "
            f"{self.name(earlier)}{where} is {self.values[earlier]}{cure}",
            self.line(later),
        )

    def drop_repeats(self, reading: Reading) -> None:
        first, member = group(self.indices)
        if len(first) == len(member):
            return
        differs = self.values != self.values[first[member]]
        if differs.any():
            later = np.argmax(differs)
            raise self.conflict(first[member[later]], later, "; keep one, or add them up")
        reading.doubt(
            f"repeated rows count once, and are not added ({len(member) - len(first)} dropped)"
        )
        keep = np.sort(first)
        self.indices, self.values = self.indices[keep], self.values[keep]
        self.lines = None if self.lines is None else self.lines[keep]


class _Orbits:
    """The rows, gathered into sets that are permutations of one another."""

    def __init__(self, rows: _Rows) -> None:
        ordered = np.sort(rows.indices, axis=1)
        self.first, self.member = group(ordered)
        self.indices = ordered[self.first]
        self.count = np.bincount(self.member, minlength=len(self.first))
        self.size = orderings(self.indices)
        leading = rows.values[self.first]
        slack = _ROUNDING * np.max(np.abs(rows.values), initial=0)
        self._apart = np.abs(rows.values / 2 - leading[self.member] / 2) > slack / 2
        self.differs = np.bincount(self.member, self._apart, len(self.first)) > 0
        self.partial = (self.count < self.size - 0.5) & ((np.abs(leading) > 0) | self.differs)

    def conflicting(self) -> tuple[int, int]:
        later = int(np.argmax(self._apart))
        return int(self.first[self.member[later]]), later
