"""Gradient ascent on the sphere from a block of starts."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig import _control as control
from jaxeig import _numerics as num
from jaxeig.solvers import finish, options, regimes
from jaxeig.solvers.base import AbstractSolver, Outcome
from jaxeig.tensors.base import AbstractTensor

if TYPE_CHECKING:
    import optax


class Block(NamedTuple):
    """Starts that climb side by side, one to a column."""

    points: Array  # (n, s): where to evaluate next
    last: Array  # (n, s): where `values` and `tangents` were evaluated
    tangents: Array  # (n, s): A x^(d−1) − f(x)·x
    values: Array  # (s,)


def noise(key: Array, stream: Array | int, dim: int, width: int) -> Array:
    """Nearly normal numbers of shape (dim, width): the sum of the bytes of a hashed counter.

    `jax.random.normal` would cost more than several steps of the block, to run and to compile.
    """
    seed = jax.random.key_data(key)
    counter = jnp.arange(dim * width, dtype=jnp.uint32).reshape(dim, width)
    bits = counter + seed[0]
    for salt in (seed[1] + jnp.asarray(stream).astype(jnp.uint32), jnp.uint32(0x9E3779B9)):
        bits = (bits ^ (bits >> 16)) * jnp.uint32(0x85EBCA6B)  # MurmurHash3's multipliers
        bits = (bits ^ (bits >> 13)) * jnp.uint32(0xC2B2AE35) + salt
    bits = (bits ^ (bits >> 16)) * jnp.uint32(0x85EBCA6B)
    bits ^= bits >> 15
    total = sum(((bits >> shift) & 255 for shift in (8, 16, 24)), bits & 255)
    return total.astype(jnp.float32) - 509.5


def begin(points: Array) -> Block:
    points = num.unit(points)
    return Block(points, points, jnp.zeros_like(points), jnp.full_like(points[0], -jnp.inf))


def evaluate(tensor: AbstractTensor, x: Array) -> tuple[Array, Array]:
    """f and its scaled gradient along the sphere, for each column."""
    gradients = tensor._contract_block(x)
    values = jnp.sum(gradients * x, axis=0)
    return values, gradients - values * x


def advance(tensor: AbstractTensor, block: Block) -> Block:
    """One step of Barzilai and Borwein (1988), which needs no shift and no step size."""
    x = block.points
    values, tangents = evaluate(tensor, x)
    change = block.tangents - tangents
    bend = jnp.sum((x - block.last) * change, axis=0)
    # Where f does not curve down, and at most anywhere, a step turns by 45 degrees.
    longest = jax.lax.rsqrt(jnp.sum(tangents**2, axis=0) + num.eps(x.dtype) ** 1.5)
    size = jnp.where(bend > 0, jnp.minimum(bend / jnp.sum(change**2, axis=0), longest), longest)
    if tensor.order % 2:  # −x has the same gradient, and the opposite value
        x, values = jnp.where(values < 0, -x, x), jnp.abs(values)
    return Block(num.unit(x + size * tangents), x, tangents, values)


def climb(
    tensor: AbstractTensor,
    starts: Array,
    tol: Array | float,
    max_steps: Array | int,
    optimizer: "optax.GradientTransformation | None" = None,
) -> tuple[Array, Array, Array, Array]:
    """Take every column of `starts` uphill until its relative residual is below `tol`.

    Returns the best point of each, its value, whether it met `tol`, and the number of steps.
    """
    block = begin(starts)
    step, memory = _optax_rule(tensor, optimizer, block) if optimizer else (None, None)

    def unfinished(carry: Any) -> Array:
        *_, done, count = carry
        return ~jnp.all(done) & (count < max_steps)

    def body(carry: Any) -> Any:
        block, memory, points, values, done, count = carry
        block, memory = step(block, memory) if step else (advance(tensor, block), None)
        better = ~done & (block.values > values)
        met = ~(num.length(block.tangents) > tol * jnp.maximum(jnp.abs(block.values), 1))
        points, values = (
            jnp.where(better, block.last, points),
            jnp.where(better, block.values, values),
        )
        return block, memory, points, values, done | met, count + 1

    # A zero column stands for no start at all, and keeps its value of −∞.
    start = block, memory, block.points, block.values, ~jnp.any(starts != 0, axis=0), jnp.int32(0)
    return control.while_loop(unfinished, body, start)[2:]


def _optax_rule(tensor: AbstractTensor, optimizer: Any, block: Block) -> tuple[Any, Any]:
    """A step by an optax optimiser on the loss −f(x/‖x‖), with one state for each start."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def loss(x: Array) -> Array:
        return -tensor._value(num.unit(x))

    def update(gradient: Array, memory: Any, x: Array, value: Array) -> tuple[Array, Any]:
        return optimizer.update(gradient, memory, x, value=value, grad=gradient, value_fn=loss)

    def step(block: Block, memory: Any) -> tuple[Block, Any]:
        x = block.points
        values, tangents = evaluate(tensor, x)
        moves, memory = jax.vmap(update)(-tensor.order * tangents.T, memory, x.T, -values)
        return Block(num.unit(x + moves.T.astype(x.dtype)), x, tangents, values), memory

    return step, jax.vmap(optimizer.init)(block.points.T)


class Ascent(AbstractSolver):
    """Climb from a fixed number of random starts, and from `x0`, and keep the best.

    Args:
        num_starts: how many random starts. With 0, only `x0` climbs: a local search.
        tol: a start stops once its residual is below `tol` times the size of the tensor. The
            default is the square root of the dtype's precision.
        max_steps: the most steps for a start.
        optimizer: an optax optimiser to use as the step rule, in place of Barzilai–Borwein steps.
            It minimises −f, for the tensor scaled so that its largest entry is about 1.
        polish: whether Newton steps take the best start to full precision.

    Example:
        >>> import jaxeig
        >>> tensor = jaxeig.gallery.example("kofidis-regalia")
        >>> round(float(jaxeig.solve(tensor, solver=jaxeig.Ascent(num_starts=16)).value), 4)
        0.8893
    """

    static_fields = ("num_starts", "optimizer", "polish")

    def __init__(
        self,
        num_starts: int = 128,
        *,
        tol: float | Array | None = None,
        max_steps: int | Array = 500,
        optimizer: "optax.GradientTransformation | None" = None,
        polish: bool = True,
    ) -> None:
        if optimizer is not None and not hasattr(optimizer, "update"):
            raise TypeError("optimizer must be an optax optimiser, such as optax.adam(0.1)")
        self.num_starts = options.count(num_starts, "num_starts")
        self.tol = None if tol is None else options.not_negative(tol, "tol")
        self.max_steps = options.not_negative(max_steps, "max_steps")
        self.optimizer, self.polish = optimizer, bool(polish)

    def _needs_start(self) -> bool:
        return self.num_starts == 0

    def _maximise(
        self, tensor: AbstractTensor, x0: Array | None, key: Array, certify: bool
    ) -> Outcome:
        tol = num.eps(tensor.dtype) ** 0.5 if self.tol is None else self.tol
        total = self.num_starts + (x0 is not None)
        trips = -(-total // regimes.widest_block(tensor))
        width = -(-total // trips)

        def trip(index: Array, best: tuple[Array, ...]) -> tuple[Array, ...]:
            shape = tensor.dim, width
            starts = jax.random.normal(jax.random.fold_in(key, index), shape, tensor.dtype)
            if x0 is not None:
                starts = starts.at[:, 0].set(jnp.where(index == 0, x0, starts[:, 0]))
            points, values, done, steps = climb(tensor, starts, tol, self.max_steps, self.optimizer)
            top = jnp.argmax(values)
            found = points[:, top], values[top], done[top]
            return *control.select(~(values[top] < best[1]), found, best[:3]), best[3] + steps

        lowest = jnp.asarray(-jnp.inf, tensor.dtype)
        origin = jnp.zeros(tensor.dim, tensor.dtype)
        start: tuple[Array, ...] = origin, lowest, jnp.asarray(False), jnp.int32(0)
        x, _, done, steps = control.fori_loop(0, trips, trip, start)
        outcome = finish.finish(tensor, x, steps, certify, polish=self.polish)
        return outcome if self.polish else outcome._replace(converged=done)
