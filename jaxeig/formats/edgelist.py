"""Edge lists: the nodes of one edge on each line, and perhaps its weight."""

import itertools
import re
import unicodedata
from collections.abc import Hashable, Sequence

from jaxeig.formats import cells, hypergraph
from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.reading import Reading
from jaxeig.formats.text import Text
from jaxeig.formats.delimited import VALUE_NAME
from jaxeig.tensors.sparse import Sparse

NODE_NAME = re.compile(r"(?i)(node|vertex|member|author|source|target|from|to)[ _]?(\d*|[a-z])")
_INTEGER = re.compile(r"(0|-?[1-9][0-9]{0,17})([.,]0+)?")
_BRACKETED = re.compile(r"^\s*[(\[{](.*)[)\]}],?\s*$")
_MAX_HEADINGS = 5

Row = tuple[str, ...]


def read(text: Text, reading: Reading) -> Sparse:
    text.require_unicode()
    plain = _unbracketed(text.lines)
    separator = _find_separator(plain)
    # Tuples of strings leave the garbage collector's care, which matters for a million of them.
    rows = list(map(tuple, cells.split(plain, separator)))
    start = _count_headings(rows[:200])
    headings, rows, lines = rows[:start], rows[start:], text.numbers[start:]
    if start:
        reading.notes.append(f"the edges start on line {lines[0]}, below headings")
    if re.search(r"(?m)^#\w", text.content):
        reading.doubt("lines that start with # are comments, not edges")
    rows, cells = _take_weights(rows, headings, reading)
    if reading.order is None and max(map(len, rows)) < 2:
        raise InputError("a line needs the nodes of an edge, or indices and a value", lines[0])
    weights = None
    if cells is not None:
        marks = cells.DecimalMarks(separator)
        weights = list(map(marks.read, cells, lines))
        marks.check()
    flat = list(itertools.chain.from_iterable(rows))
    labels = _labels(set(flat))
    if "" in labels:
        raise InputError("a field is empty", lines[["" in row for row in rows].index(True)])
    if not start and len(rows) > 10 and separator and _stands_apart(rows[0], flat):
        reading.doubt(f"line {lines[0]} is read as an edge; if it names columns, put # before it")
    if _ends_in_words(rows[:1000]):
        reading.doubt("the last column holds words, and is read as nodes beside the numbered ones")
    nodes = list(map(labels.__getitem__, flat))
    return hypergraph.build(nodes, list(map(len, rows)), weights, reading, lines=lines)


def _unbracketed(lines: list[str]) -> list[str]:
    """Lines such as (1, 2, 3) or {'a', 'b'}, as Python prints them, less the punctuation."""
    if not all(_BRACKETED.fullmatch(line) for line in lines[-20:]):
        return lines
    inner = (_BRACKETED.sub(r"\1", line) for line in lines)
    return [re.sub(r"""(^|, ?)'([^'"]*)'(?=,|$)""", r'\1"\2"', line) for line in inner]


def _find_separator(lines: Sequence[str]) -> str | None:
    """The separator in most of the last lines. Labels may hold spaces if it is not white space."""
    probe = [re.sub(r'"[^"]*"', '""', line).strip() for line in lines[-20:]]
    decimal = [re.fullmatch(r"([^\s,;]+ +){2,}-?\d+,\d+", line) for line in probe if "," in line]
    candidates = "\t;" if decimal and all(decimal) else "\t;,"
    return next((s for s in candidates if 2 * sum(s in line for line in probe) >= len(probe)), None)


def _labels(cells: set[str]) -> dict[str, Hashable]:
    """Integers if all are written as such (007 is not), or else text."""
    matches = {cell: _INTEGER.fullmatch(cell) for cell in cells}
    if all(matches.values()):
        return {cell: int(match[1]) for cell, match in matches.items() if match}
    return {cell: unicodedata.normalize("NFC", cell).replace("\xa0", " ") for cell in cells}


def _stands_apart(first: Row, flat: list[str]) -> bool:
    """Whether the first row is words that never come again."""
    return not any(map(str.isdigit, first)) and set(first).isdisjoint(flat[len(first) :])


def _ends_in_words(rows: list[Row]) -> bool:
    """Whether the last column alone is text, as one of remarks would be."""
    return all(len(r) > 2 and all(map(str.isdigit, r[:-1])) and not r[-1].isdigit() for r in rows)


def _count_headings(rows: list[Row]) -> int:
    """How many leading rows are words above numbered nodes, or end in a row of column names."""
    numeric = [all(cells.number(cell) is not None for cell in row) for row in rows]
    start = numeric.index(True) if any(numeric) else 0
    if 0 < start <= _MAX_HEADINGS and all(numeric[start:]):
        below = set(itertools.chain.from_iterable(rows[start:]))
        if all(2 * len(below.intersection(row)) < len(row) for row in rows[:start]):
            return start
    for at in reversed(range(min(_MAX_HEADINGS, len(rows) - 1))):
        later = set(itertools.chain.from_iterable(rows[at + 1 :]))
        if later.isdisjoint(filter(None, rows[at])) and _names_columns(rows[at], later, rows[-1]):
            return at + 1
    return 0


def _names_columns(row: Row, later: set[str], last: Row) -> bool:
    pairs = zip(row, last, strict=False)
    if any(VALUE_NAME.fullmatch(name) and cells.number(cell) is not None for name, cell in pairs):
        return len(row) > 1
    stem = row[0].removesuffix("1") if row else ""
    if stem and row == tuple(f"{stem}{i + 1}" for i in range(max(2, len(row)))):
        return not any(cell.startswith(stem) for cell in later)
    named = sum(bool(NODE_NAME.fullmatch(cell)) for cell in row)
    return named > 1 and not any(map(NODE_NAME.fullmatch, later))


def _take_weights(
    rows: list[Row], headings: list[Row], reading: Reading
) -> tuple[list[Row], list[str] | None]:
    """The nodes of each row, and the cells that hold the weights, if any do."""
    names = headings[-1] if headings and len(headings[-1]) >= max(map(len, rows)) else ()
    weight = next((c for c, name in enumerate(names) if VALUE_NAME.fullmatch(name)), None)
    nodes = [c for c, name in enumerate(names) if NODE_NAME.fullmatch(name)]
    if len(nodes) < 2:  # a first column with no name holds pandas' row numbers
        others = [c for c, name in enumerate(names) if c != weight and (c or name)]
        nodes = [c for c in others if weight is None or c < weight] or others
    if names and (weight is not None or reading.format != "weighted-edges"):
        if ignored := [name for c, name in enumerate(names) if c != weight and c not in nodes]:
            reading.notes.append(f"columns {quote(ignored)} are ignored")
        if weight is not None or ignored:
            edges = [tuple(row[c] for c in nodes if c < len(row) and row[c]) for row in rows]
            if weight is None:
                return edges, None
            reading.notes.append(f"column {quote(names[weight])} holds the weights")
            return edges, [row[weight] if weight < len(row) else "" for row in rows]
    if reading.format == "weighted-edges" or _ends_in_weight(rows):
        reading.notes.append("the last field of each line is its weight")
        return [row[:-1] for row in rows], [row[-1] if row else "" for row in rows]
    if names:
        reading.notes.append(f"columns {quote(names)} all hold nodes")
    return rows, None


def _ends_in_weight(rows: list[Row]) -> bool:
    """Whether the last fields are numbers of a kind that no node is."""
    others = {cell for row in rows[:1000] for cell in row[:-1]}
    last = {row[-1] for row in rows if row}
    numbers = [cell for cell in last if cells.number(cell) is not None]
    if not others or not numbers:
        return False
    if all(cells.number(cell) is None for cell in others):
        return 2 * len(numbers) > len(last)
    if all(cell.lstrip("-").isdigit() for cell in others):
        return not all(cell.lstrip("-").isdigit() for cell in numbers)
    return all(map(_INTEGER.fullmatch, others)) and not all(map(_INTEGER.fullmatch, numbers))
