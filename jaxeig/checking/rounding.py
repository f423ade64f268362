"""Allowances for the checker's own rounding, and spectra that include them.

Every input is first scaled to order one by a power of two. What overflows after that becomes
infinity or NaN, and fails every comparison. What underflows is covered by `UNDERFLOW`.
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np

type Numbers = Any  # a NumPy array

UNDERFLOW = 1e-130  # far above the square root of the least normal number
SUBNORMAL = 1e-300  # the same for one number that is not squared
_RUN = 1024


def gamma(count: Any) -> Any:
    """The relative error of `count` operations, twice over, and of the few that scaled them."""
    return (count + 16) * 2.0**-52


def length(array: Numbers) -> float:
    """At least the Frobenius norm, and within 1e-12 of it."""
    squares = np.abs(np.ravel(array)) ** 2
    if not squares.size:
        return 0.0
    runs = np.add.reduceat(squares, np.arange(0, squares.size, _RUN))
    return math.sqrt(total(runs)) * (1 + gamma(min(squares.size, _RUN)))


def total(array: Numbers) -> float:
    """The sum, rounded once; NaN if it might overflow."""
    return math.fsum(array) if np.abs(array).max(initial=0) < 1e290 else math.nan


def top_eigenvalue(matrix: Numbers) -> float:
    """At least the largest eigenvalue of the Hermitian part."""
    if not (size := length(matrix)) < math.inf:
        return math.inf
    values = np.linalg.eigvalsh((matrix + matrix.conj().T) / 2)
    return float(values[-1] + gamma(4 * len(matrix)) * np.abs(values).max() + gamma(0) * size)


def top_singular(matrix: Numbers) -> float:
    """At least the largest singular value."""
    matrix = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    lost = gamma(2 * matrix.shape[1]) * np.square(length(matrix))
    return math.sqrt(top_eigenvalue(matrix @ matrix.conj().T) + lost)


def normalised(array: Numbers) -> tuple[Numbers, Fraction]:
    """The array with its largest entry between 1/2 and 1, and the power of two taken out."""
    if np.iscomplexobj(array):
        parts, unit = normalised(np.stack([array.real, array.imag]))
        return parts[0] + 1j * parts[1], unit
    top = max(array.max(initial=0), -array.min(initial=0))
    if not np.isfinite(array).all():
        raise FloatingPointError
    exponent = math.frexp(top)[1]
    return _kept(np.ldexp(array, -exponent), array), Fraction(2) ** exponent * bool(top)


def scaled(array: Numbers, factor: float) -> Numbers:
    """factor·array."""
    return array if factor == 1 else _kept(array * factor, array) if factor else 0 * array


def _kept(result: Numbers, source: Numbers) -> Numbers:
    """An entry that has underflowed keeps its sign, and stays apart from a true zero."""
    lost = (result == 0) & (source != 0)
    return np.where(lost, np.copysign(5e-324, result), result) if lost.any() else result


def nearest(number: Fraction) -> float:
    """The nearest float that is not zero, unless the number is, and not infinite."""
    size = float(min(abs(number), Fraction(10) ** 300)) or 5e-324 * bool(number)
    return size if number >= 0 else -size


def below(number: Fraction) -> float:
    """A float that is at most the number."""
    near = nearest(number)
    return near if near <= number else near - gamma(0) * abs(near) - SUBNORMAL


def within(target: float, low: float, high: float, power: float) -> float:
    """A t with t·s^power ≤ target for all s from `low` to `high`."""
    stretch = np.float64(high if target >= 0 else max(low, 0)) ** power
    return float(target / stretch * (1 - np.sign(target) * gamma(4 * power)))
