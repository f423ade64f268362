"""The best rank-one approximation and the spectral norm, of symmetric and other tensors."""

import functools
import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig import _arguments as arguments
from jaxeig import _control as control
from jaxeig import _numerics as num
from jaxeig._member import fix_sign, solve_member
from jaxeig._solution import Solution
from jaxeig._solve import solve
from jaxeig.applications import members, multilinear
from jaxeig.linalg import spectral
from jaxeig.solvers.auto import Auto
from jaxeig.tensors.base import AbstractTensor, check_size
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
    arguments.check_choice("certify", certify, ("fast", "full", False))
    num_starts = None if num_starts is None else check_size(num_starts, "num_starts")
    if isinstance(tensor, AbstractTensor | str):
        solution = solve(
            tensor,
            order=order,
            which="magnitude",
            solver=Auto(num_starts),
            certify=certify,
            key=key,
        )
        return _signed(_from_solution(solution, tensor.order))  # type: ignore[union-attr]

    array = num.as_real(tensor)
    order = array.ndim if order is None else check_size(order, "order")
    if not 1 <= order <= array.ndim or 0 in array.shape[-order:]:
        raise ValueError(
            f"shape {array.shape} holds no tensor of order {order}; "
            "pass an array whose last `order` axes, one or more, are not empty"
        )
    symmetric = _known_symmetry(array, order)
    if certify == "full" and symmetric is not False:
        from jaxeig.bounds.full import check_size as check_proof_size

        check_proof_size(order, array.shape[-1])
    return _fit(array, arguments.check_key(key), order, symmetric, certify, num_starts)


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


def _known_symmetry(array: Array, order: int) -> bool | None:
    """Whether all members are symmetric, or none is. Otherwise each member decides as it runs."""
    if order == 1 or len(set(array.shape[-order:])) > 1:
        return order == 1
    answers = _asymmetry(jax.lax.stop_gradient(array), order)[0]
    if isinstance(answers, jax.core.Tracer):
        return None
    return True if answers.all() else None if answers.any() else False


@functools.partial(jax.jit, static_argnums=1)
def _asymmetry(array: Array, order: int) -> tuple[Array, Array]:
    """Whether a tensor is symmetric to rounding, and a bound on ‖A − Sym A‖_F."""
    axes = tuple(range(-order, 0))
    scale = num.power_of_two(jnp.max(jnp.abs(array), axes, keepdims=True))
    array = array / scale
    squares = [jnp.sum((array - array.swapaxes(a, a + 1)) ** 2, axes) for a in axes[:-1]]
    size = jnp.sqrt(jnp.sum(array**2, axes))
    worst = jnp.sqrt(functools.reduce(jnp.maximum, squares, 0 * size))
    # Every permutation is a product of at most C(d, 2) swaps of neighbouring axes.
    distance = 1.01 * math.comb(order, 2) * worst * scale.reshape(worst.shape)
    return worst <= 8 * num.eps(array.dtype) * size, distance


@functools.partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _fit(
    arrays: Array,
    key: Array | None,
    order: int,
    symmetric: bool | None,
    certify: str | bool,
    num_starts: int | None,
) -> RankOne:
    def search(array: Array, bits: Array) -> RankOne:
        def with_symmetry(_: Any) -> RankOne:
            problem = Dense(array), None, arguments.as_key(bits), Auto(num_starts)
            fit = _from_solution(solve_member(*problem, "magnitude", certify), order)
            bound = fit.bound + _asymmetry(array, order)[1]
            scale = num.power_of_two(fit.weight)
            allowed = num.tolerance(fit.weight, scale * num.length(array / scale, None))
            certified = fit.certified & (bound - fit.weight <= allowed)
            return fit._replace(bound=spectral.or_infinity(bound), certified=certified)

        def without(_: Any) -> RankOne:
            starts = num_starts or _GENERAL_STARTS
            return _general(array, arguments.as_key(bits), starts, bool(certify))

        if symmetric is not None:
            return _signed(with_symmetry(None) if symmetric else without(None))
        zero, vectors = jnp.zeros((), array.dtype), (jnp.zeros(len(array), array.dtype),) * order
        answer = _asymmetry(array, order)[0]
        fit = control.run_if(
            answer, with_symmetry, RankOne(zero, vectors, zero, jnp.asarray(False))
        )
        return _signed(control.run_if(~answer, without, fit))

    scale = 1 if jax.default_backend() == "cpu" else 256
    chunk = max(1, _CHUNK_ENTRIES * scale // max(64, math.prod(arrays.shape[-order:])))
    return members.run(search, _attach, arrays, [order], arguments.key_bits(key), chunk)


def _general(array: Array, key: Array, num_starts: int, certify: bool) -> RankOne:
    magnitude = jnp.max(jnp.abs(array))
    scale = num.power_of_two(magnitude)
    array = jnp.where(jnp.isfinite(magnitude), array / scale, 0)
    value, factors = multilinear.maximise(array, key, num_starts)
    bound = (
        jnp.maximum(multilinear.upper_bound(array, value), value) if certify else value + jnp.inf
    )
    finite = jnp.isfinite(magnitude) & jnp.isfinite(value * scale)
    return RankOne(
        jnp.where(finite, value * scale, jnp.nan),
        tuple(jnp.where(finite, u, jnp.nan) for u in factors),
        jnp.where(finite, bound * scale, jnp.inf),
        finite & (bound - value <= num.tolerance(value, num.length(array, None))),
    )


def _from_solution(solution: Solution, order: int) -> RankOne:
    sign = jnp.where(solution.value < 0, -1, 1).astype(solution.value.dtype)
    factors = (*[solution.vector] * (order - 1), sign[..., None] * solution.vector)
    return RankOne(sign * solution.value, factors, solution.bound, solution.certified)


@jax.jit
def _signed(fit: RankOne) -> RankOne:
    """Move the signs of the factors into the last one."""
    *first, last = fit.factors
    for mode, u in enumerate(first):
        first[mode] = jnp.vectorize(lambda x: fix_sign(x, 2), signature="(n)->(n)")(u)
        last = jnp.where(jnp.sum(first[mode] * u, axis=-1, keepdims=True) < 0, -last, last)
    return fit._replace(factors=(*first, last))


def _attach(array: Array, fit: RankOne) -> RankOne:
    # Even at a symmetric array, a change need not be symmetric, so each mode moves on its own.
    embedding = multilinear.Embedding(array)
    weight, y = members.follow(embedding, fit.weight, embedding.join(fit.factors))
    return fit._replace(weight=weight, factors=embedding.split(y))
