"""Tensors that are never formed: hypergraphs, a cumulant and the Hilbert tensor."""

import itertools
import statistics
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxeig
from benchmarks import common
from jaxeig.tensors import ops


def random_edges(nodes, count):
    """Distinct triples of distinct nodes."""
    rng = np.random.default_rng(0)
    rows = np.sort(rng.integers(nodes, size=(count + count // 8 + 100, 3), dtype=np.int32), axis=1)
    rows = rows[(rows[:, 0] < rows[:, 1]) & (rows[:, 1] < rows[:, 2])]
    first = np.unique(np.ravel_multi_index(rows.T, (nodes,) * 3), return_index=True)[1]
    return rows[np.sort(first)[:count]]


def edge_value(edges, x):
    """f at x/‖x‖, without the library."""
    x = np.asarray(x) / np.linalg.norm(x)
    return 6 * np.sum(np.prod(x[edges], axis=1))


def solve_hypergraph(nodes, count):
    edges = random_edges(nodes, count)
    solution, seconds = common.once(lambda: jaxeig.solve(jaxeig.from_hypergraph(edges)))
    assert np.isclose(
        edge_value(np.searchsorted(np.unique(edges), edges), solution.vector), solution.value
    )
    return f"hypergraph, d = 3, {nodes:,} nodes, {count:,} edges", solution, seconds


def solve_cumulant(samples, dim, differentiate):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(samples, dim))
    data[:, 0] = rng.laplace(size=samples) / 2**0.5

    def value(data):
        solution = jaxeig.solve(jaxeig.cumulant(data, 4))
        return solution.value, solution

    name = f"cumulant, d = 4, {samples:,} samples, n = {dim}"
    if differentiate:
        (slopes, solution), seconds = common.once(
            lambda: jax.jit(jax.grad(value, has_aux=True))(data)
        )
        # The value is homogeneous of degree 4 in the samples.
        assert np.isclose(np.vdot(slopes, data), 4 * solution.value)
        name = "the same, with `grad` to the samples"
    else:
        (_, solution), seconds = common.once(lambda: value(data))
    y = data @ np.asarray(solution.vector)
    assert np.isclose(np.mean((y - y.mean()) ** 4) - 3 * y.var() ** 2, solution.value)
    assert abs(solution.vector[0]) > 0.9, "the one source that is not normal was missed"
    return name, solution, seconds


def solve_hilbert(dim):
    from scipy.signal import fftconvolve

    generator = 1 / np.arange(1.0, 4 * dim - 2)
    solution, seconds = common.once(lambda: jaxeig.solve(jaxeig.Hankel(generator, 4)))
    square = fftconvolve(*[np.asarray(solution.vector)] * 2)
    assert np.isclose(generator @ fftconvolve(square, square), solution.value)
    return f"Hilbert, d = 4, n = {dim:,}", solution, seconds


def measured(job, *arguments):
    name, solution, seconds = job(*arguments)
    assert solution.converged
    value, bound = float(solution.value), float(solution.bound)
    return [name, f"{value:.7g}", f"{bound:.7g}", common.seconds(seconds)]


def large(options):
    shrink = 100 if options.quick else 1
    jobs = [
        (solve_hypergraph, 100_000 // shrink, 1_000_000 // shrink),
        (solve_cumulant, 10_000 if options.quick else 100_000, 200 // min(shrink, 10), False),
        (solve_cumulant, 10_000 if options.quick else 100_000, 200 // min(shrink, 10), True),
        (solve_hilbert, 100_000 // shrink),
    ]
    rows = [[*row, peak] for row, peak in (common.alone(measured, *job) for job in jobs)]
    return common.table(["tensor", "value", "bound", "first call", "peak memory"], rows)


def steps(options):
    """The time of one contraction of a block of starts, which is the work of a search step."""
    nodes = 1000 if options.quick else 100_000
    block = jnp.asarray(np.random.default_rng(0).normal(size=(nodes, 16)))
    step = jax.jit(lambda tensor, block: ops.contract_block(tensor, block))
    counts, times = (nodes, 10 * nodes, 100 * nodes), []
    for count in counts:
        tensor = jaxeig.Sparse(random_edges(nodes, count), np.ones(count), nodes)
        tensor = jax.jit(ops.ready)(tensor)
        times.append(common.timed(lambda tensor=tensor: step(tensor, block), 5)[1])
    ratios = ["", *(f"{b / a:.1f}" for a, b in itertools.pairwise(times))]
    rows = zip((f"{count:,}" for count in counts), map(common.seconds, times), ratios, strict=True)
    return common.table([f"edges on {nodes:,} nodes", "step", "ratio to the row above"], rows)


def peer(options):
    import xgi

    common.mend_xgi()
    nodes, count = (30, 150) if options.quick else (300, 3000)
    edges = random_edges(nodes, count)
    listed = edges.tolist()
    hypergraph, tensor = xgi.Hypergraph(listed), jaxeig.from_hypergraph(listed)
    assert tensor.labels == tuple(range(nodes))
    solution, warm, compiling = common.timed(lambda: jaxeig.solve(tensor), 9)
    keys = [jax.random.key(seed) for seed in range(10)]
    jaxeig.solve(tensor, key=keys[0])
    spread = [common.once(lambda key=key: jaxeig.solve(tensor, key=key))[1] for key in keys]
    centrality, slow = common.once(lambda: xgi.z_eigenvector_centrality(hypergraph))
    theirs = edge_value(edges, [centrality[node] for node in range(nodes)])
    ours = edge_value(edges, solution.vector)
    assert ours >= theirs * (1 - 1e-14)
    rows = [
        [f"XGI {xgi.__version__}", theirs, slow],
        ["jaxeig, compiled", ours, warm],
        ["jaxeig, compiled, median over ten keys", None, statistics.median(spread)],
        ["jaxeig, first call", ours, warm + compiling],
    ]
    rows = [
        [name, f"{value:.12f}" if value else "", common.seconds(seconds), f"{slow / seconds:,.0f}×"]
        for name, value, seconds in rows
    ]
    return common.table([f"{nodes} nodes, {count:,} edges", "value", "time", "speed"], rows)


def bounds(options):
    """How near the value each bound comes, by default and with `certify="full"`."""
    rng = np.random.default_rng(0)
    tensors = {path.name.split(".")[0]: jaxeig.load(path, order=3) for path in options.hypergraphs}
    tensors = {
        f"{name.removesuffix('-nverts')}, {len(np.unique(np.sort(t.indices), axis=0)):,} triples": t
        for name, t in tensors.items()
    }
    samples, dim, side = (4000, 60, 175) if options.quick else (100_000, 200, 250)
    data = rng.normal(size=(samples, dim))
    data[:, 0] = rng.laplace(size=samples) / 2**0.5
    tensors[f"cumulant, d = 4, {samples:,} samples, n = {dim}"] = jaxeig.cumulant(data, 4)
    tensors[f"Gaussian array, not symmetric, (3, {side})"] = rng.normal(size=(side,) * 3)
    rows = []
    for name, tensor in tensors.items():
        rows.append([name])
        for certify in ("fast", "full"):
            solution, seconds = common.once(lambda t=tensor, c=certify: jaxeig.solve(t, certify=c))
            rows[-1] += [f"{solution.value:.6g}"] * (certify == "fast")
            rows[-1] += [f"{solution.bound / solution.value:.3g}", common.seconds(seconds)]
        print(*rows[-1], flush=True)
    header = ["tensor", "value", "bound / value", "first call", 'with `"full"`', "its first call"]
    return common.table(header, rows)


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--hypergraphs", nargs="+", type=Path, default=[], help="for the bounds")
    parts = {"large": large, "steps": steps, "xgi": peer, "bounds": bounds}
    common.run_parts(parser, "storage", parts)


if __name__ == "__main__":
    main()
