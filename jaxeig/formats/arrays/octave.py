"""The text that Octave's `save` writes by default."""

import collections
import math
import re
from typing import Any

import numpy as np

from jaxeig.formats import checks
from jaxeig.formats.arrays import matlab, npy
from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.reading import Reading
from jaxeig.formats.tables import cells
from jaxeig.formats.tables.table import TextTable
from jaxeig.formats.text import Text

SIGNATURE = re.compile(r"(?m)^[#%] name: .*\n\s*[#%] type: ")
_KEYWORD = re.compile(r"[#%] (\w+): (.*?)[\s,;]*")
_NUMERIC = re.compile(r"(global )?((float|bool|u?int\d+|diagonal|sparse) )*(matrix|scalar|bool)")
_STRUCTS = ("scalar struct", "class")


class _Variable:
    """The keywords that follow a name, its lines of data, and the variables inside it."""

    def __init__(self, name: str, line: int) -> None:
        self.name, self.line = name, line
        self.keywords: dict[str, str] = {}
        self.lines: list[str] = []
        self.numbers: list[int] = []
        self.parts: list[_Variable] = []

    @property
    def kind(self) -> str:
        return self.keywords.get("type", "").removeprefix("global ")

    def size(self, keyword: str) -> int:
        found = cells.whole_numbers(self.keywords.get(keyword, ""))
        if found is None:
            raise InputError(f"{quote(self.name)} lacks its line '# {keyword}: N'", self.line)
        return found[0]

    def shape(self) -> list[int]:
        if "ndims" not in self.keywords:
            return (
                [self.size("rows"), self.size("columns")]
                if self.keywords.keys() - {"type"}
                else [1, 1]
            )
        shape = cells.whole_numbers(self.lines[0]) if self.lines else None
        if shape is None or len(shape) != self.size("ndims"):
            raise InputError(f"{quote(self.name)} lacks its line of sizes", self.line)
        checks.check_order(len(shape), self.line)
        return shape


def read(text: Text, reading: Reading) -> Any:
    found = {variable.name: variable for variable in _variables(text, reading)}
    usable = [n for n, v in found.items() if v.kind in _STRUCTS or _NUMERIC.fullmatch(v.kind)]
    larger = [n for n in usable if found[n].parts or math.prod(found[n].shape()) > 1]
    name = npy.choose(list(found), larger or usable or list(found), reading)
    return matlab.from_value(_value(found[name], inner=False), reading)


def _variables(text: Text, reading: Reading) -> list[_Variable]:
    flat: collections.deque[_Variable] = collections.deque()
    for number, line in enumerate(text.content.split("\n"), 1):
        keyword = _KEYWORD.fullmatch(line) if line.startswith(("#", "%")) else None
        if keyword and keyword[1] == "name":
            flat.append(_Variable(keyword[2], number))
        elif keyword and flat:
            flat[-1].keywords[keyword[1]] = keyword[2]
        elif line.strip(' \t,;"') and not line.startswith(("#", "%", "```")):
            if flat:
                flat[-1].lines.append(line)
                flat[-1].numbers.append(number)
            else:
                reading.skip([line], [number])

    def take(depth: int) -> _Variable:
        if not flat or depth > 50:
            raise InputError("the file is truncated, or nested too deeply")
        variable = flat.popleft()
        if variable.kind in (*_STRUCTS, "struct", "cell"):
            count = (
                math.prod(variable.shape()) if variable.kind == "cell" else variable.size("length")
            )
            variable.parts = [take(depth + 1) for _ in range(count)]
        return variable

    result = []
    while flat:
        result.append(take(0))
    return result


def _value(variable: _Variable, inner: bool = True) -> Any:
    if variable.kind in _STRUCTS and not inner:
        fields = {part.name: part for part in variable.parts}
        if variable.kind == "class":  # an object keeps each field in a cell
            fields = {name: (part.parts or [part])[0] for name, part in fields.items()}
        return {name: _value(part) for name, part in fields.items() if "string" not in part.kind}
    if variable.kind == "cell" and inner:
        return list(map(_value, variable.parts))
    if not _NUMERIC.fullmatch(variable.kind):
        raise InputError(
            f"{quote(variable.name)} has the Octave type {quote(variable.kind)}; "
            "save a real matrix or a struct of them",
            variable.line,
        )
    shape, sparse = variable.shape(), "sparse" in variable.kind
    listed = "ndims" in variable.keywords  # then the first index is the fastest, as in memory
    count = 3 * variable.size("nnz") if sparse else math.prod(shape)
    values = _numbers(variable, int(listed), min(shape) if "diagonal" in variable.kind else count)
    if sparse or "diagonal" in variable.kind:
        from scipy.sparse import coo_array

        checks.check_axes(shape, variable.line)
        at = np.arange(len(values))
        rows, columns, values = values.reshape(-1, 3).T if sparse else (at + 1, at + 1, values)
        for index, size in zip((rows, columns), shape, strict=False):
            if checks.outside(index, 1, size).any():
                raise InputError(f"an index is not a whole number from 1 to {size}", variable.line)
        return coo_array((values, (rows.astype(int) - 1, columns.astype(int) - 1)), shape)
    return values.reshape(shape, order="F" if listed else "C")


def _numbers(variable: _Variable, start: int, count: int) -> np.ndarray:
    lines, numbers = variable.lines[start:], variable.numbers[start:]
    values = np.zeros(0)
    if lines:
        gaps = np.diff(numbers, prepend=1).tolist()  # so that each line keeps its number
        table = TextTable(
            Text("".join("\n" * n + s for n, s in zip(gaps, lines, strict=True))), Reading(), 0
        )
        values = table.numbers(range(table.width or 1), table.width or 1).ravel()
    cells.check_count(len(values), count, "numbers", variable.line)
    return values
