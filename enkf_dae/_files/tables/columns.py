"""Choose the columns of a text table."""

import re
import unicodedata
from collections.abc import Sequence

from .headers import count_from
from .numerals import Row, quote

#: What pandas and R call row numbers that were saved without a name; and names that such a column often has.
_UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)*|\.\.\.\d+")
_LIKE_AN_INDEX = re.compile(r"x(\.\d+)?|index|level_0|id|row|no\.?|nr\.?", re.IGNORECASE)


def choose_columns(
    wanted: str | int | Sequence[str | int], headers: Sequence[Row], rows: Sequence[Row], width: int
) -> list[int]:
    """Return the positions, from 0, of the wanted columns."""
    items = [wanted] if isinstance(wanted, str | int) else wanted
    chosen = [_by_name(item, headers) if isinstance(item, str) else item - 1 for item in items]
    for item, column in zip(items, chosen, strict=True):
        if column >= width:
            raise ValueError(f"there is no column {item!r}: line {rows[0].line} has {width}")
    return chosen


def data_columns(headers: Sequence[Row], rows: Sequence[Row], width: int) -> tuple[list[int], list[int]]:
    """Return all the columns but an empty margin on the left and row numbers without a name; and those numbers."""
    first = margin = next(column for column in range(width) if any(row.cells[column] for row in [*headers, *rows]))
    while headers and first < width - 1 and all(_UNNAMED.fullmatch(row.cells[first]) for row in headers):
        if not counts_rows(rows, first):
            if first > margin and not headers[0].cells[first]:
                break
            others = [column + 1 for column in range(first, width) if not _UNNAMED.fullmatch(headers[0].cells[column])]
            raise ValueError(
                f"line {headers[0].line}: column {first + 1} has no name and may be an index; "
                f"choose the data, such as columns = {others}"
            )
        first += 1
    return list(range(first, width)), list(range(margin, first))


def index_doubts(names: Sequence[str | int], columns: Sequence[int], rows: Sequence[Row]) -> list[str]:
    """Return a doubt about a first column that has a name, and yet only counts the rows."""
    if len(columns) < 2 or len(rows) < 3 or not _LIKE_AN_INDEX.fullmatch(str(names[0])) or names[0] == "x":
        return []
    others = [column + 1 for column in columns[1:]]
    doubt = f"column {names[0]!r} counts the rows, and is read as data; if it is an index, set columns = {others}"
    return [doubt] * counts_rows(rows, columns[0])


def name_of(column: int, headers: Sequence[Row]) -> str | int:
    return next((row.cells[column] for row in headers if column < len(row.cells) and row.cells[column]), column + 1)


def counts_rows(rows: Sequence[Row], column: int) -> bool:
    """Tell whether a column numbers the rows from 0 or from 1."""
    return [row.cells[column] for row in rows] in (count_from(0, len(rows)), count_from(1, len(rows)))


def matches(name: str, names: Sequence[str]) -> set[int]:
    """Return the places of a name. Case matters in symbols and units, but not in longer names."""
    found = {at for at, other in enumerate(names) if _plain(other) == _plain(name)}
    if not found and len(name) > 3:
        found = {at for at, other in enumerate(names) if _plain(other).lower() == _plain(name).lower()}
    return found


def _by_name(name: str, headers: Sequence[Row]) -> int:
    if not headers:
        raise ValueError(
            f"no header has one name for each column, so there is no column {name!r}; "
            "give its number, such as columns = 1, or set header = true"
        )
    places = [at for row in headers for at in range(len(row.cells))]
    found = {places[at] for at in matches(name, [cell for row in headers for cell in row.cells])}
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
