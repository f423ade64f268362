"""What a text with no mark of its format may be: a polynomial, edges, coordinates or a matrix."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from jaxeig.formats import cells, delimited, headings, hmetis, matrix
from jaxeig.formats.checks import MAX_ORDER, InputError, choice
from jaxeig.formats.reading import Reading
from jaxeig.formats.text import Text

# Hyphens and brackets occur in node labels too, so these are signs that labels rarely show.
_ALGEBRA = re.compile(
    r"[\^*=²³⁴-⁹·√]|\s[-+−]\s|\w(?<![\d.][eEdD])\+\w|\)\(|\[\[|\\(frac|sqrt|left|cdot)|(?i:sqrt)[(\[]"
)
_LONE_TERM = re.compile(r"\s*[-+\d.$\\]|\s*\S+\s*$|.*\w(\(\d+\)|\[\d+\]|_\{)")

Rows = list[list[str]]


class Fit(NamedTuple):
    """The formats that fit, the usual one first, and `why` they cannot be told apart."""

    formats: tuple[str, ...]
    why: str = ""
    torn: bool = False  # no usage favours the first, so the user has to choose
    line: int | None = None
    hints: tuple[str, ...] = ()  # formats to suggest if the reading fails


def fit(text: Text, coordinates: str, reading: Reading) -> Fit:
    """`coordinates` is what to call indices and a value: "csv" or "tns"."""
    top = text.sample
    separator = cells.find_separator(top.lines)
    wide = len(next(cells.split(top.lines[-1:], separator))) > MAX_ORDER + 2
    everything = list(cells.split(top.lines[: 30 if wide else 1000], separator))
    at = None if reading.header is False else matrix.find_labels(everything)
    if (
        at is not None
        and not everything[-1][0].isdigit()
        and headings.is_numeric(everything[-1][1:])
    ):
        return Fit(("matrix",))
    start = delimited.count_headings(everything[:40], reading.header)
    above, rows = everything[:start], everything[start:]
    if any(
        row[:1] == [""] for row in above[-1:] + [r for r in above if len(r) > 2]
    ):  # pandas' row numbers
        rows = [row[1:] for row in rows]
    numeric = [row for row in rows if sum(cells.number(cell) is not None for cell in row) > 1]
    if _is_polynomial(top.lines[start if len(numeric) > 1 else 0 : 1000], numeric):
        return Fit(("polynomial",))
    names = [cell for row in above for cell in row]
    valued = any(map(headings.VALUE_NAME.fullmatch, names))
    if start > 20 or not numeric or 2 * len(numeric) < len(rows):
        if valued and len(top.lines) == 1:
            return Fit(("csv",))
        column = rows and all(len(row) == 1 and headings.is_numeric(row) for row in rows)
        return Fit(("edges",), hints=("matrix",) if column else ())
    if any(headings.NODE_NAME.fullmatch(n) or headings.EDGE_NAME.fullmatch(n) for n in names):
        return Fit(("edges",))
    indexed = above and sum(map(bool, map(headings.INDEX_NAME.fullmatch, above[-1]))) > 1
    if not indexed and all(cells.number(cell) is None for row in numeric for cell in row[:2]):
        return Fit(("edges",))  # named nodes, and several columns of numbers
    if valued or (indexed and not all(map(_could_be_edge, numeric))):
        return Fit((coordinates,))
    kinds = above and (headings.stem(above[-1]) or headings.known_names(above[-1]) > 1)
    if kinds and not indexed and all(map(_could_be_edge, numeric)):
        return Fit(("edges",))
    line = top.numbers[start]
    found = _edges_or_coordinates(numeric, coordinates, reading, bool(above))._replace(line=line)
    if reading.listing or reading.base is not None or len(set(map(len, rows))) > 1:
        return found
    if not all(map(headings.is_numeric, rows)):
        labelled = len(rows) > 1 and abs(len(rows[0]) - len(rows)) <= 2
        return found._replace(hints=(*found.hints, *["matrix"] * labelled))
    if wide and (reading.order or 0) <= 2:
        return Fit(("matrix",))
    return _or_matrix(rows, found, reading)


def with_header(text: Text, found: Fit, reading: Reading) -> Fit:
    """`found`, for rows whose first would also do as the header of an hMETIS file."""
    at, _, _, kind = hmetis.header(text.sample) or (0, 0, 0, 0)
    first, *rest = (len(cells.words(line)) for line in text.sample.lines[at:])
    if {first} == set(rest):
        why = f"line {text.sample.numbers[at]} is read as data, though it counts the rest"
        why = f"{found.why}, and {why}" if found.why else why
        return found._replace(formats=(*found.formats, "hmetis"), why=why)
    if kind >= 10 or (first not in rest and reading.order != first):
        return Fit(("hmetis",))
    why = "the first row may be an edge, or count the edges and the nodes"
    return Fit(("hmetis", "edges"), why, True, text.sample.numbers[at])


def question_sizes(text: Text, reading: Reading) -> None:
    """A first row `NODES EDGES` or `ROWS COLUMNS ENTRIES` passes for data, but counts the rest."""
    top = text.sample
    *sizes, count = cells.whole_numbers(top.lines[0]) or [0]
    if len(sizes) not in (1, 2) or not all(map(str.isdigit, cells.words(top.lines[0]))):
        return
    if not 2 <= count <= text.content.count("\n") <= 3 * count + 99:
        return
    rows = list(cells.split(top.lines[1:], cells.find_separator(top.lines)))
    for row in rows:
        pairs = zip(row[:2], (sizes[0], sizes[-1]), strict=False)
        if len(row) not in (2, 3) or not all(c.isdecimal() and float(c) <= n for c, n in pairs):
            return
    if len(text.lines) != count + 1:
        return
    cause = "the first row may give the size and count the other rows"
    if count >= 10 or not any(row[-1].lstrip("-").isdigit() for row in rows):
        cures = f"{headings.HAS_HEADER} or {headings.NO_HEADER}"
        raise InputError(f"{cause}, or be one of them; pass {cures}", top.numbers[0])
    reading.doubt(f"{cause}, but is read as one of them; otherwise pass {headings.HAS_HEADER}")


def bracketed(text: Text) -> Fit:
    """Rows in brackets are edges, unless they make a symmetric matrix."""
    rows = [cells.words(line.strip(" \t,()[]{}")) for line in text.lines]
    symmetric = len(rows) > 2 and [list(column) for column in zip(*rows, strict=False)] == rows
    if symmetric and not all(map(_could_be_edge, rows)):
        raise InputError(
            "these rows make a symmetric matrix; remove the brackets and pass "
            f"{choice('matrix')}, or pass {choice('edges')}"
        )
    return Fit(("edges",))


def _is_polynomial(lines: list[str], numeric: Rows) -> bool:
    # Arguments in brackets, decimal commas and tabs beside an operator separate no cells.
    loose = r"\([^()]*\)|\[[^\[\]]*\]|(?<=\d),(?=\d)|\\[,;]|\{,\}|(?<!\s)\s*+[-+−*=]\s*"
    separated = sum(
        bool(re.search("[,;\t]", re.sub(loose, "", line.strip().rstrip(",; \t"))))
        for line in lines[-20:]
    )
    if 2 * separated >= len(lines[-20:]):
        return False
    lone = len(lines) == 1 and not numeric and "," not in lines[0]
    return any(map(_ALGEBRA.search, lines)) or (lone and bool(_LONE_TERM.match(lines[0])))


def _edges_or_coordinates(rows: Rows, coordinates: str, reading: Reading, headed: bool) -> Fit:
    whole = all(cell.isdigit() for row in rows for cell in row)
    widths = set(map(len, rows))
    if whole and widths == {2} and not (headed or reading.listing or reading.base is not None):
        runs = [(edge, len(list(run))) for edge, run in itertools.groupby(row[1] for row in rows)]
        counting = [edge for edge, _ in runs] == list(map(str, range(len(runs))))
        if counting and len(runs) > 1 and min(size for _, size in runs[:-1]) > 1:
            why = "each row may be an edge, or a node and the number of its edge"
            return Fit(("edges", "bipartite"), why, True)
        # The entries of a vector would not repeat an index, so a row such as 1 1 is a loop.
        repeats = len({row[0] for row in rows}) < len(rows) and reading.order != 1
        if repeats and not all(map(_could_be_edge, rows)):
            return Fit(("edges", "bipartite"), "rows of integers are read as edges")
    if not all(map(_could_be_edge, rows)):
        if whole and widths == {2} and reading.order is None:
            return Fit((coordinates, "edges"), "the last column is read as a value")
        loops = any(len(set(row[:-1])) < len(row) - 1 for row in rows)
        weighted = whole and len(widths) == 1 and min(widths) > 2 and not loops
        return Fit((coordinates,), hints=("weighted-edges",) if weighted else ())
    if any(len(row) == reading.order for row in rows):
        return Fit(("edges",))
    if reading.listing or reading.base is not None or reading.order == len(rows[0]) - 1:
        return Fit((coordinates,))
    if len(rows) > 1 and len({row[-1] for row in rows}) == 1:
        return Fit((coordinates, "edges"), "the last column is read as a value, not a node")
    if len(widths) > 1:
        return Fit(("edges",))
    if coordinates == "csv":
        why = "these rows of integers could be edges, or indices and a value"
        return Fit(("edges", "csv"), why, True)
    rivals = ("bipartite", "tns") if widths == {2} else ("weighted-edges", "tns")
    return Fit(("edges", *rivals), "rows of integers are read as edges")


def _or_matrix(rows: Rows, found: Fit, reading: Reading) -> Fit:
    """`found`, for rows of numbers that would also do as a plain matrix."""
    array = np.array([[cells.number(cell) for cell in row] for row in rows], float)
    square = len(rows) == len(rows[0])
    symmetric = square and np.allclose(array, array.T, rtol=1e-6, atol=0)
    indices = array[:, :-1]
    found = found._replace(hints=(*found.hints, "matrix"))
    if not (np.isfinite(indices) & (indices >= 0) & (indices == np.floor(indices))).all():
        return Fit(("matrix",)) if symmetric else found
    if reading.order not in (None, 2):
        return found
    # A program that writes a matrix spells all its columns alike.
    pointed = [any(not row[c].lstrip("-").isdigit() for row in rows) for c in range(len(rows[0]))]
    if pointed[-1] and not any(pointed[:-1]) and (array == np.floor(array)).all():
        return found
    formats = (*found.formats, "matrix")
    if symmetric:
        why = "these rows make a symmetric matrix, but could also list entries or edges"
        # The rows of a path, such as 1 2 3 / 2 3 4 / 3 4 5, are symmetric by chance.
        path = found.formats[0] == "edges" and len(set(map(frozenset, rows))) == len(rows)
        return found._replace(formats=formats, why=why, torn=found.torn or not path)
    binary = bool(np.isin(array, (0, 1)).all())
    if binary and (pointed[0] or not array[:, -1].all()):
        why = "these zeros and ones may list entries, or be a matrix or an incidence matrix"
        return found._replace(formats=(*formats, "incidence-matrix"), why=why, torn=True)
    if (square and not pointed[-1]) or pointed[0] or binary:
        why = found.why or "the rows are read as indices and a value"
        return found._replace(formats=formats, why=why)
    return found


def _could_be_edge(row: list[str]) -> bool:
    """Whether the cells are distinct, and none has a sign, a point or an exponent."""
    return len(set(row)) == len(row) and all(c.isdigit() or cells.number(c) is None for c in row)
