"""The tables of `monomials.py` for several blocks of variables. The last block runs fastest."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig.tensors import blocks
from jaxeig.tensors.kernels import monomials

Degrees = tuple[int, ...]


def count(dims: Degrees, degrees: Degrees) -> int:
    return math.prod(map(monomials.count, dims, degrees, strict=True))


def weights(dims: Degrees, degrees: Degrees) -> np.ndarray:
    return functools.reduce(np.kron, map(monomials.weights, dims, degrees, strict=True))


def products(dims: Degrees, left: Degrees, right: Degrees) -> np.ndarray:
    index = np.zeros((1, 1), np.int32)
    for n, a, b in zip(dims, left, right, strict=True):
        rows, columns = monomials.tuples(n, a), monomials.tuples(n, b)
        part = monomials.rank([*rows.T[:, :, None], *columns.T[:, None, :]], n)
        part = np.broadcast_to(part, (len(rows), len(columns)))
        index = index[:, None, :, None] * monomials.count(n, a + b) + part[None, :, None, :]
        index = index.reshape(len(index) * len(rows), -1)
    return index


def moved(degrees: Degrees, block: int, change: int) -> Degrees:
    return tuple(d + change * (b == block) for b, d in enumerate(degrees))


def less(degrees: Degrees, part: Degrees) -> Degrees:
    return tuple(d - p for d, p in zip(degrees, part, strict=True))


def along(entries: Array, dims: Degrees, degrees: Degrees, block: int, power: int) -> Array:
    """Distinct entries, unfolded along one axis of a block, with a power of the weights."""
    rest = moved(degrees, block, -1)
    matrix = monomials.take(entries, products(dims, less(degrees, rest), rest))
    return matrix * (weights(dims, rest) ** power).astype(entries.real.dtype)[None]


def read(dims: Degrees, degrees: Degrees, z: Array) -> list[Array]:
    """Unit vectors whose z is near this one. That of a block which is not in z is constant."""
    entries = z / weights(dims, degrees).astype(z.real.dtype)
    return [
        blocks.leading_singular(along(entries, dims, degrees, block, 1))[1]
        if degrees[block]
        else jnp.full(size, size**-0.5, z.dtype)
        for block, size in enumerate(dims)
    ]
