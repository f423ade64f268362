"""The front door: check the arguments, flatten the batch, and attach the derivative rule."""

import dataclasses
import functools
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig import _arguments as arguments
from jaxeig import _batch as batch
from jaxeig._implicit import pair_tangents, zero_tangent
from jaxeig._member import solve_member
from jaxeig._solution import Solution
from jaxeig.solvers import regimes
from jaxeig.solvers.auto import Auto
from jaxeig.solvers.base import AbstractSolver
from jaxeig.tensors.base import AbstractTensor

_AUTO = Auto()


def solve(
    tensor: Any,
    *,
    order: int | None = None,
    which: Literal["largest", "smallest", "magnitude"] = "largest",
    solver: AbstractSolver = _AUTO,
    certify: Literal["fast", "full", False] = "fast",
    x0: Any = None,
    key: Array | None = None,
    assume_symmetric: bool = False,
) -> Solution:
    """The leading eigenpair of a symmetric tensor: the maximum of f(x) = ⟨A, x^⊗d⟩ for ‖x‖ = 1.

    It is compiled on first use for each shape, and works under `jit`, `vmap` and `grad`.

    Args:
        tensor: an array of shape (..., n, …, n), or any `AbstractTensor`.
        order: how many trailing axes of an array belong to the tensor; by default all of them.
            The axes before them are batch axes.
        which: the largest f, the smallest, or the largest |f|.
        solver: `Auto()`, `ADMM(...)` or `Ascent(...)`.
        certify: "fast" for the best bound that costs about as much as the search, "full" for the
            semidefinite relaxation, or False for no bound.
        x0: a start, of shape (n,) or (..., n).
        key: a JAX random key, shared by a batch. By default the same input gives the same answer.
        assume_symmetric: vouch that an array is symmetric, which saves a pass over a large
            one. Otherwise its symmetric part is solved, which has the same f.

    Returns:
        A `Solution` whose `vector` has shape (..., n) and whose other fields have shape (...).

    Example:
        >>> import jaxeig
        >>> solution = jaxeig.solve(jaxeig.gallery.example("kofidis-regalia"))
        >>> print(f"{solution.value:.4f}", solution.vector.shape)
        0.8893 (3,)
    """
    arguments.check_choice("which", which, ("largest", "smallest", "magnitude"))
    arguments.check_choice("certify", certify, ("fast", "full", False))
    if not isinstance(solver, AbstractSolver):
        raise TypeError(f"solver must be jaxeig.Auto(), ADMM() or Ascent(), not {solver!r}")
    if x0 is None and solver._needs_start():
        raise ValueError("num_starts=0 turns the search off; pass x0, or raise num_starts")
    if certify == "full":
        from jaxeig.bounds.full import check_size

        check_size(*arguments.order_and_dim(tensor, order))
    tensor = arguments.as_tensor(tensor, order)
    solver._check(tensor)
    tensor = tensor._assuming_symmetry() if assume_symmetric else tensor
    x0 = None if x0 is None else arguments.as_start(x0, tensor)
    return _solve(tensor, x0, arguments.check_key(key), solver, which, certify)


@functools.partial(jax.jit, static_argnums=(4, 5))
def _solve(
    tensor: AbstractTensor,
    x0: Array | None,
    key: Array | None,
    solver: AbstractSolver,
    which: str,
    certify: str | bool,
) -> Solution:
    ranks = [*tensor._ranks(), *[1] * (x0 is not None), 1, *[0] * len(jax.tree.leaves(solver))]
    stacked, shape = batch.stack((tensor, x0, arguments.key_bits(key), solver), ranks)
    solutions = _solve_stack(which, certify, stacked[0], jax.lax.stop_gradient(stacked[1:]))
    return jax.tree.map(lambda field: field.reshape(shape + field.shape[1:]), solutions)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve_stack(which: str, certify: str | bool, tensors: AbstractTensor, rest: Any) -> Solution:
    def member(problem: Any) -> Solution:
        tensor, (x0, bits, solver) = problem
        return solve_member(tensor, x0, arguments.as_key(bits), solver, which, certify)

    chunk = regimes.chunk_size(tensors)
    return batch.absorbing_vmap(lambda s: batch.in_chunks(member, s, chunk))((tensors, rest))


@_solve_stack.defjvp
def _solve_stack_jvp(which: str, certify: str | bool, primals: Any, tangents: Any) -> Any:
    solutions = _solve_stack(which, certify, *primals)

    def member(problem: Any) -> tuple[Array, Array]:
        tensor, change, value, vector = problem
        sense = {"largest": 1, "smallest": -1}.get(which, jnp.where(value < 0, -1, 1))
        return pair_tangents(tensor, change, value, vector, sense)

    problems = primals[0], tangents[0], solutions.value, solutions.vector
    d_value, d_vector = batch.partitioned(functools.partial(batch.each, member), problems)
    zeros = jax.tree.map(zero_tangent, solutions)
    return solutions, dataclasses.replace(zeros, value=d_value, vector=d_vector)
