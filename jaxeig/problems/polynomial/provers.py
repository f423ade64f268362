"""The provers for a sum of forms, in order of cost.

Terms of one parity are a single form on the sphere, and get its relaxation. Both parities take
that of `bounds/mixed.py`. Degree 2 needs neither: `bounds/majorant.py` is exact there.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxeig.bounds import lifts, majorant, mixed, relaxation
from jaxeig.engine.problem import Options, Proof, Prover, Tolerance
from jaxeig.engine.stages import stage
from jaxeig.problems import relaxing
from jaxeig.problems.sphere.provers import closed_form
from jaxeig.solvers import regimes
from jaxeig.solvers.newton import Point
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.conversions import convert
from jaxeig.tensors.packed import Packed, unfolded
from jaxeig.tensors.polynomial import Homogenised

Terms = tuple[AbstractTensor, ...]


class ScaledTerms(NamedTuple):
    form: Homogenised  # without the constant
    start: Array | None
    offset: Array  # the constant, signed and scaled


def fits(terms: Terms) -> bool:
    """Whether a relaxation is of use, and within its size limit."""
    if _degree(terms) <= 2 or not all(map(convert.can_pack, terms)):
        return False
    return _levels(terms)[0].side <= relaxation.MAX_SIDE


def cheap(work: ScaledTerms, terms: Terms, options: Options) -> Iterator[Prover]:
    """`terms` are the caller's, whose storages decide what fits."""
    small = fits(terms)
    chosen = [Prover("rows", functools.partial(_by_rows, work, small=small))]
    if majorant.can_factor(terms):
        chosen.append(Prover("majorant", functools.partial(_by_factoring, work, small=small)))
    relaxed = []
    if small and (is_odd := _degree(terms) % 2 and not _is_mixed(terms)):
        relaxed.append(Prover("multiplier", functools.partial(_of_one_form, work), width=None))
    if small and _splits(terms):
        relaxed.append(relaxing.first_splitting(work.form, _levels(terms)[0], options))
    elif small and not is_odd:
        relaxed.append(relaxing.splitting_prover(work.form, _levels(terms)[0], 0))
    packed = all(isinstance(term, Packed) for term in work.form.terms)
    return iter(relaxed + chosen if packed else chosen + relaxed)


def thorough(
    work: ScaledTerms, terms: Terms, options: Options, after_cheap: bool
) -> Iterator[Prover]:
    """Those that minimise the bound."""
    if fits(terms) and options.certify != "full":
        yield from relaxing.for_a_tolerance(work.form, _levels(terms)[0], options)
    elif fits(terms):
        splits_first = not (after_cheap and _splits(terms))
        yield from relaxing.provers(work.form, _levels(terms), splits_first)


@stage
def norm(work: ScaledTerms, point: Point | None) -> Array:
    """The largest term, for the tolerance: in the Frobenius norm, or else at the point.

    A grid's Frobenius norms would make the tolerance far too lax.
    """
    terms = work.form.terms
    sizes = [ops.norm(t) if point is None else jnp.abs(ops.value(t, point.vector)) for t in terms]
    return jnp.max(jnp.stack([jnp.abs(work.offset), *sizes]))


@stage
def _by_rows(work: ScaledTerms, point: Point, tolerance: Tolerance, *, small: bool) -> Proof:
    return Proof(majorant.by_rows(work.form.terms, point.vector, small), dict(point=point.vector))


@stage
def _by_factoring(work: ScaledTerms, point: Point, tolerance: Tolerance, *, small: bool) -> Proof:
    slack = tolerance.at(point.value) / 8
    bound = majorant.by_factoring(work.form.terms, point.vector, small, slack)
    return Proof(bound, dict(point=point.vector))


@stage
def _of_one_form(work: ScaledTerms, point: Point, tolerance: Tolerance) -> Proof:
    form, error = lifts.collected(work.form.terms, _degree(work.form.terms))
    proof = closed_form(unfolded(form), point, tolerance)
    return proof._replace(bound=proof.bound + error)


def _splits(terms: Terms) -> bool:
    return regimes.always_splits(_levels(terms)[0].side)


def _degree(terms: Terms) -> int:
    return max(term.order for term in terms)


def _is_mixed(terms: Terms) -> bool:
    return len({term.order % 2 for term in terms}) > 1


def _levels(terms: Terms) -> Sequence[relaxation.Space]:
    if not _is_mixed(terms):
        return lifts.levels(_degree(terms), terms[0].dim)
    return [mixed.Mixed((_degree(terms) + 1) // 2 + level, terms[0].dim) for level in range(2)]
