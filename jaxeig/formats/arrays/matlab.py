"""MATLAB `.mat`: arrays, sparse matrices and Tensor Toolbox objects. Version 7.3 needs h5py."""

import math
from typing import IO, Any

import numpy as np

from jaxeig.formats import checks, compression
from jaxeig.formats.arrays import coordinates, hdf5, npy
from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.reading import Reading
from jaxeig.tensors.packed import Packed

_NOT_NUMBERS = ("char", "cell", "function", "function_handle", "string")


def read(stream: IO[bytes], reading: Reading) -> Any:
    """Also a plain HDF5 file, which only its content tells from one of version 7.3."""
    modern = stream.read(10) == b"MATLAB 7.3"
    if not modern and not hdf5.has_signature(stream):
        stream.seek(0)
        return from_value(_read_classic(stream, reading), reading)
    with hdf5.opened(stream) as file:
        if modern or any("MATLAB_class" in node.attrs for node in hdf5.children(file).values()):
            reading.format = "mat"
            return from_value(_read_modern(file, reading), reading)
        reading.format = "hdf5"
        return hdf5.read(file, reading)


def from_value(value: Any, reading: Reading) -> Any:
    """The tensor in a variable: an array, a sparse matrix, or a dict of an object's fields."""
    if isinstance(value, dict):
        return _from_fields(value, reading)
    if hasattr(value, "tocoo"):
        return coordinates.from_scipy(value, reading)
    array = checks.numbers(value)
    if array.ndim == 2 and 1 in array.shape and array.size > 1:  # MATLAB has no 1-D arrays
        return array.ravel()
    return array


def _read_classic(stream: IO[bytes], reading: Reading) -> Any:
    from scipy import io

    found = {name: (shape, kind) for name, shape, kind in io.whosmat(stream) if name[:2] != "__"}
    usable = [name for name, (_, kind) in found.items() if kind not in _NOT_NUMBERS]
    larger = [
        n for n in usable if math.prod(found[n][0]) > 1 or found[n][1] in ("object", "struct")
    ]
    name = npy.choose(list(found), larger or usable, reading)
    shape, kind = found[name]
    if kind in (*_NOT_NUMBERS, "opaque") or (
        kind in ("object", "struct") and math.prod(shape) != 1
    ):
        raise InputError(f"{quote(name)} is a MATLAB {kind} array; save double(T) or struct(T)")
    (checks.check_axes if kind == "sparse" else checks.check_entries)(shape)
    if kind != "sparse":
        compression.check_growth(stream.seek(0, 2), math.prod(shape), "MATLAB")
    stream.seek(0)
    value = io.loadmat(stream, variable_names=[name], spmatrix=False)[name]
    if value.dtype.names:
        return {field: value[field].item() for field in value.dtype.names}
    # Small whole numbers are stored in a narrower type. SciPy's own cure, `mat_dtype`, would drop
    # the imaginary part of a complex array.
    narrowed = kind in ("double", "single") and value.dtype.kind != "c"
    return value.astype(kind, copy=False) if narrowed else value


def _read_modern(file: Any, reading: Reading) -> Any:
    def kind(node: Any) -> str:
        return np.asarray(node.attrs.get("MATLAB_class", b"")).astype(str).item()

    def array(node: Any) -> Any:
        if "MATLAB_empty" in node.attrs:
            return np.zeros((0, 0))
        hdf5.check(node)
        if kind(node) == "cell":
            return [array(file[reference]) for reference in node[()].ravel()]
        if node.dtype.names == ("real", "imag"):
            return (node["real"] + 1j * node["imag"]).T
        if node.dtype.names or "MATLAB_object_decode" in node.attrs:
            raise InputError("the variable is a classdef object; save double(T) or struct(T)")
        return node[()].T  # MATLAB's first index is the fastest

    found = hdf5.children(file)
    usable = [name for name, node in found.items() if kind(node) not in _NOT_NUMBERS]
    larger = [name for name in usable if getattr(found[name], "size", 2) > 1]
    name = npy.choose(list(found), larger or usable, reading)
    node = found[name]
    if name not in usable:
        raise InputError(f"{quote(name)} is a MATLAB {kind(node)} array, not a tensor")
    if hdf5.is_dataset(node):
        return array(node)
    fields = {k: array(v) for k, v in hdf5.children(node).items() if hdf5.is_dataset(v)}
    if "MATLAB_sparse" not in node.attrs:
        return fields
    from scipy import sparse

    parts = (fields.get("data", []), fields.get("ir", []), fields["jc"])
    return sparse.csc_array(parts, (int(node.attrs["MATLAB_sparse"]), len(fields["jc"]) - 1))


def _from_fields(fields: dict[str, Any], reading: Reading) -> Any:
    """A Tensor Toolbox object, or the struct made from one, known by its fields."""

    def flat(name: str) -> np.ndarray:
        return checks.real(fields[name]).ravel().astype(float)

    def sizes(name: str) -> list[int]:
        return [int(size) for size in flat(name)]

    if {"subs", "vals", "size"} <= set(fields):
        shape, values = sizes("size"), flat("vals")
        checks.check_axes(shape)
        subs = flat("subs").reshape(len(values), len(shape))
        subs, member = np.unique(subs, axis=0, return_inverse=True)
        values = np.bincount(member.ravel(), values, len(subs))  # as the Toolbox's constructor does
        return coordinates.build(subs, values, reading, shape=shape, toolbox=True)
    if {"data", "size"} <= set(fields):
        data = checks.real(fields["data"]).reshape(sizes("size"), order="F")
        return data.astype(np.result_type(data, 1.0), copy=False)
    if {"val", "m", "n"} <= set(fields):
        (order,), (dim,) = sizes("m"), sizes("n")
        checks.check_order(order)
        checks.check_axes([dim])
        return Packed(checks.representable(flat("val")), order, dim)
    if {"lambda", "u"} <= set(fields):
        weights, factors = flat("lambda"), fields["u"]
        if "m" in fields:  # symktensor
            checks.check_order(sizes("m")[0])
            factors = [factors] * sizes("m")[0]
        elif isinstance(factors, np.ndarray):
            factors = factors.ravel()
        return coordinates.from_factors(
            weights, [checks.real(u).reshape(len(u), len(weights)) for u in factors]
        )
    raise InputError(
        f"the fields {quote(list(fields))} fit no tensor, sptensor, symtensor or ktensor"
    )
