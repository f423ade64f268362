"""The extreme value of a form on a product of spheres."""

from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig._support import modes
from jaxeig._support.pytree import replace
from jaxeig._support.records import Record
from jaxeig.bounds import moments, relaxation
from jaxeig.engine import precision, printing
from jaxeig.engine import solve as engine
from jaxeig.engine.problem import Options, with_starts
from jaxeig.engine.solution import Solution
from jaxeig.problems.blocks import arguments
from jaxeig.problems.blocks.problem import Product
from jaxeig.problems.front import solve
from jaxeig.solvers.admm import ADMM
from jaxeig.solvers.auto import Auto
from jaxeig.solvers.base import AbstractSolver
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.conversions import foreign

_AUTO = Auto()


class BlockSolution(Record, unpacks=8):
    """What `solve_blocks` and `solve_product_state` return: `Solution`, with `vectors`.

    Attributes:
        value: the form at `vectors`, signed. Differentiable.
        vectors: a unit vector for each letter or party, of shape (..., nᵢ). Its largest entry is
            positive, except in the last block of odd degree, which takes the signs. Differentiable.
        residual: the root mean square, over the axes, of ‖A(…, ·, …) − value·u‖ for the vector u
            on that axis, with A averaged over the orders of each letter's axes.
    """

    value: Array
    vectors: tuple[Array, ...]
    bound: Array
    certified: Array
    residual: Array
    converged: Array
    status: Array
    num_steps: Array
    gap: Array

    def __repr__(self) -> str:
        return printing.describe("BlockSolution", self._asdict(), tries='certify="full"')


@modes.standard
def solve_blocks(
    tensor: Any,
    pattern: str,
    *,
    which: Literal["largest", "smallest", "magnitude"] = "largest",
    solver: AbstractSolver = _AUTO,
    certify: Literal["fast", "full"] | bool = "fast",
    x0: Sequence[Any] | None = None,
    key: Array | None = None,
    rtol: float | Array | None = None,
    atol: float | Array | None = None,
    num_starts: int | None = None,
) -> BlockSolution:
    """The maximum of a form in several real unit vectors, such as A(x, y, x, y) for "xyxy".

    The array needs no symmetry. It works under `jit`, `vmap` and `grad`. For a quantum operator
    use `solve_product_state`, even if its entries are real: complex vectors can reach further.

    Args:
        tensor: a real array, dense or sparse.
        pattern: a letter for each trailing axis, which names the vector on it. Axes with one
            letter have one length. The axes before them are batch axes.
        which: the largest value, the smallest, or the largest in magnitude.
        solver: `Auto()`, `ADMM(...)` or `Ascent(...)`.
        certify: "fast" for a cheap bound, "full" for the semidefinite relaxation or, past its
            size limit, the best bound that fits; False for none.
        x0: a start, as a vector for each letter, each of shape (nᵢ,) or (..., nᵢ).
        key: a JAX random key, shared by a batch. By default the same input gives the same answer.
        rtol: as in `solve`: with this or `atol`, `certified` means gap ≤ atol + rtol·|value|.
        atol: likewise.
        num_starts: the most random starts, which is short for `solver=Auto(num_starts)`.

    Returns:
        The fields of `Solution`, with `vectors` in place of `vector`. That has an array of shape
        (..., nᵢ) for each letter, in the order in which they first appear.

    Example:
        >>> import jax.numpy as jnp, jaxeig
        >>> tensor = jnp.einsum("ik,jl->ijkl", jnp.diag(jnp.array([1.0, 2.0])), 3 * jnp.eye(3))
        >>> solution = jaxeig.solve_blocks(tensor, "xyxy", which="smallest")
        >>> round(float(solution.value), 3), [u.shape for u in solution.vectors]
        (3.0, [(2,), (3,)])
    """
    solver = with_starts(solver, num_starts)
    options = Options(which, solver, certify, x0, key, rtol=rtol, atol=atol)
    if not (isinstance(pattern, str) and pattern.isalpha()):
        raise TypeError(f'pattern must have a letter for each axis, as in "xyxy", not {pattern!r}')
    if len(set(pattern)) == 1:
        rest = dict(which=which, solver=solver, certify=certify, key=key, rtol=rtol, atol=atol)
        return _on_one_sphere(tensor, len(pattern), x0, rest)

    problem = make_problem(tensor, pattern)
    form = problem.tensor
    if isinstance(solver, ADMM) and not moments.Product(form.dims, form.degrees).fits:
        raise ValueError(
            f'"{pattern}" on shape {form.shape} is too large for the ADMM, which takes 2^22 '
            f"entries and a matrix of {relaxation.MAX_SIDE} rows; use solver=Auto() or Ascent()"
        )
    starts = arguments.as_starts(x0, form.dims, ops.batch_shape(form), form.dtype)
    exact = precision.exactly(options, make_problem, tensor, pattern)
    return with_vectors(engine.solve(problem, replace(options, x0=starts), exact=exact))


def _on_one_sphere(tensor: Any, order: int, x0: Any, rest: dict[str, Any]) -> BlockSolution:
    if x0 is not None and (not hasattr(x0, "__len__") or len(x0) != 1):
        raise ValueError("x0 must hold one vector, since the pattern has one letter")
    start = None if x0 is None else x0[0]
    return with_vectors(solve(tensor, order=order, x0=start, **rest))


def make_problem(tensor: Any, pattern: str) -> Product:
    """The arguments of `solve_blocks` as the problem that they ask."""
    source, moved = foreign.coordinates(tensor) or foreign.native(tensor), None
    if isinstance(source, AbstractTensor):
        if source.order != len(pattern):
            raise ValueError(f'"{pattern}" does not fit {source!r}; give one letter to each axis')
        source, moved = arguments.expanded(source)
    if not isinstance(source, foreign.Coordinates):
        source = arguments.as_numbers(source, None)
    if jnp.iscomplexobj(source.values if isinstance(source, foreign.Coordinates) else source):
        raise TypeError(
            "the tensor is complex, and solve_blocks is real; for a Hermitian operator use "
            "jaxeig.solve_product_state, and for a state jaxeig.rank_one"
        )
    shape = source.shape[-len(pattern) :]
    if len(shape) < len(pattern) or 0 in shape:
        raise ValueError(
            f'"{pattern}" needs {len(pattern)} axes that are not empty, but the shape is '
            f"{source.shape}; give one letter to each axis of a tensor"
        )
    for letter, size in zip(pattern, shape, strict=True):
        if size != (first := shape[pattern.index(letter)]):
            raise ValueError(
                f'"{pattern}" puts {letter} on axes of lengths {first} and {size} in the shape '
                f"{source.shape}; give axes of different lengths different letters"
            )
    letters = list(dict.fromkeys(pattern))
    blocks = [letters.index(letter) for letter in pattern]
    return Product(arguments.as_blocks(source, blocks, None), moved)


def with_vectors(solution: Solution) -> BlockSolution:
    fields = dict(vars(solution))
    vectors = tuple(jax.tree.leaves(fields.pop("vector")))
    return BlockSolution(vectors=vectors, **fields)
