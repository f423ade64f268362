"""The tensor of a function that is a polynomial on the sphere, from its values at fixed points.

There a polynomial whose terms have the parity of d equals one form of order d, so its entries are
a fixed matrix times its values. With more points than entries, any other leaves a residual.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeig._support import closures, masking, modes, programs, widest
from jaxeig._support import numerics as num
from jaxeig._support.checks import check_choice, check_size
from jaxeig._support.closures import Closure
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.packed import Packed
from jaxeig.tensors.polynomial import Polynomial

MAX_ENTRIES = 2000  # the fit takes their cube in time, and its matrices are constants of a program
MAX_DEGREE = 16
# The largest residual, over the largest value. In float64 it leaves room for terms that cancel.
_TOLERANCES = {np.dtype("float32"): 2e-5, np.dtype("float64"): 1e-10}


class Fit(NamedTuple):
    """Batch axes lead in every field."""

    entries: list[Array]  # of each form, by falling order; NaN if `refused`
    constant: Array
    error: Array  # how far the fit can be from the function, if the residual shows its rounding
    misfit: Array  # the largest residual, over the largest value
    refused: Array


@modes.standard
def from_function(
    f: Callable[[Array], Any], dim: int, degree: int, full: bool = False
) -> Packed | Polynomial:
    """The tensor whose form equals a JAX function on the unit sphere.

    It works under `jit`, `vmap` and `grad`, and derivatives reach whatever `f` closes over. `f` is
    evaluated in float64 where the device has that, and the entries are then rounded to the
    program's type. A function that is no such polynomial raises `ValueError`. Under `jit` or `vmap`
    it gets NaN, for which a solve has the status `NONFINITE`.

    Args:
        f: takes a unit vector of shape (dim,), and returns a scalar, or an array of batch axes.
        dim: n.
        degree: d, up to 16: at least the degree of each term of f, and of the same parity. The
            tensor's C(n + d − 1, d) distinct entries may number up to 2,000.
        full: whether f has terms of both parities.

    Returns:
        A `Packed` of order d. With `full`, a `Polynomial` of a constant and a form of each parity.

    Example:
        >>> import jax.numpy as jnp, jaxeig
        >>> tensor = jaxeig.from_function(lambda x: jnp.sum(x**4) + x[0] ** 2, dim=3, degree=4)
        >>> round(float(jaxeig.solve(tensor).value), 4)
        2.0
    """
    if not callable(f):
        raise TypeError(f"f must be a function of a unit vector, not {type(f).__name__}")
    dim, degree = check_size(dim, "dim"), check_size(degree, "degree")
    check_choice("full", full, (False, True))
    if degree > MAX_DEGREE:
        raise ValueError(f"degree={degree} is past the limit of {MAX_DEGREE}; lower it")
    if (count := monomials.count(dim, degree)) > MAX_ENTRIES:
        raise ValueError(
            f"degree {degree} in {dim} dimensions makes {count:,} entries, past the limit of "
            f"{MAX_ENTRIES:,}; subclass jaxeig.AbstractTensor, whose `contract` is the gradient of "
            "f over the degree"
        )
    xs, result = points(dim, degree), jnp.result_type(float)
    sample, closure = sampler(f, (dim,), "f")

    def fitted(dtype: np.dtype, closure: Closure) -> Fit:
        values = sample(closure, (np.concatenate([xs, -xs]) if full else xs).astype(dtype))
        found = fit(values, dim=dim, degree=degree, full=full, result=result)
        # In a float64 program, a function that gives float32 must not get a proof in float64.
        kept = min(result, values.dtype, key=lambda each: each.itemsize)
        return jax.tree.map(lambda x: x if x.dtype == bool else x.astype(kept), found)

    found = masking.constant_if_failed(functools.partial(widest.call, fitted))(closure)
    parity = "" if full else ", or pass full=True if its terms have both parities"
    check(found, f"f is no polynomial of degree {degree} on the sphere", f"raise degree{parity}")
    forms = [Packed(entries, degree - lower, dim) for lower, entries in enumerate(found.entries)]
    return Polynomial(forms, found.constant) if full else forms[0]


@functools.lru_cache(maxsize=8)
def points(dim: int, order: int) -> np.ndarray:
    """Generic unit vectors, as rows: half as many again as a form has entries, and a few more."""
    count = monomials.count(dim, order) * 3 // 2 + 12
    xs = np.random.default_rng(0).normal(size=(count, dim))
    return xs / np.linalg.norm(xs, axis=1, keepdims=True)


def sampler(f: Callable[[Array], Any], shape: tuple[int, ...], name: str) -> tuple[Any, Closure]:
    """`sample(closure, xs)`, which lists f at each x on the last axis, and that closure."""

    def value(x: Array) -> Array:
        y = f(x)
        if y is None or isinstance(y, tuple | dict) or jnp.iscomplexobj(y := num.unwrapped(y)):
            raise TypeError(f"{name} must return one real number, or an array of them for a batch")
        y = jnp.asarray(y)
        if not jnp.issubdtype(y.dtype, jnp.floating):
            return y.astype(x.dtype)
        return y if y.dtype.itemsize >= 4 else y.astype(jnp.float32)

    pure, closure = closures.hoisted(value, shape)
    return jax.vmap(pure, (None, 0), -1), closure


@programs.jit
def fit(values: Array, *, dim: int, degree: int, full: bool, result: np.dtype) -> Fit:
    """From the values at `points`, which with `full` are followed by those at their opposites.

    A residual that rounding to the type `result` would hide is let pass.
    """
    dtype, parts = values.dtype, [values]
    constant = jnp.zeros(values.shape[:-1], dtype)
    if full:
        here, opposite = jnp.split(values / 2, 2, axis=-1)
        constant = jnp.mean(here + opposite, axis=-1)
        even, odd = here + opposite - constant[..., None], here - opposite
        parts = [odd, even] if degree % 2 else [even, odd]

    entries, residuals, growth = [], [], 1.0
    for order, part in zip((degree, degree - 1), parts, strict=False):
        if order:
            inverse, table, spread = _tables(dim, order, degree)
            entries.append(num.dot(part, inverse.astype(dtype)))
            part, growth = part - num.dot(entries[-1], table.astype(dtype)), growth + spread
        residuals.append(part)

    values, residual = lax.stop_gradient((values, jnp.concatenate(residuals, axis=-1)))
    size, residual = (jnp.max(jnp.abs(each), axis=-1) for each in (values, residual))
    finite = jnp.isfinite(values)
    misfit = jnp.where(finite.all(axis=-1), residual / jnp.where(size > 0, size, 1), jnp.inf)
    fits = misfit <= max(_TOLERANCES[dtype], num.eps(result) / 2)
    error = growth * (residual + 4 * num.eps(dtype) * size)
    entries = [jnp.where(fits[..., None], each, jnp.nan) for each in entries]
    # A function that is nowhere finite holds NaN, as any tensor may: a solve reports that.
    return Fit(entries, constant, error, misfit, ~fits & finite.any(axis=-1))


def entries_of(values: Array, dim: int, order: int) -> Array:
    """`fit` for what is known to be a form."""
    return num.dot(values, _tables(dim, order, order)[0].astype(values.dtype))


@functools.lru_cache(maxsize=4)
def _tables(dim: int, order: int, degree: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The maps from values to entries and back, and how far errors of 1 in values move the form."""
    xs, weights = points(dim, degree), monomials.weights(dim, order)
    rows = functools.reduce(
        np.multiply, (xs[:, c] for c in monomials.tuples(dim, order).T), weights
    )
    q, r = np.linalg.qr(rows)
    inverse = np.linalg.solve(r, q.T).T
    # At x the form weighs the values by inverse @ z(x), and ‖z(x)‖ = 1.
    spread = float(np.sum(np.linalg.norm(inverse, axis=1)))
    return inverse / weights, (rows * weights).T, spread


def check(found: Any, claim: str, cure: str) -> None:
    """Raise for a function that was refused, if that can be read here."""
    misfit, refused = lax.stop_gradient((found.misfit, found.refused))
    if num.is_traced(misfit, refused) or not refused.is_fully_addressable or not np.any(refused):
        return
    worst = np.max(np.asarray(misfit)[np.asarray(refused)])
    if not np.isfinite(worst):
        raise ValueError(f"{claim}: it is NaN or infinite at some points and not at others")
    rounding = "; if that is rounding, keep float32 and large terms that cancel out of it"
    cure += rounding if worst < 1e-3 else ""
    raise ValueError(f"{claim}: the nearest is off by {worst:.1g} of its size; {cure}")
