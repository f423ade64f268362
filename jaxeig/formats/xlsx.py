"""Excel workbooks. A sheet is read as its CSV export would be, and no formula is evaluated."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from jaxeig.formats import compression, npy
from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.reading import Reading
from jaxeig.formats.text import Text

_MAX_CELLS = 2**25
_MAX_ROWS = 2**20  # Excel's own limit


def is_workbook(stream: IO[bytes]) -> bool:
    try:
        with zipfile.ZipFile(stream) as folder:
            return "xl/workbook.xml" in folder.namelist()
    except (zipfile.BadZipFile, NotImplementedError):
        return False


def read(stream: IO[bytes], reading: Reading) -> Text:
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            "an .xlsx file needs openpyxl; run `pip install openpyxl`, or save the sheet as CSV"
        ) from None
    with zipfile.ZipFile(stream) as folder:
        unpacked = sum(member.file_size for member in folder.infolist())
    compression.check_growth(stream.seek(0, 2), unpacked, "xlsx")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it leaves out
        book = openpyxl.load_workbook(stream, read_only=True, keep_links=False)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        filled = [name for name, sheet in sheets.items() if not _is_empty(sheet)]
        name = npy.choose(list(sheets), filled or list(sheets)[:1], reading)
        rows = list(_cells(sheets[name]))
        saved = rows
        if any(cell.data_type == "f" for row in rows for cell in row):
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
            saved = list(_cells(book[name]))
    table = [list(map(_value, *pair)) for pair in zip(rows, saved, strict=True)]
    used = {c for row in table for c, value in enumerate(row) if value is not None}
    left, text = min(used, default=0), io.StringIO()
    if len(used) == 1:  # text pasted into one column
        return Text(
            "\n".join(str(row[left]) if any(v is not None for v in row) else "" for row in table)
        )
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows(row[left : max(used, default=0) + 1] for row in table)
    return Text(text.getvalue())


def _is_empty(sheet: Any) -> bool:
    return all(cell.value is None for row in _cells(sheet) for cell in row)


def _cells(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some writers state them wrongly
    count = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        if (count := count + len(row)) > _MAX_CELLS or number > _MAX_ROWS:
            raise InputError(f"the sheet is past the limit of {_MAX_CELLS:,} cells; save it as CSV")
        yield row


def _value(cell: Any, saved: Any) -> Any:
    """The content of `cell`, or for a formula the result that the spreadsheet saved."""
    if cell.data_type == "f" and saved.value is None and saved.data_type != "str":
        raise InputError(
            f"cell {cell.coordinate} holds a formula with no saved result, and formulas are never "
            "evaluated; open and save the file in a spreadsheet program"
        )
    if saved.data_type in ("e", "d"):
        what = "an error" if saved.data_type == "e" else "a date"
        raise InputError(
            f"cell {cell.coordinate} holds {what}, {quote(str(saved.value))}; "
            "put a number or text there"
        )
    return saved.value
