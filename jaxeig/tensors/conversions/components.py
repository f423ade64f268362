"""Distinct entries that are listed by name, in any order."""

import itertools
from collections.abc import Iterable
from typing import Any

from jax import Array

from jaxeig._support import numerics as num
from jaxeig.tensors.kernels import monomials

_ALPHABETS = "xyz", "123456789"


def arranged(values: Any, names: Iterable[str]) -> tuple[Array, int, int]:
    """The entries, order and dimension that `Packed` takes. Each entry is named exactly once."""
    names = names.replace(",", " ").split() if isinstance(names, str) else list(names)
    if not names or not all(isinstance(name, str) and name for name in names):
        raise TypeError('names must be a list of strings, such as ["xx", "yy", "xy"]')
    used = set("".join(names).lower())
    alphabet = next((letters for letters in _ALPHABETS if used <= set(letters)), None)
    if alphabet is None:
        raise ValueError(
            f"the names use {', '.join(sorted(used))}; write them all in x, y and z, "
            "or all in digits from 1"
        )
    order, dim = len(names[0]), max(map(alphabet.index, used)) + 1
    places: dict[str, int] = {}
    for place, name in enumerate(names):
        if len(name) != order:
            raise ValueError(
                f"{names[0]!r} and {name!r} differ in length; give each index a letter"
            )
        first = places.setdefault("".join(sorted(name.lower())), place)
        if first != place:
            raise ValueError(f"{names[first]!r} and {name!r} are the same entry; name it once")
    every = map("".join, itertools.combinations_with_replacement(alphabet[:dim], order))
    if missing := monomials.count(dim, order) - len(names):
        absent = next(name for name in every if name not in places)
        raise ValueError(
            f"{absent!r} is not named ({missing} missing in all); list every distinct entry, "
            "with 0 for those that vanish"
        )
    values = num.as_real(values, "values")
    if values.shape[-1:] != (len(names),):
        raise ValueError(
            f"there are {len(names)} names, but values has shape {values.shape}; "
            "put one value for each name on the last axis"
        )
    return values.take(num.on_device([places[name] for name in every]), axis=-1), order, dim
