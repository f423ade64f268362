"""The list of stages for one tensor, which follows from its shape alone.

The state starts as `fields` gives it. The stages then add:

work        the tensor times `sign`/`scale`, packed if it is small. The fields below are about it.
source      the same in the caller's storage, if that may know starts or a bound of its own
quick       whichever of the two is cheaper to search
error       how far rounding moved f on the way to `work`
finite      whether the input is
start       `x0` at unit length, or None
slices      the unfolding of a large array times a few random columns
gram        the Gram matrix of its slices, or NaN
leads       columns that earlier stages suggest as starts, or None
guesses     every start that is not random
vector      the best point so far, with its `value`, `residual`, `converged` and `steps`
unsure      whether the search should go on
low         whether the multilinear rank seems low
bound       at least max f, rounding included
norm        ‖A‖_F or less, for the tolerance of a proof
result      the `Solution`
"""

from typing import Any

import jax
import numpy as np

from jaxeig._support.pytree import replace
from jaxeig._support.stages import State, Steps, as_long_as, stage, when
from jaxeig.bounds import full
from jaxeig.bounds import stages as bounds
from jaxeig.core import stages as frame
from jaxeig.solvers import admm, ascent, regimes, spike
from jaxeig.solvers import stages as search
from jaxeig.solvers.auto import Auto
from jaxeig.solvers.base import AbstractSolver
from jaxeig.tensors import monomials
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.dense import Dense
from jaxeig.tensors.packed import Packed

_PAIR = "vector value residual converged"


def relaxes(tensor: AbstractTensor, certify: str | bool) -> bool:
    """Whether the semidefinite relaxation is asked for, and fits."""
    return certify == "full" and full.fits(tensor.order, tensor.dim)


def fields(tensor: AbstractTensor, solver: Any, which: str, certify: str | bool) -> State:
    """The state before the first stage, apart from `tensor` and `seed`."""
    packed = relaxes(tensor, certify) or regimes.packs(tensor)
    limit = getattr(solver, "num_starts", None) or regimes.max_starts(tensor, packed)
    return dict(
        sign=np.asarray(-1 if which == "smallest" else 1, tensor.dtype),
        solver=None if isinstance(solver, Auto) else solver,
        limit=np.int32(min(limit, 2**31 - 1)),  # the most starts
        live=None,  # the number of coordinates that are not padding, if some may be
        x0=None,
    )


def steps(tensor: AbstractTensor, solver: AbstractSolver, which: str, certify: str | bool) -> Steps:
    """Everything from the caller's tensor to its `Solution`."""
    packed = relaxes(tensor, certify) or regimes.packs(tensor)
    unpacked = packed and isinstance(solver, Auto) and regimes.is_quicker_unpacked(tensor)
    body: Steps = (stage(frame.prepare, pack=packed, unpacked=unpacked),)
    if not packed and _has_gram(tensor, solver):
        body = (stage(frame.survey, width=spike.GLANCE_WIDTH if _glances(tensor, certify) else 4),)
    if tensor.order == 1 or tensor.dim == 1:
        body += (stage(search.closed_form, certify=bool(certify)),)
    elif isinstance(solver, admm.ADMM):
        body += (stage(admm.iterate, certify=bool(certify), hot=tensor.dim > 12),)
    else:
        body += _search(tensor, solver, packed, unpacked, bool(certify))
        body += _bounds(tensor, solver, packed) if certify else ()
    if certify == "full" and tensor.order > 1 and tensor.dim > 1:
        body += _proofs(tensor)
    if absolute := which == "magnitude" and tensor.order % 2 == 0:
        sides = as_long_as(frame.has_a_side_left, *body, stage(frame.keep_side), writes="best sign")
        body = stage(frame.open_sides, dim=tensor.dim), sides, stage(frame.close_sides)
    return *body, stage(frame.report, order=tensor.order, absolute=absolute)


def _search(
    tensor: AbstractTensor, solver: Any, packed: bool, unpacked: bool, certify: bool
) -> Steps:
    """From `work` to a polished pair."""
    guess, polish = stage(search.guess), stage(search.polish)
    race = stage(search.race, hot=unpacked or not packed)
    again = when(search.is_unsure, stage(search.defend), race, writes="vector steps")
    if isinstance(solver, ascent.Ascent):
        return stage(ascent.best_climb, hot=not packed), *[polish] * solver.polish
    if solver.num_starts == 0:
        return stage(search.stay), polish
    if packed and tensor.order == 2:
        return stage(search.diagonalise), polish
    if packed and regimes.is_tiny(tensor.order, tensor.dim):
        return stage(search.grid), when(search.is_rough, polish, writes=f"{_PAIR} steps")
    if packed and not unpacked and regimes.is_modest(tensor):
        return guess, stage(search.sprint), again, polish
    if packed and not unpacked and tensor.dtype == np.float64:
        return guess, stage(search.race, rough=True), again, polish
    if packed or not (rank := regimes.core_rank(tensor)):
        return guess, race, polish

    # A large tensor: its core if the rank is low, else a lone spike, else the race.
    entries = jax.ShapeDtypeStruct((monomials.count(rank, tensor.order),), tensor.dtype)
    core = replace(object.__new__(Packed), entries=entries, order=tensor.order, dim=rank)
    inside: Steps = (stage(frame.enter_core),)
    if not solver.num_starts:
        inside += (stage(frame.set_limit, limit=regimes.max_starts(core, True)),)
    inside += _search(core, solver, True, False, certify)
    inside += _bounds(core, solver, True) if certify else ()
    whole = when(search.is_unsure, stage(search.lead), guess, race, writes="vector steps")
    sketch: Any = search.sketch
    if _has_gram(tensor, solver):
        sketch = search.sketch_slices
        rest = when(search.is_unsure, guess, race, writes="vector steps")
        whole = when(search.is_unsure, stage(search.spikes), rest, writes="vector steps gram")
        if _glances(tensor, certify):
            whole = when(search.is_unsure, stage(search.glance), whole, writes="vector steps")
    return (
        stage(sketch, rank=rank),
        when(search.is_low, *inside, stage(frame.leave_core), writes="vector steps bound unsure"),
        whole,
        polish,
    )


def _bounds(tensor: AbstractTensor, solver: AbstractSolver, packed: bool) -> Steps:
    """The cheap bounds, each only where those before it left a gap."""
    chosen: Steps = ()
    if packed:
        chosen += (stage(bounds.multiplier),)
    if packed and tensor.order > 2:
        chosen += (when(bounds.is_low_and_unproved, stage(bounds.core), writes="bound"),)
    if not packed and _has_gram(tensor, solver):
        chosen += (when(bounds.has_gram_and_is_unproved, stage(bounds.expansion), writes="bound"),)
    elif not (packed or regimes.core_rank(tensor)):
        chosen += (stage(bounds.stored),)
    elif not (packed and isinstance(tensor, Dense | Packed)):
        chosen += (when(bounds.is_unproved, stage(bounds.stored), writes="bound"),)
    if not packed and regimes.has_aligned_bound(tensor):
        chosen += (stage(bounds.aligned),)
    return chosen


def _proofs(tensor: AbstractTensor) -> Steps:
    """Try to prove the vector in hand, which is cheap. Then minimise the bound."""
    if not relaxes(tensor, "full"):
        harder = when(bounds.is_unproved, stage(bounds.stored, hard=True, hot=True), writes="bound")
        return () if isinstance(tensor, Dense | Packed) else (harder,)
    minimise = when(bounds.is_unproved, stage(frame.relax), writes=f"{_PAIR} bound")
    if full.is_trivial(tensor.order, tensor.dim):
        return (minimise,)
    return when(bounds.is_unproved, stage(bounds.splitting), writes="bound"), minimise


def _has_gram(tensor: AbstractTensor, solver: AbstractSolver) -> bool:
    searches = isinstance(solver, Auto) and solver.num_starts != 0
    return (
        searches
        and isinstance(tensor, Dense)
        and tensor.order > 2
        and regimes.core_rank(tensor) > 0
    )


def _glances(tensor: AbstractTensor, certify: str | bool) -> bool:
    """A cubic's Gram matrix costs a dozen passes, so where no bound needs it, it is estimated."""
    return tensor.order == 3 and not certify
