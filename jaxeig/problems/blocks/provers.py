"""The provers for a product of spheres, in order of cost."""

import functools
import math
from collections.abc import Iterator

from jax import Array

from jaxeig.bounds import blocks as cheap
from jaxeig.bounds import moments
from jaxeig.engine.problem import Proof, Prover, Tolerance
from jaxeig.engine.stages import stage
from jaxeig.problems import relaxing
from jaxeig.solvers.newton import Point
from jaxeig.tensors.blocks import Blocks, DenseBlocks, SparseBlocks

_SMALL_ENTRIES = 2**16  # up to here the bound of a sparse array is that of the full one


def all_of(form: Blocks, thorough: bool) -> Iterator[Prover]:
    space = moments.Product(form.dims, form.degrees, form.is_complex)
    yield Prover("unfoldings", functools.partial(_unfoldings, form))
    is_held = isinstance(form, DenseBlocks) or math.prod(form.shape) <= _SMALL_ENTRIES
    if form.is_multilinear and is_held and cheap.cuts(form.shape):
        yield Prover("cuts", functools.partial(_cuts, form))
    if space.fits and not form.is_multilinear:
        yield Prover("multiplier", functools.partial(relaxing.closed_form, form, space=space))
    if not thorough or form.order <= 2:
        return
    # A symmetric complex array has a symmetric maximiser, and a far smaller relaxation.
    merged = moments.Product(form.shape[:1], (form.order,), True)
    if form.is_complex and len(set(form.shape)) == 1 and merged.fits:
        symmetric = _is_symmetric(form)
        for prover in relaxing.provers(form, merged.levels()):
            yield prover._replace(method=f"symmetric {prover.method}", applies=lambda *_: symmetric)
    yield from relaxing.provers(form, space.levels())


@stage
def _unfoldings(form: Blocks, point: Point, tolerance: Tolerance) -> Proof:
    if isinstance(form, SparseBlocks) and math.prod(form.shape) <= _SMALL_ENTRIES:
        form = DenseBlocks(form.to_dense(), form.pattern)
    return Proof(cheap.unfolding_bound(form, tolerance.at(point.value) / 8))


@stage
def _cuts(form: Blocks, point: Point, tolerance: Tolerance) -> Proof:
    return Proof(cheap.cut_bound(form.to_dense(), tolerance.at(point.value) / 8))


@stage
def _is_symmetric(form: Blocks) -> Array:
    return cheap.is_symmetric(form, cheap.asymmetry(form))
