"""Elastic and piezoelectric tensors from their Voigt matrices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import modes
from jaxeig._support import numerics as num
from jaxeig._support.checks import check_choice
from jaxeig.tensors.conversions import voigt_labels
from jaxeig.tensors.conversions.foreign import is_instance
from jaxeig.tensors.conversions.quantum import has_class

_PLACE = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]], np.int32)  # of each pair of indices
_SHEAR = np.array([1, 1, 1, 0.5, 0.5, 0.5])  # an engineering shear strain is twice the tensor's
_IN_PLANE, _PLANE_PLACE = [0, 1, 5], np.array([[0, 2], [2, 1]], np.int32)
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
            The labels of a pandas table, such as `XX YY ZZ XY YZ ZX`, give its order.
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
        matrix = _checked(_in_order(matrix), factors.shape, f"the piezoelectric matrix {kind}")
    columns = (matrix * factors.astype(matrix.dtype))[..., _PLACE]
    return columns[..., _PLACE, :, :] if len(factors) == 6 else columns


def elastic(source: Any, notation: str, kind: str) -> tuple[Array, Any, Any]:
    """A whole matrix of shape (..., 6, 6) or (..., 3, 3), with its notation and its kind.

    An object of pymatgen or Elasticipy states both of those itself.
    """
    check_choice("notation", notation, ("voigt", "mandel"))
    check_choice("kind", kind, ("stiffness", "compliance"))
    if stated := _stated(source):
        if notation != "voigt" or kind not in ("stiffness", stated[2]):
            raise ValueError(
                f"this object says that it is a {stated[2]}; leave out notation and kind"
            )
        source, notation, kind = stated
    given = num.as_real(_padded(_in_order(source)), f"the {kind}")
    if given.shape[-4:] == (3, 3, 3, 3) and not stated:
        raise ValueError(
            f"the {kind} has shape {given.shape}, which could be a full tensor or a batch of 3 x 3 "
            "matrices; pass the Voigt matrix of a full tensor, or reshape a batch to (-1, 3, 3)"
        )
    size = 3 if given.shape[-2:] == (3, 3) else 6
    return symmetric(given, f"the {kind}", size), notation, kind


def to_voigt_compliance(size: int) -> np.ndarray:
    """The factors that take a compliance matrix from Mandel's notation to Voigt's."""
    squares = 1 / _SHEAR if size == 6 else 1 / _SHEAR[_IN_PLANE]
    return np.sqrt(np.outer(squares, squares))


def compliance_tensor(matrix: Array) -> Array:
    """The full tensor of one Voigt compliance: (3, 3, 3, 3), or (2, 2, 2, 2) in a plane."""
    place, shear = (_PLACE, _SHEAR) if len(matrix) == 6 else (_PLANE_PLACE, _SHEAR[_IN_PLANE])
    return (matrix * np.outer(shear, shear).astype(matrix.dtype))[:, place][place]


def _stated(source: Any) -> tuple[Any, str, str] | None:
    """The matrix, the notation and the kind of another library's object, or of a list of them."""
    if isinstance(source, list | tuple) and source and (first := _stated(source[0])):
        members: list[Any] = [_stated(member) or (None,) for member in source]
        if any(member[1:] != first[1:] for member in members):
            raise ValueError("a batch needs objects of one library, and of one kind")
        return np.stack([member[0] for member in members]), *first[1:]
    for name, kind in ("ComplianceTensor", "compliance"), ("StiffnessTensor", "stiffness"):
        if has_class(source, "elasticipy", name):
            return source.to_Kelvin(), "mandel", kind  # as it holds them, whatever it prints
    for name, kind in ("ComplianceTensor", "compliance"), ("ElasticTensor", "stiffness"):
        if has_class(source, "pymatgen", name):
            return source.voigt, "voigt", kind
    return None


def _in_order(matrix: Any) -> Any:
    """A pandas table as an array in Voigt's order. The labels of one axis may serve both."""
    if (
        isinstance(matrix, list | tuple)
        and matrix
        and is_instance(matrix[0], "pandas", "DataFrame")
    ):
        return np.stack([_in_order(member) for member in matrix])
    if not is_instance(matrix, "pandas", "DataFrame"):
        return matrix
    array, across = matrix.to_numpy(), voigt_labels.order_of(matrix.columns)
    if array.shape[0] != array.shape[1]:
        return array[:, across] if across and len(across) == 6 else array
    down = voigt_labels.order_of(matrix.index) or across
    if down is None:
        return array
    if down == (across or down):  # a triangle is one only in its own order
        array = np.asarray(symmetric(array, "the matrix", len(array)))
    return array[np.ix_(down, across or down)]


def symmetric(matrix: Any, name: str, size: int = 6) -> Array:
    """The whole of a (..., size, size) matrix that is symmetric or one triangle."""
    given = _checked(_padded(_in_order(matrix)), (size, size), name)
    whole, asymmetric = _mirrored(given)
    if not num.is_traced(asymmetric) and np.any(asymmetric):
        member = tuple(np.argwhere(asymmetric)[0].tolist())
        one = np.asarray(jax.lax.stop_gradient(given))[member]
        i, j = divmod(int(np.argmax(abs(one - one.T))), size)
        raise ValueError(
            f"{name}{f' at {list(member)}' if member else ''} is neither symmetric nor one "
            f"triangle: entry {i + 1}{j + 1} is {one[i, j]:g} and entry {j + 1}{i + 1} is "
            f"{one[j, i]:g}; correct it, or pass the mean of the matrix and its transpose"
        )
    return whole


@jax.jit
def _mirrored(matrix: Array) -> tuple[Array, Array]:
    """The whole matrix, or NaN, and whether its triangles contradict each other."""
    above, other = np.triu(np.ones(matrix.shape[-2:], bool), 1), matrix.mT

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
    if lengths in ([6, 5, 4, 3, 2, 1], [3, 2, 1]):
        return [[0] * (len(matrix) - len(row)) + list(row) for row in matrix]
    if lengths in ([1, 2, 3, 4, 5, 6], [1, 2, 3]):
        return [list(row) + [0] * (len(matrix) - len(row)) for row in matrix]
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
