"""What `solve` returns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import modes
from jaxeig._support import numerics as num
from jaxeig._support.records import default_gap, serialisable
from jaxeig.engine import printing
from jaxeig.engine.status import Status as Status

_OMITTED: Any = object()  # not None, which JAX puts in place of leaves


@serialisable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution:
    """An extreme eigenpair and what is known about it. Batch axes lead in every field.

    `solution[i]` picks members of a batch. Printed, it says what is proved and what to try next.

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
            object.__setattr__(self, "gap", default_gap(self.value, self.bound))

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        self.__post_init__()  # an older pickle has no gap

    def __repr__(self) -> str:
        return printing.describe("Solution", vars(self), tries='certify="full"')

    @modes.standard
    def __getitem__(self, index: Any) -> "Solution":
        """The members at a NumPy index of the batch axes."""
        shape = np.shape(self.value)
        if not shape:
            raise TypeError("this is one solution, and only a batch has members to pick")
        # NumPy refuses an index out of range, where JAX would take the last member.
        traced = num.is_traced(index)
        places = (jnp if traced else np).arange(np.prod(shape)).reshape(shape)
        chosen = places[index if traced else jax.device_get(index)]
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(shape) :])[chosen], self)
