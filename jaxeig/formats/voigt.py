"""Stiffness matrices in Voigt's notation, as people paste them, or many by name in JSON."""

import json
import re
from typing import Any

import numpy as np

from jaxeig.formats import loading
from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.reading import Reading
from jaxeig.formats.tables import cells
from jaxeig.formats.text import Text

_SHAPES = ([6] * 6, [6, 5, 4, 3, 2, 1], [1, 2, 3, 4, 5, 6])
_ROUNDING = 1e-3  # of the largest entry, by which the two triangles may differ
_DRESS = re.compile(r"^\s*+(\w++\s*+=\s*+)?[a-z.]*+(?=[(\[{])|\\(begin|end)(\{\w++\})++|\\hline")
# Labels of rows and columns, rules, and what stands in an empty triangle.
_NO_ENTRY = re.compile(r"(?i)([xyz]{2}|c_?[1-6ij]{1,2}):?|[-–—.·*:=+,]*|symm?\.?")


def read(source: Any) -> tuple[list[str], np.ndarray]:
    """The names, and the symmetric matrices (m, 6, 6), in a path or an open file.

    A single matrix is named by its title line, or else "".
    """
    with loading.naming(source):
        text = loading.text_of(source)
        if not re.match(r'\s*\{\s*("|\}\s*$)', text.content):
            name, rows = _pasted(text)
            return [name], _symmetric(rows)[None]
        try:
            pairs = json.loads(text.content, object_pairs_hook=list)
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(f"invalid JSON ({error})") from None
        found: dict[str, np.ndarray] = {}
        for name, rows in pairs:
            try:
                if name in found:
                    raise InputError("the name comes twice")
                found[name] = _symmetric(_from_json(rows))
            except InputError as error:
                raise InputError(f"in {quote(name)}: {error}") from None
        if not found:
            raise InputError("the JSON holds no matrix")
        return list(found), np.stack(list(found.values()))


def _from_json(rows: Any) -> list[Any]:
    if isinstance(rows, str):
        return _pasted(Text(rows))[1]
    if not isinstance(rows, list) or not all(type(row) is list for row in rows):
        raise InputError("expected a list of six rows of numbers")
    entries = [[x for x in row if x is not None] for row in rows]
    if not all(type(x) in (int, float) and abs(x) < 1e308 for row in entries for x in row):
        raise InputError("an entry is not a finite number")
    return entries


def _pasted(text: Text) -> tuple[str, list[Any]]:
    """The first title, and the rows of numbers."""
    # Commas separate cells, unless each is inside a number and something else separates those.
    bare = [_DRESS.sub(" ", line) for line in text.lines]
    numeric = "\n".join(line.strip() for line in bare if not re.search("[a-zA-Z]{3}", line))
    decimal = re.search(r"\d[^\S\n]*[ \t;|&][^\S\n]*[-−\d]", numeric) and not re.search(
        r",(?!\d)|,\d+,", numeric
    )
    # A row ends with its line, a closing bracket, LaTeX's \\, or MATLAB's semicolon.
    ends = r"[\]})]|\\\\" + "|;" * bool(re.search(r"\d,? +[-\d]|\[[^;]*,", numeric))
    gaps = r'[\s;|&(\[{"$]+' if decimal else r'[\s;|&(\[{"$,]+'
    title, lines = "", []
    rows: list[list[str]] = []
    for line, written, number in zip(bare, text.lines, text.numbers, strict=True):
        split = (re.split(gaps, part) for part in re.split(ends, line))
        parts = list(
            filter(None, ([c for c in part if not _NO_ENTRY.fullmatch(c)] for part in split))
        )
        found = [cells.is_number(cell) for part in parts for cell in part]
        if found and (0 < len(rows) < 6 or (found[0] and 2 * sum(found) > len(found))):
            rows += parts
            lines += [number] * len(found)
        elif found and not rows:
            title = title or written.strip(' \t,;"')
    values = cells.numbers(
        [cell for row in rows for cell in row], lines, ";" if decimal else None, Reading()
    )
    return title, np.split(values, np.cumsum(list(map(len, rows)), dtype=int))[:-1]


def _symmetric(rows: list[Any]) -> np.ndarray:
    sizes = [len(row) for row in rows]
    if sizes not in _SHAPES:
        raise InputError(
            "a stiffness matrix has six rows of six numbers, or one triangle of them; "
            + (f"these rows have {quote(sizes)} numbers" if sizes else "here are none")
        )
    matrix = np.zeros((6, 6))
    for i, row in enumerate(rows):
        start = i if sizes[-1] == 1 else 0
        matrix[i, start : start + len(row)] = row
    if not np.tril(matrix, -1).any() or not np.triu(matrix, 1).any():
        return matrix + (matrix - np.diag(matrix.diagonal())).T
    gaps = np.abs(matrix / 2 - matrix.T / 2)
    if gaps.max() > _ROUNDING / 2 * np.abs(matrix).max():
        i, j = divmod(int(np.argmax(gaps)), 6)
        raise InputError(
            f"the matrix is not symmetric: C{i + 1}{j + 1} is {matrix[i, j]:g}, but "
            f"C{j + 1}{i + 1} is {matrix[j, i]:g}; correct it, or give one triangle"
        )
    return matrix / 2 + matrix.T / 2
