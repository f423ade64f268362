"""Bytes to lines: encodings, line ends, blank lines and comments."""

import codecs
import functools
import re

from jaxeig.formats.checks import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # begins like the mark of UTF-16, so it comes first
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENTS = ("#", "%", "//", "```")
_QUOTED = re.compile(
    r'(?m)^[ \t]*+(?:[#%]|//) .*|(?:^|(?<=[,;\t])) ?"(?P<cell>(?:[^"]|"")*+)"(?=[,;\t ]|$)'
)
# What a spreadsheet writes for a formula that failed. It starts like a comment, but is a cell.
ERROR_VALUE = r"#(?:N/A|NAME\?|(?:DIV/0|VALUE|REF|NUM|NULL|SPILL|CALC|ERROR)!)"
# Other languages have other words (#WERT!, #N/D), and a narrow column shows ###.
ANY_ERROR_VALUE = r"#(?:NV|\w/\w|[¡¿]?[^\W\d_][\w/]*+[!?]|##++(?! ))"
_FAILED_ROW = re.compile(
    rf"\s*+(?:{ERROR_VALUE}(?: *+[,;\t|]|\s*+$)"
    rf'|{ANY_ERROR_VALUE}(?=[\s,;].*\d)(?:[-+\d.eE\s,;"]|{ANY_ERROR_VALUE})++$)'
)
_HEAD, _TAIL = 1100, 40  # lines in a sample


class Text:
    """A decoded file. `lines` holds its data lines, and `numbers` their line numbers."""

    def __init__(self, data: bytes | str) -> None:
        content = data if isinstance(data, str) else _decode(data)
        if "\r" in content:
            content = content.replace("\r\n", "\n").replace("\r", "\n")
        self.content = content.replace("\ufeff", "").rstrip("\x1a")
        if "\0" in self.content:
            raise InputError("this is binary data in no known format, or a damaged text file")

    def offset(self, number: int) -> int:
        """Where a line starts in `content`."""
        at = 0
        for _ in range(number - 1):
            at = self.content.find("\n", at) + 1 or len(self.content)
        return at

    @property
    def sample(self) -> Text:
        """The top and the end of a long file, to decide by. Only the top keeps its numbers."""
        return self._abridged or self

    @functools.cached_property
    def _abridged(self) -> Text | None:
        content, top = self.content, self.offset(_HEAD)
        end = len(content)
        for _ in range(_TAIL):
            end = max(content.rfind("\n", 0, end), 0)
        if end <= top:
            return None
        if content.find('"', top) >= 0:  # the cuts must not fall inside quotes
            kept = (content[:top] + content[end:]).split("\n")
            if any(line.count('"') % 2 for line in kept):
                return None
        enough = sum(map(_holds_data, content[:top].split("\n"))) > _HEAD / 4
        return Text(content[:top] + content[end + 1 :]) if enough else None

    @functools.cached_property
    def records(self) -> list[str]:
        """Every line, comments too. One with a quoted line break has blank ones after it."""
        if '"' not in self.content:
            return self.content.split("\n")
        joined = _QUOTED.sub(
            lambda match: match[0].replace("\n", "\0") if match["cell"] else match[0], self.content
        )
        if "\0" not in joined:
            return joined.split("\n")
        return [
            part
            for line in joined.split("\n")
            for part in (line.replace("\0", "\n"), *[""] * line.count("\0"))
        ]

    @functools.cached_property
    def _data(self) -> tuple[list[str], list[int]]:
        records = self.records
        numbers = [
            number
            for number, line in enumerate(records, 1)
            if line[:1].isalnum() or _holds_data(line)
        ]
        # Above the data, a spreadsheet leaves its hint and the comments that it has split up.
        start = 0
        while start < len(numbers) and re.match(
            r'"?sep=."?[\s,;"]*$|\s*"# ', records[numbers[start] - 1]
        ):
            start += 1
        if not (numbers := numbers[start:]):
            raise InputError("the file is empty, or holds only comments")
        lines = [records[number - 1] for number in numbers]
        return list(map(without_remark, lines)) if "#" in self.content else lines, numbers

    @property
    def lines(self) -> list[str]:
        return self._data[0]

    @property
    def numbers(self) -> list[int]:
        return self._data[1]

    def require_unicode(self) -> None:
        """Refuse data lines in a legacy code page, which would garble names."""
        undecoded = re.compile("[\udc80-\udcff]")
        if not self.content.isascii() and undecoded.search(self.content):
            for line, number in zip(self.lines, self.numbers, strict=True):
                if undecoded.search(line):
                    raise InputError("the text is not UTF-8 or UTF-16; save it as UTF-8", number)


def without_remark(line: str) -> str:
    """A line less a comment at its end."""
    found = "# " in line and re.compile(r"[ \t]# ").search(line, line.rfind('"') + 1)
    return line[: found.start()] if found else line


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(_COMMENTS) and not _FAILED_ROW.match(line)


def _holds_data(line: str) -> bool:
    if "# " in line and not without_remark(line).strip(' \t",;'):
        return False
    empty = re.fullmatch(r'\s*+(?:"#(?:[^"]|"")*+")?[\s",;]*+', line)
    return not (empty or is_comment(line))


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and len(data) >= 4:
        zeros = tuple(byte == 0 for byte in data[:4])
        encoding = {(0, 1, 0, 1): "utf-16-le", (1, 0, 1, 0): "utf-16-be"}.get(zeros)  # type: ignore[arg-type]
    if encoding is None:
        # Other code pages do no harm in a title or a comment, so the readers decide.
        return data.decode("utf-8", "surrogateescape")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        raise InputError(f"the {encoding.upper()} text is truncated or damaged") from None
