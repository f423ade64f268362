"""The tables of Yang and Li (2019), rerun with `ADMM()` in float64 beside their figures.

It exits with an error if a structured value differs from the published one in two decimals.
With `--record`, a run that was stopped or split resumes where it left off.
"""

import functools
import json
import resource
import statistics
import sys
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxeig
from benchmarks import common
from benchmarks import paper_figures as paper
from jaxeig import gallery
from jaxeig.tensors.kernels import monomials

TABLES = ("structured", "sparse", "gaussian", "tau")
QUICK_SIZES = ((3, 20), (4, 10))
# The paper takes 50 random tensors of each size. By default we take as many as have this many
# entries in their unfoldings together, and at least one sparse and five Gaussian ones.
ENTRIES_PER_ROW = 1_000_000
# Past this size the Cholesky factorisation behind the bound takes longer than the ADMM.
PROVED_ENTRIES = 4_000_000


@functools.cache
def compiled(order, dim):
    """The solve for one size, which every family shares, and the seconds that it took to make."""
    certify = "fast" if monomials.unfolded_size(dim, order) <= PROVED_ENTRIES else False
    solve = functools.partial(jaxeig.solve, solver=jaxeig.ADMM(), certify=certify)
    shape = jax.ShapeDtypeStruct((dim,) * order, jnp.float64)
    return common.once(lambda: jax.jit(solve).lower(shape).compile())


def run(tensor):
    """The solution and its seconds, without building the tensor or compiling."""
    solve = compiled(tensor.ndim, len(jax.block_until_ready(tensor)))[0]
    return common.once(lambda: solve(tensor))


def structured(order, dim, family):
    value, steps, seconds = paper.STRUCTURED[order, dim][paper.FAMILIES.index(family)]
    ours, time = run(getattr(gallery, family)(order, dim))
    yield {
        "family": family,
        "value": f"{ours.value:.2f}",
        "paper's value": f"{value:.2f}",
        "steps": int(ours.num_steps),
        "paper's steps": steps,
        "first call": common.seconds(compiled(order, dim)[1] + time),
        "time": common.seconds(time),
        "paper's time": common.seconds(seconds),
        "proved": "–" if jnp.isinf(ours.bound) else "yes" if ours.certified else "no",
    }


def averages(draw, order, dim, count, figures):
    """The solutions of `count` random tensors, and the columns that both random tables have."""
    solutions, times = zip(
        *(run(draw(jax.random.key(i), order, dim)) for i in range(count)), strict=True
    )
    return solutions, {
        "tensors": count,
        "value": f"{statistics.fmean(float(s.value) for s in solutions):.2f}",
        "paper's value": f"{figures[0]:.2f}",
        "steps": round(statistics.fmean(int(s.num_steps) for s in solutions)),
        "paper's steps": round(figures[1]),
        "first call": common.seconds(compiled(order, dim)[1] + times[0]),
        "time": common.seconds(statistics.fmean(times)),
        "paper's time": common.seconds(figures[2]),
    }


def sparse(order, dim, count):
    figures = paper.SPARSE_NONNEGATIVE[order, dim]
    solutions, row = averages(gallery.sparse_nonnegative, order, dim, count, figures)
    proved = f"{sum(bool(s.certified) for s in solutions)}/{count}"
    yield row | {
        "proved": "–" if count < 20 or jnp.isinf(solutions[0].bound) else proved,
        "paper's proved": f"{figures[3]}/50",
    }


def gaussian(order, dim, count):
    yield averages(gallery.gaussian, order, dim, count, paper.GAUSSIAN[order, dim])[1]


def tau_study():
    """The paper does not normalise its small examples, so its τ there is ours times ‖A‖_F."""
    small = -gallery.example("jiang-ma-zhang")
    problems = (
        (small, 1e-5, jnp.linalg.norm(small)),
        (gallery.hilbert(4, 5), 1e-8, 1),
        (gallery.gaussian(jax.random.key(0), 4, 5), 1e-5, 1),
    )
    for (tensor, tol, unit), (name, figures) in zip(problems, paper.TAU_STUDY.items(), strict=True):
        for tau, value, steps in zip(paper.TAUS, *figures, strict=True):
            solver = jaxeig.ADMM(tau / unit, tol, 100_000, polish=False)
            ours = jaxeig.solve(tensor, solver=solver, certify=False)
            yield {
                "tensor": name,
                "τ": f"{tau:g}",
                "value": f"{ours.value:.4f}",
                "paper's value": f"{value:.4f}",
                "steps": int(ours.num_steps),
                "paper's steps": steps,
            }


def jobs(options):
    """(table, label, rows) for what was asked, size by size; the rows are computed on demand."""
    known = paper.STRUCTURED | paper.SPARSE_NONNEGATIVE | paper.GAUSSIAN
    sizes = options.sizes or (QUICK_SIZES if options.quick else sorted(known))
    if unknown := set(sizes) - set(known):
        raise SystemExit(f"the paper has no row of size {min(unknown)}; it has {sorted(known)}")
    for order, dim in sizes:
        fitting = min(
            5 if options.quick else 50, ENTRIES_PER_ROW // monomials.unfolded_size(dim, order)
        )
        if "structured" in options.tables and (order, dim) in paper.STRUCTURED:
            for family in options.families:
                yield "structured", f"{order}, {dim}: {family}", structured(order, dim, family)
        if "sparse" in options.tables and (order, dim) in paper.SPARSE_NONNEGATIVE:
            yield (
                "sparse",
                f"{order}, {dim}",
                sparse(order, dim, options.instances or max(fitting, 1)),
            )
        if "gaussian" in options.tables and (order, dim) in paper.GAUSSIAN:
            yield (
                "gaussian",
                f"{order}, {dim}",
                gaussian(order, dim, options.instances or max(fitting, 5)),
            )
    if "tau" in options.tables and not options.sizes:
        yield "tau", "", tau_study()


def size(text):
    order, dim = map(int, text.split(","))
    return order, dim


def peak_gigabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e9 if sys.platform == "darwin" else peak * 1024 / 1e9


def report(record, options):
    """Print every table in the record, and return the structured rows that miss."""
    missed = []
    for name in filter(record.get, TABLES):
        sized = [
            (label.partition(":")[0], row) for label, rows in record[name].items() for row in rows
        ]
        if name != "tau":
            sized.sort(key=lambda item: (item[1].get("family"), size(item[0])))
        rows = [({"d, n": label} if label else {}) | row for label, row in sized]
        text = common.table(list(rows[0]), [row.values() for row in rows])
        if name == "structured":
            missed = [row for row in rows if row["value"] != row["paper's value"]]
            text = (
                f"**{len(rows) - len(missed)} of {len(rows)}** values equal the published ones. "
                f"The peak memory of the process was {record['peak']:.1f} GB.\n\n{text}"
            )
        common.report(f"paper-{name}", text, options)
    return missed


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--tables", nargs="*", choices=TABLES, default=TABLES)
    parser.add_argument("--families", nargs="+", choices=paper.FAMILIES, default=paper.FAMILIES)
    parser.add_argument("--sizes", nargs="+", type=size, metavar="D,N", help="only these rows")
    parser.add_argument("--instances", type=int, help="random tensors of each size")
    parser.add_argument("--record", type=Path, help="a JSON file that collects rows across runs")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    record = {}
    if options.record and options.record.exists():
        record = json.loads(options.record.read_text(encoding="utf-8"))
    for name, label, rows in jobs(options):
        if label in record.get(name, ()):
            continue
        print(name, label, file=sys.stderr, flush=True)
        record.setdefault(name, {})[label] = list(rows)
        record["peak"] = max(record.get("peak", 0), peak_gigabytes())
        if options.record:
            options.record.write_text(json.dumps(record), encoding="utf-8")
    if missed := report(record, options):
        raise SystemExit(f"these rows differ from the paper's: {missed}")


if __name__ == "__main__":
    main()
