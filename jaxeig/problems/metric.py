"""`solve` with a metric: check it, choose its reduction, and attach that one's derivative."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeig._support import control, noise
from jaxeig._support import numerics as num
from jaxeig._support.pytree import replace
from jaxeig._support.stages import State, Steps, stage, when
from jaxeig.core import batch, driver, padding, plan
from jaxeig.core import solve as sphere
from jaxeig.core.solution import Solution, Status
from jaxeig.problems import metric_common as common
from jaxeig.problems import metric_matrix, metric_perron, metric_ratio
from jaxeig.problems.metric_common import Pair
from jaxeig.solvers import admm_forms
from jaxeig.solvers.admm import ADMM
from jaxeig.solvers.auto import Auto
from jaxeig.tensors import arguments, ops
from jaxeig.tensors.base import AbstractTensor, promoted
from jaxeig.tensors.dense import Dense
from jaxeig.tensors.mixed import Mixed
from jaxeig.tensors.sparse import Sparse

_SENSES = dict(largest=1, smallest=-1, magnitude=0)


def solve(
    tensor: Any,
    metric: Any,
    *,
    order: int | None,
    which: str,
    solver: Any,
    certify: Any,
    x0: Any,
    key: Array | None,
    assume_symmetric: bool,
) -> Solution:
    """`jaxeig.solve` where `metric` is a matrix, a storage or "H"."""
    tensor = sphere.checked(tensor, order, which, solver, certify, x0, assume_symmetric)
    if isinstance(metric, str):
        if metric != "H":
            raise ValueError(f"metric={metric!r} is unknown; use 'H', a matrix or a storage")
        return _refusing(_in_the_h_norm(tensor, x0, noise.seed_of(key), solver, which, certify))
    is_matrix = not isinstance(metric, AbstractTensor)
    pair = _paired(tensor, _as_matrix(metric, tensor) if is_matrix else _as_form(metric, tensor))
    shape: Any = ops.outline(pair)
    if is_matrix:
        inner = metric_matrix.reduced(shape, certify)
        steps, rule = metric_matrix.steps(inner, solver, which, certify), metric_matrix.follow
        state = _fields(inner, solver, which, certify)
    else:
        inner, steps = (
            metric_ratio.reduced(shape),
            metric_ratio.steps(shape, solver, which, certify, False),
        )
        steps, rule = (*steps, stage(_hand_over)), metric_ratio.follow
        state = _fields(inner, solver, "largest", certify)
    x0 = None if x0 is None else arguments.as_start(x0, pair)
    state |= dict(tensor=pair, x0=x0, seed=noise.seed_of(key))
    solution = _refusing(driver.run(steps, state, {"x0": 1}))
    return _attached(_rule(rule, which), pair, solution)


def of_one_sign(tensor: AbstractTensor) -> Solution:
    """`metric="H"` for a tensor that should have no negative entry. No search is compiled."""
    return _perron(ops.unlabelled(tensor), {}, "largest", False, ())


def _in_the_h_norm(
    tensor: AbstractTensor, x0: Any, seed: Any, solver: Any, which: str, certify: Any
) -> Solution:
    n, d = tensor.dim, tensor.order
    x0 = None if x0 is None else arguments.as_start(x0, tensor)
    listed = metric_perron.can_list(ops.outline(tensor))
    if d % 2 and not listed:
        raise ValueError(
            f"metric='H' at an odd order reads the entries, and {tensor!r} does not list them or "
            f"has more than {metric_perron.MAX_ENTRIES:,}; pass it as a jaxeig.Sparse"
        )
    if d % 2 and not isinstance(solver, Auto):
        raise ValueError("metric='H' at an odd order needs no search; leave solver out")
    listed &= isinstance(solver, Auto)
    if d % 2 or (listed and _has_the_sign(tensor, _SENSES[which])):
        return _perron(tensor, {}, which, bool(certify), ())

    pair = Pair(tensor, _diagonal(n, d, tensor.dtype))
    shape: Any = ops.outline(pair)
    inner, steps = (
        metric_ratio.reduced(shape),
        metric_ratio.steps(shape, solver, which, certify, True),
    )
    state = _fields(inner, solver, "largest", certify) | dict(x0=x0, seed=seed)
    if listed:
        return _perron(tensor, state, which, bool(certify), (stage(_with_diagonal), *steps))
    solution = driver.run((*steps, stage(_hand_over)), state | dict(tensor=pair), {"x0": 1})
    return _attached(_rule(metric_ratio.follow, which), pair, solution)


def _perron(
    tensor: AbstractTensor, state: State, which: str, certify: bool, otherwise: Steps
) -> Solution:
    """The iteration for the members that have one sign, and `otherwise` for the rest."""
    steps, dim = metric_perron.steps(certify), tensor.dim
    known, state = driver.without_derivatives(tensor), dict(state, live=None)
    if otherwise:
        steps = (
            when(_fits, *steps, writes="answer place"),
            when(_differs, *otherwise, writes="answer"),
        )
        steps = stage(_blank), *steps
    elif driver.is_concrete(known):
        known, state["live"] = _padded(known), np.int32(dim)
    steps = stage(metric_perron.survey, sense=_SENSES[which]), *steps, stage(_hand_over_all)
    solution, place, fits = driver.run(steps, state | dict(tensor=known), {"x0": 1})
    if known.dim > dim:
        vector, place = jax.tree.map(lambda x: np.asarray(x)[..., :dim], (solution.vector, place))
        solution = dataclasses.replace(solution, vector=jax.device_put(vector))
    rule = _either_rule(which) if otherwise else _perron_rule
    return _attached(rule, tensor, solution, place["logs"], place["roots"], fits)


def _has_the_sign(tensor: AbstractTensor, sense: int) -> bool:
    """Whether a list of entries is known to suit the iteration, so that no search is planned."""
    if not isinstance(tensor, Sparse | Mixed):
        return False
    values = num.on_host(driver.without_derivatives(tensor.values))
    return isinstance(values, np.ndarray) and bool(np.all(values * (sense or 1) >= 0))


def _padded(tensor: AbstractTensor) -> AbstractTensor:
    """With idle nodes and weights, so that hypergraphs of about one size share their programs."""
    if isinstance(tensor, Mixed):
        count = _bucket(tensor.values.shape[-1])
        tensor = replace(tensor, values=padding.extended(tensor.values, -1, count))
    elif not isinstance(tensor, Sparse) or np.asarray(tensor.indices).max(initial=0) >= tensor.dim:
        return tensor
    return replace(tensor, dim=_bucket(tensor.dim))


def _bucket(size: int) -> int:
    step = max(128, 2 ** (size.bit_length() - 3))
    return -(-size // step) * step


def _diagonal(dim: int, order: int, dtype: Any) -> Sparse:
    return Sparse(np.repeat(np.arange(dim)[:, None], order, 1), np.ones(dim, dtype), dim)


def _with_diagonal(tensor: AbstractTensor) -> State:
    return dict(tensor=Pair(tensor, _diagonal(tensor.dim, tensor.order, tensor.dtype)))


def _blank(tensor: AbstractTensor) -> State:
    zero, x, count = jnp.zeros((), tensor.dtype), jnp.zeros(tensor.dim, tensor.dtype), jnp.int32(0)
    place = dict(logs=x, roots=jnp.zeros(tensor.dim, jnp.int32))
    return dict(answer=common.solution(zero, x, zero, zero, zero, count, count, 1), place=place)


def _fits(fits: Array) -> Array:
    return fits


def _differs(fits: Array) -> Array:
    return ~fits


def _hand_over(answer: Solution) -> State:
    return dict(result=answer)


def _hand_over_all(answer: Solution, place: State, fits: Array) -> State:
    return dict(result=(answer, place, fits))


def _fields(inner: AbstractTensor, solver: Any, which: str, certify: Any) -> State:
    if isinstance(solver, ADMM):
        admm_forms.check(inner)
    return plan.fields(inner, solver, which, certify)


def _attached(rule: Any, tensor: AbstractTensor, solution: Solution, *more: Any) -> Solution:
    value, vector = driver.attach(rule, tensor, (solution.value, solution.vector, *more))[:2]
    return dataclasses.replace(solution, value=value, vector=vector)


@functools.cache
def _rule(follow: Any, which: str) -> Any:
    return lambda pair, found: follow(pair, *found, _SENSES[which] or 1 - 2 * (found[0] < 0))


def _perron_rule(tensor: AbstractTensor, found: Any) -> Any:
    return metric_perron.follow(tensor, *found[:4])


@functools.cache
def _either_rule(which: str) -> Any:
    def rule(tensor: AbstractTensor, found: Any) -> Any:
        # Each rule sees a tensor that stands still where the other one applies.
        def only(wanted: Array) -> AbstractTensor:
            return control.select(wanted, tensor, jax.tree.map(lax.stop_gradient, tensor))

        value, vector, logs, roots, fits = found
        first = metric_perron.follow(only(fits), value, jnp.where(fits, vector, 0), logs, roots)
        pair = _with_diagonal(only(~fits))["tensor"]
        return control.select(fits, first, _rule(metric_ratio.follow, which)(pair, found[:2]))

    return rule


def _refusing(solution: Solution) -> Solution:
    """Raise what a status says of the input, where it can be read."""
    if num.is_traced(solution.status) or not solution.status.is_fully_addressable:
        return solution
    status = np.asarray(solution.status)
    bad = np.argwhere((status == Status.NOT_DEFINITE) | (status == Status.BOTH_SIGNS))
    if not len(bad):
        return solution
    first = tuple(bad[0].tolist())
    where = (
        f" This holds for {len(bad):,} of {status.size:,} members, first at {first}. "
        "Under jax.jit they get a status, and the others are solved."
    )
    raise ValueError(Status(int(status[first])).message + where * bool(first))


def _as_matrix(metric: Any, tensor: AbstractTensor) -> Dense:
    matrix, n = num.as_real(metric, "metric"), tensor.dim
    # Without this test, a tensor B would pass for a batch of matrices.
    if matrix.ndim > 2 and set(matrix.shape) == {n} and ops.batch_shape(tensor) == ():
        raise ValueError(
            f"metric has shape {matrix.shape}; pass jaxeig.Dense(metric) for a tensor, "
            "or use jax.vmap for a batch of matrices"
        )
    if matrix.shape[-2:] != (n, n):
        raise ValueError(
            f"metric has shape {matrix.shape}; pass a matrix of shape (..., {n}, {n}), "
            "a storage of the tensor's order, or 'H'"
        )
    return Dense(matrix, 2)


def _as_form(metric: AbstractTensor, tensor: AbstractTensor) -> AbstractTensor:
    metric = arguments.as_tensor(metric, None)
    if (metric.order, metric.dim) != (tensor.order, tensor.dim):
        raise ValueError(
            f"the metric is {metric!r} and the tensor {tensor!r}; a storage needs the tensor's "
            "order and dim, so pass a matrix as an array"
        )
    if metric.order % 2:
        raise ValueError("a metric of odd order is not positive definite; use a matrix or 'H'")
    return metric


def _paired(tensor: AbstractTensor, metric: AbstractTensor) -> Pair:
    """Both in one dtype, since each allows for rounding in its own."""
    dtype = jnp.result_type(tensor.dtype, metric.dtype)
    pair = Pair(promoted(tensor, dtype), promoted(metric, dtype))
    batch.shape_of(jax.tree.leaves(pair), ops.ranks(pair))
    return pair
