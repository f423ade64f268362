"""JAX's checking and debugging modes, which are meant for the caller's code and not for ours."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax

# We broadcast, mix integers with floats, let NaN and infinity mark what failed or is unknown,
# pass small NumPy tables to programs, and have loops that would take hours without `jit`.
_STANDARD: tuple[tuple[Any, Any], ...] = (
    (jax.numpy_rank_promotion, "allow"),
    (jax.numpy_dtype_promotion, "standard"),
    (jax.debug_nans, False),
    (jax.debug_infs, False),
    (jax.transfer_guard, "allow"),
    (jax.disable_jit, False),
)


def standard[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Run in JAX's default modes: for public functions, and for rules that JAX calls later."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with contextlib.ExitStack() as stack:
            for mode, value in _STANDARD:
                stack.enter_context(mode(value))
            return function(*args, **kwargs)

    return wrapped
