"""What the ADMM's `step` and `history` return."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
from jax import Array

from jaxeig._support import modes
from jaxeig.solvers.admm.multipliers import Form


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ADMMState:
    """Where the ADMM stands. It is a pytree whose shapes no step changes. Batch axes lead.

    Attributes:
        vector: the unit vector x that is read off X, of shape (..., n).
        value: f(vector), in the scale of the tensor.
        error: max(‖X − Y‖, ‖ΔX‖), which `tol` is compared with; infinite before the first step.
            At a rank above 1, ‖ΔY‖ stands for ‖ΔX‖.
        converged: whether `error` is within `tol`, and with rank="auto" whether X has rank 1.
        done: whether to stop: converged, out of steps, or NaN.
        num_steps: the steps so far.
        primal_residual: ‖X − Sym X‖, for the tensor scaled to norm 1.
        dual_residual: τ‖ΔY‖, likewise.
        rank: the rank of X; 0 before the first step.
    """

    vector: Array
    value: Array
    error: Array
    converged: Array
    done: Array
    num_steps: Array
    primal_residual: Array
    dual_residual: Array
    rank: Array
    _left: Array = dataclasses.field(repr=False)  # at rank 1, X = left·rightᵀ
    _right: Array = dataclasses.field(repr=False)
    _form: Form = dataclasses.field(repr=False)
    _scale: Array = dataclasses.field(repr=False)  # the signed power of two taken out of the tensor
    _best: tuple[Array, Array] = dataclasses.field(repr=False)  # the pair that `solve` keeps
    _which: str = dataclasses.field(default="largest", repr=False, metadata=dict(static=True))

    @property
    @modes.standard
    def multiplier(self) -> Array | None:
        """Λ as a packed unfolding in the scale of the tensor, or None in the matrix-free form."""
        multiplier = self._form.unscaled()
        return None if multiplier is None else multiplier * self._scale[..., None, None]


class _Columns(NamedTuple):
    value: Array
    bound: Array
    residual: Array
    error: Array


@jax.tree_util.register_pytree_with_keys_class
class ADMMHistory(_Columns):
    """What `ADMM.history` records after each step. Each field has shape (..., num_steps).

    It unpacks as the tuple of its first four fields.

    Attributes:
        value: f(x).
        bound: ≥ max f, or ≤ min f for which="smallest".
        residual: ‖A x^(d−1) − f(x)·x‖.
        error: what `tol` is compared with.
        primal_residual: ‖X − Sym X‖.
        dual_residual: τ‖ΔY‖.
        rank: the rank of X.
    """

    _NAMES = (*_Columns._fields, "primal_residual", "dual_residual", "rank")
    primal_residual: Any = None
    dual_residual: Any = None
    rank: Any = None

    def _replace(self, **fields: Any) -> Self:
        if unknown := set(fields) - set(self._NAMES):
            raise ValueError(f"a history has no field {min(unknown)!r}")
        return self.tree_unflatten(None, [fields.get(n, getattr(self, n)) for n in self._NAMES])

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(n), getattr(self, n)) for n in self._NAMES], None

    @classmethod
    def tree_unflatten(cls, _: None, fields: Any) -> Self:
        history = cls(*fields[:4])
        history.primal_residual, history.dual_residual, history.rank = fields[4:]
        return history
