"""Signs that what was read as edges is something else. A sure one refuses, and another warns."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxeig.formats import labels
from jaxeig.formats.checks import InputError, choice, quote
from jaxeig.formats.reading import Reading
from jaxeig.formats.tables import cells
from jaxeig.formats.tables.cells import Row
from jaxeig.formats.tables.headings import HAS_HEADER, NO_HEADER
from jaxeig.formats.tables.roles import Roles
from jaxeig.formats.tables.table import SAMPLE, Table, TextTable

_MISSING = {"NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None", "inf"}
_ARROW = re.compile("<?[-=]{1,2}>|--|[→↔]")


def of_matrix(array: np.ndarray) -> str | None:
    """Whether the top rows of a square of numbers are "surely" or "perhaps" a matrix."""
    square = array[:, : len(array)]
    if len(array) < 3 or not np.isfinite(array).all():
        return None
    if not np.allclose(square, square.T, rtol=1e-6, atol=0):
        return None if square.diagonal().any() else "perhaps"
    repeats = (np.diff(np.sort(array), axis=1) == 0).any() or np.ptp(square.diagonal()) == 0
    if repeats or (array % 1).any():
        return "surely"
    # The edges of a path, such as 1 2 3 / 2 3 4 / 3 4 5, are symmetric by chance.
    return None if (square[1:, :-1] == square[:-1, 1:]).all() else "perhaps"


def in_heading(table: TextTable) -> None:
    """A first row of words above numbers, or above labels with digits, may be a header."""
    numbered = table.names and table.rows and cells.is_numeric((*table.names, *table.rows[0]))
    if numbered and table.reading.header is None:
        table.reading.doubt(
            f"{quote(list(table.names))} is read as a header; otherwise pass {NO_HEADER}"
        )
    if table.reading.header is not None or table.names or len(table.rows) < 2:
        return
    first, *rest = table.rows[:200]
    later, digits = {cell for row in rest for cell in row}, re.compile(r"\d").search
    valued = len(first) > 2 and cells.is_numeric(row[-1] for row in rest if row)
    unlike = (valued and later.isdisjoint(first)) or (len(rest) > 1 and all(map(digits, later)))
    if unlike and len(first) > 1 and not any(map(digits, first)):
        cause = f"{quote(list(first))} may be a header or an edge"
        raise InputError(f"{cause}; pass {HAS_HEADER} or {NO_HEADER}", table.line)


def in_edges(
    table: Table, roles: Roles, flat: np.ndarray, sizes: np.ndarray, names: list[Any] | None
) -> None:
    reading, rows = table.reading, [row for row in table.rows[:SAMPLE] if row]
    in_labels(names, reading)
    # SNAP's header says that the graph is directed, or that it counts both directions.
    if not any(
        re.match(r"# *Nodes: *\d|# *FromNodeId", line) for line in getattr(table, "comments", ())
    ):
        in_pairs(flat, sizes, reading)
    if not rows:
        return
    for c in roles.keys or ():
        listed = all(re.search("[,;|]", "".join(row[c : c + 1])) for row in rows)
        if listed and table.names[c].endswith("s"):
            raise InputError(
                f"each cell of column {quote(table.names[c])} seems to list several nodes; "
                "give each node a field of its own"
            )
    if table.names:
        return
    lone = names and len(flat) > sizes[0] and not any(map(str.isdigit, rows[0]))
    if lone and reading.header is None and not np.isin(flat[sizes[0] :], flat[: sizes[0]]).any():
        reading.doubt(
            f"line {table.line}, {quote(list(rows[0]))}, is read as an edge; "
            f"if it is a header, pass {HAS_HEADER}"
        )
    _layout(rows, reading)
    # A header that passed for an edge would hide the numbers below it.
    words = (
        len(rows) > 2 and len(rows[0]) == len(rows[1]) and not any(map(cells.is_number, rows[0]))
    )
    if len(set(map(len, rows[words:]))) == 1:
        _columns(list(zip(*rows[words:], strict=True))[: roles.value], reading)


def in_labels(names: Sequence[Any] | None, reading: Reading) -> None:
    """A mark for a missing value, or a stray word among numbers."""
    if not names or not all(isinstance(name, str) for name in names):
        return
    words = [name for name in names if not name.isdigit()]
    few = len(words) <= max(1, len(names) // 50) and len(names) > 2
    stray = [word for word in words if not cells.is_number(word)] if few else []
    if missing := sorted(_MISSING.intersection(words)):
        if len(missing) < len(names) and cells.is_numeric(set(words) - _MISSING):
            raise InputError(
                f"{quote(missing[0])} stands among numbered nodes; remove the missing values"
            )
        reading.doubt(f"{quote(missing[0])} is read as a node; remove it if it is a missing value")
    elif stray:
        reading.doubt(f"{quote(stray[0])} is read as a node, though most nodes are numbers")


def in_pairs(flat: np.ndarray, sizes: np.ndarray, reading: Reading) -> None:
    """Edges that are listed in every order have a multiple of the eigenvalue that is expected."""
    size = int(sizes.max(initial=0))
    if size < 2 or len(flat) != size * len(sizes):
        return
    rows = flat.reshape(-1, size)
    swapped = ([b, a, *rest] for a, b, *rest in rows[:8].tolist() if a != b)
    listed = ((rows[rows[:, 0] == row[0]] == row).all(axis=1).any() for row in swapped)
    if next(listed, False) and all(listed):
        orders = "both directions, and the two" if size == 2 else "several orders, which"
        reading.doubt(f"edges are listed in {orders} add up; list each once if they should not")


def _layout(rows: list[Row], reading: Reading) -> None:
    surplus = [sum(map(c.count, "([{")) - sum(map(c.count, ")]}")) for c in rows[0]]
    if max(surplus) > 0 > min(surplus):
        raise InputError(
            f"brackets span several fields in {quote(list(rows[0]))}; write one edge or one row "
            "of numbers on each line, and put a label that holds the separator in quotes"
        )
    if all(len(row) > 1 and re.search(r":(\s|$)", row[0]) for row in rows) and not any(
        re.search(r":(\s|$)", cell) for row in rows for cell in row[1:]
    ):
        raise InputError(
            "each line starts with a name and a colon; remove those if the rest is an edge, or "
            "for lists of neighbours write one pair on each line"
        )
    cure = "add a header that calls it 'type'"
    if all(len(row) > 2 for row in rows) and len({row[1] for row in rows}) == 1:
        if _ARROW.fullmatch(rows[0][1]):
            raise InputError(f"{quote(rows[0][1])} is no node; remove its column, or {cure}")
        if len(rows) > 1 and len(rows[0]) == 3 and cells.number(rows[0][1]) is None:
            reading.doubt(f"{quote(rows[0][1])} is a node of every edge; if it is none, {cure}")
    prefix = rows[0][0].rstrip("0123456789")
    counting = any(
        all(row[0] == f"{prefix}{n}" for n, row in enumerate(rows, start)) for start in (0, 1)
    )
    if prefix and counting and len(rows) > 1 and max(map(len, rows)) > 2:
        others = (cell.rstrip("0123456789") for row in rows for cell in row[1:])
        if prefix not in others:
            reading.doubt(
                "the first column counts the lines, and is read as nodes; "
                "if it names the edges, add a header that calls it 'id'"
            )


def _columns(columns: list[Row], reading: Reading) -> None:
    numeric = list(map(cells.is_numeric, columns))
    decimals = [
        c
        for c, column in enumerate(columns)
        if numeric[c]
        and any(re.search("[.,]", x) and not labels.INTEGER.fullmatch(x) for x in column)
    ]
    if decimals and reading.header is None:
        if len(decimals) < len(columns):
            raise InputError(
                f"column {decimals[0] + 1} holds decimals, unlike the other nodes; add a header "
                f"such as 'source target weight note', or pass {NO_HEADER} to take them as nodes"
            )
        reading.doubt(f"decimals are read as nodes; for a matrix, pass {choice('matrix')}")
    if len(columns) > 2 and any(numeric) and not all(numeric) and len(columns[0]) > 1:
        reading.doubt(
            "the last column holds words, and is read as nodes beside the numbered ones"
            if all(numeric[:-1])
            else f"column {numeric.index(True) + 1} holds numbers, and is read as nodes; "
            "if they are weights, call it 'weight' in a header"
        )
