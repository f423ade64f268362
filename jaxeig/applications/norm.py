"""The best rank-one approximation and the spectral norm, of real and complex tensors."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig._support import noise
from jaxeig._support import numerics as num
from jaxeig._support.checks import check_choice, check_count, check_size
from jaxeig._support.pytree import replace
from jaxeig._support.stages import State, Steps, stage, when
from jaxeig.bounds import blocks as bounds
from jaxeig.core import driver, plan
from jaxeig.core.solution import Solution
from jaxeig.core.solve import solve
from jaxeig.linalg import spectral
from jaxeig.problems import block_input, block_stages, blocks
from jaxeig.solvers.auto import Auto
from jaxeig.tensors import arguments, foreign, ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.blocks import Blocks, DenseBlocks, Factors
from jaxeig.tensors.dense import Dense


class RankOne(NamedTuple):
    """What `rank_one` returns: the fit weight·u₁ ⊗ … ⊗ u_d. Batch axes lead in every array.

    Attributes:
        weight: A(ū₁, …, ū_d), which is real and never negative. Differentiable.
        factors: a unit vector for each mode, of shape (..., nᵢ). In all but the last, the largest
            entry is real and positive. Differentiable.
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
    field: Literal["real", "complex"] | None = None,
    certify: Literal["fast", "full", False] = "fast",
    x0: Sequence[Any] | None = None,
    num_starts: int | None = None,
    key: Array | None = None,
) -> RankOne:
    """The rank-one tensor nearest to `tensor`, with one unit vector for each mode.

    An array is never symmetrised. If it is real and symmetric to rounding, or is a storage such as
    `CP`, a best fit is symmetric too (Banach, 1938), and `solve` finds it. Any other is fitted by
    alternating steps from many starts.

    Args:
        tensor: an array of shape (..., n₁, …, n_d), dense or sparse, or any `AbstractTensor`.
        order: how many trailing axes of an array belong to the tensor; by default all of them.
        field: where the factors lie; by default as the entries do. Complex factors can fit a
            real tensor better, so pass "complex" for a quantum state with real amplitudes.
        certify: "fast" for a cheap bound, "full" for the semidefinite relaxation or, past its
            size limit, the best bound that fits; False for none.
        x0: a start, such as the `factors` of an earlier fit, each of shape (nᵢ,) or (..., nᵢ).
        num_starts: the most random starts; by default 4096, and less for large tensors. With 0
            the search is off, and only `x0` is polished.
        key: a JAX random key. By default the same input gives the same answer.

    Example:
        >>> import jax.numpy as jnp, jaxeig
        >>> fit = jaxeig.rank_one(jnp.ones((2, 8, 4)))
        >>> round(float(fit.weight), 4), [u.shape for u in fit.factors], bool(fit.certified)
        (8.0, [(2,), (8,), (4,)], True)
    """
    check_choice("certify", certify, ("fast", "full", False))
    check_choice("field", field, ("real", "complex", None))
    order = None if order is None else check_size(order, "order")
    solver = Auto(None if num_starts is None else check_count(num_starts, "num_starts"))
    if x0 is None and num_starts == 0:
        raise ValueError("num_starts=0 turns the search off; pass x0, or raise num_starts")
    source, moved = _source(tensor, order, field), None
    if isinstance(source, AbstractTensor) and field == "complex":
        source = arguments.as_tensor(source, order)
        (source, moved), order = block_input.expanded(source), source.order
    if isinstance(source, AbstractTensor | str):
        return _of_storage(source, order, solver, certify, x0, key)

    order = order or len(source.shape)
    if not 1 <= order <= len(source.shape) or 0 in source.shape[-order:]:
        raise ValueError(
            f"shape {source.shape} holds no tensor of order {order}; "
            "pass an array whose last `order` axes, one or more, are not empty"
        )
    form = block_input.as_blocks(source, range(order), field)
    one: Any = ops.outline(form)
    starts = block_input.as_starts(x0, form.dims, ops.batch_shape(form), form.entries.dtype)
    state = block_stages.fields(one, solver, "largest", moved)
    state |= dict(tensor=form, x0=starts, seed=noise.seed_of(key))
    steps: Steps = *block_stages.steps(one, solver, "largest", certify), stage(_general)
    if starts is not None and form.is_complex:
        steps = stage(_conjugate), *steps
    if isinstance(form, DenseBlocks) and not form.is_complex and len(set(form.shape)) == 1:
        job = ops.outline(Dense(form.entries, order)), solver, "magnitude", certify
        state["plain"] = plan.fields(*job)
        symmetric = stage(_as_dense), *plan.steps(*job), stage(_with_symmetry)
        general = (when(_is_general, *steps, writes="result"),) * (order > 1)
        steps = stage(_classify), when(_is_symmetric, *symmetric, writes="result"), *general
    fit = driver.run(steps, state, block_stages.RANKS, block_stages.chunk_size(one))
    # Even at a symmetric array, a change need not be symmetric, so each mode moves on its own.
    weight, factors = driver.attach(blocks.RULES["largest"], form, fit[:2])
    return fit._replace(weight=weight, factors=factors)


def spectral_norm(
    tensor: Any,
    *,
    order: int | None = None,
    field: Literal["real", "complex"] | None = None,
    certify: Literal["fast", "full", False] = False,
    x0: Sequence[Any] | None = None,
    num_starts: int | None = None,
    key: Array | None = None,
) -> Array:
    """The largest |A(u₁, …, u_d)| over unit vectors: the weight of `rank_one`, of shape (...).

    The arguments are those of `rank_one`. The gradient is u₁ ⊗ … ⊗ u_d, conjugated as JAX has it,
    and is finite at ties and at zero, so the norm can be a loss or a regulariser. It is the best
    that a search finds, and `certify="full"` lets the relaxation improve on that. For a value that
    is never too low, take the `bound` of `rank_one`.

    Example:
        >>> import jaxeig
        >>> round(float(jaxeig.spectral_norm([[0.0, 2.0], [0.0, 0.0]])), 4)
        2.0
    """
    options: Any = dict(field=field, certify=certify, x0=x0, num_starts=num_starts, key=key)
    return rank_one(tensor, order=order, **options).weight


def _source(tensor: Any, order: int | None, field: str | None) -> Any:
    """A storage for `solve`, or else an array or `Coordinates`."""
    if (entries := foreign.coordinates(tensor)) is not None:
        real = field != "complex" and not jnp.iscomplexobj(entries.values)
        whole = order in (None, len(entries.shape))
        return (entries.to_storage() if real and whole else None) or entries
    tensor = foreign.native(tensor, order)
    return (
        tensor
        if isinstance(tensor, AbstractTensor | str)
        else block_input.as_numbers(tensor, field)
    )


def _of_storage(
    tensor: Any, order: int | None, solver: Auto, certify: Any, x0: Any, key: Any
) -> RankOne:
    start = None
    if x0 is not None and isinstance(tensor, AbstractTensor):
        dims = (tensor.dim,) * tensor.order
        start = block_input.as_starts(x0, dims, ops.batch_shape(tensor), tensor.dtype)[0]  # type: ignore[index]
    solution = solve(
        tensor, order=order, which="magnitude", solver=solver, certify=certify, x0=start, key=key
    )
    fit = _from_solution(jax.tree.map(num.on_host, solution), tensor.order)
    return jax.tree.map(num.on_device, fit)


def _classify(tensor: Blocks) -> State:
    """Whether a cubical array is symmetric to rounding, and a bound on ‖A − Sym A‖_F."""
    scale = num.power_of_two(ops.magnitude(tensor))
    work = replace(tensor, entries=tensor.entries / scale)
    distance, zero = bounds.asymmetry(work), jnp.zeros_like(scale)
    vectors = tuple(jnp.zeros(size, tensor.dtype) for size in tensor.shape)
    return dict(
        symmetric=bounds.is_symmetric(work, distance),
        asymmetry=distance * scale,
        result=RankOne(zero, vectors, zero, jnp.asarray(False)),
    )


def _is_symmetric(symmetric: Array) -> Array:
    return symmetric


def _is_general(symmetric: Array) -> Array:
    return ~symmetric


def _as_dense(tensor: Blocks, plain: State, x0: Factors | None) -> State:
    return dict(plain, tensor=Dense(tensor.entries), x0=None if x0 is None else x0[0])


def _with_symmetry(tensor: Dense, result: Solution, asymmetry: Array) -> State:
    fit = _from_solution(result, tensor.order)
    bound, scale = fit.bound + asymmetry, num.power_of_two(fit.weight)
    allowed = num.tolerance(fit.weight, scale * num.length(tensor.array / scale, None))
    certified = fit.certified & (bound - fit.weight <= allowed)
    return dict(result=fit._replace(bound=spectral.or_infinity(bound), certified=certified))


def _conjugate(x0: Factors) -> State:
    return dict(x0=tuple(u.conj() for u in x0))


def _general(tensor: Blocks, result: Solution) -> State:
    found = blocks.separate(tensor, result)["result"]
    return dict(result=RankOne(found.value, found.vectors, found.bound, found.certified))


def _from_solution(solution: Solution, order: int) -> RankOne:
    xp, x = num.namespace(solution.value), solution.vector
    factors = (*[x] * (order - 1), xp.where(solution.value[..., None] < 0, -x, x))
    weight = xp.where(solution.value < 0, -solution.value, solution.value)
    return RankOne(
        weight, blocks.upright(factors, (1,) * order), solution.bound, solution.certified
    )
