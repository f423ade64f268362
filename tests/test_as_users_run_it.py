"""In a fresh process: optimised code, float64 off, and nothing imported or compiled before."""

import os
import subprocess
import sys
from pathlib import Path

import optimised_jobs
import pytest

TESTS = Path(__file__).parent


def run(*words):
    environment = {k: v for k, v in os.environ.items() if k not in ("XLA_FLAGS", "JAX_ENABLE_X64")}
    ended = subprocess.run(
        [sys.executable, *words], cwd=TESTS.parent, env=environment, capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stdout + ended.stderr


@pytest.mark.slow
@pytest.mark.parametrize("job", optimised_jobs.JOBS)
def test_each_job_is_right_and_is_compiled_once(job):
    run(TESTS / "optimised_jobs.py", job)


@pytest.mark.slow
def test_no_claim_is_false():
    program = """if True:
        import jax, numpy as np, jaxeig
        from benchmarks import soundness as s
        solve = jax.jit(jaxeig.solve, static_argnames=("order", "certify"))
        jaxeig.solve = solve
        for arguments in [("c·cp", 3, 4), ("packed", 4, 3), ("array", 4, 4)]:
            tally = s.audit(s.sphere, arguments, 256, np.float32, 0, False)
            assert [tally[name] for name in s.FAULTS] == [0, 0, 0] and tally["certified"] > 10"""
    run("-c", program)


def test_no_first_use_of_a_name_makes_jax_trace_again():
    program = """if True:
        import jax, jaxeig
        traces = []
        own = jax.jit(lambda x: traces.append(1) or x)
        own(1.0)
        for name in jaxeig.__all__:
            outer = jax.jit(lambda x: (getattr(jaxeig, name), traces.append(1), x)[2])
            outer(1.0), outer(1.0), own(1.0)
            assert len(traces) == 2, name
            traces.pop()
        import optax  # which some calls import when they first need it
        own(1.0)
        assert len(traces) == 1"""
    run("-c", program)


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="only Linux limits mappings")
def test_programs_are_dropped_before_the_mappings_run_out():
    program = """if True:
        import mmap, pathlib, numpy as np, jaxeig
        jaxeig.solve(np.ones((3, 3, 3)))
        spare = int(pathlib.Path("/proc/sys/vm/max_map_count").read_text()) - 1000
        spare -= pathlib.Path("/proc/self/maps").read_text().count("\\n")
        held = [mmap.mmap(-1, 4096) for _ in range(spare if spare < 300_000 else 0)]
        for order, dim in [(3, 4), (4, 4), (3, 5), (4, 5), (5, 4), (4, 6), (3, 6), (3, 7)]:
            assert abs(jaxeig.solve(np.ones((dim,) * order)).value - dim ** (order / 2)) < 1e-3"""
    run("-c", program)
