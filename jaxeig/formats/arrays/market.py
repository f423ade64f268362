"""Matrix Market: a banner, a line of sizes, and entries with their indices or column by column."""

import re
from typing import Any

import numpy as np

from jaxeig.formats import checks
from jaxeig.formats.arrays import coordinates
from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.reading import Reading
from jaxeig.formats.tables import cells
from jaxeig.formats.tables.table import TextTable
from jaxeig.formats.text import Text
from jaxeig.tensors.conversions.foreign import Coordinates
from jaxeig.tensors.kernels.orbits import distinct
from jaxeig.tensors.sparse import Sparse

BANNER = re.compile(r'(?im)^[ \t"]*%+ ?MatrixMarket[ \t,;"]+(matrix|vector|tensor)\b.*')
_KEYWORDS = re.compile(
    "matrix (coordinate|array) (real|double|integer|unsigned-integer|pattern|complex) "
    "(general|symmetric|skew-symmetric|hermitian)"
)


def read(text: Text, reading: Reading) -> Any:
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
    skew = symmetry == "skew-symmetric"
    side = shape[0] - skew
    count = shape[0] * shape[1] if symmetry == "general" else side * (side + 1) // 2
    table, width = TextTable(text, reading, start + 1), 2 * listed + (field != "pattern")
    cells.check_count(len(table.body.sizes), sizes[2] if listed else count, "entries", line)
    rows = table.numbers(range(width), width)
    tensor: Any
    if listed:
        indices = rows[:, :2]
        if (bad := checks.outside(indices, 1, shape)).any():
            at = table.body.lines[int(np.argmax(bad)) // 2]
            raise InputError(f"the indices do not fit the sizes {checks.times(shape)}", at)
        values = rows[:, 2] if width == 3 else np.ones(len(rows))
        entries = Coordinates(indices.astype(np.int32) - 1, values, tuple(shape))
        tensor = _from_entries(entries, symmetry, reading)
    elif symmetry == "general":
        tensor = rows.reshape(shape, order="F")
    else:
        tensor, upper = np.zeros(shape), np.triu_indices(shape[0], skew)
        tensor[upper], tensor.T[upper] = (-1) ** skew * rows[:, 0], rows[:, 0]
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


def _from_entries(entries: Coordinates, symmetry: str, reading: Reading) -> Any:
    indices, values, shape = entries
    if symmetry == "general":
        if not distinct(indices):
            reading.doubt("repeated entries are added up")
    else:
        upper = np.stack([np.minimum(*indices.T), np.maximum(*indices.T)], axis=1)
        if not distinct(upper):
            raise InputError(
                f"a {symmetry} matrix lists each entry of one triangle once, but this file repeats "
                "some; remove them, or write 'general' in the banner"
            )
        if symmetry == "symmetric":
            reading.listing = "once"
            return Sparse(upper, checks.representable(values), shape[0])
        off = indices[:, 0] != indices[:, 1]
        entries = Coordinates(
            np.vstack([indices, indices[off, ::-1]]), np.append(values, -values[off]), shape
        )
    tensor = coordinates.from_entries(entries.merged(), reading)
    reading.notes.remove("indices start at 0")  # these do, the file's do not
    return tensor
