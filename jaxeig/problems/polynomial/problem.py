"""max p on the unit sphere, for a sum of forms of several degrees."""

from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxeig._support import noise
from jaxeig._support import numerics as num
from jaxeig._support.pytree import replace
from jaxeig.engine import implicit, padding
from jaxeig.engine.problem import Estimate, Options, Problem, Prover, Scaling, unit_start
from jaxeig.engine.problem import scaling as scaling_for
from jaxeig.engine.solve import higher, is_open, with_proofs
from jaxeig.engine.stages import optimised, scalarwise, stage, when
from jaxeig.problems import climbing, subdividing
from jaxeig.problems.climbing import Found
from jaxeig.problems.polynomial import provers
from jaxeig.problems.polynomial.provers import Work
from jaxeig.problems.sphere.work import working_form
from jaxeig.solvers import regimes, starts
from jaxeig.solvers.ascent import Ascent
from jaxeig.solvers.newton import Point
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.packed import Packed
from jaxeig.tensors.polynomial import Homogenised, Mirrored, orientation

_LOCAL_FIRST = 128  # from this dimension on, a climb and a proof may save the search
_MOST_SHRINKING = 2.0**-16


class MixedDegree(Problem[Work]):
    tensor: Homogenised

    def __init__(self, tensor: Homogenised) -> None:
        self.tensor = tensor

    @property
    def is_even(self) -> bool:
        return not any(term.order % 2 for term in self.tensor.terms)

    @property
    def is_odd(self) -> bool:
        return False

    def chunks(self) -> regimes.Chunks:
        each = [regimes.chunks(ops.outline(term)) for term in self.tensor.terms]
        return regimes.Chunks(*(min(1024, *sizes) for sizes in zip(*each, strict=True)))

    def padded(self, options: Options) -> Self:
        # Only small terms share their programs. A large one would pay for its padding each step.
        terms = (padding.with_counts(t) if _packs(ops.outline(t)) else t for t in self.tensor.terms)
        return replace(self, tensor=replace(self.tensor, terms=tuple(terms)))

    def prepare(self, sign: Array, options: Options) -> tuple[Work, Scaling]:
        packs = tuple(map(_packs, self.tensor.terms))
        return _prepare(self.tensor, sign, options.x0, packs=packs)

    def search(self, work: Work, options: Options) -> tuple[Work, Estimate]:
        terms, form, solver, seed = self.tensor.terms, work.form, options.solver, options.seed
        short = all(map(regimes.takes_fixed_steps, terms))
        limit = options.max_starts(min(regimes.max_starts(t, _packs(t)) for t in terms))

        def from_starts() -> Point:
            mirrored, guesses = Mirrored(form.terms), _guess(form, work.start, seed)
            search = climbing.with_fixed_steps if short else climbing.search
            found = search(mirrored, guesses, seed, limit)
            return climbing.polish(form, _orient(form, found), found.steps)

        def measured(point: Point) -> Estimate:
            return Estimate(point, provers.norm(work, point, small=provers.fits(terms)))

        if subdividing.searches(form.terms, options):
            found = subdividing.solve(subdividing.by_parity(form, work.offset), work.start, options)
            return work, found._replace(norm=measured(found.point).norm)
        with optimised(not all(map(_packs, terms))):
            if isinstance(solver, Ascent):
                return work, measured(climbing.by_ascent(form, solver, work.start, seed))
            if options.num_starts != 0 and (short or form.dim < _LOCAL_FIRST):
                return work, measured(from_starts())
            local = measured(climbing.polish(form, _begin(form, work.start, seed)))
        if options.num_starts == 0:
            return work, local
        # On a stiff problem no random start would catch up with a polished vector.
        cheap = provers.cheap(work, terms, options.keep_proofs) if options.certify else ()
        local = with_proofs(local, cheap, work.offset, options.keep_proofs)
        with optimised(not all(map(_packs, terms))):
            due = is_open(local, work.offset)
            point = when(due, lambda: higher(local.point, from_starts()), local.point)
        return work, local._replace(point=point, norm=measured(point).norm)

    def provers(self, work: Work, options: Options) -> Iterator[Prover]:
        if not subdividing.covers(work.form.terms):
            yield from provers.cheap(work, self.tensor.terms, options.keep_proofs)
        elif not subdividing.searches(work.form.terms, options):
            yield from subdividing.provers(subdividing.by_parity(work.form, work.offset))
        if options.certify == "full":
            yield from provers.thorough(work, self.tensor.terms)

    def restore(self, work: Work, scaling: Scaling, estimate: Estimate) -> tuple[Scaling, Estimate]:
        ratio = work.form.order / max(term.order for term in work.form.terms)
        if ratio == 1:
            return scaling, estimate
        point = estimate.point._replace(residual=_times(estimate.point.residual, ratio))
        return scaling, estimate._replace(point=point)

    def tangent(self, value: Array, vector: Array, sense: Any, extra: Any) -> tuple[Array, Array]:
        # The one rule, on the terms alone: a large constant would drown their curvature.
        terms = Homogenised(self.tensor.terms)
        level = ops.value(lax.stop_gradient(terms), vector)
        moving, vector = implicit.follow(terms, level, vector, sense)
        moving += self.tensor.constant
        return value + (moving - lax.stop_gradient(moving)), vector


def _packs(term: AbstractTensor) -> bool:
    """A structured term keeps its storage unless it is small: a grid's operator is far quicker."""
    if isinstance(term, Packed) or regimes.takes_fixed_steps(term):
        return True
    return term.order > 2 and regimes.fits_packed(term) and not regimes.is_quicker_unpacked(term)


@scalarwise
def _times(number: Array, factor: float) -> Array:
    return (number * factor).astype(number.dtype)


@stage
def _prepare(
    tensor: Homogenised, sign: Array, x0: Array | None, *, packs: tuple[bool, ...]
) -> tuple[Work, Scaling]:
    """Give all terms one scale, and pack those that are small."""
    largest = jnp.max(jnp.stack([ops.magnitude(term) for term in tensor.terms]))
    magnitude = jnp.maximum(largest, num.eps(sign.dtype) ** 2 * jnp.abs(tensor.constant))
    units = scaling_for(magnitude, sign, x0)
    scale = units.scale
    if not all(packs):
        # Newton steps take the gradient's rounding for eps. On a grid the largest entry is that
        # of Σu⁴, and says far too much: u is spread thin.
        seed = noise.seed_of(None)
        probe = num.unit(noise.normal(seed, 0, tensor.dim, 1, sign.dtype)[:, 0])
        pushes = [num.length(ops.scaled(t, 1 / scale).contract(probe)) for t in tensor.terms]
        scale = num.power_of_two(scale * jnp.clip(jnp.max(jnp.stack(pushes)), _MOST_SHRINKING, 1))
    forms = [
        working_form(t, sign / scale, pack) for t, pack in zip(tensor.terms, packs, strict=True)
    ]
    # A term far below the others may lose its squares to underflow.
    drowned = jnp.where(largest > 0, 2**16 * float(jnp.finfo(sign.dtype).tiny) ** 0.5, 0)
    error = sum(form[2] for form in forms) + drowned.astype(sign.dtype)
    offset = sign * tensor.constant / scale
    work = Work(Homogenised(form[0] for form in forms), unit_start(x0), offset)
    return work, units._replace(scale=scale, error=error, offset=offset)


@stage
def _begin(form: Homogenised, start: Array | None, seed: Array) -> Array:
    """A ground state has one sign. Without noise, a symmetry could hold the climb at a saddle."""
    if start is not None:
        return start
    return num.unit(1 + noise.normal(seed, -2, form.dim, 1, form.dtype)[:, 0] / 128)


@stage
def _guess(form: Homogenised, start: Array | None, seed: Array) -> Array:
    """What suits each of the lowest and the highest terms alone."""
    known = [start]
    for term in form.terms:
        if term.order == 1:
            known.append(term.contract(jnp.ones(term.dim, term.dtype)))
        elif term.order == 2 or term.order >= form.order - 1:
            known.append(starts.all_guesses(term, None, seed))
    guesses = climbing.as_starts(known)
    return jnp.where(jnp.any(guesses != 0, axis=0), guesses, 1)  # zero is not on the sphere


@stage
def _orient(form: Homogenised, found: Found) -> Array:
    return orientation(form, found.vector) * found.vector
