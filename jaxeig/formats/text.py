"""Bytes to lines: gzip, encodings, line ends, blank lines and comments."""

import codecs
import functools
import gzip
import io
import re
import zlib

from jaxeig.formats.checks import MAX_BYTES, InputError

# Real data that unzips past this size shrinks by much less than this ratio.
_LARGE, _MAX_RATIO = 2**26, 200
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # begins like the mark of UTF-16, so it comes first
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENTS = ("#", "%", "//", "```", '"#')


def gunzip(data: bytes) -> bytes:
    """Decompress, stopping at the limit."""
    zipped, chunks, size = io.BytesIO(data), [], 0
    try:
        with gzip.GzipFile(fileobj=zipped) as stream:
            while chunk := stream.read(2**22):
                chunks.append(chunk)
                limit = min(MAX_BYTES, max(_LARGE, _MAX_RATIO * zipped.tell()))
                if (size := size + len(chunk)) > limit:
                    raise InputError(
                        f"it unzips to more than {limit >> 20} MiB, the limit for a gzip file "
                        "of its size; unzip it first"
                    )
    except (EOFError, OSError, zlib.error) as error:
        raise InputError(f"the gzip data is truncated or damaged ({error})") from None
    return b"".join(chunks)


class Text:
    """A decoded file. `lines` holds its data lines, and `numbers` their line numbers."""

    def __init__(self, data: bytes) -> None:
        content = _decode(data).replace("\r\n", "\n").replace("\r", "\n")
        self.content = content.replace("\ufeff", "").rstrip("\x1a")
        if "\0" in self.content:
            raise InputError("this is binary data in no known format, or a damaged text file")

    @functools.cached_property
    def _data(self) -> tuple[list[str], list[int]]:
        content = self.content
        if " # " in content or "\t# " in content:
            content = re.sub(r'(?m)[ \t]# [^"\n]*$', "", content)
        lines = content.split("\n")
        numbers = [
            number
            for number, line in enumerate(lines, 1)
            if line[:1].isalnum() or _holds_data(line)
        ]
        if numbers and re.fullmatch(r'"?sep=."?\s*', lines[numbers[0] - 1]):  # Excel's hint
            del numbers[0]
        if not numbers:
            raise InputError("the file is empty, or holds only comments")
        return [lines[number - 1] for number in numbers], numbers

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


def _holds_data(line: str) -> bool:
    return not (re.fullmatch(r'[\s",;]*', line) or line.lstrip().startswith(_COMMENTS))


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
