"""NetworkX's `write_edgelist`: two nodes and a dict, which is parsed and never evaluated."""

import ast
import functools
import math
import re
import warnings

import numpy as np

from jaxeig.formats import labels
from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.graphs import edgelist, hypergraph, signs
from jaxeig.formats.reading import Reading
from jaxeig.formats.tables import cells, headings
from jaxeig.formats.tables.roles import Roles
from jaxeig.formats.tables.table import TextTable
from jaxeig.formats.text import Text
from jaxeig.tensors.sparse import Sparse

_DATA = re.compile(r"""[ \t,;|]"?(?=\{(?:\}\)?[\s",;]*$|'[^']*':|"+[^"]*"+:|-?\d+: ))""")
_WEIGHT = "{'weight': "


def fits(text: Text) -> bool:
    last = text.records[text.numbers[-1] - 1]
    return bool(_DATA.search(last)) and "}" in last and not last.lstrip().startswith(("{", "["))


def read(text: Text, reading: Reading) -> Sparse:
    text.require_unicode()
    top = text.sample
    start = next((at for at, n in enumerate(top.numbers) if _DATA.search(top.records[n - 1])), None)
    if start is None or start > 5:
        raise InputError("a line of NetworkX's edge list is two nodes and a dict", top.numbers[0])
    reading.skip(top.lines[:start], top.numbers)
    first = top.numbers[start]
    mark = _DATA.search(top.records[first - 1])
    assert mark is not None
    before = mark.string[: mark.start() + 1].rstrip(" ")[-1:]
    separator = before if before and before in "\t,;|" else None
    edges = _read_regular(text, first, separator) or _read_lines(text, start, separator, reading)
    signs.in_pairs(edges.flat, edges.sizes, reading)
    return hypergraph.build(edges, reading)


def _read_lines(text: Text, start: int, separator: str | None, reading: Reading) -> edgelist.Edges:
    ends, weights, numbers = [], [], []
    others: set[str] = set()
    parse = functools.cache(_attributes)
    data = set(text.numbers[start:])
    after_titles = text.numbers[start - 1] if start else 0
    for number, line in enumerate(text.records[after_titles:], after_titles + 1):
        mark = _DATA.search(line)
        if number not in data:
            if mark:
                reading.doubt(f"line {number} is a comment, not an edge")
            continue
        if mark is None:
            raise InputError("a line of NetworkX's edge list is two nodes and a dict", number)
        literal = line[mark.end() : line.rfind("}") + 1]
        try:
            weight, keys = parse(literal.replace('""', '"') if '"' in mark[0] else literal)
        except InputError as error:
            raise InputError(str(error), number) from None
        printed = line.rstrip(" ,").endswith("})")  # as a tuple, (0, 1, {})
        ends.append(line[: mark.start()].rstrip(",") + ")" if printed else line[: mark.start()])
        weights.append(weight)
        numbers.append(number)
        others |= keys
    rows = list(cells.split(cells.unbracketed(ends), separator))
    for row, number in zip(rows, numbers, strict=True):
        if len(row) != 2 or not all(row):
            raise InputError(
                f"{quote(list(row))} is not two nodes; write the file with a delimiter that no "
                "label holds",
                number,
            )
    if any(map(headings.is_value, others)) and set(weights) == {1}:
        reading.doubt(f"the attributes {quote(sorted(others))} are ignored; only 'weight' counts")
    elif others:
        reading.notes.append(f"the attributes {quote(sorted(others))} are ignored")
    place = {node: at for at, node in enumerate(dict.fromkeys(n for row in rows for n in row))}
    flat = np.array([place[node] for row in rows for node in row])
    return edgelist.Edges(flat, np.full(len(rows), 2), weights, labels.from_cells(place), numbers)


def _read_regular(text: Text, first: int, separator: str | None) -> edgelist.Edges | None:
    """A long file whose dicts are all empty, or all hold only a weight, is a plain table."""
    start, weighted = text.offset(first), _WEIGHT in text.sample.content
    if text.sample is text or re.search(r"\{.*\}", text.content[:start]):
        return None
    content = text.content[start:].rstrip() + "\n"
    count, gap = content.count("\n"), separator or " "
    plain = content.replace(_WEIGHT if weighted else gap + "{}\n", "" if weighted else "\n")
    plain = plain.replace("}\n", "\n") if weighted else plain
    removed = count * (len(_WEIGHT) + 1 if weighted else 3)
    if len(content) - len(plain) != removed or any(mark in plain for mark in "#%/(\"'"):
        return None
    table = TextTable(Text("\n" * (first - 1) + plain), Reading(), 0)
    table.has_labels = True
    if table.separator != separator or (table.body.sizes != 2 + weighted).any():
        return None
    flat, sizes, names = edgelist.nodes(table, Roles([0, 1]))
    return edgelist.Edges(flat, sizes, table.numbers([2])[:, 0] if weighted else None, names)


def _attributes(literal: str) -> tuple[float, frozenset[str]]:
    """The weight in a dict as Python prints it, and its other keys."""
    weight, keys = None, set()
    if literal.startswith(_WEIGHT):
        weight = cells.number(literal[len(_WEIGHT) : -1])
    if weight is None:
        weight = 1.0
        for key, value in _items(literal):
            if key != "weight":
                keys.add(key)
                continue
            # NumPy prints its scalars as np.float64(2.0).
            spelled = re.sub(r"^(?:np|numpy)\.(?:float|u?int)\d+\((.*)\)$", r"\1", value)
            weight = cells.number(spelled)
            if weight is None:
                raise InputError(f"the weight {quote(value)} is not a number")
    if not math.isfinite(weight):
        raise InputError(f"the weight in {quote(literal)} is not a finite number")
    return weight, frozenset(keys)


def _items(literal: str) -> list[tuple[str, str]]:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(literal, mode="eval").body
        if isinstance(tree, ast.Dict) and all(tree.keys):
            keys = [k.value if isinstance(k, ast.Constant) else "?" for k in tree.keys]
            values = map(ast.unparse, tree.values)
            return list(zip(map(str, keys), values, strict=True))
    except SyntaxError, ValueError, RecursionError, MemoryError:
        pass
    raise InputError(f"{quote(literal)} is not a dict; write the file with data=['weight']")
