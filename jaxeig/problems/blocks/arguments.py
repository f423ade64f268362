"""Checking and converting the arguments of a problem on a product of spheres."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeig._support import numerics as num
from jaxeig._support import programs
from jaxeig._support.checks import check_size
from jaxeig.tensors import digits, ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.blocks import Blocks, DenseBlocks, Factors, SparseBlocks
from jaxeig.tensors.conversions import convert, foreign, quantum

_MAX_PARTIES = 64  # NumPy's limit on the axes of an array


def as_numbers(data: Any, field: str | None, name: str = "the tensor") -> Any:
    """An array over the field, by default its own, in single or double precision."""
    if not isinstance(data, jax.Array):
        data = jnp.asarray(data) if num.is_traced(data) else np.asarray(quantum.unwrapped(data))
    if not jnp.iscomplexobj(data):
        data = num.as_real(data, name)
        if field != "complex":
            return data
    elif field == "real":
        raise TypeError(f'{name} is complex, but the field is real; pass field="complex"')
    wide = jnp.finfo(data.dtype).bits > 32
    data, dtype = num.on_host(data), jnp.result_type(complex if wide else "complex64")
    if isinstance(data, np.ndarray) and np.iscomplexobj(data) and data.itemsize > dtype.itemsize:
        return num.on_device(num.narrowed(data, dtype))
    return num.on_device(data.astype(dtype))


def expanded(tensor: AbstractTensor) -> tuple[Any, Any]:
    """The full array of a storage, and how far rounding has moved it on real or complex vectors."""
    one = ops.outline(tensor)
    if one.dim**one.order > foreign.MAX_EXPANDED or not convert.can_pack(one):
        raise ValueError(
            f"{tensor!r} is too large to expand, and this problem needs every entry; "
            "pass a sparse array, or use solve for one real vector"
        )
    leaves, layout = jax.tree.flatten(tensor)
    shape = ops.batch_shape(tensor)

    def member(leaves: list[Any]) -> Any:
        return _expand(jax.tree.unflatten(layout, leaves))

    for _ in shape:
        member = jax.vmap(member)
    cores = (np.shape(x) for x in jax.tree.leaves(one))
    return member(
        [jnp.broadcast_to(x, shape + core) for x, core in zip(leaves, cores, strict=True)]
    )


@programs.jit
def _expand(tensor: AbstractTensor) -> tuple[Any, Any]:
    size = ops.magnitude(jax.lax.stop_gradient(tensor))
    scale = num.power_of_two(size)
    packed, error = convert.pack(ops.scaled(tensor, 1 / scale))
    error += digits.allowance(tensor, 1 / scale)
    # A symmetric error is no larger on several vectors than on one (Banach, 1938).
    error = jax.lax.stop_gradient(error) * 2 ** (tensor.order / 2)
    least = jnp.where(error > 0, jnp.finfo(error.dtype).tiny, 0)
    return packed.to_dense() * scale, jnp.maximum(error * scale, least)


def from_coordinates(
    entries: foreign.Coordinates, pattern: Sequence[int], field: str | None
) -> SparseBlocks:
    """Axes before those of the pattern are batch axes. Each member is padded with zeros."""
    axes = len(entries.shape) - len(pattern)
    batch, shape = entries.shape[:axes], entries.shape[axes:]
    if sum(shape) >= 2**30:
        raise ValueError(f"the sides of shape {shape} are past 2^30; number the used indices anew")
    indices, values = entries.indices[:, axes:].astype(np.int32), entries.values
    strides = np.array([math.prod(batch[a + 1 :]) for a in range(axes)], int)
    member = entries.indices[:, :axes] @ strides
    if entries.traced and len(values):
        values = jnp.where(member == np.arange(math.prod(batch))[:, None], values, 0)
    else:
        ranking = np.argsort(member, kind="stable")
        member = member[ranking]
        place = np.arange(len(member)) - np.searchsorted(member, member)
        size = math.prod(batch), place.max(initial=0) + 1
        rows, padded = np.zeros((*size, len(shape)), np.int32), np.zeros(size, values.dtype)
        rows[member, place], padded[member, place] = indices[ranking], values[ranking]
        indices, values = rows.reshape(*batch, *rows.shape[1:]), padded
    values = as_numbers(values.reshape(*batch, values.shape[-1]), field)
    return SparseBlocks(num.on_device(indices), values, shape, pattern, not entries.traced)


def as_blocks(source: Any, pattern: Sequence[int], field: str | None) -> Blocks:
    """An array or `Coordinates`, whose shape fits the pattern."""
    if isinstance(source, foreign.Coordinates):
        return from_coordinates(source, pattern, field)
    return DenseBlocks(as_numbers(source, field), pattern)


def as_starts(x0: Any, dims: Sequence[int], members: tuple[int, ...], dtype: Any) -> Factors | None:
    """One vector for each block, in the tensor's dtype."""
    if x0 is None:
        return None
    if not hasattr(x0, "__len__") or len(x0) != len(dims):
        raise ValueError(
            f"x0 must hold {len(dims)} vectors, of lengths {', '.join(map(str, dims))}"
        )
    field = "complex" if jnp.issubdtype(dtype, jnp.complexfloating) else "real"
    vectors = tuple(num.on_host(as_numbers(u, field, "x0")).astype(dtype) for u in x0)
    for block, (u, size) in enumerate(zip(vectors, dims, strict=True)):
        if u.shape not in (shapes := dict.fromkeys([(size,), (*members, size)])):
            raise ValueError(
                f"x0[{block}] has shape {u.shape}; pass {' or '.join(map(str, shapes))}, "
                "or jax.vmap over several starts"
            )
        if isinstance(u, np.ndarray) and not np.all(np.any(u != 0, axis=-1)):
            raise ValueError(f"x0[{block}] is zero and has no direction; pass a nonzero vector")
    return vectors


def as_dims(dims: Any) -> tuple[int, ...]:
    """The dimension of each party of a quantum system."""
    if num.is_traced(dims):
        raise TypeError(
            "dims fixes shapes, so it cannot be traced; close over it or make it static"
        )
    listed = dims.tolist() if isinstance(dims, np.ndarray | jax.Array) else dims
    if isinstance(listed, str) or not isinstance(listed, Sequence) or not len(listed):
        raise TypeError(f"dims must list the dimension of each party, as in (2, 3), not {dims!r}")
    if len(listed) > _MAX_PARTIES:
        raise ValueError(
            f"dims lists {len(listed):,} parties, past the limit of {_MAX_PARTIES}; "
            "take fewer, or join some into one"
        )
    return tuple(check_size(size, "each of dims") for size in listed)


def parties(source: Any, dims: Any) -> tuple[int, ...] | None:
    """`dims` in the order of `numpy.kron`. By default a quantum object's own, if it has several."""
    found, given = quantum.find(source), None if dims is None else as_dims(dims)
    if found is None or (given is None and len(found.dims) == 1):
        return given
    return as_dims(found.parties(given))


def unflattened(state: Any, dims: tuple[int, ...]) -> Any:
    """An array or `Coordinates` of shape (..., N) or (..., N, 1), with an axis for each party."""
    shape, size = tuple(state.shape), math.prod(dims)
    axes = 2 if shape[-2:] == (size, 1) else 1
    if shape[-axes:][:1] != (size,):
        raise ValueError(
            f"dims={dims} needs a state of shape (..., {size}) or (..., {size}, 1), not {shape}; "
            "pass dims whose product is the state's length, or none if each party has its axis"
        )
    if not isinstance(state, foreign.Coordinates):
        if shape[-2:] == (size, size) and size > 1 and _is_density_matrix(state):
            _warn("this looks like a density matrix, but each row is taken for a state; for the "
                  "extremes of ⟨ψ|ρ|ψ⟩ use jaxeig.solve_product_state")  # fmt: skip
        return num.on_host(state).reshape(shape[:-axes] + dims)
    xp = num.namespace(state.indices)
    digits = xp.unravel_index(state.indices[:, -axes], dims)
    indices = xp.column_stack([state.indices[:, :-axes], *digits])
    return foreign.Coordinates(indices, state.values, shape[:-axes] + dims)


def warn_if_flat(source: Any, order: int) -> None:
    """Any vector has rank one, so a state that is taken for one would be proved unentangled."""
    shape = source.shape[-order:]
    size = max(shape)
    least = next((p for p in range(2, math.isqrt(size) + 1) if size % p == 0), None)
    if least is None or size != math.prod(shape):
        return
    values = source.values if isinstance(source, foreign.Coordinates) else source
    count = math.prod(source.shape) // size
    if jnp.iscomplexobj(values) or (_is_known(values) and _has_unit_norm(values, count)):
        power = round(math.log(size, least))
        example = (least,) * power if least**power == size else (least, size // least)
        _warn(
            f"shape {shape} is one vector, which always has rank one. If it is a quantum state, "
            f"pass the dimension of each party, as in dims={example}; if not, dims=({size},)"
        )


def _is_known(array: Any) -> bool:
    return not num.is_traced(array) and getattr(array, "is_fully_addressable", True)


def _has_unit_norm(values: Any, count: int) -> bool:
    """On average over the members, and to the digits that people type."""
    with np.errstate(all="ignore"):
        return bool(abs(np.sum(np.asarray(values) ** 2) - count) < 0.02 * count)


def _is_density_matrix(array: Any) -> bool:
    if not _is_known(array) or not (array := np.asarray(array)).size:
        return False
    unit = np.allclose(np.trace(array, axis1=-2, axis2=-1), 1, atol=1e-3)
    return unit and np.allclose(array, array.swapaxes(-1, -2).conj(), atol=1e-5)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=6)  # past the check, `pose`, `rank_one` and its decorator
