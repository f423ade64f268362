"""Labels: their type and their order."""

import re
import unicodedata
from collections.abc import Hashable, Iterable
from typing import Any

INTEGER = re.compile(r"(0|-?[1-9][0-9]{0,17})([.,]0+)?")


def natural(name: str) -> tuple[list[Any], str]:
    """A sort key under which x2 comes before x10."""
    parts: list[Any] = re.split("([0-9]+)", name)
    parts[1::2] = [(len(digits), digits) for digits in (p.lstrip("0") for p in parts[1::2])]
    return parts, name


def arrange(labels: Iterable[Any]) -> list[Hashable]:
    """Labels in natural order, or as they come if they cannot be compared."""
    labels = list(labels)
    try:
        return sorted(labels, key=natural if all(isinstance(x, str) for x in labels) else None)
    except TypeError:
        return labels


def from_cells(cells: Iterable[str]) -> list[Any]:
    """Integers if all are written as such (007 is not), or else text."""
    cells = list(cells)
    if all(map(INTEGER.fullmatch, cells)):
        return [int(cell.replace(",", ".").partition(".")[0]) for cell in cells]
    return [unicodedata.normalize("NFC", cell).replace("\xa0", " ") for cell in cells]
