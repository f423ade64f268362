"""A bound for a fourth cumulant whose unfolding is too large to form.

With C the covariance and φ = yyᵀ − C for each sample y, the cumulant along x is
mean ⟨φ, xxᵀ⟩² − 2(xᵀCx)². The φ of a block of samples have a Gram matrix that needs only the
products y·y', and its top eigenvalue bounds that block's part of the mean. Blocks are as large as
fits, since each one adds the noise of a matrix with n²/2 columns.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.linalg import leading, spectral
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.moments import Cumulant

_LEAST_ROWS, _MOST_ROWS = 1024, 18_000  # the most is 1.3 GB, of which the proof holds four


def bound(tensor: Cumulant) -> Array:
    """An upper bound on max f, for a scaled cumulant of order 4. Float32 is enough for it."""
    data, (total, n) = tensor.data.astype(jnp.float32), tensor.data.shape
    count = total if tensor.count is None else tensor.count
    blocks = -(-total // min(max(monomials.count(n, 2), _LEAST_ROWS), _MOST_ROWS))
    rows, step = -(-total // blocks), num.rounding(n + 2, jnp.float32)
    exact = num.dot(tensor.data.T, tensor.data) / jnp.asarray(count, tensor.dtype)
    # Any symmetric matrix may stand for C in φ: the wrong one only adds to the mean square.
    centre = ((exact + exact.T) / 2).astype(jnp.float32)
    size = num.length(centre, None)

    def add(block: Array, so_far: Array) -> Array:
        first = jnp.minimum(block * rows, total - rows)  # the last block overlaps the one before
        places = first + jnp.arange(rows)
        used = (places >= block * rows) & (places < count)
        y = jnp.where(used[:, None], lax.dynamic_slice_in_dim(data, first, rows), 0)
        products, lengths = num.dot(y, y.T), jnp.sum(y * y, axis=1)
        shift = jnp.sum(num.dot(y, centre) * y, axis=1) - jnp.sum(jnp.sum(centre**2, axis=0)) / 2
        gram = jnp.where(used[:, None] & used, products**2 - (shift[:, None] + shift), 0)
        top = leading.eigenpair(
            lambda v: num.dot(gram, v), used.astype(y.dtype), 3e-3, "lanczos"
        ).value
        # The rounding of the products and of the shifts, in the Frobenius norm.
        weighted = jnp.sqrt(jnp.sum(lengths * num.dot(products**2, lengths)))
        error = 3 * step * weighted + 2 * step**2 * jnp.sum(lengths**2)
        error += 6 * step * size * rows**0.5 * num.length(lengths + size)
        return so_far + (spectral.top_bound(gram, top, top / 50) + error).astype(tensor.dtype)

    mean = control.fori_loop(0, blocks, add, jnp.zeros((), tensor.dtype)) / count
    trace = jnp.trace(exact)
    least = trace - spectral.top_eigenvalue(trace * jnp.eye(n, dtype=trace.dtype) - exact)
    least -= (num.rounding(total, tensor.dtype) + 4 * num.eps(tensor.dtype)) * 1.01 * trace
    top = mean * (1 + num.rounding(blocks, tensor.dtype)) - 2 * jnp.maximum(least, 0) ** 2
    top += 8 * num.eps(tensor.dtype) * mean + 1e-30  # what float32 loses to underflow
    return jnp.where(tensor.factor > 0, spectral.or_infinity(top * tensor.factor), jnp.inf)
