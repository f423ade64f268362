"""The best rank-one approximation and the spectral norm, of symmetric and other tensors."""

import functools
import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig._support import noise
from jaxeig._support import numerics as num
from jaxeig._support.checks import check_choice, check_size
from jaxeig._support.stages import State, Steps, stage, when
from jaxeig.applications import multilinear
from jaxeig.applications.multilinear import Embedding
from jaxeig.bounds import full
from jaxeig.core import driver, implicit, plan
from jaxeig.core.solution import Solution
from jaxeig.core.solve import solve
from jaxeig.linalg import spectral
from jaxeig.solvers.auto import Auto
from jaxeig.tensors import foreign, ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.dense import Dense

_GENERAL_STARTS = 256
_CHUNK_ENTRIES = 2**12  # of the members of a batch that a CPU searches side by side


class RankOne(NamedTuple):
    """What `rank_one` returns: the fit weight·u₁ ⊗ … ⊗ u_d. Batch axes lead in every array.

    Attributes:
        weight: A(u₁, …, u_d), which is never negative. Differentiable.
        factors: a unit vector for each mode, of shape (..., nᵢ). In all but the last, the largest
            entry is positive. Differentiable.
        bound: at least the spectral norm, always.
        certified: whether `bound` meets `weight`, which proves that no fit is better.
    """

    weight: Array
    factors: tuple[Array, ...]
    bound: Array
    certified: Array


def rank_one(
    tensor: Any,
    *,
    order: int | None = None,
    certify: Literal["fast", "full", False] = "fast",
    num_starts: int | None = None,
    key: Array | None = None,
) -> RankOne:
    """The rank-one tensor nearest to `tensor`, with one unit vector for each mode.

    An array is never symmetrised. If it is symmetric to rounding, or is a storage such as `CP`,
    a best fit is symmetric too (Banach, 1938), and `solve` finds it. Any other array is fitted
    by alternating steps from many starts, and bounded by its unfoldings.

    Args:
        tensor: an array of shape (..., n₁, …, n_d), or any `AbstractTensor`.
        order: how many trailing axes of an array belong to the tensor; by default all of them.
        certify: as in `solve`. Without symmetry, "full" gives the same bound as "fast".
        num_starts: the most random starts. By default, `Auto`'s number, or 256 without symmetry.
        key: a JAX random key. By default the same input gives the same answer.

    Example:
        >>> import jax.numpy as jnp, jaxeig
        >>> fit = jaxeig.rank_one(jnp.ones((2, 8, 4)))
        >>> round(float(fit.weight), 4), [u.shape for u in fit.factors], bool(fit.certified)
        (8.0, [(2,), (8,), (4,)], True)
    """
    check_choice("certify", certify, ("fast", "full", False))
    num_starts = None if num_starts is None else check_size(num_starts, "num_starts")
    tensor = foreign.native(tensor, order)
    if isinstance(tensor, AbstractTensor | str):
        solution = solve(
            tensor,
            order=order,
            which="magnitude",
            solver=Auto(num_starts),
            certify=certify,
            key=key,
        )
        fit = _from_solution(jax.tree.map(num.on_host, solution), tensor.order)  # type: ignore[union-attr]
        return jax.tree.map(num.on_device, _signed(fit))

    array = num.as_real(tensor)
    order = array.ndim if order is None else check_size(order, "order")
    if not 1 <= order <= array.ndim or 0 in array.shape[-order:]:
        raise ValueError(
            f"shape {array.shape} holds no tensor of order {order}; "
            "pass an array whose last `order` axes, one or more, are not empty"
        )
    embedding, cubical = Embedding(array, order), len(set(array.shape[-order:])) == 1
    state = dict(tensor=embedding, seed=noise.seed_of(key))
    general = stage(_general, num_starts=num_starts or _GENERAL_STARTS, certify=bool(certify))
    steps: Steps = (general,)
    if cubical:
        if certify == "full" and not full.fits(order, array.shape[-1]):
            symmetric = driver.run((stage(_classify), stage(_answer)), state)
            if num.is_traced(symmetric) or symmetric.any():
                full.check_size(order, array.shape[-1])
        job = ops.outline(Dense(array, order)), Auto(num_starts), "magnitude", certify
        state |= plan.fields(*job)
        symmetric = stage(_as_dense), *plan.steps(*job), stage(_with_symmetry)
        steps = stage(_classify), when(_is_symmetric, *symmetric, writes="fit")
        steps += (when(_is_general, general, writes="fit"),) * (order > 1)
    scale = 1 if jax.default_backend() == "cpu" else 256
    chunk = max(1, _CHUNK_ENTRIES * scale // max(64, math.prod(array.shape[-order:])))
    fit = driver.run((*steps, stage(_report)), state, chunk=chunk)
    return driver.attach(_attach, embedding, fit)


def spectral_norm(
    tensor: Any,
    *,
    order: int | None = None,
    num_starts: int | None = None,
    key: Array | None = None,
) -> Array:
    """The largest A(u₁, …, u_d) over unit vectors: the weight of `rank_one`, of shape (...).

    The arguments are those of `rank_one`. The gradient is u₁ ⊗ … ⊗ u_d, and is finite at ties and
    at zero, so the norm can be a loss or a regulariser. It is the best that a search finds; for
    a value that is never too low, take the `bound` of `rank_one`.

    Example:
        >>> import jaxeig
        >>> round(float(jaxeig.spectral_norm([[0.0, 2.0], [0.0, 0.0]])), 4)
        2.0
    """
    return rank_one(tensor, order=order, certify=False, num_starts=num_starts, key=key).weight


def _classify(tensor: Embedding) -> State:
    """Whether a cubical array is symmetric to rounding, and a bound on ‖A − Sym A‖_F."""
    scale, order = num.power_of_two(ops.magnitude(tensor)), tensor.order
    array = tensor.array / scale
    squares = [jnp.sum((array - array.swapaxes(a, a + 1)) ** 2) for a in range(order - 1)]
    size = num.length(array, None)
    worst = jnp.sqrt(functools.reduce(jnp.maximum, squares, jnp.zeros_like(size)))
    zero, vectors = jnp.zeros_like(size), (jnp.zeros(len(array), array.dtype),) * order
    return dict(
        symmetric=~(worst > 8 * num.eps(array.dtype) * size),
        # Every permutation is a product of at most C(d, 2) swaps of neighbouring axes.
        asymmetry=1.01 * math.comb(order, 2) * worst * scale,
        fit=RankOne(zero, vectors, zero, jnp.asarray(False)),
    )


def _answer(symmetric: Array) -> State:
    return dict(result=symmetric)


def _is_symmetric(symmetric: Array) -> Array:
    return symmetric


def _is_general(symmetric: Array) -> Array:
    return ~symmetric


def _as_dense(tensor: Embedding) -> State:
    return dict(tensor=Dense(tensor.array))


def _with_symmetry(tensor: Dense, result: Solution, asymmetry: Array) -> State:
    fit = _from_solution(result, tensor.order)
    bound, scale = fit.bound + asymmetry, num.power_of_two(fit.weight)
    allowed = num.tolerance(fit.weight, scale * num.length(tensor.array / scale, None))
    certified = fit.certified & (bound - fit.weight <= allowed)
    return dict(fit=fit._replace(bound=spectral.or_infinity(bound), certified=certified))


def _general(tensor: Embedding, seed: Array, *, num_starts: int, certify: bool) -> State:
    array = tensor.array
    magnitude = jnp.max(jnp.abs(array))
    scale = num.power_of_two(magnitude)
    array = jnp.where(jnp.isfinite(magnitude), array / scale, 0)
    value, factors = multilinear.maximise(array, seed, num_starts)
    bound = (
        jnp.maximum(multilinear.upper_bound(array, value), value) if certify else value + jnp.inf
    )
    finite = jnp.isfinite(magnitude) & jnp.isfinite(value * scale)
    fit = RankOne(
        jnp.where(finite, value * scale, jnp.nan),
        tuple(jnp.where(finite, u, jnp.nan) for u in factors),
        jnp.where(finite, bound * scale, jnp.inf),
        finite & (bound - value <= num.tolerance(value, num.length(array, None))),
    )
    return dict(fit=fit)


def _report(fit: RankOne) -> State:
    return dict(result=_signed(fit))


def _from_solution(solution: Solution, order: int) -> RankOne:
    xp, x = num.namespace(solution.value), solution.vector
    factors = (*[x] * (order - 1), xp.where(solution.value[..., None] < 0, -x, x))
    weight = xp.where(solution.value < 0, -solution.value, solution.value)
    return RankOne(weight, factors, solution.bound, solution.certified)


def _signed(fit: RankOne) -> RankOne:
    """Move the signs of the factors into the last one."""
    xp, (*first, last) = num.namespace(*fit.factors), fit.factors
    for mode, u in enumerate(first):
        flip = xp.take_along_axis(u, abs(u).argmax(axis=-1, keepdims=True), -1) < 0
        first[mode], last = xp.where(flip, -u, u), xp.where(flip, -last, last)
    return fit._replace(factors=(*first, last))


def _attach(embedding: Embedding, fit: RankOne) -> RankOne:
    # Even at a symmetric array, a change need not be symmetric, so each mode moves on its own.
    weight, y = implicit.follow(embedding, fit.weight, embedding.join(fit.factors), 1)
    return fit._replace(weight=weight, factors=embedding.split(y))
