"""How often the default, and the ADMM alone, find the best known value of a Gaussian tensor."""

import json
from pathlib import Path

import jax
import numpy as np

import jaxeig
from benchmarks import best_known, common
from benchmarks.paper_figures import GAUSSIAN, GAUSSIAN_RATIOS

COLUMNS = {"default": "default", "bare": "bare ADMM", "cyclic": 'bare, `tau="cyclic"`'}
# One change each to the bare ADMM. These and "cyclic" are tried up to `VARIANT_ENTRIES` entries.
VARIANTS = {
    "bare": "ours",
    "half": "τ halved",
    "double": "τ doubled",
    "loose": "`tol=1e-2`",
    "tight": "`tol=1e-6`",
    "polished": "x polished",
}
VARIANT_ENTRIES = 200_000


def solver(name, order):
    if name == "default":
        return jaxeig.Auto()
    tau = 0.5 if order % 2 else 0.1
    changes = {
        "bare": {},
        "cyclic": {"tau": "cyclic"},
        "half": {"tau": tau / 2},
        "double": {"tau": tau * 2},
        "loose": {"tol": 1e-2},
        "tight": {"tol": 1e-6},
        "polished": {"polish": True},
    }
    return jaxeig.ADMM(**{"polish": False} | changes[name])


def measure(order, dim, count, names, record):
    """For each name, the arrays value, converged and steps. Runs in `record` are not repeated."""
    lines = record.read_text().splitlines() if record and record.exists() else []
    runs = {tuple(line[:4]): line[4:] for line in map(json.loads, lines)}
    for seed in range(count):
        missing = [name for name in names if (order, dim, seed, name) not in runs]
        tensor = best_known.instance(order, dim, seed) if missing else None
        for name in missing:
            found = jaxeig.solve(tensor, solver=solver(name, order), certify=False)
            run = float(found.value), bool(found.converged), int(found.num_steps)
            runs[order, dim, seed, name] = run
            if record:
                with record.open("a") as file:
                    print(json.dumps([order, dim, seed, name, *run]), file=file)
    return {name: np.array([runs[order, dim, s, name] for s in range(count)]).T for name in names}


def success_table(results, best):
    def row(label, mean, sizes):
        counts = []
        for name in COLUMNS:
            if not all(name in results[size] for size in sizes):
                counts.append("")
                continue
            ratio, converged, _ = pooled(results, best, sizes, name)
            # Without polish the ADMM stops a little short of a maximum, so it is judged by its tol.
            found = (ratio >= 1 - (1e-6 if name == "default" else 1e-4)) & (converged > 0)
            counts.append(f"{found.sum()} of {len(found)}")
        paper = np.sum([GAUSSIAN[size][3:] for size in sizes], axis=0)
        return label, mean, *counts, "{} of {}".format(*paper)

    rows = [row("{}, {}".format(*size), f"{best[size].mean():.2f}", [size]) for size in results]
    header = ["d, n", "mean best value", *COLUMNS.values(), "the paper's ADMM"]
    return common.table(header, [*rows, row("all", "", list(results))])


def cause_table(results, best):
    def ours(label, sizes, name):
        ratio, converged, steps = pooled(results, best, sizes, name)
        within = (f"{np.mean(ratio >= 1 - limit):.0%}" for limit in (1e-4, 0.01, 0.02))
        means = f"{ratio.mean():.1%}", f"{steps.mean():.0f}", int(np.sum(converged == 0))
        return label, VARIANTS[name], "", *within, *means

    def paper(label, sizes):
        _, steps, _, found, counts = np.array([GAUSSIAN[size] for size in sizes]).T
        ratio = np.mean([GAUSSIAN_RATIOS[size] for size in sizes])
        means = f"{ratio:.1f}%", f"{steps.mean():.0f}", ""
        return label, "the paper", f"{found.sum() / counts.sum():.0%}", "", "", "", *means

    groups = {f"order {d}": [s for s in results if s[0] == d] for d in (3, 4, 5, 6)}
    groups["small sizes"] = small = [size for size in results if "half" in results[size]]
    rows = []
    for label, sizes in groups.items():
        if sizes:
            names = VARIANTS if sizes is small else ["bare"]
            rows += [paper(label, sizes), *(ours("", sizes, name) for name in names)]
    header = ["tensors", "run", "called optimal", "within 1e-4", "1%", "2%", "mean ratio", "steps"]
    return common.table([*header, "not converged"], rows)


def pooled(results, best, sizes, name):
    """Over all tensors of these sizes: value / best known value, converged, and steps."""
    values, converged, steps = np.hstack([results[size][name] for size in sizes])
    return values / np.hstack([best[size] for size in sizes]), converged, steps


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--record", type=Path, help="a file that collects runs, so as to resume")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    count = 10 if options.quick else best_known.INSTANCES
    results, best = {}, {}
    for size in [(3, 20), (4, 10), (6, 5)] if options.quick else GAUSSIAN:
        order, dim = size
        names = COLUMNS | VARIANTS if dim**order <= VARIANT_ENTRIES else ("default", "bare")
        results[size] = measure(order, dim, count, names, options.record)
        reached = [values for values, _, _ in results[size].values()]
        best[size] = np.max([best_known.values(order, dim)[:count], *reached], axis=0)
        print(f"{order}, {dim} done", flush=True)
    common.report("gaussian-global", success_table(results, best), options)
    common.report("admm-cause", cause_table(results, best), options)


if __name__ == "__main__":
    main()
