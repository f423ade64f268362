"""hMETIS hypergraphs: `EDGES NODES [KIND]`, and then the nodes of one edge on each line."""

import itertools

import numpy as np

from jaxeig.formats import bulk, cells, checks, hypergraph
from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.reading import Reading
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
        flat, _, _ = _edges(text, *found)
    except InputError:
        return False
    return len(flat) > 0


def read(text: Text, reading: Reading) -> Sparse:
    top, found = text.sample, header(text.sample)
    if found is None:
        raise InputError(
            "an hMETIS file starts with 'EDGES NODES', and perhaps 1, 10 or 11; "
            f"for a plain list of edges pass {checks.choice('edges')}",
            top.numbers[0],
        )
    at, _, dim, kind = found
    reading.skip(top.lines[: at + 1], top.numbers)
    flat, sizes, weights = _edges(text, *found)
    if kind >= 10:
        reading.notes.append("the weights of the nodes are ignored")
    return hypergraph.build(flat, sizes, weights, reading, range(1, dim + 1))


def _edges(
    text: Text, at: int, count: int, dim: int, kind: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    top, weighted = text.sample, kind % 10
    line, separator = top.numbers[at], cells.separator_of(top.lines[at])
    checks.check_axes([dim], line)
    width = len(cells.words(top.lines[-1]))
    regular = all(len(cells.words(row)) == width for row in top.lines[-20:][at + 1 :])
    if kind < 10 and regular and (found := bulk.read(text, line + 1, separator, "i" * width)):
        cells.check_count(len(found.arrays[0]), count, "edges", line)
        flat, sizes = np.stack(found.arrays, axis=1).ravel(), np.full(count, width)
    elif kind < 10 and (ragged := bulk.read_ragged(text, line + 1, separator)):
        flat, sizes = ragged
        cells.check_count(len(sizes), count, "edges", line)
    else:
        lines, numbers = text.lines[at + 1 :], text.numbers[at + 1 :]
        cells.check_count(len(lines), count + dim * (kind >= 10), "lines", line)
        cells.table(lines[count:], numbers[count:], separator, 1)
        rows = list(map(tuple, cells.split(lines[:count], separator)))
        marks, sizes = cells.DecimalMarks(separator), np.fromiter(map(len, rows), int, count)
        each = itertools.chain.from_iterable
        flat = np.array(list(map(marks.read, each(rows), np.repeat(numbers[:count], sizes))))
        marks.check()
    weights = None
    if weighted:
        starts = np.cumsum(sizes) - sizes
        weights, flat, sizes = flat[starts].astype(float), np.delete(flat, starts), sizes - 1
    if (bad := (flat < 1) | (flat > dim) | (flat != np.floor(flat))).any():
        row = at + 1 + int(np.searchsorted(np.cumsum(sizes), np.argmax(bad), side="right"))
        raise InputError(
            f"{quote(text.lines[row])} has a node that is not among 1 to {dim:,}", text.numbers[row]
        )
    return flat.astype(np.int32, copy=False), sizes, weights
