"""The nonconvex ADMM of Yang and Li (2019).

With A scaled to norm 1, and from X = Y = 0 and Λ = A, a step is

    X ← the unit rank-one matrix nearest Mat(Λ + τY),   Y ← Sym X,   Λ ← Λ − τ(X − Y).

Sym Λ = A throughout, so the top of Λ's spectrum bounds max f. `multipliers.py` has that
step, and `ranked.py` the one for an X of higher rank.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control, modes, programs
from jaxeig._support import numerics as num
from jaxeig._support.checks import check_choice, check_size
from jaxeig.bounds import storage
from jaxeig.bounds.lifts import multiplier_bound
from jaxeig.bounds.relaxation import Relaxation
from jaxeig.linalg import lapack, leading, spectral
from jaxeig.solvers import newton
from jaxeig.solvers.admm import multipliers as forms
from jaxeig.solvers.admm import ranked
from jaxeig.solvers.admm.records import ADMMHistory, ADMMState
from jaxeig.solvers.admm.schedule import Schedule
from jaxeig.solvers.base import AbstractSolver
from jaxeig.tensors import batches, ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.conversions import arguments, convert
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.packed import Unfolded, unfolded

# The X-step is solved this much more accurately than `tol`.
_INNER_ACCURACY = 0.01
# While a schedule searches, the last error takes the place of `tol` there, up to this.
_SEARCH_TOL = 0.3
# The direct eigensolver takes this many rows, and a product with this many numbers.
_MAX_DIRECT_ROWS, _MAX_DIRECT_NUMBERS = 4096, 2**26

Which = Literal["largest", "smallest", "magnitude"]


class ADMM(AbstractSolver):
    """The nonconvex ADMM of Yang and Li (2019): deterministic, and its multiplier gives a bound.

    Args:
        tau: the penalty, for the tensor scaled to Frobenius norm 1. By default 0.1 for an even
            order and 0.5 for an odd one; 0.2 at a higher `rank`, and 0.4 for "auto". It may be a
            function of the step count, such as an optax schedule: the run then keeps the best
            point seen, goes back to it when τ falls for the last time, and stops only after that.
            "cyclic" is a ready-made schedule, which ends at the global maximum far more often.
        tol: stop when X is this close to symmetric and to the previous X. It is raised to
            32 machine epsilons if it is less.
        max_steps: then `solve` returns the best pair seen, with `converged` false.
        polish: finish with Newton steps. False gives the published algorithm alone.
        eigensolver: "direct", "lanczos", "power", or "auto": direct up to 64 rows, else Lanczos.
            At a rank above 1, "lanczos" is one warm block step, and "power" is refused.
        rank: the highest rank of X. 1 is the paper's method. A higher one is held to the end, and
            near n it makes the multiplier a proof. "auto" starts high and falls to 1, which most
            often ends at the global maximum. Above 1, the relaxation may have 4096 rows.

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
        >>> print(f"{jaxeig.solve(tensor, solver=jaxeig.ADMM(rank='auto')).value:.4f}")
        0.8893
    """

    static_fields = ("polish", "eigensolver", "rank")

    def __init__(
        self,
        tau: float | Array | Callable[[Array], Any] | Literal["cyclic"] | None = None,
        tol: float | Array = 1e-4,
        max_steps: int | Array = 1000,
        polish: bool = True,
        eigensolver: Literal["auto", "direct", "lanczos", "power"] = "auto",
        rank: int | Literal["auto"] = 1,
    ) -> None:
        check_choice("polish", polish, (True, False))
        check_choice("eigensolver", eigensolver, leading.METHODS)
        if isinstance(rank, str) and rank != "auto":
            raise ValueError(f"rank={rank!r} is unknown; use a positive integer or 'auto'")
        self.rank = rank if isinstance(rank, str) else check_size(rank, "rank")
        if rank != 1 and eigensolver == "power":
            raise ValueError(
                f"eigensolver='power' finds one eigenpair, and rank={rank!r} needs more; "
                "use 'auto', 'direct' or 'lanczos'"
            )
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
        names = "tol", "max_steps", "polish", "eigensolver", "rank"
        return f"ADMM(tau={tau!r}, {', '.join(f'{n}={getattr(self, n)!r}' for n in names)})"

    @modes.standard
    def init(
        self, tensor: Any, x0: Any = None, *, order: int | None = None, which: Which = "largest"
    ) -> ADMMState:
        """The state before the first step: Λ = A, and X = Y = 0, or x0^⊗d if `x0` is given.

        Args:
            tensor: an array of shape (..., n, …, n), or any storage.
            x0: shape (n,), or (..., n) for one start to each member of a batch.
            order: d, for an array with batch axes.
            which: "largest" or "smallest"; for an odd order also "magnitude".

        Example:
            >>> import jaxeig
            >>> int(jaxeig.ADMM().init(jaxeig.gallery.hilbert(3, 20)).num_steps)
            0
        """
        return _init(self, *_problem(self, tensor, x0, order, which), which=which)

    @modes.standard
    def step(
        self,
        tensor: Any,
        state: ADMMState,
        *,
        order: int | None = None,
        which: Which | None = None,
    ) -> ADMMState:
        """One step from `state`, which came from `init` of the same tensor at the same rank.

        The state knows `order` and `which`; if they are given, they must be those of `init`.
        Every member of a batch takes the step, whether it is done or not.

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
        form, members = state._form, np.shape(state.value)
        if order is None and members and not isinstance(tensor, AbstractTensor):
            order = max(np.ndim(tensor) - len(members), 1)
        given, expected = arguments.order_and_dim(tensor, order), (form.order, form.dim)
        if given != expected:
            raise ValueError(
                f"the tensor has (order, dim) = {given}, but the state is for {expected}; "
                "call init on this tensor"
            )
        for name, asked, held in ("rank", self.rank, form.rank), ("which", which, state._which):
            if asked not in (None, held):
                raise ValueError(f"{name}={asked!r}, but the state is for {held!r}; call init anew")
        _check_eigensolver(self, form.order, form.dim)
        # A packed state holds all that a step reads, so a NumPy array is not copied again.
        unpacked = form.multiplier is None
        return _step(self, arguments.as_tensor(tensor, order) if unpacked else None, state)

    @modes.standard
    def history(
        self,
        tensor: Any,
        num_steps: int,
        x0: Any = None,
        *,
        order: int | None = None,
        which: Which = "largest",
    ) -> ADMMHistory:
        """Take exactly `num_steps` steps, and record value, bound, residuals and rank after each.

        The other arguments are those of `init`.

        Example:
            >>> import jaxeig
            >>> history = jaxeig.ADMM().history(jaxeig.gallery.hilbert(3, 20), 30)
            >>> history.value.shape, bool((history.bound >= history.value).all())
            ((30,), True)
        """
        if check_size(num_steps, "num_steps") > 2**24:
            raise ValueError(f"num_steps={num_steps} is past the limit of 2^24; record fewer")
        problem = _problem(self, tensor, x0, order, which)
        return _history(self, *problem, which=which, length=int(num_steps))


def check(solver: ADMM, tensor: AbstractTensor) -> None:
    """Refuse a tensor that this solver cannot hold."""
    if solver.rank == 1:
        forms.check(tensor)
    else:
        ranked.check(ops.outline(tensor), solver.rank)
    _check_eigensolver(solver, tensor.order, tensor.dim)


def maximise(
    solver: ADMM, tensor: AbstractTensor, x0: Array | None, certify: bool
) -> tuple[newton.Point, Array, Array | None]:
    """Run to the end on entries of order one. Returns the point, a bound and its multiplier.

    At a rank above 1, the multiplier of an odd order is that of the lifted form.
    """
    work, error = _stored(solver, tensor)
    first = _start(solver, work, x0, jnp.ones((), tensor.dtype))
    state = run(solver, work, first)
    x, value = state._best
    # Y's pull is weak when τ is small, so the ADMM can leave a good start for a worse basin.
    back = (x0 is not None) & (first.value - value > solver.tol * first._form.norm)
    x = jnp.where(back, first.vector, x)
    if solver._schedule is not None or solver.rank != 1:
        # The best point need not be where the run converged, and a mixture has no such place.
        back = jnp.abs(jnp.sum(x * state.vector)) < 1 - _tolerance(solver, x.dtype)
        back |= state.rank > 1
    x, value, residual, stationary, _ = newton.polish(work, x, 100 if solver.polish else 0)
    bound = jnp.full_like(value, jnp.inf)
    if certify:
        floor = value if solver.rank == 1 else _top(state._form)
        bound = _bound(work, state._form, x, floor) + error
    converged = state.converged & (stationary | (~back & (not solver.polish)))
    point = newton.Point(x, value, residual, converged, state.num_steps)
    return point, bound, state._form.unscaled()


def run(solver: ADMM, tensor: AbstractTensor | None, state: ADMMState) -> ADMMState:
    """Step until done."""
    ready = state._form.ready(tensor)
    return control.while_loop(lambda s: ~s.done, lambda s: _advance(solver, ready, s), state)


def first_state(
    form: forms.Form, tensor: AbstractTensor | None, x: Array, is_start: bool, scale: Array
) -> ADMMState:
    """The state at x. Unless that is the caller's start, X is zero."""
    left, right = (factor if is_start else jnp.zeros_like(factor) for factor in form.factors(x))
    x, value = _upright(tensor, form, x)
    zero = form.norm == 0
    error = jnp.where(zero, 0, jnp.where(jnp.isfinite(form.norm + value), jnp.inf, jnp.nan))
    error = error.astype(x.dtype)
    return ADMMState(
        vector=x,
        value=value * scale,
        error=error,
        converged=zero,
        done=~(error > 0),
        num_steps=jnp.int32(0),
        primal_residual=error,
        dual_residual=error,
        rank=jnp.int32(0),
        _left=left,
        _right=right,
        _form=form,
        _scale=scale,
        _best=(x, value),
    )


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


def _check_eigensolver(solver: ADMM, order: int, dim: int) -> None:
    if solver.eigensolver != "direct" or solver.rank != 1:
        return
    rows, longest = monomials.count(dim, order // 2), dim ** monomials.halves(order)[1]
    if rows > _MAX_DIRECT_ROWS or rows * longest > _MAX_DIRECT_NUMBERS:
        raise ValueError(
            f"a tensor of order {order} and dimension {dim} is too large for eigensolver='direct', "
            "which takes 4096 rows and 2^26 numbers; use 'auto'"
        )


def _problem(
    solver: ADMM, tensor: Any, x0: Any, order: int | None, which: str
) -> tuple[AbstractTensor, Array | None]:
    """The checked arguments of `init` and `history`."""
    check_choice("which", which, ("largest", "smallest", "magnitude"))
    tensor = arguments.as_tensor(tensor, order)
    if which == "magnitude" and tensor.order % 2 == 0:
        raise ValueError(
            "which='magnitude' takes two runs at an even order; "
            "make one with 'largest' and one with 'smallest', or call solve"
        )
    check(solver, tensor)
    return tensor, None if x0 is None else arguments.as_start(x0, tensor)


def _stored(solver: ADMM, tensor: AbstractTensor) -> tuple[AbstractTensor, Array]:
    """The tensor as an unfolding if it is to be one, and a bound on what rounding did to f."""
    if isinstance(tensor, Unfolded) or (solver.rank == 1 and not forms.is_packed(tensor)):
        return ops.ready(tensor), jnp.zeros((), tensor.dtype)
    packed, error = convert.pack(tensor)
    return unfolded(packed), error


def _scaled_start(
    solver: ADMM, tensor: AbstractTensor, x0: Array | None, which: str
) -> tuple[AbstractTensor, Array, ADMMState]:
    """`_stored` and `_start` for a tensor and a start of any scale."""
    magnitude = ops.magnitude(jax.lax.stop_gradient(tensor))
    scale = num.power_of_two(magnitude) * (-1 if which == "smallest" else 1)
    work, error = _stored(solver, ops.scaled(tensor, 1 / scale))
    if x0 is not None:
        x0 = num.direction(x0)
    return work, error, dataclasses.replace(_start(solver, work, x0, scale), _which=which)


def _start(solver: ADMM, tensor: AbstractTensor, x0: Array | None, scale: Array) -> ADMMState:
    form: forms.Form
    if solver.rank != 1:
        form = ranked.OnSphere(tensor, solver.rank, x0)
    elif isinstance(tensor, Unfolded):
        form = forms.packed(tensor, x0)
    else:
        form = forms.MatrixFree(tensor)
    x = num.unit(jnp.ones(tensor.dim, tensor.dtype)) if x0 is None else x0
    return first_state(form, tensor, x, x0 is not None, scale)


def _tolerance(solver: ADMM, dtype: jnp.dtype) -> Array:
    return jnp.maximum(jnp.asarray(solver.tol, dtype), 32 * num.eps(dtype))


def _back_at_best(state: ADMMState, now: Array) -> ADMMState:
    """The state with X = Y = x^⊗d for the best x seen, if `now`. Λ stays."""
    form = state._form
    left, right = control.select(now, form.factors(state._best[0]), (state._left, state._right))
    return dataclasses.replace(state, _left=left, _right=right, _form=form.moved(left, right, now))


def _advance(solver: ADMM, ready: Any, state: ADMMState) -> ADMMState:
    """One step. `ready` is what the form has made of the tensor."""
    dtype = state.vector.dtype
    tau = jnp.where(solver._tau_given, solver._tau, state._form.default_tau).astype(dtype)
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

    # A large τ makes the operator's norm large, while A's part in it stays the same.
    inner = _INNER_ACCURACY * accuracy / jnp.maximum(tau, 1)
    setting = forms.Setting(tau, inner, solver.eigensolver, state.num_steps)
    move = state._form.advanced(ready, state._left, state._right, setting)
    x, value = _upright(ready, move.form, move.vector)

    converged, steps = (move.error <= tol) & move.may_stop, state.num_steps + 1
    last = converged & (schedule is None)
    if solver.rank != 1:  # a clearly higher point that was passed on the way is kept
        last &= (move.rank == 1) & (state._best[1] - value < tol * move.form.norm / 10)
    return dataclasses.replace(
        state,
        vector=x,
        value=value * state._scale,
        error=move.error,
        converged=converged,
        done=(converged & ~searching) | jnp.isnan(move.error) | (steps >= solver.max_steps),
        num_steps=steps,
        primal_residual=move.primal_residual,
        dual_residual=move.dual_residual,
        rank=move.rank,
        _left=move.left,
        _right=move.right,
        _form=move.form,
        _best=control.select((value > state._best[1]) | last, (x, value), state._best),
    )


def _upright(tensor: Any, form: forms.Form, x: Array) -> tuple[Array, Array]:
    """The better of ±x, and f there. For an even order, its largest entry is positive."""
    value = form.value(tensor, x)
    if form.order % 2:
        return jnp.where(value < 0, -x, x), jnp.abs(value)
    return num.fix_sign(x, 2), value


def _top(form: forms.Form) -> Array:
    """The top of Λ's spectrum, to rounding."""
    matrix = form.unscaled()
    assert matrix is not None
    if form.order % 2 and form.rank == 1:
        return num.root(lapack.eigvalsh(num.dot(matrix, matrix.T))[-1])
    return lapack.eigvalsh(matrix)[-1]


def _bound(tensor: AbstractTensor, form: forms.Form, x: Array, floor: Array) -> Array:
    """A proved bound on max f. It is close to `floor` if that is the top of Λ's spectrum."""
    if (multiplier := form.unscaled()) is None:
        return storage.bound(tensor, x)
    assert isinstance(tensor, Unfolded)
    if not isinstance(form, ranked.Ranked):
        return multiplier_bound(tensor, multiplier, floor)
    multiplier = (multiplier + multiplier.T) / 2
    rounding = 8 * num.rounding(len(multiplier), floor.dtype) * num.length(multiplier, None)
    slack = jnp.minimum(rounding, num.tolerance(floor, ops.norm(tensor)) / 8)
    top = spectral.top_bound(multiplier, floor, slack)
    return Relaxation(form.space, tensor).with_defect(top, multiplier)[0]


def _each_start(function: Callable[[Any, Any], Any], tensor: AbstractTensor, x0: Any) -> Any:
    return batches.each_member(function, tensor, x0, [] if x0 is None else [1])


@programs.jit
def _init(solver: ADMM, tensor: AbstractTensor, x0: Array | None, *, which: str) -> ADMMState:
    return _each_start(lambda one, x: _scaled_start(solver, one, x, which)[2], tensor, x0)


@programs.jit
def _step(solver: ADMM, tensor: AbstractTensor | None, state: ADMMState) -> ADMMState:
    def advance(tensor: AbstractTensor | None, state: ADMMState) -> ADMMState:
        work = None if tensor is None else ops.ready(ops.scaled(tensor, 1 / state._scale))
        return _advance(solver, state._form.ready(work), state)

    ranks = [leaf.ndim - state.value.ndim for leaf in jax.tree.leaves(state)]
    return batches.each_member(advance, tensor, state, ranks)


@programs.jit
def _history(
    solver: ADMM, tensor: AbstractTensor, x0: Array | None, *, which: str, length: int
) -> ADMMHistory:
    def history(tensor: AbstractTensor, x0: Array | None) -> Any:
        work, error, start = _scaled_start(solver, tensor, x0, which)
        ready = start._form.ready(work)

        def record(state: ADMMState, _: None) -> tuple[ADMMState, ADMMHistory]:
            state = _advance(solver, ready, state)
            return state, _record(work, error, state)

        return control.scan(record, start, None, length)[1]

    return _each_start(history, tensor, x0)


def _record(tensor: AbstractTensor, error: Array, state: ADMMState) -> ADMMHistory:
    form, x, scale, held = state._form, state.vector, state._scale, jax.lax.stop_gradient
    gradient = tensor.contract(x)
    value = jnp.sum(x * gradient)
    # The proof adds only rounding to the top of the spectrum, so the bound moves as that does.
    top = held(value) if form.multiplier is None else _top(form)
    bound = _bound(*held((tensor, form, x, top))) + held(error)
    bound += jnp.where(jnp.isfinite(top), top - held(top), 0)
    residual = num.root(jnp.sum((gradient - value * x) ** 2)) * jnp.abs(scale)
    return ADMMHistory(value * scale, bound * scale, residual, state.error)._replace(
        primal_residual=state.primal_residual, dual_residual=state.dual_residual, rank=state.rank
    )
