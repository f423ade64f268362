"""Sums of squares for a sum of forms.

Terms of one parity are a single form on the sphere, and get its relaxation. Both parities take
that of `bounds/mixed.py`. Degree 2 needs neither: `bounds/majorant.py` is exact there.
"""

import jax.numpy as jnp
from jax import Array

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig._support.stages import State, Steps, stage, when
from jaxeig.bounds import full, mixed, unfolding
from jaxeig.bounds.stages import is_unproved
from jaxeig.solvers import newton
from jaxeig.tensors import convert
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.packed import unfolded
from jaxeig.tensors.polynomial import Homogenised, orientation

Terms = tuple[AbstractTensor, ...]

_PROOF_STEPS, _SMALL_PROOF_STEPS = 200, 30


def fits(terms: Terms) -> bool:
    """Whether a relaxation is of use, and within its size limit."""
    if _degree(terms) <= 2 or not all(map(convert.can_pack, terms)):
        return False
    if _is_mixed(terms):
        return _space(terms, 0).side <= full.MAX_SIDE
    return full.fits(_degree(terms), terms[0].dim)


def relaxation(terms: Terms) -> Steps:
    """At each level: try to prove the vector in hand, then minimise the bound."""
    if not fits(terms):
        return ()
    writes = "vector value residual converged bound"
    if not _is_mixed(terms):
        return (when(is_unproved, stage(relax_form), writes=writes),)
    steps: Steps = ()
    for level in range(1 + (_space(terms, 1).side <= full.MAX_HIGHER_SIDE)):
        small = _space(terms, level).is_small
        limit = _SMALL_PROOF_STEPS if small else _PROOF_STEPS
        proof = when(is_unproved, stage(multiplier, level=level, limit=limit), writes="bound")
        least = when(is_unproved, stage(relax, level=level), writes=writes)
        # Splitting is not accurate enough alone: a vector that it finds needs its own proof.
        steps += (proof, least) if small else (proof, least, proof)
    return steps


def multiplier(
    work: Homogenised,
    vector: Array,
    value: Array,
    norm: Array,
    bound: Array,
    *,
    level: int = 0,
    limit: int = 0,
) -> State:
    """The multiplier that is aligned with the vector, after up to `limit` steps of splitting."""
    if _is_mixed(work.terms):
        problem = mixed.relaxation(work.terms, _space(work.terms, level))
        top = mixed.prove(problem, vector, value, num.tolerance(value, norm), limit)
    else:
        form, error = mixed.collected(work.terms, _degree(work.terms))
        top = unfolding.fast_bound(unfolded(form), vector, value) + error
    return dict(bound=jnp.fmin(bound, top))


def relax(
    work: Homogenised, vector: Array, value: Array, norm: Array, bound: Array, *, level: int
) -> State:
    problem = mixed.relaxation(work.terms, _space(work.terms, level))
    top, guess = mixed.minimise(problem, value, num.tolerance(value, norm))
    found = newton.polish(work, orientation(work, guess) * guess)
    return _better(work, vector, found, jnp.fmin(bound, top))


def relax_form(work: Homogenised, vector: Array, bound: Array) -> State:
    packed, error = mixed.collected(work.terms, _degree(work.terms))
    form = unfolded(packed)
    x, top = full.full_bound(form, vector, lambda v: newton.polish(form, v)[:2])
    return _better(work, vector, newton.polish(work, x, 0), jnp.fmin(bound, top + error))


def _better(work: Homogenised, vector: Array, found: newton.Polished, bound: Array) -> State:
    old = newton.polish(work, vector, 0)
    best = control.select(found.value > old.value, found, old)._asdict()
    del best["steps"]
    return dict(best, bound=bound)


def _degree(terms: Terms) -> int:
    return max(term.order for term in terms)


def _is_mixed(terms: Terms) -> bool:
    return len({term.order % 2 for term in terms}) > 1


def _space(terms: Terms, level: int) -> mixed.Space:
    return mixed.Space((_degree(terms) + 1) // 2 + level, terms[0].dim)
