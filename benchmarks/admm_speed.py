"""The ADMM against a NumPy and ARPACK transcription of the paper, on Gaussian tensors.

Both start from the same dense NumPy array, stop at the same tolerance and solve their
eigenproblems to the same accuracy from a warm start. Neither polishes or proves.
"""

import functools
import statistics
import time

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import jaxeig
from benchmarks import common, transcription

# Sizes at which the transcription ends within seconds, so that it can be timed five times.
SIZES = ((3, 40), (4, 30), (5, 15), (6, 10))
QUICK_SIZES = ((3, 20), (4, 10))
BASIS_SIZES = (8, 16, 32)
RUNS = 5


def best_settings(tensor):
    """The BLAS threads and the ARPACK basis size that take a trial of 20 steps soonest.

    NumPy and SciPy each bring a pool of threads, and on few cores the two get in each other's way.
    """
    settings = [
        (t, size)
        for t in (1, None)
        for size in BASIS_SIZES
        if size < len(tensor) ** (tensor.ndim // 2)
    ]
    return min(settings, key=lambda setting: time_plain(tensor, *setting, max_steps=20)[1])


def time_plain(tensor, threads, basis_size, **options):
    with threadpool_limits(threads):
        return common.once(lambda: transcription.solve(tensor, basis_size=basis_size, **options))


def spread(values, show):
    return f"{show(statistics.median(values))} ({show(min(values))} to {show(max(values))})"


def compare(order, dim):
    """One row of the table, and its median ratio."""
    tensor = np.asarray(jaxeig.gallery.gaussian(jax.random.key(0), order, dim))
    solver = jaxeig.ADMM(polish=False)
    solve = functools.partial(jaxeig.solve, tensor, solver=solver, certify=False)
    first = common.once(solve)[1]
    # A program that stays in use is compiled again with optimisation, which must not disturb
    # the timed runs of either side.
    deadline = time.perf_counter() + 3 * first
    while time.perf_counter() < deadline:
        common.once(solve)
    settings = best_settings(tensor)
    runs = [(*common.once(solve), *time_plain(tensor, *settings)) for _ in range(RUNS)]
    (ours, *_), our_times, (theirs, *_), times = zip(*runs, strict=True)

    ratios = np.divide(times, our_times)
    row = [
        f"{order}, {dim}",
        "yes" if abs(ours.value / theirs.value - 1) < 1e-5 else "no",
        ", ".join(f"{r.num_steps}{'' if r.converged else ' (limit)'}" for r in (ours, theirs)),
        common.seconds(first),
        *(spread(side, common.seconds) for side in (our_times, times)),
        spread(ratios, "{:.1f}".format),
    ]
    return row, statistics.median(ratios)


def main():
    options = common.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    sizes = QUICK_SIZES if options.quick else SIZES
    rows, ratios = zip(*(compare(*size) for size in sizes), strict=True)
    header = ["d, n", "same value", "steps: ours, NumPy", "first call", "warm", "NumPy", "ratio"]
    summary = f"Geometric mean of the median ratios: **{common.geometric_mean(ratios):.1f}**."
    common.report("admm-speed", f"{common.table(header, rows)}\n\n{summary}", options)


if __name__ == "__main__":
    main()
