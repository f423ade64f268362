"""Which format a file has: by its first bytes, then its extension, then its lines."""

import re

from jaxeig.formats import cells, delimited, edgelist, frostt, matlab, toolbox
from jaxeig.formats.checks import InputError
from jaxeig.formats.reading import Reading
from jaxeig.formats.text import Text

_MAGIC = {b"\x93NUMPY": "npy", b"PK\x03\x04": "npz", b"PK\x05\x06": "npz", matlab.HDF5: "mat"}
_SUFFIXES = {
    ".json": "hif",
    ".hif": "hif",
    ".poly": "polynomial",
    ".edges": "edges",
    ".edgelist": "edges",
}
# Hyphens and brackets occur in node labels too, so these are signs that labels rarely show.
_ALGEBRA = re.compile(r"[\^*=²³⁴-⁹·]|\s[-+−]\s|\w(?<![\d.][eEdD])\+\w|\)\(")
_LONE_TERM = re.compile(r"\s*[-+\d.]|\s*\S+\s*$")


def binary_format(head: bytes, suffix: str) -> str | None:
    """The format of a file that starts with `head`, or None for text."""
    for magic, name in _MAGIC.items():
        if head.startswith(magic):
            return name
    if re.match(rb"MATLAB \d\.\d MAT", head) or head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return "mat"
    if suffix in (".npy", ".npz"):
        raise InputError(
            f"this is not a {suffix} file, or it is truncated; pickles are never loaded"
        )
    return "mat" if suffix == ".mat" else None


def text_format(text: Text, suffix: str, reading: Reading) -> str:
    if suffix in _SUFFIXES:
        return _SUFFIXES[suffix]
    if re.match(r'\s*(\{\s*("[^"]*"\s*:|\})|\[\s*[\[{])', text.content):
        return "hif"
    if re.fullmatch(r"\s*[(\[{][^(\[{^*+,]*,[^(\[{^*+]*[)\]}],?\s*", text.lines[-1]):
        return "edges"
    if toolbox.find_header(text) is not None:
        return "toolbox"
    # An edge list of mixed sizes can begin like a header, but then `order` is given.
    if suffix == ".tns" or (frostt.header(text) and reading.order is None):
        return "tns"
    rows = list(cells.split(text.lines[:1000], cells.find_separator(text.lines)))
    start = delimited.count_headings(rows[:40])
    headings, rows = rows[:start], rows[start:]
    if headings and headings[-1][:1] == [""]:  # pandas' row numbers
        rows = [row[1:] for row in rows]
    numeric = [row for row in rows if sum(cells.number(cell) is not None for cell in row) > 1]
    table = suffix in (".csv", ".tsv")
    if not table and _is_polynomial(text.lines[start if len(numeric) > 1 else 0 : 1000], numeric):
        return "polynomial"
    names = [cell for row in headings for cell in row]
    valued = any(map(delimited.VALUE_NAME.fullmatch, names))
    if start > 20 or not numeric or 2 * len(numeric) < len(rows):
        return "csv" if valued and len(text.lines) == 1 else "edges"
    coordinates = "csv" if table else "tns"
    if any(map(edgelist.NODE_NAME.fullmatch, names)):
        return "edges"
    if valued or not all(map(_could_be_edge, numeric)):
        return coordinates
    return _integer_rows(numeric, coordinates, reading, text.numbers[start])


def _is_polynomial(lines: list[str], numeric: list[list[str]]) -> bool:
    lone = len(lines) == 1 and not numeric and "," not in lines[0]
    return any(map(_ALGEBRA.search, lines)) or (lone and bool(_LONE_TERM.match(lines[0])))


def _integer_rows(rows: list[list[str]], coordinates: str, reading: Reading, line: int) -> str:
    """Edges or coordinates, for rows that could be either."""
    if any(len(row) == reading.order for row in rows):
        return "edges"
    if reading.listing or reading.base is not None or reading.order == len(rows[0]) - 1:
        return coordinates
    if len(rows) > 1 and len({row[-1] for row in rows}) == 1:
        reading.doubt("the last column is read as a value; if it is a node, pass --format edges")
        return coordinates
    if coordinates == "csv" and len(set(map(len, rows))) == 1:
        raise InputError(
            "these rows of integers could be edges, or indices and a value; "
            "pass --format edges or --format csv (format=)",
            line,
        )
    reading.doubt("rows of integers are read as edges; if each ends in a value, pass --format tns")
    return "edges"


def _could_be_edge(row: list[str]) -> bool:
    """Whether the cells are distinct, and none has a sign, a point or an exponent."""
    return len(set(row)) == len(row) and all(c.isdigit() or cells.number(c) is None for c in row)
