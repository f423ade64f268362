"""The lines of an edge list: brackets, the separator, and labels that look like comments."""

import itertools
import re
from collections.abc import Iterable, Sequence

from jaxeig.formats import cells, headings
from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.headings import Row
from jaxeig.formats.reading import Reading
from jaxeig.formats.text import Text

TUPLES = re.compile(r"\([^()+*^]*, [^()+*^]*\)[\s,;|]+\(")  # nodes such as a grid's (0, 1)
_BRACKETED = re.compile(r"^\s*[(\[{](.*)[)\]}],?\s*$")
_SPACE = " \t"
_MARKED = re.compile(r"\s*(#|%|//)(\s?)")


def unbracketed(lines: list[str]) -> list[str]:
    """Lines such as (1, 2, 3) or {'a', 'b'}, as Python prints them, less the punctuation."""
    if lines and TUPLES.match(lines[-1]):
        return [re.sub(r'\([^()"]*\)', r'"\g<0>"', line) for line in lines]
    if not all(_BRACKETED.fullmatch(line) for line in lines[-20:]):
        return lines
    inner = (_BRACKETED.sub(r"\1", line) for line in lines)
    return [re.sub(r"""(^|, ?)'([^'"]*)'(?=,|$)""", r'\1"\2"', line) for line in inner]


def find_separator(lines: Sequence[str]) -> str | None:
    """The separator in a header, or else in most of the last lines. None is white space."""
    probe = [re.sub(r'"[^"]*"', '""', line).strip() for line in lines[-20:]]
    common = [s for s in "\t;," if 2 * sum(s in line for line in probe) >= len(probe)]
    for line, separator in itertools.product(lines[:5], "\t;,|"):
        used = separator in line and (separator in probe[-1] or not common)
        if used and headings.known_names(next(cells.split([line], separator))) > 1:
            return separator
    decimal = [re.fullmatch(r"([^\s,;]+ +){2,}-?\d+,\d+", line) for line in probe if "," in line]
    if decimal and all(decimal) and "," in common:
        common.remove(",")
    if not common and all("|" in line and len(line.split()) == 1 for line in probe[1:] or probe):
        return "|"
    # Labels may hold the other separators, but seldom the same number on every line.
    return max(common, key=lambda s: all(s in line for line in probe), default=None)


def hides_edges(comments: Iterable[str], separator: str | None, width: int) -> bool:
    return any(_could_be_edge(line, separator, width, False) for line in comments)


def below(
    text: Text, first: int, separator: str | None, names: Row, sample: list[Row], reading: Reading
) -> tuple[list[str], list[int]]:
    """The lines that hold edges, from line `first` on, and their numbers.

    CSV has no comments, so below a header `#ai` and `Room # 1` are labels.
    """
    start = sum(number < first for number in text.numbers[:20])
    lines, numbers = text.lines[start:], text.numbers[start:]
    if '"' in text.content:
        _check_quotes(lines, numbers, separator)
    if not any(mark in text.content for mark in ("#", "%", "//")):
        return lines, numbers
    known = set(itertools.chain.from_iterable(cells.split(lines, separator)))
    tabular = bool(names and separator)
    found = dict(zip(numbers, lines, strict=True))
    cut = [n for n in numbers if found[n] != text.records[n - 1]]
    if separator and _are_labels(cut, found, text, separator, tabular, reading):
        found |= {n: text.records[n - 1] for n in cut}
    width = len(names or (sample or [()])[-1])
    numbered = bool(known) and headings.is_numeric(list(known))
    doubtful = []
    for number, line in enumerate(text.records[first - 1 :], first):
        amid = bool(separator) and not numbered and (tabular or number > min(numbers, default=0))
        if number in found or not _could_be_edge(line, separator, width, amid):
            continue
        label = next(cells.split([line], separator))[0]
        bare = label.lstrip("#%/")
        tag = tabular and not numbered and bare[:1].strip() and bare not in known
        if label in known or tag:
            found[number] = line
            reading.notes.append(f"{quote(label)} on line {number} is a label, not a comment")
        else:
            doubtful.append(number)
    if doubtful:
        reading.doubt(
            f"line {doubtful[0]} is a comment, not an edge; "
            "put a label that starts with #, % or // in quotes"
        )
    numbers = sorted(found)
    return [found[number] for number in numbers], numbers


def _could_be_edge(line: str, separator: str | None, width: int, amid: bool) -> bool:
    """Whether a comment has the fields of a row. One with a space after its mark rarely is one."""
    mark = _MARKED.match(line)
    if mark is None or (mark[2] and not amid) or not line.strip("#%/-= \t"):
        return False
    if separator is None and re.match(r"#\w", line):  # the edges may have mixed sizes
        return True
    return len(next(cells.split([line], separator))) == width


def _are_labels(
    cut: list[int],
    found: dict[int, str],
    text: Text,
    separator: str,
    tabular: bool,
    reading: Reading,
) -> bool:
    """Whether what follows ' # ' on the lines `cut` belongs to a label."""
    if not cut:
        return False
    short = list(cells.split((found[n] for n in cut), separator))
    whole = list(cells.split((text.records[n - 1] for n in cut), separator))
    # After a number, or as a cell of its own, it is a remark.
    pairs = [(a[-1], b[len(a) - 1]) for a, b in zip(short, whole, strict=True) if a]
    ends = {before for before, after in pairs if before != after and cells.number(before) is None}
    if not ends:
        return False
    intact = set(cut)
    elsewhere = {cell for row in short for cell in row[:-1]}
    for row in cells.split((line for n, line in found.items() if n not in intact), separator):
        elsewhere.update(row)
    labels = ends.isdisjoint(elsewhere) or tabular
    note = f"' # ' on line {cut[0]} is {'part of a label' if labels else 'the start of a comment'}"
    if ends.isdisjoint(elsewhere) and (tabular or len(ends) < len({b for _, b in pairs})):
        reading.notes.append(note)
    else:
        reading.doubt(f"{note}; put labels in quotes, and comments on lines of their own")
    return labels


def _check_quotes(lines: list[str], numbers: list[int], separator: str | None) -> None:
    opens = re.compile(f'(?:^|[{separator or _SPACE}]) ?"')
    for line, number in zip(lines, numbers, strict=True):
        if line.count('"') % 2 and opens.search(re.sub(r'"[^"]*"', "", line)):
            raise InputError("a quote is never closed; the file may be truncated", number)
