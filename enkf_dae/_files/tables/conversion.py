"""Turn rows of cells into numbers. NumPy does that, unless a number is spelled in an unusual way."""

import json
import warnings
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .headers import is_word
from .numerals import Row, convert_cell, is_missing, is_number

#: With more odd cells than this, the fault is not in a few of them.
_MOST_HINTED = 20


def load(source: Any, **options: Any) -> np.ndarray | None:
    """Return what `numpy.loadtxt` makes of it, or None if that refuses."""
    with suppress(ValueError, UserWarning), warnings.catch_warnings(action="error", category=UserWarning):
        return np.loadtxt(source, comments=None, **options)
    return None


def convert(rows: Sequence[Row], columns: Sequence[int], decimal: str, missing: Collection[str] | None) -> np.ndarray:
    """Return the values. With `missing`, those texts and the usual signs for a missing value are NaN."""
    swap = str.maketrans(",.", ".,") if decimal == "," else {}
    lines = ["\t".join([row.cells[column] for column in columns]).translate(swap) for row in rows]
    values = None if missing else load(lines, delimiter="\t", ndmin=2)
    if values is not None and values.shape == (len(rows), len(columns)) and np.isfinite(values).all():
        return values
    values = np.empty((len(rows), len(columns)))
    for index, row in enumerate(rows):
        for place, column in enumerate(columns):
            cell = row.cells[column]
            try:
                values[index, place] = np.nan if _is_gap(cell, missing) else convert_cell(cell, decimal)
            except ValueError as error:
                hint = _hint(rows, index, column, columns, missing)
                raise ValueError(f"line {row.line}, column {column + 1}: {error}{hint}") from None
    return values


def _is_gap(cell: str, missing: Collection[str] | None) -> bool:
    if missing is None:
        return False
    return cell in missing or is_missing(cell) or (bool(missing) and _as_flag(cell) in map(_as_flag, missing))


def _as_flag(cell: str) -> float | str:
    """A flag such as -9999 may be written with decimals."""
    return convert_cell(cell.replace(",", "."), ".") if is_number(cell) else cell.lower()


def _hint(rows: Sequence[Row], index: int, faulty: int, columns: Sequence[int], missing: Collection[str] | None) -> str:
    """Suggest the option that passes over a fault, if that is no mistyped number."""
    row = rows[index]
    if is_number(row.cells[faulty]):
        return ""
    if "\t\t" in row.text and not row.cells[faulty]:
        return '; if tabs only align the columns, set delimiter = "whitespace"'
    numeric = [column + 1 for column in columns if any(is_number(other.cells[column]) for other in rows)]
    if faulty + 1 not in numeric:
        return f"; choose the columns of numbers, such as columns = {numeric}" if numeric else ""
    if missing is not None:
        cells = (other.cells[column] for other in rows for column in columns)
        odd = list(dict.fromkeys([*missing, *(cell for cell in cells if not (is_number(cell) or is_missing(cell)))]))
        if len(odd) <= _MOST_HINTED:
            return f"; if it stands for no value, set missing = {json.dumps(odd, ensure_ascii=False)}"
    at_top = index == 0 or (index < 10 and is_word(rows[0].cells[0]))
    if at_top and any(map(is_word, row.cells)) and not any(map(is_number, row.cells)):
        return f"; if the data start below this line, set skip_rows = {row.line}"
    return ""
