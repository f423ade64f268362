"""jaxeig's own `.npz`: the arrays of a storage, and a manifest in JSON that says how they join."""

import json
import os
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxeig.checking.record import Certificate
from jaxeig.formats import checks
from jaxeig.formats.atomic import replacing
from jaxeig.formats.checks import InputError, quote
from jaxeig.tensors.algebra import Scaled, Sum
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.conversions import foreign
from jaxeig.tensors.cp import CP
from jaxeig.tensors.dense import Dense
from jaxeig.tensors.hankel import Hankel
from jaxeig.tensors.mixed import Mixed
from jaxeig.tensors.moments import Cumulant
from jaxeig.tensors.packed import Packed
from jaxeig.tensors.polynomial import Polynomial
from jaxeig.tensors.sparse import Sparse

MANIFEST = "jaxeig"
VERSION = 1

# The names are part of the format. Each field is an attribute, and a constructor argument in turn.
_STORAGES: dict[str, tuple[Any, tuple[str, ...]]] = {
    "dense": (Dense, ("array", "order")),
    "packed": (Packed, ("entries", "order", "dim")),
    "sparse": (Sparse, ("indices", "values", "dim")),
    "mixed": (Mixed, ("members", "sizes", "values", "dim")),
    "cp": (CP, ("weights", "factors", "order")),
    "hankel": (Hankel, ("generator", "order")),
    "cumulant": (Cumulant, ("data", "order")),
    "sum": (Sum, ("left", "right")),
    "scaled": (Scaled, ("tensor", "factor")),
}


def save(path: str | os.PathLike[str], tensor: Any) -> None:
    """Write an array, a built-in storage or a `Polynomial`, with batch axes and labels.

    The file appears whole or not at all: after a failure, one that was there is unchanged.

    Args:
        path: ends in ".npz".
        tensor: its labels may be strings, numbers, None, and tuples or frozensets of them.

    Example:
        >>> import pathlib, tempfile, jaxeig
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "cubic.npz")
        ...     jaxeig.save(path, jaxeig.from_polynomial("3x^2y - y^3"))
        ...     jaxeig.load(path).labels
        ('x', 'y')
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"save takes the path first and then the tensor, not {quote(path)}")
    if not os.fspath(path).lower().endswith(".npz"):
        raise ValueError(f"save writes an .npz file; end the name {os.fspath(path)!r} with .npz")
    if isinstance(tensor, Certificate):
        raise TypeError("save writes tensors; for a proof use numpy.savez(path, **proof._asdict())")
    arrays: dict[str, Any] = {}
    tensor = foreign.native(tensor)
    if not isinstance(tensor, AbstractTensor | Polynomial) and 0 in (
        np.ndim(tensor),
        np.size(tensor),
    ):
        raise ValueError(
            f"{quote(tensor)} is not a tensor; pass a storage or an array with entries"
        )
    manifest = {"version": VERSION, "tensor": _describe(tensor, "tensor", arrays)}
    arrays[MANIFEST] = np.frombuffer(json.dumps(manifest).encode(), np.uint8)
    with replacing(path) as stream:
        np.savez(stream, **arrays)


def restore(get: Callable[[str], np.ndarray]) -> Any:
    """The tensor in an archive whose arrays `get` reads by name."""
    manifest = json.loads(get(MANIFEST).tobytes())
    if manifest["version"] != VERSION:
        raise InputError(
            f"the file has format version {quote(manifest['version'])}, and this jaxeig reads "
            f"version {VERSION}; upgrade jaxeig"
        )
    return _build(manifest["tensor"], get)


def _describe(part: Any, name: str, arrays: dict[str, Any]) -> Any:
    """A storage becomes a dict, an array its name in `arrays`, and a size stays a number."""
    if isinstance(part, Polynomial):
        terms = [_describe(term, f"{name}.{at}", arrays) for at, term in enumerate(part.terms)]
        constant = _describe(part.constant, f"{name}.constant", arrays)
        return {"storage": "polynomial", "terms": terms, "constant": constant}
    if isinstance(part, AbstractTensor):
        kind = next((kind for kind, (cls, _) in _STORAGES.items() if type(part) is cls), None)
        if kind is None:
            raise TypeError(
                f"save writes only the built-in storages, not {type(part).__name__}; "
                "save its arrays with numpy.savez"
            )
        checks.check_order(part.order)
        checks.check_axes([part.dim])
        fields = {f: _describe(getattr(part, f), f"{name}.{f}", arrays) for f in _STORAGES[kind][1]}
        labels = None if part.labels is None else [_encode(label) for label in part.labels]
        return {"storage": kind, "labels": labels, **fields}
    if isinstance(part, int):
        return part
    if isinstance(part, jax.core.Tracer):
        raise TypeError("save needs the numbers themselves; call it outside jit, vmap and grad")
    checks.check_entries(np.shape(part))
    array = np.asarray(part)
    if array.dtype.kind == "V" and jax.dtypes.issubdtype(array.dtype, np.floating):
        array = array.astype(np.float32)  # bfloat16, which .npy cannot name
    arrays[name] = checks.real(array)
    return name


def _build(part: Any, get: Callable[[str], np.ndarray]) -> Any:
    if isinstance(part, str):
        return checks.real(get(part))
    if not isinstance(part, dict):
        return part
    if part["storage"] == "polynomial":
        terms = [_build(term, get) for term in part["terms"]]
        return Polynomial(terms, checks.representable(_build(part["constant"], get)))
    cls, fields = _STORAGES[part["storage"]]
    checks.check_order(part.get("order", 1))
    checks.check_axes([part.get("dim", 1)])
    built = [_build(part[field], get) for field in fields]
    tensor = cls(*(checks.representable(x) if isinstance(x, np.ndarray) else x for x in built))
    if part["labels"] is not None:
        if len(part["labels"]) != tensor.dim:
            raise InputError("the file is damaged: its labels do not match its dimension")
        tensor.labels = tuple(map(_decode, part["labels"]))
    return tensor


def _encode(label: Hashable) -> Any:
    if isinstance(label, np.number | np.bool_):
        label = label.item()
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return [_encode(item) for item in label]
    if isinstance(label, frozenset):
        return {"set": [_encode(item) for item in label]}
    raise TypeError(
        f"the label {quote(label)} cannot be saved; use strings, numbers or tuples of them"
    )


def _decode(label: Any) -> Hashable:
    if isinstance(label, dict):
        return frozenset(map(_decode, label["set"]))
    return tuple(map(_decode, label)) if isinstance(label, list) else label
