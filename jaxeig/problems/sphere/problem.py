"""max f on the unit sphere, for one form in any storage."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import numerics as num
from jaxeig._support.pytree import replace
from jaxeig.bounds import lifts, low_rank
from jaxeig.engine import implicit, padding
from jaxeig.engine.problem import Estimate, Options, Problem, Proof, Prover, Scaling
from jaxeig.engine.solve import Side, maximise, nested
from jaxeig.engine.stages import optimised, stage, when
from jaxeig.problems import climbing, subdividing
from jaxeig.problems.climbing import Found
from jaxeig.problems.sphere import provers, search
from jaxeig.problems.sphere.work import Work, prepare, probe_scale
from jaxeig.solvers import admm, compress, regimes, spike
from jaxeig.solvers.admm import multipliers as admm_forms
from jaxeig.solvers.ascent import Ascent
from jaxeig.solvers.auto import Auto
from jaxeig.solvers.newton import Point
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.conversions import convert
from jaxeig.tensors.dense import Dense
from jaxeig.tensors.packed import Packed


class Sphere(Problem[Work]):
    """`live` is the number of coordinates that are not padding, if some may be."""

    def __init__(self, tensor: AbstractTensor, live: Any = None) -> None:
        self.tensor, self.live = tensor, live

    def padded(self, options: Options) -> Self:
        # The ADMM and the relaxation pay too much for each coordinate to be given more.
        if relaxes(self.tensor, options) or isinstance(options.solver, admm.ADMM):
            return self
        tensor, live = padding.with_nodes(self.tensor)
        return replace(self, tensor=tensor, live=live)

    def prepare(self, sign: Array, options: Options) -> tuple[Work, Scaling]:
        tensor = self.tensor
        if isinstance(options.solver, admm.ADMM):
            admm_forms.check(tensor)
        if self._has_spikes(options):
            assert isinstance(tensor, Dense)
            wide = regimes.estimates_gram(tensor.order, options.certify)
            return probe_scale(tensor, sign, options.x0, width=spike.SLICES if wide else 4)
        pack, unpacked = self._packs(options), self._is_quicker_unpacked(options)
        return prepare(tensor, sign, options.x0, pack=pack, unpacked=unpacked)

    def search(self, work: Work, options: Options) -> tuple[Work, Estimate]:
        form, solver, packed = work.form, options.solver, self._packs(options)
        limit = options.max_starts(regimes.max_starts(self.tensor, packed))
        if form.order == 1 or form.dim == 1:
            point, norm, proof = search.closed_form(form)
            return work, _with_proof(point, norm, "closed form", proof, options)
        if isinstance(solver, admm.ADMM):
            with optimised(form.dim > 12):
                point, proof = _iterate(form, solver, work.start, certify=bool(options.certify))
            return work, _with_proof(point, work.norm, "ADMM", proof, options)
        if isinstance(form, Packed) and subdividing.searches([form], options):
            forms = subdividing.Forms((form,), work.norm)
            return work, subdividing.solve(forms, work.start, options)
        if isinstance(solver, Ascent):
            with optimised(not packed):
                point = climbing.by_ascent(form, solver, work.start, options.seed, self.live)
        elif options.num_starts == 0 and not self._has_core(options):
            assert work.start is not None
            point = climbing.polish(form, work.start)
        elif packed:
            quick = self._is_quicker_unpacked(options)
            point = search.of_packed(work, options, limit, self.live, quick)
        elif self._has_core(options):
            return self._compressed(work, options, limit)
        else:
            point = climbing.polish(form, *search.from_starts(work, options, limit, self.live)[:2])
        # A certificate is wanted for a proof, so nothing is screened out.
        work = work._replace(point=None if options.keep_proofs else point)
        return work, Estimate(point, work.norm)

    def provers(self, work: Work, options: Options) -> Iterator[Prover]:
        if work.form.order == 1 or work.form.dim == 1:
            return
        if isinstance(options.solver, admm.ADMM) or subdividing.searches([work.form], options):
            pass  # it has bounded its own answer
        elif isinstance(work.form, Packed) and subdividing.covers([work.form]):
            yield from subdividing.provers(subdividing.Forms((work.form,), work.norm))
        else:
            yield from provers.cheap(work, options.keep_proofs)
        if options.certify == "full":
            yield from provers.thorough(work)

    def tangent(self, value: Array, vector: Array, sense: Any, extra: Any) -> tuple[Array, Array]:
        return implicit.follow(self.tensor, value, vector, sense)

    def _packs(self, options: Options) -> bool:
        return relaxes(self.tensor, options) or regimes.packs(self.tensor)

    def _is_quicker_unpacked(self, options: Options) -> bool:
        searches = self._packs(options) and isinstance(options.solver, Auto)
        return searches and regimes.is_quicker_unpacked(self.tensor)

    def _has_core(self, options: Options) -> bool:
        """A polish alone goes through the core only where its proof is wanted."""
        wanted = isinstance(options.solver, Auto) and (
            options.num_starts != 0 or options.keep_proofs
        )
        return wanted and not self._packs(options) and regimes.core_rank(self.tensor) > 0

    def _has_spikes(self, options: Options) -> bool:
        searches = self._has_core(options) and options.num_starts != 0
        return searches and isinstance(self.tensor, Dense) and self.tensor.order > 2

    def _compressed(self, work: Work, options: Options, limit: Array) -> tuple[Work, Estimate]:
        """A large tensor: its core if the rank is low, else a lone spike, else the search."""
        form, rank = work.form, regimes.core_rank(self.tensor)
        basis, low, blank = _sketch(form, work.slices, options.seed, rank=rank)

        def from_core() -> tuple[Found, Proof]:
            core = _project(form, basis, work.start)
            inner = replace(options, x0=core.start)
            if not options.keep_proofs:
                inner = replace(inner, certify=options.certify and "fast")
            side = maximise(Sphere(core.form), np.ones((), form.dtype), inner)
            return _from_core(basis, core.remainder, side, order=form.order)

        def from_whole() -> tuple[Found, Array | None]:
            if work.slices is None:
                return search.from_starts(work, options, limit, self.live, found.vector), None
            return search.among_spikes(work, options, limit, found.vector)

        found, proof = when(low, from_core, (blank, Proof(np.asarray(np.inf, form.dtype))))  # type: ignore[arg-type]
        if options.num_starts == 0:
            assert work.start is not None
            point = climbing.polish(form, work.start)
        else:
            settled: tuple[Found, Array | None] = found, None
            best, gram = when(found.unsure, from_whole, settled)
            point = climbing.polish(form, best.vector, best.steps)
            # A member with no Gram matrix was settled by its core, and needs no other bound.
            work = work._replace(gram=gram, source=work.source if work.slices is None else None)
        return work, _with_proof(point, work.norm, "core", proof, options)


def relaxes(tensor: AbstractTensor, options: Options) -> bool:
    """Whether the semidefinite relaxation is asked for, and fits."""
    return options.certify == "full" and lifts.fits(tensor.order, tensor.dim)


def _with_proof(point: Point, norm: Array, method: str, proof: Proof, options: Options) -> Estimate:
    if not options.certify:
        return Estimate(point, norm)
    return Estimate(point, norm, proof.bound, {method: proof})


@stage
def _iterate(
    form: AbstractTensor, solver: admm.ADMM, start: Array | None, *, certify: bool
) -> tuple[Point, Proof]:
    point, bound, multiplier = admm.maximise(solver, form, start, certify)
    kept = dict(point=point.vector) if multiplier is None else dict(multiplier=multiplier)
    return point, Proof(bound, kept if certify else None)


class _Core(NamedTuple):
    form: Packed
    remainder: Array
    start: Array | None


@stage
def _sketch(
    form: AbstractTensor, slices: Array | None, seed: Array, *, rank: int
) -> tuple[Array, Array, Found]:
    """A basis, whether the rank seems low, and what is found so far, which is nothing."""
    if slices is None:
        basis, low = compress.sketch(form, seed, rank)
    else:
        assert isinstance(form, Dense)
        basis, low = compress.sketch_slices(form, slices, seed, rank)
    return basis, low, Found(jnp.zeros(form.dim, form.dtype), jnp.int32(0), jnp.bool_(True))


@stage
def _project(form: AbstractTensor, basis: Array, start: Array | None) -> _Core:
    return _Core(*convert.project(form, basis), None if start is None else num.dot(start, basis))


@stage
def _from_core(basis: Array, remainder: Array, side: Side, *, order: int) -> tuple[Found, Proof]:
    (_, scale, error, _, _), (point, norm, bound, _, _) = side
    assert bound is not None
    value = point.value * scale
    # With a small enough remainder, the whole tensor has nothing that the core lacks.
    unsure = ~(remainder - jnp.minimum(value, 0) <= 0.9 * num.tolerance(value, norm * scale))
    witness = nested(side)
    top = low_rank.extend_bound((bound + error) * scale, basis, remainder, order)
    found = Found(num.dot(basis, point.vector), point.steps, unsure & ~jnp.isnan(value))
    return found, Proof(top, witness and dict(witness, basis=basis))
