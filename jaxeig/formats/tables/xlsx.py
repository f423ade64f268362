"""Excel workbooks. A sheet is read as its CSV export would be, and no formula is evaluated."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from jaxeig.formats import compression
from jaxeig.formats.arrays import npy
from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.reading import Reading
from jaxeig.formats.tables.cells import FAULT
from jaxeig.formats.text import Text

_MAX_CELLS = 2**22
_MAX_ROWS = 2**20  # Excel's own limit
_MAX_PACKED, _MAX_UNPACKED = 2**25, 2**28
_ABOUT = re.compile(r"(?i)[\W\d]*(read.?me|notes?|info\w*|about|legend|metadata|licen[cs]e)\W*")
_MERGED = re.compile(rb"""mergeCell ref=["']([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})""")


def is_workbook(stream: IO[bytes]) -> bool:
    try:
        with zipfile.ZipFile(stream) as folder:
            return "xl/workbook.xml" in folder.namelist()
    except zipfile.BadZipFile, NotImplementedError:
        return False


def read(stream: IO[bytes], reading: Reading) -> Text:
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            "an .xlsx file needs openpyxl; run `pip install openpyxl`, or save the sheet as CSV"
        ) from None
    merged = _check(stream)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it leaves out
        reader = openpyxl.reader.excel.ExcelReader(stream, read_only=True, keep_links=False)
        reader.read()
        sheet = _choose({sheet.title: sheet for sheet in reader.wb.worksheets}, reading)
        path = {found.name: link.target for found, link in reader.parser.find_sheets()}[sheet.title]
        found = saved = list(_cells(sheet))
        if any(cell.data_type == "f" for cell in found):
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
            saved = list(_cells(book[sheet.title]))
    results = {(cell.row, cell.column): cell for cell in saved}
    values = {(c.row, c.column): _value(c, results.get((c.row, c.column))) for c in found}
    values = {at: value for at, value in values.items() if value is not None}
    height, left = max((row for row, _ in values), default=0), _MAX_CELLS
    for cells in merged.get(path, ()):  # a merged value stands in each of its rows
        column, top, _, bottom = openpyxl.utils.range_boundaries(cells.decode())
        if (top, column) in values and (left := left - (bottom - top)) > 0:
            rows = range(top, min(bottom, height) + 1)
            values.update(((row, column), values[top, column]) for row in rows)
    columns = sorted({column for _, column in values})
    if len(columns) * height > _MAX_CELLS:
        raise _too_large()
    table = [[values.get((row, c)) for c in columns] for row in range(1, height + 1)]
    if len(columns) == 1:  # text pasted into one column
        lines = ["" if value is None else str(value) for (value,) in table]
        if fault := next((line for line in lines if line.startswith(FAULT)), None):
            raise InputError(fault[1:])
        return Text("\n".join(lines))
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(table)
    return Text(text.getvalue())


def _too_large() -> InputError:
    return InputError(
        f"the workbook is past the limit of {_MAX_CELLS:,} cells, counted from column A, or of "
        f"{_MAX_PACKED >> 20} MiB; save the table as CSV"
    )


def _check(stream: IO[bytes]) -> dict[str, list[bytes]]:
    """Refuse a large workbook before it is parsed. Returns the merged cells of each sheet."""
    merged, tags, packed = {}, 0, stream.seek(0, 2)
    with zipfile.ZipFile(stream) as folder:
        unpacked = sum(member.file_size for member in folder.infolist())
        if packed > _MAX_PACKED or unpacked > _MAX_UNPACKED:
            raise _too_large()
        compression.check_growth(packed, unpacked, "xlsx", text=True)
        for name in folder.namelist():
            content = folder.read(name) if name.endswith(".xml") else b""
            if (tags := tags + content.count(b"<")) > 5 * _MAX_CELLS:
                raise _too_large()
            merged[name] = _MERGED.findall(content)
    return merged


def _choose(sheets: dict[str, Any], reading: Reading) -> Any:
    """The one that is asked for, or the only one that is neither empty nor about the others."""
    likely = list(sheets)
    if reading.variable is None and len(sheets) > 1:
        tops = {name: list(itertools.islice(_cells(sheets[name]), 50)) for name in sheets}
        filled = [name for name in sheets if tops[name]]
        likely = [name for name in filled if not _ABOUT.fullmatch(name)] or filled or likely[:1]
        wide = [name for name in likely if len({cell.column for cell in tops[name]}) > 1]
        if len(wide) == 1 < len(likely):
            likely = wide
            reading.doubt(
                f"only sheet {quote(wide[0])} is a table; --variable (variable=) takes another"
            )
    return sheets[npy.choose(list(sheets), likely, reading)]


def _cells(sheet: Any) -> Iterator[Any]:
    """Those that are not empty."""
    sheet.reset_dimensions()  # some writers state them wrongly
    count = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        if (count := count + len(row)) > _MAX_CELLS or number > _MAX_ROWS:
            raise _too_large()
        yield from [cell for cell in row if cell.value is not None or cell.data_type == "str"]


def _value(cell: Any, saved: Any) -> Any:
    """The content of `cell`, or for a formula the result that the spreadsheet saved."""
    if saved is None:
        return (
            f"{FAULT}cell {cell.coordinate} holds a formula with no saved result, and formulas are "
            "never evaluated; open and save the file in a spreadsheet program"
        )
    if saved.data_type in ("e", "d"):
        what = f"{'an error' if saved.data_type == 'e' else 'a date'}, {quote(str(saved.value))}"
        return f"{FAULT}cell {cell.coordinate} holds {what}; put a number or text there"
    return saved.value
