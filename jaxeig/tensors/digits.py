"""How far a form may be from the caller's, whose float64 numbers a storage has rounded to float32.

A storage cannot remember that it did, since a new field would change its structure as a pytree. So
with float64 off, any storage may have. The allowances of a float32 proof cover that, except for a
subnormal number, which keeps few digits or none, and which a factor can magnify. Those of a float64
proof do not, so its storages are `marked`, and then the last digit of every number counts.

Sizes here are logarithms to base 2, since a storage may lie outside the range of its type. None
stands for no error at all, and adds nothing to the program.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeig._support import exponents
from jaxeig._support.pytree import replace
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor, Scaled, Sum
from jaxeig.tensors.blocks import Blocks, SparseBlocks
from jaxeig.tensors.conversions import convert
from jaxeig.tensors.cp import CP
from jaxeig.tensors.dense import Dense
from jaxeig.tensors.kernels import arrays
from jaxeig.tensors.mixed import Mixed
from jaxeig.tensors.moments import Cumulant, from_moments
from jaxeig.tensors.sparse import Sparse
from jaxeig.tensors.substitution import Substituted

_SINGLE = np.finfo(np.float32)


def marked[T](tree: T) -> T:
    """With each storage in it marked as one whose numbers were float32."""

    def mark(node: Any) -> Any:
        if not isinstance(node, AbstractTensor):
            return node
        children, layout = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
        return replace(jax.tree.unflatten(layout, marked(children)), _was_single=True)

    return jax.tree.map(mark, tree, is_leaf=lambda node: isinstance(node, AbstractTensor))


def is_marked(tensor: AbstractTensor) -> bool:
    return tensor._was_single


def allowance(tensor: AbstractTensor, factor: Array) -> Array:
    """How far the form of `ops.scaled(tensor, factor)` may be from factor times the caller's."""
    return ops.underflow(tensor, factor) + lost(tensor, factor)


def lost(tensor: AbstractTensor, factor: Array) -> Array | float:
    """The part of `allowance` that was lost before the solve."""
    factor = jnp.asarray(factor, tensor.dtype)
    return from_size(_times(of_form(lax.stop_gradient(tensor)), exponents.of(factor)))


def from_size(size: Array | None) -> Array | float:
    """The number, with room for the rounding of its logarithm."""
    return 0.0 if size is None else 1.01 * jnp.exp2(size)


def of_numbers(tensor: AbstractTensor, numbers: Array) -> Array | None:
    """How far each of these numbers of a storage may be from the caller's."""
    if not is_marked(tensor) and (jax.enable_x64.value or numbers.dtype != np.float32):
        return None
    exponent, least = exponents.of(numbers), _SINGLE.minexp - _SINGLE.nmant
    half_spacing = exponent - (_SINGLE.nmant + 1) if is_marked(tensor) else -np.inf
    moves = jnp.where(exponent < _SINGLE.minexp, least, half_spacing).astype(numbers.dtype)
    return jnp.where(exponents.peak(numbers, ()) > 0, moves, -np.inf)  # nothing is rounded to 0


@functools.singledispatch
def of_form(tensor: AbstractTensor) -> Array | None:
    """How far f may be from the caller's, on the sphere.

    By default that is the last digit of each entry, which a tensor of the caller's own needs only
    for its factors. Unless it is marked, `ops.underflow` gives up its subnormal entries altogether.
    """
    if not is_marked(tensor):
        return None
    if isinstance(tensor, Dense):  # whose symmetric part may be far smaller
        norm = arrays.norm(tensor.array, tensor.factor)
    else:
        norm = ops.norm(convert.pack(tensor)[0])
    least = _SINGLE.minexp - _SINGLE.nmant + tensor.order / 2 * _log_dim(tensor)
    return jnp.where(norm > 0, jnp.logaddexp2(jnp.log2(norm) - _SINGLE.nmant - 1, least), -np.inf)


@of_form.register(Sparse)
def _(tensor: Sparse) -> Array | None:
    # An entry with m orderings adds at most √m times itself.
    orderings = min(math.lgamma(tensor.order + 1) / math.log(2), tensor.order * _log_dim(tensor))
    return _times(_total(of_numbers(tensor, tensor.values)), orderings / 2)


@of_form.register(Mixed)
def _(tensor: Mixed) -> Array | None:
    return _total(of_numbers(tensor, tensor.values))


@of_form.register(CP)
def _(tensor: CP) -> Array | None:
    if (rows := _rows(tensor, tensor.factors)) is None:
        return None
    (moves, lengths), d = rows, tensor.order
    by_factors = _size(tensor.weights) + math.log2(d) + moves + _power(lengths, d - 1)
    return _total(_plus(by_factors, _times(of_numbers(tensor, tensor.weights), d * lengths)))


@of_form.register(Cumulant)
def _(tensor: Cumulant) -> Array | None:
    if (rows := _rows(tensor, tensor.data)) is None:
        return None
    # By Hölder's inequality, for each product of moments.
    d, products = tensor.order, from_moments(lambda j: 1.0, tensor.order, sign=1)
    move, length = (_total(d * each) - jnp.log2(tensor._count()) for each in rows)
    factor = _size(jnp.asarray(tensor.factor, tensor.dtype))
    return factor + math.log2(d * products) + (move + (d - 1) * length) / d


@of_form.register(Sum)
def _(tensor: Sum) -> Array | None:
    return _plus(of_form(tensor.left), of_form(tensor.right))


@of_form.register(Scaled)
def _(tensor: Scaled) -> Array | None:
    # A factor is never left subnormal. Its last digit moves f at most twice as far as the others.
    return _times(of_form(tensor.tensor), _size(tensor.factor) + is_marked(tensor) * math.log2(3))


@of_form.register(Substituted)
def _(tensor: Substituted) -> Array | None:
    if is_marked(tensor):  # like any result of `substitute`, it stands for its own entries
        return of_form.dispatch(AbstractTensor)(tensor)
    return _times(of_form(tensor.form), tensor.order / 2 * _total(2 * _size(tensor.basis)))


@of_form.register(Blocks)
def _(tensor: Blocks) -> Array | None:
    if not is_marked(tensor):
        return None
    repeats = isinstance(tensor, SparseBlocks) and not tensor.distinct
    count = math.log2(max(tensor.entries.size, 1)) / (1 if repeats else 2)
    return _times(of_numbers(tensor, ops.magnitude(tensor)), count + tensor.is_complex)


def _rows(tensor: AbstractTensor, rows: Array) -> tuple[Array, Array] | None:
    """For each row: how far it may be from the caller's, and a bound on the length of both."""
    if (moves := of_numbers(tensor, rows)) is None:
        return None
    moves, lengths = (_total(2 * each, 1) / 2 for each in (moves, _size(rows)))
    return moves, jnp.logaddexp2(moves, lengths)


def _size(array: Array) -> Array:
    fraction, exponent = exponents.split(jnp.asarray(array))
    return jnp.log2(jnp.abs(fraction)) + exponent


def _log_dim(tensor: AbstractTensor) -> float:
    return math.log2(tensor.dim)


def _power(size: Array, degree: int) -> Array:
    return degree * size if degree else jnp.zeros_like(size)


def _total(sizes: Any, axis: int | None = None) -> Any:
    if sizes is None or not sizes.size:
        return None
    return jax.nn.logsumexp(sizes * math.log(2), axis) / math.log(2)


def _plus(first: Array | None, second: Array | None) -> Array | None:
    return second if first is None else first if second is None else jnp.logaddexp2(first, second)


def _times(size: Array | None, factor: Any) -> Array | None:
    return None if size is None else size + factor
