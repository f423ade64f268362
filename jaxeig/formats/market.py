"""Matrix Market. SciPy reads it, after a check of what SciPy would pass over in silence."""

import io
import re
from typing import Any

import numpy as np

from jaxeig.formats import bulk, cells, checks, coordinates
from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.reading import Reading
from jaxeig.formats.text import Text
from jaxeig.tensors.orbits import distinct
from jaxeig.tensors.sparse import Sparse

BANNER = re.compile(r'(?im)^[ \t"]*%+ ?MatrixMarket[ \t,;"]+(matrix|vector|tensor)\b.*')
_KEYWORDS = re.compile(
    "matrix (coordinate|array) (real|double|integer|unsigned-integer|pattern|complex) "
    "(general|symmetric|skew-symmetric|hermitian)"
)


def read(text: Text, reading: Reading) -> Any:
    from scipy.io import mmread

    layout, field, symmetry, start = _banner(text.sample, reading)
    listed, line = layout == "coordinate", text.sample.numbers[start]
    sizes = cells.whole_numbers(text.sample.lines[start])
    if sizes is None or len(sizes) != 2 + listed:
        raise InputError(
            f"expected {2 + listed} sizes, not {quote(text.sample.lines[start])}", line
        )
    shape = sizes[:2]
    checks.check_axes(shape, line)
    if symmetry != "general" and shape[0] != shape[1]:
        raise InputError(f"a {checks.times(shape)} matrix cannot be {symmetry}", line)
    side = shape[0] - (symmetry == "skew-symmetric")
    count = shape[0] * shape[1] if symmetry == "general" else side * (side + 1) // 2
    kinds = "ii" * listed + "f" * (field != "pattern")
    body = _body(text, start, kinds, sizes[2] if listed else count)
    # The values have passed as numbers, and as integers SciPy would cut their fractions off.
    field = field if field == "pattern" else "real"
    head = f"%%MatrixMarket matrix {layout} {field} {symmetry}\n{' '.join(map(str, sizes))}\n"
    try:
        matrix = mmread(io.BytesIO(b"".join([head.encode(), body.encode(), b"\n"])), spmatrix=False)
    except (ValueError, OverflowError) as error:
        cause = re.sub(r"^Line \d+: ", "", str(error)).rstrip(".")
        raise InputError(
            f"the entries do not fit the sizes {checks.times(shape)} ({cause})"
        ) from None
    if not np.isfinite(matrix.data if listed else matrix).all():
        raise InputError("an entry is not a finite number")
    tensor = _from_coordinates(matrix, symmetry, reading) if listed else matrix
    reading.base = 1
    return tensor


def _banner(text: Text, reading: Reading) -> tuple[str, str, str, int]:
    """Its three keywords, and the place of the line of sizes among the data lines."""
    banner = BANNER.search(text.content)
    if banner is None:
        raise InputError(
            "a Matrix Market file starts with a line such as "
            "'%%MatrixMarket matrix coordinate real general'; add the one that fits"
        )
    line = text.content.count("\n", 0, banner.start()) + 1
    words = " ".join(cells.words(banner[0].lower().partition("market")[2]))
    keywords = _KEYWORDS.fullmatch(words)
    if keywords is None or words.startswith("matrix array pattern"):
        raise InputError(f"the Matrix Market kind {quote(words)} is not supported", line)
    if keywords[2] == "complex":
        raise InputError(checks.COMPLEX, line)
    start = sum(number <= line for number in text.numbers)
    if start == len(text.lines):
        raise InputError("the file is truncated: it ends before its line of sizes", line)
    reading.skip(text.lines[:start], text.numbers)
    reading.notes.append(f"the banner says {quote(words)}")
    return keywords[1], keywords[2], keywords[3].replace("hermitian", "symmetric"), start


def _body(text: Text, start: int, kinds: str, count: int) -> str:
    """The entries below the line of sizes, counted, and spelled as the format demands."""
    line, separator = text.sample.numbers[start], cells.separator_of(text.sample.lines[start])
    found = None if separator else bulk.read(text, line + 1, None, kinds.replace("f", "n"))
    if found and (body := text.content[text.offset(line + 1) :]).isascii():
        cells.check_count(len(found.arrays[0]), count, "entries", line)
        return body if found.lines else body.rstrip()
    numbers = text.numbers[start + 1 :]
    cells.check_count(len(numbers), count, "entries", line)
    rows = cells.table(text.lines[start + 1 :], numbers, separator, len(kinds))
    if (broken := (rows[:, : kinds.count("i")] % 1).any(axis=1)).any():
        raise InputError("an index is not a whole number", numbers[np.argmax(broken)])
    spelling = " ".join("%d" if kind == "i" else "%r" for kind in kinds)
    return "\n".join(spelling % tuple(row) for row in rows.tolist())


def _from_coordinates(matrix: Any, symmetry: str, reading: Reading) -> Any:
    if symmetry != "general":
        upper = matrix.row <= matrix.col
        indices = np.stack([matrix.row[upper], matrix.col[upper]], axis=1)
        if not distinct(indices):
            raise InputError(
                f"a {symmetry} matrix lists each entry of one triangle once, but this file repeats "
                "some; remove them, or write 'general' in the banner"
            )
        if symmetry == "symmetric":
            reading.listing = "once"
            return Sparse(indices, checks.representable(matrix.data[upper]), matrix.shape[0])
    elif not distinct(np.stack(matrix.coords, axis=1)):
        reading.doubt("repeated entries are added up")
    tensor = coordinates.from_scipy(matrix, reading)
    reading.notes.remove("indices start at 0")  # SciPy's do, the file's do not
    return tensor
