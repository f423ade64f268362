"""Which rows of a table of edges are headings, and what the names of its columns say."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxeig.formats import cells
from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.reading import Reading

VALUE_NAME = re.compile(
    r"(?i)(edge[ _]?)?(val(ue)?|weight|entry|entries|coef\w*|count|data)s?\b.*", re.DOTALL
)
INDEX_NAME = re.compile(r"(?i)[i-n]|(i|idx|index|mode|axis|dim|sub|node)[ _]?\d+")
NODE_NAME = re.compile(
    r"(?i)(node|vertex|member|author|source|target|from|to|src|dst)[ _]?(\d*|[a-z]|id|name|node)"
)
EDGE_NAME = re.compile(r"(?i)((hyper)?[ _-]?edge|simplex)s?[ _]?(id|name|index)?")
# Words that name a kind of node more often than a node.
_KIND = re.compile(
    r"(?i)(protein|gene|drug|disease|user|item|actor|movie|paper|person|bait|prey|sender|receiver"
    r"|recipient|origin|destination|parent|child|head|tail|subject|object|group|name|id)s?"
    r"[ _]?(id|name|symbol)?"
)
_REMARK = re.compile(r"(?i)id|(note|remark|comment|description|label|type|date|time(stamp)?)s?")
_MAX_HEADINGS = 5
HAS_HEADER = "--header (header=True)"
NO_HEADER = "--no-header (header=False)"

Row = tuple[str, ...]


class Roles(NamedTuple):
    """The columns that hold nodes, the weight, and in an incidence table the name of the edge."""

    nodes: list[int]
    weight: int | None = None
    edge: int | None = None


def is_numeric(row: Sequence[str]) -> bool:
    return all(cells.number(cell) is not None for cell in row)


def stem(row: Sequence[str]) -> str | None:
    """What names such as gene1, gene2 or protein_a, protein_b share."""
    if len(row) > 1:
        for marks in ("123456789", "0123456789", "abcdefghi", "ABCDEFGHI"):
            shared = row[0][:-1]
            counted = sorted(row) == [shared + mark for mark in marks[: len(row)]]
            if counted and shared[:1].isalpha() and (marks[0] == "1" or len(shared) > 2):
                return shared
    return None


def alike(names: Sequence[str]) -> bool:
    """Whether the names plainly all stand for nodes. The letter w is often a weight."""
    letters = all(re.fullmatch("[a-z]", name) for name in names) and names[-1] != "w"
    return letters or bool(stem(names)) or all(map(NODE_NAME.fullmatch, names))


def known_names(row: Sequence[str]) -> int:
    """How many cells are words that columns of edges are usually called."""
    patterns = (NODE_NAME, EDGE_NAME, VALUE_NAME, _KIND)
    return sum(any(pattern.fullmatch(cell) for pattern in patterns) for cell in row)


def is_binding(row: Sequence[str]) -> bool:
    """Whether a row surely names every column, unlike a title or node1, node2."""
    return known_names(row) > 1 and not stem(row)


def count(rows: list[Row], numbers: Sequence[int], header: bool | None) -> int:
    """How many of the first `rows` are titles or column names."""
    if header is False:
        return 0
    numeric = list(map(is_numeric, rows))
    start = numeric.index(True) if any(numeric) else 0
    if 0 < start <= _MAX_HEADINGS and all(numeric[start:]):
        below = set(itertools.chain.from_iterable(rows[start:]))
        if all(2 * len(below.intersection(row)) < len(row) for row in rows[:start]):
            return start
    for at in reversed(range(min(_MAX_HEADINGS, max(len(rows) - 1, 1)))):
        row, above = rows[at], rows[:at]
        repeats = row if known_names(row) > 1 else None
        later = {cell for other in rows[at + 1 :] if other != repeats for cell in other}
        # What stands above a header is neither an edge nor a header.
        if any(len(r) > 1 and (r == row or later.intersection(filter(None, r))) for r in above):
            continue
        if later.isdisjoint(filter(None, row)) and _names_columns(row, later, rows[-1]):
            return at + 1
    # A title is one cell of several words, above rows of several cells.
    titles = sum(1 for _ in itertools.takewhile(lambda r: len(r) == 1 and " " in r[0], rows))
    start = titles if titles < len(rows) and min(map(len, rows[titles:])) > 1 else 0
    if header:
        return start + 1
    first, rest = rows[start], list(itertools.chain.from_iterable(rows[start + 1 :]))
    digits = re.compile(r"\d").search
    words = len(first) > 1 and not any(map(digits, first))
    valued = len(first) > 2 and rest and is_numeric([row[-1] for row in rows[start + 1 :] if row])
    if words and (
        (valued and set(first).isdisjoint(rest))
        or (len(rows) > start + 2 and all(map(digits, rest)))
    ):
        raise InputError(
            f"{quote(list(first))} may be a header or an edge; pass {HAS_HEADER} or {NO_HEADER}",
            numbers[start],
        )
    return start


def _names_columns(row: Row, later: set[str], last: Row) -> bool:
    pairs = zip(row, last, strict=False)
    if any(VALUE_NAME.fullmatch(name) and cells.number(cell) is not None for name, cell in pairs):
        return len(row) > 1
    if row[:1] == ("",) and len(row) > 2:  # pandas leaves the column of row numbers unnamed
        named = all(cell.isdigit() or (cell and cells.number(cell) is None) for cell in row[1:])
        return named and bool(later) and bool(last[0])
    if any(cells.number(cell) is not None for cell in row[-1:]):
        return False
    if shared := stem(row) or stem(row[:-1]) or (len(row) == 1 and stem([*row, row[0][:-1] + "2"])):
        # A1, A2 above B1, B2 is an edge like the others.
        like = len(shared) == 1 and all(re.fullmatch(r"[^\W\d][0-9]", cell) for cell in later)
        return bool(later) and not like and not any(cell.startswith(shared) for cell in later)
    if sum(bool(NODE_NAME.fullmatch(cell) or EDGE_NAME.fullmatch(cell)) for cell in row) > 1:
        return not any(map(NODE_NAME.fullmatch, later))
    return known_names(row) > 1 and bool(later) and not known_names(list(later))


def roles(names: Sequence[str], reading: Reading) -> Roles:
    """What each column is for. Those that are left out are reported."""

    def named(pattern: re.Pattern[str]) -> list[int]:
        return [c for c, name in enumerate(names) if pattern.fullmatch(name)]

    weights, nodes, ids = named(VALUE_NAME), named(NODE_NAME), named(EDGE_NAME)
    weight = next((c for c in weights if "weight" in names[c].lower()), next(iter(weights), None))
    # A first column with no name holds pandas' row numbers.
    others = [c for c, name in enumerate(names) if c != weight and (c or not is_row_number(name))]
    edge = None
    if reading.format == "bipartite" and len(others) == 2 and not ids:
        ids = [c for c in others if c not in nodes][-1:] or others[1:]
    if len(ids) == 1 and (len(nodes) == 1 or len(others) == 2):
        edge = ids[0]
        nodes = [c for c in (nodes if len(others) > 2 else others) if c != edge]
    elif len(nodes) < 2:
        if len(others) > 2:
            others = [c for c in others if c not in ids and not _REMARK.fullmatch(names[c])]
        nodes = [c for c in others if weight is None or c < weight] or others
    if weight is not None:
        reading.notes.append(f"column {quote(names[weight])} holds the weights")
    if edge is not None:
        reading.notes.append(f"each row puts a node into the edge in column {quote(names[edge])}")
    if ignored := [name for c, name in enumerate(names) if c not in (weight, edge, *nodes)]:
        plain = (is_row_number(n) or known_names([n]) or _REMARK.fullmatch(n) for n in ignored)
        harmless = weight is not None or all(plain)
        if harmless:
            reading.notes.append(f"columns {quote(ignored)} are ignored")
        else:
            reading.doubt(f"columns {quote(ignored)} are ignored; to use one, call it 'weight'")
    return Roles(nodes, weight, edge)


def is_row_number(name: str) -> bool:
    return name.lower() in ("", "unnamed: 0")
