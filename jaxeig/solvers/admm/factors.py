"""What the ADMM needs of X = U ⊗ W, computed from the factors without forming X.

U and W are symmetric arrays of orders k and l, flattened in full. A permutation of X's indices
matters only through the number j of indices that it swaps between the two factors, so
Sym(X) is a mixture of min(k, l) + 1 arrangements, with hypergeometric weights.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxeig._support import numerics as num
from jaxeig.tensors.kernels import monomials


class Coordinates:
    """The isometry between packed vectors and flattened symmetric arrays of one order."""

    def __init__(self, dim: int, degree: int, dtype: jnp.dtype) -> None:
        self.dim, self.degree, self.size = dim, degree, monomials.count(dim, degree)
        if degree > 1:
            # The barrier keeps the table out of the program's constants.
            axis = lax.optimization_barrier(jnp.arange(dim, dtype=jnp.int32))
            self.index = monomials.rank(jnp.ix_(*[axis] * degree), dim).ravel()
            self.scale = 1 / jnp.sqrt(self._collect(jnp.ones(dim**degree, dtype)))

    def expand(self, packed: Array) -> Array:
        return monomials.take(packed * self.scale, self.index) if self.degree > 1 else packed

    def pack(self, full: Array) -> Array:
        """The packed vector of the symmetric part of `full`."""
        return self._collect(full) * self.scale if self.degree > 1 else full

    def _collect(self, full: Array) -> Array:
        return jax.ops.segment_sum(full, self.index, self.size, mode="promise_in_bounds")


def mixture(
    plain: Array,
    symmetric: Array,
    us: Array,
    ws: Array,
    v: Array,
    dim: int,
    orders: tuple[int, int],
) -> Array:
    """Σₛ (plainₛ Xₛ + symmetricₛ Sym Xₛ) · v, up to the order of its indices.

    Shapes: `plain` and `symmetric` (s,), `us` (s, n^k), `ws` (s, n^l), v (n^l,) → (n^k,).
    """
    shares = _shares(*orders)
    total = num.dot((plain + shares[0] * symmetric) * num.dot(ws, v), us)
    for j, share in enumerate(shares[1:], 1):
        count, swapped = len(us), dim**j
        factors = us.reshape(count, swapped, -1), v.reshape(swapped, -1)
        part = jnp.einsum(
            "s,sja,jk,sbk->ab",
            share * symmetric,
            *factors,
            ws.reshape(count, swapped, -1),
            precision=num.HIGHEST,
            optimize="optimal",
        )
        total += part.ravel()
    return total


def asymmetry(u: Array, w: Array, x: Array, orders: tuple[int, int]) -> Array:
    """‖X − Sym X‖ for unit factors. Any unit x gives the same number; X's own is most accurate.

    The square is the mean of 1 − ⟨UUᵀ, WWᵀ⟩, with the factors as matrices of n^j rows. Taken
    as it stands that loses half the digits, so the part along x^⊗j is cancelled by hand.
    """
    total, along = jnp.zeros((), x.dtype), jnp.ones(1, x.dtype)
    for share in _shares(*orders)[1:]:
        along = jnp.outer(along, x).ravel()
        (r, b, e), (s, c, f) = (_split(y.reshape(len(along), -1), along) for y in (u, w))
        if len(along) ** 2 < r.shape[1] * s.shape[1]:
            overlap = jnp.sum(num.dot(r, r.T) * num.dot(s, s.T))
        else:
            overlap = jnp.sum(num.dot(r.T, s) ** 2)
        total += share * (e + f - e * f - 2 * jnp.sum(b * c) - overlap)
    return num.root(total)


def symmetric_norm(us: Array, ws: Array, dim: int, orders: tuple[int, int]) -> Array:
    """‖Sym Σₛ usₛ ⊗ wsₛ‖, for a few terms."""
    ones = jnp.ones(len(us), us.dtype)
    images = jax.vmap(lambda w: mixture(0 * ones, ones, us, ws, w, dim, orders))(ws)
    return num.root(jnp.sum(us * images))


def asymmetric_part(left: Array, u: Array, right: Array, w: Array, dim: int, order: int) -> Array:
    """X − Sym X as a packed unfolding, for order 3 or 4, given each factor packed and in full.

    It gathers whole rows, and so fuses into one pass over the matrix that it is added to.
    """
    take, (i, j) = monomials.take, monomials.tuples(dim, 2).T
    weights = monomials.weights(dim, 2).astype(left.dtype)
    square = w.reshape(dim, dim)
    a, b = lax.optimization_barrier((take(square, i).T * weights, take(square, j).T))
    if order == 3:
        first, second = lax.optimization_barrier((take(u, j), take(u, i) * weights))
        swapped = a * first + b * second
    else:
        swapped = weights[:, None] * (take(a, i) * take(b, j) + take(b, i) * take(a, j))
    return (2 * jnp.outer(left, right) - swapped) / 3


def direction(rows: Array) -> Array:
    """x, from a symmetric array near ±x^⊗k given as a matrix of n rows: its leading left vector.

    Each product with the Gram matrix cuts the error by the square of the distance from rank one.
    """
    heaviest = num.argmax(jnp.sum(rows * rows, axis=1))
    x = num.dot(rows, rows[heaviest])
    return num.unit(num.dot(rows, num.dot(x, rows)))


def power(x: Array, degree: int) -> Array:
    """x^⊗degree, flattened."""
    return functools.reduce(jnp.kron, [x] * degree, jnp.ones(1, x.dtype))


def _shares(rows: int, columns: int) -> list[float]:
    """For each j, the fraction of all permutations that swap j indices between the factors."""
    ways = [math.comb(rows, j) * math.comb(columns, j) for j in range(min(rows, columns) + 1)]
    return [count / sum(ways) for count in ways]


def _split(matrix: Array, along: Array) -> tuple[Array, Array, Array]:
    """For matrix = along·hᵀ + R with alongᵀR = 0: R, R·h and ‖R‖²."""
    head = num.dot(along, matrix)
    rest = matrix - jnp.outer(along, head)
    return rest, num.dot(rest, head), jnp.sum(rest * rest)
