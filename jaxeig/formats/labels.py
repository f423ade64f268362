"""Labels: their type and their order."""

import re
import unicodedata
from collections.abc import Hashable, Iterable
from typing import Any

from jaxeig.formats.checks import InputError, quote

_DIGITS = re.compile("[0-9]+")
INTEGER = re.compile(r"(0|-?[1-9][0-9]{0,17})([.,]0+)?")
_SCIENTIFIC = re.compile(r"-?[0-9](\.[0-9]+)?[eE]\+0[0-9]")  # as NumPy and spreadsheets write


def natural(name: str) -> tuple[str, str]:
    """A sort key under which x2 comes before x10."""
    return _DIGITS.sub(_by_length, name), name


def _by_length(match: re.Match[str]) -> str:
    digits = match[0].lstrip("0")
    return f"\0{chr(min(len(digits), 0x10FFFF))}{digits}"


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
        grouped = next((cell for cell in cells if cell.endswith((",000", ".000"))), None)
        if grouped and any(map(str.isdigit, cells)):
            raise InputError(
                f"the node {quote(grouped)} may have decimals or thousands; use digits"
            )
        return [int(cell.replace(",", ".").partition(".")[0]) for cell in cells]
    if all(c.isdecimal() or (_SCIENTIFIC.fullmatch(c) and float(c).is_integer()) for c in cells):
        plain = [cell if cell.isdecimal() else f"{float(cell):.0f}" for cell in cells]
        plain = [unicodedata.normalize("NFKC", cell) for cell in plain]
        if all(map(INTEGER.fullmatch, plain)):
            return list(map(int, plain))
    return [unicodedata.normalize("NFC", cell).replace("\xa0", " ") for cell in cells]
