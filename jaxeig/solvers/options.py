"""Checks on the options of solvers."""

from typing import Any

import jax
import numpy as np


def count(value: Any, name: str) -> int:
    """An option that fixes shapes: a Python integer, zero or more."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a Python integer (static under jit), not {value!r}")
    return int(not_negative(value, name))


def not_negative(value: Any, name: str) -> Any:
    """A scalar option that may be traced; it is checked when its value is known."""
    if np.ndim(value) != 0:
        raise ValueError(f"{name} must be a scalar; use jax.vmap to try several values")
    if not isinstance(value, jax.core.Tracer) and not value >= 0:
        raise ValueError(f"{name} must be zero or more, not {value}")
    return value
