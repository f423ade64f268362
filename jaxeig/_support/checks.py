"""Checks on options and shapes."""

import itertools
from typing import Any

import jax
import numpy as np

_MAX_ORDER = 10_000  # of a storage. Tracing and compiling take time for each axis


def check_count(value: Any, name: str) -> int:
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


def check_size(value: Any, name: str) -> int:
    """`value` as a positive integer that is known when tracing."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a Python integer (static under jit), not {value!r}")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}")
    return int(value)


def check_order(value: Any) -> int:
    """The order of a storage, which may have more axes than an array can."""
    return at_most(check_size(value, "order"), _MAX_ORDER, "order", "take a lower order")


def at_most(value: int, limit: int, name: str, cure: str) -> int:
    if value > limit:
        raise ValueError(f"{name}={value:,} is past the limit of {limit:,}; {cure}")
    return value


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        *first, last = map(repr, choices)
        raise ValueError(f"{name}={value!r} is unknown; use {', '.join(first)} or {last}")


def order_of(shape: tuple[int, ...], order: int | None) -> int:
    """The order of the tensors in an array of this shape."""
    if not shape:
        raise ValueError("the tensor is a scalar; pass an array with at least one axis")
    result = len(shape) if order is None else check_size(order, "order")
    if result > len(shape):
        raise ValueError(f"order={order} needs {order} axes, but the shape is {shape}; lower order")
    axes = shape[-result:]
    if 0 in axes:
        raise ValueError(f"shape {shape} has an empty axis; a tensor needs dimension 1 or more")
    equal = len(list(itertools.takewhile(lambda size: size == shape[-1], reversed(shape))))
    if equal < result:
        listed = "for harmonics use from_harmonics, and for distinct entries Packed; " * (
            equal == 1
        )
        raise ValueError(
            f"the axes of a symmetric tensor have equal sizes, but the shape is {shape}; "
            f"{listed}pass order={equal} for a batch{' of vectors' * (equal == 1)}, "
            "or use rank_one for a tensor of any shape"
        )
    return result


def check_tolerances(rtol: Any, atol: Any) -> tuple[Any, Any]:
    """Both None, or both numbers. Those that are traced stay so."""
    if rtol is None and atol is None:
        return None, None
    given = (0.0 if x is None else not_negative(x, n) for x, n in ((rtol, "rtol"), (atol, "atol")))
    rtol, atol = (x if isinstance(x, jax.core.Tracer) else np.float64(x) for x in given)
    return rtol, atol
