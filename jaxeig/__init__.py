"""The leading eigenpair of a symmetric tensor, in JAX."""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = (
    "tensors.base tensors.dense tensors.packed _solution _solve solvers.auto solvers.ascent "
    "solvers.admm tensors.sparse tensors.cp tensors.moments tensors.hankel _certificate "
    "bounds.verify formats applications"
)


def __getattr__(name: str) -> Any:
    if name in ("gallery", "plot"):
        return importlib.import_module(f"jaxeig.{name}")
    for home in _HOMES.split() if not name.startswith("_") else ():
        try:
            return getattr(importlib.import_module(f"jaxeig.{home}"), name)
        except (AttributeError, ModuleNotFoundError):
            continue
    raise AttributeError(name)
