"""The words that name columns, and which rows at the top of a table are headings."""

import collections
import itertools
import re
from collections.abc import Sequence

from jaxeig.formats.tables import cells
from jaxeig.formats.tables.cells import Row

_UNIT = r"s?\s*(?:[(\[].*|[/:].*)?"
# The column of the first kind that a table has holds its values.
VALUE_NAMES = [
    re.compile(f"(?is)(edge[ _]?)?{name}")
    for name in (
        f"weight{_UNIT}",
        f"val(ue)?{_UNIT}",
        f"(entry|entries|coef[a-z]*|count|data){_UNIT}",
        r"(weight|val(ue)?|coef\w*|count)s?\b(?!\W*(sd|se|std|err|type|unit|id\b|year|date)).*",
        f"(score|strength|sign|capacity){_UNIT}",
    )
]
INDEX_NAME = re.compile(r"(?i)[i-n]|row|col(umn)?|(i|idx|index|mode|axis|dim|sub)[ _]?\d+")
NODE_NAME = re.compile(
    r"(?i)(node|vertex|member|author|source|target|from|to|src|dst)[ _]?"
    r"(\d*|[a-z]|(?P<form>(node|n)?[ _]?id|name|node))"
)
EDGE_NAME = re.compile(r"(?i)((hyper)?[ _-]?edge|simplex)s?[ _]?(id|name|index)?")
# Words that name a kind of node more often than a node.
KIND_NAME = re.compile(
    r"(?i)(protein|gene|drug|disease|user|item|actor|movie|paper|person|bait|prey|sender|receiver"
    r"|recipient|origin|destination|parent|child|head|tail|subject|object|group|name|id)s?"
    r"[ _]?(id|name|symbol)?"
)
REMARK_NAME = re.compile(
    r"(?i)id|(note|remark|comment|description|label|type|error|year|date|time(stamp)?)s?"
)
HAS_HEADER = "--header (header=True)"
NO_HEADER = "--no-header (header=False)"
_MAX_HEADINGS = 20


def is_value(name: str) -> bool:
    return any(pattern.fullmatch(name) for pattern in VALUE_NAMES)


def known_names(row: Sequence[str]) -> int:
    """How many cells are words that columns of edges are usually called."""
    patterns = (NODE_NAME, EDGE_NAME, KIND_NAME, *VALUE_NAMES)
    return sum(any(pattern.fullmatch(cell) for pattern in patterns) for cell in row)


def counted(row: Sequence[str]) -> dict[str, list[int]]:
    """The places of names such as gene1, gene2 or protein_a, protein_b, by what they share."""
    groups: dict[str, list[tuple[int, int]]] = collections.defaultdict(list)
    for c, name in enumerate(row):
        match = re.fullmatch(r"(?s)([^\W\d_].*?)(?:([0-9]{1,4})|([a-iA-I]))", name[:80])
        if match and (match[2] or len(match[1]) > 2):
            groups[match[1]].append((int(match[2] or ord(match[3].lower()) - ord("`")), c))
    found = {}
    for shared, members in groups.items():
        marks, places = zip(*sorted(members), strict=True)
        first = 0 if marks[0] == 0 and len(shared) > 2 else 1
        if len(marks) > 1 and marks == tuple(range(first, first + len(marks))):
            found[shared] = list(places)
    return found


def is_binding(row: Sequence[str]) -> bool:
    """Whether a row surely names every column, unlike a title or node1, node2."""
    return known_names(row) > 1 and len(row) not in map(len, counted(row).values())


def find_labels(rows: Sequence[Row]) -> int | None:
    """The place of a row that names the columns as the first column names the rows."""
    width = len(rows[-1]) - 1
    for at, row in enumerate(rows[:5]):
        names = [later[0].lower() for later in rows[at + 1 :] if later]
        columns = [name.lower() for name in row[-width:][: len(names)]]
        fits = 1 < len(names) <= width <= len(row) and columns == names
        if fits and (not row[0] or not cells.is_number(names[0])):
            return at if cells.is_numeric(rows[-1][1:]) else None
    return None


def count(rows: list[Row], header: bool | None, numeric: bool) -> int:
    """How many of the first `rows` are titles or names. A `numeric` table has no other words."""
    if header is False:
        return 0
    if (at := find_labels(rows)) is not None:
        return at + 1
    if start := _above_numbers(rows, numeric):
        return start
    for at in reversed(range(min(5, max(len(rows) - 1, 1)))):
        row, above = rows[at], rows[:at]
        repeats = row if known_names(row) > 1 else None
        below = [other for other in rows[at + 1 :] if other and other != repeats]
        later = set(itertools.chain.from_iterable(below))
        # What stands above a header is neither an edge nor a header.
        if any(len(r) > 1 and (r == row or later.intersection(filter(None, r))) for r in above):
            continue
        if below and not any(map(_holds_numbers, above)) and _is_default(row, below):
            return at + 1
        if later.isdisjoint(filter(None, row)) and _names_columns(row, later, rows[-1]):
            return at + 1
    # A title is one cell of several words, above rows of several cells.
    titles = sum(1 for _ in itertools.takewhile(lambda r: len(r) == 1 and " " in r[0], rows))
    start = titles if titles < len(rows) and min(map(len, rows[titles:])) > 1 else 0
    return start + bool(header)


def names(above: Sequence[Row], width: int, spaced: bool) -> Row:
    """The heading that names the columns, or no names. Titles are `spaced` like headers."""

    def usual(row: Row) -> int:
        known = known_names([name for name in row if name.lower() != "data"])
        return known + sum(map(bool, map(INDEX_NAME.fullmatch, row))) + 2 * bool(counted(row))

    fitting = [
        row
        for row in reversed(above)
        if (len(row) == width and (usual(row) or "data" not in row[1:-1]))
        or (len(row) > width and (usual(row) > 1 or not spaced))
        or (usual(row) > 1 and is_binding(row))
    ]
    return max(fitting, key=lambda row: (usual(row), len(row) == width, all(row)), default=())


def _holds_numbers(row: Row, width: int = 0) -> bool:
    """Whether this is a row of numbers, even one with a typing error."""
    found = [cells.is_number(cell) or cells.is_error(cell) for cell in row] or [False]
    most = 2 * sum(found) > len(row)
    return (found[0] or most) if len(row) == width else (found[0] and most)


def _above_numbers(rows: list[Row], numeric: bool) -> int:
    """How many rows of words stand above a table of numbers."""
    width = len(rows[-1])
    start = next((at for at, row in enumerate(rows) if _holds_numbers(row, width)), len(rows))
    start += start + 1 < len(rows) and _is_default(rows[start], rows[start + 1 :])
    if numeric or not start:
        return start
    above, below = rows[:start], [row for row in rows[start:] if row not in rows[:start]]
    if start > _MAX_HEADINGS or not below:
        return 0
    later = set(itertools.chain.from_iterable(below))
    words = [row for row in above if not cells.is_numeric(filter(None, row))]
    if any(2 * len(later.intersection(filter(None, row))) >= len(row) for row in words):
        return 0
    if cells.is_numeric(later):
        return start
    like = any(len(row) == width and any(map(cells.is_number, row)) for row in words)
    return start if not like and all(sum(map(cells.is_number, r)) > 1 for r in below) else 0


def _is_default(row: Row, below: list[Row]) -> bool:
    """Whether these are the names 0, 1, 2, … that pandas gives, and no row like those below."""
    corner = row[:1] == ("",)
    if len(row) < 2 or row[corner:] != tuple(map(str, range(len(row) - corner))):
        return False
    columns = zip(*filter(None, below), strict=False)
    words = any(not any(map(cells.is_number, column)) for column in columns)
    return corner or words or all(re.search("[.,]", r[-1]) for r in below if r)


def _names_columns(row: Row, later: set[str], last: Row) -> bool:
    if any(is_value(name) and cells.is_number(cell) for name, cell in zip(row, last, strict=False)):
        return len(row) > 1
    if row[:1] == ("",) and len(row) > 2:  # pandas leaves the column of row numbers unnamed
        named = all(cell.isdigit() or (cell and not cells.is_number(cell)) for cell in row[1:])
        return named and bool(later) and any(last[:1]) and not cells.is_numeric(row[1:])
    if any(map(cells.is_number, row[-1:])):
        return False
    for shared, places in counted(row if len(row) != 1 else (*row, row[0][:-1] + "2")).items():
        if len(places) + 1 >= len(row) or len(shared) > 3:
            # A1, A2 above B1, B2 is an edge like the others.
            like = len(shared) == 1 and all(re.fullmatch(r"[^\W\d][0-9]", cell) for cell in later)
            return bool(later) and not like and not any(cell.startswith(shared) for cell in later)
    if sum(bool(NODE_NAME.fullmatch(cell) or EDGE_NAME.fullmatch(cell)) for cell in row) > 1:
        return not any(map(NODE_NAME.fullmatch, later))
    return known_names(row) > 1 and bool(later) and not known_names(list(later))
