"""The one derivative rule: how an eigenpair moves with its tensor.

Differentiating A x^(d−1) = λx and ‖x‖ = 1 gives dλ = ⟨dA, x^⊗d⟩ and, with P = I − xxᵀ,
P(λI − (d−1) A x^(d−2))P dx = P dA x^(d−1). Both are written with the differentiable x and λ, so
they can be differentiated again, and dλ does not depend on the linear solve.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeig import _control as control
from jaxeig import _numerics as num
from jaxeig.tensors.base import AbstractTensor

_DIRECT_DIM = 64  # up to this dimension the linear system is formed and diagonalised


def pair_tangents(
    tensor: AbstractTensor, change: AbstractTensor, value: Array, x: Array, sense: Array | int
) -> tuple[Array, Array]:
    """dλ and dx for the tangent `change` of the leaves. `sense` is 1 at a maximum, else −1."""
    d_value = jax.jvp(lambda t: t._value(x), (tensor,), (change,))[1]
    push = jax.jvp(lambda t: t.contract(x), (tensor,), (change,))[1]

    magnitude = jnp.maximum(lax.stop_gradient(tensor)._magnitude(), jnp.abs(value))
    scale = num.power_of_two(lax.stop_gradient(magnitude))
    _, derivative = tensor._curvature(x)

    def project(v: Array) -> Array:
        return v - x * jnp.sum(x * v)

    def hessian(v: Array) -> Array:
        v = project(v)
        return project((value * v - derivative(v)) / scale)

    solve = _diagonalise if tensor.dim <= _DIRECT_DIM else _conjugate_gradients

    # Any nonzero curvature along x makes the system regular; `sense` keeps it definite too.
    def operator(v: Array) -> Array:
        return hessian(v) + sense * x * jnp.sum(x * v)

    d_vector = lax.custom_linear_solve(operator, project(push / scale), solve, symmetric=True)
    return d_value.astype(value.dtype), d_vector


def zero_tangent(leaf: Array) -> Any:
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        return jnp.zeros_like(leaf)
    return np.zeros(leaf.shape, jax.dtypes.float0)


def _flat(dtype: Any) -> float:
    """Curvature below this is rounding. The vector does not move in such a direction."""
    return num.eps(dtype) ** 0.75


def _diagonalise(operator: Callable[[Array], Array], right: Array) -> Array:
    matrix = jax.vmap(operator)(jnp.eye(len(right), dtype=right.dtype))
    # The gather keeps XLA from passing eigh's column-major layout back to the operator, where an
    # FFT in a user's contraction would fail on it.
    values, vectors = jnp.linalg.eigh(jnp.take(matrix, jnp.arange(len(right)), axis=-1))
    curved = jnp.abs(values) > _flat(right.dtype)
    return num.dot(vectors, jnp.where(curved, num.dot(right, vectors) / values, 0))


def _conjugate_gradients(operator: Callable[[Array], Array], right: Array) -> Array:
    """Solve a system that is definite, of either sign."""
    scale = num.power_of_two(jnp.max(jnp.abs(right)))
    right = right / scale
    target = (4 * num.eps(right.dtype)) ** 2 * jnp.sum(right * right)

    def unfinished(carry: tuple[Array, ...]) -> Array:
        _, _, _, square, count = carry
        return (square > target) & (count < 10 * len(right))

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        answer, rest, direction, square, count = carry
        image = operator(direction)
        curvature = jnp.sum(direction * image)
        flat = jnp.abs(curvature) <= _flat(right.dtype) * jnp.sum(direction * direction)
        size = jnp.where(flat, 0, square / curvature)
        rest = rest - size * image
        smaller = jnp.where(flat, 0, jnp.sum(rest * rest))
        turned = rest + smaller / square * direction
        return answer + size * direction, rest, turned, smaller, count + 1

    start: tuple[Array, ...] = jnp.zeros_like(right), right, right, jnp.sum(right**2), jnp.int32(0)
    return scale * control.while_loop(unfinished, advance, start)[0]
