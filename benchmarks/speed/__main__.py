"""jaxeig beside its peers, with every answer checked. It runs on JAX's default device."""

import json
import os
from functools import partial
from pathlib import Path

import jax

from benchmarks import common
from benchmarks.paper_figures import FAMILIES
from benchmarks.speed import comparisons, costs

RESULTS = Path(__file__).with_name("results.json")


def parts(quick, everyone=False):
    """Each part of the benchmark: its name, its table, its title and size, and how to run it."""
    many, batch, seconds = (5000, 50, 1.0) if quick else (100_000, 1000, 8.0)
    for name, d, n, size in [
        ("batch-grid", 4, 3, many),
        ("small-4-4", 4, 4, 10 * batch),
        ("small-4-6", 4, 6, 10 * batch),
        ("small-3-5", 3, 5, 10 * batch),
        ("batch-3", 3, 10, batch),
        ("batch-4", 4, 10, batch),
    ]:
        yield (
            name,
            "peers",
            (f"{size:,} × ({d}, {n})", size),
            partial(comparisons.batch, d, n, size, seconds / 2, everyone),
        )
    for d, n in [(3, 20)] if quick else [(3, 45), (4, 35), (5, 20), (6, 15)]:
        run = partial(
            comparisons.single,
            d,
            n,
            50 if n == 45 else 20,
            seconds * (1.5 if d > 4 else 1),
            everyone,
        )
        yield f"single-{d}", "peers", (f"one ({d}, {n})", 1), run
    for d, n in [(3, 60)] if quick else [(3, 300), (4, 80)]:
        for ratio in (3, 5, 7, 10) if d == 3 else (3, 10):
            run = partial(comparisons.planted, d, n, ratio, 20, seconds, everyone)
            yield f"spike-{d}-{ratio}", "peers", (f"spike {ratio}× noise, ({d}, {n})", 1), run
    shapes = [(3, 20)] if quick else [(3, 80), (4, 20), (5, 10), (6, 5)]
    for family, (d, n) in zip(FAMILIES, shapes, strict=False):
        yield f"structured-{d}", "structured", None, partial(costs.structured, family, d, n)
    for d, n in [(3, 200)] if quick else [(3, 500), (4, 120)]:
        yield f"passes-{d}", "costs", None, partial(costs.passes, d, n)
    for d, n, size in [(4, 3, many)] + ([] if quick else [(3, 10, 1000), (4, 35, 1)]):
        yield f"gradient-{n}", "costs", None, partial(costs.gradient, d, n, size)
    yield "scaling", "costs", None, partial(costs.scaling, many)
    for d, n, size in [(4, 3, 10 * many), (4, 10, 10 * batch)]:
        yield f"outside-{n}", "costs", None, partial(costs.outside_jit, d, n, size)


def main():
    parser = common.parser(__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        metavar="PART",
        default=[""],
        help="of batch, small, single, spike, structured, passes, gradient, scaling, outside",
    )
    parser.add_argument("--all-peers", action="store_true", help="NumPy, TensorLy, Pymanopt too")
    options = parser.parse_args()
    print(f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, JAX {jax.__version__}\n")
    keep = options.publish and not options.quick
    # A part is timed beside its peers in one process. Publishing keeps the parts not run now.
    results = json.loads(RESULTS.read_text()) if keep and RESULTS.exists() else {}
    for name, kind, _, run in parts(options.quick, options.all_peers):
        if name.startswith(tuple(options.only)):
            print(f"running {name}", flush=True)
            with jax.enable_x64(kind != "peers"):  # the published values have more digits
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
    if compared := {work[0]: (work[1], rows) for kind, work, rows in done if kind == "peers"}:
        common.report("speed-summary", comparisons.summary(compared), options)
        common.report("speed-peers", comparisons.table(compared), options)
    for table in ("structured", "costs"):
        if rows := [row for kind, _, part in done if kind == table for row in part]:
            common.report(f"speed-{table}", costs.table(rows, table == "structured"), options)


if __name__ == "__main__":
    main()
