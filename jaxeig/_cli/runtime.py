"""What surrounds a run: the compilation cache, and progress on standard error."""

import concurrent.futures
import contextlib
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import jax
from jax.experimental.compilation_cache import compilation_cache as jax_cache

T = TypeVar("T")

# Seconds before progress first shows, and between lines: on a terminal, and in a log.
_TERMINAL_PACE = (1.0, 0.5)
_LOG_PACE = (10.0, 30.0)


def with_progress(work: Callable[[Callable[[str], None]], T], quiet: bool) -> T:
    """Run `work(announce)`, and show the stage that it last announced while it lasts.

    The work has its own thread, so that this one hears Ctrl-C during a compiled program.
    """
    stages = ["starting"]
    future: concurrent.futures.Future[T] = concurrent.futures.Future()

    def target() -> None:
        try:
            future.set_result(work(stages.append))
        except BaseException as error:
            future.set_exception(error)

    terminal = sys.stderr.isatty()
    wait, pace = _TERMINAL_PACE if terminal else _LOG_PACE
    start, line = time.monotonic(), ""
    threading.Thread(target=target, daemon=True).start()
    try:
        while not concurrent.futures.wait([future], min(0.2, wait)).done:
            elapsed = time.monotonic() - start
            if elapsed >= wait and not quiet:
                line = f"jaxeig: {stages[-1]}, {elapsed:.0f} s".ljust(len(line) * terminal)
                print(line, end="\r" if terminal else "\n", file=sys.stderr, flush=True)
                wait = elapsed + pace
    finally:
        if terminal and line:
            print(" " * len(line), end="\r", file=sys.stderr, flush=True)
    return future.result()


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Keep compiled programs on disk for the next run, and then restore JAX's settings."""
    settings: dict[str, object] = {"jax_compilation_cache_dir": _cache_folder()}
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        settings["jax_persistent_cache_min_compile_time_secs"] = 0.05
    before = {name: getattr(jax.config, name) for name in settings}
    try:
        _configure(settings)
        with warnings.catch_warnings():
            # A damaged entry or a full disk costs a compilation, and nothing else.
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
            yield
    finally:
        _configure(before)


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    jax_cache.reset_cache()


def _cache_folder() -> str | None:
    """JAX's own setting, or else the user's cache. None if it is off or cannot be written."""
    settings = jax.config.values
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR", settings["jax_compilation_cache_dir"])
    if chosen == "" or not settings["jax_enable_compilation_cache"]:
        return None
    if chosen and "://" in chosen:
        return chosen
    try:
        folder = Path(chosen) if chosen else _user_cache() / "jaxeig"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # its entries are run as code
    except (OSError, RuntimeError):  # RuntimeError: there is no home folder
        return None
    return str(folder) if os.access(folder, os.W_OK | os.X_OK) else None


def _user_cache() -> Path:
    named = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if os.path.isabs(named):
        return Path(named)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
