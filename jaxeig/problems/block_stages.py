"""The list of stages for a product of spheres. The fields are those of `core/plan.py`.

`vector` is the joined vector of `tensors/blocks.py`, and `x0` has one vector for each block.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig._support.pytree import replace
from jaxeig._support.stages import State, Steps, as_long_as, stage, when
from jaxeig.bounds import blocks as cheap
from jaxeig.bounds import moments
from jaxeig.core import stages as frame
from jaxeig.solvers import admm_blocks, alternating, ascent, newton, search
from jaxeig.solvers.admm import ADMM
from jaxeig.solvers.auto import Auto
from jaxeig.solvers.base import AbstractSolver
from jaxeig.tensors import blocks, ops, spheres
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.blocks import Blocks, DenseBlocks, Factors, SparseBlocks

RANKS = dict(x0=1, moved=0)
_PAIR = "vector value residual converged"
_CHUNK_ENTRIES = 2**12  # of the members of a batch that a CPU searches side by side
_SMALL_ENTRIES = 2**16  # up to here the bound of a sparse array is that of the full one


def fields(tensor: Blocks, solver: Any, which: str, moved: Any = None) -> State:
    """The state before the first stage, apart from `tensor`, `x0` and `seed`.

    `moved` is how far each member may lie from the caller's tensor.
    """
    limit = getattr(solver, "num_starts", None) or alternating.max_starts(tensor)
    return dict(
        sign=np.asarray(-1 if which == "smallest" else 1, tensor.dtype),
        solver=None if isinstance(solver, Auto) else solver,
        limit=np.int32(min(limit, 2**30)),
        moved=moved,
    )


def chunk_size(tensor: Blocks) -> int:
    scale = 1 if jax.default_backend() == "cpu" else 256
    return max(1, _CHUNK_ENTRIES * scale // max(64, tensor.entries.size))


def steps(tensor: Blocks, solver: AbstractSolver, which: str, certify: str | bool) -> Steps:
    """Everything from the caller's tensor to a `Solution` with the joined vector."""
    body: Steps = stage(_prepare, certify=bool(certify)), *_search(tensor, solver, bool(certify))
    levels = moments.levels(tensor.dims, tensor.degrees, tensor.is_complex)
    if certify:
        layout = None if tensor.is_multilinear or not levels else levels[0]
        body += (stage(_bound, layout=layout),)
    if certify == "full" and tensor.order > 2:
        body += _symmetric_proof(tensor)
        body += tuple(
            when(num.unproved, stage(_relax, layout=layout), writes=f"{_PAIR} bound")
            for layout in levels
        )
    if absolute := which == "magnitude" and not any(d % 2 for d in tensor.degrees):
        sides = as_long_as(frame.has_a_side_left, *body, stage(frame.keep_side), writes="best sign")
        body = stage(frame.open_sides, dim=tensor.dim), sides, stage(frame.close_sides)
    return *body, stage(frame.report, order=1, absolute=absolute)


def _search(tensor: Blocks, solver: Any, certify: bool) -> Steps:
    """From `work` to a polished pair."""
    polish = stage(_polish)
    if isinstance(solver, ADMM):
        return (stage(_iterate, certify=certify),)
    if isinstance(solver, ascent.Ascent):
        return (stage(_climb),)
    if not tensor.is_multilinear:
        return stage(_stay if solver.num_starts == 0 else _race), polish
    guess = stage(alternating.guess, guessing=solver.num_starts != 0)
    if solver.num_starts == 0:
        return guess, polish
    if tensor.order <= 2 and isinstance(tensor, DenseBlocks):
        return guess, stage(_take_guess), polish
    width = max(2, min(alternating.width(tensor), solver.num_starts or 2**30))
    one = stage(alternating.play_round, width=width)
    return guess, as_long_as(alternating.is_open, one, writes="vector votes drawn steps"), polish


def _symmetric_proof(tensor: Blocks) -> Steps:
    """A symmetric complex array has a symmetric maximiser, and a far smaller relaxation."""
    if not (tensor.is_complex and len(set(tensor.shape)) == 1):
        return ()
    proofs = [
        when(_is_symmetric, stage(_relax, layout=layout), writes=f"{_PAIR} bound")
        for layout in moments.levels(tensor.shape[:1], (tensor.order,), True)
    ]
    if not proofs:
        return ()
    return (when(num.unproved, stage(_compare_axes), *proofs, writes=f"{_PAIR} bound"),)


def _prepare(
    tensor: Blocks, sign: Array, x0: Factors | None, moved: Any, *, certify: bool
) -> State:
    magnitude = ops.magnitude(tensor)
    finite, scale = jnp.isfinite(magnitude), num.power_of_two(magnitude)
    start = None
    if x0 is not None:
        start = tensor.join([blocks.direction(u) for u in x0])
        finite &= jnp.all(jnp.isfinite(start))
    work = replace(tensor, entries=jnp.where(finite, tensor.entries * (sign / scale), 0))
    error = num.underflow(tensor.order, max(tensor.shape), 1 / scale) * (1 + tensor.is_complex)
    if certify and isinstance(work, SparseBlocks) and not work.distinct:
        work, rounded = work.merged()
        error += rounded
    error += 0 if moved is None else moved / scale
    norm = ops.norm(work)
    nothing = dict(steps=jnp.int32(0), bound=jnp.asarray(jnp.inf, work.dtype))
    known = dict(start=start, norm=norm, scale=scale, error=error, finite=finite)
    return dict(nothing, **known, work=ops.ready(work))


class _OnOneSphere(AbstractTensor):
    """The form at the nearest point of the product. A search of one sphere then serves for all."""

    def __init__(self, work: Blocks) -> None:
        self.work, self.order, self.dim = work, work.order, work.dim

    def contract(self, x: Array) -> Array:
        return ops.contract_block(self, x)


@ops.contract_block.register(_OnOneSphere)
def _(tensor: _OnOneSphere, xs: Array) -> Array:
    """For unit columns."""
    points, back = jax.vjp(lambda y: spheres.retract(tensor.work, y), xs)
    gradients = tensor.work.contract(points)
    return back(gradients)[0] + jnp.sum(gradients * points, axis=0) * xs


@ops.column_size.register(_OnOneSphere)
def _(tensor: _OnOneSphere) -> int:
    return ops.column_size(tensor.work)


def _race(work: Blocks, start: Array | None, seed: Array, limit: Array) -> State:
    first = jnp.zeros(work.dim, work.dtype) if start is None else start
    vector, steps, _ = search.race(_OnOneSphere(work), first[:, None], seed, limit, None)
    return dict(vector=vector, steps=steps)


def _stay(start: Array) -> State:
    return dict(vector=start)


def _take_guess(guesses: Array) -> State:
    return dict(vector=guesses[:, 0])


def _polish(work: Blocks, vector: Array, steps: Array) -> State:
    pair = newton.polish(work, vector)
    return pair._replace(steps=steps + pair.steps)._asdict()


def _climb(work: Blocks, solver: ascent.Ascent, start: Array | None, seed: Array) -> State:
    found = ascent.best_climb(_OnOneSphere(work), solver, start, seed, None)
    if solver.polish:
        return _polish(work, found["vector"], found["steps"])
    pair = newton.polish(work, found["vector"], 0)
    return pair._replace(converged=found["converged"], steps=found["steps"])._asdict()


def _iterate(
    work: Blocks, solver: ADMM, start: Array | None, norm: Array, *, certify: bool
) -> State:
    layout = moments.Layout(work.dims, work.degrees, False)
    relaxation = moments.Relaxation(work, work.pattern, layout)
    z = None if start is None else moments.monomial_vector(layout, work.split(start))
    z, multiplier, converged, steps = admm_blocks.iterate(relaxation, solver, z)
    pair = newton.polish(work, _point(work, layout, z), 100 if solver.polish else 0)
    converged &= pair.converged | (not solver.polish)
    found = pair._replace(converged=converged, steps=steps)._asdict()
    if certify:
        tolerance = relaxation.in_form(pair.value, num.tolerance(pair.value, norm))[1]
        found["bound"] = relaxation.bound(multiplier, tolerance)
    return found


def _point(work: Blocks, layout: moments.Layout, z: Array) -> Array:
    """The joined vector that a z stands for. The block that was squared away follows the rest."""
    vectors = list(moments.read_vectors(layout, z))
    if layout.free is None:
        return work.join(vectors)
    if len(vectors) < len(work.dims):
        vectors *= work.order
    pull = work.split(work.contract(work.join(vectors)))[layout.free]
    vectors[layout.free] = blocks.direction(pull)
    return work.join(vectors)


def _bound(
    work: Blocks, value: Array, bound: Array, norm: Array, *, layout: moments.Layout | None
) -> State:
    tolerance = num.tolerance(value, norm)
    if isinstance(work, SparseBlocks) and math.prod(work.shape) <= _SMALL_ENTRIES:
        work = DenseBlocks(work.to_dense(), work.pattern)
    bound = jnp.fmin(bound, cheap.unfolding_bound(work, tolerance / 8))
    if layout is not None:
        relaxation = moments.Relaxation(work, work.pattern, layout)
        bound = jnp.fmin(
            bound, relaxation.closed_form_bound(relaxation.in_form(value, tolerance)[1])
        )
    return dict(bound=bound)


def _compare_axes(work: Blocks) -> State:
    return dict(symmetric=cheap.is_symmetric(work, cheap.asymmetry(work)))


def _is_symmetric(symmetric: Array, value: Array, bound: Array, norm: Array) -> Array:
    return symmetric & num.unproved(value, bound, norm)


def _relax(
    work: Blocks,
    vector: Array,
    value: Array,
    residual: Array,
    converged: Array,
    bound: Array,
    norm: Array,
    *,
    layout: moments.Layout,
) -> State:
    """Close the gap with the semidefinite relaxation, which may find a better vector."""
    merged = layout.degrees != work.degrees
    relaxation = moments.Relaxation(work, (0,) * work.order if merged else work.pattern, layout)
    top, z = relaxation.minimise(value, num.tolerance(value, norm))
    top += cheap.asymmetry(work) if merged else 0
    old, new = (
        (vector, value, residual, converged),
        newton.polish(work, _point(work, layout, z))[:4],
    )
    better = new[1] > value + 16 * num.eps(work.dtype) * jnp.abs(value)
    best = zip(newton.Polished._fields, control.select(better, new, old), strict=False)
    return dict(best, bound=jnp.fmin(top, bound))
