"""The relaxation's space for one form: that of an even form with the same maximum.

An odd form becomes c·t·f(x) in the variables (t, x), with c = √((d+1)^(d+1) / d^d). Each level
multiplies by the squared norm of the variables, which makes the relaxation tighter.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.bounds import relaxation, unfolding
from jaxeig.linalg import spectral
from jaxeig.tensors import blocks, ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.conversions import convert
from jaxeig.tensors.kernels import monomials, multidegree
from jaxeig.tensors.packed import Packed, Unfolded
from jaxeig.tensors.polynomial import Homogenised


@dataclasses.dataclass(frozen=True)
class Form(relaxation.Space):
    """Forms of this order and dimension. If `odd` is not 0, the first variable is t.

    It takes a form, or a `Homogenised` whose terms have one parity.
    """

    order: int
    dim: int
    odd: int = 0  # the order of f, if that is odd and lifted

    @property
    def side(self) -> int:
        return monomials.count(self.dim, self.order // 2)

    @property
    def count(self) -> int:
        return monomials.count(self.dim, self.order)

    def description(self) -> dict[str, Any]:
        return dict(degree=self.order)

    def entries(self, form: AbstractTensor) -> tuple[Array, Array]:
        terms = form.terms if isinstance(form, Homogenised) else (form,)
        d = max(term.order for term in terms)
        packed, error = collected(terms, d)
        if self.odd:
            # The monomials with exactly one t are consecutive, after those with two or more.
            before, after = monomials.count(self.dim, d - 1), monomials.count(form.dim, d + 1)
            entries = packed.entries * ((1 + 1 / d) ** (d / 2) / math.sqrt(d + 1))
            error += 4 * num.eps(form.dtype) * ops.norm(packed)
            packed = Packed(jnp.pad(entries, (before, after)), d + 1, self.dim)
        packed, lost = collected([packed], self.order)
        return packed.entries, error + lost

    def fold(self, matrix: Array) -> Array:
        return monomials.fold(matrix, self.dim, self.order)

    def unfold(self, entries: Array) -> Array:
        return monomials.unfold(entries, self.dim, self.order)

    def norm(self, entries: Array) -> Array:
        return ops.norm(Packed(entries, self.order, self.dim))

    def rounding(self, matrix: Array) -> Array:
        outline = Packed(jnp.zeros(self.count, matrix.dtype), self.order, self.dim)
        return unfolding.fold_rounding(outline) * num.length(matrix, None)

    def mean(self, matrix: Array) -> Array:
        return unfolding.mean(matrix, self.dim, self.order)

    def vector(self, x: Array) -> Array:
        return monomials.veronese(self._lifted(x), self.order // 2)

    def aligned(self, multiplier: Array, x: Array, value: Array) -> Array:
        change = unfolding.alignment(multiplier, self._lifted(x), value, self.order)
        return multiplier + self.skew(change)

    def read(self, form: Any, dual: Array) -> Array:
        (y,) = multidegree.read((self.dim,), (self.order // 2,), relaxation.dominant(dual))
        return blocks.direction(jnp.where(y[0] < 0, -y[1:], y[1:])) if self.odd else y

    def _lifted(self, x: Array) -> Array:
        """The unit vector at which the lifted form equals f(x)."""
        if not self.odd:
            return x
        return jnp.append(jnp.ones_like(x[:1]), math.sqrt(self.odd) * x) / math.sqrt(self.odd + 1)


def levels(order: int, dim: int) -> list[Form]:
    """The spaces for an f of this order and dimension."""
    odd = order % 2
    return [Form(order + odd + 2 * level, dim + odd, order * odd) for level in range(2)]


def side(order: int, dim: int) -> int:
    return levels(order, dim)[0].side


def fits(order: int, dim: int) -> bool:
    """Whether `certify="full"` takes such a form. A matrix needs no relaxation."""
    return order <= 2 or dim == 1 or side(order, dim) <= relaxation.MAX_SIDE


def rows(order: int, dim: int) -> int:
    """The side of the relaxation that `certify="full"` takes for such a form, or 0 for none."""
    return side(order, dim) if order > 2 and fits(order, dim) else 0


def closed_form(tensor: Unfolded, x: Array, value: Array, tolerance: Array) -> tuple[Array, Array]:
    """A bound on max f with no step of the splitting and no lift, and its multiplier."""
    if tensor.order % 2 or tensor.order == 2:
        return unfolding.proof(tensor, x, value, tolerance)
    problem = relaxation.Relaxation(Form(tensor.order, tensor.dim), tensor)
    return problem.prove(x, value, tolerance, 0)


def multiplier_bound(tensor: Packed, multiplier: Array, value: Array) -> Array:
    """An upper bound on max f from any matrix in the shape of the unfolding, with no lift."""
    odd, slack = tensor.order % 2, unfolding.slack(tensor, value)
    multiplier = multiplier if odd else (multiplier + multiplier.T) / 2
    top = (spectral.singular_bound if odd else spectral.top_bound)(multiplier, value, slack)
    problem = relaxation.Relaxation(Form(tensor.order, tensor.dim), tensor)
    return problem.with_defect(top, multiplier)[0]


def collected(terms: Sequence[AbstractTensor], order: int) -> tuple[Packed, Array]:
    """One form for the terms with the parity of `order`, and what rounding did to their sum."""
    dim, dtype = terms[0].dim, terms[0].dtype
    total, error = None, jnp.zeros((), dtype)
    for term in (term for term in terms if (order - term.order) % 2 == 0):
        form, lost = convert.pack(term)
        while form.order < order:
            lost += num.rounding(dim + 2, dtype) * math.sqrt(dim) * ops.norm(form)
            form = Packed(times_square(form.entries, form.order, dim), form.order + 2, dim)
        if total is not None:
            form = Packed(total.entries + form.entries, order, dim)
            lost += num.eps(dtype) * ops.norm(form)
        total, error = form, error + lost
    assert total is not None
    return total, error


def times_square(entries: Array, order: int, dim: int) -> Array:
    """The distinct entries of ‖x‖²·f."""
    old, index = monomials.tuples(dim, order), with_squares(order, dim)
    new = monomials.orderings(monomials.tuples(dim, order + 2))
    shares = (monomials.orderings(old)[:, None] / new[index]).astype(entries.dtype)
    return jax.ops.segment_sum((shares * entries[:, None]).ravel(), index.ravel(), len(new))


def with_squares(order: int, dim: int) -> np.ndarray:
    """The number of x^α·xᵢ², for each α of this degree and each i."""
    variable = np.arange(dim, dtype=np.int32)[None, :]
    return monomials.rank([*monomials.tuples(dim, order).T[:, :, None], variable, variable], dim)
