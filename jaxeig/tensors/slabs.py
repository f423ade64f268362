"""Passes over a large dense array that hold one slab of it at a time.

Slabs are cut along axis 1, because axis 0 may be sharded. The array need not be symmetric.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeig import _control as control
from jaxeig import _numerics as num
from jaxeig.linalg.spectral import top_bound
from jaxeig.tensors.compress import stretch

_INTERVALS = 64  # of the angle to x, in `bound`
_WHOLE_ENTRIES = 2**18


def project(array: Array, factor: Array | float, basis: Array) -> tuple[Array, Array]:
    """The core C = A(U, …, U) of A = factor·array, and a bound on ‖A − C×Uᵀ‖_F.

    One pass compresses each slab on its own axes, and then the stack of those is compressed. The
    remainders are computed entry by entry: ‖A‖² − ‖C‖² would lose half of the digits.
    """
    (n, rank), order, dtype = basis.shape, array.ndim, array.dtype

    def compress(_: None, index: Array) -> tuple[None, tuple[Array, Array]]:
        slab = (_slab(array, index) * factor).reshape(-1, n)
        small = num.dot(slab, basis).reshape(*(n,) * (order - 2), rank)
        for axis in reversed(range(order - 2)):
            small = _times_axis(small, basis, axis)
        fit = small
        for axis in range(order - 2):
            fit = _times_axis(fit, basis.T, axis)
        return None, (small.ravel(), jnp.sum((slab - num.dot(fit.reshape(-1, rank), basis.T)) ** 2))

    stack, squares = control.scan(compress, None, jnp.arange(n))[1]
    core = num.dot(basis.T, stack)
    across = stretch(basis) ** ((order - 1) / 2) * num.length(stack - num.dot(basis, core), None)
    remainder = jnp.sqrt(jnp.sum(squares)) + across
    remainder *= 1 + num.rounding(n ** (order - 1), dtype) + num.rounding(n, dtype)
    rebuilt = 1.01 * order * rank**0.5 * num.rounding(rank, dtype) * num.length(stack, None)
    return jnp.moveaxis(core.reshape((rank,) * order), 0, 1), remainder + rebuilt


def norm(array: Array, factor: Array | float) -> Array:
    """‖factor·array‖_F. Taken at once, it would make a scaled copy of a large array."""
    if array.size < _WHOLE_ENTRIES or array.ndim == 1:
        return num.length(array * factor, None)
    zero = jnp.zeros((), array.dtype)
    return jnp.sqrt(_sum_over_slabs(lambda slab: jnp.sum((slab * factor) ** 2), array, zero))


def gram(array: Array, factor: Array | float) -> Array:
    """BᵀB, where B is factor·array with all axes but the last as rows.

    From order 3 on it is summed in float32, which is twice as fast. `bound` allows for that.
    """
    if array.ndim == 2:
        return _gram(array * factor)
    zero = jnp.zeros(array.shape[:2], jnp.float32)
    total = _sum_over_slabs(lambda slab: _gram((slab * factor).astype(zero.dtype)), array, zero)
    return total.astype(array.dtype)


def bound(array: Array, factor: Array | float, x: Array, whole: Array) -> Array:
    """An upper bound on max f that is tight when x stands well above the rest of the tensor.

    Write a unit vector as y = c·x + s·t with t ⊥ x, and expand f(y) one axis at a time, from the
    last. Let T_j be A with all but its first j axes contracted with x, and ν_j the norm of T_j as
    a map from t, on its last axis, to the other axes. Then

        f(y) ≤ λ c^d + d·residual·s + s Σ_(j≥2) ν_j c^(d−j) √(1 − c^(2(j−1))),

    and it remains to maximise over the angle. `whole` is the result of `gram`.
    """
    n, order, dtype = len(x), array.ndim, array.dtype
    away = jnp.eye(n, dtype=dtype) - jnp.outer(x, x)
    grams = [whole]
    # The terms of first order in s add up to d·⟨residual, t⟩, symmetric array or not.
    part = _times_axis(array, x[:, None], order - 1)[..., 0] * factor
    slope = _along(array, x) * factor
    while part.ndim > 1:
        grams.append(_gram(part))
        slope += _along(part, x)
        part = num.dot(part, x)
    slope, value = num.length(num.dot(away, slope + part)), num.dot(part, x)

    summed = dtype if order == 2 else jnp.float32
    drift = 1.1 * (num.rounding(n ** max(order - 2, 1), summed) + num.rounding(n, summed))
    size = jnp.sqrt(jnp.trace(whole) * (1 + 2 * drift))
    error = 1.1 * order * num.rounding(n, dtype) * size
    lost = (2 * num.rounding(n ** (order - 1), dtype) + 16 * num.rounding(n, dtype)) * size**2

    losses = jnp.stack([lost + drift * size**2] + [lost] * (order - 2))

    def reach(_: None, item: tuple[Array, Array]) -> tuple[None, Array]:
        matrix, lost = num.dot(away, num.dot(item[0], away)), item[1]
        mean = jnp.trace(matrix) / n
        square = top_bound((matrix + matrix.T) / 2, mean, jnp.abs(mean) / 4 + lost)
        return None, jnp.sqrt(jnp.maximum(square, 0) + lost) + error

    norms = control.scan(reach, None, (jnp.stack(grams), losses))[1]
    peak = (jnp.abs(value) if order % 2 else jnp.maximum(value, 0)) * (1 + num.rounding(n, dtype))
    peak += error
    excess = _excess(peak, slope + 2 * order * error, norms)
    return jnp.minimum(peak + excess, size * (1 + num.rounding(n**order, dtype)))


def _excess(peak: Array, slope: Array, norms: Array) -> Array:
    """How far the expansion in `bound` can rise above `peak`. `norms` holds ν_d, …, ν_2."""
    order = len(norms) + 1
    c = np.linspace(0, 1, _INTERVALS + 1)[:, None]
    low, high = c[:-1], c[1:]
    # Divided by s², the sum and the loss λ(1 − c^d) both grow with c.
    gain = high ** np.arange(order - 1) * np.sqrt(
        np.cumsum(high ** (2 * np.arange(order - 1)), axis=1)[:, ::-1]
    )
    loss = np.sum(low ** np.arange(order), axis=1) / (1 + low[:, 0])
    sine = np.sqrt(1 - low[:, 0] ** 2).astype(peak.dtype)
    margin = 0.999 * peak * loss.astype(peak.dtype) - num.dot(gain.astype(peak.dtype), norms)
    at_end = slope * sine - jnp.minimum(margin, 0) * sine**2
    at_top = jnp.where(margin > 0, slope**2 / (4 * margin), jnp.inf)
    return 1.001 * jnp.max(jnp.minimum(at_end, at_top))


def _gram(part: Array) -> Array:
    part = part.reshape(-1, part.shape[-1])
    return num.dot(part.T, part)


def _sum_over_slabs(term: Callable[[Array], Array], array: Array, zero: Array) -> Array:
    return control.fori_loop(0, len(array), lambda i, total: total + term(_slab(array, i)), zero)


def _slab(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, 1, keepdims=False, allow_negative_indices=False)


def _times_axis(array: Array, matrix: Array, axis: int) -> Array:
    """Contract one axis with the rows of a matrix, whose columns take its place."""
    product = jnp.tensordot(array, matrix, (axis, 0), precision=num.HIGHEST)
    return jnp.moveaxis(product, -1, axis)


def _along(array: Array, x: Array) -> Array:
    """Contract every axis but the last with x."""
    n = len(x)
    while array.size > n:
        array = num.dot(x, array.reshape(n, -1))
    return array.reshape(n)
