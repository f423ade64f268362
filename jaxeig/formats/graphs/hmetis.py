"""hMETIS hypergraphs: `EDGES NODES [KIND]`, and then the nodes of one edge on each line."""

import numpy as np

from jaxeig.formats import checks
from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.graphs import hypergraph
from jaxeig.formats.graphs.edgelist import Edges
from jaxeig.formats.reading import Reading
from jaxeig.formats.tables import cells
from jaxeig.formats.tables.table import TextTable
from jaxeig.formats.text import Text
from jaxeig.tensors.sparse import Sparse

_KINDS = (0, 1, 10, 11)  # a last digit 1 weights the edges, and one before it the nodes


def header(text: Text) -> tuple[int, int, int, int] | None:
    """Its place among the data lines, the counts of edges and of nodes, and the kind."""
    for at, line in enumerate(text.lines[:5]):
        if found := cells.whole_numbers(line):
            edges, nodes, kind = [*found, 0, 0][:3]
            return (at, edges, nodes, kind) if len(found) in (2, 3) and kind in _KINDS else None
    return None


def fits(text: Text) -> bool:
    """Whether the first row counts the edges and the nodes below it."""
    if (found := header(text.sample)) is None:
        return False
    promised = found[1] + found[2] * (found[3] >= 10)
    if (top := text.sample) is not text:  # a long file is not read twice if its length tells
        below = text.content.count("\n") + (text.content[-1] != "\n") - top.numbers[found[0]]
        if not promised <= below <= 3 * promised:
            return False
        if promised == below and found[3] < 10:
            text, found = top, (found[0], len(top.lines) - found[0] - 1, *found[2:])
    try:
        return len(_edges(text, *found).flat) > 0
    except InputError:
        return False


def lists_neighbours(text: Text) -> bool:
    """Whether this is a METIS graph: `NODES EDGES [KIND]`, and a line of neighbours for each."""
    nodes, edges, kind, extra = [*(cells.whole_numbers(text.sample.lines[0]) or ()), 0, 0, 0, 0][:4]
    if not (edges and kind in _KINDS and 1 < nodes <= text.content.count("\n") < 2 * nodes + 99):
        return False
    below = text.content[text.offset(text.sample.numbers[0] + 1) :]
    if len(below) > 99 * (2 * edges + nodes) or len(below) < 4 * edges - 1:
        return False
    lines = [line for line in below.split("\n") if line[:1] != "%"]

    def neighbours(node: int) -> list[int]:
        found = cells.whole_numbers(lines[node - 1]) if 1 <= node <= min(nodes, len(lines)) else []
        return (found or [])[(extra or 1) * (kind >= 10) :: 1 + kind % 10]

    pairs = [(a, b) for a in range(1, 21) for b in neighbours(a)[:20]]
    mutual = pairs and all(a != b and a in neighbours(b) for a, b in pairs)
    return bool(mutual) and sum(len(neighbours(a + 1)) for a in range(nodes)) == 2 * edges


def read(text: Text, reading: Reading) -> Sparse:
    top, found = text.sample, header(text.sample)
    if found is None:
        raise InputError(
            "an hMETIS file starts with 'EDGES NODES', and perhaps 1, 10 or 11; "
            f"for a plain list of edges pass {checks.choice('edges')}",
            top.numbers[0],
        )
    at, *_, kind = found
    reading.skip(top.lines[: at + 1], top.numbers)
    if kind >= 10:
        reading.notes.append("the weights of the nodes are ignored")
    return hypergraph.build(_edges(text, *found), reading)


def _edges(text: Text, at: int, count: int, dim: int, kind: int) -> Edges:
    line, weighted = text.sample.numbers[at], kind % 10
    checks.check_axes([dim], line)
    table = TextTable(text, Reading(), at + 1)
    flat, sizes, lines = table.body.flat(), table.body.sizes, table.body.lines
    weighed = dim * (kind >= 10)  # the lines that hold the weights of the nodes
    cells.check_count(len(sizes), count + weighed, "lines" if weighed else "edges", line)
    if (bad := sizes[count:] != 1).any():
        raise InputError("expected the weight of one node", lines[count + int(np.argmax(bad))])
    if flat.dtype.kind != "i":
        flat = table.parse(flat, np.repeat(lines, sizes).tolist())
    flat, sizes = flat[: sizes[:count].sum()], sizes[:count]
    weights = None
    if weighted:
        if not sizes.all():
            raise InputError("an edge lacks its weight", lines[int(np.argmin(sizes))])
        starts = np.cumsum(sizes) - sizes
        weights, flat, sizes = flat[starts].astype(float), np.delete(flat, starts), sizes - 1
    if (bad := checks.outside(flat, 1, dim)).any():
        row = at + 1 + int(np.searchsorted(np.cumsum(sizes), np.argmax(bad), side="right"))
        raise InputError(
            f"{quote(text.lines[row])} has a node that is not among 1 to {dim:,}", text.numbers[row]
        )
    return Edges(flat.astype(np.int32, copy=False), sizes, weights, nodes=range(1, dim + 1))
