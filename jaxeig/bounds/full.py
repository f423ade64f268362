"""The semidefinite relaxation: a proof where it is tight, and otherwise its best bound."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.bounds import interior, lifts, splitting, unfolding
from jaxeig.linalg import spectral
from jaxeig.tensors import monomials, ops
from jaxeig.tensors.packed import Unfolded

MAX_SIDE = 1100  # rows of the relaxation's matrix
MAX_HIGHER_SIDE = 130  # the same, for the next level to be tried
MAX_INTERIOR_WORK = 300_000
_PROOF_STEPS = 200

Improve = Callable[[Array], tuple[Array, Array]]


class Relaxed(NamedTuple):
    """The best point and the best bound so far."""

    vector: Array
    value: Array
    bound: Array
    level: Array  # the multiplier belongs to `lifts.lift(tensor, level)`
    multiplier: Array  # padded with zeros to the size of the highest level


def fits(order: int, dim: int) -> bool:
    """Whether `full_bound` takes a tensor of this shape."""
    return is_trivial(order, dim) or lifts.side(order, dim) <= MAX_SIDE


def is_trivial(order: int, dim: int) -> bool:
    """Whether the unfolding is the only multiplier, and tight."""
    return order <= 2 or dim == 1


def full_bound(
    tensor: Unfolded, x: Array, improve: Improve, tried: bool = False
) -> tuple[Array, Array]:
    """A unit vector no worse than the unit vector x, and an upper bound on max f.

    `improve(v)` climbs from v and returns a unit vector and its value. `tried` says that
    `prove` has failed on x already.
    """
    if not is_trivial(tensor.order, tensor.dim):
        found = relax(tensor, x, improve, tried)
        return found.vector, found.bound
    if tensor.order == 2:
        guess = jnp.linalg.eigh(tensor.matrix)[1][:, -1]
    else:
        guess = _direction(tensor.entries, x)
    old, new = (x, ops.value(tensor, x)), improve(guess)
    x, value = control.select(new[1] > old[1], new, old)
    return x, unfolding.fast_bound(tensor, x, value)


def relax(tensor: Unfolded, x: Array, improve: Improve | None, tried: bool = False) -> Relaxed:
    """At each level in turn: try to prove x, else minimise the bound and read a new x off it."""
    d, n = tensor.order, tensor.dim
    levels = 2 if lifts.side(d, n, 1) <= MAX_HIGHER_SIDE else 1
    side = lifts.side(d, n, levels - 1)
    ceiling = spectral.frobenius_bound(tensor.matrix) * (1 + unfolding.fold_rounding(tensor))

    def unproved(best: Relaxed) -> Array:
        return jnp.isfinite(ceiling + best.value) & ~unfolding.is_proof(
            tensor, best.value, best.bound
        )

    def climb(state: tuple[Relaxed, Array]) -> tuple[Relaxed, Array]:
        assert improve is not None
        best, guess = state
        vector, value = improve(guess)
        better = best._replace(vector=vector, value=value)
        return control.select(value > best.value, better, best), guess

    def take_turn(state: tuple[Array, Array, Relaxed]) -> tuple[Array, Array, Relaxed]:
        turn, moved, best = state
        before, guess = best.value, best.vector
        for level in range(levels):
            # The interior-point method is accurate enough alone; `_prove` only saves it time.
            fresh = level > 0 or not tried
            if (level == 0 and fresh) or not _is_small(d, n, level):
                due = (((turn == level) & fresh) | ((turn == level + 1) & moved)) & unproved(best)
                best = control.run_if(due, functools.partial(_prove, tensor, level), best)
            due = (turn == level) & unproved(best)
            stage = functools.partial(_minimise, tensor, level)
            best, guess = control.run_if(due, stage, (best, guess))
        if improve is not None:
            best, _ = control.run_if((turn < levels) & unproved(best), climb, (best, guess))
        return turn + 1, best.value - before > unfolding.slack(tensor, before), best

    # Zero is its own proof. Any other tensor starts without a bound, so each has its multiplier.
    bound = jnp.where(ceiling == 0, ceiling, jnp.inf)
    best = Relaxed(x, ops.value(tensor, x), bound, jnp.int32(0), jnp.zeros((side, side), x.dtype))
    start = jnp.int32(0), jnp.bool_(False), best
    return control.while_loop(lambda s: (s[0] <= levels) & unproved(s[2]), take_turn, start)[2]


def splitting_steps(side: int) -> int:
    """The most steps that are spent on minimising the bound of a matrix with so many rows."""
    return 2000 if side <= 250 else 400


def _is_small(order: int, dim: int, level: int) -> bool:
    return interior.work_size(*lifts.shape(order, dim, level)) <= MAX_INTERIOR_WORK


def prove(tensor: Unfolded, x: Array, value: Array, level: int = 0) -> tuple[Array, Array]:
    """A bound from the search for a multiplier that proves x, and that multiplier."""
    lifted, error = lifts.lift(tensor, level)
    tolerance = num.tolerance(value, ops.norm(tensor))
    # Where the interior-point method can take over, a long search costs more than it saves.
    steps = 30 if _is_small(tensor.order, tensor.dim, level) else _PROOF_STEPS
    x = lifts.lift_vector(x, tensor.order)
    bound, multiplier = splitting.prove(lifted, x, value, tolerance, steps)
    return bound + error, multiplier


def _prove(tensor: Unfolded, level: int, best: Relaxed) -> Relaxed:
    bound, multiplier = prove(tensor, best.vector, best.value, level)
    return _record(best, bound, level, multiplier)


def _minimise(tensor: Unfolded, level: int, state: tuple[Relaxed, Array]) -> tuple[Relaxed, Array]:
    best = state[0]
    lifted, error = lifts.lift(tensor, level)
    tolerance = num.tolerance(best.value, ops.norm(tensor))
    if _is_small(tensor.order, tensor.dim, level):
        multiplier, dual = interior.minimise(lifted, tolerance)
    else:
        steps = splitting_steps(len(lifted.matrix))
        multiplier, dual = splitting.minimise(lifted, best.value, tolerance, steps)
    estimate = jnp.linalg.eigvalsh(multiplier)[-1]
    bound = unfolding.multiplier_bound(lifted, multiplier, estimate) + error
    guess = lifts.lower_vector(_read_vector(dual, lifted.dim, lifted.order // 2), tensor.order)
    return _record(best, bound, level, multiplier), _direction(guess, best.vector)


def _record(best: Relaxed, bound: Array, level: int, multiplier: Array) -> Relaxed:
    padded = jnp.pad(multiplier, (0, len(best.multiplier) - len(multiplier)))
    new = best._replace(bound=bound, level=jnp.int32(level), multiplier=padded)
    return control.select(bound < best.bound, new, best)


def _read_vector(dual: Array, dim: int, degree: int) -> Array:
    """A vector x whose z(x) has much weight in the dual matrix."""
    # A generic mixture, since the leading eigenvector of a tie may lie between the maximisers.
    z = jnp.asarray(np.random.default_rng(0).normal(size=len(dual)), dual.dtype)
    z = control.fori_loop(0, 8, lambda _, z: num.unit(num.dot(dual, z)), z)
    entries = z / monomials.weights(dim, degree).astype(z.dtype)
    rows = monomials.take(entries, monomials.products(dim, 1, degree - 1))
    rows = rows * monomials.weights(dim, degree - 1).astype(z.dtype)[None, :]
    return jnp.linalg.eigh(num.dot(rows, rows.T))[1][:, -1]


def _direction(vector: Array, default: Array) -> Array:
    return jnp.where(num.length(vector) > 0, num.unit(vector), default)
