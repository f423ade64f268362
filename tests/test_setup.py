"""The command's standard error, and the signatures of public names."""

import inspect
import os
import subprocess
import sys

import pytest

import jaxeig
from jaxeig.cli import stderr

ALARM = "E1225 cpu_aot_loader.cc:195] Target machine feature +{} is not  supported. SIGILL.\n"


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


def test_every_public_name_has_a_signature():
    names = [name for name in jaxeig.__all__ if callable(getattr(jaxeig, name))]
    signatures = {name: inspect.signature(getattr(jaxeig, name)) for name in names}
    assert "optimizer" in signatures["Ascent"].parameters
