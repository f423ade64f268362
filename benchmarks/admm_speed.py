"""The ADMM against a NumPy and ARPACK transcription of the paper, on Gaussian tensors.

Both start from the same dense NumPy array, stop at the same tolerance and solve their
eigenproblems to the same accuracy from a warm start. Neither polishes or proves.
"""

import functools
import statistics

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import jaxeig
from benchmarks import common, transcription

SIZES = ((3, 100), (4, 30), (5, 15), (6, 10))
QUICK_SIZES = ((3, 20), (4, 10))
BASIS_SIZES = (8, 16, 32)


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


def compare(order, dim, instances):
    """One row of the table, and its ratio."""
    keys = map(jax.random.key, range(instances))
    tensors = [np.asarray(jaxeig.gallery.gaussian(key, order, dim)) for key in keys]
    solve = functools.partial(jaxeig.solve, solver=jaxeig.ADMM(polish=False), certify=False)
    compiled, compiling = common.once(lambda: jax.jit(solve).lower(tensors[0]).compile())
    ours, our_times = zip(
        *(common.once(functools.partial(compiled, a)) for a in tensors), strict=True
    )
    settings = best_settings(tensors[0])
    theirs, times = zip(*(time_plain(tensor, *settings) for tensor in tensors), strict=True)

    same = sum(abs(a.value / b.value - 1) < 1e-5 for a, b in zip(ours, theirs, strict=True))
    ratio = sum(times) / sum(our_times)
    row = [
        f"{order}, {dim}",
        f"{same} of {instances}",
        *(f"{statistics.fmean(int(r.num_steps) for r in side):.0f}" for side in (ours, theirs)),
        *(common.seconds(statistics.fmean(side)) for side in (our_times, times)),
        f"{ratio:.1f}",
        common.seconds(compiling),
    ]
    return row, ratio


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--instances", type=int, default=2, help="tensors of each size")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    sizes, instances = (QUICK_SIZES, 1) if options.quick else (SIZES, options.instances)
    rows, ratios = zip(*(compare(*size, instances) for size in sizes), strict=True)
    header = [
        "d, n",
        "same value",
        "steps",
        "NumPy steps",
        "time",
        "NumPy time",
        "ratio",
        "compile",
    ]
    summary = f"Geometric mean of the ratios: **{common.geometric_mean(ratios):.1f}**."
    common.report("admm-speed", f"{common.table(header, rows)}\n\n{summary}", options)


if __name__ == "__main__":
    main()
