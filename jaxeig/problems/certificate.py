"""A proof of optimality as plain arrays, for `verify` or any other checker."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control, noise
from jaxeig._support import numerics as num
from jaxeig._support.checks import check_choice
from jaxeig.bounds import lifts, low_rank, unfolding
from jaxeig.checking.record import Certificate
from jaxeig.engine.problem import Estimate
from jaxeig.engine.solve import with_proofs
from jaxeig.problems import relaxing
from jaxeig.problems.front import solve
from jaxeig.problems.sphere.work import working_form
from jaxeig.solvers import compress, newton, regimes
from jaxeig.tensors import arguments, convert, monomials, ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.packed import Unfolded, unfolded

_MAX_ENTRIES = 2**26  # of a multiplier


class _Proof(NamedTuple):
    bound: Array
    rank: Array
    degree: Array
    basis: Array
    multiplier: Array
    norm: Array  # ‖A‖_F or less


def certificate(
    tensor: Any,
    x: Any,
    *,
    which: Literal["largest", "smallest", "magnitude"] = "largest",
    certify: Literal["fast", "full"] = "full",
) -> Certificate:
    """Try to prove that x is a global optimum, and return the proof as data.

    Where there is none, `certified` is false and the certificate holds the best bound found.
    It works under `jit`, and under `vmap` for a batch.

    Args:
        tensor: an array of shape (n, …, n), or any `AbstractTensor`.
        x: a nonzero vector of shape (n,), such as `solve(tensor).vector`.
        which: the optimum that x is claimed to be.
        certify: "full" goes on to the semidefinite relaxation where the size allows it.
            "fast" stops before that.

    Example:
        >>> import jaxeig
        >>> tensor = jaxeig.gallery.hilbert(3, 4)
        >>> proof = jaxeig.certificate(tensor, jaxeig.solve(tensor).vector)
        >>> bool(proof.certified), proof.multipliers.shape
        (True, (1, 4, 10))
    """
    check_choice("which", which, ("largest", "smallest", "magnitude"))
    check_choice("certify", certify, ("fast", "full"))
    tensor = arguments.as_tensor(tensor, None)
    _check(tensor, x)
    tensor, x = jax.lax.stop_gradient((tensor, arguments.as_start(x, tensor)))
    x, value, scale = _evaluate(tensor, x)
    signs = {"largest": [1], "smallest": [-1], "magnitude": [1, -1]}[which]
    target = jnp.abs(value) if which == "magnitude" else signs[0] * value

    proofs = []
    for sign in signs:
        start = x
        if which == "magnitude":
            # The other side is bounded best from its own maximiser.
            side: Any = "largest" if sign > 0 else "smallest"
            other = -x if tensor.order % 2 else solve(tensor, which=side, certify=False).vector
            start = jnp.where(sign * value >= 0, x, other)
        proofs.append(_prove(tensor, sign / scale, start, target, certify == "full"))
    every = jax.tree.map(lambda *parts: jnp.stack(_padded(*parts)), *proofs)
    bound = jnp.max(every.bound)
    # A little tolerance is kept back, so that `verify` agrees in spite of its other rounding.
    certified = bound - target <= 0.95 * num.tolerance(target, every.norm[0])
    return Certificate(
        vector=x,
        value=value * scale,
        bound=signs[0] * jnp.where(jnp.isnan(bound), jnp.inf, bound) * scale,
        certified=certified & jnp.isfinite(bound * scale),
        signs=jnp.asarray(signs, jnp.int32),
        ranks=every.rank,
        degrees=every.degree,
        bases=every.basis,
        multipliers=every.multiplier * scale,
    )


def _check(tensor: AbstractTensor, x: Any) -> None:
    if ops.batch_shape(tensor) or num.as_real(x, "x").shape != (tensor.dim,):
        raise ValueError(
            f"certificate takes one tensor and an x of shape ({tensor.dim},); "
            "for a batch use jax.vmap(jaxeig.certificate)"
        )
    if not (_can_unfold(tensor) or regimes.core_rank(tensor)):
        size = monomials.unfolded_size(tensor.dim, tensor.order)
        raise ValueError(
            f"a certificate for {tensor!r} would hold {size:,} numbers, more than this storage "
            f"can be expanded to (at most {_MAX_ENTRIES:,}); use the bound of jaxeig.solve"
        )


def _can_unfold(tensor: AbstractTensor) -> bool:
    return (
        convert.can_pack(tensor)
        and monomials.unfolded_size(tensor.dim, tensor.order) <= _MAX_ENTRIES
    )


@jax.jit
def _evaluate(tensor: AbstractTensor, x: Array) -> tuple[Array, Array, Array]:
    """The unit vector, its value on the scaled tensor, and the scale."""
    x = num.direction(x)
    scale = num.power_of_two(ops.magnitude(tensor))
    value = ops.value(ops.scaled(tensor, 1 / scale), x)
    return x, jnp.where(num.length(x) > 0, value, jnp.nan), scale


def _prove(tensor: AbstractTensor, factor: Array, x: Array, target: Array, relax: bool) -> _Proof:
    """The best proof for factor·tensor; the search ends once a bound meets `target`."""

    def whole() -> _Proof:
        packed, error = _unfold(tensor, factor)
        proof = _prove_packed(packed, x, target, jnp.bool_(True) if relax else None)
        return proof._replace(bound=proof.bound + error)

    if regimes.fits_packed(tensor) or not regimes.core_rank(tensor):
        return whole()
    core, basis, remainder, low = _compress(tensor, factor)
    remainder += num.underflow(tensor.order, tensor.dim, factor)
    inner = _prove_packed(core, num.unit(num.dot(x, basis)), target, low if relax else None)
    proof = inner._replace(
        bound=low_rank.extend_bound(inner.bound, basis, remainder, tensor.order),
        basis=num.dot(basis, inner.basis),
        norm=jnp.maximum(inner.norm - remainder, 0),
    )
    return _or_else(proof, target, whole) if _can_unfold(tensor) else proof


def _prove_packed(tensor: Unfolded, x: Array, target: Array, relax: Array | None) -> _Proof:
    x, proof = _closed_form(tensor, x)
    if tensor.order <= 2 or tensor.dim == 1:
        return proof
    proof = _or_else(proof, target, functools.partial(_low_rank, tensor, x), _is_low(tensor))
    if relax is None or not lifts.fits(tensor.order, tensor.dim):
        return proof
    return _or_else(proof, target, functools.partial(_relaxed, tensor, x), relax)


def _or_else(
    proof: _Proof, target: Array, stage: Callable[[], _Proof], worthwhile: Array | bool = True
) -> _Proof:
    """The better of `proof` and, if that falls short, `stage()`."""

    def better(old: _Proof) -> _Proof:
        new = stage()
        return jax.tree.map(
            lambda *pair: jnp.where(new.bound < old.bound, *_padded(*pair)), new, old
        )

    needed = worthwhile & (proof.bound - target > 0.75 * num.tolerance(target, proof.norm))
    if not isinstance(needed, jax.core.Tracer):
        # Outside a trace, a stage that is not needed is not even compiled.
        return better(proof) if needed else proof
    shapes = jax.eval_shape(stage)
    return control.run_if(needed, better, jax.tree.map(_pad, proof, shapes))


def _padded(*arrays: Array) -> list[Array]:
    """The arrays, with zeros added to give them one shape."""
    return [_pad(array, *arrays) for array in arrays]


def _pad(array: Array, *others: Any) -> Array:
    if array.ndim == 0:
        return array
    extra = np.max([array.shape, *(other.shape for other in others)], axis=0) - array.shape
    return jnp.pad(array, [(0, int(size)) for size in extra])


@jax.jit
def _unfold(tensor: AbstractTensor, factor: Array) -> tuple[Unfolded, Array]:
    packed, _, error = working_form(tensor, factor, pack=True)
    assert isinstance(packed, Unfolded)
    return packed, error


@jax.jit
def _compress(tensor: AbstractTensor, factor: Array) -> tuple[Unfolded, Array, Array, Array]:
    work = ops.ready(ops.scaled(tensor, factor))
    basis, low = compress.sketch(work, noise.seed_of(None), regimes.core_rank(tensor))
    core, remainder = convert.project(work, basis)
    return unfolded(core), basis, remainder, low


@jax.jit
def _closed_form(tensor: Unfolded, x: Array) -> tuple[Array, _Proof]:
    """The local maximum above x, which makes a better proof than x, and the cheapest proof."""
    if tensor.order == 2:
        x = jnp.linalg.eigh(tensor.matrix)[1][:, -1]
    elif tensor.order == 1 or tensor.dim == 1:
        x = jnp.where(jnp.any(tensor.entries != 0), num.unit(tensor.entries), x)
    else:
        x = newton.polish(tensor, x)[0]
    value = ops.value(tensor, x)
    bound, shift = unfolding.fast_proof(tensor, x, value)
    multiplier, _ = unfolding.aligned_multiplier(
        tensor, x, value, None if tensor.order % 2 else shift
    )
    return x, _proof(tensor, bound, tensor.order, None, multiplier)


_is_low = jax.jit(low_rank.is_low_rank)


@jax.jit
def _low_rank(tensor: Unfolded, x: Array) -> _Proof:
    bound, basis, multiplier = low_rank.low_rank_proof(tensor, x, ops.value(tensor, x))
    return _proof(tensor, bound, tensor.order + tensor.order % 2, basis, multiplier)


@jax.jit
def _relaxed(tensor: Unfolded, x: Array) -> _Proof:
    provers = relaxing.provers(tensor, lifts.levels(tensor.order, tensor.dim))
    start = Estimate(newton.polish(tensor, x, 0), ops.norm(tensor))
    found: Any = with_proofs(start, provers, None, True).proofs
    each = [_proof(tensor, b, w["degree"], None, w["multiplier"]) for b, w, _ in found.values()]
    every = jax.tree.map(lambda *parts: jnp.stack(_padded(*parts)), *each)
    return jax.tree.map(lambda parts: parts[jnp.argmin(every.bound)], every)


def _proof(
    tensor: Unfolded, bound: Array, degree: Any, basis: Array | None, multiplier: Array
) -> _Proof:
    basis = jnp.eye(tensor.dim, dtype=tensor.dtype) if basis is None else basis
    rank, degree = jnp.int32(basis.shape[1]), jnp.asarray(degree, jnp.int32)
    return _Proof(bound, rank, degree, basis, multiplier, ops.norm(tensor))
