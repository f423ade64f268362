"""The public `solve`, which turns its arguments into a problem for the engine."""

from typing import Any, Literal

from jax import Array

from jaxeig._support import modes
from jaxeig._support import numerics as num
from jaxeig._support.checks import not_negative
from jaxeig._support.pytree import replace
from jaxeig.engine import precision
from jaxeig.engine import solve as engine
from jaxeig.engine.problem import Options, Task, with_starts
from jaxeig.engine.solution import Solution
from jaxeig.problems.metric import front as metrics
from jaxeig.problems.polynomial.problem import MixedDegree
from jaxeig.problems.sphere.problem import Sphere
from jaxeig.solvers.admm import ADMM
from jaxeig.solvers.auto import Auto
from jaxeig.solvers.base import AbstractSolver
from jaxeig.tensors.base import AbstractTensor, each_term
from jaxeig.tensors.conversions import arguments
from jaxeig.tensors.dense import Dense
from jaxeig.tensors.polynomial import Homogenised, Polynomial

_AUTO = Auto()


@modes.standard
def solve(
    tensor: Any,
    *,
    order: int | None = None,
    metric: Any = None,
    which: Literal["largest", "smallest", "magnitude"] = "largest",
    solver: AbstractSolver = _AUTO,
    certify: Literal["fast", "full"] | bool = "fast",
    x0: Any = None,
    key: Array | None = None,
    assume_symmetric: bool = False,
    damping: float | Array | None = None,
    num_starts: int | None = None,
    rtol: float | Array | None = None,
    atol: float | Array | None = None,
) -> Solution:
    """The leading eigenpair of a symmetric tensor: the maximum of f(x) = ⟨A, x^⊗d⟩ for ‖x‖ = 1.

    It takes one tensor or a batch, and works under `jit`, `vmap` and `grad`.

    Args:
        tensor: an array of shape (..., n, …, n), any `AbstractTensor`, or a `Polynomial`.
        order: how many trailing axes of an array belong to the tensor; by default all of them.
            The axes before them are batch axes.
        metric: another constraint than ‖x‖ = 1. A positive definite matrix D of shape
            (..., n, n) gives xᵀDx = 1; a storage B of the tensor's even order, B x^d = 1; and
            "H", Σ|xᵢ|^d = 1, which at an odd order needs entries of one sign. A `Polynomial`
            takes a matrix, so I/r² gives the sphere of radius r.
        which: the largest f, the smallest, or the largest |f|.
        solver: `Auto()`, `ADMM(...)` or `Ascent(...)`.
        certify: "fast" for a cheap bound, which is a proof for most small tensors; "full" for the
            semidefinite relaxation or, past its size limit, the best bound that fits;
            False for none. True stands for "full".
        x0: a start, of shape (n,) or (..., n).
        key: a JAX random key, shared by a batch. By default the same input gives the same answer.
        assume_symmetric: vouch that an array is symmetric, which saves a pass over a large
            one. Otherwise its symmetric part is solved, which has the same f.
        damping: a curvature, in the units of f, that is added to that of the optimum in the
            derivative of `vector`. Where f is nearly flat, that derivative then stays below
            d/damping times the change of the tensor. The result and the gradient of `value` are
            the same. Not for "H" or a storage as metric.
        num_starts: the most random starts, which is short for `solver=Auto(num_starts)`.
        rtol: with this or `atol`, `certified` means gap ≤ atol + rtol·|value|, and float32 input
            is polished and proved in float64. By default the gap is relative to the size of the
            tensor: 5e-4 of it in float32, and 1e-7 in float64.
        atol: likewise, in the units of f.

    Returns:
        A `Solution` whose `vector` has shape (..., n) and whose other fields have shape (...).

    Example:
        >>> import jaxeig
        >>> solution = jaxeig.solve(jaxeig.gallery.example("kofidis-regalia"))
        >>> print(f"{solution.value:.4f}", solution.vector.shape)
        0.8893 (3,)
    """
    options = Options(
        which, with_starts(solver, num_starts), certify, x0, key, rtol=rtol, atol=atol
    )
    problem = make_problem(tensor, order, metric, options, assume_symmetric)
    if x0 is not None:
        options = replace(options, x0=arguments.as_start(x0, problem.tensor))
    if damping is not None:
        not_negative(damping, "damping")
        if isinstance(metric, str | AbstractTensor):
            raise ValueError("damping needs the sphere or a matrix as metric; leave it out")
    exact = precision.exactly(
        options, make_problem, tensor, order, metric, options, assume_symmetric
    )
    solution = engine.solve(problem, options, damping, exact)
    return solution if metric is None else metrics.checked(solution)


def make_problem(
    tensor: Any, order: int | None, metric: Any, options: Options, assume_symmetric: bool = False
) -> Task:
    """The arguments of `solve` as the problem that they ask."""

    def checked(term: Any, order: int | None) -> AbstractTensor:
        term = arguments.as_tensor(term, order)
        return each_term(_trusted, term) if assume_symmetric else term

    plain: Sphere | MixedDegree
    if not isinstance(tensor, Polynomial):
        plain = Sphere(checked(tensor, order))
    elif isinstance(options.solver, ADMM):
        raise TypeError("a Polynomial takes jaxeig.Auto() or Ascent(), not ADMM")
    elif order not in (None, tensor.order):
        raise ValueError(
            f"order={order}, but the polynomial has degree {tensor.order}; leave order out"
        )
    else:
        terms = [checked(term, None) for term in tensor.terms]
        plain = MixedDegree(Homogenised(terms, num.as_real(tensor.constant)))
    return plain if metric is None else metrics.make_problem(plain, metric, options)


def _trusted(term: AbstractTensor) -> AbstractTensor:
    return replace(term, symmetric=True) if isinstance(term, Dense) else term
