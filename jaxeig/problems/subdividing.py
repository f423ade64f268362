"""The search and the provers in two and three dimensions, for one form or a sum of forms."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control
from jaxeig.bounds import flat, lifts, quartic, subdivision
from jaxeig.engine.problem import Candidate, Proof, Prover, Tolerance
from jaxeig.engine.stages import stage
from jaxeig.problems import relaxing
from jaxeig.solvers import grid, regimes
from jaxeig.solvers.newton import Point
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.kernels import horner
from jaxeig.tensors.packed import Packed
from jaxeig.tensors.polynomial import Homogenised

_NEARLY_FLAT = 1e-3  # of the norm


class Forms(NamedTuple):
    """One form, or one of each parity, whose sum on the sphere is the objective."""

    parts: tuple[Packed, ...]
    norm: Array  # of the largest term, the constant apart
    error: Array | None = None  # for a polynomial: how far the parts may be from its terms


def covers(terms: Sequence[AbstractTensor]) -> bool:
    packed = all(isinstance(term, Packed) for term in terms)
    return packed and regimes.uses_grid(max(term.order for term in terms), terms[0].dim)


@stage
def by_parity(polynomial: Homogenised) -> Forms:
    """Powers of ‖x‖² make one form of the even terms, and one of the odd."""
    groups = [[term for term in polynomial.terms if term.order % 2 == odd] for odd in (0, 1)]
    parts, errors = zip(
        *(lifts.collected(g, max(2 + g[0].order % 2, *(t.order for t in g))) for g in groups if g),
        strict=True,
    )
    norm = jnp.max(jnp.stack([ops.norm(term) for term in polynomial.terms]))
    return Forms(parts, norm, sum(errors[1:], errors[0]))


@stage
def starts(forms: Forms, start: Array | None) -> Array:
    """The best points of the grid, and any of the caller's, as columns."""
    found = grid.starts(forms.parts)
    return found if start is None else jnp.column_stack([found, start])


@stage
def climb(forms: Forms, candidate: Candidate) -> Point:
    """The polish for those columns."""
    wanted = candidate.wanted & jnp.isfinite(forms.norm)
    point = grid.climb(forms.parts, forms.norm, candidate.vector, wanted)
    point = point._replace(steps=(candidate.steps + point.steps).astype(jnp.int32))
    degree = max(part.order for part in forms.parts)
    if forms.error is None or degree % 2 == 0:
        return point
    # A polynomial's residual is that of `Homogenised`, whose order is even.
    return point._replace(residual=point.residual * (degree / (degree + 1)))


def provers(forms: Forms, moves: bool) -> Iterator[Prover]:
    """With `moves`, the subdivision hands back any higher point that it meets."""
    form = forms.parts[0]
    if len(forms.parts) == 1 and form.dim == 3 and form.order % 2 == 0:
        if form.order == 4:
            yield Prover("quartic", functools.partial(_quartic, forms), width=None)
        if form.order > 4 or form.dtype == np.float64:  # else even a flat region has few cells
            width = None if form.order > 4 else control.FEW
            yield Prover("unfolding", functools.partial(_unfolding, forms), width=width)
        space = lifts.Form(form.order, 3)
        if form.dtype == np.float64 and forms.error is None and space.is_small:
            # Slight noise on such a form would take the subdivision a million cells.
            (minimiser,) = relaxing.provers(form, [space], splits_first=False)
            is_flat = functools.partial(_is_nearly_flat, form)
            yield minimiser._replace(method="flat", applies=is_flat, moves=moves, width=1)
    # With `applies` the members go in small groups, so a slow one holds up few others.
    always: Any = np.ones((), bool)
    yield Prover("subdivision", functools.partial(_subdivide, forms), lambda *_: always, moves)


@stage
def _quartic(forms: Forms, point: Point, tolerance: Tolerance) -> Proof:
    ceiling = point.value + subdivision.SLACK * tolerance.at(point.value)
    shown = quartic.is_ceiling(forms.parts[0], point.vector, ceiling, ops.norm(forms.parts[0]))
    return Proof(_with_error(forms, jnp.where(shown, ceiling, jnp.inf)))


@stage
def _unfolding(forms: Forms, point: Point, tolerance: Tolerance) -> Proof:
    bound, multiplier = flat.proof(forms.parts[0], point.value, tolerance.at(point.value) / 4)
    return Proof(_with_error(forms, bound), dict(multiplier=multiplier))


@stage
def _is_nearly_flat(form: Packed, point: Point, tolerance: Tolerance) -> Array:
    return jnp.isfinite(flat.proof(form, point.value, _NEARLY_FLAT * tolerance.norm)[0])


@stage
def _subdivide(forms: Forms, point: Point, tolerance: Tolerance) -> Proof:
    objective = subdivision.of_forms(forms.parts)
    bound, x, value = subdivision.bound(objective, point.value, tolerance.at)
    for odd in (part for part in forms.parts if part.order % 2):
        x = jnp.where(horner.evaluate(horner.coefficients(odd), x, odd.order) < 0, -x, x)
    return Proof(_with_error(forms, bound), None, Candidate(x, jnp.int32(0), value > point.value))


def _with_error(forms: Forms, bound: Array) -> Array:
    return bound if forms.error is None else bound + forms.error
