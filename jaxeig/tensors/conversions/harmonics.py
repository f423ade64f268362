"""Forms from the coefficients of real spherical harmonics.

On the unit sphere a harmonic of degree l equals the form ‖x‖^(d − l)·r^l·Y of any order d ≥ l of
its parity. Those forms are built in integers, so each entry of the conversion is rounded once.
"""

import functools
import math
from typing import Any

import numpy as np

from jaxeig._support import modes
from jaxeig._support import numerics as num
from jaxeig._support.checks import check_choice
from jaxeig.tensors import parameters
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.packed import Packed
from jaxeig.tensors.polynomial import Polynomial

BASES = "descoteaux07", "descoteaux07-legacy", "tournier07", "tournier07-legacy", "e3nn"
MAX_DEGREE = 16  # each two degrees more double the cancellation among a form's terms


@modes.standard
def from_harmonics(coefficients: Any, basis: str, full: bool = False) -> Packed | Polynomial:
    """The tensor whose form equals a sum of real spherical harmonics on the unit sphere.

    Args:
        coefficients: shape (..., count), by degree l up to 16, and within it by m = −l, …, l.
            Leading axes are batch axes. For "e3nn" it may be an `IrrepsArray`.
        basis: "descoteaux07-legacy" (DIPY's models), "descoteaux07" (DIPY with `legacy=False`),
            "tournier07" (MRtrix3), "tournier07-legacy" (MRtrix 0.2), or "e3nn" (as e3nn-jax's
            `to_s2grid` by default). The coefficients do not show which, so there is no default.
        full: whether odd degrees are listed too. For "e3nn" they always are.

    Returns:
        For even degrees, a `Packed` whose order is the highest degree (2 for a constant). For all
        degrees, a `Polynomial` of a constant, an even form and an odd form.

    Example:
        >>> import jaxeig
        >>> tensor = jaxeig.from_harmonics([0.0, 0, 0, 1, 0, 0], "tournier07")  # l = 2, m = 0
        >>> tensor.order, round(float(jaxeig.solve(tensor).value), 4)  # √(5/4π), at the poles
        (2, 0.6308)
    """
    check_choice("basis", basis, BASES)
    check_choice("full", full, (False, True))
    full = full or basis == "e3nn"
    parameters.warn_if_dropped(coefficients, "a form")
    irreps = getattr(coefficients, "irreps", None)
    array = num.as_real(coefficients if irreps is None else coefficients.array, "coefficients")
    degrees = _degrees(array.shape, full) if irreps is None else _irreps_degrees(irreps, basis)

    def form(kept: list[int]) -> Packed:
        order = max(kept, default=0) or 2
        rows = [_entries(basis, each, order, each in kept) for each in degrees]
        return Packed(num.dot(array, np.concatenate(rows).astype(array.dtype)), order, 3)

    if not full:
        return form(degrees)
    parts = [[each for each in degrees if each and each % 2 == parity] for parity in (0, 1)]
    means = [np.full(2 * each + 1, 0 if each else _factor(basis, 0, 0)) for each in degrees]
    constant = num.dot(array, np.concatenate(means).astype(array.dtype))
    return Polynomial([form(part) for part in parts if part] or [form([])], constant)


def _degrees(shape: tuple[int, ...], full: bool) -> list[int]:
    """The degrees that the last axis holds."""
    even, every = (
        {sum(2 * each + 1 for each in range(0, top + 1, step)): top for top in range(0, 99, step)}
        for step in (2, 1)
    )
    tops, count = every if full else even, shape[-1] if shape else 0
    if count in tops:
        return _limited(list(range(0, tops[count] + 1, 1 if full else 2)))
    lengths = ", ".join(str(length) for length, top in tops.items() if top <= MAX_DEGREE)
    if count in even:
        advice = "that fits even degrees alone, which need full=False and a basis other than 'e3nn'"
    elif count in every:
        advice = "if odd degrees are among them, pass full=True"
    else:
        advice = "put the coefficients on the last axis"
    raise ValueError(
        f"coefficients has shape {shape}, but {'all' if full else 'the even'} degrees up to some "
        f"degree number {lengths}; {advice}"
    )


def _irreps_degrees(irreps: Any, basis: str) -> list[int]:
    if basis != "e3nn":
        raise ValueError(f"an IrrepsArray is in the basis 'e3nn', not {basis!r}; pass that")
    degrees = [irrep.l for copies, irrep in irreps for _ in range(copies)]
    if not degrees or len(set(degrees)) < len(degrees):
        raise ValueError(
            f"the irreps {irreps} are not one signal; pass each degree at most once, "
            "and move copies to a batch axis with mul_to_axis()"
        )
    return _limited(degrees)


def _limited(degrees: list[int]) -> list[int]:
    if max(degrees) > MAX_DEGREE:
        raise ValueError(
            f"the coefficients reach degree {max(degrees)}, and the limit is {MAX_DEGREE}; "
            "leave out the higher degrees"
        )
    return degrees


@functools.cache
def _entries(basis: str, degree: int, order: int, kept: bool) -> np.ndarray:
    """The distinct entries of each harmonic of one degree, as rows; zeros unless it is kept."""
    indices = monomials.tuples(3, order)
    rows = np.zeros((2 * degree + 1, len(indices)))
    # e3nn's polar axis is y, and its azimuth runs from z towards x.
    a, b = (np.sum(indices == axis, axis=1) for axis in ((2, 0) if basis == "e3nn" else (0, 1)))
    for m in range(-degree, degree + 1) if kept else ():
        sine = m > 0 if basis.startswith("descoteaux07") else m < 0
        coefficients = _solid(degree, abs(m), sine, order)[a, b].astype(float)
        rows[degree + m] = _factor(basis, degree, m) * coefficients
    return rows / monomials.orderings(indices)


def _factor(basis: str, degree: int, m: int) -> float:
    """What turns `_solid` into a function of the basis."""
    size = abs(m)
    square = (2 * degree + 1) * math.factorial(degree - size) / math.factorial(degree + size)
    square *= 2 if m and basis != "tournier07-legacy" else 1
    square /= 1 if basis == "e3nn" else 4 * math.pi
    # The Condon–Shortley phase, which Y(l, m) has for m > 0 alone.
    phase = basis != "e3nn" and not (basis == "descoteaux07" and m < 0)
    return (-1) ** (size * phase) * math.sqrt(square) / 2**degree


def _solid(degree: int, m: int, sine: bool, order: int) -> np.ndarray:
    """2^l·Pₗ⁽ᵐ⁾(z) times a part of (x + iy)^m, as a form: its coefficient of xᵃyᵇ is at [a, b]."""
    wave = np.zeros((order + 1, order + 1), object)
    for b in range(sine, m + 1, 2):
        wave[m - b, b] = (-1) ** (b // 2) * math.comb(m, b)
    total = 0 * wave
    for k in reversed(range((order - m) // 2 + 1)):  # Horner's rule in x² + y² + z²
        before = total.copy()
        total[2:] += before[:-2]
        total[:, 2:] += before[:, :-2]
        if (j := k - (order - degree) // 2) >= 0:
            legendre = (-1) ** j * math.comb(degree, j) * math.comb(2 * degree - 2 * j, degree)
            total += legendre * math.perm(degree - 2 * j, m) * wave
    return total
