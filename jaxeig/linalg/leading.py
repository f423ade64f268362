"""The leading eigenpair and singular pair, from a warm start."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control, modes, noise
from jaxeig._support import numerics as num
from jaxeig.linalg import lapack, linear
from jaxeig.linalg.iterations import Eigenpair, Matvec, lanczos, power

METHODS = ("auto", "direct", "lanczos", "power")

# Up to this many rows, "auto" forms the matrix and diagonalises it. That costs about what
# Lanczos does, which diagonalises a small matrix after every product.
DIRECT_ROWS = 64


class SingularPair(NamedTuple):
    value: Array
    left: Array
    right: Array
    converged: Array


def eigenpair(
    matvec: Matvec, start: Array, tol: Array | float, method: str, semidefinite: bool = False
) -> Eigenpair:
    """The algebraically largest eigenpair of a symmetric operator.

    `start` is a guess at the vector, or zero for none. `tol` limits the residual, relative to the
    operator's norm, whose square must not overflow. `method` is one of `METHODS`.
    The derivative is that of the exact pair, for an operator of order one.
    """
    held = jax.lax.stop_gradient
    pair = _search(lambda v: held(matvec(v)), held(start), held(tol), method, semidefinite)
    traced = jax.make_jaxpr(matvec)(pair.vector)
    value, vector = _moving(traced.jaxpr, list(traced.consts), pair.value, pair.vector)
    return pair._replace(value=value, vector=vector)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _moving(program: Any, operands: list[Any], value: Array, vector: Array) -> tuple[Array, Array]:
    """An eigenpair of the operator that `program` makes of `operands`."""
    return value, vector


@_moving.defjvp
@modes.standard
def _moving_jvp(program: Any, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """dλ = vᵀ dM v, and (λ − M) dv = dM v − dλ v with dv orthogonal to v."""
    operands = primals[0]
    value, vector = _moving(program, *primals)

    def product(operands: list[Any], v: Array) -> Array:
        return jax.core.eval_jaxpr(program, operands, v)[0]

    def definite(v: Array) -> Array:
        return value * v - product(operands, v) + jnp.sum(vector * v) * vector

    pull = jax.jvp(lambda operands: product(operands, vector), (operands,), (tangents[0],))[1]
    rise = jnp.sum(vector * pull)
    solve = linear.conjugate_gradients
    turn = jax.lax.custom_linear_solve(definite, pull - rise * vector, solve, symmetric=True)
    return (value, vector), (rise, turn)


def _search(
    matvec: Matvec, start: Array, tol: Array | float, method: str, semidefinite: bool
) -> Eigenpair:
    size, dtype = len(start), start.dtype
    if method == "direct" or (method == "auto" and size <= DIRECT_ROWS):
        values, vectors = lapack.eigh(jax.vmap(matvec)(jnp.eye(size, dtype=dtype)))
        return Eigenpair(values[-1], vectors[:, -1], jnp.isfinite(values[-1]), jnp.int32(size))

    # A start that is another eigenvector would pass for converged. Noise gives every direction a
    # share of about 300·tol, so a leading eigenvalue 1% higher keeps the residual above `tol`.
    tol = jnp.maximum(jnp.asarray(tol, dtype), 4 * num.eps(dtype))
    share = jnp.minimum(300 * math.sqrt(size) * tol, 0.5)
    start = num.unit(num.unit(start) + share * num.unit(noise.fixed(size, dtype)))
    if method == "power":
        return power(matvec, start, tol, semidefinite)
    return lanczos(matvec, start, tol)


def powered(matvec: Matvec, start: Array, steps: int) -> Array:
    """The unit vector after a fixed number of power steps, real or complex. Zero stays zero.

    The square of the operator's norm must be in range.
    """

    def step(_: Array, v: Array) -> Array:
        image = matvec(v)
        square = num.inner(image.conj(), image).real
        return image * jax.lax.rsqrt(jnp.where(square > 0, square, 1))

    return control.fori_loop(np.int32(0), np.int32(steps), step, start)


def singular_pair(
    matvec: Matvec, rmatvec: Matvec, start: Array, tol: Array | float, method: str
) -> SingularPair:
    """The leading singular pair of M, from v ↦ Mv, u ↦ Mᵀu and a guess at the left vector.

    The iteration runs on MMᵀ, so M should have no more rows than columns.
    """
    pair = eigenpair(lambda u: matvec(rmatvec(u)), start, tol, method, semidefinite=True)
    image = rmatvec(pair.vector)
    value = num.length(image)
    right = num.unit(jnp.where(value == 0, 1, image))
    return SingularPair(value, pair.vector, right, pair.converged)
