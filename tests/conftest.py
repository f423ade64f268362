import importlib.util
import os
from pathlib import Path
from unittest import mock

# Test processes share the cores, where the threads of BLAS would mostly wait for one another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax  # noqa: E402
import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

jax.config.update("jax_enable_x64", True)

# Compiling takes most of the tests' time, and is six times as quick without optimisation. Child
# processes (notebooks, docs, devices) do not inherit this. Setting XLA_FLAGS, even to nothing,
# turns it off.
if "XLA_FLAGS" not in os.environ:
    with mock.patch.dict(os.environ, XLA_FLAGS="--xla_backend_optimization_level=0"):
        jax.jit(abs)(-1).block_until_ready()

if not importlib.util.find_spec("h5py"):  # it has no build for Python 3.15
    collect_ignore_glob = ["formats/test_binary_files.py", "formats/test_limits.py"]
    collect_ignore_glob += ["formats/test_writers.py", "test_released_programs.py"]

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def room_for_programs(request):
    """Each compiled kernel takes memory mappings, of which Linux gives a process 65,530."""
    maps = Path("/proc/self/maps")
    slow = request.node.get_closest_marker("slow")
    if slow and maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
