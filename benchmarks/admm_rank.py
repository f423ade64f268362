"""The ADMM at a rank above one: how often it is global, what it costs, and what it proves.

Times are CPU seconds of this process, which holds itself to one core, so other work on the machine
does not count. With `--record`, a run that was stopped resumes where it left off.
"""

import functools
import json
import os
import time
from pathlib import Path

import jax
import numpy as np
import scipy.linalg  # noqa: F401  # JAX takes its LAPACK from here, and the limit must see it
from threadpoolctl import threadpool_limits

import jaxeig
from benchmarks import best_known, common, paper_figures, sdp
from benchmarks.paper_figures import GAUSSIAN
from jaxeig import gallery
from jaxeig.bounds import lifts
from jaxeig.solvers.admm import ranked

RANKS = "auto", 1
PEER, PEER_DIMS, PEER_COUNT = "SCS, Gram, to 1e-4", (10, 15, 20, 25), 3
HELD = (4, 10), (4, 15), (3, 20)


def recorded(options, job, *arguments):
    """`job(*arguments)`, unless the record has its result."""
    path, key = options.record, [job.__name__, *arguments]
    for line in map(json.loads, path.read_text().splitlines() if path and path.exists() else []):
        if line[:-1] == key:
            return line[-1]
    result = job(*arguments)
    if path:
        with path.open("a") as file:
            print(json.dumps([*key, result]), file=file)
    return result


def clocked(call, *arguments):
    start = time.process_time()
    return jax.block_until_ready(call(*arguments)), time.process_time() - start


@functools.lru_cache(maxsize=2)
def compiled(order, dim, count, rank):
    """The bare ADMM on distinct entries in float32, and the seconds that it took to compile."""
    solver = jaxeig.ADMM(rank=rank, polish=False)

    def solve(entries):
        return jaxeig.solve(jaxeig.Packed(entries, order, dim), solver=solver, certify=False)

    with jax.enable_x64(False):
        return clocked(lambda: jax.jit(solve).lower(np.zeros(count, np.float32)).compile())


def run(tensor, rank):
    """The value, whether it converged, the steps, the seconds, and those of compiling."""
    entries = np.asarray(tensor.entries, np.float32)
    solve, compiling = compiled(tensor.order, tensor.dim, len(entries), rank)
    found, seconds = clocked(solve, entries)
    return [float(found.value), bool(found.converged), int(found.num_steps), seconds, compiling]


def gaussian(order, dim, seed):
    tensor = jaxeig.Packed.from_dense(best_known.instance(order, dim, seed))
    return [run(tensor, rank) for rank in RANKS]


def gaussian_runs(options, size, count):
    """Of shape (ranks, 5, count), as `run` gives them, but with success in place of the value."""
    runs = np.array([recorded(options, gaussian, *size, seed) for seed in range(count)])
    runs = runs.transpose(1, 2, 0)
    best = np.maximum(best_known.values(*size)[:count], runs[:, 0].max(axis=0))
    runs[:, 0] = (runs[:, 0] >= best * (1 - 1e-4)) & (runs[:, 1] > 0)
    return runs


def global_table(options):
    sizes = [(3, 20), (4, 10)] if options.quick else list(GAUSSIAN)
    count = 5 if options.quick else best_known.INSTANCES
    results = {size: gaussian_runs(options, size, count) for size in sizes}

    def row(label, sizes):
        auto, one = np.concatenate([results[size] for size in sizes], axis=2)
        paper = np.sum([GAUSSIAN[size][3:] for size in sizes], axis=0)
        counts = (f"{runs.sum():.0f} of {len(runs)}" for runs in (auto[0], one[0]))
        times = (common.seconds(runs[3].mean()) for runs in (auto, one))
        first = common.seconds(auto[3:, 0].sum()) if len(sizes) == 1 else ""
        course = f"{np.sum(auto[1] == 0)}", f"{np.median(auto[2]):.0f}"
        ratio = f"{auto[3].sum() / one[3].sum():.1f}"
        return label, *counts, "{} of {}".format(*paper), *course, *times, ratio, first

    rows = [row("{}, {}".format(*size), [size]) for size in sizes]
    rows += [row("even orders", [size for size in sizes if size[0] % 2 == 0]), row("all", sizes)]
    header = ["d, n", 'global: `"auto"`', "rank 1", "the paper", '`"auto"` not converged']
    header += ["its median steps", "its mean time", "rank 1's", "ratio", "its first call"]
    return common.table(header, rows)


def by_peer(dim, seed):
    """The bound and the seconds."""
    peer = functools.partial(sdp.relaxation, clock=time.process_time)
    peer(np.ones((2,) * 4), *sdp.PEERS[PEER])  # imports and first-call costs
    return peer(np.asarray(best_known.instance(4, dim, seed)), *sdp.PEERS[PEER])


def peer_table(options):
    rows = []
    for dim in PEER_DIMS[: 1 if options.quick else None]:
        auto, one = gaussian_runs(options, (4, dim), PEER_COUNT)
        bounds, times = np.array([recorded(options, by_peer, dim, s) for s in range(PEER_COUNT)]).T
        agrees = np.abs(bounds / best_known.values(4, dim)[:PEER_COUNT] - 1) < 1e-3
        sides = (auto[3], auto[0]), (one[3], one[0]), (times, agrees)
        cells = (f"{common.seconds(t.mean())} ({found.sum():.0f})" for t, found in sides)
        rows.append([f"4, {dim}", *cells, f"{times.sum() / auto[3].sum():.0f}"])
    return common.table(["d, n", '`"auto"`', "rank 1", "CVXPY with SCS", 'SCS over `"auto"`'], rows)


def held(order, dim, seed):
    """The steps, and whether `verify` accepts a bound within 5e-4, and one that is certified."""
    array, results = best_known.instance(order, dim, seed), []
    for tol, strict in (1e-4, False), (1e-8, True):
        solver = jaxeig.ADMM(tol=tol, rank=2 * dim)
        found = jaxeig.solve(array, solver=solver)
        proof = jaxeig.certificate(array, found.vector, solver=solver, certify="fast")
        close = bool(proof.bound - proof.value <= 5e-4 * proof.value)
        accepted = jaxeig.verify(array, proof, require_optimal=strict)
        results += [close and accepted, int(found.num_steps)]
    return results


def proof_table(options):
    rows, count = [], 3 if options.quick else best_known.INSTANCES
    for size in HELD[: 1 if options.quick else None]:
        runs = np.array([recorded(options, held, *size, seed) for seed in range(count)]).T
        cells = [(f"{runs[i].sum()} of {count}", f"{np.median(runs[i + 1]):.0f}") for i in (0, 2)]
        rows.append(["{}, {}".format(*size), 2 * size[1], *cells[0], *cells[1]])
    header = ["d, n", "rank", "proved to 5e-4", "median steps", "to 1e-7, with `tol=1e-8`"]
    return common.table([*header, "median steps"], rows)


def structured(order, dim, family):
    return run(jaxeig.Packed.from_dense(getattr(gallery, family)(order, dim)), "auto")


def example(name, which):
    """Whether it converges to the optimum that the default solver proves, and the steps."""
    solve = functools.partial(jaxeig.solve, gallery.example(name), which=which)
    found, best = solve(solver=jaxeig.ADMM(rank="auto", polish=False), certify=False), solve()
    equal = best.certified & (abs(found.value / best.value - 1) < 1e-5)
    return bool(found.converged & equal), int(found.num_steps)


def known_table(options):
    def row(label, results):
        found, steps = np.array(results).T
        return label, f"{found.sum()} of {len(found)}", f"{np.median(steps):.0f}", steps.max()

    names = gallery.EXAMPLES[: 1 if options.quick else None]
    sides = [(name, which) for name in names for which in ("largest", "smallest")]
    small = [recorded(options, example, *side) for side in sides]
    fitting = [size for size in paper_figures.STRUCTURED if lifts.side(*size) <= ranked.MAX_SIDE]
    large = []
    for size in fitting[: 1 if options.quick else None]:
        figures = zip(paper_figures.FAMILIES, paper_figures.STRUCTURED[size], strict=True)
        for family, (published, *_) in figures:
            value, converged, steps, *_ = recorded(options, structured, *size, family)
            large.append((converged and abs(value - published) <= 0.005 + 1e-5 * value, steps))
    rows = [row("small examples, both signs", small), row("structured, up to 4096 rows", large)]
    return common.table(["tensors", "optimum found", "median steps", "most steps"], rows)


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--record", type=Path, help="a file that collects runs, so as to resume")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    parts = dict(gaussian=global_table, peer=peer_table, proofs=proof_table, known=known_table)
    with threadpool_limits(1):
        common.run_parts(parser, "admm-rank", parts)


if __name__ == "__main__":
    main()
