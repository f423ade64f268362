"""Benson's hypergraphs: the sizes in `NAME-nverts.txt`, and the nodes in `NAME-simplices.txt`."""

import os
import re
from collections.abc import Callable

import numpy as np

from jaxeig.formats import compression
from jaxeig.formats.checks import InputError, outside, quote
from jaxeig.formats.graphs import hypergraph
from jaxeig.formats.graphs.edgelist import Edges
from jaxeig.formats.reading import Reading
from jaxeig.formats.tables import cells
from jaxeig.formats.tables.table import TextTable
from jaxeig.formats.text import Text
from jaxeig.tensors.sparse import Sparse

_NAME = re.compile(r"(?is)(.*)(nverts|simplices)(\.txt)(\.gz|\.bz2|\.xz)?")


def is_named(path: str | None) -> bool:
    return bool(path and _NAME.fullmatch(path))


def read(text: Text, reading: Reading, opened: Callable[[str], Text]) -> Sparse:
    """`text` is either file of the pair, and `opened` reads the others."""
    name = _NAME.fullmatch(reading.path or "")
    if name is None:
        raise InputError("Benson's format needs the path of NAME-nverts.txt or NAME-simplices.txt")

    def find(part: str) -> str | None:
        paths = (f"{name[1]}{part}{name[3]}{end}" for end in ("", *compression.SUFFIXES))
        return next(filter(os.path.isfile, paths), None)

    other = "simplices" if name[2].lower() == "nverts" else "nverts"
    if (path := find(other)) is None:
        raise InputError(f"this is half of a hypergraph; put {name[1]}{other}.txt beside it")
    reading.notes.append(f"{os.path.basename(path)} holds the other half")
    sizes = _column(text, reading)
    try:
        flat = _column(opened(path), reading)
    except InputError as error:
        raise InputError(f"in {path}: {error}") from None
    if other == "nverts":
        sizes, flat = flat, sizes
    if (total := sum(sizes.tolist())) != len(flat):
        raise InputError(
            f"the sizes add up to {total:,}, but {len(flat):,} nodes are listed; "
            "one of the two files is truncated"
        )
    tensor = hypergraph.build(Edges(flat, sizes), reading)
    if path := find("node-labels"):
        _name_nodes(tensor, opened(path), os.path.basename(path), reading)
    return tensor


def _column(text: Text, reading: Reading) -> np.ndarray:
    """One whole number from each line."""
    top = text.sample
    start = int(cells.number(top.lines[0].strip(' \t,;"')) is None and len(top.lines) > 1)
    reading.skip(top.lines[:start], top.numbers)
    table = TextTable(text, reading, start)
    values = table.numbers([0], 1)[:, 0]
    if (bad := outside(values, 0, 2**53 - 1)).any():
        line = table.body.lines[int(np.argmax(bad))]
        raise InputError(f"expected one whole number, not {quote(text.records[line - 1])}", line)
    return values.astype(np.int64)


def _name_nodes(tensor: Sparse, text: Text, source: str, reading: Reading) -> None:
    """A line is a node's number and its name, or just the name of the node of that line."""
    text.require_unicode()
    lines = text.content.rstrip().split("\n")
    numbered = [
        re.fullmatch(r"\s*([0-9]{1,18})\s+(.*\S)\s*", line) for line in lines if line.strip()
    ]
    names = {int(match[1]): match[2] for match in numbered if match}
    if not all(numbered):
        names = dict(enumerate(map(str.strip, lines), 1))
    found = tuple(names.get(node) for node in tensor.labels or ())  # type: ignore[call-overload]
    if all(found) and len(set(found)) == len(found):
        tensor.labels = found
        reading.notes.append(f"{source} names the nodes")
    else:
        reading.doubt(f"the nodes keep their numbers, as {source} gives them no distinct names")
