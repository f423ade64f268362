"""Signs that what was read as edges is something else. A sure one refuses, and another warns."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxeig.formats import cells, headings, labels
from jaxeig.formats.checks import InputError, choice, quote
from jaxeig.formats.headings import Roles, Row
from jaxeig.formats.reading import Reading

_MISSING = {"NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None", "inf"}
_ARROW = re.compile("<?[-=]{1,2}>|--|[→↔]")
_SECOND_KIND = re.compile(r"(?i)(item|product|movie|paper|disease|group)s?[ _]?(id)?")
_SAMPLE = 1000  # rows


def in_first_row(row: Row, flat: np.ndarray, size: int, line: int, reading: Reading) -> None:
    """Words that never come again may be a header that nothing gives away."""
    lone = len(flat) > size and not any(map(str.isdigit, row))
    if lone and not np.isin(flat[size:], flat[:size]).any():
        reading.doubt(
            f"line {line}, {quote(list(row))}, is read as an edge; "
            f"if it is a header, pass {headings.HAS_HEADER}"
        )


def in_labels(names: Sequence[Any] | None, reading: Reading) -> None:
    """A mark for a missing value, or a stray word among numbers."""
    if not names or not isinstance(names[0], str):
        return
    words = [name for name in names if not name.isdigit()]
    few = len(words) <= max(1, len(names) // 50) and len(names) > 2
    stray = [word for word in words if cells.number(word) is None] if few else []
    if missing := sorted(_MISSING.intersection(words)):
        if len(missing) < len(names) and headings.is_numeric(list(set(words) - _MISSING)):
            raise InputError(
                f"{quote(missing[0])} stands among numbered nodes; remove the missing values"
            )
        reading.doubt(f"{quote(missing[0])} is read as a node; remove it if it is a missing value")
    elif stray:
        reading.doubt(f"{quote(stray[0])} is read as a node, though most nodes are numbers")


def in_pairs(flat: np.ndarray, sizes: np.ndarray, reading: Reading) -> None:
    """A graph that lists both directions has twice the eigenvalue that its owner expects."""
    if len(flat) == 2 * len(sizes) and sizes.max() == 2:
        tails, heads = flat.reshape(-1, 2).T
        first = [(a, b) for a, b in zip(tails[:8], heads[:8], strict=True) if a != b]
        if first and all((heads[tails == b] == a).any() for a, b in first):
            reading.doubt(
                "edges are listed in both directions, and the two add up; "
                "list each once if they should not"
            )


def in_rows(rows: list[Row], names: Row, roles: Roles, reading: Reading) -> None:
    """Fields that are read as nodes, but look like something else."""
    if not (rows := [row for row in rows[:_SAMPLE] if row]):
        return
    if not names:
        _layout(rows, reading)
        # A header that passed for an edge would hide the numbers below it.
        words = len(rows) > 2 and all(cells.number(cell) is None for cell in rows[0])
        rows = rows[1:] if words and len(rows[0]) == len(rows[1]) else rows
    if len(set(map(len, rows))) == 1:
        _columns(rows, names, roles, reading)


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


def _columns(rows: list[Row], names: Row, roles: Roles, reading: Reading) -> None:
    width = len(rows[0])
    nodes = [c for c in roles.nodes or range(width - (roles.weight == -1)) if c < width]
    columns = [[row[c] for row in rows] for c in nodes]
    numeric = list(map(headings.is_numeric, columns))
    whole = [all(map(labels.INTEGER.fullmatch, column)) for column in columns]
    fractions = [c for c, n, w in zip(nodes, numeric, whole, strict=True) if n and not w]
    fractions = [c for c in fractions if any(re.search("[.,]", row[c]) for row in rows)]
    if fractions and not names and reading.header is None:
        if len(fractions) < len(nodes):
            raise InputError(
                f"column {fractions[0] + 1} holds decimals, unlike the other nodes; add a header "
                f"such as 'source target weight note', or pass {headings.NO_HEADER} to take them "
                "as nodes"
            )
        reading.doubt(f"decimals are read as nodes; for a matrix, pass {choice('matrix')}")
    if len(nodes) > 2 and any(numeric) and not all(numeric) and len(rows) > 1:
        if all(numeric[:-1]):
            reading.doubt(
                "the last column holds words, and is read as nodes beside the numbered ones"
            )
        else:
            reading.doubt(
                f"column {nodes[numeric.index(True)] + 1} holds numbers, and is read as nodes; "
                "if they are weights, call it 'weight' in a header"
            )
    if names and len(nodes) == len(names):
        alike = headings.alike(names)
        note = f"columns {quote(names)} all hold nodes"
        for name, column in zip(names, columns, strict=True):
            if name.endswith("s") and all(re.search("[,;|]", cell) for cell in column):
                raise InputError(
                    f"each cell of column {quote(name)} seems to list several nodes; "
                    "give each node a field of its own"
                )
        # Users and items are numbered separately, so that user 1 is not item 1.
        two_kinds = all(numeric) and any(map(_SECOND_KIND.fullmatch, names))
        if (
            width == 2
            and not alike
            and (two_kinds or any(map(headings.NODE_NAME.fullmatch, names)))
        ):
            reading.doubt(f"{note}; if one names the edge, pass {choice('bipartite')}")
        elif width > 2 and numeric[-1] and not alike:
            reading.doubt(f"{note}; if the last is a weight, pass {choice('weighted-edges')}")
        elif width > 2 and not alike:
            reading.doubt(f"{note}; to leave one out, call the others node1, node2, and so on")
        else:
            reading.notes.append(note)
