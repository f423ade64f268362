"""From a file to its matrices, and which of several blocks is the one to take."""

import dataclasses
import itertools
import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxeig.formats import loading
from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.reading import Reading
from jaxeig.formats.text import Text, is_comment
from jaxeig.formats.voigt import blocks, titles
from jaxeig.formats.voigt.blocks import Block

# In a text longer than this, only the lines below a title are read.
_LONG = 2**15  # characters
_BELOW_TITLE = re.compile(r"(?:.*+\n?){1,24}")
_MAX_TITLES = 1000
_NO_ROW = re.compile(r"(?m)^(?:[#%].*+|[ \t,;]*+)$")


class Convention(NamedTuple):
    """The arguments of `elastic_extremes` for one matrix, and the units of its moduli."""

    notation: str
    kind: str
    units: str | None


@dataclasses.dataclass
class ElasticReading(Reading):
    """Options, which override what the file says, and the `conventions` that were taken."""

    notation: str | None = None
    kind: str | None = None
    block: int | None = None  # from 1
    conventions: list[Convention] = dataclasses.field(default_factory=list)


def read(source: Any, reading: ElasticReading | None = None) -> tuple[list[str], np.ndarray]:
    """The names, and the symmetric matrices in Voigt's order, in a path or an open file.

    Their shape is (m, 6, 6) or (m, 3, 3). A single matrix is named by its title line, or else "".
    """
    reading = reading or ElasticReading()
    with loading.naming(source):
        text = loading.text_of(source, reading)
        if not re.match(r'\s*\{\s*("|\}\s*$)', text.content):
            name, matrix = _from_text(text, [], reading)
            return [name], matrix[None]
        try:
            pairs = json.loads(text.content, object_pairs_hook=list)
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(f"invalid JSON ({error})") from None
        found: dict[str, np.ndarray] = {}
        for name, rows in pairs:
            try:
                if name in found:
                    raise InputError("the name comes twice")
                found[name] = _from_json(name, rows, reading)
            except InputError as error:
                raise InputError(f"in {quote(name)}: {error}") from None
        if not found:
            raise InputError("the JSON holds no matrix")
        if len(set(map(len, found.values()))) > 1:
            raise InputError("some matrices are 6 x 6 and some 3 x 3; give each size its own file")
        return list(found), np.stack(list(found.values()))


def _from_json(name: str, rows: Any, reading: ElasticReading) -> np.ndarray:
    own = dataclasses.replace(reading, notes=[], doubts=[])
    if isinstance(rows, str):
        matrix = _from_text(Text(rows), [name], own)[1]
    else:
        if not isinstance(rows, list) or not all(type(row) is list for row in rows):
            raise InputError("expected a list of six rows of numbers")
        entries = [[x for x in row if x is not None] for row in rows]
        if not all(type(x) in (int, float) and abs(x) < 1e308 for row in entries for x in row):
            raise InputError("an entry is not a finite number")
        matrix = blocks.symmetric(blocks.filled(entries))
        _settle([name], own)
    reading.notes += [f"in {quote(name)}: {note}" for note in own.notes]
    return matrix


def _from_text(text: Text, names: list[str], reading: ElasticReading) -> tuple[str, np.ndarray]:
    found = list(_blocks(text))
    block = _choose(found, reading)
    matrix, headings = block.matrix(reading), _headings(block)
    if _settle([*names, *headings], reading).kind == "stiffness" and not reading.kind:
        stated = any(map(titles.TITLE.search, headings))
        if len(found) == 1 and not stated:
            titles.question_kind([line for _, line in block.lines + block.below], reading)
    if len(found) > 1:
        return titles.title(headings), matrix
    plain = (line for line in headings if not is_comment(line) and not blocks.is_header(line))
    return next(plain, "").strip(' \t,;"'), matrix


def _settle(headings: list[str], reading: ElasticReading) -> Convention:
    kind = reading.kind or titles.kind(headings, reading)
    notation = reading.notation or titles.notation(headings, reading)
    found = Convention(notation, kind, titles.units(headings, kind))
    if (notation, kind) != ("voigt", "stiffness"):
        reading.notes.append(f"the matrix is a {kind} in {notation.capitalize()}'s notation")
    if found.units:
        reading.notes.append(f"its units are {'1/' * (kind == 'compliance')}{found.units}")
    reading.conventions.append(found)
    return found


def _headings(block: Block) -> list[str]:
    """Less those that close the block before, as CASTEP's do, and a spreadsheet's hint."""
    lines = [line[:1000] for _, line in block.headings]
    ends = [at + 1 for at, line in enumerate(lines) if re.match(r'\s*END |"?sep=', line)]
    return lines[max(ends, default=0) :]


def _blocks(text: Text) -> Iterator[Block]:
    content = text.content
    if len(content) <= _LONG:
        yield from blocks.split(list(enumerate(text.records, 1)))
        return
    matches = list(itertools.islice(titles.TITLE.finditer(content), _MAX_TITLES + 1))
    if len(matches) > _MAX_TITLES:
        raise InputError(f"more than {_MAX_TITLES:,} titles name an elastic matrix; keep one block")
    number, last, seen = 1, 0, set()
    for start in dict.fromkeys(content.rfind("\n", 0, match.start()) + 1 for match in matches):
        number, last = number + content.count("\n", last, start), start
        window = _BELOW_TITLE.match(content, start)
        assert window is not None
        first = next(blocks.split(list(enumerate(window[0].split("\n"), number))), None)
        if first and first.lines[0] not in seen:
            seen.add(first.lines[0])
            yield first
    if not seen:  # a matrix among long comments
        if len(content) > 2**24 or len("".join(_NO_ROW.sub("", content).split())) > _LONG:
            raise InputError(
                f"the text is past the limit of {_LONG:,} characters for a pasted matrix, and no "
                "title such as 'TOTAL ELASTIC MODULI' or 'Elastic constants' stands above one"
            )
        yield from blocks.split([line for line in enumerate(text.records, 1) if line[1].strip()])


def _choose(found: list[Block], reading: ElasticReading) -> Block:
    """The total stiffness, where the titles say which that is."""
    named = {id(block): titles.title(_headings(block)) for block in found}

    def says(block: Block, pattern: re.Pattern[str]) -> bool:
        return bool(pattern.search(named[id(block)]))

    # A bad block that has a title stays among them, so that its fault is named.
    titled = [b for b in found if says(b, titles.TITLE) and (b.size() or len(b.rows) > 1)]
    sizes = {block.size() for block in titled} or {6}
    listed = [b for b in found if b in titled or (b.size() and b.size() in sizes)]
    if len(found) > 1 and not listed:  # a line of words may have cut the rows in two
        whole = max(found, key=lambda block: len(block.rows))
        whole.name_the_bad_cell()
        raise blocks.wrong_shape([row for block in found for row in block.rows])
    if not (listed := listed or found):
        raise blocks.wrong_shape([])
    menu = "; ".join(
        f"{at}: {quote(named[id(block)])} on line {block.lines[0][0]}"
        for at, block in enumerate(listed[:12], 1)
    )
    if reading.block is not None:
        if reading.block > len(listed):
            raise InputError(f"there is no block {reading.block}; the blocks are {menu}")
        best = [listed[reading.block - 1]]
    else:
        wanted = reading.kind or "stiffness"
        best = [b for b in listed if says(b, titles.TOTAL)] or listed
        best = [b for b in best if not says(b, titles.PART)] or best
        best = [b for b in best if titles.kind(_headings(b), Reading()) == wanted] or best
    block, title = best[-1], named[id(best[-1])]
    if len({named[id(b)] for b in best}) > 1 or (len(best) > 1 and block not in titled):
        raise InputError(f"the file holds several matrices ({menu}); take one with --block N")
    if len(best) > 1 and not says(block, titles.TOTAL):
        reading.doubt(f"{len(best)} blocks have one title, and the last is taken; --block decides")
    elif reading.block is None and says(block, titles.PART):
        reading.doubt("the only block is a part of the stiffness, or holds the ions fixed")
    if len(found) > 1 or block in titled:
        place = f" {listed.index(block) + 1} of {len(listed)}" * (len(listed) > 1)
        reading.notes.append(
            f"block{place} is taken: {quote(title)}, from line {block.lines[0][0]}"
        )
    return block
