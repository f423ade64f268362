"""The one derivative rule: how an eigenpair moves with its tensor.

Differentiating A x^(d−1) = λx and ‖x‖ = 1 gives dλ = ⟨dA, x^⊗d⟩ and, with P = I − xxᵀ,
P(λI − (d−1) A x^(d−2))P dx = P dA x^(d−1). Both are written with the differentiable x and λ, so
they can be differentiated again, and dλ does not depend on the linear solve. On a product of
spheres, P is the projection onto its tangent space.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxeig._support import modes, platforms
from jaxeig._support import numerics as num
from jaxeig.linalg import lapack
from jaxeig.linalg.linear import conjugate_gradients, flatness
from jaxeig.tensors import ops, spheres
from jaxeig.tensors.base import AbstractTensor

_DIRECT_DIM = 64  # up to this dimension the linear system is formed and diagonalised


class Damped(NamedTuple):
    """In place of `sense`: x moves as the optimiser of f ∓ damping·‖x − x₀‖²/2 would at x₀."""

    sense: Any
    damping: Array


@jax.custom_jvp
def follow(tensor: AbstractTensor, value: Array, vector: Array, sense: Any) -> tuple[Array, Array]:
    """An eigenpair of one tensor, unchanged, but moving with the tensor when differentiated.

    `sense` is 1 at a maximum and −1 at a minimum, or that within a `Damped`.
    """
    return value, vector


@follow.defjvp
@modes.standard
def _follow_jvp(primals: Any, tangents: Any) -> Any:
    pair = follow(*primals)
    return pair, _tangents(primals[0], tangents[0], *pair, primals[3])


@platforms.for_accelerators
def _tangents(
    tensor: AbstractTensor, change: AbstractTensor, value: Array, x: Array, sense: Any
) -> tuple[Array, Array]:
    """dλ and dx for the tangent `change` of the leaves."""
    d_value = jax.jvp(lambda t: ops.value(t, x), (tensor,), (change,))[1]
    push = jax.jvp(lambda t: t.contract(x), (tensor,), (change,))[1]

    level = value
    if isinstance(sense, Damped):  # the system is the Hessian of f over the order
        sense, damping = sense
        level = value + (sense * damping / tensor.order).astype(value.dtype)
    magnitude = jnp.maximum(ops.magnitude(lax.stop_gradient(tensor)), jnp.abs(level))
    scale = num.power_of_two(lax.stop_gradient(magnitude))
    _, derivative = ops.curvature(tensor, x)
    project = spheres.projector(tensor, x)

    def hessian(v: Array) -> Array:
        v = project(v)
        return project((level * v - derivative(v)) / scale)

    solve = _diagonalise if tensor.dim <= _DIRECT_DIM else conjugate_gradients

    # Any nonzero curvature across P makes the system regular; `sense` keeps it definite too.
    def operator(v: Array) -> Array:
        return hessian(v) + sense * (v - project(v))

    d_vector = lax.custom_linear_solve(operator, project(push / scale), solve, symmetric=True)
    return d_value.astype(value.dtype), d_vector


def _diagonalise(operator: Callable[[Array], Array], right: Array) -> Array:
    matrix = jax.vmap(operator)(jnp.eye(len(right), dtype=right.dtype))
    # The gather keeps XLA from passing eigh's column-major layout back to the operator, where an
    # FFT in a user's contraction would fail on it.
    matrix = jnp.take(matrix, jnp.arange(len(right)), axis=-1)
    values, vectors = lapack.eigh(matrix)
    curved = jnp.abs(values) > flatness(right.dtype)
    return num.dot(vectors, jnp.where(curved, num.dot(right, vectors) / values, 0))
