"""Symmetric CP decomposition: first guesses, then joint refinement of all the terms."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeig._support import control, modes, noise, records
from jaxeig._support import numerics as num
from jaxeig._support.checks import check_choice, check_size, order_of
from jaxeig.applications import terms
from jaxeig.engine import driver, implicit, printing
from jaxeig.engine.solution import status_of
from jaxeig.engine.stages import optimised, stage, when
from jaxeig.linalg import lapack
from jaxeig.linalg.linear import conjugate_gradients
from jaxeig.problems.blocks import arguments as block_input
from jaxeig.problems.sphere.prepare import working_form
from jaxeig.solvers import regimes
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.blocks import DenseBlocks
from jaxeig.tensors.conversions import arguments, foreign
from jaxeig.tensors.kernels import monomials

_MAX_NEWTON_STEPS = 12
_MAX_COMPLEX_ROWS = 1024  # of the unfolding, for the subspace power method


@records.serialisable
class Decomposition(NamedTuple):
    """What `decompose` returns: the fit Σ wᵢ aᵢ^⊗d. Batch axes lead in every field.

    Attributes:
        weights: shape (..., rank), real, by falling magnitude; not negative for odd d or complex
            factors. Differentiable.
        factors: unit vectors, of shape (..., rank, n). Differentiable.
        converged: whether the fit is stationary. If not, its derivatives mean little.
    """

    weights: Array
    factors: Array
    converged: Array

    @property
    def status(self) -> Array:
        """A `Status`, as an integer."""
        return status_of(self.weights, self.converged)

    def member(self, index: Any) -> Decomposition:
        """The members at a NumPy index of the batch axes. A plain index picks a field."""
        return records.member(self, index)

    def __repr__(self) -> str:
        return printing.report("Decomposition", self, lambda r: printing.span("weights", r.weights))


@modes.standard
def decompose(
    tensor: Any,
    rank: int,
    *,
    order: int | None = None,
    field: Literal["real", "complex"] | None = None,
    max_steps: int = 1000,
    key: Array | None = None,
) -> Decomposition:
    """A sum of `rank` symmetric rank-one terms that is near `tensor` in the Frobenius norm.

    Deflation gives the first guess, and the subspace power method a second one where the tensor
    is small enough to unfold. L-BFGS from optax refines all terms together, and Newton steps
    finish the better fit. It is a local optimum. Some tensors have no best fit of a given rank:
    then weights grow and cancel, and `converged` is false.

    Args:
        tensor: an array of shape (..., n, …, n), or any `AbstractTensor`, of order 3 or more.
            As in `solve`, an array stands for its symmetric part, which has the same best fit.
        rank: the number of terms.
        order: how many trailing axes of an array belong to the tensor; by default all of them.
        field: where the factors lie; by default as the entries do. Complex factors are fitted to
            the full array, so a storage is expanded.
        max_steps: the most L-BFGS steps for each guess.
        key: a JAX random key. By default the same input gives the same answer.

    Example:
        >>> import jaxeig
        >>> tensor = jaxeig.CP([2.0, 5.0], [[1.0, 0.0, 0.0], [0.8, 0.6, 0.0]], order=3)
        >>> [round(weight, 2) for weight in jaxeig.decompose(tensor, 2).weights.tolist()]
        [5.0, 2.0]
    """
    check_choice("field", field, ("real", "complex", None))
    rank, tensor = check_size(rank, "rank"), _as_form(tensor, order, field)
    if tensor.order < 3:
        raise ValueError(
            f"the terms of a tensor of order {tensor.order} are not unique; "
            "decompose needs order 3 or more, so use jnp.linalg.eigh for a matrix"
        )
    limit = np.int32(min(check_size(max_steps, "max_steps"), 2**31 - 1))
    # The number of steps varies too much for a CPU to gain from members side by side.
    chunks = regimes.chunks(ops.outline(tensor))._replace(cpu=1)
    fit = driver.run(_decompose, tensor, noise.seed_of(key), limit, chunks=chunks, rank=rank)
    return driver.attach(_attach, tensor, fit)


class _Fit(NamedTuple):
    loss: Array
    factors: Array


def _decompose(tensor: AbstractTensor, seed: Array, limit: Array, *, rank: int) -> Decomposition:
    work, scale, square = _prepare(tensor)

    def by_deflation(rival: _Fit | None = None) -> _Fit:
        return _fit(work, _deflate(work, seed, rank=rank), limit, rival)

    with optimised(rank * tensor.dim > 256):
        if _has_a_span(tensor, rank):
            first = _fit(work, _span(work, seed, rank=rank), limit, None)
            fit = when(_is_inexact(first.loss, square), lambda: by_deflation(first), first)
        else:
            fit = by_deflation()
        factors, converged = _polish(work, fit.factors)
    return _arrange(work, scale, factors, converged)


def _as_form(tensor: Any, order: int | None, field: str | None) -> AbstractTensor:
    """Over the complex numbers it is Re ⟨A, a^⊗d⟩, in the real and then imaginary parts of a."""
    if (entries := foreign.coordinates(tensor)) is not None and jnp.iscomplexobj(entries.values):
        tensor = entries.to_dense()
    tensor = foreign.native(tensor, order, symmetrize=True)
    if isinstance(tensor, AbstractTensor | str):
        tensor = arguments.as_tensor(tensor, order)
        if field != "complex":
            return tensor
        tensor, order = block_input.expanded(tensor)[0], tensor.order
    array = block_input.as_numbers(tensor, field)
    if not jnp.iscomplexobj(array):
        return arguments.as_tensor(array, order)
    return DenseBlocks(
        num.on_device(num.on_host(array).conj()), (0,) * order_of(array.shape, order)
    )


def _has_a_span(tensor: Any, rank: int) -> bool:
    """Whether the subspace power method applies."""
    if isinstance(tensor, DenseBlocks):
        return 1 < rank <= monomials.count(tensor.shape[0], tensor.order // 2) <= _MAX_COMPLEX_ROWS
    return regimes.packs(tensor) and 1 < rank <= monomials.count(tensor.dim, tensor.order // 2)


@stage
def _prepare(tensor: AbstractTensor) -> tuple[AbstractTensor, Array, Array]:
    """The scaled tensor, the scale, and the square of its norm."""
    scale = num.power_of_two(ops.magnitude(tensor))
    if isinstance(tensor, DenseBlocks):
        work = ops.scaled(tensor, 1 / scale)
    else:
        work = working_form(tensor, 1 / scale, regimes.packs(tensor))[0]
    return work, scale, ops.norm(work) ** 2


@stage
def _span(work: Any, seed: Array, *, rank: int) -> Array:
    guess = terms.from_complex_subspace if isinstance(work, DenseBlocks) else terms.from_subspace
    return guess(work, rank, seed)


@stage
def _deflate(work: Any, seed: Array, *, rank: int) -> Array:
    guess = terms.by_complex_deflation if isinstance(work, DenseBlocks) else terms.by_deflation
    return guess(work, rank, seed)


@stage
def _fit(work: AbstractTensor, guess: Array, limit: Array, rival: _Fit | None) -> _Fit:
    """Refine a guess, and keep it if it beats the rival."""
    new = _Fit(*_refine(work, limit, guess))
    if rival is None:
        return new
    return control.select((new.loss < rival.loss) | jnp.isnan(rival.loss), new, rival)


def _is_inexact(loss: Array, square: Array) -> Array:
    return ~(loss + square <= num.eps(loss.dtype) ** 0.75 * square)


@stage
def _arrange(work: AbstractTensor, scale: Array, factors: Array, converged: Array) -> Decomposition:
    if isinstance(work, DenseBlocks):
        factors = _real_rows(
            _turned(_complex_rows(factors), _project(work, factors)[0], work.order)
        )
    else:
        factors = jax.vmap(lambda x: num.fix_sign(x, work.order))(factors)
    weights = _project(work, factors)[0] * scale
    if work.order % 2:
        signs = jnp.where(weights < 0, -1, 1).astype(weights.dtype)
        weights, factors = signs * weights, signs[:, None] * factors
    ranking = jnp.argsort(-jnp.abs(weights))
    factors = _complex_rows(factors) if isinstance(work, DenseBlocks) else factors
    return Decomposition(weights[ranking], factors[ranking], converged)


def _turned(factors: Array, weights: Array, order: int) -> Array:
    """The phases that make the weights positive, and leave the largest entries nearest to real."""
    largest = jnp.take_along_axis(factors, num.argmax(jnp.abs(factors), axis=1)[:, None], 1)[:, 0]
    half = (weights < 0).astype(weights.dtype) / 2
    turns = jnp.round(jnp.angle(largest) * order / (2 * np.pi) - half) + half
    return factors * jnp.exp(-2j * np.pi / order * turns)[:, None]


def _complex_rows(rows: Array) -> Array:
    return lax.complex(*jnp.split(rows, 2, axis=1))


def _real_rows(rows: Array) -> Array:
    return jnp.concatenate([rows.real, rows.imag], axis=1) if jnp.iscomplexobj(rows) else rows


def _project(tensor: AbstractTensor, factors: Array) -> tuple[Array, Array, Array]:
    """The best weights for unit factors, ‖fit − A‖² − ‖A‖², and its gradient along the spheres."""
    d, rank = tensor.order, len(factors)
    images = ops.contract_block(tensor, factors.T).T
    heights = jnp.sum(images * factors, axis=1)
    rows = _complex_rows(factors) if isinstance(tensor, DenseBlocks) else factors
    cosines = num.dot(rows.conj(), rows.T)
    # The ridge outweighs rounding, so terms that cancel cannot feign a good fit. Solving a second
    # time takes its bias out of all other fits.
    ridge = 4 * (d + rank) * num.eps(factors.dtype)
    gram = (cosines**d).real + ridge * jnp.eye(rank, dtype=factors.dtype)
    weights = lapack.solve(gram, heights + ridge * lapack.solve(gram, heights))
    pull = _real_rows(num.dot(cosines ** (d - 1) * weights, rows)) - images
    pull -= jnp.sum(pull * factors, axis=1, keepdims=True) * factors
    return weights, -jnp.sum(weights * heights), 2 * d * weights[:, None] * pull


def _stiffness(tensor: AbstractTensor, factors: Array) -> Array:
    """A factor is as stiff as its weight is large. Lengthening it by this evens that out."""
    sizes = jnp.abs(_project(tensor, factors)[0])
    return jnp.maximum(sizes, 1e-3 * jnp.maximum(jnp.max(sizes), 1))[:, None]


def _refine(tensor: AbstractTensor, max_steps: Array, factors: Array) -> tuple[Array, Array]:
    """L-BFGS on the factors, with the weights projected out. Returns the loss and the factors."""
    import optax

    eps = num.eps(factors.dtype)
    sizes = _stiffness(tensor, factors)
    optimizer = optax.scale_by_lbfgs(memory_size=20)

    def evaluate(rows: Array) -> tuple[Array, Array]:
        _, loss, gradient = _project(tensor, num.unit(rows, 1))
        return loss, gradient / num.length(rows, 1)[:, None]

    def advance(state: Any) -> Any:
        rows, loss, gradient, memory, _, count = state
        direction, memory = optimizer.update(gradient, memory, rows)
        slope = jnp.sum(direction * gradient)
        # A pair of negative curvature can turn the direction uphill.
        direction, slope = jnp.where(slope < 0, -direction, direction), jnp.abs(slope)

        def too_long(trial: Any) -> Array:
            size, _, new, _ = trial
            return ~(new <= loss - 1e-4 * size * slope) & (size * slope > eps * jnp.abs(loss))

        def halve(trial: Any) -> Any:
            moved = rows - trial[0] / 2 * direction
            return trial[0] / 2, moved, *evaluate(moved)

        first = jnp.full_like(loss, 2), rows, loss, gradient
        found = control.while_loop(too_long, halve, first)[1:]
        better = found[1] < loss
        return *control.select(better, found, (rows, loss, gradient)), memory, better, count + 1

    rows = factors * sizes
    start = rows, *evaluate(rows), optimizer.init(rows), jnp.asarray(True), jnp.int32(0)
    rows, loss, *_ = control.while_loop(lambda s: s[4] & (s[5] < max_steps), advance, start)
    return loss, num.unit(rows, 1)


def _stationarity(tensor: AbstractTensor, factors: Array) -> Callable[[Array], Array]:
    """The gradient of the loss plus a penalty on lengths, as a map of flat vectors.

    It vanishes at an optimum with unit factors, and its Jacobian is symmetric and definite there.
    """
    weights = lax.stop_gradient(_project(tensor, factors)[0])
    size = jnp.maximum(jnp.max(weights**2), 1)

    def gradient(flat: Array) -> Array:
        rows = flat.reshape(factors.shape)
        lengths = num.length(rows, 1)[:, None]
        along = _project(tensor, rows / lengths)[2] / (lengths * size)
        return jnp.ravel(along + (lengths**2 - 1) * rows)

    return gradient


@stage
def _polish(tensor: AbstractTensor, factors: Array) -> tuple[Array, Array]:
    """Newton steps: the loss settles only half of the digits, and its gradient the rest."""
    gradient, eps = _stationarity(tensor, factors), num.eps(factors.dtype)
    sizes = _stiffness(tensor, factors)
    give = jnp.maximum(jnp.max(sizes), 1) / sizes

    def evened(flat: Array) -> Array:
        """A preconditioner. Along the spheres, a light factor is soft."""
        rows = flat.reshape(factors.shape)
        along = jnp.sum(rows * factors, axis=1, keepdims=True) * factors
        return jnp.ravel(along + give * (rows - along))

    def advance(state: Any) -> Any:
        best, residual, loss, trial, _, count = state
        slope, hessian = jax.linearize(gradient, trial.ravel())
        found = trial, num.length(slope), _project(tensor, trial)[1]
        better = (found[1] < residual) & (found[2] <= loss + 64 * eps * jnp.abs(loss))
        kept = control.select(better, found, (best, residual, loss))
        # A residual that hardly falls, and is this small, is rounding.
        going = better & ((found[1] < residual / 4) | (found[1] > eps**0.75))
        right = evened(jnp.where(going, slope, 0))
        step = conjugate_gradients(lambda v: evened(hessian(evened(v))), right, eps**0.5)
        return *kept, num.unit(trial - evened(step).reshape(trial.shape), 1), going, count + 1

    never = jnp.asarray(jnp.inf, factors.dtype)
    start = factors, never, never, factors, jnp.asarray(True), jnp.int32(0)
    end = control.while_loop(lambda s: s[4] & (s[5] < _MAX_NEWTON_STEPS), advance, start)
    # Where terms cancel, the fit is far smaller than its weights, and it is the fit that counts.
    weights = _project(tensor, end[0])[0]
    residual = end[1] * jnp.maximum(jnp.max(weights**2), 1)
    return end[0], residual <= eps**0.6 * jnp.maximum(-end[2], 1)


class _Slope(AbstractTensor):
    """Minus the loss's gradient, with the factors as one unit vector. A fit is a null vector."""

    def __init__(self, work: AbstractTensor, factors: Array) -> None:
        self.work, self.factors, self.order, self.dim = work, factors, 2, factors.size

    def contract(self, x: Array) -> Array:
        return -_stationarity(self.work, self.factors)(x * len(self.factors) ** 0.5)


@ops.magnitude.register(_Slope)
def _(tensor: _Slope) -> Array:
    return jnp.ones((), tensor.dtype)


def _attach(tensor: AbstractTensor, fit: Decomposition) -> Decomposition:
    """Let the factors move with the tensor so that the fit stays stationary."""
    scale = num.power_of_two(ops.magnitude(lax.stop_gradient(tensor)))
    work, root = ops.scaled(tensor, 1 / scale), len(fit.factors) ** 0.5
    rows = _real_rows(fit.factors)
    slope, zero = _Slope(work, rows), jnp.zeros((), tensor.dtype)
    flat = implicit.follow(slope, zero, rows.ravel() / root, 1)[1]
    rows = flat.reshape(rows.shape) * root
    factors = _complex_rows(rows) if isinstance(tensor, DenseBlocks) else rows
    return fit._replace(weights=_project(work, rows)[0] * scale, factors=factors)
