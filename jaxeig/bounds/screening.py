"""For a small quartic: a rough bound, and a test of whether a multiplier could prove x.

The closed-form multiplier proves about one Gaussian tensor in a thousand, and costs more than the
search. It changes the unfolding only in rows or columns that involve x. So if the unfolding
exceeds f(x) on the vectors orthogonal to x, it cannot prove x, and need not be formed.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxeig._support import control, noise
from jaxeig._support import numerics as num
from jaxeig.bounds import unfolding
from jaxeig.linalg import spectral
from jaxeig.tensors import ops
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.packed import Unfolded, slice_gram

_CHEBYSHEV_STEPS = 12


def rough_bound(tensor: Unfolded) -> Array:
    """An upper bound on max |f|.

    With G the Gram matrix of the slices, |f(x)|² ≤ xᵀGx. Take m·I out of G, for m the mean of its
    eigenvalues: what is left has no eigenvalue above the root of its square's Frobenius norm.
    """
    n, dtype, norm, gram = tensor.dim, tensor.dtype, ops.norm(tensor), slice_gram(tensor)
    mean = norm**2 / n
    rest = gram - mean * jnp.eye(n, dtype=dtype)
    # The norm of its square sums eighth powers of the entries, which could underflow.
    unit = num.power_of_two(num.length(rest, None))
    fourth = spectral.frobenius_bound(_product(rest / unit, rest / unit))
    fourth += num.rounding(n, dtype) * spectral.frobenius_bound(rest / unit) ** 2
    lost = num.rounding(monomials.count(n, tensor.order - 1) + 4, dtype) * 1.01 * norm**2
    bound = jnp.sqrt(mean + unit * jnp.sqrt(fourth) + lost) * (1 + 4 * num.eps(dtype))
    # Where a sum of storages cancels, fourth powers may underflow.
    bound += jnp.where(jnp.any(tensor.entries != 0), n * float(jnp.finfo(dtype).tiny) ** 0.25, 0)
    return spectral.or_infinity(bound)


@control.members_last
def _product(left: Array, right: Array) -> Array:
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def floor(tensor: Unfolded, x: Array, value: Array) -> Array:
    """At most the top eigenvalue of both aligned multipliers, from one symmetric W with Wx = 0."""
    n, dtype, norm = tensor.dim, tensor.dtype, ops.norm(tensor)
    weights = monomials.weights(n, 2).astype(dtype)
    first, second = monomials.tuples(n, 2).T
    index = monomials.products(n, 1, 1)

    def away(w: Array) -> Array:
        along = jnp.sum(monomials.take(w / weights, index) * x, axis=1)
        along -= jnp.sum(along * x) / 2 * x
        pairs = (monomials.take(u, places) for places in (first, second) for u in (along, x))
        a, b, c, d = pairs
        return w - weights * (a * d + b * c)

    # Chebyshev's recurrence damps the spectrum from about its lower end up to the value.
    lowest = -2.2 * norm / math.sqrt(len(weights))
    centre, radius = (value + lowest) / 2, jnp.abs(value - lowest) / 2

    def step(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        w, before = away(carry[0]), carry[1]
        image = num.dot(tensor.matrix, w)
        return 2 * (image - centre * w) / radius - before, w, image

    start = noise.fixed(len(weights), dtype)
    _, w, image = control.fori_loop(0, _CHEBYSHEV_STEPS, step, (start, 0 * start, 0 * start))
    square, trace = jnp.sum(w * w), jnp.sum(jnp.where(first == second, w, 0))
    # The second multiplier moves the mean of f into the identity.
    shifted = unfolding.mean(tensor.matrix, n, 4) * (square - trace**2) / 3
    return (jnp.sum(w * image) + jnp.minimum(shifted, 0)) / square
