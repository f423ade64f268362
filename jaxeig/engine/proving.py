"""From a search's best vector to a point with a bound: polish it, and try each prover in turn.

A prover that fails may meet a higher vector. That goes back to the polish, and the provers start
again from it. So a program holds the polish and each prover once.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.engine.problem import Candidate, Estimate, Options, Proof, Prover
from jaxeig.engine.stages import blank, choose, repeat, when
from jaxeig.solvers.newton import Point

Polish = Callable[[Candidate], Point]


class _Turn(NamedTuple):
    estimate: Estimate
    tried: Array  # how many of the provers have had the present point


def polish_and_prove(
    estimate: Estimate, polish: Polish, provers: Sequence[Prover], options: Options
) -> Estimate:
    """The result has a point and a bound, and no candidate."""
    if not any(prover.moves for prover in provers):
        if estimate.candidate is not None:
            estimate = estimate._replace(point=polish(estimate.candidate), candidate=None)
        for prover in provers:
            estimate = _attempt(prover, estimate, options)
        return estimate._replace(bound=_bound(estimate))

    def unfinished(state: _Turn) -> Array:
        return _pending(state.estimate) | (state.tried < len(provers))

    turn = functools.partial(_one_turn, polish, provers, options)
    first = _Turn(_for_a_loop(estimate, options), np.zeros((), np.int32))  # type: ignore[arg-type]
    if options.keep_proofs:
        kept = blank(lambda: turn(first).estimate.proofs) or {}
        unproved = {name: p._replace(bound=_infinity(estimate)) for name, p in kept.items()}
        first = first._replace(
            estimate=first.estimate._replace(proofs=unproved | (estimate.proofs or {}))
        )
    return repeat(unfinished, turn, first).estimate._replace(candidate=None)


def is_open(estimate: Estimate, options: Options) -> Array:
    """Whether more work could pay. It cannot for NaN."""
    value = estimate.point.value
    # Some of the tolerance is left for `Scaling.error`.
    return _bound(estimate) - value > 0.9 * options.tolerance(estimate.norm).at(value)


def higher(old: Point, new: Point) -> Point:
    """The new point only if it is higher by more than rounding."""
    rounding = 4 * num.eps(new.value.dtype) * abs(new.value)
    return choose((new.value > old.value + rounding) | (old.value == -np.inf), new, old)


def _one_turn(polish: Polish, provers: Sequence[Prover], options: Options, state: _Turn) -> _Turn:
    (estimate, tried), old, candidate = state, state.estimate.point, state.estimate.candidate
    assert candidate is not None
    start = candidate._replace(steps=candidate.steps + old.steps)
    point = higher(old, when(candidate.wanted, lambda: polish(start), old, width=None))
    rose = point.value - old.value > options.tolerance(estimate.norm).at(point.value) / 8
    tried = choose(rose, 0 * tried, tried)
    estimate = estimate._replace(point=point, candidate=_idle(candidate.vector))
    resume = 0 * tried + len(provers)
    for index, prover in enumerate(provers):
        due = ~_pending(estimate) & (tried <= index)
        estimate = _attempt(prover, estimate, options, due)
        if prover.moves:
            resume = choose(due & _pending(estimate), 0 * tried + index + 1, resume)
    return _Turn(estimate, resume)


def _attempt(prover: Prover, estimate: Estimate, options: Options, due: Any = None) -> Estimate:
    """Run one prover where it is `due`, there is a gap, and it applies."""
    point, tolerance = estimate.point, options.tolerance(estimate.norm)
    old: dict[str, Any] = dict(bound=_infinity(estimate))
    old |= dict(witness=None) if options.keep_proofs else {}
    old |= dict(candidate=estimate.candidate) if prover.moves else {}

    def prove(point: Point) -> dict[str, Any]:
        proof = prover.prove(point, tolerance)
        if proof.candidate is not None and estimate.candidate is not None:
            proof = proof._replace(candidate=_shaped_like(estimate.candidate, proof.candidate))
        return {name: getattr(proof, name) for name in old}

    if due is None and estimate.bound is None and prover.applies is None:
        new = prove(point)
    else:
        wanted = is_open(estimate, options) if due is None else is_open(estimate, options) & due
        if (applies := prover.applies) is not None:
            wanted = when(wanted, lambda: applies(point, tolerance), wanted, width=None)
        if prover.width is None:  # every member computes it, and NaN ends its loops at once
            point = point._replace(value=choose(wanted, point.value, np.nan * point.value))
        new = when(wanted, lambda: prove(point), old, width=prover.width)

    bound = num.namespace(_bound(estimate), new["bound"]).fmin(_bound(estimate), new["bound"])
    estimate = estimate._replace(bound=bound, candidate=new.get("candidate", estimate.candidate))
    if not options.keep_proofs:
        return estimate
    proof, proofs = Proof(new["bound"], new["witness"]), dict(estimate.proofs or {})
    known = proofs.get(prover.method, proof)
    proofs[prover.method] = choose(proof.bound < known.bound, proof, known)
    return estimate._replace(proofs=proofs)


def _for_a_loop(estimate: Estimate, options: Options) -> Estimate:
    """With a point, a candidate and a bound, of which those that it lacked stand for none."""
    infinity, (point, candidate) = _infinity(estimate), (estimate.point, estimate.candidate)
    if candidate is None:
        candidate = _idle(point.vector)
    else:
        origin = np.zeros(len(candidate.vector), infinity.dtype)
        fields: Any = origin, -infinity, infinity, np.zeros((), bool), np.zeros((), np.int32)
        point = Point(*fields)
    proofs = estimate.proofs if options.keep_proofs else None
    return Estimate(point, estimate.norm, _bound(estimate), proofs, estimate.extra, candidate)


def _idle(vector: Array) -> Candidate:
    return Candidate(vector, np.zeros((), np.int32), np.zeros((), bool))


def _shaped_like(old: Candidate, new: Candidate) -> Candidate:
    """A polish that takes several starts gets the one vector for each."""
    if old.vector.ndim == new.vector.ndim:
        return new
    column = num.on_host(new.vector)[:, None]
    return new._replace(vector=num.namespace(column).broadcast_to(column, old.vector.shape))


def _pending(estimate: Estimate) -> Array:
    assert estimate.candidate is not None
    return estimate.candidate.wanted


def _infinity(estimate: Estimate) -> Any:
    return np.asarray(np.inf, estimate.norm.dtype)


def _bound(estimate: Estimate) -> Array:
    return _infinity(estimate) if estimate.bound is None else estimate.bound
