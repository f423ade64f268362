"""Whether a sum of forms stays below a number on the sphere. Other problems come down to this."""

import contextlib
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from jaxeig.checking import majorant, multiplier, structure, subdivision, sums
from jaxeig.checking.record import Witness, require
from jaxeig.checking.rounding import (
    UNDERFLOW,
    Numbers,
    below,
    gamma,
    nearest,
    normalised,
    top_eigenvalue,
    within,
)
from jaxeig.checking.sums import Sum
from jaxeig.checking.terms import Form, TooLargeError, count, joined


def holds(parts: Sum, bound: Fraction, witness: Witness) -> bool:
    """By the witness's bases and multiplier, or else by a bound that needs no more than a point."""
    forms, unit = sums.in_one_unit(parts)
    if not unit:
        return bound >= 0
    n, basis, subspace = forms[0].dim, witness.basis[:, : witness.rank], witness.subspace
    require(basis.shape[1] == witness.rank <= n and (len(basis) == n or not witness.rank))
    witness = witness._replace(multiplier=witness.multiplier * nearest(witness.scale / unit))
    target = below(bound / unit) - UNDERFLOW
    if subspace.any():
        require(len(subspace) == n >= subspace.shape[1])
        subspace = subspace[:, subspace.any(axis=0)]
        forms, target = _in_core(forms, target, subspace)
        # A basis that only repeats the subspace leaves the core as it is.
        basis = basis[:, :0] if np.array_equal(basis, subspace) else basis
        basis = subspace.T @ basis if basis.size else basis
    if not basis.size:
        return _is_below(forms, target, witness)
    for sign in (1, -1) if len(basis) == basis.shape[1] else ():
        if np.array_equal(basis, sign * np.eye(len(basis))):
            return _is_below([form.times(sign**form.order) for form in forms], target, witness)
    return any(_is_below(*core, witness) for core in _cores(forms, target, basis))


def direction(point: Numbers, dim: int) -> Numbers:
    """A unit vector. Every one gives valid bounds, so a point that does not fit is replaced."""
    x = normalised(point)[0]
    return x / np.linalg.norm(x) if len(x) == dim and x.any() else np.full(dim, dim**-0.5)


def _cores(forms: list[Form], target: float, basis: Numbers) -> Iterator[tuple[list[Form], float]]:
    """A storage's own remainder is cheap. That of its entries is smaller, and the last resort."""
    if not all(form.is_small for form in forms):
        with contextlib.suppress(TooLargeError):
            yield _in_core(forms, target, basis)
    yield _in_core([*sums.expanded(forms)], target, basis)


def _in_core(forms: list[Form], target: float, basis: Numbers) -> tuple[list[Form], float]:
    """The core, and how far it may rise."""
    (n, rank), gram = basis.shape, basis.T @ basis
    lost = gamma(n) * np.trace(gram)
    high, low = top_eigenvalue(gram) + lost, -top_eigenvalue(-gram) - lost if rank == n else 0
    require(high <= 1.02 and len(groups := sums.by_order(forms)) == 1)
    cores, remainders = zip(*(form.project(basis) for form in groups[0]), strict=True)
    rest = target - sum(remainders) * (1 + gamma(len(forms))) - gamma(0) * abs(target)
    return [joined(cores)], within(rest, low, high, forms[0].order / 2)


def _is_below(forms: list[Form], target: float, witness: Witness) -> bool:
    target -= gamma(0) * abs(target)  # for the sums that make each bound
    if witness.degree:
        # A multiplier that is too small is refused before anything is expanded for it.
        require(count(forms[0].dim, max(f.order for f in forms) // 2) <= len(witness.multiplier))
        return multiplier.bound(sums.expanded(forms), witness.degree, witness.multiplier) <= target
    n, x = forms[0].dim, direction(witness.point, forms[0].dim)
    tops = [structure.least(form, x, witness.refined) for form in forms[1:]]
    rest = sum(tops) + gamma(len(tops)) * np.abs(tops).sum()
    if structure.least(forms[0], x, witness.refined, target - rest) <= target - rest:
        return True
    if majorant.applies(forms) and any(top <= target for top in majorant.bounds(forms, x)):
        return True
    fits = n <= subdivision.MAX_DIM and max(form.order for form in forms) <= subdivision.MAX_ORDER
    return fits and subdivision.holds(sums.expanded(forms), target)
