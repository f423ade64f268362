"""Matrix factorisations that cannot hang. Every LAPACK call of the package goes through here.

On a CPU, a batched LAPACK call hands its matrices to XLA's threads, and holds one of those while it
waits. Two such calls that do not depend on each other can therefore hang two cores for ever, and
the caller may put two solves in one program. So a CPU takes the matrices of a batch one at a time.
Each function takes one matrix; use `jax.vmap` for more.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxeig._support import modes
from jaxeig._support import numerics as num

_SIDE_BY_SIDE = 2**12  # on an accelerator. A TPU pads each matrix to 128 columns


def one_at_a_time(function: Callable[..., Any], axes: int = 0) -> Callable[..., Any]:
    """`function` of some arrays, in a loop under any `vmap` on a CPU. It has no derivative.

    `axes` counts the batch axes that the arrays have already.
    """

    def in_loop(width: int | None, *arrays: Array) -> Any:
        shape = arrays[0].shape[:axes]
        flat = [array.reshape(-1, *array.shape[axes:]) for array in arrays]
        count = flat[0].shape[0]
        if width and not (isinstance(count, int) and count > width):
            return functools.reduce(lambda f, _: jax.vmap(f), shape, function)(*arrays)
        results = lax.map(lambda row: function(*row), flat, batch_size=width)
        return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)

    @custom_vmap
    def call(*arrays: Array) -> Any:
        if not axes or 0 in arrays[0].shape[:axes]:
            return functools.reduce(lambda f, _: jax.vmap(f), range(axes), function)(*arrays)
        cpu, other = (functools.partial(in_loop, width) for width in (None, _SIDE_BY_SIDE))
        looped: Any = functools.partial(lax.platform_dependent, cpu=cpu, default=other)
        sharding = jax.typeof(arrays[0]).sharding
        if not any(sharding.spec[:axes]):
            return looped(*arrays)
        # No loop can run over an explicit mesh axis, so there the compiler partitions it.
        members = jax.NamedSharding(sharding.mesh, jax.P(*sharding.spec[:axes]))
        with jax.sharding.use_abstract_mesh(sharding.mesh):
            return jax.sharding.auto_axes(lambda *xs: looped(*xs), out_sharding=members)(*arrays)

    @call.def_vmap
    @modes.standard
    def with_another_axis(size: int, mapped: list[bool], *arrays: Array) -> Any:
        pairs = zip(arrays, mapped, strict=True)
        whole = (x if has_axis else jnp.broadcast_to(x, (size, *x.shape)) for x, has_axis in pairs)
        results = one_at_a_time(function, axes + 1)(*whole)
        return results, jax.tree.map(lambda _: True, results)

    return call


@jax.custom_jvp
def eigh(matrix: Array) -> tuple[Array, Array]:
    """The rising eigenvalues and the eigenvectors of the Hermitian part of a matrix."""
    return one_at_a_time(lambda one: tuple(jnp.linalg.eigh(one)))(matrix)


@eigh.defjvp
@modes.standard
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    """Within a repeated eigenvalue the vectors do not turn."""
    (values, vectors), (change,) = eigh(*primals), tangents
    inner = num.dot(vectors.conj().T, num.dot((change + change.conj().T) / 2, vectors))
    gaps = values[None, :] - values[:, None]
    turns = inner * jnp.where(gaps == 0, 0, 1 / jnp.where(gaps == 0, 1, gaps))
    return (values, vectors), (jnp.diagonal(inner).real, num.dot(vectors, turns))


def eigvalsh(matrix: Array) -> Array:
    """The eigenvalues of `eigh`."""
    return eigh(matrix)[0]


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix, of which the upper triangle is read; or else NaN."""
    # LAPACK stores columns, so the transpose is what saves a copy.
    return one_at_a_time(lambda one: lax.linalg.cholesky(one.T, symmetrize_input=False))(matrix)


def lower_inverse(factor: Array) -> Array:
    """The inverse of a lower triangular matrix."""

    def invert(one: Array) -> Array:
        identity = jnp.eye(len(one), dtype=one.dtype)
        return lax.linalg.triangular_solve(one, identity, left_side=True, lower=True)

    return one_at_a_time(invert)(factor)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition U, s, Vᴴ."""
    return one_at_a_time(lambda one: tuple(jnp.linalg.svd(one, full_matrices=False)))(matrix)


def qr(matrix: Array) -> tuple[Array, Array]:
    """The thin factors Q and R."""
    return one_at_a_time(lambda one: tuple(jnp.linalg.qr(one)))(matrix)


def solve(matrix: Array, right: Array) -> Array:
    """matrix⁻¹·right for a vector, with derivatives."""
    by_lu = one_at_a_time(jnp.linalg.solve)
    fixed = lax.stop_gradient(matrix)
    return lax.custom_linear_solve(
        lambda x: num.dot(matrix, x),
        right,
        lambda _, b: by_lu(fixed, b),
        lambda _, b: by_lu(fixed.T, b),
    )
