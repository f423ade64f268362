"""The provers for a sum of forms, in order of cost.

Terms of one parity are a single form on the sphere, and get its relaxation. Both parities take
that of `bounds/mixed.py`. Degree 2 needs neither: `bounds/majorant.py` is exact there.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.bounds import lifts, majorant, mixed, relaxation
from jaxeig.engine.problem import Proof, Prover
from jaxeig.engine.stages import stage
from jaxeig.problems import relaxing
from jaxeig.problems.sphere import provers as of_one_form
from jaxeig.solvers.newton import Point
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.conversions import convert
from jaxeig.tensors.packed import Packed, unfolded
from jaxeig.tensors.polynomial import Homogenised

Terms = tuple[AbstractTensor, ...]


class Work(NamedTuple):
    form: Homogenised  # without the constant
    start: Array | None
    offset: Array  # the constant, signed and scaled


def fits(terms: Terms) -> bool:
    """Whether a relaxation is of use, and within its size limit."""
    if _degree(terms) <= 2 or not all(map(convert.can_pack, terms)):
        return False
    return _levels(terms)[0].side <= relaxation.MAX_SIDE


def cheap(work: Work, terms: Terms, keep: bool) -> Iterator[Prover]:
    """`terms` are the caller's, whose storages decide what fits."""
    small = fits(terms)
    chosen = [Prover("rows", functools.partial(_by_rows, work, small=small))]
    if majorant.can_factor(terms):
        chosen.append(Prover("majorant", functools.partial(_by_factoring, work, small=small)))
    if small:
        packed = all(isinstance(term, Packed) for term in work.form.terms)
        prove: Any = functools.partial(_multiplier, work, keep=keep)
        if _is_mixed(terms):
            aligned: Any = dict(space=_levels(terms)[0], level=0, search=False)
            prove = functools.partial(relaxing.prove, work.form, work.offset, **aligned)
        chosen.insert(0 if packed else len(chosen), Prover("multiplier", prove))
    return iter(chosen)


def thorough(work: Work, terms: Terms) -> Iterator[Prover]:
    return relaxing.provers(work.form, _levels(terms) if fits(terms) else [], work.offset)


@stage
def norm(work: Work, point: Point, *, small: bool) -> Array:
    """The largest term, for the tolerance. A grid's Frobenius norms would make that far too lax."""
    terms = work.form.terms
    sizes = [ops.norm(t) if small else jnp.abs(ops.value(t, point.vector)) for t in terms]
    return jnp.max(jnp.stack([jnp.abs(work.offset), *sizes]))


@stage
def _by_rows(work: Work, point: Point, *, small: bool) -> Proof:
    return Proof(majorant.by_rows(work.form.terms, point.vector, small), dict(point=point.vector))


@stage
def _by_factoring(work: Work, point: Point, *, small: bool) -> Proof:
    slack = num.tolerance(point.value + work.offset, norm(work, point, small=small)) / 8
    bound = majorant.by_factoring(work.form.terms, point.vector, small, slack)
    return Proof(bound, dict(point=point.vector))


@stage
def _multiplier(work: Work, point: Point, *, keep: bool) -> Proof:
    form, error = lifts.collected(work.form.terms, _degree(work.form.terms))
    proof = of_one_form.multiplier(unfolded(form), point, keep=keep)
    return proof._replace(bound=proof.bound + error)


def _degree(terms: Terms) -> int:
    return max(term.order for term in terms)


def _is_mixed(terms: Terms) -> bool:
    return len({term.order % 2 for term in terms}) > 1


def _levels(terms: Terms) -> Sequence[relaxation.Space]:
    if not _is_mixed(terms):
        return lifts.levels(_degree(terms), terms[0].dim)
    return [mixed.Mixed((_degree(terms) + 1) // 2 + level, terms[0].dim) for level in range(2)]
