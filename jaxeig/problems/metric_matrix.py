"""max f on xᵀDx = 1. With WᵀDW = I and x = Wy, that is the plain problem for f(Wy)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeig._support import numerics as num
from jaxeig._support.pytree import replace
from jaxeig._support.stages import State, Steps, stage
from jaxeig.bounds import storage
from jaxeig.core import implicit, plan
from jaxeig.core.solution import Solution, Status
from jaxeig.linalg import spectral
from jaxeig.problems import metric_common as common
from jaxeig.problems.metric_common import Pair
from jaxeig.solvers import regimes
from jaxeig.tensors import convert, monomials, ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.packed import Packed

_UNROLLED_DIM = 4


class Changed(AbstractTensor):
    """The tensor of y ↦ f(Wy), for one that is too large to pack."""

    def __init__(self, form: AbstractTensor, basis: Array) -> None:
        self.form, self.basis, self.order, self.dim = form, basis, form.order, form.dim

    def contract(self, x: Array) -> Array:
        return self.basis.T @ self.form.contract(self.basis @ x)


@ops.scaled.register(Changed)
def _(tensor: Changed, factor: Array) -> Changed:
    return Changed(ops.scaled(tensor.form, factor), tensor.basis)


@ops.ready.register(Changed)
def _(tensor: Changed) -> Changed:
    return Changed(ops.ready(tensor.form), tensor.basis)


@ops.contract_block.register(Changed)
def _(tensor: Changed, xs: Array) -> Array:
    return num.dot(tensor.basis.T, ops.contract_block(tensor.form, num.dot(tensor.basis, xs)))


@ops.column_size.register(Changed)
def _(tensor: Changed) -> int:
    return ops.column_size(tensor.form) + 2 * tensor.dim


@convert.can_pack.register(Changed)
def _(tensor: Changed) -> bool:
    return False


@storage.bound.register(Changed)
def _(tensor: Changed, x: Array, hard: bool = False) -> Array:
    top = storage.bound(tensor.form, num.direction(num.dot(tensor.basis, x)), hard)
    square = spectral.top_eigenvalue(num.dot(tensor.basis.T, tensor.basis))
    square += 2 * num.rounding(tensor.dim, x.dtype) * jnp.sum(tensor.basis**2)
    growth = square ** (tensor.order / 2) * (1 + num.rounding(4 * tensor.order, x.dtype))
    return jnp.maximum(top, 0) * growth


def reduced(pair: Pair, certify: Any) -> AbstractTensor:
    """The outline of the tensor that the plain problem gets."""
    n, d = pair.dim, pair.order
    if plan.relaxes(pair.form, certify) or regimes.is_small(pair.form):
        entries = jax.ShapeDtypeStruct((monomials.count(n, d),), pair.dtype)
        return replace(object.__new__(Packed), entries=entries, order=d, dim=n)
    return Changed(pair.form, jax.ShapeDtypeStruct((n, n), pair.dtype))  # type: ignore[arg-type]


def steps(inner: AbstractTensor, solver: Any, which: str, certify: Any) -> Steps:
    sense = dict(largest=1, smallest=-1, magnitude=0)[which]
    first = stage(change, pack=isinstance(inner, Packed))
    return first, *plan.steps(inner, solver, which, certify), stage(change_back, sense=sense)


def change(tensor: Pair, x0: Array | None, *, pack: bool) -> State:
    """The tensor in y, whose form is f(Wy)/`gain`, up to `moved`."""
    n, d, dtype = tensor.dim, tensor.order, tensor.dtype
    matrix, magnitude = _matrix(tensor), ops.magnitude(tensor.form)
    factor, basis = _factors(matrix)

    # If ‖WᵀDW − I‖ ≤ skew < 1, then D is definite, and ‖y‖² is within 1/(1 ± skew).
    gram = _dot(basis.T, _dot(matrix, basis))
    sizes = _dot(jnp.abs(basis).T, _dot(jnp.abs(matrix), jnp.abs(basis)))
    errors = jnp.abs((gram + gram.T) / 2 - jnp.eye(n, dtype=dtype))
    errors += num.rounding(2 * n + 2, dtype) * (sizes + sizes.T) / 2
    tiny, total = jnp.finfo(dtype).tiny, jnp.sum(jnp.abs(basis))
    skew = jnp.max(jnp.sum(errors, axis=1)) * (1 + num.rounding(n, dtype)) + tiny * total * total
    definite = num.eps(dtype) * jnp.max(jnp.diagonal(sizes)) < 0.25

    scale, unit = num.power_of_two(magnitude), num.power_of_two(jnp.max(jnp.abs(basis)))
    form, small = ops.scaled(tensor.form, 1 / scale), basis / unit
    moved = num.underflow(d, n, 1 / scale)
    inner: AbstractTensor = Changed(form, small)
    reach = spectral.frobenius_bound(small) ** d
    if pack:
        packed, error = convert.pack(form)
        inner = _in_basis(packed, small)
        absolute = _in_basis(Packed(jnp.abs(packed.entries), d, n), jnp.abs(small))
        moved = (moved + error) * reach + num.rounding(d * (n + 1), dtype) * _norm(absolute)
    else:
        moved *= reach
    # The entries are of order one, so this covers what underflow takes from their products.
    moved += jnp.where(magnitude > 0, num.underflow(d, n, jnp.asarray(2, dtype)), 0)
    return dict(
        tensor=inner,
        x0=None if x0 is None else _dot(factor.T, num.direction(x0)[:, None])[:, 0],
        frame=dict(
            basis=basis,
            factor=factor,
            skew=skew,
            moved=moved,
            gain=functools.reduce(jnp.multiply, [unit] * d, scale),
            definite=definite,
            finite=jnp.isfinite(magnitude) & jnp.all(jnp.isfinite(matrix)),
        ),
    )


def change_back(tensor: AbstractTensor, result: Solution, frame: State, *, sense: int) -> State:
    d, y, gain, skew = tensor.order, result.vector, frame["gain"], frame["skew"]
    top = (result.bound if sense >= 0 else -result.bound) + frame["moved"]
    top *= jnp.where(top > 0, 1 - skew, 1 + skew) ** (-d / 2)
    top += num.rounding(4 * d, y.dtype) * jnp.abs(top)
    tangent = tensor.contract(y) - result.value * y
    status = common.status_of(
        frame["finite"], frame["definite"], Status.NOT_DEFINITE, result.converged
    )
    return dict(
        result=common.solution(
            value=result.value * gain,
            vector=num.fix_sign(_dot(frame["basis"], y[:, None])[:, 0], d),
            bound=jnp.where((skew < 1) & (gain > 0), common.above(top * gain, top), jnp.inf),
            norm=_norm(tensor) * gain if isinstance(tensor, Packed) else jnp.zeros_like(gain),
            residual=common.length(_dot(frame["factor"], tangent[:, None])[:, 0]) * gain,
            status=status,
            steps=result.num_steps,
            sense=sense,
        )
    )


def follow(pair: Pair, value: Array, vector: Array, sense: Any) -> tuple[Array, Array]:
    """`implicit.follow` in y. W moves with the metric."""
    factor, basis = _factors(_matrix(pair))
    y = lax.stop_gradient(num.dot(vector, factor))
    value, y = implicit.follow(Changed(pair.form, basis), value, y, sense)
    moving = num.dot(basis, y)
    return value, vector + (moving - lax.stop_gradient(moving))


def _matrix(pair: Pair) -> Array:
    return pair.metric.array  # type: ignore[attr-defined]


def _factors(matrix: Array) -> tuple[Array, Array]:
    """L with LLᵀ = Sym D, and W = L⁻ᵀ. They hold NaN or infinity unless D is definite."""
    n, matrix = len(matrix), matrix / 2 + matrix.T / 2
    factor = spectral.shifted_cholesky(-matrix, jnp.zeros((), matrix.dtype))
    identity = jnp.eye(n, dtype=matrix.dtype)
    if n > _UNROLLED_DIM:
        return factor, lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True).T
    rows: list[Array] = []
    for i in range(n):
        rows.append((identity[i] - sum(factor[i, j] * rows[j] for j in range(i))) / factor[i, i])
    return factor, jnp.stack(rows, axis=1)


def _dot(left: Array, right: Array) -> Array:
    """`left @ right`. A batch of tiny products is far quicker written out."""
    if len(right) > _UNROLLED_DIM:
        return num.dot(left, right)
    return functools.reduce(jnp.add, (left[..., i, None] * row for i, row in enumerate(right)))


def _in_basis(tensor: Packed, basis: Array) -> Packed:
    """A(W, …, W), one index at a time: rows are monomials in x, and columns monomials in y."""
    n, d = tensor.dim, tensor.order
    table = tensor.entries[:, None]
    for done in range(d):
        split = monomials.take(table, monomials.products(n, d - done - 1, 1))
        moved = _dot(split.swapaxes(1, 2), basis).reshape(len(split), -1)
        # In lexicographic order, each monomial is followed by every index from its last one on.
        last = monomials.tuples(n, done).max(axis=1, initial=0)
        table = monomials.take(moved.T, np.flatnonzero(np.arange(n) >= last[:, None])).T
    return Packed(table[0], d, n)


def _norm(tensor: Packed) -> Array:
    scale = num.power_of_two(ops.magnitude(tensor))
    return ops.norm(ops.scaled(tensor, 1 / scale)) * scale
