"""The nonconvex ADMM of Yang and Li (2019).

With A scaled to norm 1, and from X = Y = 0 and Λ = A, a step is

    X ← the unit rank-one matrix nearest Mat(Λ + τY),   Y ← Sym X,   Λ ← Λ − τ(X − Y).

Sym Λ = A throughout, so the top of Λ's spectrum bounds max f.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control, modes
from jaxeig._support import numerics as num
from jaxeig._support.checks import check_choice, check_size
from jaxeig.bounds import storage
from jaxeig.bounds.lifts import multiplier_bound
from jaxeig.linalg import leading
from jaxeig.solvers import newton
from jaxeig.solvers.admm import multipliers as forms
from jaxeig.solvers.admm.schedule import Schedule
from jaxeig.solvers.base import AbstractSolver
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.conversions import arguments, convert
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.packed import Unfolded, unfolded

# The X-step is solved this much more accurately than `tol`.
_INNER_ACCURACY = 0.01
# While a schedule searches, the last error takes the place of `tol` there, up to this.
_SEARCH_TOL = 0.3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ADMMState:
    """Where the ADMM stands. It is a pytree whose shapes no step changes.

    Attributes:
        vector: the unit vector x that is read off X, of shape (n,).
        value: f(vector), in the scale of the tensor.
        error: max(‖X − Y‖, ‖ΔX‖), which `tol` is compared with; infinite before the first step.
        converged: whether `error` is within `tol`.
        done: whether to stop: converged, out of steps, or NaN.
        num_steps: the steps so far.
    """

    vector: Array
    value: Array
    error: Array
    converged: Array
    done: Array
    num_steps: Array
    _left: Array = dataclasses.field(repr=False)  # X = left·rightᵀ
    _right: Array = dataclasses.field(repr=False)
    _form: forms.Form = dataclasses.field(repr=False)
    _scale: Array = dataclasses.field(repr=False)  # the power of two taken out of the tensor
    _best: tuple[Array, Array] = dataclasses.field(repr=False)  # the pair that `solve` keeps

    @property
    def multiplier(self) -> Array | None:
        """Λ as a packed unfolding in the scale of the tensor, or None in the matrix-free form."""
        if self._form.multiplier is None:
            return None
        norm, scale = self._form.norm[..., None, None], self._scale[..., None, None]
        return self._form.multiplier * norm * scale


class ADMMHistory(NamedTuple):
    """What `ADMM.history` records after each step. Each field has shape (num_steps,)."""

    value: Array  # f(x)
    bound: Array  # ≥ max f
    residual: Array  # ‖A x^(d−1) − f(x)·x‖
    error: Array  # what `tol` is compared with


class ADMM(AbstractSolver):
    """The nonconvex ADMM of Yang and Li (2019): deterministic, and its multiplier gives a bound.

    Args:
        tau: the penalty, for the tensor scaled to Frobenius norm 1. By default 0.1 for an even
            order and 0.5 for an odd one. Smaller is slower, and more often global. It may be a
            function of the step count, such as an optax schedule: the run then keeps the best
            point seen, goes back to it when τ falls for the last time, and stops only after that.
            "cyclic" is a ready-made schedule, which ends at the global maximum far more often.
        tol: stop when X is this close to symmetric and to the previous X. It is raised to
            32 machine epsilons if it is less.
        max_steps: then `solve` returns the best pair seen, with `converged` false.
        polish: finish with Newton steps. False gives the published algorithm alone.
        eigensolver: "lanczos", "power", or "auto": direct up to 32 rows, else Lanczos.

    `tau`, `tol` and `max_steps` may be traced, and changing them does not recompile. So may
    the scalars that a schedule reads, but each new schedule is compiled anew.

    Example:
        >>> import jaxeig
        >>> tensor = jaxeig.gallery.hilbert(3, 20)
        >>> print(f"{jaxeig.solve(tensor, solver=jaxeig.ADMM()).value:.2f}")
        4.18
        >>> tensor = jaxeig.gallery.example("kofidis-regalia")
        >>> for tau in (None, "cyclic"):
        ...     print(f"{jaxeig.solve(tensor, solver=jaxeig.ADMM(tau)).value:.4f}")
        0.8169
        0.8893
    """

    static_fields = ("polish", "eigensolver")

    def __init__(
        self,
        tau: float | Array | Callable[[Array], Any] | Literal["cyclic"] | None = None,
        tol: float | Array = 1e-4,
        max_steps: int | Array = 1000,
        polish: bool = True,
        eigensolver: Literal["auto", "lanczos", "power"] = "auto",
    ) -> None:
        check_choice("polish", polish, (True, False))
        check_choice("eigensolver", eigensolver, leading.METHODS)
        self.max_steps = _positive(max_steps, "max_steps", int)
        self._schedule: Schedule | None = None
        if callable(tau) or isinstance(tau, str):
            self._schedule, tau = Schedule(tau, self.max_steps), None
        # A flag, and not a leaf that is None, so that the default shares its compilation.
        self._tau = 1.0 if tau is None else _positive(tau, "tau", float)
        self._tau_given = tau is not None
        self.tol = _positive(tol, "tol", float)
        self.polish, self.eigensolver = polish, eigensolver

    def __repr__(self) -> str:
        tau = self._schedule if self._tau_given is False else self._tau
        names = "tol", "max_steps", "polish", "eigensolver"
        return f"ADMM(tau={tau!r}, {', '.join(f'{n}={getattr(self, n)!r}' for n in names)})"

    @modes.standard
    def init(self, tensor: Any, x0: Any = None) -> ADMMState:
        """The state before the first step: Λ = A, and X = Y = 0, or x0^⊗d if `x0` is given.

        `tensor` is one array of shape (n, …, n) or any storage, and `x0` has shape (n,).

        Example:
            >>> import jaxeig
            >>> int(jaxeig.ADMM().init(jaxeig.gallery.hilbert(3, 20)).num_steps)
            0
        """
        return _init(*_problem(tensor, x0))

    @modes.standard
    def step(self, tensor: Any, state: ADMMState) -> ADMMState:
        """One step from `state`, which came from `init` of the same tensor.

        Example:
            >>> import jaxeig
            >>> tensor, solver = jaxeig.gallery.hilbert(3, 20), jaxeig.ADMM()
            >>> state = solver.init(tensor)
            >>> while not state.done:
            ...     state = solver.step(tensor, state)
            >>> print(f"{state.value:.2f}", state.converged)
            4.18 True
        """
        if not isinstance(state, ADMMState):
            raise TypeError("step takes the tensor and then the state that init(tensor) returned")
        given, expected = (
            arguments.order_and_dim(tensor, None),
            (state._form.order, state._form.dim),
        )
        if given != expected:
            raise ValueError(
                f"the tensor has (order, dim) = {given}, but the state is for {expected}; "
                "call init on this tensor"
            )
        # A packed state holds all that a step reads, so a NumPy array is not copied again.
        unpacked = state._form.multiplier is None
        return _step(self, arguments.as_tensor(tensor, None) if unpacked else None, state)

    @modes.standard
    def history(self, tensor: Any, num_steps: int, x0: Any = None) -> ADMMHistory:
        """Take exactly `num_steps` steps, and record value, bound, residual and error after each.

        Example:
            >>> import jaxeig
            >>> history = jaxeig.ADMM().history(jaxeig.gallery.hilbert(3, 20), 30)
            >>> history.value.shape, bool((history.bound >= history.value).all())
            ((30,), True)
        """
        if check_size(num_steps, "num_steps") > 2**24:
            raise ValueError(f"num_steps={num_steps} is past the limit of 2^24; record fewer")
        return _history(self, *_problem(tensor, x0), int(num_steps))


def maximise(
    solver: ADMM, tensor: AbstractTensor, x0: Array | None, certify: bool
) -> tuple[newton.Point, Array, Array | None]:
    """Run to the end on entries of order one. Returns the point, a bound and its multiplier."""
    work, error = _stored(tensor)
    first = _start(work, x0, jnp.ones((), tensor.dtype))
    state = control.while_loop(lambda s: ~s.done, lambda s: _advance(solver, work, s), first)
    x, value = state._best
    # Y's pull is weak when τ is small, so the ADMM can leave a good start for a worse basin.
    back = (x0 is not None) & (first.value - value > solver.tol * first._form.norm)
    x = jnp.where(back, first.vector, x)
    if solver._schedule is not None:  # the best point need not be where the run converged
        back = jnp.abs(jnp.sum(x * state.vector)) < 1 - _tolerance(solver, x.dtype)
    x, value, residual, stationary, _ = newton.polish(work, x, 100 if solver.polish else 0)
    bound = _bound(work, state, x, value) + error if certify else jnp.full_like(value, jnp.inf)
    converged = state.converged & (stationary | (~back & (not solver.polish)))
    point = newton.Point(x, value, residual, converged, state.num_steps)
    return point, bound, _multiplier(work, state)


def _positive(value: Any, name: str, kind: type) -> Any:
    """A traced scalar as it is, and a known one as a Python number, whose type cannot retrace."""
    traced = isinstance(value, jax.core.Tracer)
    array = value if traced else np.asarray(value)
    if array.dtype.kind not in ("iu" if kind is int else "iuf"):
        raise TypeError(f"{name} must be {'an integer' if kind is int else 'a number'}: {value!r}")
    if array.ndim:
        raise ValueError(f"{name} must be a scalar; use jax.vmap to try several values")
    if not traced and not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return value if traced else min(int(value), 2**31 - 1) if kind is int else float(value)


def _problem(tensor: Any, x0: Any) -> tuple[AbstractTensor, Array | None]:
    """The checked arguments of `init` and `history`."""
    tensor = arguments.as_tensor(tensor, None)
    if ops.batch_shape(tensor):
        raise ValueError("init and history take one tensor; use jax.vmap for a batch")
    forms.check(tensor)
    return tensor, None if x0 is None else arguments.as_start(x0, tensor)


def _stored(tensor: AbstractTensor) -> tuple[AbstractTensor, Array]:
    """The tensor as an unfolding if it can be one, and a bound on what rounding did to f."""
    if isinstance(tensor, Unfolded) or not forms.is_packed(tensor):
        return ops.ready(tensor), jnp.zeros((), tensor.dtype)
    packed, error = convert.pack(tensor)
    return unfolded(packed), error


def _scaled_start(
    tensor: AbstractTensor, x0: Array | None
) -> tuple[AbstractTensor, Array, ADMMState]:
    """`_stored` and `_start` for a tensor and a start of any scale."""
    scale = num.power_of_two(ops.magnitude(tensor))
    work, error = _stored(ops.scaled(tensor, 1 / scale))
    if x0 is not None:
        x0 = num.direction(x0)
    return work, error, _start(work, x0, scale)


def _start(tensor: AbstractTensor, x0: Array | None, scale: Array) -> ADMMState:
    dtype, halves = tensor.dtype, monomials.halves(tensor.order)
    form = forms.packed(tensor, x0) if isinstance(tensor, Unfolded) else forms.MatrixFree(tensor)
    if x0 is None:
        x = num.unit(jnp.ones(tensor.dim, dtype))
        left, right = (jnp.zeros(monomials.count(tensor.dim, half), dtype) for half in halves)
    else:
        x, (left, right) = x0, (form.factor(x0, half) for half in halves)
    x, value = _upright(tensor, form, x)
    zero = form.norm == 0
    error = jnp.where(zero, 0, jnp.where(jnp.isfinite(form.norm + value), jnp.inf, jnp.nan))
    done, steps = ~(error > 0), jnp.int32(0)
    pair = x, value * scale
    return ADMMState(*pair, error.astype(dtype), zero, done, steps, left, right, form, scale, pair)


def _tolerance(solver: ADMM, dtype: jnp.dtype) -> Array:
    return jnp.maximum(jnp.asarray(solver.tol, dtype), 32 * num.eps(dtype))


def _back_at_best(state: ADMMState, now: Array) -> ADMMState:
    """The state with X = Y = x^⊗d for the best x seen, if `now`. Λ stays."""
    form = state._form
    best = tuple(form.factor(state._best[0], half) for half in monomials.halves(form.order))
    left, right = control.select(now, best, (state._left, state._right))
    return dataclasses.replace(state, _left=left, _right=right, _form=form.moved(left, right, now))


def _advance(solver: ADMM, tensor: AbstractTensor | None, state: ADMMState) -> ADMMState:
    form, dtype, method = state._form, state.vector.dtype, solver.eigensolver
    tau = jnp.where(solver._tau_given, solver._tau, 0.5 if form.order % 2 else 0.1).astype(dtype)
    tol = accuracy = _tolerance(solver, dtype)
    schedule, searching = solver._schedule, jnp.asarray(False)
    if schedule is not None:
        # Not zero, since the matrix-free form divides by sums of past τ.
        tau = jnp.maximum(schedule(state.num_steps).astype(dtype), num.eps(dtype))
        searching = state.num_steps < schedule.last_fall
        accuracy = jnp.where(
            searching, jnp.maximum(tol, jnp.minimum(state.error, _SEARCH_TOL)), tol
        )
        state = _back_at_best(
            state, (state.num_steps == schedule.last_fall) & (state.num_steps > 0)
        )
        form = state._form

    # A large τ makes the operator's norm large, while A's part in it stays the same.
    inner = _INNER_ACCURACY * accuracy / jnp.maximum(tau, 1)
    matvec, rmatvec = form.shifted(tensor, state._left, state._right, tau)
    if form.order % 2:
        _, left, right, _ = leading.singular_pair(matvec, rmatvec, state._left, inner, method)
    else:
        left = right = leading.eigenpair(matvec, state._left, inner, method).vector
    sign = jnp.where(jnp.sum(left * state._left) < 0, -1, 1).astype(dtype)
    left, right = sign * left, sign * right

    x = form.direction(left, right)
    form, gap = form.updated(left, right, x, tau)
    x, value = _upright(tensor, form, x)

    # ‖ΔX‖ from unit factors, without cancellation. The published rule also asks for ‖ΔY‖/‖Y‖,
    # but ‖ΔY‖ ≤ ‖ΔX‖ and ‖Y‖² = 1 − ‖X − Y‖², so these two decide it to a factor 1 + tol²/2.
    a, b = jnp.sum((left - state._left) ** 2), jnp.sum((right - state._right) ** 2)
    change = jnp.where(jnp.any(state._left != 0), jnp.sqrt(jnp.abs(a + b - a * b / 2)), 1)
    error, steps = jnp.maximum(gap, change), state.num_steps + 1
    converged, scale = error <= tol, state._scale
    done = (converged & ~searching) | jnp.isnan(error) | (steps >= solver.max_steps)
    pair = x, value * scale
    keep = (pair[1] > state._best[1]) | (converged & (schedule is None))
    best = control.select(keep, pair, state._best)
    return ADMMState(*pair, error, converged, done, steps, left, right, form, scale, best)


def _upright(tensor: AbstractTensor | None, form: forms.Form, x: Array) -> tuple[Array, Array]:
    """The better of ±x, and f there. For an even order, its largest entry is positive."""
    value = form.value(tensor, x)
    if form.order % 2:
        return jnp.where(value < 0, -x, x), jnp.abs(value)
    return num.fix_sign(x, 2), value


def _multiplier(tensor: AbstractTensor, state: ADMMState) -> Array | None:
    form = state._form
    if not isinstance(tensor, Unfolded) or form.multiplier is None:
        return None
    return form.multiplier * form.norm


def _bound(tensor: AbstractTensor, state: ADMMState, x: Array, value: Array) -> Array:
    if (multiplier := _multiplier(tensor, state)) is None:
        return storage.bound(tensor, x)
    assert isinstance(tensor, Unfolded)
    return multiplier_bound(tensor, multiplier, value)


@jax.jit
def _init(tensor: AbstractTensor, x0: Array | None) -> ADMMState:
    return _scaled_start(tensor, x0)[2]


@jax.jit
def _step(solver: ADMM, tensor: AbstractTensor | None, state: ADMMState) -> ADMMState:
    work = None if tensor is None else ops.ready(ops.scaled(tensor, 1 / state._scale))
    return _advance(solver, work, state)


@functools.partial(jax.jit, static_argnums=3)
def _history(solver: ADMM, tensor: AbstractTensor, x0: Array | None, length: int) -> ADMMHistory:
    work, error, start = _scaled_start(tensor, x0)

    def record(state: ADMMState, _: None) -> tuple[ADMMState, ADMMHistory]:
        state = _advance(solver, work, state)
        x, gradient = state.vector, work.contract(state.vector)
        value = jnp.sum(x * gradient)
        bound = _bound(work, state, x, value) + error
        scaled = (y * state._scale for y in (value, bound, num.length(gradient - value * x)))
        return state, ADMMHistory._make((*scaled, state.error))

    return control.scan(record, start, None, length)[1]
