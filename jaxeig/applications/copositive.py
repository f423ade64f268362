"""Copositivity: whether f(y) ≥ 0 for every y ≥ 0."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeig import _arguments as arguments
from jaxeig import _batch as batch
from jaxeig import _numerics as num
from jaxeig._solution import Solution
from jaxeig._solve import solve
from jaxeig.solvers import options, regimes
from jaxeig.tensors import monomials
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.packed import Packed


class Copositivity(NamedTuple):
    """What `copositivity` returns. Batch axes lead in every field.

    Attributes:
        proved: whether `bound` ≥ −tol. With tol = 0, the form is copositive.
        refuted: whether `value` < −tol by more than rounding, so `vector` is a counterexample.
        value: f(vector), the least value found on the simplex. Differentiable.
        vector: shape (..., n), with entries that are not negative and add up to 1. Differentiable.
        bound: at most the minimum of f on the simplex, always.
    """

    proved: Array
    refuted: Array
    value: Array
    vector: Array
    bound: Array

    @property
    def verdict(self) -> Any:
        """One of "proved", "refuted" and "unknown"; for a batch, a NumPy array of them."""
        words = np.select([self.proved, self.refuted], ["proved", "refuted"], "unknown")
        return words if words.ndim else str(words)


def copositivity(
    tensor: Any,
    *,
    order: int | None = None,
    tol: float | Array = 0.0,
    certify: Literal["fast", "full", False] = "full",
    key: Array | None = None,
) -> Copositivity:
    """Prove or refute that f(y) ≥ 0 for all y ≥ 0, from the minimum of f on the simplex.

    That is the minimum of f(x∘x) on the sphere (Parrilo, 2000). A form whose minimum is exactly
    zero can seldom be proved in floating point, and is "unknown" unless `tol` is positive.

    Args:
        tensor: an array of shape (..., n, …, n), or any `AbstractTensor`.
        order: how many trailing axes of an array belong to the tensor; by default all of them.
        tol: decide the weaker claim that f ≥ −tol on the simplex, in the units of the tensor.
        certify: as in `solve`, for a form of order 2d. Past the size limit of "full", "fast"
            still finds counterexamples.
        key: a JAX random key. By default the same input gives the same answer.

    Example:
        >>> import jaxeig
        >>> result = jaxeig.copositivity([[1.0, -2.0], [-2.0, 1.0]], certify="fast")
        >>> result.verdict, [round(y, 4) for y in result.vector.tolist()]
        ('refuted', [0.5, 0.5])
    """
    tol, tensor = options.not_negative(tol, "tol"), arguments.as_tensor(tensor, order)
    arguments.check_choice("certify", certify, ("fast", "full", False))
    if certify == "full":
        from jaxeig.bounds.full import fits

        if not fits(2 * tensor.order, tensor.dim):
            raise ValueError(
                f"a proof for order {tensor.order} and dimension {tensor.dim} is past the size "
                'limit of certify="full"; pass certify="fast", which still finds counterexamples'
            )
    solution = solve(_Squared(tensor), which="smallest", certify=certify, key=key)
    return _decide(tensor, solution, tol)


@jax.jit
def _decide(tensors: AbstractTensor, solution: Solution, tol: Array) -> Copositivity:
    stacked, shape = batch.stack(lax.stop_gradient(tensors), tensors._ranks())
    floor, margin = (field.reshape(shape) for field in batch.each(_floor_and_margin, stacked))
    bound = jnp.fmax(solution.bound, floor)
    refuted = solution.value < -(tol + margin)
    return Copositivity(bound >= -tol, refuted, solution.value, solution.vector**2, bound)


def _floor_and_margin(tensor: AbstractTensor) -> tuple[Array, Array]:
    """A lower bound on f over the simplex, and how far rounding can move a value of f there.

    On the simplex f is a weighted mean of the entries.
    """
    magnitude = tensor._magnitude()
    terms = tensor._column_size() + tensor.dim * tensor.order
    margin = 4 * num.rounding(terms, tensor.dtype) * magnitude
    if not regimes.is_small(tensor):
        return jnp.asarray(-jnp.inf, tensor.dtype), margin
    scale = num.power_of_two(magnitude)
    packed, error = tensor._times(1 / scale)._pack()
    floor = (jnp.min(packed.entries) - error) * scale
    return jnp.where(jnp.isfinite(magnitude), floor, -jnp.inf), margin + 2 * error * scale


class _Squared(AbstractTensor):
    """The form f(x∘x), of twice the order."""

    def __init__(self, tensor: AbstractTensor) -> None:
        self.tensor, self.order, self.dim = tensor, 2 * tensor.order, tensor.dim

    def contract(self, x: Array) -> Array:
        return x * self.tensor.contract(x * x)

    def _contract_block(self, xs: Array) -> Array:
        return xs * self.tensor._contract_block(xs * xs)

    def _ranks(self) -> list[int]:
        return self.tensor._ranks()

    def _magnitude(self) -> Array:
        return self.tensor._magnitude()

    def _times(self, factor: Array) -> _Squared:
        return _Squared(self.tensor._times(factor))

    def _column_size(self) -> int:
        return self.tensor._column_size() + 2 * self.dim

    def _can_pack(self) -> bool:
        return self.tensor._can_pack()

    def _pack(self) -> tuple[Packed, Array]:
        # The simplex lies inside the unit ball, so the error of the inner tensor carries over.
        packed, error = self.tensor._pack()
        half = monomials.tuples(self.dim, self.tensor.order)
        doubled = np.repeat(half, 2, axis=1)
        shares = (monomials.orderings(half) / monomials.orderings(doubled)).astype(self.dtype)
        entries = jnp.zeros(monomials.count(self.dim, self.order), self.dtype)
        entries = entries.at[monomials.rank(list(doubled.T), self.dim)].set(packed.entries * shares)
        error += 2 * num.eps(self.dtype) * packed._magnitude()
        return Packed(entries, self.order, self.dim), error
