"""First calls, warm runs and peak memory."""

import contextlib
import re
import statistics
import time
from pathlib import Path

import jax

from benchmarks import common

RUNS = 5


def _resident(field):
    text = Path("/proc/self/status").read_text()
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", text)[1])


def growth(call):
    """The result, and how far the process grew, which only Linux reports."""
    before = None
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
        before = _resident("VmRSS")
    result = jax.block_until_ready(call())
    return result, 0 if before is None else max(0, _resident("VmHWM") - before)


def first(call):
    """The seconds of a call with nothing compiled."""
    jax.clear_caches()
    seconds = common.once(call)[1]
    return seconds


def quiet(call):
    """`once`, after the threads of whatever ran before have stopped spinning."""
    time.sleep(0.15)
    return common.once(call)


def in_turn(*calls):
    """For each call, the seconds of its runs. They take turns, since a machine's speed drifts."""
    return list(map(list, zip(*([quiet(c)[1] for c in calls] for _ in range(RUNS)), strict=True)))


def ratio(numerators, denominators):
    """The median and range of the ratios of runs that were made side by side."""
    ratios = [a / b for a, b in zip(numerators, denominators, strict=True)]
    middle, low, high = (
        f"{r:,.0f}" if r >= 20 else f"{r:.1f}" if r >= 2 else f"{r:.2f}"
        for r in (statistics.median(ratios), min(ratios), max(ratios))
    )
    return f"{middle} ({low} to {high})"


def median(seconds):
    return common.seconds(statistics.median(seconds))


def megabytes(size):
    return f"{size / 1e6:.3g} MB" if size < 0.9995e9 else f"{size / 1e9:.3g} GB"
