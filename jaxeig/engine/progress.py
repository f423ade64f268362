"""A progress bar for calls on concrete arrays."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

_options: contextvars.ContextVar[dict[str, Any] | None] = contextvars.ContextVar(
    "bar", default=None
)
_bar: contextvars.ContextVar[Any] = contextvars.ContextVar("open bar", default=None)


@contextlib.contextmanager
def progress(**options: Any) -> Iterator[None]:
    """Show a progress bar for each call in this block, with the step that it is at.

    The bar counts the members of a batch. It needs tqdm, and shows nothing under `jit` or on an
    accelerator, where a call is one program.

    Args:
        options: passed on to `tqdm`, such as `delay=2` to show only calls that last.

    Example:
        >>> import io, numpy as np, jaxeig
        >>> with jaxeig.progress(file=(shown := io.StringIO())):
        ...     solutions = jaxeig.solve(np.ones((3, 2)), order=1)
        >>> "3/3" in shown.getvalue()
        True
    """
    try:
        import tqdm.auto  # noqa: F401
    except ImportError:
        raise ImportError("a progress bar needs tqdm; run `pip install tqdm`") from None
    token = _options.set(options)
    try:
        yield
    finally:
        _options.reset(token)


@contextlib.contextmanager
def of_members(count: int) -> Iterator[None]:
    """Open a bar, if one was asked for."""
    if (options := _options.get()) is None:
        yield
        return
    from tqdm.auto import tqdm

    with tqdm(**dict(desc="jaxeig", unit=" tensors", miniters=0) | options, total=count) as bar:
        token = _bar.set(bar)
        try:
            yield
        finally:
            _bar.reset(token)


def report(step: str | None = None, done: int = 0) -> None:
    """Say which step begins, or how many more members are done."""
    if (bar := _bar.get()) is not None:
        bar.set_postfix_str((step or "").strip("_").replace("_", " "), refresh=False)
        bar.update(done)
