"""The search and the provers in two and three dimensions, for one form or a sum of forms."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.bounds import mixed, quartic, subdivision, unfolding
from jaxeig.engine.problem import Options, Proof, Prover
from jaxeig.engine.stages import stage
from jaxeig.linalg import spectral
from jaxeig.solvers import grid, regimes
from jaxeig.solvers.auto import Auto
from jaxeig.solvers.newton import Point
from jaxeig.tensors import horner, monomials, ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.packed import Packed, unfolded
from jaxeig.tensors.polynomial import Homogenised


class Forms(NamedTuple):
    """One form, or one of each parity, whose sum on the sphere is the objective."""

    parts: tuple[Packed, ...]
    norm: Array  # of the largest term
    # For a polynomial alone:
    offset: Array | None = None  # its constant
    error: Array | None = None  # how far the parts may be from its terms


def covers(terms: Sequence[AbstractTensor]) -> bool:
    packed = all(isinstance(term, Packed) for term in terms)
    return packed and regimes.uses_grid(max(term.order for term in terms), terms[0].dim)


@stage
def by_parity(polynomial: Homogenised, offset: Array) -> Forms:
    """Powers of ‖x‖² make one form of the even terms, and one of the odd."""
    groups = [[term for term in polynomial.terms if term.order % 2 == odd] for odd in (0, 1)]
    parts, errors = zip(
        *(mixed.collected(g, max(2 + g[0].order % 2, *(t.order for t in g))) for g in groups if g),
        strict=True,
    )
    norm = jnp.max(jnp.stack([ops.norm(term) for term in polynomial.terms]))
    return Forms(parts, norm, offset, sum(errors[1:], errors[0]))


@stage
def search(forms: Forms, start: Array | None) -> Point:
    return _with_residual(forms, grid.search(forms.parts, forms.norm, start))


def provers(forms: Forms, options: Options) -> Iterator[Prover]:
    form = forms.parts[0]
    if len(forms.parts) == 1 and form.dim == 3 and form.order % 2 == 0:
        if form.order == 4:
            yield Prover("quartic", functools.partial(_quartic, forms))
        if form.order > 4 or form.dtype == np.float64:  # else even a flat region has few cells
            yield Prover("unfolding", functools.partial(_unfolding, forms))
    # A caller who turns the search off, or picks a solver, wants the maximum that this reaches.
    searches = isinstance(options.solver, Auto) and options.num_starts != 0
    moves = searches or options.certify == "full"
    # With `applies` the members go in small groups, so a slow one holds up few others.
    always: Any = np.ones((), bool)
    yield Prover("subdivision", functools.partial(_subdivide, forms, moves=moves), always, moves)


@stage
def _quartic(forms: Forms, point: Point) -> Proof:
    ceiling = point.value + subdivision.SLACK * _tolerance(forms, point.value)
    shown = quartic.is_ceiling(forms.parts[0], point.vector, ceiling, ops.norm(forms.parts[0]))
    return Proof(_with_error(forms, jnp.where(shown, ceiling, jnp.inf)))


@stage
def _unfolding(forms: Forms, point: Point) -> Proof:
    """For a constant less a sum of even powers, whose maximum is too flat to subdivide."""
    form, value = unfolded(forms.parts[0]), point.value
    n, d = form.dim, form.order
    weights = monomials.weights(n, d // 2)
    sphere = (
        np.outer(weights, weights) * monomials.sphere(n, d)[monomials.products(n, *[d // 2] * 2)]
    )
    null = np.eye(len(sphere)) - sphere  # a multiplier of the zero form
    multiplier = form.matrix + value * null.astype(form.dtype)
    bound = spectral.top_bound(multiplier, value, _tolerance(forms, value) / 8, 0)
    size = ops.norm(form) + jnp.abs(value) * float(np.linalg.norm(null))
    bound += unfolding.fold_rounding(form) * size
    return Proof(_with_error(forms, bound), dict(multiplier=multiplier))


@stage
def _subdivide(forms: Forms, point: Point, *, moves: bool) -> Proof:
    objective = subdivision.of_forms(forms.parts)
    tolerance = functools.partial(_tolerance, forms)
    bound, x, higher = subdivision.bound(objective, point.value, tolerance)
    # `verify` subdivides again, and needs room above a higher point too.
    if not moves:
        return Proof(_with_error(forms, bound + jnp.where(higher, tolerance(bound), 0)))
    for odd in (part for part in forms.parts if part.order % 2):
        x = jnp.where(horner.evaluate(horner.coefficients(odd), x, odd.order) < 0, -x, x)
    found = _with_residual(forms, grid.polish(forms.parts, forms.norm, x, higher))
    aim = jnp.where(higher, found.value + subdivision.SLACK * tolerance(found.value), bound)
    return Proof(_with_error(forms, jnp.maximum(bound, aim)), None, found)


def _tolerance(forms: Forms, value: Array) -> Array:
    if forms.offset is None:
        return num.tolerance(value, forms.norm)
    return num.tolerance(value + forms.offset, jnp.maximum(forms.norm, jnp.abs(forms.offset)))


def _with_error(forms: Forms, bound: Array) -> Array:
    return bound if forms.error is None else bound + forms.error


def _with_residual(forms: Forms, point: Point) -> Point:
    """A polynomial's is that of `Homogenised`, whose order is even."""
    degree = max(part.order for part in forms.parts)
    if forms.offset is None or degree % 2 == 0:
        return point
    return point._replace(residual=point.residual * (degree / (degree + 1)))
