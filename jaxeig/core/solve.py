"""The plain problem: check the arguments, run the stages, and attach the derivative rule."""

import dataclasses
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from jaxeig._support import noise
from jaxeig._support.checks import check_choice
from jaxeig._support.pytree import replace
from jaxeig.core import driver, implicit, padding, plan
from jaxeig.core.solution import Solution
from jaxeig.solvers import admm_forms
from jaxeig.solvers.admm import ADMM
from jaxeig.solvers.auto import Auto
from jaxeig.solvers.base import AbstractSolver
from jaxeig.tensors import arguments, ops
from jaxeig.tensors.base import AbstractTensor, each_term
from jaxeig.tensors.dense import Dense

_AUTO = Auto()


def solve(
    tensor: Any,
    *,
    order: int | None = None,
    which: Literal["largest", "smallest", "magnitude"] = "largest",
    solver: AbstractSolver = _AUTO,
    certify: Literal["fast", "full", False] = "fast",
    x0: Any = None,
    key: Array | None = None,
    assume_symmetric: bool = False,
) -> Solution:
    """`jaxeig.solve` for one form on the unit sphere."""
    tensor = checked(tensor, order, which, solver, certify, x0, assume_symmetric)
    x0 = None if x0 is None else arguments.as_start(x0, tensor)
    solution = _search(tensor, x0, noise.seed_of(key), solver, which, certify)
    value, vector = driver.attach(_RULES[which], tensor, (solution.value, solution.vector))
    return dataclasses.replace(solution, value=value, vector=vector)


def checked(
    tensor: Any,
    order: int | None,
    which: str,
    solver: AbstractSolver,
    certify: Any,
    x0: Any,
    assume_symmetric: bool,
) -> AbstractTensor:
    """The tensor as a storage, once the options are known to suit it."""
    check_options(which, solver, certify, x0)
    tensor = arguments.as_tensor(tensor, order)
    if isinstance(solver, ADMM):
        admm_forms.check(tensor)
    return each_term(trusted, tensor) if assume_symmetric else tensor


def check_options(which: str, solver: AbstractSolver, certify: Any, x0: Any) -> None:
    check_choice("which", which, ("largest", "smallest", "magnitude"))
    check_choice("certify", certify, ("fast", "full", False))
    if not isinstance(solver, AbstractSolver):
        raise TypeError(f"solver must be jaxeig.Auto(), ADMM() or Ascent(), not {solver!r}")
    if x0 is None and getattr(solver, "num_starts", None) == 0:
        raise ValueError("num_starts=0 turns the search off; pass x0, or raise num_starts")


_RULES = {
    "largest": lambda tensor, pair: implicit.follow(tensor, *pair, 1),
    "smallest": lambda tensor, pair: implicit.follow(tensor, *pair, -1),
    "magnitude": lambda tensor, pair: implicit.follow(tensor, *pair, 1 - 2 * (pair[0] < 0)),
}


def trusted(term: AbstractTensor) -> AbstractTensor:
    """What `assume_symmetric` makes of one term."""
    return replace(term, symmetric=True) if isinstance(term, Dense) else term


def _search(
    tensor: AbstractTensor, x0: Any, seed: Any, solver: AbstractSolver, which: str, certify: Any
) -> Solution:
    dim, state = tensor.dim, plan.fields(ops.outline(tensor), solver, which, certify)
    tensor, x0 = driver.without_derivatives((tensor, x0))
    if driver.is_concrete((tensor, x0, seed, solver)):
        # The ADMM and the relaxation pay too much for each coordinate to be given more.
        if not plan.relaxes(tensor, certify) and not isinstance(solver, ADMM):
            tensor, state["live"] = padding.with_nodes(tensor)
        x0 = None if x0 is None else padding.extended(x0, -1, tensor.dim)
    steps = plan.steps(ops.outline(tensor), solver, which, certify)
    solution = driver.run(steps, state | dict(tensor=tensor, x0=x0, seed=seed), {"x0": 1})
    if tensor.dim == dim:
        return solution
    vector = jax.device_put(np.asarray(solution.vector)[..., :dim])
    return dataclasses.replace(solution, vector=vector)
