"""Hankel tensors, contracted by FFT (Ding, Qi and Wei, 2015)."""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig import _control as control
from jaxeig import _numerics as num
from jaxeig.tensors import estimates, monomials
from jaxeig.tensors.base import AbstractTensor, check_size
from jaxeig.tensors.cp import distinct_entries, project_rows
from jaxeig.tensors.packed import Packed

_POWER_STEPS = 12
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

    def __init__(self, generator: Any, order: int) -> None:
        self.order = check_size(order, "order")
        self.generator = num.as_real(generator, "generator")
        size = self.generator.shape[-1] if self.generator.ndim else 0
        if size == 0 or (size - 1) % self.order:
            raise ValueError(
                f"generator has shape {self.generator.shape}; for order {order} in n dimensions "
                f"its last axis must have {order}·(n − 1) + 1 entries"
            )
        self.dim = (size - 1) // self.order + 1

    def contract(self, x: Array) -> Array:
        return self._contract_block(x)

    def _ranks(self) -> list[int]:
        return [1]

    def _magnitude(self) -> Array:
        return estimates.largest(self.generator)

    def _times(self, factor: Array) -> Hankel:
        return Transformed(self.generator * factor, self.order)

    def _contract_block(self, xs: Array) -> Array:
        # The sums inside a transform can overflow where its result would not.
        scale = num.power_of_two(jax.lax.stop_gradient(jnp.max(jnp.abs(self.generator))))
        return self._times(1 / scale)._contract_block(xs) * scale

    def _column_size(self) -> int:
        return 3 * self._period()

    def _apply(self, v: Array) -> Array:
        def sums(degree: int) -> Array:
            return sum(jnp.indices((self.dim,) * degree, sparse=True), jnp.zeros((), int))

        diagonals = jax.ops.segment_sum(v.ravel(), sums(v.ndim).ravel(), self._span(v.ndim))
        return self._correlate(self._spectrum(), diagonals)[sums(self.order - v.ndim)]

    def _guesses(self, key: Array, count: int) -> Array:
        """A constant, waves at the generator's strongest frequencies, and bumps at its peaks."""
        places = jnp.arange(self.dim, dtype=self.dtype)[:, None]
        spectrum = self._spectrum()
        strong = estimates.leading(jnp.abs(spectrum), count // 2)
        turns = places * (strong.astype(self.dtype) / self._period())
        waves = jnp.cos(2 * math.pi * turns + jnp.angle(spectrum[strong]) / self.order)
        heavy = estimates.leading(jnp.abs(self.generator), (count - 1) // 4)
        bumps = jnp.exp(-2 * jnp.abs(places - heavy.astype(self.dtype) / self.order))
        bumps *= jnp.sign(self.generator[heavy])
        return jnp.concatenate([jnp.ones_like(places), waves, bumps], axis=1)

    def _norm(self) -> Array:
        shares, error = self._shares(self.order)
        square = jnp.sum(jnp.maximum(shares - error, 0) * self.generator**2)
        return jnp.sqrt(square) * self.dim ** (self.order / 2)

    def _bound(self, x: Array) -> Array:
        bound = self._schur_bound()
        if self.order > 1:
            # f is the mean of Ĝ·X̂^d over the frequencies, and |X̂| ≤ √n has mean square 1.
            error = self._transform_error() * jnp.sum(jnp.abs(self.generator))
            peak = jnp.max(jnp.abs(self._spectrum())) + error
            bound = jnp.minimum(bound, peak * self.dim ** (self.order / 2 - 1))
        return bound * (1 + num.rounding(16, self.dtype))

    def _can_pack(self) -> bool:
        return True

    def _pack(self) -> tuple[Packed, Array]:
        n, d = self.dim, self.order
        sums = (jnp.asarray(monomials.tuples(n, half).sum(axis=1)) for half in monomials.halves(d))
        rows, columns = jax.lax.optimization_barrier(tuple(sums))
        table = monomials.take(self.generator, rows[:, None] + columns[None, :])
        return Packed(distinct_entries(table, n, d), d, n), jnp.zeros((), self.dtype)

    def _can_project(self) -> bool:
        return self.dim * self._span(self.order - 1) <= _SLICE_ENTRIES

    def _project(self, basis: Array) -> tuple[Packed, Array]:
        (n, rank), d, period = basis.shape, self.order, self._period()
        waves = jnp.conj(jnp.fft.fft(basis.T, period))
        left, right = (monomials.powers(waves, half) for half in monomials.halves(d))
        table = num.dot(left * jnp.fft.fft(self.generator, period), right.T).real / period
        slack = num.rounding(2 * period, self.dtype) + (d + 1) * self._transform_error()
        peak = jnp.max(jnp.sum(jnp.abs(basis), axis=0))
        error = slack * num.length(self.generator) * peak ** (d - 1) * rank ** (d / 2)

        # The slices of A along one axis, with equal ones merged, have the same Gram matrix.
        shares = jnp.add(*self._shares(d - 1))
        index = jnp.arange(n)[:, None] + jnp.arange(len(shares))
        slices = monomials.take(self.generator, index) * jnp.sqrt(shares)
        _, moves, lengths = project_rows(slices.T, basis)
        lost = num.length(moves) + rank * num.rounding(n, self.dtype) * num.length(lengths)
        # Replace x by UUᵀx in one argument after another. The 2 covers ‖U‖ > 1 and rounding.
        remainder = 2 * (d * lost * n ** ((d - 1) / 2) + error)
        return Packed(distinct_entries(table, rank, d), d, rank), remainder

    def _span(self, degree: int) -> int:
        """How many values a sum of `degree` indices can take."""
        return degree * (self.dim - 1) + 1

    def _period(self) -> int:
        return _smooth_length(self._span(self.order))

    def _spectrum(self) -> Array:
        return jnp.fft.rfft(self.generator, self._period())

    def _correlate(self, spectrum: Array, x: Array, copies: int = 1) -> Array:
        """s ↦ Σₜ g[s + t]·y[t], where y is `copies` of x convolved and g has this spectrum."""
        period = self._period()
        return jnp.fft.irfft(spectrum * jnp.conj(jnp.fft.rfft(x, period)) ** copies, period)

    def _transform_error(self) -> float:
        """The error of each entry of a correlation by FFT, relative to ‖g‖·‖y‖ (Percival, 2003)."""
        return 8 * (math.log2(self._period()) + 1) * num.eps(self.dtype)

    def _shares(self, degree: int) -> tuple[Array, float]:
        """The share of the index tuples of this length that has each sum, and its error."""
        uniform = jax.lax.optimization_barrier(jnp.full(self.dim, 1 / self.dim, self.dtype))
        shares = jnp.fft.irfft(jnp.fft.rfft(uniform, self._period()) ** degree, self._period())
        error = self._transform_error() * max(degree, 1) / self.dim ** min(degree / 2, 1)
        return shares[: self._span(degree)], error

    def _schur_bound(self) -> Array:
        """Schur's test on the unfolding of |A|, whose rows depend only on the sum of an index."""
        sizes = jnp.abs(self.generator)
        spectrum = jnp.fft.rfft(sizes, self._period())
        error = self._transform_error() * num.length(sizes)
        rows, columns = (jnp.add(*self._shares(half)) for half in monomials.halves(self.order))

        def above(weights: Array, size: int) -> Array:
            return self._correlate(spectrum, weights)[:size] + error * num.length(weights)

        def step(v: Array, _: None) -> tuple[Array, Array]:
            image = above(rows * above(columns * v, len(rows)), len(columns))
            top = jnp.max(image)
            return image / jnp.where(top > 0, top, 1) + num.eps(v.dtype) ** 0.5, jnp.max(image / v)

        _, squares = control.scan(step, jnp.ones_like(columns), None, _POWER_STEPS)
        return jnp.sqrt(jnp.min(squares)) * self.dim ** (self.order / 2)


class Transformed(Hankel):
    """`Hankel`, together with the `spectrum` of its generator, so that a loop does not redo it."""

    def __init__(self, generator: Array, order: int) -> None:
        super().__init__(generator, order)
        self.spectrum = super()._spectrum()

    def _ranks(self) -> list[int]:
        return [1, 1]

    def _spectrum(self) -> Array:
        return self.spectrum

    def _contract_block(self, xs: Array) -> Array:
        # A gather, not a slice: through a slice, a LAPACK call further on can impose its
        # column-major layout on the transforms, which then fail on a CPU.
        full = self._correlate(self.spectrum, xs.T, self.order - 1)
        return jnp.take(full, jnp.arange(self.dim), axis=-1, mode="clip").T


@functools.cache
def _smooth_length(size: int) -> int:
    """A length of at least `size` that an FFT is quick on."""
    from scipy.fft import next_fast_len

    return next_fast_len(size, real=True)
