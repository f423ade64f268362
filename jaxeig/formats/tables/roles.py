"""What each column of a table is for: a node or an index, the value, or nothing."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxeig.formats import labels
from jaxeig.formats.checks import InputError, choice, quote
from jaxeig.formats.tables import cells, headings
from jaxeig.formats.tables.cells import Row
from jaxeig.formats.tables.headings import EDGE_NAME, INDEX_NAME, KIND_NAME, NODE_NAME, REMARK_NAME
from jaxeig.formats.tables.table import SAMPLE, Table

_FIRST_INDEX = re.compile(r"i|(?i:i|idx|index|mode|axis|dim|sub)[ _]?[01]")
_SECOND_KIND = re.compile(r"(?i)(item|product|movie|paper|disease|group)s?[ _]?(id)?")
_PLAINLY_WEIGHT = re.compile(r"(?is)w|wt|.*(weight|score|count)s?")


class Roles(NamedTuple):
    """Columns. Without `keys` every cell is a node, but for a `value` of -1: the last of a row."""

    keys: list[int] | None
    value: int | None = None
    edge: int | None = None  # of an incidence table


def assign(table: Table, indices: bool = False) -> Roles:
    """For a table of edges, or of `indices` and a value. Columns left out are reported."""
    names, reading = table.names, table.reading
    weighted = reading.format == "weighted-edges"
    if not names:
        if indices:
            return Roles(list(range(table.width - 1)), table.width - 1)
        if reading.format == "bipartite":
            if set(map(len, table.rows)) != {2}:
                raise InputError("each line of a bipartite list needs a node and then its edge")
            return Roles([0], None, 1)
        return Roles(None, -1 if weighted or _ends_in_weight(table.rows) else None)

    sample = table.rows[:SAMPLE]
    types = [_type([r[c] for r in sample if c < len(r)], indices) for c in range(len(names))]
    free = [c for c, name in enumerate(names) if c or not is_row_number(name)]
    value = _named_value(names, types, table, indices)
    if value is None and (indices or weighted):
        value = _last_value(names, types, free, table) if indices else len(names) - 1
    free = [c for c in free if c != value]
    nodes, ids = _nodes(names, free), _named(names, free, EDGE_NAME)
    if reading.format == "bipartite" and len(free) == 2 and not ids:
        ids = [c for c in free if c not in nodes][-1:] if nodes else free[1:]
    if len(nodes) > 1 and value is not None and not (indices or weighted):
        value = value if _takes_as_weights(table, value) else None
    edge = ids[0] if len(ids) == 1 and (len(nodes) == 1 or len(free) == 2) and not indices else None

    if edge is not None:
        keys = [c for c in (nodes if len(free) > 2 else free) if c != edge]
        reading.notes.append(f"each row puts a node into the edge in column {quote(names[edge])}")
    elif len(nodes) > 1:
        keys = nodes
    else:
        filled = [c for c in free if types[c] and not (indices and types[c] == "text")]
        plain = [c for c in filled if c not in ids and not REMARK_NAME.fullmatch(names[c])]
        plain = filled if indices or len(filled) <= 2 else plain
        family = _family(names, types, free, value) if len(plain) != reading.order else []
        whole = [c for c in plain if value is None or indices or types[c] != "decimal"]
        keys = family or whole or plain
        if value is not None and not family and len(plain) != reading.order:
            before = [c for c in keys if c < value or INDEX_NAME.fullmatch(names[c])]
            keys = before if len(before) > (not indices) else keys
        if value is None:
            keys, value = _unnamed_weight(table, types, keys, plain)
    if not keys:
        raise InputError("no column holds nodes or indices; if the index does, call reset_index()")
    ordered = sorted(keys, key=lambda c: labels.natural(names[c]))
    if indices and _FIRST_INDEX.fullmatch(names[ordered[0]]):  # k, j, i are the axes 3, 2, 1
        keys = ordered
    if indices and len(keys) != reading.order and (more := _more_axes(table, types, keys, value)):
        places = sorted(keys + more)
        named = iter(keys)
        keys = [c if c in more else next(named) for c in places]
    _report(table, types, Roles(keys, value, edge), indices)
    return Roles(keys, value, edge)


def is_row_number(name: str) -> bool:
    """A first column with no name holds pandas' row numbers."""
    return name.lower() in ("", "unnamed: 0")


def _type(column: Sequence[str], numeric: bool) -> str:
    """One of "text", "decimal" and "whole", or "" if the column is empty."""
    found = [cells.number(cell) for cell in set(column) if cell]
    numbers = [x for x in found if x is not None]
    if 2 * len(numbers) <= (0 if numeric else len(found)):  # a word among indices is an error
        return "text" * bool(found)
    return "whole" if all(map(float.is_integer, numbers)) else "decimal"


def _named(names: Row, columns: Sequence[int], pattern: re.Pattern[str]) -> list[int]:
    return [c for c in columns if pattern.fullmatch(names[c])]


def _named_value(names: Row, types: list[str], table: Table, indices: bool) -> int | None:
    ranks = [_named(names, range(len(names)), pattern) for pattern in headings.VALUE_NAMES]
    ranks[3:] = [[c for c in rank if types[c] in ("whole", "decimal")] for rank in ranks[3:]]
    best = next(filter(None, ranks), [])
    if len(rivals := sum(ranks[:2], []) if indices and ranks[0] else best) > 1:
        raise InputError(
            f"columns {quote(sorted(names[c] for c in rivals))} could each be the value; keep one"
        )
    if best and best == ranks[3] and not any(ranks[:3]) and ranks[4]:
        table.reading.doubt(
            f"column {quote(names[best[0]])} is the value; to take another, call it 'weight'"
        )
    return best[0] if best else None


def _takes_as_weights(table: Table, column: int) -> bool:
    """Beside source and target, a score or a sign may weigh the edges or only describe them."""
    name, reading = table.names[column], table.reading
    if not headings.VALUE_NAMES[-1].fullmatch(name):
        return True
    if (table.numbers([column]) < 0).any():
        reading.doubt(
            f"column {quote(name)} has negative numbers, and is ignored; to take them as weights, "
            f"call it 'weight' or pass {choice('weighted-edges')}"
        )
        return False
    if not table.names_in_comment:  # SNAP's convention, in which this column is the weight
        reading.doubt(
            f"column {quote(name)} is read as weights; to say so, call it 'weight' or pass "
            f"{choice('weighted-edges')}, and if it holds none, call it 'note'"
        )
    return True


def _more_axes(table: Table, types: list[str], keys: list[int], value: int | None) -> list[int]:
    """Whole numbers before the value are indices, whatever they are called."""
    assert value is not None
    names, found = table.names, []
    for c, name in enumerate(names):
        if c in keys or types[c] != "whole" or headings.is_value(name) or c == value:
            continue
        remark = REMARK_NAME.fullmatch(name)
        if c > value and (remark or value > min(keys)):
            continue
        if c < min(keys):  # a first column may name the rows
            column = [row[c] for row in table.rows[:20] if len(row) > c]
            steps = {b - a for a, b in itertools.pairwise(int(x) for x in column if x.isdecimal())}
            if is_row_number(name) or steps == {1} or (remark and len({*column}) == len(column)):
                continue
        found.append(c)
    return found


def _last_value(names: Row, types: list[str], free: list[int], table: Table) -> int:
    """Beside indices, the value is the one column of decimals, or else the last of numbers."""
    numeric = [c for c in free if types[c] in ("whole", "decimal")] or free or [0]
    others = [c for c in numeric if not INDEX_NAME.fullmatch(names[c])]
    if not others:
        raise InputError(
            f"the columns {quote(names)} are all indices; add one named 'value', or pass "
            f"{choice('edges')} for a hypergraph",
            table.line,
        )
    # Remarks may follow it, but a last column such as "time" may be the value itself.
    named = [c for c in others if not REMARK_NAME.fullmatch(names[c])] or others
    if len(decimals := [names[c] for c in named if types[c] == "decimal"]) > 1:
        raise InputError(f"columns {quote(decimals)} could each be the value; call one 'value'")
    last = types[named[-1]] == "decimal" or len(others) < len(numeric) - 1
    return named[-1] if last else numeric[-1]


def _nodes(names: Row, free: list[int]) -> list[int]:
    """Those named as nodes. Of source, source_id and source_name, the first that is there."""
    found: dict[str, list[tuple[int, int]]] = {}
    for c in free:
        if match := NODE_NAME.fullmatch(names[c]):
            rank = bool(match["form"]) + (match[2].lower() == "name")
            found.setdefault((match[1] + match[2] * (not rank)).lower(), []).append((rank, c))
    groups = (found[end] for end in sorted(found, key=labels.natural))
    return [c for group in groups for rank, c in group if rank == min(group)[0]]


def _family(names: Row, types: list[str], free: list[int], value: int | None) -> list[int]:
    """Columns that belong together by their names: i, j, k, or gene1, gene2."""
    if len(found := _named(names, free, INDEX_NAME)) > 1:
        letters = [c for c in free if len(names[c]) == 1 and (value is None or c < value)]
        return sorted({*found, *(c for c in letters if types[c] == types[found[0]])})
    groups = [[c for c in group if c in free] for group in headings.counted(names).values()]
    groups = [group for group in groups if len(group) > 1 and types[group[0]] != "decimal"]
    if len(groups) != 1:
        return []
    kinds = [c for c in _named(names, free, KIND_NAME) if c not in groups[0]]
    return groups[0] + [c for c in kinds if names[c].lower() not in ("id", "name", "group")]


def _unnamed_weight(
    table: Table, types: list[str], keys: list[int], plain: list[int]
) -> tuple[list[int], int | None]:
    """The one column of numbers beside the nodes, or their last if it is of another kind."""
    others = [c for c in plain if c not in keys and types[c] != "text"]
    if len(others) == 1:
        last = others[0] == len(types) - 1 and types[-1] != types[keys[0]]
        name = table.names[others[0]]
        if headings.known_names([name]) or not (last or _PLAINLY_WEIGHT.fullmatch(name)):
            table.reading.doubt(
                f"column {quote(name)} is read as weights; if it holds none, call it 'note'"
            )
        return keys, others[0]
    filled = (row for row in table.rows if keys and len(row) > max(keys) and row[keys[-1]])
    rows = [tuple(row[c] for c in keys) for row in filled]
    if len(keys) > 2 and 2 * len(rows) > len(table.rows) and _ends_in_weight(rows):
        return keys[:-1], keys[-1]
    return keys, None


def _ends_in_weight(rows: list[Row]) -> bool:
    """Whether the last cells are numbers beside named nodes, or decimals beside numbered ones."""
    others = {cell for row in rows[:SAMPLE] for cell in row[:-1] if cell}
    last = {row[-1] for row in rows if row}
    numbers, numeric = (list(filter(cells.is_number, found)) for found in (last, others))
    if not others or not numbers:
        return False
    if not numeric:
        return 2 * len(numbers) > len(last)
    if len(numeric) < len(others) and len(numbers) < len(last):
        return False
    for whole in (re.compile(r"-?\d+"), labels.INTEGER):
        if all(map(whole.fullmatch, numeric)):
            return not all(map(whole.fullmatch, numbers))
    return False


def _report(table: Table, types: list[str], roles: Roles, indices: bool) -> None:
    """A note for each choice, and a warning where a column could well have another role."""
    names, reading, keys = table.names, table.reading, roles.keys or []
    used, what = [names[c] for c in keys], "indices" if indices else "nodes"
    sure = roles.edge is not None or all(map(NODE_NAME.fullmatch, used))
    if roles.value is not None:
        values = "values" if indices else "weights"
        reading.notes.append(f"column {quote(names[roles.value])} holds the {values}")
    if left := [c for c in range(len(names)) if c not in (roles.value, roles.edge, *keys)]:
        note = f"columns {quote([names[c] for c in left])} are ignored"
        left = [c for c in left if types[c] and not is_row_number(names[c])]
        unknown = [c for c in left if not REMARK_NAME.fullmatch(names[c])]
        unknown = [c for c in unknown if not headings.is_value(names[c])]
        if sure:  # beside source and target, a name or a group only describes them
            unknown = [c for c in unknown if not headings.known_names([names[c]])]
        # A time or a count may be one more axis.
        axes = indices and types[keys[0]] in (types[c] for c in left)
        cure = ""
        if roles.value is None and any(types[c] != "text" or sure for c in unknown):
            cure = "to use one, call it 'weight'"
        elif not sure and (axes or any(types[c] != "decimal" for c in unknown)):
            cure = f"if one holds {what}, name it like {quote(used[0])}"
            cure *= not indices or reading.order is None
        reading.choose(note, cure)
    if roles.edge is not None:
        return
    letters = all(re.fullmatch(r"[a-z]|\d+", name) for name in used) and used[-1] != "w"
    cure = ""
    if indices and any(map(REMARK_NAME.fullmatch, used)):
        if reading.order is None:
            cure = "to leave one out, call the others i, j, and so on, and pass --order (order=)"
    elif indices or sure or letters or len(used) in map(len, headings.counted(used).values()):
        pass
    elif len(keys) > 2 and headings.known_names(used) < len(used):
        cure = "to leave one out, call the others node1, node2, and so on"
        if roles.value is None and types[keys[-1]] != "text":
            cure = f"if the last is a weight, call it 'weight' or pass {choice('weighted-edges')}"
    elif len(keys) == 2 and roles.value is None:
        apart = types[keys[0]] != "text" and two_kinds(used)
        if apart or any(map(NODE_NAME.fullmatch, used)):
            cure = f"if one names the edge, call it 'edge' or pass {choice('bipartite')}"
    reading.choose(f"columns {quote(used)} all hold {what}", cure)


def two_kinds(names: Sequence[str]) -> bool:
    """Users and items are numbered separately, so that user 1 is not item 1."""
    return any(map(_SECOND_KIND.fullmatch, names))
