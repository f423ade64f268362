"""The distinct local maxima of a form."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig._support import noise
from jaxeig._support import numerics as num
from jaxeig._support.checks import check_size
from jaxeig.applications import candidates, sweep
from jaxeig.engine import driver, implicit
from jaxeig.engine.stages import stage
from jaxeig.problems.sphere.work import working_form
from jaxeig.solvers import regimes
from jaxeig.tensors import arguments, convert, ops
from jaxeig.tensors.base import AbstractTensor


class LocalMaxima(NamedTuple):
    """What `local_maxima` returns. Batch axes lead in every field.

    Attributes:
        values: f at each maximum, descending, of shape (..., k). Differentiable.
        vectors: unit vectors, of shape (..., k, n). Differentiable.
        valid: which slots hold a maximum, of shape (..., k). They come first; the rest are zero.
    """

    values: Array
    vectors: Array
    valid: Array


def local_maxima(
    tensor: Any,
    k: int,
    *,
    order: int | None = None,
    num_starts: int | None = None,
    key: Array | None = None,
) -> LocalMaxima:
    """The k highest distinct local maxima of f(x) = ⟨A, x^⊗d⟩ on the unit sphere.

    A point counts only if f curves down from it in every direction, so saddles, ridges and flat
    tops are left out. For an even order x and −x count once, and the largest entry is positive.
    A tensor with NaN or infinity gets NaN, and no valid slot.

    Args:
        tensor: an array of shape (..., n, …, n), or any `AbstractTensor`.
        k: the number of slots in the result.
        order: how many trailing axes of an array belong to the tensor; by default all of them.
        num_starts: how many random starts climb. By default a grid covers the sphere if n ≤ 3
            and d ≤ 12, and otherwise there are 256 starts, or 32·k if that is more. Random
            starts can miss a maximum whose basin is small.
        key: a JAX random key for those starts. By default the same input gives the same answer.

    Example:
        >>> import jaxeig
        >>> peaks = jaxeig.local_maxima(jaxeig.gallery.example("kofidis-regalia"), 5)
        >>> [round(value, 4) for value in peaks.values[peaks.valid].tolist()]
        [0.8893, 0.8169, 0.3633]
    """
    k, tensor = check_size(k, "k"), arguments.as_tensor(tensor, order)
    member = ops.outline(tensor)
    if num_starts is not None:
        num_starts = check_size(num_starts, "num_starts")
    elif not (sweep.covers(tensor.order, tensor.dim) and convert.can_pack(member)):
        num_starts = max(256, 32 * k)
    chunks = regimes.Chunks(*map(min, regimes.chunks(member), (64, 1024)))
    seed = noise.seed_of(key)
    found = driver.run(_search, tensor, seed, chunks=chunks, k=k, num_starts=num_starts)
    return driver.attach(_attach, tensor, found)


@stage
def _search(tensor: AbstractTensor, seed: Array, *, k: int, num_starts: int | None) -> LocalMaxima:
    magnitude = ops.magnitude(tensor)
    scale = num.power_of_two(magnitude)
    work, source, _ = working_form(tensor, 1 / scale, num_starts is None or regimes.packs(tensor))
    if num_starts is None:
        found = sweep.from_grid(convert.pack(work)[0])
    else:
        found = candidates.from_random_starts(work, source, k, seed, num_starts)
    values, points, _ = candidates.best_distinct(found, k, tensor.order)
    vectors = jax.vmap(lambda x: num.fix_sign(x, tensor.order))(points.T)
    valid = (values > -jnp.inf) & jnp.isfinite(magnitude)
    filler = jnp.where(jnp.isfinite(magnitude), 0, jnp.nan).astype(values.dtype)
    values = jnp.where(valid, values * scale, filler)
    return LocalMaxima(values, jnp.where(valid[:, None], vectors, filler), valid)


def _attach(tensor: AbstractTensor, found: LocalMaxima) -> LocalMaxima:
    def slot(value: Array, vector: Array, valid: Array) -> tuple[Array, Array]:
        # An empty slot follows a stand-in, whose derivative is finite and is then dropped.
        x = jnp.where(valid, vector, jnp.zeros_like(vector).at[0].set(1))
        moving = implicit.follow(tensor, value, x, 1)
        return jnp.where(valid, moving[0], value), jnp.where(valid, moving[1], vector)

    return LocalMaxima(*jax.vmap(slot)(*found), found.valid)
