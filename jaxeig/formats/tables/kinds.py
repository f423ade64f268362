"""What a text with no mark of its format may be: a polynomial, edges, coordinates or a matrix."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxeig.formats.checks import MAX_DIM, MAX_ORDER, InputError, outside
from jaxeig.formats.graphs import hmetis, signs
from jaxeig.formats.reading import Reading
from jaxeig.formats.tables import cells, headings, roles
from jaxeig.formats.tables.cells import Row
from jaxeig.formats.tables.table import TextTable
from jaxeig.formats.text import Text
from jaxeig.tensors.kernels.orbits import Orbits, distinct, group

# Hyphens and brackets occur in node labels too, so these are signs that labels rarely show.
_ALGEBRA = re.compile(
    r"[\^*=²³⁴-⁹·√]|\s[-+−]\s|\w(?<![\d.][eEdD])\+\w|\)\(|\[\[|\\(frac|sqrt|left|cdot)|(?i:sqrt)[(\[]"
)
_LONE_TERM = re.compile(r"\s*[-+\d.$\\]|\s*\S+\s*$|.*\w(\(\d+\)|\[\d+\]|_\{)")

Rows = list[Row]


class Fit(NamedTuple):
    """The formats that fit, the usual one first, and `why` they cannot be told apart."""

    formats: tuple[str, ...]
    why: str = ""
    is_tied: bool = False  # no usage favours the first, so the user has to choose
    line: int | None = None
    hints: tuple[str, ...] = ()  # formats to suggest if the reading fails


def fit(table: TextTable, coordinates: str) -> Fit:
    """`coordinates` is what to call indices and a value: "csv" or "tns"."""
    reading, rows, top = table.reading, table.rows, table.text.sample
    labelled = table.above and rows and headings.find_labels([*table.above, *rows]) is not None
    if labelled and not rows[-1][0].isdigit():
        return Fit(("matrix",))
    if _is_incidence_table(table):
        why = "these named rows of zeros and ones may say which nodes each edge holds"
        return Fit(("incidence-matrix", "matrix"), why, True, table.line)
    if table.names and roles.is_row_number(table.names[0]):
        rows = [row[1:] for row in rows]
    numeric = [row for row in rows if sum(map(cells.is_number, row)) > 1]
    if is_polynomial(top.lines[table.start if len(numeric) > 1 else 0 : 1000], bool(numeric)):
        return Fit(("polynomial",))
    if table.bracketed or top.lines[-1].startswith("{{"):
        return Fit(("edges",))
    valued = any(map(headings.is_value, table.names))
    if not numeric or 2 * len(numeric) < len(rows):
        if len(top.lines) == 1 and any(map(headings.is_value, (*table.above, *rows)[0])):
            return Fit(("csv",))
        column = rows and all(len(row) == 1 and cells.is_numeric(row) for row in rows)
        return Fit(("edges",), hints=("matrix",) if column else ())
    pairs = zip(table.names, table.rows[-1], strict=False)
    numbered = [name for name, cell in pairs if cells.is_number(cell)]
    indexed = sum(map(bool, map(headings.INDEX_NAME.fullmatch, numbered))) > 1
    whole = all(map(_could_be_edge, numeric))
    found = None
    if _names_nodes(table, indexed, whole and not valued):
        found = Fit(("edges",))
        if not _says_nodes(table) and (valued or not whole):
            found = _by_rows(table, coordinates)
            if found.formats[0] == coordinates:
                return found
    elif not indexed and not any(cells.is_number(cell) for row in numeric for cell in row[:2]):
        return Fit(("edges",))  # named nodes, and several columns of numbers
    elif valued or (indexed and not whole):
        return Fit((coordinates,))
    named, found = found, found or _edges_or_coordinates(numeric, coordinates, table)
    worded = not any(cells.is_number(row[0]) or cells.is_number(row[-1]) for row in numeric)
    if worded and not table.names and found.formats == (coordinates,):  # they hold only numbers
        found = Fit(("edges",))
    found = found._replace(line=table.line)
    if reading.listing or reading.base is not None or len(set(map(len, rows))) > 1:
        return found
    if not all(map(cells.is_numeric, rows)):
        labelled = len(rows) > 1 and abs(len(rows[0]) - len(rows)) <= 2 and not named
        return found._replace(hints=(*found.hints, *["matrix"] * labelled))
    array = np.array([list(map(cells.number, row)) for row in rows], float)
    if named:
        square = len(rows) == len(rows[0]) and not valued and signs.of_matrix(array) == "surely"
        why = "these rows make a symmetric matrix, but could also list edges"
        return Fit(("edges", "matrix"), why, True, table.line) if square else found
    if len(rows[0]) > MAX_ORDER + 2 and (reading.order or 0) <= 2:
        return Fit(("matrix",))
    return _or_matrix(rows, array, found, reading)


def _is_incidence_table(table: TextTable) -> bool:
    """A name for each node, and then a 0 or a 1 for each edge."""
    names, rows = table.names, table.rows
    if len(names) < 3 or len(rows) < 3 or headings.known_names(names[1:]):
        return False
    if any(len(row) != len(names) or cells.is_number(row[0]) for row in rows):
        return False
    marks = {cells.number(cell) for cell in {cell for row in rows for cell in row[1:]}}
    return marks == {0, 1} and len({row[0] for row in rows}) == len(rows)


def _says_nodes(table: TextTable) -> bool:
    words = [*table.names, *(cell for row in table.above for cell in row)]
    return any(headings.NODE_NAME.fullmatch(n) or headings.EDGE_NAME.fullmatch(n) for n in words)


def _by_rows(table: TextTable, coordinates: str) -> Fit:
    """Below a header such as x,y,z,weight, permuted rows or a repeated index show coordinates."""
    edges = Fit(("edges",))
    table = TextTable(table.text, Reading(header=table.reading.header))  # its notes are not kept
    try:
        keys, value, _ = roles.assign(table)
        if not keys or value is None or len(keys) < 2:
            return edges
        if value < max(keys) and not headings.is_value(table.names[value]):
            return edges
        rows = table.numbers(keys)
    except InputError:
        return edges
    if outside(rows, 0, MAX_DIM).any():
        return edges
    rows = rows.astype(np.int32)
    sets = np.sort(rows, axis=1)
    repeats = bool((np.diff(sets) == 0).any())
    if not repeats and distinct(sets):
        return edges
    if repeats and len(keys) > 2:
        return Fit((coordinates,))
    rows = rows[group(rows)[0]]
    orbits = Orbits(rows, np.ones(len(rows)))
    permuted, complete = orbits.count.max() > 1, not orbits.partial.any()
    if len(keys) > 2:
        if permuted and not complete:
            why = "some rows have the same nodes in another order, and add up as edges"
            return Fit(("edges", coordinates), why)
        return Fit((coordinates,)) if permuted else edges
    # A graph may have loops, and list both directions, so for pairs these signs are weaker.
    names, used = [table.names[c] for c in keys], np.unique(rows)
    if headings.known_names(names) or _counts_nouns(names) or len(rows) < len(sets):
        return edges
    gaps = used[-1] > len(used) - (used[0] == 0)  # without any, the two readings agree
    if complete if permuted else gaps:
        sign = "each pair is listed in both orders" if permuted else "a row repeats an index"
        return Fit((coordinates, "edges"), f"{sign}, so the rows are read as entries of a matrix")
    return edges


def _counts_nouns(names: Sequence[str]) -> bool:
    """As gene1, gene2 do, and col1, col2 do not."""
    stems = headings.counted(names)
    return any(len(s) > 3 and not re.match("(?i)col|coord|field|ind|var", s) for s in stems)


def _names_nodes(table: TextTable, indexed: bool, whole: bool) -> bool:
    """Whether the headings say that the numbers below them are nodes, and not indices."""
    names, reading = table.names, table.reading
    if _says_nodes(table):
        return True
    if indexed or (not whole and (reading.listing or reading.base is not None)):
        return False
    if whole:
        return bool(headings.counted(names)) or headings.known_names(names) > 1
    kinds = sum(map(bool, map(headings.KIND_NAME.fullmatch, names))) > 1
    weighted = any(map(headings.VALUE_NAMES[0].fullmatch, names))
    return (kinds or weighted or _counts_nouns(names)) and not roles.two_kinds(names)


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


def question_sizes(table: TextTable) -> None:
    """A first row `NODES EDGES` or `ROWS COLUMNS ENTRIES` passes for data, but counts the rest."""
    text, top, reading = table.text, table.text.sample, table.reading
    *sizes, count = cells.whole_numbers(top.lines[0]) or [0]
    if len(sizes) not in (1, 2) or not all(map(str.isdigit, cells.words(top.lines[0]))):
        return
    if not 2 <= count <= text.content.count("\n") <= 3 * count + 99:
        return
    rows = table.rows[1:]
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


def bracketed(table: TextTable) -> Fit:
    """Rows in brackets are edges, unless they make a symmetric matrix."""
    rows = [list(map(cells.number, row)) for row in table.rows]
    if set(map(len, rows)) == {len(rows)} and signs.of_matrix(np.array(rows, float)) == "surely":
        tuples = table.text.sample.lines[-1].lstrip()[0] != "["
        usual = tuples and all(map(_could_be_edge, table.rows))
        formats = ("edges", "matrix") if usual else ("matrix", "edges")
        return Fit(
            formats,
            "these rows make a symmetric matrix" + ", but are read as edges" * usual,
            not usual,
        )
    return Fit(("edges",))


def is_polynomial(lines: list[str], numeric: bool = False) -> bool:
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


def _edges_or_coordinates(rows: Rows, coordinates: str, table: TextTable) -> Fit:
    reading, headed = table.reading, bool(table.above)
    whole = all(cell.isdigit() for row in rows for cell in row)
    widths = set(map(len, rows))
    if whole and widths == {2} and not (headed or reading.listing or reading.base is not None):
        runs = [(edge, len(list(run))) for edge, run in itertools.groupby(row[1] for row in rows)]
        counting = [edge for edge, _ in runs] == list(map(str, range(len(runs))))
        if counting and len(runs) > 1 and min(size for _, size in runs[:-1]) > 1:
            why = "each row may be an edge, or a node and the number of its edge"
            return Fit(("edges", "bipartite"), why, True)
        # The entries of a vector would not repeat an index, so a row such as 1 1 is a loop.
        if len({row[0] for row in rows}) < len(rows) and reading.order != 1:
            return Fit(("edges",))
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


def _or_matrix(rows: Rows, array: np.ndarray, found: Fit, reading: Reading) -> Fit:
    """`found`, for rows of numbers that would also do as a plain matrix."""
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
        path = found.formats[0] == "edges" and len(set(map(frozenset, rows))) == len(rows)
        path = path and signs.of_matrix(array) != "surely"
        return found._replace(formats=formats, why=why, is_tied=found.is_tied or not path)
    binary = bool(np.isin(array, (0, 1)).all())
    if binary and (pointed[0] or not array[:, -1].all()):
        why = "these zeros and ones may list entries, or be a matrix or an incidence matrix"
        return found._replace(formats=(*formats, "incidence-matrix"), why=why, is_tied=True)
    if (square and not pointed[-1]) or pointed[0] or binary:
        why = found.why or "the rows are read as indices and a value"
        return found._replace(formats=formats, why=why)
    return found


def _could_be_edge(row: Row) -> bool:
    """Whether the cells are distinct, and none has a sign, a point or an exponent."""
    return len(set(row)) == len(row) and all(c.isdigit() or cells.number(c) is None for c in row)
