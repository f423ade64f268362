"""JAX's cache of compiled programs on disk, so that the next run does not compile.

An entry is run as code, so the default folder must be the user's alone.
"""

import contextlib
import os
import stat
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxeig.cli import stderr


@contextlib.contextmanager
def in_use() -> Iterator[None]:
    """Keep the programs that are compiled meanwhile, however quickly."""
    settings: dict[str, object] = dict(
        jax_compilation_cache_dir=_folder(), jax_persistent_cache_min_compile_time_secs=0
    )
    before = {name: jax.config.values[name] for name in settings}
    _apply(settings)
    try:
        cached = settings["jax_compilation_cache_dir"] is not None
        with warnings.catch_warnings(), stderr.filtered() if cached else contextlib.nullcontext():
            # A damaged entry or a full disk costs a compilation, and nothing else.
            warnings.filterwarnings(
                "ignore", "Error (reading|writing) persistent compilation cache"
            )
            yield
    finally:
        _apply(before)


def _apply(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _folder() -> str | None:
    """JAX's own setting, or else the user's cache. None if it is off, unwritable or unsafe."""
    default = jax.config.values["jax_compilation_cache_dir"]
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR", default)
    if chosen == "" or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    if "://" in (chosen or ""):
        return str(chosen)
    try:
        folder = Path(chosen) if chosen else _user_cache() / "jaxeig"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        usable = os.access(folder, os.W_OK | os.X_OK) and (chosen or _is_private(folder.resolve()))
    except OSError, RuntimeError:  # RuntimeError: there is no home folder
        return None
    return str(folder.resolve()) if usable else None


def _is_private(folder: Path) -> bool:
    """Whether no other user can write in the folder, or put another in its place."""
    if sys.platform == "win32":
        return True  # it is in the user's profile
    for path in (folder, *folder.parents):
        status = path.stat()
        sticky = path != folder and status.st_mode & stat.S_ISVTX
        if status.st_uid not in (os.geteuid(), 0) or (status.st_mode & 0o022 and not sticky):
            return False
    return True


def _user_cache() -> Path:
    named = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if os.path.isabs(named):
        return Path(named)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
