"""Hankel tensors, contracted by FFT (Ding, Qi and Wei, 2015)."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import exponents, modes
from jaxeig._support import numerics as num
from jaxeig._support.checks import check_order
from jaxeig.tensors import ops, parameters
from jaxeig.tensors.base import AbstractTensor, batched
from jaxeig.tensors.conversions import convert
from jaxeig.tensors.cp import distinct_entries, project_rows
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.packed import Packed

_SLICE_ENTRIES = 2**22  # the most entries of the n × (d−1)n matrix that compression forms


class Hankel(AbstractTensor):
    """The tensor whose entry at (i₁, …, i_d) is generator[i₁ + … + i_d], counting from 0.

    Args:
        generator: shape (..., order·(n − 1) + 1). Leading axes are batch axes.
        order: d.

    Example:
        >>> import jax.numpy as jnp, jaxeig
        >>> hilbert = jaxeig.Hankel(1 / jnp.arange(1.0, 38.0), order=4)
        >>> hilbert.dim, round(float(jaxeig.solve(hilbert).value), 3)
        (10, 6.529)
    """

    _trainable = ("generator",)

    @modes.standard
    def __init__(self, generator: Any, order: int) -> None:
        self.order = check_order(order)
        self.generator = num.as_real(generator, "generator")
        size = self.generator.shape[-1] if self.generator.ndim else 0
        if size == 0 or (size - 1) % self.order:
            raise ValueError(
                f"generator has shape {self.generator.shape}; for order {order} in n dimensions "
                f"its last axis must have {order}·(n − 1) + 1 entries"
            )
        self.dim = (size - 1) // self.order + 1
        self.generator = parameters.held(generator, self.generator)

    @batched
    def contract(self, x: Array) -> Array:
        return ops.contract_block(self, x)


class Transformed(Hankel):
    """`Hankel`, with the `spectrum` of its generator and the correlations that it gives."""

    def __init__(self, generator: Array, order: int) -> None:
        super().__init__(generator, order)
        self.spectrum = jnp.fft.rfft(self.generator, self.period())

    def span(self, degree: int) -> int:
        """How many values a sum of `degree` indices can take."""
        return degree * (self.dim - 1) + 1

    def period(self) -> int:
        return _smooth_length(self.span(self.order))

    def correlate(self, spectrum: Array, x: Array, copies: int = 1) -> Array:
        """s ↦ Σₜ g[s + t]·y[t], where y is `copies` of x convolved and g has this spectrum."""
        period = self.period()
        return jnp.fft.irfft(spectrum * jnp.conj(jnp.fft.rfft(x, period)) ** copies, period)

    def transform_error(self) -> float:
        """The error of each entry of a correlation by FFT, relative to ‖g‖·‖y‖ (Percival, 2003)."""
        return 8 * (math.log2(self.period()) + 1) * num.eps(self.dtype)

    def shares(self, degree: int) -> tuple[Array, float]:
        """The share of the index tuples of this length that has each sum, and its error."""
        uniform = jax.lax.optimization_barrier(jnp.full(self.dim, 1 / self.dim, self.dtype))
        shares = jnp.fft.irfft(jnp.fft.rfft(uniform, self.period()) ** degree, self.period())
        error = self.transform_error() * max(degree, 1) / self.dim ** min(degree / 2, 1)
        return shares[: self.span(degree)], error


@ops.ready.register(Hankel)
def transformed(tensor: Hankel) -> Transformed:
    return (
        tensor if isinstance(tensor, Transformed) else Transformed(tensor.generator, tensor.order)
    )


@ops.ranks.register(Hankel)
def _(tensor: Hankel) -> list[int]:
    return [1]


@ops.magnitude.register(Hankel)
def _(tensor: Hankel) -> Array:
    return exponents.peak(tensor.generator)


@ops.scaled.register(Hankel)
def _(tensor: Hankel, factor: Array) -> Hankel:
    return Hankel(tensor.generator * factor, tensor.order)


@ops.contract_block.register(Hankel)
def _(tensor: Hankel, xs: Array) -> Array:
    # The sums inside a transform can overflow where its result would not.
    scale = num.power_of_two(jax.lax.stop_gradient(jnp.max(jnp.abs(tensor.generator))))
    return ops.contract_block(ops.ready(ops.scaled(tensor, 1 / scale)), xs) * scale


@ops.column_size.register(Hankel)
def _(tensor: Hankel) -> int:
    return 3 * _smooth_length(tensor.order * (tensor.dim - 1) + 1)


@ops.apply.register(Hankel)
def _(tensor: Hankel, v: Array) -> Array:
    tensor = transformed(tensor)

    def sums(degree: int) -> Array:
        return sum(jnp.indices((tensor.dim,) * degree, jnp.int32, sparse=True), jnp.int32(0))

    diagonals = jax.ops.segment_sum(v.ravel(), sums(v.ndim).ravel(), tensor.span(v.ndim))
    return tensor.correlate(tensor.spectrum, diagonals)[sums(tensor.order - v.ndim)]


@ops.norm.register(Hankel)
def _(tensor: Hankel) -> Array:
    shares, error = transformed(tensor).shares(tensor.order)
    square = jnp.sum(jnp.maximum(shares - error, 0) * tensor.generator**2)
    return jnp.sqrt(square) * tensor.dim ** (tensor.order / 2)


@convert.can_pack.register(Hankel)
def _(tensor: Hankel) -> bool:
    return True


@convert.pack.register(Hankel)
def _(tensor: Hankel) -> tuple[Packed, Array]:
    n, d = tensor.dim, tensor.order
    sums = (jnp.asarray(monomials.tuples(n, half).sum(1, np.int32)) for half in monomials.halves(d))
    rows, columns = jax.lax.optimization_barrier(tuple(sums))
    table = monomials.take(tensor.generator, rows[:, None] + columns[None, :])
    return Packed(distinct_entries(table, n, d), d, n), jnp.zeros((), tensor.dtype)


@convert.can_project.register(Hankel)
def _(tensor: Hankel) -> bool:
    return tensor.dim * ((tensor.order - 1) * (tensor.dim - 1) + 1) <= _SLICE_ENTRIES


@convert.project.register(Hankel)
def _(tensor: Hankel, basis: Array) -> tuple[Packed, Array]:
    tensor = transformed(tensor)
    (n, rank), d, period = basis.shape, tensor.order, tensor.period()
    waves = jnp.conj(jnp.fft.fft(basis.T, period))
    left, right = (monomials.powers(waves, half) for half in monomials.halves(d))
    table = num.dot(left * jnp.fft.fft(tensor.generator, period), right.T).real / period
    slack = num.rounding(2 * period, tensor.dtype) + (d + 1) * tensor.transform_error()
    peak = jnp.max(jnp.sum(jnp.abs(basis), axis=0))
    error = slack * num.length(tensor.generator) * peak ** (d - 1) * rank ** (d / 2)

    # The slices of A along one axis, with equal ones merged, have the same Gram matrix.
    shares = jnp.add(*tensor.shares(d - 1))
    index = jnp.arange(n, dtype=jnp.int32)[:, None] + jnp.arange(len(shares), dtype=jnp.int32)
    slices = monomials.take(tensor.generator, index) * jnp.sqrt(shares)
    _, moves, lengths = project_rows(slices.T, basis)
    lost = num.length(moves) + rank * num.rounding(n, tensor.dtype) * num.length(lengths)
    # Replace x by UUᵀx in one argument after another. The 2 covers ‖U‖ > 1 and rounding.
    remainder = 2 * (d * lost * n ** ((d - 1) / 2) + error)
    return Packed(distinct_entries(table, rank, d), d, rank), remainder


@ops.ranks.register(Transformed)
def _(tensor: Transformed) -> list[int]:
    return [1, 1]


@ops.contract_block.register(Transformed)
def _(tensor: Transformed, xs: Array) -> Array:
    # A gather, not a slice: through a slice, a LAPACK call further on can impose its
    # column-major layout on the transforms, which then fail on a CPU.
    full = tensor.correlate(tensor.spectrum, xs.T, tensor.order - 1)
    return jnp.take(full, jnp.arange(tensor.dim, dtype=jnp.int32), axis=-1, mode="clip").T


@functools.cache
def _smooth_length(size: int) -> int:
    """A length of at least `size` that an FFT is quick on."""
    from scipy.fft import next_fast_len

    return next_fast_len(size, real=True)
