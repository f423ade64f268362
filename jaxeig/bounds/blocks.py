"""Cheap bounds on a product of spheres: the norm of any unfolding is at least max |A(u)|."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig.linalg import lapack, spectral
from jaxeig.tensors import blocks, ops
from jaxeig.tensors.blocks import Blocks, DenseBlocks, SparseBlocks
from jaxeig.tensors.kernels import monomials

_MAX_GRAM = 1024  # the most rows of an unfolding along several axes
_POWER_STEPS = 12
_MAX_CUTS, _CUT_ENTRIES = 512, 2**18  # that are compared, and their entries in all


@functools.singledispatch
def unfolding_bound(tensor: Blocks, slack: Array) -> Array:
    """The least of the bounds from some unfoldings, each within `slack` of what it aims at."""
    raise NotImplementedError


@unfolding_bound.register(DenseBlocks)
def _(tensor: DenseBlocks, slack: Array) -> Array:
    array = tensor.entries
    stacks = [matrices for _, matrices in blocks.unfoldings(array)]
    if array.ndim == 2:
        stacks = [array[None]]
    if array.ndim > 3 and min(blocks.halved(array).shape) <= _MAX_GRAM:
        stacks.append(blocks.halved(array)[None])

    norms = jax.vmap(_norm_bound, (0, None))
    return jnp.min(jnp.concatenate([norms(matrices, slack) for matrices in stacks]))


def _norm_bound(matrix: Array, slack: Array) -> Array:
    matrix = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    if jnp.iscomplexobj(matrix):
        matrix = jnp.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
    estimate = jnp.sqrt(jnp.abs(lapack.eigvalsh(num.dot(matrix, matrix.T))[-1]))
    return spectral.singular_bound(matrix, estimate, slack)


def cuts(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Sets of half of the axes, as many as are affordable: every second axis, then all in turn."""
    order, size = len(shape), math.prod(shape)
    halves = itertools.combinations(range(order), order // 2)
    listed = itertools.chain([tuple(range(1, order, 2))], halves)
    found = []
    for axes in itertools.islice(listed, min(_MAX_CUTS, _CUT_ENTRIES // size) * (order > 3)):
        rest = tuple(axis for axis in range(order) if axis not in axes)
        found.append(min((math.prod(shape[a] for a in side), side) for side in (axes, rest)))
    # They are padded to one shape, so those that are far from square are left out.
    most = max((rows for rows, _ in found), default=0)
    return list(dict.fromkeys(side for rows, side in found if 4 * rows >= most))


def cut_bound(array: Array, slack: Array) -> Array:
    """The norm of the unfolding along the most promising of `cuts`."""
    shape = np.array(array.shape)
    inside = np.array([[axis in cut for axis in range(array.ndim)] for cut in cuts(array.shape)])
    sizes = np.stack([np.where(inside, shape, 1), np.where(inside, 1, shape)], axis=1)
    strides = np.where(sizes > 1, np.cumprod(sizes, axis=2) // sizes, 0).astype(np.int32)
    blank = jnp.zeros(sizes.prod(axis=2).max(axis=0), array.dtype)
    below = (array.size // np.cumprod(shape)).astype(np.int32)
    digits = lax.iota(np.int32, array.size) // below[:, None] % shape.astype(np.int32)[:, None]

    def unfolding(strides: Array) -> Array:
        places = tuple(jnp.sum(strides[:, :, None] * digits, axis=1, dtype=np.int32))
        return blank.at[places].set(array.ravel(), unique_indices=True, mode="promise_in_bounds")

    def schatten(_: None, strides: Array) -> tuple[None, Array]:
        """The eighth power of the Schatten 8-norm, which ranks them nearly as their norms do."""
        matrix = unfolding(strides) / num.length(abs(array), None)
        gram = num.dot(matrix, matrix.conj().T)
        return None, jnp.sum(blocks.squared(num.dot(gram, gram)))

    best = num.argmax(-control.scan(schatten, None, strides)[1])
    return _norm_bound(unfolding(jnp.asarray(strides)[best]), slack)


@unfolding_bound.register(SparseBlocks)
def _(tensor: SparseBlocks, slack: Array) -> Array:
    """Collatz–Wielandt on |U||U|ᵀ, for the unfolding U along each axis. No entry is repeated."""
    sizes, count = jnp.abs(tensor.entries), len(tensor.entries)
    columns = list(tensor.indices.T)
    eps, used = num.eps(tensor.dtype), (sizes != 0).astype(jnp.int32)
    bound = spectral.frobenius_bound(sizes) * (1 + 4 * eps)

    def along(axis: int) -> Array:
        rows, size = columns[axis], tensor.shape[axis]
        fibres = blocks.numbered(columns[:axis] + columns[axis + 1 :] or [0 * rows])

        def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x, best = carry
            across = monomials.add_up(sizes * monomials.take(x, rows), fibres, count)
            image = monomials.add_up(sizes * monomials.take(across, fibres), rows, size)
            # The floor keeps x positive, and what underflows far below the rounding.
            following = jnp.maximum(image / num.power_of_two(jnp.max(image)), 1e-6)
            return following, jnp.minimum(best, jnp.max(image / x))

        # Equal terms round alike, so these sums get the worst case.
        terms = jnp.max(monomials.add_up(used, rows, size))
        terms += jnp.max(monomials.add_up(used, fibres, count))
        rounding = jnp.exp((terms.astype(tensor.dtype) / 2 + 12) * eps)
        start = jnp.ones(size, tensor.dtype), jnp.asarray(jnp.inf, tensor.dtype)
        return jnp.sqrt(control.fori_loop(0, _POWER_STEPS, step, start)[1]) * rounding

    return spectral.or_infinity(functools.reduce(jnp.fmin, map(along, range(tensor.order)), bound))


def asymmetry(tensor: Blocks) -> Array:
    """An upper bound on ‖A − Sym A‖_F, for a cubical array whose entries are of order one."""
    array, order = tensor.to_dense(), tensor.order
    swaps = (jnp.sum(blocks.squared(array - array.swapaxes(a, a + 1))) for a in range(order - 1))
    worst = jnp.sqrt(functools.reduce(jnp.maximum, swaps, jnp.zeros((), tensor.dtype)))
    # Every permutation is a product of at most C(d, 2) swaps of neighbouring axes.
    return 1.01 * (order * (order - 1) // 2) * worst


def is_symmetric(tensor: Blocks, distance: Array) -> Array:
    """Whether an `asymmetry` is no more than rounding."""
    swaps = tensor.order * (tensor.order - 1) // 2
    return ~(distance > 8 * swaps * num.eps(tensor.dtype) * ops.norm(tensor))
