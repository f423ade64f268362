"""What `solve` returns."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jaxeig._support import modes, records
from jaxeig._support import numerics as num
from jaxeig.engine import printing
from jaxeig.engine.status import Status as Status

_OMITTED: Any = object()  # not None, which JAX puts in place of leaves


@records.serialisable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution:
    """An extreme eigenpair and what is known about it. Batch axes lead in every field.

    `solution.member(i)`, or `solution[i]`, picks members of a batch. Printed, it says what is
    proved and what to try next.

    Attributes:
        value: f(vector), signed. Differentiable.
        vector: the unit vector, of shape (..., n). For even order its largest entry is
            positive. With a metric, it meets that constraint. Differentiable.
        bound: ≥ max f for "largest", ≤ min f for "smallest", ≥ max |f| for "magnitude".
        certified: whether `bound` meets `value` within the tolerance, which proves it global.
        residual: ‖A x^(d−1) − value·x‖. With a metric, Dx, B x^(d−1) or xᵢ^(d−1) replaces x.
        converged: whether the solver met its stopping rule.
        status: a `Status`, as an integer.
        num_steps: the steps that the solver took.
        gap: how far the optimum can be from `value`, which is the distance to `bound`.

    Example:
        >>> import jax.numpy as jnp, jaxeig
        >>> solution = jaxeig.solve(jnp.ones((3, 3, 3, 3)))
        >>> round(float(solution.value), 3), jaxeig.Status(int(solution.status)).name
        (9.0, 'CONVERGED')
    """

    value: Array
    vector: Array
    bound: Array
    certified: Array
    residual: Array
    converged: Array
    status: Array
    num_steps: Array
    gap: Array = _OMITTED

    def __post_init__(self) -> None:
        if self.gap is _OMITTED:
            object.__setattr__(self, "gap", records.default_gap(self.value, self.bound))

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        self.__post_init__()  # an older pickle has no gap

    def __repr__(self) -> str:
        return printing.describe("Solution", vars(self), tries='certify="full"')

    def member(self, index: Any) -> Solution:
        """The members at a NumPy index of the batch axes."""
        return records.member(self, index)

    __getitem__ = member


@modes.standard
def status_of(values: Any, converged: Any = True) -> Array:
    """The status of a result that holds none, from its values, of shape (..., k)."""
    xp = num.namespace(values, converged)
    status = xp.where(converged, Status.CONVERGED.value, Status.MAX_STEPS.value)
    return xp.where(xp.isfinite(values).all(-1), status, Status.NONFINITE.value).astype("int32")
