"""The check of a certificate: float64 NumPy. The package only expands a storage for it."""

import itertools
import math
from typing import Any

import numpy as np

from jaxeig.tensors import convert


def verify(tensor: Any, certificate: Any, *, require_optimal: bool = True) -> bool:
    """Whether the certificate proves that its vector is a global optimum of this tensor.

    Args:
        tensor: an array of shape (n, …, n), or a storage, which is first expanded to one.
        certificate: a `Certificate`, or any object with its fields.
        require_optimal: with False, accept a true bound that does not meet the value.

    Example:
        >>> import jaxeig
        >>> tensor = jaxeig.gallery.hilbert(3, 4)
        >>> proof = jaxeig.certificate(tensor, jaxeig.solve(tensor).vector)
        >>> jaxeig.verify(tensor, proof), jaxeig.verify(tensor + 0.01, proof)
        (True, False)
    """
    names = ("vector", "value", "bound", "signs", "ranks", "degrees", "bases", "multipliers")
    if not all(hasattr(certificate, name) for name in (*names, "certified")):
        raise TypeError("certificate must be the result of jaxeig.certificate(tensor, x)")
    if hasattr(tensor, "contract"):
        if tensor.dim**tensor.order > 2**29 or not convert.can_pack(tensor):
            raise ValueError(f"{tensor!r} is too large to expand, and verify needs the full array")
        tensor = convert.pack(tensor)[0].to_dense()
    if np.iscomplexobj(tensor):
        raise TypeError("the tensor is complex, and certificates are real; use jaxeig.rank_one")
    a = np.asarray(tensor, np.float64)
    fields: list[Any] = [np.asarray(getattr(certificate, name), np.float64) for name in names]
    x, value, bound, signs, *proofs = fields
    if not (
        [field.ndim for field in fields] == [1, 0, 0, 1, 1, 1, 3, 3]
        and set(a.shape) == {len(x)} == {proofs[2].shape[1]}
        and signs.tolist() in ([1], [-1], [1, -1])
        and all(len(part) == len(signs) for part in proofs)
        and all(np.isfinite(part).all() for part in (a, *fields))
    ):
        return False

    scale = np.abs(a).max() or 1.0
    a, value, bound = a / scale, value / scale, signs[0] * bound / scale
    for k in range(1, a.ndim):
        a = sum((a.swapaxes(j, k) for j in range(k)), a) / (k + 1)
    relative = 5e-4 if np.asarray(certificate.bound).dtype == np.float32 else 1e-7
    if abs(np.linalg.norm(x) - 1) > relative / 8:
        return False
    f, norm = _transform(a, x[:, None] / np.linalg.norm(x)).item(), np.linalg.norm(a)
    tolerance = relative * max(abs(f), norm / 10)
    tops = [
        _proved_maximum(sign * a, int(rank), int(degree), basis, multiplier / scale)
        for sign, rank, degree, basis, multiplier in zip(signs, *proofs, strict=True)
    ]
    true = abs(f - value) <= tolerance / 8 and all(top <= bound + 1e-12 * norm for top in tops)
    optimal = bound - max(signs * f) <= tolerance
    return bool(true and (optimal if certificate.certified else not require_optimal))


def _proved_maximum(a: Any, rank: int, degree: int, basis: Any, multiplier: Any) -> float:
    """The upper bound on max f that one basis and one multiplier establish."""
    d, lifted = a.ndim, (degree - a.ndim) % 2
    if not (1 <= rank <= basis.shape[1] and d <= degree <= d + 3) or (lifted and degree % 2):
        return math.inf
    n, halves = rank + lifted, (degree // 2, degree - degree // 2)
    rows, columns = (math.comb(n + k - 1, k) for k in halves)
    u, matrix = basis[:, :rank], multiplier[:rows, :columns]
    padding = basis[:, rank:], multiplier[rows:], multiplier[:, columns:]
    if matrix.shape != (rows, columns) or any(part.any() for part in padding):
        return math.inf
    core = _transform(a, u)
    remainder = np.linalg.norm(a - _transform(core, u.T))

    # The core's form, times c·t if lifted, times powers of the squared norm: one term to a row.
    terms, weights = np.indices(core.shape, np.int32).reshape(d, -1).T, core.ravel()
    if lifted:
        terms = np.pad(terms + 1, ((0, 0), (1, 0)))
        weights = weights * math.sqrt((d + 1) * (1 + 1 / d) ** d)
    while terms.shape[1] < degree:
        terms, weights = _pairs(terms, np.repeat(np.arange(n)[:, None], 2, 1)), weights.repeat(n)

    # Subtract z(x)ᵀ Λ z(x). What is left is at most its Frobenius norm on the sphere.
    left, right = (np.array([*itertools.combinations_with_replacement(range(n), k)], np.int32)
                   for k in halves)  # fmt: skip
    terms = np.sort(np.vstack([terms, _pairs(left, right)]), axis=1)
    weights = np.append(weights, -matrix * np.sqrt(np.outer(_orderings(left), _orderings(right))))
    _, first, group = np.unique(terms @ n ** np.arange(degree), True, True)
    defect = math.sqrt(np.sum(np.bincount(group, weights) ** 2 / _orderings(terms[first])))

    top = np.linalg.norm(matrix, 2) if degree % 2 else np.linalg.eigvalsh(matrix + matrix.T)[-1] / 2
    lengths = np.append(np.linalg.svd(u, compute_uv=False), [0] * (rank < len(u)))  # of Uᵀx
    return float(max((top + defect) * lengths**d) + remainder)


def _transform(a: Any, matrix: Any) -> Any:
    """A(M, …, M)."""
    for _ in range(a.ndim):
        a = np.tensordot(a, matrix, (0, 0))
    return a


def _pairs(left: Any, right: Any) -> Any:
    """Each row of `left` joined to each row of `right`."""
    return np.hstack([left.repeat(len(right), 0), np.tile(right, (len(left), 1))])


def _orderings(terms: Any) -> Any:
    """The number of distinct orderings of each row."""
    count = np.ones(len(terms))
    for p in range(terms.shape[1]):
        count *= (p + 1) / np.sum(terms[:, : p + 1] == terms[:, p : p + 1], axis=1)
    return count
