"""DIMACS graphs: `p edge NODES EDGES`, and then `e U V` for each edge, perhaps with a weight."""

import re

import numpy as np

from jaxeig.formats import checks
from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.graphs import hypergraph
from jaxeig.formats.graphs.edgelist import Edges
from jaxeig.formats.reading import Reading
from jaxeig.formats.tables import cells
from jaxeig.formats.tables.table import TextTable
from jaxeig.formats.text import Text
from jaxeig.tensors.kernels.orbits import distinct, group
from jaxeig.tensors.sparse import Sparse

_GRAPHS = ("edge", "edges", "col", "clq")
_PROBLEMS = (*_GRAPHS, "sp", "max", "min", "asn", "cnf", "wcnf", "tw", "td", "mat", "cut", "ds")


def find_problem(text: Text) -> int | None:
    """The place of the `p` line among the data lines."""
    for at, line in enumerate(text.lines):
        words = cells.words(line) if line.lstrip(' \t"')[:1] == "p" else []
        if len(words) > 3 and words[0] == "p" and words[1] in _PROBLEMS and words[2].isdecimal():
            return at
    return None


def read(text: Text, reading: Reading) -> Sparse:
    top, at = text.sample, find_problem(text.sample)
    if at is None:
        raise InputError("a DIMACS graph needs a line 'p edge NODES EDGES'")
    _, problem, *rest = cells.words(top.lines[at])
    line, sizes = top.numbers[at], cells.whole_numbers(" ".join(rest))
    if problem not in _GRAPHS or sizes is None or len(sizes) != 2:
        raise InputError(
            f"this is the DIMACS problem {quote(top.lines[at])}; only a graph, "
            "'p edge NODES EDGES', is read",
            line,
        )
    dim, promised = sizes
    checks.check_axes([dim], line)
    for title, number in zip(top.lines[:at], top.numbers, strict=False):
        if (kind := cells.words(title)[0]) == "e":
            raise InputError("an edge comes before the line 'p edge NODES EDGES'", number)
        if kind != "c":
            reading.skip([title], [number])
    rows = _edges(text, at, reading)
    ends = rows[:, :2]
    if (bad := checks.outside(ends, 1, dim)).any():
        raise InputError(f"node {ends[bad][0]:.15g} is not among the nodes 1 to {dim:,}", line)
    ends = ends.astype(np.int32)
    weights = rows[:, 2] if rows.shape[1] == 3 else np.ones(len(rows))
    listed, pairs = len(rows), np.stack([np.minimum(*ends.T), np.maximum(*ends.T)], axis=1)
    if not distinct(pairs):
        first, member = group(pairs)
        if (differs := weights != weights[first[member]]).any():
            raise InputError(f"conflicting duplicates: {ends[differs][0].tolist()} has two weights")
        reading.notes.append("an edge that is listed again, in either direction, counts once")
        ends, weights = ends[first], weights[first]
    if promised == 2 * listed > 0:
        reading.doubt("the header counts each edge twice, unless half of the file is missing")
    elif promised != len(ends):
        cells.check_count(listed, promised, "edges", line)
    edges = Edges(ends.ravel(), np.full(len(ends), 2), weights, nodes=range(1, dim + 1))
    return hypergraph.build(edges, reading)


def _edges(text: Text, at: int, reading: Reading) -> np.ndarray:
    """The numbers on the `e` lines below the problem line: (E, 2) or (E, 3)."""
    start = text.offset(text.sample.numbers[at] + 1)
    above, below = text.content[: start - 1], text.content[start - 1 :]
    if re.search(r'\n[ \t"]*+n\b', below):
        reading.notes.append("the weights of the nodes are ignored")
    below = re.sub(r'\n[ \t"]*+[cn]"?(?![^\s,;]).*', "\n", below)
    table = TextTable(Text(above + below), reading, at + 1)
    if (bad := table.body.column(0) != "e").any():
        line = table.body.lines[int(np.argmax(bad))]
        raise InputError(
            f"expected a DIMACS line 'e U V', not {quote(text.records[line - 1])}", line
        )
    width = 3 + (table.width == 4)
    return table.numbers(range(1, width), width)
