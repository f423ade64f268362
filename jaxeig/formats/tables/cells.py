"""Lines to cells, and cells to numbers, as people and programs spell them."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.reading import Reading
from jaxeig.formats.text import ANY_ERROR_VALUE

Row = tuple[str, ...]

MINUS = dict.fromkeys(map(ord, "−–‐‑"), "-")
FAULT = "\ufffc"  # opens the message in a sheet's cell that is an error only if it is used
TUPLES = re.compile(r"\([^()+*^]*, [^()+*^]*\)[\s,;|]+\(")  # nodes such as a grid's (0, 1)
_BRACKETED = re.compile(r"^\s*+[(\[{](?![\[{])(.*)[)\]}],?\s*$")
_SPELLING = MINUS | str.maketrans("dD,", "ee.")
# Fortran drops the letter from an exponent of three digits: 1.0-100.
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def number(cell: str) -> float | None:
    """The number that a cell spells, or None."""
    if "_" in cell or cell.endswith(","):
        return None
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        cell = unicodedata.normalize("NFKC", cell).translate(_SPELLING)
    try:
        return float(cell)
    except ValueError:
        bare = _BARE_EXPONENT.fullmatch(cell)
        return float("e".join(bare.groups())) if bare else None


def is_number(cell: str) -> bool:
    return number(cell) is not None


def is_error(cell: str) -> bool:
    """Whether a spreadsheet failed to compute the number that belongs here."""
    return cell.startswith(FAULT) or (cell[:1] == "#" and bool(re.fullmatch(ANY_ERROR_VALUE, cell)))


def uncommented(line: str) -> str:
    """A line of numbers up to its first #, unless that opens a spreadsheet's error value."""
    kept, mark, rest = line.partition("#")
    return line if mark and is_error((mark + rest).split()[0]) else kept


def is_numeric(cells: Iterable[str]) -> bool:
    return all(map(is_number, cells))


def split(lines: Iterable[str], separator: str | None) -> Iterator[Row]:
    """The trimmed cells of each line, less empty ones at its end. None splits on white space."""
    for line in lines:
        if '"' in line:
            text = line if separator else line.replace("\t", " ").strip()
            try:
                cells = next(csv.reader([text], delimiter=separator or " ", skipinitialspace=True))
            except csv.Error:  # as when a separator is tried that the file does not use
                cells = [line]
        elif separator is None:
            yield tuple(line.split())
            continue
        else:
            cells = line.split(separator)
        while cells and not cells[-1].strip():
            cells.pop()
        yield tuple(map(str.strip, cells))


def unbracketed(lines: list[str]) -> list[str]:
    """Lines such as (1, 2, 3) or {'a', 'b'}, as Python prints them, less the punctuation."""
    if lines and TUPLES.match(lines[-1]):
        return [re.sub(r'\([^()"]*\)', r'"\g<0>"', line) for line in lines]
    if not all(_BRACKETED.fullmatch(line) for line in lines[-20:]):
        return lines
    inner = (_BRACKETED.sub(r"\1", line) for line in lines)
    return [re.sub(r"""(^|, ?)'([^'"]*)'(?=,|$)""", r'\1"\2"', line) for line in inner]


def numbers(
    cells: Sequence[str], lines: Sequence[int], separator: str | None, reading: Reading
) -> np.ndarray:
    """The finite numbers in `cells`, of which each of the `lines` has as many."""
    width = len(cells) // max(len(lines), 1)

    def refusal(at: int, cause: str) -> InputError:
        return InputError(cause, lines[at // width])

    values = np.array(list(map(number, cells)), float)
    if not np.isfinite(values).all():
        cell = cells[at := int(np.argmin(np.isfinite(values)))]
        if not cell or cell.startswith(FAULT):
            raise refusal(at, cell[1:] or "a field is empty")
        grouped = "; remove its thousands separators" * ("," in cell and "." in cell)
        raise refusal(at, f"{quote(cell)} is not a {'finite ' * is_number(cell)}number{grouped}")
    commas = [at for at, cell in enumerate(cells) if "," in cell]
    points = [at for at, cell in enumerate(cells) if "." in cell and not cell.endswith(".0")]
    if commas and points:
        raise refusal(
            commas[0],
            f"{quote(cells[commas[0]])} has a comma but {quote(cells[points[0]])} on line "
            f"{lines[points[0] // width]} has a point; use one decimal mark and no thousands "
            "separators",
        )
    if (marked := commas or points) and all(_GROUPED.fullmatch(cells[at]) for at in marked):
        # Semicolons go with decimal commas. Whoever writes 250 would write 1.5, and not 1.500.
        padded = {at % width for at in points if cells[at].endswith("0")}
        uneven = any("." not in cell for c in padded for cell in cells[c::width])
        cause = f"the {'comma' if commas else 'point'} in {quote(cells[marked[0]])} may mark"
        if (commas and separator != ";") or (uneven and separator in (";", "\t")):
            cure = "remove thousands separators, or write decimals as in 1.5 or 1.2340"
            raise refusal(marked[0], f"{cause} decimals or thousands; {cure}")
        if points and separator == ";":
            reading.doubt(f"{cause} thousands, but is read as a decimal point")
    return values


def words(line: str) -> list[str]:
    """The cells of a line that has no decimal commas or labels, whatever separates them."""
    return re.findall(r'[^\s,;"]+', line)


def whole_numbers(line: str) -> list[int] | None:
    """The nonnegative integers that make up a header line, or None if it holds anything else."""
    values = list(map(number, words(line)))
    whole = [int(v) for v in values if v is not None and v >= 0 and v.is_integer()]
    return whole if whole and len(whole) == len(values) else None


def check_count(found: int, promised: int, what: str, line: int | None) -> None:
    if found != promised:
        cause = "is truncated" if found < promised else "is too long"
        raise InputError(
            f"the file {cause}: its header promises {promised:,} {what}, and {found:,} follow", line
        )
