"""jaxeig beside its peers, with every answer checked. It runs on JAX's default device."""

import json
import os
from functools import partial
from pathlib import Path

import jax
import numpy as np

from benchmarks import common
from benchmarks.paper_figures import FAMILIES
from benchmarks.speed import costs, races

RESULTS = Path(__file__).with_name("results.json")
PLOT = common.DOCS / "images" / "speed.png"


def parts(quick):
    """Each part of the benchmark: its name, its table, its title and size, and how to run it."""
    tiny, batch, seconds = (5000, 50, 1.0) if quick else (100_000, 1000, 8.0)
    for name, d, n, size in [
        ("tiny", 4, 3, tiny),
        ("batch-3", 3, 10, batch),
        ("batch-4", 4, 10, batch),
    ]:
        yield (
            name,
            "races",
            (f"{size:,} × ({d}, {n})", size),
            partial(races.batch, d, n, size, seconds / 2),
        )
    for d, n in [(3, 20)] if quick else [(3, 45), (4, 35), (5, 20), (6, 15)]:
        run = partial(races.single, d, n, 50 if n == 45 else 20, seconds * (1.5 if d > 4 else 1))
        yield f"single-{d}", "races", (f"one ({d}, {n})", 1), run
    for d, n in [(3, 60)] if quick else [(3, 300), (4, 80)]:
        for ratio in (3, 10):
            run = partial(races.planted, d, n, ratio, 20, seconds)
            yield f"spike-{d}-{ratio}", "races", (f"spike {ratio}× noise, ({d}, {n})", 1), run
    shapes = [(3, 20)] if quick else [(3, 80), (4, 20), (5, 10), (6, 5)]
    for family, (d, n) in zip(FAMILIES, shapes, strict=False):
        yield f"structured-{d}", "structured", None, partial(costs.structured, family, d, n)
    for d, n in [(3, 200)] if quick else [(3, 500), (4, 120)]:
        yield f"passes-{d}", "costs", None, partial(costs.passes, d, n)
    for d, n, size in [(4, 3, tiny)] + ([] if quick else [(3, 10, 1000), (4, 35, 1)]):
        yield f"gradient-{n}", "costs", None, partial(costs.gradient, d, n, size)
    yield "scaling", "costs", None, partial(costs.scaling, tiny)


def plot(results, path):
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(8, 4.6), layout="constrained")
    markers = {"NumPy SS-HOPM": "o", "JAX SS-HOPM": "D", "TensorLy": "s", "Pymanopt": "^"}
    for method, marker in markers.items():
        ratios = [
            next((np.median(np.divide(e[2], race[0][2])) for e in race if e[0] == method), np.nan)
            for _, race in results.values()
        ]
        axes.plot(ratios, list(results), marker, label=method)
    axes.axvline(1, color="black", linewidth=1, label="jaxeig")
    axes.set(xscale="log", xlabel="time as a multiple of jaxeig's (further right is slower)")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = common.parser(__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        metavar="PART",
        default=[""],
        help="prefixes: tiny, batch, single, spike, structured, passes, gradient, scaling",
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, JAX {jax.__version__}\n")
    keep = options.publish and not options.quick
    # A part is timed beside its peers in one process. Publishing keeps the parts not run now.
    results = json.loads(RESULTS.read_text()) if keep and RESULTS.exists() else {}
    for name, _, _, run in parts(options.quick):
        if name.startswith(tuple(options.only)):
            print(f"running {name}", flush=True)
            results[name] = list(run())
            if keep:
                lines = (
                    f"{json.dumps(part)}: {json.dumps(rows)}" for part, rows in results.items()
                )
                RESULTS.write_text("{\n" + ",\n".join(lines) + "\n}\n")

    done = [
        (kind, work, results[name])
        for name, kind, work, _ in parts(options.quick)
        if name in results
    ]
    if raced := {work[0]: (work[1], rows) for kind, work, rows in done if kind == "races"}:
        common.report("speed-summary", races.summary(raced), options)
        common.report("speed-races", races.table(raced), options)
        if keep:
            plot(raced, PLOT)
    for table in ("structured", "costs"):
        if rows := [row for kind, _, part in done if kind == table for row in part]:
            common.report(f"speed-{table}", costs.table(rows, table == "structured"), options)


if __name__ == "__main__":
    main()
