"""The test tensors of Yang and Li (2019), as dense arrays in JAX's default float type.

Indices in the formulas run from 1 to n. An array of more than 2²⁸ entries (2 GiB in float64)
or 32 axes is refused.
"""

import collections
import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control, modes, programs
from jaxeig._support.checks import check_size
from jaxeig.tensors.dense import symmetrize
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.packed import Packed

__all__ = [
    "EXAMPLES",
    "arctan",
    "example",
    "fraction",
    "gaussian",
    "hilbert",
    "logarithm",
    "sparse_nonnegative",
]

_MAX_ENTRIES = 2**28
_MAX_ORDER = 32


@modes.standard
def hilbert(order: int, dim: int) -> Array:
    """Entries 1 / (i₁ + … + i_d − d + 1), of shape (dim,) * order.

    Example:
        >>> from jaxeig import gallery
        >>> gallery.hilbert(3, 2)[0, 0].tolist()
        [1.0, 0.5]
    """
    _shape(order, dim)
    return _outer_sum(np.arange(dim, dtype=float), order=order, reciprocal=True)


@modes.standard
def logarithm(order: int, dim: int) -> Array:
    """Entries Σ (−1)^i ln i, summed over the indices, of shape (dim,) * order.

    Example:
        >>> from jaxeig import gallery
        >>> round(float(gallery.logarithm(3, 2)[1, 1, 1]), 4)  # 3 ln 2
        2.0794
    """
    index, sign = _alternating(order, dim)
    return _outer_sum(sign * np.log(index), order=order)


@modes.standard
def arctan(order: int, dim: int) -> Array:
    """Entries Σ arctan((−1)^i i / n), summed over the indices, of shape (dim,) * order.

    Example:
        >>> from jaxeig import gallery
        >>> round(float(gallery.arctan(4, 2)[1, 1, 1, 1]), 4)
        3.1416
    """
    index, sign = _alternating(order, dim)
    return _outer_sum(np.arctan(sign * index / dim), order=order)


@modes.standard
def fraction(order: int, dim: int) -> Array:
    """Entries Σ (−1)^i / i, summed over the indices, of shape (dim,) * order.

    Example:
        >>> from jaxeig import gallery
        >>> gallery.fraction(2, 2).tolist()
        [[-2.0, -0.5], [-0.5, 1.0]]
    """
    index, sign = _alternating(order, dim)
    return _outer_sum(sign / index, order=order)


@modes.standard
def gaussian(key: Array, order: int, dim: int) -> Array:
    """The symmetric part of independent standard normal entries, of shape (dim,) * order.

    Example:
        >>> import jax
        >>> from jaxeig import gallery
        >>> gallery.gaussian(jax.random.key(0), 3, 4).shape
        (4, 4, 4)
    """
    return symmetrize(jax.random.normal(key, _shape(order, dim)))


@modes.standard
def sparse_nonnegative(key: Array, order: int, dim: int) -> Array:
    """The largest tenth of the symmetric part of uniform entries on [0, 1]; the rest are zero.

    The shape is (dim,) * order. Permutations of an entry stay together, so a little more than a
    tenth may be kept.

    Example:
        >>> import jax
        >>> from jaxeig import gallery
        >>> round(float((gallery.sparse_nonnegative(jax.random.key(0), 3, 20) > 0).mean()), 2)
        0.1
    """
    return _largest_tenth(Packed.from_dense(jax.random.uniform(key, _shape(order, dim))))


# The order, and the entries of the nondecreasing index tuples in lexicographic order.
# fmt: off
_ENTRIES = {
    "kolda-mayo": (3, [-0.1281, 0.0516, -0.0954, -0.1958, -0.1790,
                       -0.2676, 0.3251, 0.2513, 0.1773, 0.0338]),
    "nie-wang": (3, [0.0517, 0.3579, 0.5298, 0.7544, 0.2156,
                     0.3612, 0.3943, 0.0146, 0.6718, 0.9723]),
    "kofidis-regalia": (4, [0.2883, -0.0031, 0.1973, -0.2485, -0.2939,
                            0.3847, 0.2972, 0.1862, 0.0919, -0.3619,
                            0.1241, -0.3420, 0.2127, 0.2727, -0.3054]),
}
# Likewise, but the coefficients of the polynomial.
_COEFFICIENTS = {
    "jiang-ma-zhang": (4, [0.74694, -0.435103, 0.37089, 0.454945, -0.29883,
                           1.24733, 0.0657818, -0.795157, 0.714359, -0.397391,
                           1.0, 0.139751, 0.316264, -0.405544, 0.794869]),
}
# fmt: on

EXAMPLES = ("kolda-mayo", "nie-wang", "kofidis-regalia", "jiang-ma-zhang", "motzkin")
"""The names that `example` takes, in the order of Yang and Li's examples 1 to 5."""


@modes.standard
def example(name: str) -> Array:
    """One of five small tensors from the literature, in three dimensions.

    | name | order | max f | min f |
    | --- | --- | --- | --- |
    | kolda-mayo | 3 | 0.8729851 | −0.8729851 |
    | nie-wang | 3 | 2.1110232 | −2.1110232 |
    | kofidis-regalia | 4 | 0.8893220 | −1.0953517 |
    | jiang-ma-zhang | 4 | 1.0030610 | 0.3836777 |
    | motzkin (2‖x‖⁶ minus the Motzkin form) | 6 | 2 | 1 |

    Example:
        >>> from jaxeig import gallery
        >>> gallery.example("kofidis-regalia").shape
        (3, 3, 3, 3)
    """
    if name not in EXAMPLES:
        raise ValueError(f"there is no example named {name!r}; choose from {', '.join(EXAMPLES)}")
    order, numbers = (_ENTRIES | _COEFFICIENTS).get(name) or (6, _motzkin())
    entries = np.array(numbers)
    if name not in _ENTRIES:
        entries = entries / monomials.orderings(monomials.tuples(3, order))
    full = entries[monomials.of_flat_index(3, order)].reshape((3,) * order)
    return jnp.asarray(full, dtype=float)


def _motzkin() -> list[float]:
    """The coefficients of 2‖x‖⁶ − (x⁴y² + x²y⁴ + z⁶ − 3x²y²z²)."""
    terms = collections.Counter({"xxxxyy": -1, "xxyyyy": -1, "zzzzzz": -1, "xxyyzz": 3})
    for squares in itertools.product("xyz", repeat=3):
        terms["".join(sorted(squares * 2))] += 2
    return [float(terms["".join(m)]) for m in itertools.combinations_with_replacement("xyz", 6)]


def _shape(order: int, dim: int) -> tuple[int, ...]:
    order, dim = check_size(order, "order"), check_size(dim, "dim")
    if order > _MAX_ORDER or dim**order > _MAX_ENTRIES:
        raise ValueError(
            f"order {order} and dim {dim} are past the gallery's limit of 2^28 entries and "
            f"{_MAX_ORDER} axes; choose a smaller size, or a storage such as Hankel or CP"
        )
    return (dim,) * order


def _alternating(order: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """i and (−1)^i, for i from 1 to `dim`."""
    _shape(order, dim)
    index = np.arange(1.0, dim + 1)
    return index, (-1.0) ** index


@programs.jit
def _outer_sum(terms: Any, *, order: int, reciprocal: bool = False) -> Array:
    """s = terms[i₁] + … + terms[i_d], or 1/(1 + s). It compiles to one loop with no temporaries."""
    total = functools.reduce(jnp.add, (terms.reshape(-1, *[1] * axis) for axis in range(order)))
    return 1 / (1 + total) if reciprocal else total


@programs.jit
def _largest_tenth(tensor: Packed) -> Array:
    entries, order, dim = tensor.entries, tensor.order, tensor.dim
    counts = monomials.multiplicities(dim, order, entries.dtype)
    wanted = math.ceil(dim**order / 10)

    # Bisection finds the threshold far sooner than a sort would.
    def halve(step: Array, low: Array) -> Array:
        trial = low + (0.5**step).astype(low.dtype)
        return jnp.where(jnp.sum(jnp.where(entries >= trial, counts, 0)) >= wanted, trial, low)

    threshold = control.fori_loop(1, 41, halve, jnp.zeros((), entries.dtype))
    return Packed(jnp.where(entries >= threshold, entries, 0), order, dim).to_dense()
