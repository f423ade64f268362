"""The search and the provers in two and three dimensions, for one form or a sum of forms."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.bounds import flat, lifts, quartic, subdivision
from jaxeig.engine.problem import Estimate, Options, Proof, Prover
from jaxeig.engine.solve import with_proofs
from jaxeig.engine.stages import choose, stage
from jaxeig.solvers import grid, regimes
from jaxeig.solvers.auto import Auto
from jaxeig.solvers.newton import Point
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.kernels import horner
from jaxeig.tensors.packed import Packed
from jaxeig.tensors.polynomial import Homogenised


class Forms(NamedTuple):
    """One form, or one of each parity, whose sum on the sphere is the objective."""

    parts: tuple[Packed, ...]
    norm: Array  # of the largest term, the constant apart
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
        *(lifts.collected(g, max(2 + g[0].order % 2, *(t.order for t in g))) for g in groups if g),
        strict=True,
    )
    norm = jnp.max(jnp.stack([ops.norm(term) for term in polynomial.terms]))
    return Forms(parts, norm, offset, sum(errors[1:], errors[0]))


def searches(terms: Sequence[AbstractTensor], options: Options) -> bool:
    """Whether `solve` is to be used. With another solver, or no search, its point stays."""
    return covers(terms) and isinstance(options.solver, Auto) and options.num_starts != 0


def solve(forms: Forms, start: Array | None, options: Options) -> Estimate:
    """The search and the proofs. A higher point that a proof meets replaces the search's."""
    starts, finite = _starts(forms, start)
    estimate = Estimate(_climb(forms, starts, finite), forms.norm)
    if not options.certify:
        return estimate
    estimate = with_proofs(estimate, provers(forms, True), forms.offset, options.keep_proofs)
    # With the shapes of the first climb this compiles nothing new, and most often takes no step.
    starts, rough = _restart(estimate.point, starts)
    return estimate._replace(point=choose(rough, _climb(forms, starts, rough), estimate.point))


@stage
def _starts(forms: Forms, start: Array | None) -> tuple[Array, Array]:
    starts = grid.starts(forms.parts)
    return starts if start is None else jnp.column_stack([starts, start]), jnp.isfinite(forms.norm)


@stage
def _restart(point: Point, like: Array) -> tuple[Array, Array]:
    rough = jnp.isinf(point.residual) & jnp.isfinite(point.value)
    return jnp.broadcast_to(point.vector[:, None], like.shape), rough


@stage
def _climb(forms: Forms, starts: Array, wanted: Array) -> Point:
    point = grid.climb(forms.parts, forms.norm, starts, wanted)
    degree = max(part.order for part in forms.parts)
    if forms.offset is None or degree % 2 == 0:
        return point
    # A polynomial's residual is that of `Homogenised`, whose order is even.
    return point._replace(residual=point.residual * (degree / (degree + 1)))


def provers(forms: Forms, moves: bool = False) -> Iterator[Prover]:
    """With `moves`, the subdivision hands back any higher point, not polished."""
    form = forms.parts[0]
    if len(forms.parts) == 1 and form.dim == 3 and form.order % 2 == 0:
        if form.order == 4:
            yield Prover("quartic", functools.partial(_quartic, forms))
        if form.order > 4 or form.dtype == np.float64:  # else even a flat region has few cells
            yield Prover("unfolding", functools.partial(_unfolding, forms))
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
    slack = _tolerance(forms, point.value) / 4
    bound, multiplier = flat.proof(forms.parts[0], point.value, slack)
    return Proof(_with_error(forms, bound), dict(multiplier=multiplier))


@stage
def _subdivide(forms: Forms, point: Point, *, moves: bool) -> Proof:
    objective = subdivision.of_forms(forms.parts)
    tolerance = functools.partial(_tolerance, forms)
    bound, x, value = subdivision.bound(objective, point.value, tolerance)
    for odd in (part for part in forms.parts if part.order % 2):
        x = jnp.where(horner.evaluate(horner.coefficients(odd), x, odd.order) < 0, -x, x)
    found = point._replace(vector=x, value=value, residual=jnp.full_like(value, jnp.inf))
    return Proof(_with_error(forms, bound), None, found if moves else None)


def _tolerance(forms: Forms, value: Array) -> Array:
    if forms.offset is None:
        return num.tolerance(value, forms.norm)
    return num.tolerance(value + forms.offset, jnp.maximum(forms.norm, jnp.abs(forms.offset)))


def _with_error(forms: Forms, bound: Array) -> Array:
    return bound if forms.error is None else bound + forms.error
