"""Three ways to hold the ADMM's iterates Λ and Y, with A scaled to norm 1.

In each, X = left·rightᵀ in packed coordinates, and the iterates are the same up to rounding,
until `MatrixFree` runs out of terms.
"""

from __future__ import annotations

import abc
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig._support.pytree import Node, replace
from jaxeig.linalg.iterations import Matvec
from jaxeig.linalg.leading import noise
from jaxeig.solvers import regimes
from jaxeig.solvers.admm import factors
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.conversions import convert
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.packed import Unfolded

_MAX_UNFOLDING = 2**28
_MAX_VECTOR = 2**22
# Past this size, passes over the unfolding cost more than products of the factors.
_SMALL_UNFOLDING = 2**16
# The matrix-free form keeps this many terms, or as many as fit in this many numbers.
_MAX_TERMS, _TERM_NUMBERS = 128, 2**26
_CHUNK = 8
_NORM_SAMPLES = 16


def is_packed(tensor: AbstractTensor) -> bool:
    """Whether to unfold: the tensor is small, or already holds a number for every monomial."""
    held = sum(leaf.size for leaf in jax.tree.leaves(ops.outline(tensor)))
    full = held >= monomials.count(tensor.dim, tensor.order)
    return regimes.fits_packed(tensor) or (full and convert.can_pack(tensor))


def check(tensor: AbstractTensor) -> None:
    """Refuse a tensor that no form can hold."""
    n, d = tensor.dim, tensor.order
    if is_packed(ops.outline(tensor)):
        if monomials.unfolded_size(n, d) <= _MAX_UNFOLDING:
            return
        cause = "its packed unfolding has more than 2^28 entries"
    else:
        if n ** monomials.halves(d)[1] <= _MAX_VECTOR:
            return
        cause = f"it needs vectors of {n}^{monomials.halves(d)[1]} numbers, and the limit is 2^22"
    raise ValueError(
        f"a tensor of order {d} and dimension {n} is too large for the ADMM: {cause}; "
        "use solver=Auto() or Ascent()"
    )


class Form(Node, abc.ABC):
    """Λ and Y. `tensor` is always the tensor that the form was made from, before normalising."""

    static_fields = ("order", "dim")
    order: int
    dim: int
    norm: Array  # what A was divided by: ‖A‖_F or an estimate of it
    multiplier: Array | None  # Λ as a packed unfolding, if it is ever formed

    @abc.abstractmethod
    def shifted(self, tensor: Any, left: Array, right: Array, tau: Array) -> tuple[Matvec, Matvec]:
        """Products with Mat(Λ + τY) and with its transpose, where Y = Sym(left·rightᵀ)."""

    @abc.abstractmethod
    def updated(self, left: Array, right: Array, x: Array, tau: Array) -> tuple[Self, Array]:
        """The form after Y ← Sym X and Λ ← Λ − τ(X − Y), and ‖X − Y‖; x is `direction`."""

    def moved(self, left: Array, right: Array, now: Array) -> Self:
        """The form with Y = left·rightᵀ, which is symmetric, if `now`. Few forms hold Y."""
        return self

    def factor(self, x: Array, degree: int) -> Array:
        """z(x)."""
        return monomials.veronese(x, degree)

    def direction(self, left: Array, right: Array) -> Array:
        """The unit vector x for which X is near ±x^⊗d."""
        n, k = self.dim, self.order // 2
        if k < 2:
            return left if k else right
        entries = left / monomials.weights(n, k).astype(left.dtype)
        rows = monomials.take(entries, monomials.products(n, 1, k - 1))
        return factors.direction(rows * monomials.weights(n, k - 1).astype(left.dtype))

    def value(self, tensor: Any, x: Array) -> Array:
        """f(x), from Λ: it has the same form as A, and is in the cache."""
        left, right = (self.factor(x, half) for half in monomials.halves(self.order))
        return num.dot(left, num.dot(self.multiplier, right)) * self.norm

    def _coordinates(self) -> list[factors.Coordinates]:
        halves = monomials.halves(self.order)
        made = {half: factors.Coordinates(self.dim, half, self.norm.dtype) for half in set(halves)}
        return [made[half] for half in halves]


def packed(tensor: Unfolded, x0: Array | None) -> Form:
    """The form for Λ = A and Y = x0^⊗d, or Y = 0."""
    large = tensor.order in (3, 4) and tensor.matrix.size > _SMALL_UNFOLDING
    return Lean(tensor) if large else Explicit(tensor, x0)


class Explicit(Form):
    """Λ and Y as packed unfoldings."""

    multiplier: Array

    def __init__(self, tensor: Unfolded, x0: Array | None) -> None:
        self.order, self.dim = tensor.order, tensor.dim
        self.norm = num.length(tensor.matrix, None)
        self.multiplier = tensor.matrix * _reciprocal(self.norm)
        self.symmetric = jnp.zeros_like(self.multiplier)
        if x0 is not None:
            left, right = (self.factor(x0, half) for half in monomials.halves(self.order))
            self.symmetric = jnp.outer(left, right)

    def shifted(self, tensor: Any, left: Array, right: Array, tau: Array) -> tuple[Matvec, Matvec]:
        matrix = self.multiplier + tau * self.symmetric
        return lambda v: num.dot(matrix, v), lambda u: num.dot(u, matrix)

    def updated(self, left: Array, right: Array, x: Array, tau: Array) -> tuple[Self, Array]:
        rank_one, shape = jnp.outer(left, right), (self.dim, self.order)
        symmetric = monomials.unfold(monomials.fold(rank_one, *shape), *shape)
        gap = rank_one - symmetric
        form = replace(self, multiplier=self.multiplier - tau * gap, symmetric=symmetric)
        return form, num.length(gap, None)

    def moved(self, left: Array, right: Array, now: Array) -> Self:
        return replace(self, symmetric=jnp.where(now, jnp.outer(left, right), self.symmetric))


class Lean(Form):
    """Λ as a packed unfolding, which a step writes once; Y acts from the factors of X."""

    multiplier: Array

    def __init__(self, tensor: Unfolded) -> None:
        self.order, self.dim = tensor.order, tensor.dim
        self.norm = num.length(tensor.matrix, None)
        self.multiplier = tensor.matrix * _reciprocal(self.norm)

    def shifted(self, tensor: Any, left: Array, right: Array, tau: Array) -> tuple[Matvec, Matvec]:
        rows, columns = self._coordinates()
        u, w = rows.expand(left), columns.expand(right)
        forward, backward = _shift(tau, u, w, rows, columns), _shift(tau, w, u, columns, rows)
        return (
            lambda v: num.dot(self.multiplier, v) + rows.pack(forward(columns.expand(v))),
            lambda v: num.dot(v, self.multiplier) + columns.pack(backward(rows.expand(v))),
        )

    def updated(self, left: Array, right: Array, x: Array, tau: Array) -> tuple[Self, Array]:
        rows, columns = self._coordinates()
        u, w = rows.expand(left), columns.expand(right)
        gap = factors.asymmetric_part(left, u, right, w, self.dim, self.order)
        form = replace(self, multiplier=self.multiplier - tau * gap)
        return form, factors.asymmetry(u, w, x, monomials.halves(self.order))


class MatrixFree(Form):
    """Λ = A − Σₛ weightₛ (Xₛ − Sym Xₛ), with each Xₛ kept as its two factors. A is only read.

    When the terms fill their store, two neighbours give way to one with the mean factors. That
    changes Λ by the square of their distance, and keeps Sym Λ = A whatever the distance.
    """

    multiplier = None

    def __init__(self, tensor: AbstractTensor) -> None:
        self.order, self.dim, dtype = tensor.order, tensor.dim, tensor.dtype
        self.norm = _norm(tensor)
        sizes = [self.dim**half for half in monomials.halves(self.order)]
        if self.order % 2 == 0:
            sizes.pop()  # the two factors are equal
        capacity = min(_MAX_TERMS, _TERM_NUMBERS // sizes[-1]) // _CHUNK * _CHUNK
        self.terms = tuple(jnp.zeros((capacity, size), dtype) for size in sizes)
        self.weights = jnp.zeros(capacity, dtype)
        self.count = jnp.int32(0)

    def factor(self, x: Array, degree: int) -> Array:
        return factors.Coordinates(self.dim, degree, x.dtype).pack(factors.power(x, degree))

    def direction(self, left: Array, right: Array) -> Array:
        if self.order < 4:
            return super().direction(left, right)
        return factors.direction(self._coordinates()[0].expand(left).reshape(self.dim, -1))

    def value(self, tensor: Any, x: Array) -> Array:
        return ops.value(tensor, x)

    def shifted(self, tensor: Any, left: Array, right: Array, tau: Array) -> tuple[Matvec, Matvec]:
        sides = self._coordinates()
        current = sides[0].expand(left), sides[1].expand(right)

        def product(into: int, source: int) -> Matvec:
            rows, columns = sides[into], sides[source]
            shift = _shift(tau, current[into], current[source], rows, columns)

            def matvec(packed: Array) -> Array:
                v = columns.expand(packed)

                def add(chunk: Array, total: Array) -> Array:
                    weights, us, ws = (
                        lax.dynamic_slice_in_dim(stored, chunk * _CHUNK, _CHUNK)
                        for stored in (self.weights, self.terms[into], self.terms[source])
                    )
                    orders = rows.degree, columns.degree
                    return total + factors.mixture(-weights, weights, us, ws, v, self.dim, orders)

                total = _apply(tensor, v, columns.degree) * _reciprocal(self.norm) + shift(v)
                chunks = (self.count + _CHUNK - 1) // _CHUNK
                return rows.pack(control.fori_loop(jnp.int32(0), chunks, add, total))

            return matvec

        return product(0, -1), product(-1, 0)

    def updated(self, left: Array, right: Array, x: Array, tau: Array) -> tuple[Self, Array]:
        rows, columns = self._coordinates()
        u, w = rows.expand(left), columns.expand(right)
        form = control.run_if(self.count == len(self.weights), type(self)._merged, self)
        form = replace(
            form,
            terms=tuple(t.at[form.count].set(f) for t, f in zip(form.terms, (u, w), strict=False)),
            weights=form.weights.at[form.count].set(tau),
            count=form.count + 1,
        )
        return form, factors.asymmetry(u, w, x, monomials.halves(self.order))

    def _merged(self) -> Self:
        """Free the last place, by merging the two neighbours whose mean changes Λ least."""
        before, after = self.weights[:-1], self.weights[1:]
        distance = sum(jnp.sum((t[1:] - t[:-1]) ** 2, axis=1) for t in self.terms)
        first = num.argmax(-before * after / (before + after) * distance)
        weight = before[first] + after[first]
        place = jnp.arange(len(self.weights))
        source = jnp.minimum(place + (place > first), place[-1])

        def merge(t: Array) -> Array:
            mean = (before[first] * t[first] + after[first] * t[first + 1]) / weight
            return t[source].at[first].set(mean)

        return replace(
            self,
            terms=tuple(map(merge, self.terms)),
            weights=self.weights[source].at[first].set(weight),
            count=self.count - 1,
        )


def _shift(
    tau: Array, u: Array, w: Array, rows: factors.Coordinates, columns: factors.Coordinates
) -> Matvec:
    """v ↦ τ Sym(u ⊗ w)·v on full vectors, up to the order of the result's indices."""
    weight, orders = tau[None], (rows.degree, columns.degree)
    plain = jnp.zeros_like(weight)
    return lambda v: factors.mixture(plain, weight, u[None], w[None], v, rows.dim, orders)


def _apply(tensor: AbstractTensor, v: Array, degree: int) -> Array:
    """A·v for a flattened symmetric array v of order `degree`."""
    if degree == 0:
        return v * tensor.contract(jnp.ones(tensor.dim, v.dtype))
    return ops.apply(tensor, v.reshape((tensor.dim,) * degree)).ravel()


def _norm(tensor: AbstractTensor) -> Array:
    """‖A‖_F. If the storage offers much less, an estimate from E‖Av‖² = ‖A‖² for white v."""
    rows = factors.Coordinates(tensor.dim, tensor.order // 2, tensor.dtype)

    def add(sample: Array, total: Array) -> Array:
        v = rows.expand(noise(rows.size, tensor.dtype, sample))
        return total + jnp.sum(_apply(tensor, v, rows.degree) ** 2) / _NORM_SAMPLES

    estimate = jnp.sqrt(control.fori_loop(0, _NORM_SAMPLES, add, jnp.zeros((), tensor.dtype)))
    known = ops.norm(tensor)
    return jnp.where(known > estimate / 2, known, estimate)


def _reciprocal(norm: Array) -> Array:
    return 1 / jnp.where(norm == 0, 1, norm)
