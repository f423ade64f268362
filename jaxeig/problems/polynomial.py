"""Mixed degree: the extreme value of a sum of forms on the sphere."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array, lax

from jaxeig._support import noise
from jaxeig._support.pytree import replace
from jaxeig._support.stages import Steps, as_long_as, stage, when
from jaxeig.bounds import majorant
from jaxeig.bounds.stages import is_unproved
from jaxeig.core import driver, implicit, padding
from jaxeig.core import stages as frame
from jaxeig.core.solution import Solution
from jaxeig.core.solve import check_options, trusted
from jaxeig.problems import polynomial_proofs as proofs
from jaxeig.problems import polynomial_stages as own
from jaxeig.solvers import ascent, regimes
from jaxeig.solvers import stages as search
from jaxeig.solvers.auto import Auto
from jaxeig.tensors import arguments, ops
from jaxeig.tensors.base import AbstractTensor, each_term
from jaxeig.tensors.packed import Packed
from jaxeig.tensors.polynomial import Homogenised, Polynomial

_LOCAL_FIRST = 128  # from this dimension on, a climb and a proof may save the race


def solve(
    polynomial: Polynomial,
    *,
    order: int | None,
    which: str,
    solver: Any,
    certify: Any,
    x0: Any,
    key: Array | None,
    assume_symmetric: bool,
) -> Solution:
    """`jaxeig.solve` for a `Polynomial`."""
    check_options(which, solver, certify, x0)
    if not isinstance(solver, Auto | ascent.Ascent):
        raise TypeError(
            f"a Polynomial takes jaxeig.Auto() or Ascent(), not {type(solver).__name__}"
        )
    if order not in (None, polynomial.order):
        raise ValueError(
            f"order={order}, but the polynomial has degree {polynomial.order}; leave order out"
        )
    terms = [ops.unlabelled(term) for term in polynomial.terms]
    terms = [each_term(trusted, term) if assume_symmetric else term for term in terms]
    tensor = Homogenised(terms, polynomial.constant)
    x0 = None if x0 is None else arguments.as_start(x0, tensor)
    solution = _search(tensor, x0, noise.seed_of(key), solver, which, certify)
    value, vector = driver.attach(_RULES[which], tensor, (solution.value, solution.vector))
    return dataclasses.replace(solution, value=value, vector=vector)


def _follow(tensor: Homogenised, pair: tuple[Array, Array], sense: Any) -> tuple[Array, Array]:
    """The one rule, on the terms alone: a large constant would drown their curvature."""
    terms, (value, x) = Homogenised(tensor.terms), pair
    moving, x = implicit.follow(terms, ops.value(lax.stop_gradient(terms), x), x, sense)
    moving += tensor.constant
    return value + (moving - lax.stop_gradient(moving)), x


_RULES = {
    "largest": lambda tensor, pair: _follow(tensor, pair, 1),
    "smallest": lambda tensor, pair: _follow(tensor, pair, -1),
    "magnitude": lambda tensor, pair: _follow(tensor, pair, 1 - 2 * (pair[0] < 0)),
}


def _search(tensor: Any, x0: Any, seed: Any, solver: Any, which: str, certify: Any) -> Solution:
    terms = tuple(map(ops.outline, tensor.terms))
    tensor, x0 = driver.without_derivatives((tensor, x0))
    if driver.is_concrete((tensor, x0, seed, solver)):
        # Only small terms share their programs. A large one would pay for its padding each step.
        padded = (
            padding.with_counts(t) if _packs(o) else t
            for t, o in zip(tensor.terms, terms, strict=True)
        )
        tensor = replace(tensor, terms=tuple(padded))
    limit = solver.num_starts or min(regimes.max_starts(term, _packs(term)) for term in terms)
    state = dict(
        tensor=tensor,
        x0=x0,
        seed=seed,
        sign=np.asarray(-1 if which == "smallest" else 1, tensor.dtype),
        solver=None if isinstance(solver, Auto) else solver,
        limit=np.int32(min(limit, 2**31 - 1)),
        live=None,
    )
    chunk = min(regimes.chunk_size(Homogenised(terms)), *map(regimes.chunk_size, terms), 256)
    return driver.run(_steps(terms, solver, which, certify), state, {"x0": 1}, chunk)


def _packs(term: AbstractTensor) -> bool:
    """A structured term keeps its storage unless it is small: a grid's operator is far quicker."""
    if isinstance(term, Packed) or regimes.is_modest(term):
        return True
    return term.order > 2 and regimes.is_small(term) and not regimes.is_quicker_unpacked(term)


def _steps(terms: tuple[AbstractTensor, ...], solver: Any, which: str, certify: Any) -> Steps:
    """The fields are those of `core/plan.py`, and `offset`: the constant, signed and scaled."""
    packs, modest = tuple(map(_packs, terms)), all(map(regimes.is_modest, terms))
    polish = stage(own.polish, hot=not all(packs), small=proofs.fits(terms))
    cheap = _bounds(terms) if certify else ()
    race = stage(search.race, hot=not all(packs))
    body: Steps = (stage(own.prepare, packs=packs),)
    if isinstance(solver, ascent.Ascent):
        body += (stage(ascent.best_climb, hot=not modest), *[polish] * solver.polish, *cheap)
    elif solver.num_starts == 0:
        body += (stage(own.begin), polish, *cheap)
    elif modest:
        again = when(search.is_unsure, stage(search.defend), race, writes="vector steps")
        body += (stage(own.guess), stage(search.sprint), again, stage(own.orient), polish, *cheap)
    else:
        racing = stage(own.guess), race, stage(own.orient), polish
        if terms[0].dim < _LOCAL_FIRST:
            body += (*racing, *cheap)
        else:
            # On a stiff problem no start of a race would catch up with a polished vector.
            rest = stage(own.remember), *racing, stage(own.keep_better), *cheap
            writes = "vector value residual converged steps bound norm"
            body += (stage(own.begin), polish, *cheap, when(is_unproved, *rest, writes=writes))
    if certify == "full":
        body += proofs.relaxation(terms)
    body += (stage(own.add_constant),)
    if absolute := which == "magnitude":
        sides = as_long_as(frame.has_a_side_left, *body, stage(frame.keep_side), writes="best sign")
        body = stage(frame.open_sides, dim=terms[0].dim), sides, stage(frame.close_sides)
    parity = 1 if any(term.order % 2 for term in terms) else 2
    return *body, stage(frame.report, order=parity, absolute=absolute)


def _bounds(terms: tuple[AbstractTensor, ...]) -> Steps:
    """The cheap bounds, each only where those before it left a gap."""
    rough = proofs.fits(terms)
    chosen = [stage(own.by_rows, rough=rough)]
    if majorant.can_factor(terms):
        chosen.append(stage(own.by_factoring, rough=rough))
    if rough:
        chosen.insert(0 if all(map(_packs, terms)) else len(chosen), stage(proofs.multiplier))
    return chosen[0], *(when(is_unproved, step, writes="bound") for step in chosen[1:])
