"""The paper's step, and three ways to hold its iterates Λ and Y, with A scaled to norm 1.

In each, X = left·rightᵀ in packed coordinates, and the iterates are the same up to rounding,
until `MatrixFree` runs out of terms.
"""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxeig._support import control, noise
from jaxeig._support import numerics as num
from jaxeig._support.pytree import Node, replace
from jaxeig.linalg import leading
from jaxeig.linalg.iterations import Matvec
from jaxeig.solvers import regimes
from jaxeig.solvers.admm import factors
from jaxeig.solvers.admm.factors import Coordinates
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


class Setting(NamedTuple):
    """What the solver asks of one step."""

    tau: Array
    accuracy: Array  # of an iterative eigensolver
    eigensolver: str
    num_steps: Array  # before this one


class Move(NamedTuple):
    """The outcome of one step. Its last fields are those of `ADMMState`."""

    form: Form
    left: Array
    right: Array
    vector: Array
    primal_residual: Array
    dual_residual: Array
    error: Array
    rank: Array
    may_stop: Array


class Form(Node, abc.ABC):
    """Λ and Y. `tensor` is what `ready` made of the tensor that the form is for."""

    static_fields = ("order", "dim")
    order: int
    dim: int
    rank: int | str = 1  # as the solver was given it
    norm: Array  # what A was divided by: ‖A‖_F or an estimate of it
    multiplier: Array | None  # Λ as a packed unfolding, if it is ever formed

    @property
    def default_tau(self) -> Array | float:
        return 0.5 if self.order % 2 else 0.1

    @abc.abstractmethod
    def advanced(self, tensor: Any, left: Array, right: Array, setting: Setting) -> Move:
        """One step, after the one that gave these factors."""

    @abc.abstractmethod
    def direction(self, left: Array, right: Array) -> Array:
        """The unit vector x for which X is near ±x^⊗d."""

    @abc.abstractmethod
    def factors(self, x: Array) -> tuple[Array, Array]:
        """Those of X = x^⊗d."""

    @abc.abstractmethod
    def value(self, tensor: Any, x: Array) -> Array:
        """f(x)."""

    def ready(self, tensor: Any) -> Any:
        """What every step reads, and none changes."""
        return tensor

    def moved(self, left: Array, right: Array, now: Array) -> Self:
        """The form with Y = left·rightᵀ, which is symmetric, if `now`. Few forms hold Y."""
        return self

    def unscaled(self) -> Array | None:
        """The multiplier of the tensor itself. The form may have batch axes."""
        return None if self.multiplier is None else self.multiplier * self.norm[..., None, None]


class RankOne(Form):
    """The paper's step."""

    @abc.abstractmethod
    def shifted(self, tensor: Any, left: Array, right: Array, tau: Array) -> tuple[Matvec, Matvec]:
        """Products with Mat(Λ + τY) and with its transpose, where Y = Sym(left·rightᵀ)."""

    @abc.abstractmethod
    def updated(self, left: Array, right: Array, x: Array, tau: Array) -> tuple[Self, Array]:
        """The form after Y ← Sym X and Λ ← Λ − τ(X − Y), and ‖X − Y‖; x is `direction`."""

    def advanced(self, tensor: Any, left: Array, right: Array, setting: Setting) -> Move:
        tau, accuracy, method, _ = setting
        matvec, rmatvec = self.shifted(tensor, left, right, tau)
        if self.order % 2:
            _, u, w, _ = leading.singular_pair(matvec, rmatvec, left, accuracy, method)
        else:
            u = w = leading.eigenpair(matvec, left, accuracy, method).vector
        sign = jnp.where(jnp.sum(u * left) < 0, -1, 1).astype(u.dtype)
        u, w = sign * u, sign * w
        x = self.direction(u, w)
        form, gap = self.updated(u, w, x, tau)

        # ‖ΔX‖ from unit factors, without cancellation. The published rule also asks for ‖ΔY‖/‖Y‖,
        # but ‖ΔY‖ ≤ ‖ΔX‖ and ‖Y‖² = 1 − ‖X − Y‖², so these two decide it to a factor 1 + tol²/2.
        a, b = jnp.sum((u - left) ** 2), jnp.sum((w - right) ** 2)
        change = jnp.where(jnp.any(left != 0), num.root(jnp.abs(a + b - a * b / 2)), 1)
        dual = tau * self.distance(form, (left, right), (u, w))
        error = jnp.maximum(gap, change)
        return Move(
            form, u, w, x, gap, dual, error, jnp.any(u != 0).astype(jnp.int32), jnp.bool_(True)
        )

    def distance(self, following: Self, old: Sequence[Array], new: Sequence[Array]) -> Array:
        """‖ΔY‖, from the factors of X in this form and in the following one."""
        rows, columns = self._coordinates()
        us = jnp.stack([rows.expand(new[0] - old[0]), rows.expand(old[0])])
        ws = jnp.stack([columns.expand(new[1]), columns.expand(new[1] - old[1])])
        return factors.symmetric_norm(us, ws, self.dim, monomials.halves(self.order))

    def factor(self, x: Array, degree: int) -> Array:
        """z(x)."""
        return monomials.veronese(x, degree)

    def factors(self, x: Array) -> tuple[Array, Array]:
        rows, columns = monomials.halves(self.order)
        return self.factor(x, rows), self.factor(x, columns)

    def direction(self, left: Array, right: Array) -> Array:
        return read(left, self.dim, self.order // 2) if self.order > 1 else right

    def value(self, tensor: Any, x: Array) -> Array:
        """From Λ: it has the same form as A, and is in the cache."""
        left, right = self.factors(x)
        return num.dot(left, num.dot(self.multiplier, right)) * self.norm

    def _coordinates(self) -> list[Coordinates]:
        halves = monomials.halves(self.order)
        made = {half: Coordinates(self.dim, half, self.norm.dtype) for half in set(halves)}
        return [made[half] for half in halves]


def read(z: Array, dim: int, degree: int) -> Array:
    """The unit vector x for which a unit z is near ±z(x)."""
    if degree == 1:
        return z
    entries = z / monomials.weights(dim, degree).astype(z.dtype)
    rows = monomials.take(entries, monomials.products(dim, 1, degree - 1))
    return factors.direction(rows * monomials.weights(dim, degree - 1).astype(z.dtype))


def packed(tensor: Unfolded, x0: Array | None) -> Form:
    """The form for Λ = A and Y = x0^⊗d, or Y = 0."""
    large = tensor.order in (3, 4) and tensor.matrix.size > _SMALL_UNFOLDING
    return Lean(tensor) if large else Explicit(tensor, x0)


class Explicit(RankOne):
    """Λ and Y as packed unfoldings."""

    multiplier: Array

    def __init__(self, tensor: Unfolded, x0: Array | None) -> None:
        self.order, self.dim = tensor.order, tensor.dim
        self.norm = num.length(tensor.matrix, None)
        self.multiplier = tensor.matrix * reciprocal(self.norm)
        self.symmetric = jnp.zeros_like(self.multiplier)
        if x0 is not None:
            self.symmetric = jnp.outer(*self.factors(x0))

    def shifted(self, tensor: Any, left: Array, right: Array, tau: Array) -> tuple[Matvec, Matvec]:
        matrix = self.multiplier + tau * self.symmetric
        return lambda v: num.dot(matrix, v), lambda u: num.dot(u, matrix)

    def updated(self, left: Array, right: Array, x: Array, tau: Array) -> tuple[Self, Array]:
        rank_one, shape = jnp.outer(left, right), (self.dim, self.order)
        symmetric = monomials.unfold(monomials.fold(rank_one, *shape), *shape)
        gap = rank_one - symmetric
        form = replace(self, multiplier=self.multiplier - tau * gap, symmetric=symmetric)
        return form, num.root(jnp.sum(gap * gap))

    def distance(self, following: Self, old: Sequence[Array], new: Sequence[Array]) -> Array:
        return num.root(jnp.sum((following.symmetric - self.symmetric) ** 2))

    def moved(self, left: Array, right: Array, now: Array) -> Self:
        return replace(self, symmetric=jnp.where(now, jnp.outer(left, right), self.symmetric))


class Lean(RankOne):
    """Λ as a packed unfolding, which a step writes once; Y acts from the factors of X."""

    multiplier: Array

    def __init__(self, tensor: Unfolded) -> None:
        self.order, self.dim = tensor.order, tensor.dim
        self.norm = num.length(tensor.matrix, None)
        self.multiplier = tensor.matrix * reciprocal(self.norm)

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


class MatrixFree(RankOne):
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
        return Coordinates(self.dim, degree, x.dtype).pack(factors.power(x, degree))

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

                # Every chunk has its turn, since a loop of unknown length has no reverse mode.
                def add_used(chunk: Array, total: Array) -> Array:
                    used = chunk * _CHUNK < self.count
                    return control.cond(used, lambda: add(chunk, total), lambda: total)

                total = _apply(tensor, v, columns.degree) * reciprocal(self.norm) + shift(v)
                return rows.pack(control.fori_loop(0, len(self.weights) // _CHUNK, add_used, total))

            return matvec

        return product(0, -1), product(-1, 0)

    def updated(self, left: Array, right: Array, x: Array, tau: Array) -> tuple[Self, Array]:
        rows, columns = self._coordinates()
        u, w = rows.expand(left), columns.expand(right)
        form = control.cond(self.count == len(self.weights), self._merged, lambda: self)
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
        divisor = jnp.where(weight == 0, 1, weight)  # a batch comes here with unused places too
        place = jnp.arange(len(self.weights))
        source = jnp.minimum(place + (place > first), place[-1])

        def merge(t: Array) -> Array:
            mean = (before[first] * t[first] + after[first] * t[first + 1]) / divisor
            return t[source].at[first].set(mean)

        return replace(
            self,
            terms=tuple(map(merge, self.terms)),
            weights=self.weights[source].at[first].set(weight),
            count=self.count - 1,
        )


def _shift(tau: Array, u: Array, w: Array, rows: Coordinates, columns: Coordinates) -> Matvec:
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
    rows = Coordinates(tensor.dim, tensor.order // 2, tensor.dtype)

    def add(sample: Array, total: Array) -> Array:
        v = rows.expand(noise.fixed(rows.size, tensor.dtype, sample))
        return total + jnp.sum(_apply(tensor, v, rows.degree) ** 2) / _NORM_SAMPLES

    estimate = jnp.sqrt(control.fori_loop(0, _NORM_SAMPLES, add, jnp.zeros((), tensor.dtype)))
    known = ops.norm(tensor)
    return jnp.where(known > estimate / 2, known, estimate)


def reciprocal(norm: Array) -> Array:
    return 1 / jnp.where(norm == 0, 1, norm)
