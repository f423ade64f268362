"""The provers for one form, in order of cost."""

import functools
from collections.abc import Callable, Iterator

import jax.numpy as jnp
from jax import Array

from jaxeig.bounds import dense, lifts, low_rank, screening, sparse, storage, unfolding
from jaxeig.engine.problem import Proof, Prover
from jaxeig.engine.stages import optimised, stage
from jaxeig.linalg import lapack
from jaxeig.problems import relaxing
from jaxeig.problems.sphere.work import Work
from jaxeig.solvers import newton, regimes
from jaxeig.solvers.newton import Point
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.conversions import convert
from jaxeig.tensors.dense import Dense
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.packed import Unfolded, unfolded
from jaxeig.tensors.sparse import Indexed

_MAX_EXPANDED = 2**26  # entries of a multiplier


def cheap(work: Work, keep: bool) -> Iterator[Prover]:
    """Those that cost about as much as the search. With `keep`, each has its whole witness."""
    form, source, gram = work.form, work.source, work.gram
    if isinstance(form, Unfolded):
        hopeful = None
        if regimes.is_screened(form) and work.point is not None:
            rough, hopeful = _screen(form, work.point)
            yield Prover("rough", lambda _: Proof(rough))
        aligned = functools.partial(multiplier, form, keep=keep)
        yield Prover("multiplier", aligned, hopeful, alone=hopeful is not None)
        if form.order > 2:
            through_core = functools.partial(_low_rank, form)
            yield Prover("low rank", through_core, _is_low_rank(form), alone=form.dim > 6)
    if gram is not None:
        assert isinstance(form, Dense)
        yield Prover("expansion", lambda point: _expansion(form, point, gram), _is_known(gram))
    elif source is not None:
        yield Prover("storage", lambda point: _stored(source, point, hard=False))
    if isinstance(form, Indexed) and regimes.has_aligned_bound(form):
        yield Prover("aligned", lambda point: _aligned(form, point))


def thorough(work: Work) -> Iterator[Prover]:
    """Those of `certify="full"`: prove the point in hand, then minimise the bound."""
    form, source = work.form, work.source
    if isinstance(form, Unfolded) and form.order == 2:
        yield Prover("eigenvector", lambda point: _eigenvector(form), moves=True)
    elif isinstance(form, Unfolded) and lifts.fits(form.order, form.dim):
        yield from relaxing.provers(form, lifts.levels(form.order, form.dim))
    elif source is not None and not isinstance(source, Dense):

        def harder(point: Point) -> Proof:
            with optimised():
                return _stored(source, point, hard=True)

        yield Prover("storage in full", harder)


def expanded(form: AbstractTensor) -> Iterator[Prover]:
    """Those of a packed form, for one that is larger than a solve would pack."""
    size = monomials.unfolded_size(form.dim, form.order)
    if size > _MAX_EXPANDED or not convert.can_pack(form):
        return

    def prove(method: Callable[[Unfolded, Point], Proof], point: Point) -> Proof:
        packed, error = _unfold(form)
        return _raised(method(packed, point), error)

    aligned = functools.partial(multiplier, keep=True)
    yield Prover("multiplier", functools.partial(prove, aligned))
    if form.order > 2 and not regimes.core_rank(form):
        yield Prover("low rank", functools.partial(prove, _low_rank))


@stage
def _unfold(form: AbstractTensor) -> tuple[Unfolded, Array]:
    packed, error = convert.pack(form)
    return unfolded(packed), error


@stage
def _raised(proof: Proof, error: Array) -> Proof:
    return proof._replace(bound=proof.bound + error)


@stage
def multiplier(form: Unfolded, point: Point, *, keep: bool) -> Proof:
    """The closed form. Its Λ is built again only if it is to be kept."""
    bound, shift = unfolding.fast_proof(form, point.vector, point.value)
    if not keep:
        return Proof(bound)
    shifted = None if form.order % 2 else shift
    found, _ = unfolding.aligned_multiplier(form, point.vector, point.value, shifted)
    return Proof(bound, dict(multiplier=found))


@stage
def _screen(form: Unfolded, point: Point) -> tuple[Array, Array]:
    return screening.screen(form, point.vector, point.value)


_is_low_rank = stage(low_rank.is_low_rank)


@stage
def _low_rank(form: Unfolded, point: Point) -> Proof:
    bound, basis, multiplier = low_rank.low_rank_proof(form, point.vector, point.value)
    degree = jnp.int32(form.order + form.order % 2)
    return Proof(bound, dict(basis=basis, multiplier=multiplier, degree=degree))


@stage
def _is_known(gram: Array) -> Array:
    return gram.trace() > 0


@stage
def _expansion(form: Dense, point: Point, gram: Array) -> Proof:
    return Proof(dense.bound(form, point.vector, gram), dict(point=point.vector))


@stage
def _stored(source: AbstractTensor, point: Point, *, hard: bool) -> Proof:
    return Proof(storage.bound(source, point.vector, hard), dict(point=point.vector))


@stage
def _aligned(form: Indexed, point: Point) -> Proof:
    return Proof(sparse.aligned_bound(form.table, point.vector), dict(point=point.vector))


@stage
def _eigenvector(form: Unfolded) -> Proof:
    point = newton.polish(form, lapack.eigh(form.matrix)[1][:, -1])
    bound = unfolding.fast_bound(form, point.vector, point.value)
    return Proof(bound, dict(multiplier=form.matrix), point)
