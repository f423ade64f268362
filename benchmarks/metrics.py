"""Other constraints: H-centrality beside XGI and at scale, and kurtosis maxima beside DIPY."""

import itertools
import warnings
from pathlib import Path

import numpy as np

import jaxeig
from benchmarks import common
from benchmarks.speed import measure

HEADER = ["first call", "warm", "its time", "times as fast", "with the first call"]


def race(ours, theirs):
    """Both results, and the cells of `HEADER`."""
    found, first = [], measure.first(ours)
    ours()
    mine, other = measure.in_turn(ours, lambda: found.append(theirs()))
    times = common.seconds(first), measure.median(mine), measure.median(other)
    return ours(), found[0], [*times, measure.ratio(other, mine), f"{np.median(other) / first:.2g}"]


def centrality(options):
    """XGI takes only a connected hypergraph, so both get the largest component."""
    import xgi

    common.mend_xgi()
    rows = []
    if not options.hypergraphs:
        raise SystemExit("pass --hypergraphs FILE..., with edges of mixed sizes")
    for path in options.hypergraphs:
        tensor = jaxeig.load(path, mixed=True)
        edges = np.split(tensor.members, np.cumsum(tensor.sizes)[:-1])
        whole = xgi.Hypergraph([edge.tolist() for edge in edges if len(edge) > 1])
        graph = xgi.largest_connected_hypergraph(whole)
        with warnings.catch_warnings(action="error", category=UserWarning):  # XGI must converge
            mine, other, cells = race(
                lambda g=graph: jaxeig.hypergraph_centrality(g, kind="H"),
                lambda g=graph: xgi.h_eigenvector_centrality(g, 10_000, 1e-6, seed=0),
            )
        x, y = (np.array([scores[node] for node in other]) for scores in (mine, other))
        error = np.abs(x / x.sum() / y - 1).max()
        assert error < 1e-4
        size = f"{graph.num_nodes} nodes, {graph.num_edges} edges of up to {graph.edges.size.max()}"
        rows.append([f"{path.name.split('.')[0]}: {size}", *cells, f"{error:.0e}"])
    return common.table(["hypergraph", *HEADER, "scores differ by"], rows)


def kurtosis(options):
    from dipy.core.gradients import gradient_table
    from dipy.data import get_fnames
    from dipy.io import read_bvals_bvecs
    from dipy.io.image import load_nifti_data
    from dipy.reconst import dki

    image, *tables = get_fnames(name="small_101D")
    bvals, bvecs = read_bvals_bvecs(*tables)
    model = dki.DiffusionKurtosisModel(gradient_table(bvals, bvecs=bvecs))
    params = model.fit(load_nifti_data(image)).model_params.reshape(-1, 27)
    params = params[:: 20 if options.quick else 1]
    numbered = dki.Wcons(np.arange(15.0)).astype(int)
    places = [numbered[row] for row in itertools.combinations_with_replacement(range(3), 4)]

    def ours():
        values, axes, entries = dki.split_dki_param(params)
        tensors = jaxeig.Packed(entries[:, places] * values.mean(1, keepdims=True) ** 2, 4)
        return jaxeig.solve(tensors, metric=axes * values[:, None] @ axes.mT)

    mine, other, cells = race(ours, lambda: dki.kurtosis_maximum(params))
    gain = (np.asarray(mine.value) - other) / np.abs(other)
    assert np.all(other <= np.asarray(mine.bound))
    counts = np.sum(gain < -1e-9), np.sum(gain > 1e-3), int(mine.certified.sum())
    header = ["voxels", *HEADER, "lower than DIPY", "higher by 0.1%", "proved"]
    return common.table(header, [[len(params), *cells, *counts]])


def large_centrality(nodes, count):
    """Sizes are uniform from 2 to 25. A node's chance falls as its number to the power −1/2."""
    rng = np.random.default_rng(0)
    sizes = rng.integers(2, 26, count)
    edges = []
    for part in np.array_split(sizes, 100):
        drawn = (nodes * rng.random((len(part), 25)) ** 2).astype(int)
        edges += [np.unique(row[:size]) for row, size in zip(drawn, part, strict=True)]
    tensor, building = common.once(lambda: jaxeig.from_hypergraph(edges, mixed=True))
    scores, first = common.once(lambda: jaxeig.hypergraph_centrality(tensor, kind="H"))
    solution, second = common.once(lambda: jaxeig.solve(tensor, metric="H"))
    assert solution.certified and min(scores.values()) > 0
    name = f"{count:,} edges of sizes 2 to 25, on {tensor.dim:,} nodes"
    return name, *map(common.seconds, (building, first, second)), int(solution.num_steps)


def large(options):
    row, peak = common.alone(
        large_centrality, *((1000, 10**4) if options.quick else (10**5, 10**6))
    )
    header = ["hypergraph", "`from_hypergraph`", "first call", "again, proved", "steps"]
    return common.table([*header, "peak memory"], [[*row, peak]])


if __name__ == "__main__":
    parser = common.parser(__doc__)
    parser.add_argument("--hypergraphs", nargs="+", type=Path, help="for the race with XGI")
    common.run_parts(parser, "metrics", {p.__name__: p for p in (centrality, kurtosis, large)})
