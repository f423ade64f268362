"""Compile every public job, with its gradient, for a TPU v5e and an H100. No device is needed.

Each compiler wants an environment of its own, with `jax[tpu]` or `jax[cuda12]`. Run this in each,
and without a network, since libtpu may otherwise look for a cloud's metadata service:

    unshare -n python -m benchmarks.accelerators [--only JOB ...] [--dtype float32]

Each job has a process of its own. Results are kept in accelerators.json, from which the tables are
made, so a run can be taken up again with `--missing`. `--publish` alone compiles nothing.
"""

import os

os.environ.update(JAX_PLATFORMS="cpu", TPU_SKIP_MDS_QUERY="1")  # before JAX is imported

import argparse  # noqa: E402
import importlib.util  # noqa: E402
import json  # noqa: E402
import math  # noqa: E402
import subprocess  # noqa: E402
import sys  # noqa: E402
from pathlib import Path  # noqa: E402

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
from jax.experimental import topologies  # noqa: E402

from benchmarks import common  # noqa: E402
from benchmarks.accelerator_jobs import JOBS, POWER, Array  # noqa: E402

RESULTS = Path(__file__).with_name("accelerators.json")
PLUGINS = {"tpu": "libtpu", "gpu": "jax_cuda12_plugin"}
NAMES = {"tpu": "TPU v5e", "gpu": "H100"}
DTYPES = "float32", "float64"
MB = 1e6


def h100():
    """The limits and rates of an H100 SXM, as XLA's `GpuTargetConfigProto` in text."""
    figures = dict(
        core_count=132,
        fpus_per_core=128,
        clock_rate_ghz=1.98,
        threads_per_warp=32,
        threads_per_block_limit=2**10,
        threads_per_core_limit=2**11,
        block_dim_limit_x=2**31 - 1,
        block_dim_limit_y=2**16 - 1,
        block_dim_limit_z=2**16 - 1,
        registers_per_block_limit=2**16,
        registers_per_core_limit=2**16,
        shared_memory_per_block=48 * 2**10,
        shared_memory_per_block_optin=227 * 2**10,
        shared_memory_per_core=228 * 2**10,
        l2_cache_size=50 * 2**20,
        device_memory_size=84_929_347_584,
        memory_bandwidth=3_352_320_000_000,
    )
    listed = " ".join(f"{name}: {figure}" for name, figure in figures.items())
    return (
        'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
        "runtime_version { major: 12 minor: 8 } dnn_version_info { major: 9 minor: 7 } "
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {listed} }}"
    )


def chip(device):
    if device == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    options = dict(platform="cuda", topology="1x1x1", target_config=h100())
    return topologies.get_topology_desc(**options).devices[0]


def with_gradient(job):
    """The job's results, and the gradient in its first input of all that is differentiable."""

    def loss(*arrays):
        results = job.function(*arrays)
        moving = [x for x in jax.tree.leaves(results) if jnp.issubdtype(x.dtype, jnp.inexact)]
        return sum(jnp.sum(x.real) for x in moving), results

    return jax.grad(loss, has_aux=True) if job.differentiable else job.function


def lowered(job, device, dtype):
    """The program, and the bytes of its input."""
    jax.config.update("jax_enable_x64", dtype == "float64")
    sharding = jax.sharding.SingleDeviceSharding(chip(device))
    arrays = [x if isinstance(x, Array) else Array(x) for x in job.inputs]
    specs = [jax.ShapeDtypeStruct(s, jnp.result_type(t), sharding=sharding) for s, t in arrays]
    size = sum(math.prod(spec.shape) * spec.dtype.itemsize for spec in specs)
    return jax.jit(with_gradient(job)).lower(*specs), size


def measure(name, device, dtype):
    """In the child. The CPU time includes every thread, and the assemblers that XLA starts."""
    try:
        program, size = lowered(JOBS[name], device, dtype)
    except NotImplementedError as error:
        if not str(error).startswith("jaxeig"):
            raise
        return dict(refused=str(error))
    start = sum(os.times()[:4])
    compiled = program.compile()
    cpu = sum(os.times()[:4]) - start
    scratch = compiled.memory_analysis().temp_size_in_bytes
    return dict(cpu=round(cpu, 1), scratch=scratch, input=size)


def in_a_process(name, device, dtype):
    """`measure`, where an error or a crash of the compiler is a result too."""
    command = [sys.executable, "-m", __spec__.name, "--child", name, device, dtype]
    child = subprocess.run(command, capture_output=True, text=True, check=False)
    if child.returncode == 0:
        return json.loads(child.stdout.splitlines()[-1])
    print(child.stderr[-3000:], file=sys.stderr)
    errors = [line for line in child.stderr.splitlines() if "Error: " in line]
    return dict(failed=errors[-1][:200] if errors else f"exit status {child.returncode}")


def kept():
    return json.loads(RESULTS.read_text()) if RESULTS.exists() else {}


def keep(key, result):
    results = sorted((kept() | {key: result}).items())
    lines = (f"{json.dumps(key)}: {json.dumps(result)}" for key, result in results)
    RESULTS.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def allowance(result):
    return 256 * MB + 1.5 * result["input"]


def cells(result, unit):
    """Compile time, as a multiple of `unit` too, and scratch, in bold if past its allowance."""
    if not result or "cpu" not in result:
        return [next(iter(result)) if result else "not compiled", ""]
    ratio = f" ({result['cpu'] / unit:.1f} P)" if unit else ""
    scratch = f"{result['scratch'] / MB:,.0f}"
    over = result["scratch"] > allowance(result)
    return [f"{result['cpu']:.0f} s{ratio}", f"**{scratch}**" if over else scratch]


def table(results, dtype):
    unit = results.get(f"{POWER} tpu float32", {}).get("cpu")
    rows = []
    for name, job in JOBS.items():
        found = [results.get(f"{name} {device} {dtype}") for device in PLUGINS]
        allowed = next((f"{allowance(r) / MB:,.0f}" for r in found if r and "input" in r), "")
        rows.append([job.label, *(c for r in found for c in cells(r, unit)), allowed])
    header = [cell for device in PLUGINS for cell in (NAMES[device], "scratch, MB")]
    return common.table([f"job in {dtype}", *header, "allowed, MB"], rows)


def main():
    parser = common.parser(__doc__)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument("--only", nargs="+", choices=JOBS, metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--dtype", nargs="+", choices=DTYPES, default=DTYPES)
    parser.add_argument("--missing", action="store_true", help="skip what has a result already")
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(json.dumps(measure(*options.child)))
        return
    default = list(JOBS)[:2] if options.quick else JOBS
    names = options.only or ([] if options.publish and not options.missing else default)
    devices = [device for device, plugin in PLUGINS.items() if importlib.util.find_spec(plugin)]
    if names and not devices:
        parser.error("no compiler for an accelerator is installed; install jax[tpu] or jax[cuda12]")
    for run in ((n, device, t) for t in options.dtype for n in names for device in devices):
        if not (options.missing and " ".join(run) in kept()):
            result = in_a_process(*run)
            print(*run, result, file=sys.stderr, flush=True)
            keep(" ".join(run), result)
    for dtype in options.dtype:
        common.report(f"accelerators-{dtype}", table(kept(), dtype), options)


if __name__ == "__main__":
    main()
