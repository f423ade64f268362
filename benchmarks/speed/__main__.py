"""jaxeig beside its peers, with every answer checked. It runs on JAX's default device."""

import json
import os
from pathlib import Path

import jax

from benchmarks import common
from benchmarks.speed import costs, races

RESULTS = Path(__file__).with_name("results.json")
PLOT = common.DOCS / "images" / "speed.png"


def parts(quick):
    """Each part of the benchmark by name: which table it belongs to, and how to run it."""
    tiny, batch, count, seconds = (5000, 50, 4, 0.5) if quick else (100_000, 1000, 50, 4.0)
    yield "tiny", "races", f"{tiny:,} × (4, 3)", lambda: races.batch(4, 3, tiny, 0.999, seconds)
    for d in (3, 4):
        yield (
            f"batch-{d}",
            "races",
            f"{batch:,} × ({d}, 10)",
            lambda d=d: races.batch(d, 10, batch, 0.98, seconds),
        )
    for d, n in [(3, 20)] if quick else [(3, 45), (4, 35), (5, 20), (6, 15)]:
        yield (
            f"single-{d}",
            "races",
            f"one ({d}, {n})",
            lambda d=d, n=n: races.single(d, n, count, seconds),
        )
    for d, n in [(3, 60)] if quick else [(3, 300), (4, 80)]:
        for ratio in (3, 10):
            run = lambda d=d, n=n, ratio=ratio: races.planted(d, n, ratio, 3, seconds)  # noqa: E731
            yield f"spike-{d}-{ratio}", "races", f"spike {ratio}× noise, ({d}, {n})", run
    for d, n in [(3, 40)] if quick else [(3, 500), (4, 120), (5, 30), (6, 20)]:
        yield (
            f"structured-{d}",
            "structured",
            "",
            lambda d=d, n=n: costs.structured(d, n, 10 * seconds),
        )
    for d, n in [(3, 200)] if quick else [(3, 500), (4, 120)]:
        yield f"passes-{d}", "costs", "", lambda d=d, n=n: costs.passes(d, n)
    for d, n, size in [(4, 3, tiny)] + ([] if quick else [(3, 10, 1000), (4, 35, 1)]):
        yield f"gradient-{n}", "costs", "", lambda a=(d, n, size): costs.gradient(*a)
    for n in [3] if quick else [3, 10, 30, 50]:
        yield f"compile-{n}", "costs", "", lambda n=n: costs.compilation(n)
    yield "scaling", "costs", "", lambda: costs.scaling(tiny)


def plot(results, path):
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(8, 4.6), layout="constrained")
    markers = {"NumPy SS-HOPM": "o", "TensorLy": "s", "Pymanopt": "^"}
    for method, marker in markers.items():
        ratios = [
            next(e[2] for e in race if e[0] == method) / race[0][2] for race in results.values()
        ]
        axes.plot(ratios, list(results), marker, label=method)
    axes.axvline(1, color="black", linewidth=1, label="jaxeig")
    axes.set(xscale="log", xlabel="time as a multiple of jaxeig's (further right is slower)")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = common.parser(__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        metavar="PART",
        default=[""],
        help="prefixes: tiny, batch, single, spike, structured, passes, gradient, compile, scaling",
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
    if raced := {work: rows for kind, work, rows in done if kind == "races"}:
        common.report("speed-races", races.table(raced), options)
        if keep:
            plot(raced, PLOT)
    for table in ("structured", "costs"):
        if rows := [row for kind, _, part in done if kind == table for row in part]:
            text = costs.table(rows)
            if table == "structured":
                mean = common.geometric_mean(row[3] / row[1] for row in rows)
                text += f"\n\nGeometric mean: {mean:.0f} times as fast."
            common.report(f"speed-{table}", text, options)


if __name__ == "__main__":
    main()
