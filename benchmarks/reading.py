"""Reading a million edges, against `pandas.read_csv` and against a tenth of them."""

import gc
import statistics
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas

import jaxeig
from benchmarks import common

# The heading, the line for nodes a < b < c and a weight w, and how pandas reads the same cells.
SPACES = {"sep": " ", "header": None}
FILES = {
    "edges": ("", "{a} {b} {c}", SPACES),
    "edges, CSV with weights": ("node1,node2,node3,weight\n", "{a},{b},{c},{w}", {}),
    "edges, CSV with names": ("source,target\n", "user{a},user{b}", {}),
    "edges, CSV with quoted names": ('"source","target"\n', '"user{a}","user{b}"', {}),
    "edges of sizes 3 and 4": ("", "{a} {b} {c}{more}", SPACES | {"names": range(4)}),
    "NetworkX": ("", "{a} {b} {{}}", SPACES),
    "NetworkX with weights": ("", "{a} {b} {{'weight': {w}}}", SPACES),
    "hMETIS": ("{edges} {nodes}\n", "{a} {b} {c}", SPACES | {"skiprows": 1}),
    "DIMACS": ("p edge {nodes} {edges}\n", "e {a} {b}", SPACES | {"skiprows": 1}),
    "Matrix Market": (
        "%%MatrixMarket matrix coordinate real symmetric\n{nodes} {nodes} {edges}\n",
        "{b} {a} {w}",
        SPACES | {"skiprows": 2},
    ),
    "FROSTT": ("", "{a} {b} {c} {w}", SPACES),
}


def edges(count):
    """Distinct edges in no order, on a tenth as many nodes."""
    rng = np.random.default_rng(0)
    rows = np.sort(rng.integers(count // 10, size=(count + count // 10, 3)), axis=1)
    rows = rows[(np.diff(rows) > 0).all(axis=1)]
    rows = rows[np.sort(np.unique(rows[:, 0] * count + rows[:, 1], return_index=True)[1])][:count]
    return (rows + 1).tolist(), rng.random(count).tolist()


def write(path, heading, line, rows, weights):
    lines = (
        line.format(a=a, b=b, c=c, w=w, more=f" {c + 1}" * (w < 0.5))
        for (a, b, c), w in zip(rows, weights, strict=True)
    )
    path.write_text(
        heading.format(nodes=len(rows) // 10, edges=len(rows)) + "\n".join(lines) + "\n"
    )
    return path


def load(path, count, mixed):
    """The seconds that it takes."""
    (tensor, _), seconds = common.once(lambda: jaxeig.load(path, mixed=mixed, return_reading=True))
    assert len(tensor.values) == count
    return seconds


def read_csv(path, count, options):
    frame, seconds = common.once(lambda: pandas.read_csv(path, **options))
    assert len(frame) == count
    return seconds


def spread(ratios):
    return f"{statistics.median(ratios):.1f} ({min(ratios):.1f}–{max(ratios):.1f})"


def main():
    options = common.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    count = 10**5 if options.quick else 10**6
    few, many, rows = edges(count // 10), edges(count), []
    gc.freeze()  # the collector would otherwise walk these lists during the timed calls
    with tempfile.TemporaryDirectory() as folder:
        for name, (heading, line, theirs) in FILES.items():
            small = write(Path(folder, "small.txt"), heading, line, *few)
            large = write(Path(folder, "large.txt"), heading, line, *many)
            mixed = "{more}" in line
            first = load(large, count, mixed)
            runs = [
                (
                    load(large, count, mixed),
                    read_csv(large, count, theirs),
                    load(small, count // 10, mixed),
                )
                for _ in range(3)
            ]
            ours, peer, tenth = np.transpose(runs)
            times = map(common.seconds, (statistics.median(ours), first))
            rows.append([name, *times, spread(ours / peer), spread(ours / tenth)])
    header = [f"{count:,} edges", "`load`", "first call", "× `read_csv`", "× a tenth of the edges"]
    common.report("reading", common.table(header, rows), options)


if __name__ == "__main__":
    main()
