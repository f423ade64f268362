"""Elastic and piezoelectric tensors from their Voigt matrices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import modes
from jaxeig._support import numerics as num
from jaxeig._support.checks import check_choice

_PLACE = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]], np.int32)  # of each pair of indices
_SHEAR = np.array([1, 1, 1, 0.5, 0.5, 0.5])  # an engineering shear strain is twice the tensor's
_FACTORS = {
    "stiffness": np.ones((6, 6)),
    "compliance": np.outer(_SHEAR, _SHEAR),
    "e": np.ones((3, 6)),
    "d": np.outer(np.ones(3), _SHEAR),
}
_ASYMMETRY = 1e-4  # of the largest entry: what inverting in float32, or printing, may leave


@modes.standard
def from_voigt(matrix: Any, kind: str) -> Array:
    """The full tensor of a Voigt matrix, whose columns are in the order 11, 22, 33, 23, 13, 12.

    Args:
        matrix: shape (..., 6, 6), or (..., 3, 6) for "e" and "d". A 6 × 6 matrix is symmetric, to
            1e-4 of its largest entry, or is one triangle: with zeros or NaN in the other, or as
            rows of unequal length. Any other is an error, or under `jit` gives NaN.
        kind: "stiffness" or "compliance", or the piezoelectric stress or strain coefficients,
            "e" or "d". The shear entries of "compliance" and "d" hold factors of 2, which go.

    Returns:
        An array of shape (..., 3, 3, 3, 3), or (..., 3, 3, 3) for "e" and "d".

    Example:
        >>> import numpy as np, jaxeig
        >>> S = jaxeig.from_voigt(np.diag([1.0, 1, 1, 8, 8, 8]), "compliance")
        >>> S.shape, float(S[1, 2, 1, 2])
        ((3, 3, 3, 3), 2.0)
    """
    check_choice("kind", kind, tuple(_FACTORS))
    factors = _FACTORS[kind]
    if len(factors) == 6:
        matrix = symmetric(matrix, f"the {kind}")
    else:
        matrix = _checked(matrix, factors.shape, f"the piezoelectric matrix {kind}")
    columns = (matrix * factors.astype(matrix.dtype))[..., _PLACE]
    return columns[..., _PLACE, :, :] if len(factors) == 6 else columns


def symmetric(matrix: Any, name: str) -> Array:
    """The whole of a (..., 6, 6) matrix that is symmetric or one triangle; see `from_voigt`."""
    given = _checked(_padded(matrix), (6, 6), name)
    whole, asymmetric = _mirrored(given)
    if not num.is_traced(asymmetric) and np.any(asymmetric):
        member = tuple(np.argwhere(asymmetric)[0].tolist())
        one = np.asarray(jax.lax.stop_gradient(given))[member]
        i, j = divmod(int(np.argmax(abs(one - one.T))), 6)
        raise ValueError(
            f"{name}{f' at {list(member)}' if member else ''} is neither symmetric nor one "
            f"triangle: entry {i + 1}{j + 1} is {one[i, j]:g} and entry {j + 1}{i + 1} is "
            f"{one[j, i]:g}; correct it, or pass the mean of the matrix and its transpose"
        )
    return whole


@jax.jit
def _mirrored(matrix: Array) -> tuple[Array, Array]:
    """The whole matrix, or NaN, and whether its triangles contradict each other."""
    above, other = np.triu(np.ones((6, 6), bool), 1), matrix.mT

    def everywhere(holds: Array) -> Array:
        return jnp.all(holds | ~above, axis=(-2, -1), keepdims=True)

    def only(given: Array, blank: Array) -> Array:
        return (everywhere(blank == 0) & ~everywhere(given == 0)) | everywhere(jnp.isnan(blank))

    # Zeros opposite NaN are the entries of a diagonal matrix, so NaN is the side to drop.
    upper = only(matrix, other) & ~everywhere(jnp.isnan(matrix))
    lower = only(other, matrix) & ~everywhere(jnp.isnan(other))
    filled = jnp.where((upper & above.T) | (lower & above), other, matrix)
    size = jnp.max(jnp.abs(filled), axis=(-2, -1), keepdims=True)
    asymmetric = jnp.any(jnp.abs(filled - filled.mT) > _ASYMMETRY * size, axis=(-2, -1))
    return jnp.where(asymmetric[..., None, None], jnp.nan, filled / 2 + filled.mT / 2), asymmetric


def _padded(matrix: Any) -> Any:
    """A triangle written as rows of unequal length, with zeros in the rest."""
    if not isinstance(matrix, list | tuple) or not all(hasattr(row, "__len__") for row in matrix):
        return matrix
    lengths = [len(row) for row in matrix]
    if lengths == [6, 5, 4, 3, 2, 1]:
        return [[0] * (6 - len(row)) + list(row) for row in matrix]
    if lengths == [1, 2, 3, 4, 5, 6]:
        return [list(row) + [0] * (6 - len(row)) for row in matrix]
    if len(set(lengths)) > 1:
        raise ValueError(
            f"the rows have lengths {lengths}; a triangle has 6 down to 1, or 1 up to 6"
        )
    return matrix


def _checked(matrix: Any, shape: tuple[int, ...], name: str) -> Array:
    array = num.as_real(matrix, name)
    if array.shape[-2:] != shape:
        advice = "transpose it" if array.shape[-2:] == shape[::-1] else "pass the Voigt matrix"
        raise ValueError(
            f"{name} has shape {array.shape}, not (..., {shape[0]}, {shape[1]}); {advice}"
        )
    return array
