"""Ways in and out: files, polynomials and hypergraphs. A reader is imported on first use."""

import importlib
from typing import Any

_HOMES = {
    "from_hypergraph": "graphs.hypergraph",
    "from_polynomial": "polynomials.polynomial",
    "load": "loading",
    "save": "arrays.archive",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
