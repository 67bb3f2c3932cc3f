"""Choose the columns of a text table."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence

from .headers import count_from, is_word
from .numerals import Row, is_number, quote


def choose_columns(
    wanted: str | int | Sequence[str | int] | None, headers: Sequence[Row], rows: Sequence[Row], width: int
) -> list[int]:
    """Return the positions, from 0, of the wanted columns or of all that hold data."""
    if wanted is None:
        return _data_columns(headers, rows, width)
    items = [wanted] if isinstance(wanted, str | int) else wanted
    chosen = [_by_name(item, headers) if isinstance(item, str) else item - 1 for item in items]
    for item, column in zip(items, chosen, strict=True):
        if column >= width:
            raise ValueError(f"there is no column {item!r}: line {rows[0].line} has {width}")
    _refuse_summary_row(rows)
    return chosen


def _data_columns(headers: Sequence[Row], rows: Sequence[Row], width: int) -> list[int]:
    """Leave out an empty margin on the left, and row numbers that have no name."""
    first = next(column for column in range(width) if any(row.cells[column] for row in [*headers, *rows]))
    if headers and first < width - 1 and all(row.cells[first] in ("", "Unnamed: 0") for row in headers):
        if not counts_rows(rows, first):
            others = list(range(first + 2, width + 1))
            raise ValueError(
                f"line {headers[0].line}: column {first + 1} has no name and may be an index; "
                f"choose the data, such as columns = {others}"
            )
        first += 1
    return list(range(first, width))


def counts_rows(rows: Sequence[Row], column: int) -> bool:
    """Tell whether a column numbers the rows from 0 or from 1."""
    return [row.cells[column] for row in rows] in (count_from(0, len(rows)), count_from(1, len(rows)))


def _by_name(name: str, headers: Sequence[Row]) -> int:
    if not headers:
        raise ValueError(
            f"no header has one name for each column, so there is no column {name!r}; "
            "give its number, such as columns = 1, or set header = true"
        )
    found = {at for row in headers for at, cell in enumerate(row.cells) if _plain(cell) == _plain(name)}
    if not found and name.isalpha() and len(name) > 3:  # Case matters in symbols and units, not in words.
        found = {at for row in headers for at, cell in enumerate(row.cells) if cell.lower() == name.lower()}
    if len(found) == 1:
        return found.pop()
    if found:
        raise ValueError(
            f"line {headers[-1].line}: several columns are named {name!r}; "
            f"give a number, such as columns = {min(found) + 1}"
        )
    names = ", ".join([quote(cell) for row in headers for cell in row.cells if cell][:20])
    hint = "" if names.isascii() else '; if these are garbled, set the code page, such as encoding = "cp1251"'
    raise ValueError(f"line {headers[-1].line}: no column is named {name!r}; the names are {names}{hint}")


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split())


def _refuse_summary_row(rows: Sequence[Row]) -> None:
    """A last row such as ``Total,12`` would pass for data when its first column is left out."""
    *body, last = rows
    label = last.cells[0]
    is_total = label.lower().rstrip(":") in ("total", "sum", "mean", "average")
    if body and (is_total or (is_word(label) and all(is_number(row.cells[0]) for row in body))):
        raise ValueError(f"line {last.line}: {quote(label)} seems to start a summary; remove it or put # first")
