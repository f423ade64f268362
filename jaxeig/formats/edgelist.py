"""Edge lists: the nodes of one edge on each line, and perhaps its weight."""

import itertools
import re
import unicodedata
from collections.abc import Hashable, Sequence

from jaxeig.formats import _cells, hypergraph
from jaxeig.formats._checks import InputError, quote
from jaxeig.formats._reading import Reading
from jaxeig.formats._text import Text
from jaxeig.formats.delimited import VALUE_NAME
from jaxeig.tensors.sparse import Sparse

NODE_NAME = re.compile(r"(?i)(node|vertex|member|author|source|target|from|to)[ _]?(\d*|[a-z])")
_INTEGER = re.compile(r"(0|-?[1-9][0-9]{0,17})([.,]0+)?")


def find_separator(lines: Sequence[str]) -> str | None:
    """The separator in most of the last lines. Labels may hold spaces if it is not white space."""
    probe = [re.sub(r'"[^"]*"', '""', line) for line in lines[-20:]]
    if all(re.fullmatch(r"([^\s,;]+ +)+-?\d+,\d+\s*", line) for line in probe):
        return None  # the commas are decimal
    found = (
        s for s in ("\t", ";", ",") if 2 * sum(s in line.strip() for line in probe) >= len(probe)
    )
    return next(found, None)


def read(text: Text, reading: Reading) -> Sparse:
    text.require_unicode()
    separator = find_separator(text.lines)
    start = _count_headings(text.lines, separator)
    if start:
        reading.notes.append(f"the edges start on line {text.numbers[start]}, below headings")
    if re.search(r"(?m)^#\w", text.content):
        reading.doubt("lines that start with # are comments, not edges")
    lines = text.numbers[start:]
    # Tuples of strings leave the garbage collector's care, which matters for a million of them.
    rows = list(map(tuple, _cells.split(text.lines[start:], separator)))
    headings = list(_cells.split(text.lines[:start], separator))
    if any(len(names) > 1 and names[0] == "" for names in headings[-1:]):  # pandas' row numbers
        rows, headings = [row[1:] for row in rows], [names[1:] for names in headings]
    weights = None
    if (column := _weight_column(rows, headings, reading)) is not None:
        marks = _cells.DecimalMarks(separator)
        weights = [
            marks.read(row[column] if row else "", n) for row, n in zip(rows, lines, strict=True)
        ]
        marks.check()
        rows = [row[:-1] if column else row[1:] for row in rows]
        reading.notes.append(
            f"the {'last' if column else 'first'} field of each line is its weight"
        )
    flat = list(itertools.chain.from_iterable(rows))
    labels = _labels(set(flat))
    if "" in labels:
        raise InputError(
            "a field is empty", next(n for r, n in zip(rows, lines, strict=True) if "" in r)
        )
    nodes = list(map(labels.__getitem__, flat))
    return hypergraph.build(nodes, list(map(len, rows)), weights, reading, lines=lines)


def _labels(cells: set[str]) -> dict[str, Hashable]:
    """Integers if all are written as such (007 is not), or else text."""
    matches = {cell: _INTEGER.fullmatch(cell) for cell in cells}
    if all(matches.values()):
        return {cell: int(match[1]) for cell, match in matches.items() if match}
    return {cell: unicodedata.normalize("NFC", cell) for cell in cells}


def _count_headings(lines: Sequence[str], separator: str | None) -> int:
    """How many leading lines are words above numbered nodes, or end in a row of column names."""
    rows = list(_cells.split(lines[:200], separator))
    numeric = [all(_cells.number(cell) is not None for cell in row) for row in rows]
    start = numeric.index(True) if any(numeric) else 0
    if 0 < start <= 5 and all(numeric[start:]):
        below = set(itertools.chain.from_iterable(rows[start:]))
        if all(2 * len(below.intersection(row)) < len(row) for row in rows[:start]):
            return start
    for at, row in enumerate(rows[:-1][:5]):
        named = all(NODE_NAME.fullmatch(cell) or VALUE_NAME.fullmatch(cell) for cell in row if cell)
        weighted = bool(VALUE_NAME.fullmatch(row[-1])) and _cells.number(rows[-1][-1]) is not None
        later = itertools.chain.from_iterable(rows[at + 1 :])
        if len(row) > 1 and (weighted or (named and not any(map(NODE_NAME.fullmatch, later)))):
            return at + 1
    return 0


def _weight_column(
    rows: list[tuple[str, ...]], headings: list[list[str]], reading: Reading
) -> int | None:
    """0 or -1 if the first or last field is a weight: named so, or unlike a node."""
    for names, column in itertools.product(headings, (-1, 0)):
        if len(names) > 1 and VALUE_NAME.fullmatch(names[column]):
            return column
    if reading.format == "weighted-edges":
        return -1
    probe = [row for row in rows[:1000] if row]
    last = [_cells.number(row[-1]) for row in probe]
    others = {cell for row in probe for cell in row[:-1]}
    if not others or all(value is None for value in last):
        return None
    if all(_INTEGER.fullmatch(cell) for cell in others):
        odd = [
            row[-1] for row in probe if not row[-1].isdigit() and _cells.number(row[-1]) is not None
        ]
        pointed = any(not cell.lstrip("-").isdigit() for cell in others)
        return -1 if any(not (pointed and _INTEGER.fullmatch(cell)) for cell in odd) else None
    if all(_cells.number(cell) is None for cell in others) and 2 * last.count(None) < len(last):
        if reading.format == "edges" and all(row[-1].isdigit() for row in probe):
            reading.doubt(f"whole numbers that end a line, as in {quote(probe[0])}, are not nodes")
        return -1
    return None
