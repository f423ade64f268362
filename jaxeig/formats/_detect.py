"""Which format a file has: by its first bytes, then its extension, then its lines."""

import re

from jaxeig.formats import _cells, delimited, edgelist, frostt, matlab, toolbox
from jaxeig.formats._checks import InputError
from jaxeig.formats._reading import Reading
from jaxeig.formats._text import Text

_MAGIC = {b"\x93NUMPY": "npy", b"PK\x03\x04": "npz", b"PK\x05\x06": "npz", matlab.HDF5: "mat"}
_SUFFIXES = {
    ".json": "hif",
    ".hif": "hif",
    ".poly": "polynomial",
    ".edges": "edges",
    ".edgelist": "edges",
}
# Hyphens and brackets occur in node labels too, so these are signs that labels rarely show.
_ALGEBRA = re.compile(r"[\^*=²³⁴-⁹·]|\s[-+−]\s|\w\+\w|\)\(")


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
    if re.match(r'\s*\{\s*["}]', text.content):
        return "hif"
    if toolbox.find_header(text) is not None:
        return "toolbox"
    if suffix == ".tns" or frostt.header(text):
        return "tns"
    table = suffix in (".csv", ".tsv")
    name = "csv" if table else "tns"
    rows = list(_cells.split(text.lines[:1000], _cells.find_separator(text.lines)))
    start = delimited.count_headings(rows[:40])
    headings, rows = rows[:start], rows[start:]
    numeric = [row for row in rows if sum(_cells.number(cell) is not None for cell in row) > 1]
    if not table and any(
        _ALGEBRA.search(line) for line in text.lines[start if len(numeric) > 1 else 0 : 1000]
    ):
        return "polynomial"
    if start > 20 or not numeric or 2 * len(numeric) < len(rows):
        if (
            table
            and len(text.lines) == 1
            and any(map(delimited.VALUE_NAME.fullmatch, (headings or rows)[0]))
        ):
            return name  # only headings
        single = (
            not table and len(text.lines) == 1 and re.match(r"\s*[-+\d.]|\s*\S+\s*$", text.lines[0])
        )
        return "polynomial" if single and "," not in text.lines[0] else "edges"
    if any(delimited.VALUE_NAME.fullmatch(cell) for row in headings for cell in row):
        return (
            name
            if any(len(set(row)) < len(row) for row in rows) or not _named_nodes(headings)
            else "edges"
        )
    if not all(map(_could_be_edge, numeric)) or (len(rows) > 1 and len({r[-1] for r in rows}) == 1):
        return name
    if _named_nodes(headings) or (reading.order and reading.order in map(len, rows)):
        return "edges"
    if reading.listing or reading.base is not None or reading.order == len(rows[0]) - 1:
        return name
    if table and len(set(map(len, rows))) == 1:
        raise InputError(
            "these rows of integers could be edges, or indices and a value; "
            "pass --format edges or --format csv (format=)",
            text.numbers[start],
        )
    reading.doubt("rows of integers are read as edges; if each ends in a value, pass --format tns")
    return "edges"


def _named_nodes(headings: list[list[str]]) -> bool:
    return any(edgelist.NODE_NAME.fullmatch(cell) for row in headings for cell in row)


def _could_be_edge(row: list[str]) -> bool:
    """Whether the cells are distinct, and none has a sign, a point or an exponent."""
    return len(set(row)) == len(row) and all(c.isdigit() or _cells.number(c) is None for c in row)
