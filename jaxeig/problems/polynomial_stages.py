"""The stages that a sum of forms needs beside those of one form."""

import jax.numpy as jnp
from jax import Array

from jaxeig._support import control, noise
from jaxeig._support import numerics as num
from jaxeig._support.stages import State
from jaxeig.bounds import majorant
from jaxeig.core.stages import working_form
from jaxeig.solvers import newton, starts
from jaxeig.tensors import ops
from jaxeig.tensors.polynomial import Homogenised, Mirrored, orientation

_MOST_SHRINKING = 2.0**-16


def prepare(
    tensor: Homogenised, sign: Array, x0: Array | None, *, packs: tuple[bool, ...]
) -> State:
    """Give all terms one scale, and pack those that are small."""
    largest = jnp.max(jnp.stack([ops.magnitude(term) for term in tensor.terms]))
    magnitude = jnp.maximum(largest, num.eps(sign.dtype) ** 2 * jnp.abs(tensor.constant))
    finite, scale = jnp.isfinite(magnitude), num.power_of_two(magnitude)
    if not all(packs):
        # Newton steps take the gradient's rounding for eps. On a grid the largest entry is that
        # of Σu⁴, and says far too much: u is spread thin.
        seed = noise.seed_of(None)
        probe = num.unit(noise.normal(seed, 0, tensor.dim, 1, sign.dtype)[:, 0])
        pushes = [num.length(ops.scaled(t, 1 / scale).contract(probe)) for t in tensor.terms]
        scale = num.power_of_two(scale * jnp.clip(jnp.max(jnp.stack(pushes)), _MOST_SHRINKING, 1))
    if x0 is not None:
        finite &= jnp.all(jnp.isfinite(x0))
        x0 = num.direction(jnp.where(jnp.any(x0 != 0), x0, 1))
    forms = [
        working_form(t, sign / scale, pack) for t, pack in zip(tensor.terms, packs, strict=True)
    ]
    terms = [form[0] for form in forms]
    # A term far below the others may lose its squares to underflow.
    drowned = jnp.where(largest > 0, 2**16 * float(jnp.finfo(sign.dtype).tiny) ** 0.5, 0)
    return dict(
        work=Homogenised(terms),
        quick=Mirrored(terms),
        start=x0,
        steps=jnp.int32(0),
        bound=jnp.asarray(jnp.inf, sign.dtype),
        norm=jnp.zeros_like(sign),
        scale=scale,
        offset=sign * tensor.constant / scale,
        error=sum(form[2] for form in forms) + drowned.astype(sign.dtype),
        finite=finite,
    )


def begin(work: Homogenised, start: Array | None, seed: Array) -> State:
    """A ground state has one sign. Without noise, a symmetry could hold the climb at a saddle."""
    if start is None:
        start = num.unit(1 + noise.normal(seed, -2, work.dim, 1, work.dtype)[:, 0] / 128)
    return dict(vector=start)


def remember(vector: Array, value: Array, residual: Array, converged: Array, norm: Array) -> State:
    return dict(earlier=dict(locals()))


def keep_better(
    earlier: State, vector: Array, value: Array, residual: Array, converged: Array, norm: Array
) -> State:
    later = remember(vector, value, residual, converged, norm)["earlier"]
    return control.select(value > earlier["value"], later, earlier)


def guess(work: Homogenised, start: Array | None, seed: Array) -> State:
    """What suits each of the lowest and the highest terms alone."""
    known = [] if start is None else [start]
    for term in work.terms:
        if term.order == 1:
            known.append(term.contract(jnp.ones(term.dim, term.dtype)))
        elif term.order == 2 or term.order >= work.order - 1:
            known.append(starts.all_guesses(term, None, seed))
    guesses = jnp.column_stack(known)
    guesses = jnp.where(jnp.any(guesses != 0, axis=0), guesses, 1)  # zero is not on the sphere
    return dict(guesses=guesses / num.power_of_two(jnp.max(jnp.abs(guesses), axis=0)))


def orient(work: Homogenised, vector: Array) -> State:
    return dict(vector=orientation(work, vector) * vector)


def polish(work: Homogenised, vector: Array, steps: Array, *, small: bool) -> State:
    """Newton steps, and the floor of the tolerance. A grid's norms would make that far too lax."""
    pair = newton.polish(work, vector)
    sizes = [ops.norm(t) if small else jnp.abs(ops.value(t, pair.vector)) for t in work.terms]
    return dict(pair._replace(steps=steps + pair.steps)._asdict(), norm=jnp.max(jnp.stack(sizes)))


def by_rows(work: Homogenised, vector: Array, bound: Array, *, rough: bool) -> State:
    return dict(bound=jnp.fmin(bound, majorant.by_rows(work.terms, vector, rough)))


def by_factoring(
    work: Homogenised, vector: Array, value: Array, norm: Array, bound: Array, *, rough: bool
) -> State:
    slack = num.tolerance(value, norm) / 8
    return dict(bound=jnp.fmin(bound, majorant.by_factoring(work.terms, vector, rough, slack)))


def add_constant(
    work: Homogenised, offset: Array, value: Array, residual: Array, bound: Array, norm: Array
) -> State:
    """It joins last, so that it cannot blunt the search."""
    lost = jnp.where(offset == 0, 0, 2 * num.eps(value.dtype) * (jnp.abs(bound) + jnp.abs(offset)))
    return dict(
        value=value + offset,
        bound=bound + offset + lost,
        norm=jnp.maximum(norm, 10 * jnp.abs(value)),
        residual=residual * (work.order / max(term.order for term in work.terms)),
    )
