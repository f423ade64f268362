"""From any storage to `Packed`: all of the tensor, or its core in a subspace."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig._support import numerics as num
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor, distinct_entries
from jaxeig.tensors.kernels import arrays, monomials
from jaxeig.tensors.packed import Packed

# A tensor known only by its contraction is expanded entry by entry up to this many entries.
_PROBED_ENTRIES = 2**14
_MOST_TERMS = 2048  # that are assumed to meet in one entry, inside a contraction that we cannot see


@functools.singledispatch
def can_pack(tensor: AbstractTensor) -> bool:
    """Whether `pack` costs little more than the memory of its result."""
    return isinstance(tensor, Packed) or tensor.dim**tensor.order <= _PROBED_ENTRIES


@functools.singledispatch
def pack(tensor: AbstractTensor) -> tuple[Packed, Array]:
    """The tensor as `Packed`, and a bound on the change in f on the sphere from rounding."""
    n, d, dtype = tensor.dim, tensor.order, tensor.dtype
    # Differentiating a form of degree d − 1 that many times leaves its coefficients.
    derivative = tensor.contract
    for _ in range(d - 1):
        derivative = jax.jacfwd(derivative)
    entries, error = arrays.pack(derivative(jnp.ones(n, dtype)) / float(math.factorial(d - 1)))
    packed = Packed(entries, d, n)
    error += num.rounding(min(monomials.count(n, d), _MOST_TERMS) + d**2, dtype) * ops.norm(packed)
    # One probe set the scale, and may have missed it. A bound would lose entries this small.
    peak = ops.magnitude(packed)
    return packed, error + jnp.where(peak < num.eps(dtype), 2 * n ** (d / 2) * peak, 0)


@pack.register(Packed)
def _(tensor: Packed) -> tuple[Packed, Array]:
    return tensor, jnp.zeros((), tensor.dtype)


@distinct_entries.register(AbstractTensor)
def _(tensor: AbstractTensor) -> Array:
    return pack(tensor)[0].entries


@functools.singledispatch
def can_project(tensor: AbstractTensor) -> bool:
    """Whether the storage has `project`."""
    return False


@functools.singledispatch
def project(tensor: AbstractTensor, basis: Array) -> tuple[Packed, Array]:
    """The core C = A(U, …, U) for a nearly orthonormal U of shape (n, r), and a remainder ρ.

    For every unit x, |f(x) − f_C(Uᵀx)| ≤ ρ, rounding included.
    """
    raise NotImplementedError
