"""JAX's checking modes, `jax.export` and Flax parameters, each in a fresh process."""

import os
import subprocess
import sys
from pathlib import Path

import conftest
import pytest
from mode_programs import SETTINGS


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The processes share compiled code, which no mode affects, but each traces for itself."""
    environment = dict(
        os.environ,
        XLA_FLAGS=os.environ.get("XLA_FLAGS", getattr(conftest, "flags", "")),
        JAX_COMPILATION_CACHE_DIR=str(tmp_path_factory.mktemp("compiled")),
        JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0",
    )

    def in_a_process(*arguments):
        command = [sys.executable, Path(__file__).with_name("mode_programs.py"), *arguments]
        child = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert child.returncode == 0, child.stdout + child.stderr[-2000:]

    return in_a_process


# These modes only add errors, so what passes in all of them at once passes in each.
CHECKS = [mode for mode in SETTINGS if mode != "disable_jit"]
EVERY_CHECK = pytest.param(",".join(CHECKS), id="every check")


@pytest.mark.parametrize("mode", [EVERY_CHECK, "export"])
def test_a_solve(run, mode):
    run(mode, "ascent")


@pytest.mark.slow
@pytest.mark.parametrize("mode", CHECKS)
def test_each_check_alone(run, mode):
    run(mode, "grid", "ascent")


@pytest.mark.slow
@pytest.mark.parametrize("mode", [EVERY_CHECK, "disable_jit", "export", "parameter"])
def test_every_job(run, mode):
    run(mode)
