"""The public `solve`, which hands each kind of problem to the module that reduces it."""

from typing import Any, Literal

from jax import Array

from jaxeig.core import solve as sphere
from jaxeig.core.solution import Solution
from jaxeig.problems import metric as with_metric
from jaxeig.problems import polynomial
from jaxeig.solvers.auto import Auto
from jaxeig.solvers.base import AbstractSolver
from jaxeig.tensors.polynomial import Polynomial

_AUTO = Auto()


def solve(
    tensor: Any,
    *,
    order: int | None = None,
    metric: Any = None,
    which: Literal["largest", "smallest", "magnitude"] = "largest",
    solver: AbstractSolver = _AUTO,
    certify: Literal["fast", "full", False] = "fast",
    x0: Any = None,
    key: Array | None = None,
    assume_symmetric: bool = False,
) -> Solution:
    """The leading eigenpair of a symmetric tensor: the maximum of f(x) = ⟨A, x^⊗d⟩ for ‖x‖ = 1.

    It compiles only the stages that a tensor needs, and works under `jit`, `vmap` and `grad`.

    Args:
        tensor: an array of shape (..., n, …, n), any `AbstractTensor`, or a `Polynomial`.
        order: how many trailing axes of an array belong to the tensor; by default all of them.
            The axes before them are batch axes.
        metric: another constraint than ‖x‖ = 1. A positive definite matrix D of shape
            (..., n, n) gives xᵀDx = 1; a storage B of the tensor's even order, B x^d = 1; and
            "H", Σ|xᵢ|^d = 1, which at an odd order needs entries of one sign.
        which: the largest f, the smallest, or the largest |f|.
        solver: `Auto()`, `ADMM(...)` or `Ascent(...)`.
        certify: "fast" for the best bound that costs about as much as the search, "full" for the
            semidefinite relaxation or, past its size limit, the best bound that fits;
            False for none.
        x0: a start, of shape (n,) or (..., n).
        key: a JAX random key, shared by a batch. By default the same input gives the same answer.
        assume_symmetric: vouch that an array is symmetric, which saves a pass over a large
            one. Otherwise its symmetric part is solved, which has the same f.

    Returns:
        A `Solution` whose `vector` has shape (..., n) and whose other fields have shape (...).

    Example:
        >>> import jaxeig
        >>> solution = jaxeig.solve(jaxeig.gallery.example("kofidis-regalia"))
        >>> print(f"{solution.value:.4f}", solution.vector.shape)
        0.8893 (3,)
    """
    options: dict[str, Any] = dict(order=order, which=which, solver=solver, certify=certify)
    options |= dict(x0=x0, key=key, assume_symmetric=assume_symmetric)
    if isinstance(tensor, Polynomial):
        if metric is not None:
            raise ValueError("a metric needs a form of one degree; leave metric out")
        return polynomial.solve(tensor, **options)
    if metric is not None:
        return with_metric.solve(tensor, metric, **options)
    return sphere.solve(tensor, **options)
