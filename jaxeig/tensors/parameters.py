"""Trainable arrays, such as `flax.nnx.Param`: pytrees of one leaf that have `__jax_array__`.

A storage holds one as it came, so that its library still finds it, and reads it when it is used.
"""

import warnings
from typing import Any

import jax
from jax import Array

from jaxeig._support import numerics as num


def is_parameter(data: Any) -> bool:
    if not num.is_wrapper(data):
        return False
    leaves = jax.tree.leaves(data)
    return len(leaves) == 1 and leaves[0] is not data


def held(data: Any, array: Array) -> Array:
    """What a storage keeps of an argument that it has read as `array`."""
    if is_parameter(data):
        return data
    if isinstance(data, list | tuple):
        warn_if_dropped(data, "a list of numbers")
    return array


def warn_if_dropped(data: Any, result: str) -> None:
    """For a storage that holds only what it has computed from `data`."""
    while isinstance(data, list | tuple) and data and isinstance(data[0], list | tuple):
        data = [item for row in data for item in row]
    parts = {type(part): part for part in (data if isinstance(data, list | tuple) else [data])}
    for part in filter(is_parameter, parts.values()):
        warnings.warn(
            f"{result} is computed from a {type(part).__name__} and does not hold it, so a model "
            "that stores it will not train it; compute it inside the loss, from `param[...]`",
            stacklevel=4,
        )
