"""Random starts from a hashed counter. `jax.random` costs far more, to run and to compile."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import numerics as num

# These keep neighbouring keys from sharing their streams.
_MULTIPLIERS = np.array([0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D, 0x27D4EB2F], np.uint32)
_ROUNDS = (16, 0x85EBCA6B), (13, 0xC2B2AE35)  # of Appleby's MurmurHash3


def seed_of(key: Any) -> Any:
    """One JAX random key of any kind, or None, as two plain integers."""
    if key is None:
        return np.zeros(2, np.uint32)
    dtype, shape = getattr(key, "dtype", np.dtype(object)), getattr(key, "shape", None)
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        key = jax.random.key_data(key)
    elif dtype != np.uint32 or shape not in ((2,), (4,)):
        raise TypeError("key must be one JAX random key, such as jax.random.key(0), or None")
    words = num.on_host(key) * _MULTIPLIERS[: len(key)]
    return words if len(key) == 2 else words[:2] + words[2:]


def normal(seed: Array, stream: Array | int, dim: int, width: int, dtype: Any) -> Array:
    """Nearly standard normal numbers of shape (dim, width), each the sum of a hash's four bytes.

    A row does not depend on `dim`.
    """
    bits = jnp.arange(dim * width, dtype=jnp.uint32).reshape(dim, width) + seed[0]
    for salt in (seed[1] + jnp.asarray(stream).astype(jnp.uint32), np.uint32(0x9E3779B9)):
        bits = _stirred(bits, 2) + salt
    bits = _stirred(bits, 1)
    bits ^= bits >> 15
    total = sum(((bits >> shift) & 255 for shift in (8, 16, 24)), bits & 255)
    return (total.astype(dtype) - 509.5) / 128


def fixed(size: int, dtype: Any, stream: Array | int = 0) -> Array:
    """Numbers of mean 0 and variance 1 that need no seed, each 0.54 or more in magnitude.

    Keeping away from zero leaves no coordinate axis without its share.
    """
    counter = jnp.arange(1, size + 1, dtype=jnp.uint32) + jnp.uint32(stream) * jnp.uint32(size)
    uniform = (_stirred(counter, 3) >> 8).astype(dtype) / 2**23 - 1
    return (uniform + jnp.where(uniform < 0, -2 / 3, 2 / 3).astype(dtype)) * (3 / math.sqrt(13))


def _stirred(bits: Array, rounds: int) -> Array:
    for shift, factor in (_ROUNDS * 2)[:rounds]:
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return bits
