"""A bound for a large dense array, from the Gram matrix of its slices."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.linalg.spectral import top_bound
from jaxeig.tensors.dense import Dense, by_symmetry
from jaxeig.tensors.kernels import arrays

_INTERVALS = 64  # of the angle to x, in `bound`


def gram(tensor: Dense) -> Array:
    """BᵀB, where B is the array, or its symmetric part, with all axes but the last as rows.

    From order 3 on it is summed in float32, which is twice as fast. `bound` allows for that.
    """
    array, factor, n = tensor.array, tensor.factor, tensor.dim
    if tensor.order == 2:
        scaled = array * factor
        return _gram(by_symmetry(tensor, lambda: scaled, lambda: arrays.symmetric(scaled)))
    zero = jnp.zeros((n, n), jnp.float32)

    def term(slab: Array) -> Array:
        return _gram((slab * factor).astype(zero.dtype))

    def add(index: Array, total: Array) -> Array:
        return total + term(arrays.symmetric_slab(array, index))

    total = by_symmetry(
        tensor,
        lambda: arrays.sum_over_slabs(term, array, zero),
        lambda: control.fori_loop(0, n, add, zero),
    )
    return total.astype(array.dtype)


def bound(tensor: Dense, x: Array, whole: Array) -> Array:
    """An upper bound on max f that is tight when x stands well above the rest of the tensor.

    Write a unit vector as y = c·x + s·t with t ⊥ x, and expand f(y) one axis at a time, from the
    last. Let T_j be A with all but its first j axes contracted with x, and ν_j the norm of T_j as
    a map from t, on its last axis, to the other axes. Then

        f(y) ≤ λ c^d + d·residual·s + s Σ_(j≥2) ν_j c^(d−j) √(1 − c^(2(j−1))),

    and it remains to maximise over the angle. `whole` is the result of `gram`.
    """
    array, factor, n, order, dtype = tensor.array, tensor.factor, len(x), tensor.order, x.dtype
    away = jnp.eye(n, dtype=dtype) - jnp.outer(x, x)
    grams = [whole]

    def as_it_is() -> tuple[Array, Array, Array]:
        # The terms of first order in s add up to d·⟨residual, t⟩, symmetric array or not.
        part = arrays.times_last(array, x)
        return part * factor, _along(array, x) * factor, jnp.zeros((), dtype)

    def symmetrised() -> tuple[Array, Array, Array]:
        part = arrays.symmetric_product(array, factor, x)
        return part, _along(part, x), arrays.norm(array, factor)

    part, slope, unsymmetric = by_symmetry(tensor, as_it_is, symmetrised)
    while part.ndim > 1:
        grams.append(_gram(part))
        slope += _along(part, x)
        part = num.dot(part, x)
    slope, value = num.length(num.dot(away, slope + part)), num.dot(part, x)

    summed = dtype if order == 2 else jnp.float32
    drift = 1.1 * (num.rounding(n ** max(order - 2, 1), summed) + num.rounding(n, summed))
    size = jnp.sqrt(jnp.trace(whole) * (1 + 2 * drift))
    # Sym rounds relative to the whole array, of which its result may be a small part.
    moved = 1.1 * order * num.rounding(order * (n + 2 * order), dtype) * unsymmetric
    error = 1.1 * order * num.rounding(n, dtype) * size + moved
    longest = n ** max(order - 2, 1)
    lost = (2 * num.rounding(longest, dtype) + 16 * num.rounding(n, dtype)) * size**2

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
    return jnp.minimum(peak + excess, size * (1 + num.rounding(n, dtype)) + moved)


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


def _along(array: Array, x: Array) -> Array:
    """Contract every axis but the last with x."""
    while array.ndim > 1:
        array = arrays.times_first(array, x)
    return array
