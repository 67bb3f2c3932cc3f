"""Read a sheet of an Excel workbook, as the lines of a table."""

import io
import warnings
import zipfile
from typing import Any

from ..limits import SHEET_CELLS, require_room
from .binaries import needing, reading

_CURE = "; save it again, or save the sheet as CSV"


def sheet_text(content: bytes, sheet: Any) -> str:
    """Return a line for each row, with tabs between the cells. A formula gives the value that was stored with it."""
    openpyxl = needing("openpyxl", "an Excel workbook")
    with reading(".xlsx", _CURE), zipfile.ZipFile(io.BytesIO(content)) as archive:
        unpacked = sum(entry.file_size for entry in archive.infolist())
    require_room(unpacked, "unpacking the workbook")
    with reading(".xlsx", _CURE), warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        sheets = {page.title: page for page in book.worksheets}
        if sheet is None and len(sheets) > 1:
            sheets = {title: page for title, page in sheets.items() if _lines(page, first_only=True)} or sheets
    if not isinstance(sheet, str | None) or (sheet not in sheets if sheet is not None else len(sheets) != 1):
        cause = "there are several sheets" if sheet is None else f"there is no sheet {sheet!r}"
        raise ValueError(f'{cause}; choose from {", ".join(sheets)}, such as sheet = "{next(iter(sheets), "")}"')
    with reading(".xlsx", _CURE), warnings.catch_warnings(action="ignore"):
        rows = _lines(sheets[sheet or next(iter(sheets))])
    width = max(map(len, rows), default=0)
    if width * len(rows) > SHEET_CELLS:
        raise ValueError(f"the sheet has more than the limit of {SHEET_CELLS:,} cells; save it as CSV")
    return "".join("\t".join(row + [""] * (width - len(row))) + "\n" for row in rows)


def _lines(page: Any, first_only: bool = False) -> list[list[str]]:
    # The size that a sheet states for itself may be wrong either way.
    page.reset_dimensions()
    rows, cells = [], 0
    for values in page.iter_rows(min_row=1, min_col=1, values_only=True):
        row = [_text(value) for value in values]
        while row and not row[-1]:
            row.pop()
        cells += len(values) + 1
        rows.append(row)
        if cells > SHEET_CELLS or (row and first_only):
            return rows if first_only else [*rows, [""] * SHEET_CELLS]
    return rows if any(rows) else []


def _text(value: Any) -> str:
    text = "" if value is None else " ".join(str(value).split())
    return f'"{text.replace(chr(34), chr(39))}"' if '"' in text else text
