"""The distinct local maxima of a form or a polynomial."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import modes, noise
from jaxeig._support import numerics as num
from jaxeig._support.checks import at_most, check_choice, check_size, not_negative
from jaxeig._support.records import Record
from jaxeig.applications import candidates, sweep
from jaxeig.engine import driver, printing
from jaxeig.engine.solution import status_of
from jaxeig.engine.stages import stage
from jaxeig.problems.sphere.prepare import working_form
from jaxeig.solvers import regimes
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.conversions import arguments, convert
from jaxeig.tensors.polynomial import Homogenised, Polynomial, unwrapped

_MAX_SLOTS = 2**16  # each maximum is compared with all the others
_MAX_COORDINATES = 2**29  # of all the starts, which are held at once


class LocalMaxima(Record, unpacks=3):
    """What `local_maxima` returns. It unpacks to the first three fields. Batch axes lead in all.

    Attributes:
        values: f at each maximum, descending, of shape (..., k); for minima, ascending.
            Differentiable.
        vectors: unit vectors, of shape (..., k, n). Differentiable.
        valid: which slots hold a maximum, of shape (..., k). They come first; the rest are zero.
        status: a `Status`, as an integer. `MAX_STEPS` says that the search gave up on a point
            that might have led to one of the k, as it can on a ridge.
    """

    values: Array
    vectors: Array
    valid: Array
    status: Array

    def __repr__(self) -> str:
        def findings(found: LocalMaxima) -> list[str]:
            count = printing.counted("found", found.valid.sum(axis=-1))
            return [count, *printing.span("values", found.values[found.valid])]

        return printing.report("LocalMaxima", self, findings)


@modes.standard
def local_maxima(
    tensor: Any,
    k: int,
    which: Literal["largest", "smallest"] = "largest",
    *,
    order: int | None = None,
    relative_peak_threshold: Any = None,
    min_separation_angle: Any = 0.0,
    num_starts: int | None = None,
    key: Array | None = None,
) -> LocalMaxima:
    """The k highest distinct local maxima of f(x) = ⟨A, x^⊗d⟩, or of a polynomial, on the sphere.

    A point counts only if f curves down from it in every direction, so saddles, ridges and flat
    tops are left out. If every order is even, x and −x count once, and the largest entry is
    positive. A tensor with NaN or infinity, or whose values overflow, gets NaN and no valid slot.

    Args:
        tensor: an array of shape (..., n, …, n), any `AbstractTensor`, or a `Polynomial`.
        k: the number of slots in the result.
        which: "smallest" gives the k lowest local minima, and applies the filters to −f.
        order: how many trailing axes of an array belong to the tensor; by default all of them.
        relative_peak_threshold: from 0 to 1. As in DIPY, keep only the maxima that reach
            m + threshold·(max f − m), where m is the least f that the search saw, or zero if
            that is more. By default all are kept.
        min_separation_angle: in degrees. As in DIPY, drop a maximum that is nearer than this to a
            higher one that is kept.
        num_starts: how many random starts climb. By default a grid covers the sphere if n ≤ 3
            and d ≤ 16, and otherwise there are 256 starts, or 32·k if that is more. Random
            starts can miss a maximum whose basin is small.
        key: a JAX random key for those starts. By default the same input gives the same answer.

    Example:
        >>> import jaxeig
        >>> tensor = jaxeig.gallery.example("kofidis-regalia")
        >>> peaks = jaxeig.local_maxima(tensor, 5)
        >>> [round(value, 4) for value in peaks.values[peaks.valid].tolist()]
        [0.8893, 0.8169, 0.3633]
        >>> int(jaxeig.local_maxima(tensor, 5, relative_peak_threshold=0.5).valid.sum())
        2
    """
    check_choice("which", which, ("largest", "smallest"))
    k, tensor = check_size(k, "k"), objective(tensor, order)
    at_most(k, _MAX_SLOTS, "k", "ask for fewer maxima")
    member, terms = ops.outline(tensor), list(map(ops.outline, _terms(tensor)))
    if num_starts is not None:
        num_starts = check_size(num_starts, "num_starts")
    elif not all(sweep.covers(t.order, t.dim) and convert.can_pack(t) for t in terms):
        num_starts = max(256, 32 * k)
    if num_starts is None:
        chunks = sweep.chunks([term.order for term in terms], tensor.dim)
    else:
        cure = f"in {tensor.dim:,} dimensions pass fewer; the default is 32·k"
        at_most(num_starts, max(256, _MAX_COORDINATES // tensor.dim), "num_starts", cure)
        chunks = regimes.Chunks(
            *map(min, *map(regimes.chunks, [member, *terms]), (64, 1024), strict=True)
        )
    threshold = relative_peak_threshold
    if threshold is not None:
        threshold = _up_to(1, threshold, "relative_peak_threshold", tensor.dtype)
    angle = _up_to(180, min_separation_angle, "min_separation_angle", tensor.dtype)
    sense = -1 if which == "smallest" else 1
    inputs = tensor, np.asarray(sense, tensor.dtype), threshold, angle, noise.seed_of(key)
    found = driver.run(_search, *inputs, chunks=chunks, k=k, num_starts=num_starts)
    return driver.attach(_attach, tensor, found, sense=sense)


def objective(tensor: Any, order: int | None) -> AbstractTensor:
    """An array, a storage or a polynomial as one tensor."""
    if not isinstance(tensor, Polynomial):
        return arguments.as_tensor(tensor, order)
    if order not in (None, tensor.order):
        raise ValueError(
            f"order={order}, but the polynomial has degree {tensor.order}; leave order out"
        )
    tensor = unwrapped(tensor)
    return Homogenised(map(ops.unlabelled, tensor.terms), tensor.constant)


def _terms(tensor: AbstractTensor) -> tuple[AbstractTensor, ...]:
    return tensor.terms if isinstance(tensor, Homogenised) else (tensor,)


def _up_to(limit: int, value: Any, name: str, dtype: Any) -> Any:
    """A scalar option from zero to `limit`, which may be traced."""
    if num.is_traced(not_negative(value, name)):
        return value.astype(dtype)
    if value > limit:
        raise ValueError(f"{name} must be from 0 to {limit}, not {value}")
    return np.asarray(value, dtype)


@stage
def _search(
    tensor: AbstractTensor,
    sense: Array,
    threshold: Array | None,
    angle: Array,
    seed: Array,
    *,
    k: int,
    num_starts: int | None,
) -> LocalMaxima:
    terms, constant = _terms(tensor), tensor.constant if isinstance(tensor, Homogenised) else 0
    even = not any(term.order % 2 for term in terms)
    magnitudes = jnp.stack([ops.magnitude(term) for term in terms])
    scale = num.power_of_two(jnp.max(magnitudes))
    chord = 2 * jnp.sin(jnp.radians(angle) / 2)
    filters = candidates.Filters(threshold, chord, -sense * constant / scale)
    forms = [working_form(t, sense / scale, num_starts is None or regimes.packs(t)) for t in terms]
    if tensor.dim > 1 and all(term.order == 1 for term in terms):
        found = candidates.of_linear([form[0] for form in forms], k, filters)
        converged = jnp.asarray(True)
    elif num_starts is None:
        found, converged = sweep.from_grid([convert.pack(f[0])[0] for f in forms], k, filters)
    else:
        work, source, _ = forms[0]
        if isinstance(tensor, Homogenised):
            work, source = Homogenised(form[0] for form in forms), None
        found, converged = candidates.from_random_starts(
            work, source, k, even, filters, seed, num_starts
        )

    vectors = jax.vmap(lambda x: num.fix_sign(x, 2 if even else 1))(found.points.T)
    values, valid = sense * found.values * scale + constant, found.values > -jnp.inf
    finite = jnp.all(jnp.isfinite(magnitudes)) & jnp.isfinite(constant)
    finite &= jnp.all(~valid | jnp.isfinite(values))
    valid, filler = valid & finite, jnp.where(finite, 0, jnp.nan)
    values, vectors = jnp.where(valid, values, filler), jnp.where(valid[:, None], vectors, filler)
    return LocalMaxima(values, vectors, valid, status_of(values, converged))


def _attach(tensor: AbstractTensor, found: LocalMaxima, *, sense: int) -> LocalMaxima:
    values, vectors = candidates.followed(tensor, found.values, found.vectors, found.valid, sense)
    return found._replace(values=values, vectors=vectors)
