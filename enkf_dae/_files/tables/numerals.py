"""Decide what is a number, and convert cells of text to float64."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

EXCEL_ERROR = r"#(?:N/A|NV|NA|N/D|[A-Z¡/0]{3,}[!?])"

_MINUS_SIGNS = "−–‐‑‒﹣－"
_SIGN = f"[-+{_MINUS_SIGNS}]?"
_NUMBER = re.compile(
    rf"{_SIGN}(?:(?:[0-9]+(?:[.,][0-9]+|\.)?|\.[0-9]+)(?:[eEdD]{_SIGN}[0-9]+)?"
    r"|[0-9]?\.[0-9]{4,}[-+][0-9]{3}|(?ai:inf|infinity)|∞)"
)
# Fortran drops the letter from an exponent of three digits: 0.1234-100.
_BARE_EXPONENT = re.compile(r"(?<=[0-9])(?=[-+])")
_SPELLINGS = str.maketrans({"d": "e", "D": "e", ",": ".", "∞": "inf"} | dict.fromkeys(_MINUS_SIGNS, "-"))
_MISSING = re.compile(
    rf"(?i:[-+]?nan(?:\(\w*\))?|<?na>?|n[./][ad]\.?|nd|null|none|nil|missing|error)|[-–—?.*#]*|{EXCEL_ERROR}"
)
_GROUPED = re.compile(rf"{_SIGN}[1-9][0-9]{{0,2}}([.,'’\s])[0-9]{{3}}(?:\1[0-9]{{3}})*(?:(?!\1)[.,][0-9]+)?")
_COMPLEX = re.compile(r"\(?[-+0-9.eE ]*[0-9][ijIJ]\)?|\([-+0-9.eEdD ]+,[-+0-9.eEdD ]+\)")


class Row(NamedTuple):
    """The cells of one line of a file, with its number counted from 1."""

    line: int
    text: str
    cells: list[str]


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty or a usual sign for a missing value."""
    return _MISSING.fullmatch(cell) is not None


def may_be_grouped(cell: str) -> bool:
    """Tell whether a cell can be read as a number with thousands separators."""
    return _GROUPED.fullmatch(cell) is not None


def quote(cell: str) -> str:
    """Show a cell in a message."""
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")


def detect_decimal(rows: Sequence[Row], columns: Sequence[int], point_is_usual: bool) -> str:
    """Find the decimal mark of `columns`; other columns may settle a doubt such as 1,234."""
    if point_is_usual and not any("," in "".join(row.cells) for row in rows):
        return "."
    marks = [mark for mark in ".," if any(_numbers_with(mark, rows, columns))]
    if len(marks) != 1:
        return next((mark for mark in marks if _is_proven(mark, rows, columns)), ".")
    mark, other = marks[0], "," if marks == ["."] else "."
    everywhere = range(min(len(row.cells) for row in rows))
    if _is_proven(mark, rows, columns):
        return mark
    usual = point_is_usual and mark == "."
    if (usual or _is_proven(mark, rows, everywhere)) and not _is_proven(other, rows, everywhere):
        return mark
    line, cell = next(iter(_numbers_with(mark, rows, columns)))
    raise ValueError(
        f'line {line}: {quote(cell)} is ambiguous; set decimal = "{mark}" if that is its decimal mark, '
        "or save the file without thousands separators"
    )


def _numbers_with(mark: str, rows: Sequence[Row], columns: Sequence[int]) -> Iterable[tuple[int, str]]:
    cells = ((row.line, row.cells[column]) for row in rows if mark in row.text for column in columns)
    return ((line, cell) for line, cell in cells if mark in cell and is_number(cell))


def _is_proven(mark: str, rows: Sequence[Row], columns: Sequence[int]) -> bool:
    return any(not may_be_grouped(cell) for _, cell in _numbers_with(mark, rows, columns))


def convert_cell(cell: str, decimal: str) -> float:
    """Convert one cell, more strictly than `float`, which takes ``1_0`` and ``nan``."""
    if not is_number(cell) or ("," if decimal == "." else ".") in cell:
        raise ValueError(describe_fault(cell, decimal))
    value = float(_BARE_EXPONENT.sub("e", cell.translate(_SPELLINGS)))
    if math.isinf(value) and cell[-1].isdigit():
        raise ValueError(f"{quote(cell)} is too large for double precision")
    return value


def describe_fault(cell: str, decimal: str) -> str:
    """Say why a cell is not a number."""
    if not cell:
        return "the cell is empty; fill it in or remove the row"
    if is_missing(cell):
        return f"{quote(cell)} is a missing value; fill it in or remove the row"
    if is_number(cell):
        grouping = ", and no thousands separators" if may_be_grouped(cell) else ""
        return f'{quote(cell)} does not fit decimal = "{decimal}"; use one decimal mark throughout{grouping}'
    if may_be_grouped(cell):
        return f"{quote(cell)} seems to have thousands separators; save the file without them"
    if _COMPLEX.fullmatch(cell):
        return f"{quote(cell)} is complex; save the real and imaginary parts as separate real numbers"
    return f"{quote(cell)} is not a number"
