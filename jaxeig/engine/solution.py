"""What `solve` returns."""

import dataclasses
import enum
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxeig._support.records import serialisable


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` holds these as integers.

    Example:
        >>> from jaxeig import Status
        >>> Status(0).name, Status(0).message
        ('CONVERGED', 'The solver converged.')
    """

    CONVERGED = 0
    MAX_STEPS = 1
    NONFINITE = 2
    NOT_DEFINITE = 3
    BOTH_SIGNS = 4

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The solver converged.",
    Status.MAX_STEPS: (
        "The solver stopped before it converged, and returned the best point that it had seen. "
        "Try float64. If you chose Ascent or ADMM, raise its max_steps. For a stiff sparse matrix, "
        "use scipy.sparse.linalg.eigsh with a shift, sigma=, just past the end of the spectrum."
    ),
    Status.NONFINITE: (
        "The input holds NaN or infinity, or the value overflows. "
        "Remove those entries, rescale, or use float64."
    ),
    Status.NOT_DEFINITE: (
        "The metric is not positive definite, or is singular to working precision. "
        "Add a multiple of the identity, or use float64."
    ),
    Status.BOTH_SIGNS: (
        "metric='H' at an odd order needs entries of one sign. Use a matrix as the metric, or none."
    ),
}


@serialisable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution:
    """An extreme eigenpair and what is known about it. Batch axes lead in every field.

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
    gap: Array | None = None

    def __repr__(self) -> str:
        shown = (f"{name}={_brief(name, field)}" for name, field in vars(self).items())
        return f"Solution({', '.join(shown)})"


def _brief(name: str, field: Any) -> str:
    if not isinstance(field, jax.Array | np.ndarray):
        return repr(field)
    if isinstance(field, jax.core.Tracer) or field.size > 6 or field.ndim > 1:
        return f"{field.dtype}{list(field.shape)}"
    if name == "status" and field.ndim == 0 and field.dtype == np.int32:
        return Status(int(field)).name
    digits = {"residual": 2, "vector": 4}.get(name, 7)
    return np.array2string(np.asarray(field), formatter={"float_kind": lambda v: f"{v:.{digits}g}"})
