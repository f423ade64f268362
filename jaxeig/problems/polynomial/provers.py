"""The provers for a sum of forms, in order of cost.

Terms of one parity are a single form on the sphere, and get its relaxation. Both parities take
that of `bounds/mixed.py`. Degree 2 needs neither: `bounds/majorant.py` is exact there.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.bounds import full, majorant, mixed, unfolding
from jaxeig.engine.problem import Proof, Prover
from jaxeig.engine.stages import stage
from jaxeig.problems.sphere import provers as one_form
from jaxeig.solvers import newton
from jaxeig.solvers.newton import Point
from jaxeig.tensors import convert, ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.packed import Packed, unfolded
from jaxeig.tensors.polynomial import Homogenised, orientation

Terms = tuple[AbstractTensor, ...]

_PROOF_STEPS, _SMALL_PROOF_STEPS = 200, 30


class Work(NamedTuple):
    form: Homogenised  # without the constant
    start: Array | None
    offset: Array  # the constant, signed and scaled


def fits(terms: Terms) -> bool:
    """Whether a relaxation is of use, and within its size limit."""
    if _degree(terms) <= 2 or not all(map(convert.can_pack, terms)):
        return False
    if _is_mixed(terms):
        return _space(terms, 0).side <= full.MAX_SIDE
    return full.fits(_degree(terms), terms[0].dim)


def cheap(work: Work, terms: Terms) -> Iterator[Prover]:
    """`terms` are the caller's, whose storages decide what fits."""
    small = fits(terms)
    chosen = [Prover("rows", functools.partial(_by_rows, work, small=small))]
    if majorant.can_factor(terms):
        chosen.append(Prover("majorant", functools.partial(_by_factoring, work, small=small)))
    if small:
        packed = all(isinstance(term, Packed) for term in work.form.terms)
        prover = Prover("multiplier", functools.partial(_multiplier, work, level=0, limit=0))
        chosen.insert(0 if packed else len(chosen), prover)
    return iter(chosen)


def thorough(work: Work, terms: Terms) -> Iterator[Prover]:
    """At each level: try to prove the point in hand, then minimise the bound."""
    if not fits(terms):
        return
    if not _is_mixed(terms):
        yield Prover("relaxation", functools.partial(_relax_form, work), moves=True)
        return
    for level in range(1 + (_space(terms, 1).side <= full.MAX_HIGHER_SIDE)):
        small = _space(terms, level).is_small
        limit = _SMALL_PROOF_STEPS if small else _PROOF_STEPS
        prove = functools.partial(_multiplier, work, level=level, limit=limit)
        yield Prover(f"splitting {level}", prove)
        yield Prover(
            f"relaxation {level}", functools.partial(_relax, work, level=level), moves=True
        )
        if not small:  # splitting is not accurate enough alone: a point that it finds needs a proof
            yield Prover(f"splitting {level}", prove)


@stage
def norm(work: Work, point: Point, *, small: bool) -> Array:
    """The largest term, for the tolerance. A grid's Frobenius norms would make that far too lax."""
    terms = work.form.terms
    sizes = [ops.norm(t) if small else jnp.abs(ops.value(t, point.vector)) for t in terms]
    return jnp.max(jnp.stack([jnp.abs(work.offset), *sizes]))


def _tolerance(work: Work, point: Point, small: bool = True) -> Array:
    return num.tolerance(point.value + work.offset, norm(work, point, small=small))


@stage
def _by_rows(work: Work, point: Point, *, small: bool) -> Proof:
    return Proof(majorant.by_rows(work.form.terms, point.vector, small))


@stage
def _by_factoring(work: Work, point: Point, *, small: bool) -> Proof:
    slack = _tolerance(work, point, small) / 8
    return Proof(majorant.by_factoring(work.form.terms, point.vector, small, slack))


@stage
def _multiplier(work: Work, point: Point, *, level: int, limit: int) -> Proof:
    """The multiplier that is aligned with the point, after up to `limit` steps of splitting."""
    terms, (x, value, *_) = work.form.terms, point
    if _is_mixed(terms):
        problem = mixed.relaxation(terms, _space(terms, level))
        return Proof(mixed.prove(problem, x, value, _tolerance(work, point), limit))
    form, error = mixed.collected(terms, _degree(terms))
    return Proof(unfolding.fast_bound(unfolded(form), x, value) + error)


@stage
def _relax(work: Work, point: Point, *, level: int) -> Proof:
    form = work.form
    problem = mixed.relaxation(form.terms, _space(form.terms, level))
    top, guess = mixed.minimise(problem, point.value, _tolerance(work, point))
    return Proof(top, None, newton.polish(form, orientation(form, guess) * guess))


@stage
def _relax_form(work: Work, point: Point) -> Proof:
    packed, error = mixed.collected(work.form.terms, _degree(work.form.terms))
    top, witness, found = one_form.relaxation(unfolded(packed), point, tried=False)
    assert found is not None
    return Proof(top + error, witness, newton.polish(work.form, found.vector, 0))


def _degree(terms: Terms) -> int:
    return max(term.order for term in terms)


def _is_mixed(terms: Terms) -> bool:
    return len({term.order % 2 for term in terms}) > 1


def _space(terms: Terms, level: int) -> mixed.Space:
    return mixed.Space((_degree(terms) + 1) // 2 + level, terms[0].dim)
