"""The releases of JAX that are excluded, and the command's standard error."""

import os
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import jaxlib
import pytest
from packaging.requirements import Requirement

from jaxeig import _support
from jaxeig.cli import stderr

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
ALLOWED = {r.name: r.specifier for r in map(Requirement, PROJECT["dependencies"])}
ALARM = "E1225 cpu_aot_loader.cc:195] Target machine feature +{} is not  supported. SIGILL.\n"


def test_jax_and_jaxlib_exclude_the_same_releases():
    assert ALLOWED["jax"] == ALLOWED["jaxlib"]


@pytest.mark.parametrize("version", ["0.10.1", "0.10.2", "0.11.0", "0.11.1", "0.12.0"])
def test_an_excluded_jaxlib_gets_a_warning(version, monkeypatch, recwarn):
    monkeypatch.setattr(jaxlib, "__version__", version)
    runpy.run_path(_support.__file__)
    assert [version in str(w.message) for w in recwarn] == [True] * (
        version not in ALLOWED["jaxlib"]
    )


@pytest.mark.parametrize("end", ["pass", "os._exit(3)"])
def test_only_the_false_alarm_is_filtered(end):
    real = ALARM.format("avx512f") + "a last word"
    written = ALARM.format("prefer-no-gather") + ALARM.format("prefer-no-scatter") + real
    program = (
        f"import os, runpy\nwith runpy.run_path({stderr.__file__!r})['filtered']():\n"
        f"    os.write(2, {written.encode()!r}); {end}"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stderr == real


@pytest.mark.slow
def test_the_command_is_silent_on_every_run(tmp_path):
    env = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "jaxeig", "solve", "--example", "kofidis-regalia", "--quiet"]
    for _ in range(2):
        done = subprocess.run(command, env=env, capture_output=True, text=True, check=True)
        assert done.stderr == "" and "0.8893" in done.stdout and any(tmp_path.iterdir())
