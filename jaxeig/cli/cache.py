"""Compiled programs on disk, so that the next run neither traces nor compiles.

An entry is run as code, and a stale one could prove something false. So the default folder must
be the user's alone, and a name covers the package's source, JAX, the processor and the settings.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import stat
import sys
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from jaxeig.core import programs
from jaxeig.formats.atomic import replacing

_SUM = hashlib.sha256().digest_size


class Folder:
    """A `programs.Store`. A damaged entry counts as missing, and is then written anew."""

    def __init__(self, path: Path) -> None:
        self._path, self._context = path, _context()

    def load(self, key: Hashable) -> tuple[Any, Any] | None:
        try:
            content = self._entry(key).read_bytes()
            if hashlib.sha256(content[_SUM:]).digest() != content[:_SUM]:
                return None
            outputs, parts = pickle.loads(content[_SUM:])
            if b"lapack_" in parts[0]:  # JAX loads those routines only when it lowers a call
                jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))
            load = serialize_executable.deserialize_and_load
            return outputs, load(*parts, execution_devices=jax.local_devices()[:1])  # type: ignore[misc]
        except Exception:
            return None

    def save(self, key: Hashable, outputs: Any, executable: Any) -> None:
        # A full disk costs the next run a compilation, and nothing else.
        with contextlib.suppress(Exception):
            content = pickle.dumps((outputs, serialize_executable.serialize(executable)))
            with replacing(self._entry(key)) as stream:
                stream.write(hashlib.sha256(content).digest() + content)

    def _entry(self, key: Any) -> Path:
        (stage, *rest), heavy = key
        function = stage.function.__module__, stage.function.__qualname__
        name = repr((self._context, function, stage[1:], rest, heavy))
        return self._path / f"{function[1]}-{hashlib.sha256(name.encode()).hexdigest()[:40]}"


@contextlib.contextmanager
def in_use() -> Iterator[None]:
    """Keep the programs that are compiled meanwhile."""
    folder, before = _folder(), programs.store
    programs.store = None if folder is None else Folder(folder)
    # JAX's own cache would hold each program a second time, and never mends an entry.
    enabled = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_enable_compilation_cache", enabled and folder is None and _is_remote())
    try:
        yield
    finally:
        programs.store = before
        jax.config.update("jax_enable_compilation_cache", enabled)


def _chosen() -> str | None:
    default = jax.config.values["jax_compilation_cache_dir"]
    return os.environ.get("JAX_COMPILATION_CACHE_DIR", default)


def _is_remote() -> bool:
    return "://" in (_chosen() or "")


def _folder() -> Path | None:
    """JAX's own setting, or else the user's cache. None if it is off, unwritable or unsafe."""
    chosen = _chosen()
    if chosen == "" or _is_remote() or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    try:
        folder = Path(chosen) if chosen else _user_cache() / "jaxeig"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        usable = os.access(folder, os.W_OK | os.X_OK) and (chosen or _is_private(folder.resolve()))
    except (OSError, RuntimeError):  # RuntimeError: there is no home folder
        return None
    return folder.resolve() if usable else None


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


def _context() -> str:
    """A digest of everything but a stage and its shapes that decides what the program is."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(path.read_bytes())
    processor = platform.machine(), platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = processor[0], next(x for x in lines if x.startswith(("flags", "Features")))
    settings = [os.environ.get("XLA_FLAGS"), jax.config.values["jax_default_matmul_precision"]]
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    device = jax.local_devices()[0].device_kind
    digest.update(repr((processor, settings, versions, device)).encode())
    return digest.hexdigest()
