"""The ADMM at a rank above one: the step of `bounds/admm.py`, and the rule for its rank."""

import math
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxeig._support import control, noise
from jaxeig._support import numerics as num
from jaxeig._support.pytree import replace
from jaxeig.bounds import admm, lifts
from jaxeig.bounds.relaxation import Relaxation
from jaxeig.linalg import leading, spectraplex
from jaxeig.solvers.admm import multipliers
from jaxeig.solvers.admm.multipliers import Form, Move, Setting
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.conversions import convert

MAX_SIDE = 4096

# rank="auto" starts at twice the root of the rows, and holds that for this many steps. Then it
# falls geometrically, at the pace that would take it to 1 in so many more.
_HOLD, _FALL = 80, 50
_TAU, _LAST_TAU = 0.4, 3.0  # its τ, and that at rank 1 times the root of the rows
_SPARE = 4  # eigenvectors that are followed beyond the rank, so that the last ones converge too
_LOW_RANK = 4  # once the rank has fallen to this, the other vectors are left as they are


def check(tensor: AbstractTensor, rank: int | str) -> None:
    """Refuse a tensor whose relaxation is too large."""
    side = lifts.side(tensor.order, tensor.dim)
    if side > MAX_SIDE or not convert.can_pack(tensor):
        cause = f"its matrices would have {side:,} rows, and the limit is {MAX_SIDE:,}"
        raise ValueError(
            f"a tensor of order {tensor.order} and dimension {tensor.dim} is too large for "
            f"ADMM(rank={rank!r}): {cause if side > MAX_SIDE else 'this storage cannot be packed'}"
            "; use rank=1, or solver=Auto()"
        )


class Ranked(Form):
    """Λ and Y in a space of the relaxation, for f less its mean. Here a point is its own z.

    Both factors of a `Move` are the leading eigenvector of X.
    """

    static_fields = ("space", "rank")
    multiplier: Array

    def __init__(self, relaxation: Relaxation, rank: int | str, z: Array | None) -> None:
        self.space, self.matrix, self.rank = relaxation.space, relaxation.matrix, rank
        side, dtype = len(self.matrix), self.matrix.dtype
        self.order, self.dim = 2, side
        self.mean = self.space.mean(self.matrix)
        centred = self.matrix - self.mean * self.space.sphere(dtype)
        self.norm = admm.frobenius(centred)
        self.multiplier = centred * multipliers.reciprocal(self.norm)
        self.symmetric = jnp.zeros_like(centred) if z is None else jnp.outer(z, z)
        self.limit = jnp.asarray(self._highest, dtype)
        width = min(self._highest + _SPARE, side)
        self.vectors = num.unit(noise.normal(noise.seed_of(None), 0, side, width, dtype))

    @property
    def _highest(self) -> int:
        side = self.space.side
        return min(self.rank if isinstance(self.rank, int) else round(2 * math.sqrt(side)), side)

    @property
    def default_tau(self) -> Array | float:
        if self.rank != "auto":
            return 0.2
        # At rank 1 the steps grow with τ over the top of the spectrum, which falls as 1/√rows.
        last = min(_TAU, _LAST_TAU / math.sqrt(self.space.side))
        return jnp.where(jnp.round(self.limit) > 1, _TAU, last)

    def ready(self, tensor: Any) -> Any:
        return admm.symmetriser(self.space, self.matrix)

    def advanced(self, tensor: Any, left: Array, right: Array, setting: Setting) -> Move:
        falls, limit = self.rank == "auto", jnp.maximum(jnp.round(self.limit), 1)
        relaxation = jnp.where(falls & (limit > 1), admm.OVER_RELAXATION, 1).astype(limit.dtype)
        iterate, (_, vectors, weights), asymmetry, change = admm.step(
            admm.Iterate(self.multiplier, self.symmetric),
            lambda matrix: self._projected(matrix, limit, setting.eigensolver),
            tensor,
            setting.tau,
            relaxation,
        )
        rank = jnp.sum(weights > 0, dtype=jnp.int32)
        form = replace(self, **iterate._asdict(), vectors=vectors)
        if falls:
            lower = jnp.minimum(self.limit, rank) * self._highest ** (-1 / _FALL)
            form.limit = jnp.where(setting.num_steps + 1 < _HOLD, self.limit, lower)
        z, error = vectors[:, 0], jnp.maximum(asymmetry, change)
        final = (rank == 1) | (not falls)
        dual = setting.tau * relaxation * change
        return Move(form, z, z, self.direction(z, z), asymmetry, dual, error, rank, final)

    def _projected(self, matrix: Array, limit: Array, method: str) -> spectraplex.Projection:
        side, width = self.vectors.shape
        small = method == "auto" and side <= max(leading.DIRECT_ROWS, 3 * width)
        if small or method == "direct" or side < 2 * width:
            return spectraplex.direct(matrix, limit, width)

        def following(count: int) -> spectraplex.Projection:
            found = spectraplex.warm(lambda v: num.dot(matrix, v), self.vectors[:, :count], limit)
            vectors = self.vectors.at[:, :count].set(found.vectors)
            weights = jnp.pad(found.weights, (0, width - count))
            return found._replace(vectors=vectors, weights=weights)

        few = _LOW_RANK + _SPARE
        if self.rank != "auto" or width <= 2 * few:
            return following(width)
        return control.cond(limit > _LOW_RANK, lambda: following(width), lambda: following(few))

    def moved(self, left: Array, right: Array, now: Array) -> Self:
        return replace(self, symmetric=jnp.where(now, jnp.outer(left, right), self.symmetric))

    def factors(self, x: Array) -> tuple[Array, Array]:
        return x, x

    def value(self, tensor: Any, x: Array) -> Array:
        z = self.factors(x)[0]
        return num.dot(z, num.dot(self.matrix, z))

    def unscaled(self) -> Array:
        identity = jnp.eye(self.space.side, dtype=self.mean.dtype)
        return self.multiplier * self.norm[..., None, None] + self.mean[..., None, None] * identity


class OnSphere(Ranked):
    """For one form. An odd one is multiplied by a new variable, as `bounds/lifts.py` says."""

    def __init__(self, tensor: AbstractTensor, rank: int | str, x0: Array | None) -> None:
        space = lifts.levels(tensor.order, tensor.dim)[0]
        super().__init__(Relaxation(space, tensor), rank, None if x0 is None else space.vector(x0))
        self.order, self.dim = tensor.order, tensor.dim

    def factors(self, x: Array) -> tuple[Array, Array]:
        z = self.space.vector(x)
        return z, z

    def direction(self, left: Array, right: Array) -> Array:
        odd = self.order % 2
        x = multipliers.read(left, self.dim + odd, (self.order + odd) // 2)[odd:]
        return num.unit(jnp.where(jnp.all(x == 0), 1, x))
