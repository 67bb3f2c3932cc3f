"""Read a sheet of an Excel workbook, as the lines of a table."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Any

from ..._basics import listed
from ..contents import Contents
from ..limits import SHEET_CELLS, require_room
from ..tables.options import TableOptions
from ..tables.text_table import Request, read_text_table
from .binaries import needing, reading

_CURE = "; save it again, or save the sheet as CSV"
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_PENDING = re.compile(rb'fullCalcOnLoad="(1|true)"')


def read_sheet(content: bytes, sheet: Any, options: TableOptions, request: Request) -> Contents:
    """A formula gives the value that was stored with it, and is missing if it has never been calculated."""
    rows, formulas = _cells(content, sheet)
    width = max(map(len, rows), default=0)
    if width * len(rows) > SHEET_CELLS:
        raise ValueError(f"the sheet has more than the limit of {SHEET_CELLS:,} cells; save it as CSV")
    text = "".join("\t".join(row + [""] * (width - len(row))) + "\n" for row in rows)
    doubt = (
        f"the formula in {listed(formulas)} has never been calculated, and counts as a missing value; open the "
        "workbook in a spreadsheet program, and save it"
    )
    try:
        contents = read_text_table(text, replace(options, delimiter="tab", decimal="."), request)
    except ValueError as error:
        raise ValueError(f"{error}; {doubt}" if formulas else str(error)) from None
    return replace(contents, doubts=contents.doubts + [doubt] * bool(formulas))


def _cells(content: bytes, sheet: Any) -> tuple[list[list[str]], list[str]]:
    """Return the rows, and the places of the formulas that have no value."""
    openpyxl = needing("openpyxl", "an Excel workbook")
    with reading(".xlsx", _CURE), zipfile.ZipFile(io.BytesIO(content)) as archive:
        unpacked = sum(entry.file_size for entry in archive.infolist())
    require_room(unpacked, "unpacking the workbook")
    load = partial(openpyxl.load_workbook, read_only=True, keep_links=False)
    with (
        reading(".xlsx", _CURE),
        warnings.catch_warnings(action="ignore"),
        zipfile.ZipFile(io.BytesIO(content)) as archive,
    ):
        parts = [name for name in archive.namelist() if name.endswith(".xml")]
        has_formulas = any(_FORMULA.search(archive.read(name)) for name in parts)
        # XlsxWriter stores a zero with each formula, and asks for them all to be calculated.
        is_pending = any(_PENDING.search(archive.read(name)) for name in parts if "workbook" in name)
        book = load(io.BytesIO(content), data_only=True)
        sheets = {page.title: page for page in book.worksheets}
        if sheet is None and len(sheets) > 1:
            sheets = {title: page for title, page in sheets.items() if _lines(page, first_only=True)} or sheets
    if not isinstance(sheet, str | None) or (sheet not in sheets if sheet is not None else len(sheets) != 1):
        cause = "there are several sheets" if sheet is None else f"there is no sheet {sheet!r}"
        raise ValueError(f'{cause}; choose from {", ".join(sheets)}, such as sheet = "{next(iter(sheets), "")}"')
    with reading(".xlsx", _CURE), warnings.catch_warnings(action="ignore"):
        rows, found = _lines(page := sheets[sheet or next(iter(sheets))]), []
        if has_formulas and sum(map(len, rows)) <= SHEET_CELLS:
            found = list(_uncalculated(page, load(io.BytesIO(content))[page.title], is_pending))
    for cell in found:
        rows += [[] for _ in range(cell.row - len(rows))]
        row = rows[cell.row - 1]
        row += [""] * (cell.column - len(row))
        row[cell.column - 1] = "NA"
    return rows, [cell.coordinate for cell in found]


def _uncalculated(values: Any, formulas: Any, is_pending: bool) -> Iterator[Any]:
    """Yield those cells of a sheet, which is open in both ways. A formula that gave empty text has a type for that."""
    formulas.reset_dimensions()
    cells = (chain.from_iterable(page.iter_rows(min_row=1, min_col=1)) for page in (values, formulas))
    for stored, cell in islice(zip(*cells, strict=True), SHEET_CELLS):
        if (
            cell.data_type == "f"
            and stored.data_type == "n"
            and (stored.value is None or (is_pending and not stored.value))
        ):
            yield cell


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
