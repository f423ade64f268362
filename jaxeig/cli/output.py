"""`--output`: a result as an `.npz`, `.json` or `.csv` file."""

import contextlib
import csv
import io
import math
import os
import re
import sys
from collections.abc import Hashable
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxeig.cli import report
from jaxeig.cli.report import Modes, Result
from jaxeig.formats.atomic import replacing

# Words that a spreadsheet or a CSV reader would turn into a date, a Boolean or a missing value.
_CONVERTED = re.compile(
    r"(?i)(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-\s./,]*\d.*"
    r"|true|false|na|n/a|nan|null|none|inf|infinity"
)


def check(name: str, source: str | None) -> None:
    """Refuse a path that cannot be written, before any work is done."""
    if Path(name).suffix.lower() not in _WRITERS:
        raise ValueError(f"--output {name}: the name must end in .npz, .json or .csv")
    check_place(name, source)


def check_place(name: str, source: str | None) -> None:
    """`check`, for a file of any kind."""
    path = Path(name)
    folder = Path(os.path.realpath(path)).parent
    if not folder.is_dir():
        raise ValueError(f"--output {name}: the folder {folder} does not exist")
    if path.exists() and not path.is_file():
        raise ValueError(f"--output {name}: this is not a regular file")
    if not os.access(folder, os.W_OK | os.X_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise ValueError(f"--output {name}: permission denied")
    if source is not None and _is_input(path, source):
        raise ValueError(f"--output {name} would overwrite the input; choose another name")


def write(name: str, result: Result) -> None:
    try:
        with replacing(name) as stream:
            _WRITERS[Path(name).suffix.lower()](stream, result)
    except OSError as error:  # which names no path, or that of the temporary file
        raise OSError(error.errno, error.strerror or str(error), name) from None


def spreadsheet_text(label: Hashable) -> str:
    """A label, behind an apostrophe if a spreadsheet would run it or change it."""
    text = str(label)
    if isinstance(label, int) and abs(label) < 10**11:
        return text
    return text if text[:1].isalpha() and not _CONVERTED.fullmatch(text.strip()) else f"'{text}"


def _is_input(path: Path, source: str) -> bool:
    with contextlib.suppress(OSError):
        return os.path.samestat(
            path.stat(), os.stat(sys.stdin.fileno() if source == "-" else source)
        )
    return False


def _npz(stream: IO[bytes], result: Result) -> None:
    """A field with a part for each mode becomes `name_0`, `name_1`, and so on."""
    arrays: dict[str, Any] = {}
    for name, field in (result.fields | {"labels": result.labels}).items():
        convert = _label_array if name == "labels" else np.asarray
        if isinstance(field, Modes):
            arrays |= {f"{name}_{mode}": convert(part) for mode, part in enumerate(field.parts)}
        else:
            arrays[name] = convert(field)
    np.savez(stream, **arrays)


def _label_array(labels: Any) -> np.ndarray:
    plain = all(isinstance(label, int) and abs(label) < 2**63 for label in labels)
    return np.array(labels if plain else [str(label) for label in labels])


def _json(stream: IO[bytes], result: Result) -> None:
    stream.write(f"{report.as_json(result)}\n".encode())


def _csv(stream: IO[bytes], result: Result) -> None:
    """One row for each coordinate of each vector of each member."""
    columns = report.as_real(result.columns)
    columns["label"] = np.array([spreadsheet_text(label) for label in columns["label"]], object)
    kept, *tables = np.broadcast_arrays(result.kept, *columns.values())
    # The byte-order mark tells Excel that the file is UTF-8.
    text = io.TextIOWrapper(stream, "utf-8-sig", "backslashreplace", newline="")
    # With all text in quotes, a reader that splits on semicolons cannot cut a label in two.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    batch = result.failed.shape
    writer.writerow([*(f"batch{axis}" for axis in range(len(batch))), *columns])
    for at in np.ndindex(batch):
        rows = zip(*(table[at][kept[at]].tolist() for table in tables), strict=True)
        writer.writerows([*at, *map(_cell, row)] for row in rows)
    text.detach()


def _cell(value: object) -> object:
    return "" if isinstance(value, float) and not math.isfinite(value) else value


_WRITERS = {".npz": _npz, ".json": _json, ".csv": _csv}
