"""Timing, tables, and writing results into the docs."""

import argparse
import copyreg
import itertools
import math
import multiprocessing
import os
import platform
import re
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax

DOCS = Path(__file__).resolve().parent.parent / "docs"


def parser(description):
    """The options that every benchmark has."""
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--quick", action="store_true", help="small sizes and few instances")
    result.add_argument("--publish", action="store_true", help="write the tables into docs/")
    return result


def once(call):
    """The result of `call()` and the seconds until it is ready."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def timed(call, repeats=3):
    """The result, the median warm seconds, and the extra seconds of the first call."""
    result, first = once(call)
    warm = statistics.median(once(call)[1] for _ in range(repeats))
    return result, warm, max(first - warm, 0.0)


def alone(job, *arguments):
    """What `job` returns in a fresh process in float64, and that process's peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, job, *arguments).result()


def _with_peak(job, *arguments):
    jax.config.update("jax_enable_x64", True)
    result = job(*arguments)
    # Unlike `ru_maxrss`, this figure does not inherit the parent's peak.
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024
    return result, f"{peak / 1e9:.2f} GB"


def geometric_mean(values):
    return math.exp(statistics.fmean(math.log(value) for value in values))


def seconds(value):
    """A duration with three digits and a unit that suits it."""
    if value >= 999.5:
        return f"{value:,.0f} s"
    for limit, unit in ((1, "s"), (1e-3, "ms")):
        if value >= 0.9995 * limit:
            return f"{value / limit:.3g} {unit}"
    return f"{value * 1e6:.3g} µs"


def table(header, rows):
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(name, text):
    """Replace what stands between `<!-- name -->` and `<!-- /name -->` in the docs."""
    block = re.compile(f"(<!-- {re.escape(name)} -->).*?(<!-- /{re.escape(name)} -->)", re.DOTALL)
    for page in sorted(DOCS.rglob("*.md")):
        old = page.read_text(encoding="utf-8")
        new, found = block.subn(lambda match: f"{match[1]}\n{text}\n{match[2]}", old)
        if found:
            page.write_text(new, encoding="utf-8")
            return
    raise SystemExit(f"no page under docs/ has a block named {name}")


def machine():
    """What a published table was measured on."""
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.processor()
    return f"{processor}, {os.cpu_count()} cores, JAX {jax.__version__}."


def report(name, text, options):
    """Print a result, and publish it if that was asked for and the run was a whole one."""
    print(text, end="\n\n", flush=True)
    if options.publish and not options.quick:
        publish(name, f"{text}\n\n*{machine()}*")


def run_parts(parser, prefix, parts):
    """The main function of a benchmark whose `parts` each make a table from the options."""
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts), help="some tables")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.only:
        report(f"{prefix}-{name}", parts[name](options), options)


def mend_xgi():
    """XGI 0.10.2 copies an `itertools.count` with each hypergraph, which Python 3.14 refuses."""
    copyreg.pickle(itertools.count, lambda counter: (itertools.count, (next(counter),)))
