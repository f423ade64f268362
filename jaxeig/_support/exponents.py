"""Numbers as a fraction and an integer exponent, for products that would leave the type's range.

XLA reads a subnormal number as zero in arithmetic and comparisons, so these read its bits.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

NONE = np.int32(-(2**24))  # lower than any exponent


def of(array: Array, axis: int | tuple[()] | None = ()) -> Array:
    """⌊log₂ |x|⌋ for each x, or for the largest along `axis`. It is 0 for zero."""
    info, bits = jnp.finfo(array.dtype), _largest_bits(array, axis)
    field, as_integer = (
        (each >> info.nmant).astype(jnp.int32) + (info.minexp - 1)
        for each in (bits, _bits(bits.astype(array.dtype)))
    )
    subnormal = as_integer + (info.minexp - info.nmant)
    return jnp.where(bits == 0, 0, jnp.where(field < info.minexp, subnormal, field))


def shift(array: Array, exponent: Array) -> Array:
    """array·2^exponent, which is exact unless the result is out of range."""
    info, bits = jnp.finfo(array.dtype), _bits(array)
    subnormal = (bits > 0) & (bits < 1 << info.nmant)
    signed = jnp.where(jnp.signbit(array), -bits, bits).astype(array.dtype)

    def moved(x: Array, exponent: Array) -> Array:
        # Both steps go the same way, so the first cannot leave the range unless the second does.
        half = exponent >> 1
        return x * power(half, x.dtype) * power(exponent - half, x.dtype)

    read = moved(signed * float(info.eps), exponent + info.minexp)
    return jnp.where(subnormal, read, moved(array, exponent))


def times(array: Array, factor: Array) -> Array:
    """array·factor, for a scalar factor, with subnormal entries read as they are."""
    fraction, exponent = split(jnp.asarray(factor, array.dtype))
    return shift(array, exponent) * fraction


def split(array: Array) -> tuple[Array, Array]:
    """Fractions of size in [1, 2), or zero, and the exponents that go with them."""
    exponent = of(array)
    return shift(array, -exponent), exponent


def power(exponent: Array, dtype: Any) -> Array:
    """2^exponent, which is zero below the range and the largest power of two above it."""
    info = jnp.finfo(dtype)
    field = jnp.clip(exponent, info.minexp - 1, info.maxexp - 1) - (info.minexp - 1)
    return lax.bitcast_convert_type(field.astype(f"int{info.bits}") << info.nmant, dtype)


def peak(array: Array, axis: int | tuple[()] | None = None) -> Array:
    """max |array|, which is zero only if all of it is: a subnormal number is rounded up."""
    bits, least = _largest_bits(array, axis), 1 << jnp.finfo(array.dtype).nmant
    return lax.bitcast_convert_type(jnp.where(bits > 0, jnp.maximum(bits, least), 0), array.dtype)


def joined(size: Array, exponent: Array) -> Array:
    """size·2^exponent for a size of order one, rounded up to a normal number unless it is zero."""
    least = float(jnp.finfo(size.dtype).tiny)
    return jnp.where(size == 0, 0, jnp.maximum(shift(size, exponent), least))


def _bits(array: Array) -> Array:
    """Integers in the order of |array|, with infinity and then NaN above all else."""
    integer = jnp.dtype(f"int{jnp.finfo(array.dtype).bits}")
    return lax.bitcast_convert_type(array, integer) & jnp.iinfo(integer).max


def _largest_bits(array: Array, axis: int | tuple[()] | None) -> Array:
    return _bits(array) if axis == () else jnp.max(_bits(array), axis, initial=0)
