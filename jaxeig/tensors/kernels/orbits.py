"""Equal rows of indices, and rows that are permutations of one another. Plain NumPy."""

import numpy as np

from jaxeig.tensors.kernels.monomials import orderings

# Permutations this close, relative to the largest entry, differ by the writer's rounding.
_ROUNDING = 1e-14


def _keys(indices: np.ndarray) -> np.ndarray:
    """One integer for each row, which sorts as the rows do."""
    key = np.zeros(len(indices), np.int64)
    for column in indices.T:
        size = int(column.max(initial=0)) + 1
        if (int(key.max(initial=0)) + 1) * size >= 2**63:
            key = np.unique(key, return_inverse=True)[1]
        key = key * size + column
    return key


def distinct(indices: np.ndarray) -> bool:
    """Whether no two rows of `indices` (E, d) are equal."""
    key = np.sort(_keys(indices))
    return bool((key[1:] != key[:-1]).all())


def group(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of equal rows, and for every row the number of its set."""
    key = _keys(indices)
    by_key = np.argsort(key)  # several times as quick as the stable sort of `np.unique`
    opens = np.diff(key[by_key], prepend=-1) != 0
    member = np.empty_like(by_key)
    member[by_key] = np.cumsum(opens) - 1
    return np.minimum.reduceat(by_key, np.flatnonzero(opens)), member


class Orbits:
    """Distinct entries, gathered into sets that are permutations of one another.

    Attributes:
        first, indices: for each set, its first row and its sorted indices.
        count, size: how many of its permutations are listed, and how many there are.
        differs, partial: whether their values differ, and whether some that matter are absent.
    """

    def __init__(self, indices: np.ndarray, values: np.ndarray, exact: bool = False) -> None:
        ordered = np.sort(indices, axis=1)
        self.first, self._member = group(ordered)
        self.indices = ordered.take(self.first, axis=0)
        self.count = np.bincount(self._member, minlength=len(self.first))
        self.size = orderings(self.indices)
        leading = values[self.first]
        slack = 0 if exact else _ROUNDING * np.max(np.abs(values), initial=0)
        self._apart = ~(np.abs(values / 2 - leading[self._member] / 2) <= slack / 2)
        self.differs = np.bincount(self._member, self._apart, len(self.first)) > 0
        self.partial = (self.count < self.size - 0.5) & ((np.abs(leading) > 0) | self.differs)

    @property
    def symmetric(self) -> bool:
        """Whether the entries, each standing for itself, make a symmetric tensor."""
        return not (self.differs.any() or self.partial.any())

    def conflicting(self) -> tuple[int, int]:
        """Two rows that are permutations of one another and have different values."""
        later = int(np.argmax(self._apart))
        return int(self.first[self._member[later]]), later
