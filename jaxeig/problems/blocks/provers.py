"""The provers for a product of spheres, in order of cost."""

import functools
import math
from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.bounds import blocks as cheap
from jaxeig.bounds import moments
from jaxeig.engine.problem import Proof, Prover
from jaxeig.engine.stages import stage
from jaxeig.solvers import newton
from jaxeig.solvers.newton import Point
from jaxeig.tensors import blocks
from jaxeig.tensors.blocks import Blocks, DenseBlocks, SparseBlocks

_SMALL_ENTRIES = 2**16  # up to here the bound of a sparse array is that of the full one


def all_of(form: Blocks, norm: Array, thorough: bool) -> Iterator[Prover]:
    levels = moments.levels(form.dims, form.degrees, form.is_complex)
    first = None if form.is_multilinear or not levels else levels[0]
    yield Prover("unfoldings", lambda point: _closed_forms(form, norm, point, layout=first))
    if not thorough or form.order <= 2:
        return
    # A symmetric complex array has a symmetric maximiser, and a far smaller relaxation.
    cubical = form.is_complex and len(set(form.shape)) == 1
    if merged := moments.levels(form.shape[:1], (form.order,), True) if cubical else []:
        symmetric = _is_symmetric(form)
    for level, layout in enumerate(merged):
        relax = functools.partial(_relax, form, norm, layout=layout)
        yield Prover(f"symmetric moments {level}", relax, symmetric, moves=True)
    for level, layout in enumerate(levels):
        relax = functools.partial(_relax, form, norm, layout=layout)
        yield Prover(f"moments {level}", relax, moves=True)


@stage
def _closed_forms(
    form: Blocks, norm: Array, point: Point, *, layout: moments.Layout | None
) -> Proof:
    tolerance = num.tolerance(point.value, norm)
    if isinstance(form, SparseBlocks) and math.prod(form.shape) <= _SMALL_ENTRIES:
        form = DenseBlocks(form.to_dense(), form.pattern)
    bound = cheap.unfolding_bound(form, tolerance / 8)
    if layout is not None:
        relaxation = moments.Relaxation(form, form.pattern, layout)
        tolerance = relaxation.in_form(point.value, tolerance)[1]
        bound = jnp.fmin(bound, relaxation.closed_form_bound(tolerance))
    return Proof(bound)


@stage
def _is_symmetric(form: Blocks) -> Array:
    return cheap.is_symmetric(form, cheap.asymmetry(form))


@stage
def _relax(form: Blocks, norm: Array, point: Point, *, layout: moments.Layout) -> Proof:
    merged = layout.degrees != form.degrees
    relaxation = moments.Relaxation(form, (0,) * form.order if merged else form.pattern, layout)
    top, z = relaxation.minimise(point.value, num.tolerance(point.value, norm))
    top += cheap.asymmetry(form) if merged else 0
    return Proof(top, None, newton.polish(form, point_of(form, layout, z)))


def point_of(form: Blocks, layout: moments.Layout, z: Array) -> Array:
    """The joined vector that a z stands for. The block that was squared away follows the rest."""
    vectors = list(moments.read_vectors(layout, z))
    if layout.free is None:
        return form.join(vectors)
    if len(vectors) < len(form.dims):
        vectors *= form.order
    pull = form.split(form.contract(form.join(vectors)))[layout.free]
    vectors[layout.free] = blocks.direction(pull)
    return form.join(vectors)
