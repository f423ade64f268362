"""Time, compile time and peak memory of one call."""

import contextlib
import re
import statistics
from pathlib import Path
from typing import Any, NamedTuple

import jax

from benchmarks import common


class Measured(NamedTuple):
    result: Any
    seconds: float
    compile_seconds: float
    memory: int  # bytes, the input included
    program: Any


def _resident(field):
    text = Path("/proc/self/status").read_text()
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", text)[1])


def with_growth(call):
    """The result, the seconds, and how far the process grew. Only Linux reports the last."""
    before = None
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
        before = _resident("VmRSS")
    result, seconds = common.once(call)
    return result, seconds, 0 if before is None else max(0, _resident("VmHWM") - before)


def compiled(function, *inputs, repeats=3):
    """Compile `function` afresh, then time it on each input, which is on the device already.

    The time is the mean over the inputs of the median over the repeats. The memory is the larger
    of what the compiler plans and what the process is seen to take.
    """
    jax.clear_caches()
    program, compile_seconds = common.once(lambda: jax.jit(function).lower(inputs[0]).compile())
    plan, size = program.memory_analysis(), sum(x.nbytes for x in jax.tree.leaves(inputs[0]))
    growth = with_growth(lambda: program(inputs[0]))[2]
    memory = size + max(plan.temp_size_in_bytes + plan.output_size_in_bytes, growth)
    runs = [[common.once(lambda x=x: program(x)) for _ in range(repeats)] for x in inputs]
    seconds = statistics.fmean(statistics.median(t for _, t in run) for run in runs)
    return Measured([run[0][0] for run in runs], seconds, compile_seconds, memory, program)


def megabytes(size):
    return f"{size / 1e6:.3g} MB" if size < 0.9995e9 else f"{size / 1e9:.3g} GB"
