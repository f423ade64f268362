"""From rows of indices and a value to a tensor: the base, the listing and duplicates."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxeig.formats import checks
from jaxeig.formats.checks import InputError
from jaxeig.formats.reading import Reading
from jaxeig.tensors.conversions import foreign
from jaxeig.tensors.kernels.orbits import Orbits, distinct, group
from jaxeig.tensors.sparse import Sparse

_AS_WRITTEN = "--listing all (listing='all')"
_ONCE = "--listing once (listing='once')"
_STANDS_FOR_ALL = "each entry is listed once and stands for all its permutations"


class Unsymmetric(foreign.Coordinates):
    """What a reader returns for coordinates that are not symmetric."""

    def to_array(self) -> Any:
        """A NumPy array, or SciPy's `coo_array` if that would be too large."""
        if self.fits_dense:
            return self.to_dense()
        from scipy import sparse

        return sparse.coo_array((self.values, tuple(self.indices.T)), self.shape)


def from_entries(entries: foreign.Coordinates, reading: Reading) -> Any:
    """The tensor in a sparse array, in which each entry stands for itself."""
    checks.check_axes(entries.shape)
    values = checks.real(entries.values)
    reading.base, reading.listing = 0, reading.listing or "all"
    return build(entries.indices, values, reading, shape=entries.shape)


def from_scipy(matrix: Any, reading: Reading) -> Any:
    checks.check_axes(matrix.shape)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    entries = foreign.coordinates(matrix)
    assert entries is not None
    return from_entries(entries, reading)


def from_factors(weights: np.ndarray, factors: Sequence[np.ndarray]) -> Any:
    """A Kruskal tensor, whose factors have the shape (size, rank)."""
    if all(np.array_equal(factor, factors[0]) for factor in factors):
        checks.representable(weights)
        checks.representable(factors[0])
    try:
        return foreign.from_factors(weights, factors)
    except ValueError as error:  # a limit, and no sign of damage
        raise InputError(str(error)) from None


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
    if reading.listing is None and not toolbox and _plainly_once(rows):
        reading.listing = "once"
        reading.notes.append(_STANDS_FOR_ALL)
        return Sparse(rows.indices, checks.representable(rows.values), dim)
    orbits = Orbits(rows.indices, rows.values)
    reading.listing = reading.listing or _choose(rows, orbits, reading, toolbox, bool(shape))
    if reading.listing == "once":
        if orbits.differs.any():
            raise rows.conflict(*orbits.conflicting(), f"; {_AS_WRITTEN} takes both as written")
        reading.notes.append(_STANDS_FOR_ALL)
    elif not orbits.symmetric:
        reading.notes.append("each entry is taken as written, and the tensor is not symmetric")
        return Unsymmetric(rows.indices, rows.values, tuple(shape or _shape(rows.indices, reading)))
    else:
        reading.notes.append("all permutations of each entry are listed")
    return Sparse(orbits.indices, checks.representable(rows.values[orbits.first]), dim)


def _plainly_once(rows: _Rows) -> bool:
    """Whether many distinct rows all ascend, so that their permutations need not be gathered."""
    columns = rows.indices.T
    if len(rows.values) < 10**4 or not all((a <= b).all() for a, b in itertools.pairwise(columns)):
        return False
    even = columns[-1].max() < 20 * columns[0].max()
    return bool(even and ((columns[0] < columns[-1]) & (rows.values != 0)).any())


def _choose(rows: _Rows, orbits: Orbits, reading: Reading, toolbox: bool, sized: bool) -> str:
    """Which listing the rows fit."""
    if not orbits.partial.any():
        return "all"
    lone = orbits.count.max() == 1
    columns = (rows.indices if lone else rows.indices[orbits.first[orbits.count == 1]]).T
    pairs = list(itertools.pairwise(columns))
    ordered = all((a <= b).all() for a, b in pairs) or all((a >= b).all() for a, b in pairs)
    sizes = _extents(rows.indices)
    if not sized and not ordered and _lopsided(rows.indices):
        reading.doubt(
            f"the axes differ in size, so this is read as a general {checks.times(sizes)} tensor; "
            f"if each row stands for all its permutations, pass {_ONCE}"
        )
        return "all"
    if lone and (ordered or not toolbox):
        if toolbox or not ordered or (not sized and max(sizes) > 20 * min(sizes)):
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
    if indices.dtype.kind == "f":
        refuse(indices != np.floor(indices), "is not a whole number")
    if indices.min(initial=base) < base or indices.max(initial=0) >= sizes.min() + base:
        refuse(indices < base, f"is out of range: indices start at {base}")
        beyond = f"is out of range: this axis runs from {base} to {{last}}"
        limit = f"is past the limit of {checks.MAX_DIM:,} dimensions"
        refuse(indices >= sizes + base, beyond if shape else limit)
    reading.base = base
    reading.notes.append(f"indices start at {base}")
    return np.subtract(indices, base, dtype=np.int32, casting="unsafe")


def _extents(indices: np.ndarray) -> list[int]:
    return [int(column.max()) + 1 for column in indices.T]


def _lopsided(indices: np.ndarray) -> bool:
    """Whether some axis ends too early to be one of a symmetric tensor listed in no order."""
    sizes = _extents(indices)
    low, high = min(sizes), max(sizes)
    if len(sizes) == 2:  # as likely the weighted edges of a graph, often listed hubs first
        return high > 20 * low
    if high - low <= 2 or high > 4 * low:
        return high - low > 2
    # The chance that rows in random order keep all their larger indices off the shortest axis.
    return bool(np.prod(1 - (indices >= low).mean(axis=1)) < 1e-3)


def _shape(indices: np.ndarray, reading: Reading) -> list[int]:
    """Each axis ends at its largest index, unless this is a cube with some empty slices."""
    sizes = _extents(indices)
    if len(set(sizes)) == 1 or _lopsided(indices) or max(sizes) > 2 * min(sizes) > 2:
        return sizes
    if all(np.bincount(column).all() for column in indices.T):
        return sizes
    reading.doubt(f"the indices reach {checks.times(sizes)}, and zeros fill up a cube")
    return [max(sizes)] * len(sizes)


class _Rows:
    """Entries, with what a message needs to point at them."""

    def __init__(self, indices: np.ndarray, values: np.ndarray, lines: Any, base: int) -> None:
        self.indices, self.values, self.base = indices, np.asarray(values, float), base
        self.lines = lines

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
        if distinct(self.indices):
            return
        first, member = group(self.indices)
        differs = self.values != self.values[first[member]]
        if differs.any():
            later = np.argmax(differs)
            raise self.conflict(first[member[later]], later, "; keep one, or add them up")
        reading.doubt(
            f"repeated rows count once, and are not added ({len(member) - len(first)} dropped)"
        )
        keep = np.sort(first)
        self.indices, self.values = self.indices[keep], self.values[keep]
        self.lines = None if self.lines is None else np.asarray(self.lines)[keep]
