"""max Re A(u) on a product of spheres, through the joined vector of `tensors/blocks.py`."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import numerics as num
from jaxeig._support.pytree import replace
from jaxeig.bounds import moments
from jaxeig.bounds.relaxation import Relaxation
from jaxeig.engine import implicit
from jaxeig.engine.problem import (
    Candidate,
    Estimate,
    Options,
    Problem,
    Proof,
    Prover,
    Scaling,
    scaling,
    unpolished,
)
from jaxeig.engine.stages import repeat, stage
from jaxeig.problems import climbing, relaxing
from jaxeig.problems.blocks import provers
from jaxeig.solvers import alternating, newton
from jaxeig.solvers.admm import ADMM
from jaxeig.solvers.admm import blocks as admm_blocks
from jaxeig.solvers.ascent import Ascent
from jaxeig.solvers.newton import Point
from jaxeig.solvers.regimes import Chunks
from jaxeig.tensors import blocks, digits, ops, spheres
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.blocks import Blocks, DenseBlocks, Factors, SparseBlocks

_CHUNK_ENTRIES = 2**12  # of the members of a batch that a CPU searches side by side


class ScaledBlocks(NamedTuple):
    form: Blocks
    start: Array | None
    norm: Array


class Product(Problem[ScaledBlocks]):
    """`moved` is how far each member may lie from the caller's tensor.

    `x0` and the result have a vector for each block. A complex fit is A ≈ value·u₁ ⊗ … ⊗ u_d, so
    the form takes their conjugates.
    """

    ranks = dict(moved=0)
    tensor: Blocks

    def __init__(self, tensor: Blocks, moved: Any = None) -> None:
        self.tensor, self.moved = tensor, moved

    @property
    def is_even(self) -> bool:
        return False  # `with_fixed_phases` chooses the signs

    @property
    def is_odd(self) -> bool:
        return any(degree % 2 for degree in self.tensor.degrees)

    def chunks(self) -> Chunks:
        member: Any = ops.outline(self.tensor)
        starts = ops.column_size(member) * alternating.width(member)
        cpu = _CHUNK_ENTRIES // max(64, member.entries.size)
        return Chunks(max(1, cpu), max(1, 2**21 // max(starts, member.entries.size)))

    def relaxation_rows(self) -> int:
        form = self.tensor
        space = moments.Product(form.dims, form.degrees, form.is_complex)
        return space.side if form.order > 2 and space.fits else 0

    def prepare(self, sign: Array, options: Options) -> tuple[ScaledBlocks, Scaling]:
        return _prepare(self.tensor, sign, options.x0, self.moved, certify=bool(options.certify))

    def search(self, work: ScaledBlocks, options: Options) -> tuple[ScaledBlocks, Estimate]:
        (form, start, norm), solver, seed = work, options.solver, options.seed
        limit = options.max_starts(alternating.max_starts(form))
        if isinstance(solver, ADMM):
            point, proof = _iterate(work, solver, certify=bool(options.certify))
            return work, Estimate(point, norm, proof and proof.bound, proof and {"ADMM": proof})
        if isinstance(solver, Ascent):
            found = climbing.ascend(_OnOneSphere(form), solver, start, seed)
            return work, climbing.after_ascent(form, solver, found, norm)
        if options.num_starts == 0:
            assert start is not None
            return work, unpolished(_sweep(form, start) if form.is_multilinear else start, 0, norm)
        if form.is_multilinear:
            return work, unpolished(*_alternate(work, options, limit), norm)
        found = climbing.search(_OnOneSphere(form), self.guesses(work), seed, limit)
        return work, unpolished(found.vector, found.steps, norm)

    def polish(self, work: ScaledBlocks, candidate: Candidate) -> Point:
        return climbing.polish(work.form, *candidate)

    def guesses(self, work: ScaledBlocks) -> Array:
        """The columns that lead the search where a block has several axes. Zero is at random."""
        return _first(work.form, work.start)

    def provers(self, work: ScaledBlocks, options: Options) -> Iterator[Prover]:
        return provers.all_of(work.form, options.certify == "full")

    def restore(
        self, work: ScaledBlocks, scaling: Scaling, estimate: Estimate
    ) -> tuple[Scaling, Estimate]:
        vectors: Any = _separate(work.form, estimate.point.vector)
        return scaling, estimate._replace(point=estimate.point._replace(vector=vectors))

    def tangent(
        self, value: Array, vector: Factors, sense: Any, extra: Any
    ) -> tuple[Array, Factors]:
        form = self.tensor
        value, y = implicit.follow(form, value, form.join([u.conj() for u in vector]), sense)
        vectors = tuple(u.conj() for u in form.split(y))
        return value, with_fixed_phases(vectors, form.degrees) if form.is_complex else vectors


@stage
def _prepare(
    tensor: Blocks, sign: Array, x0: Factors | None, moved: Any, *, certify: bool
) -> tuple[ScaledBlocks, Scaling]:
    start = None if x0 is None else tensor.join([blocks.direction(u.conj()) for u in x0])
    units = scaling(ops.magnitude(tensor), sign, start)
    scale = units.scale
    form = replace(tensor, entries=jnp.where(units.status == 0, tensor.entries * (sign / scale), 0))
    error = num.underflow(tensor.order, max(tensor.shape), 1 / scale) * (1 + tensor.is_complex)
    if certify and isinstance(form, SparseBlocks) and not form.distinct:
        form, rounded = form.merged()
        error += rounded
    error += digits.lost(tensor, 1 / scale) + (0 if moved is None else moved / scale)
    ready: Any = ops.ready(form)
    return ScaledBlocks(ready, start, ops.norm(form)), units._replace(error=error)


class _OnOneSphere(AbstractTensor):
    """The form at the nearest point of the product. A search of one sphere then serves for all."""

    def __init__(self, work: Blocks) -> None:
        self.work, self.order, self.dim = work, work.order, work.dim

    @property
    def dtype(self) -> np.dtype:
        return self.work.dtype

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


@stage
def _first(form: Blocks, start: Array | None) -> Array:
    return (jnp.zeros(form.dim, form.dtype) if start is None else start)[:, None]


@stage
def _sweep(form: Blocks, start: Array) -> Array:
    return form.join(alternating.sweep(form, form.split(start[:, None]))[0])[:, 0]


_begin, _one_round = stage(alternating.begin), stage(alternating.one_round)


def _alternate(work: ScaledBlocks, options: Options, limit: Array) -> tuple[Array, Any]:
    """The best vector, and the steps taken."""
    form = work.form
    if form.order <= 2 and isinstance(form, DenseBlocks):  # the guess is exact
        return _begin(form, None)[1].vector, 0
    guesses, first = _begin(form, work.start)
    width = max(2, min(alternating.width(form), options.num_starts or 2**30))
    last = repeat(
        lambda state: alternating.is_open(state.repeats, state.drawn, limit),
        lambda state: _one_round(form, guesses, state, options.seed, width=width),
        first,
    )
    return last.vector, last.steps


@stage
def _iterate(work: ScaledBlocks, solver: ADMM, *, certify: bool) -> tuple[Point, Any]:
    form, start, norm = work
    space = moments.Product(form.dims, form.degrees)
    relaxation = Relaxation(space, form)
    z = None if start is None else space.vector(form.split(start))
    z, multiplier, converged, steps = admm_blocks.iterate(relaxation, solver, z)
    point = newton.polish(form, space.point(form, z), newton.MAX_STEPS if solver.polish else 0)
    converged &= point.converged | (not solver.polish)
    point = point._replace(converged=converged, steps=steps)
    if not certify:
        return point, None
    bound, multiplier = relaxation.bound(multiplier, point.value, num.tolerance(point.value, norm))
    return point, Proof(bound, relaxing.witness(space, multiplier))


@stage
def _separate(form: Blocks, joined: Array) -> Factors:
    return tuple(u.conj() for u in with_fixed_phases(form.split(joined), form.degrees))


def with_fixed_phases(vectors: Factors, degrees: Sequence[int]) -> Factors:
    """Make the largest entries positive. The last block of odd degree takes the signs or phases."""
    turned = list(vectors)
    last = max((block for block, degree in enumerate(degrees) if degree % 2), default=None)
    for block, u in enumerate(vectors):
        if block != last:
            entry = u[num.argmax(abs(u))]
            phase = (
                entry / abs(entry) if np.iscomplexobj(u) else 1 - 2 * (entry < 0).astype(u.dtype)
            )
            turned[block] = u * phase.conj()
            if last is not None and degrees[block] % 2:
                turned[last] = turned[last] * phase
    return tuple(turned)
