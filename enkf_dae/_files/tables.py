"""Read CSV, TSV and whitespace tables."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .delimiters import (
    WHITESPACE,
    declared_delimiter,
    detect_delimiter,
    refuse_doubtful_commas,
    separate_comments,
    split_row,
)
from .headers import (
    Pattern,
    commented_header,
    count_top_rows,
    filled_width,
    find_pattern,
    is_header,
    is_word,
    refuse_doubtful_first_row,
    refuse_text_below_header,
)
from .numerals import Row, convert_row, detect_decimal, is_number, quote
from .table_columns import choose_columns, counts_rows

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "whitespace": WHITESPACE}


@dataclass(frozen=True)
class TableOptions:
    """The options of `read_array` that describe a text table; None means detect."""

    columns: str | int | Sequence[str | int] | None
    delimiter: str | None
    decimal: str | None
    skip_rows: int | None
    header: bool | None

    def __post_init__(self) -> None:
        columns = self.columns if isinstance(self.columns, list | tuple | range) else [self.columns]
        rules = {
            "columns": (
                columns and all(map(_is_column, columns)),
                "a name, a number from 1 or a list of them",
            ),
            "delimiter": (_is_delimiter(self.delimiter), 'a character such as ";", "tab" or "whitespace"'),
            "decimal": (self.decimal in (".", ","), '"." or ","'),
            "skip_rows": (type(self.skip_rows) is int and self.skip_rows >= 0, "a whole number, 0 or more"),
            "header": (isinstance(self.header, bool), "true or false"),
        }
        for name, (valid, expected) in rules.items():
            if getattr(self, name) is not None and not valid:
                raise ValueError(f"{name} must be {expected}, not {getattr(self, name)!r}")


def _is_column(item: object) -> bool:
    return isinstance(item, str) or (type(item) is int and item >= 1)


def _is_delimiter(item: object) -> bool:
    if not isinstance(item, str):
        return False
    return item in _DELIMITER_NAMES or (len(item) == 1 and not item.isalnum() and item not in '"+-.\r\n')


def read_table(lines: Sequence[str], options: TableOptions) -> np.ndarray:
    """Read the lines of a table into an array of shape (rows, columns)."""
    content, comments = separate_comments(lines, options.skip_rows or 0)
    _refuse_octave_variables(comments)
    if not content:
        raise ValueError("the file holds no data" + (" below skip_rows" if options.skip_rows else ""))
    stated = _DELIMITER_NAMES.get(options.delimiter or "", options.delimiter) or declared_delimiter(lines)
    delimiter = stated or detect_delimiter(content, options.decimal)
    rows = [split_row(row, delimiter) for row in content]
    pattern = find_pattern(rows, delimiter)
    top, rows = _split_top(rows, comments, pattern, options.header)
    if not stated and not _names_settle_commas(top, pattern):
        refuse_doubtful_commas(rows, delimiter, options.decimal)
    if options.header is None and not any(is_header(row, pattern) for row in top):
        refuse_doubtful_first_row(rows, pattern)
    refuse_text_below_header(top, pattern, options.columns)
    width = _common_width(rows)
    headers = _headers(top, rows, pattern, options.header)
    if not headers and options.header is not False:
        headers = commented_header(comments, rows[0], pattern)
    columns = choose_columns(options.columns, headers, rows, max([width, *map(filled_width, headers)]))
    return _convert(rows, columns, options.decimal or detect_decimal(rows, columns, delimiter != ";"))


def _refuse_octave_variables(comments: Sequence[Row]) -> None:
    """Octave's text format puts in comments what the numbers below them mean."""
    if not comments or not comments[0].text.startswith(" Created by Octave"):
        return
    layout = [row.text.strip() for row in comments if row.text.startswith((" type:", " ndims:"))]
    if layout not in (["type: matrix"], ["type: scalar"]):
        raise ValueError("this Octave text file is not one plain matrix; save it as .mat with save -v7")


def _split_top(
    rows: list[Row], comments: Sequence[Row], pattern: Pattern, header: bool | None
) -> tuple[list[Row], list[Row]]:
    """Separate the title and header from the data."""
    count = count_top_rows(rows, pattern) if header is None else int(header)
    if header and all(map(is_number, rows[0].cells)) and commented_header(comments, rows[0], pattern):
        raise ValueError(
            f"line {rows[0].line}: header = true would discard these numbers, though a comment above "
            f"names the columns; remove the option, and set skip_rows = {rows[0].line} if they are not data"
        )
    if count == len(rows):
        raise ValueError(f"line {rows[0].line}: there is no data below the header")
    return rows[:count], rows[count:]


def _names_settle_commas(top: Sequence[Row], pattern: Pattern) -> bool:
    """``x,y`` names two columns, whereas ``Pressure, bar`` may name one."""
    if not top or pattern.delimiter != ",":
        return False
    return filled_width(top[-1]) == pattern.width > 1 and ", " not in top[-1].text


def _common_width(rows: Sequence[Row]) -> int:
    """Return the number of columns, not counting those made by trailing delimiters."""
    widths = set(map(filled_width, rows))
    usual = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    odd = next((row for row in rows if len(row.cells) != usual), None)
    if odd and len(widths) > 1:
        other = next(row for row in rows if len(row.cells) == usual)
        cure = f"; if it is a title, set skip_rows = {odd.line}" if odd is rows[0] else ""
        raise ValueError(
            f"line {odd.line}: {quote(odd.text)} has {len(odd.cells)} cell(s), but line {other.line} has {usual}{cure}"
        )
    return max(widths)


def _headers(top: Sequence[Row], rows: Sequence[Row], pattern: Pattern, stated: bool | None) -> list[Row]:
    """Return the rows of `top` that have one name for each column."""
    least, most = max(map(filled_width, rows)), min(len(row.cells) for row in rows)
    headers = [row for row in top if len(row.cells) >= least and filled_width(row) <= most]
    if not stated:
        headers = [row for row in headers if is_header(row, pattern) or not row.cells[0]]
    if headers or not top:
        return headers
    last, is_short = top[-1], len(top[-1].cells) == least - 1
    if is_short and last.text.startswith('"') and all(row.text.startswith('"') for row in rows):
        return [last._replace(cells=["", *last.cells])]  # R's write.table has no name above the index.
    is_split = pattern.delimiter != WHITESPACE and filled_width(last) > 1
    if stated or is_split or (is_short and least > 2 and counts_rows(rows, 0)):
        raise ValueError(
            f"line {last.line}: the header has {filled_width(last)} name(s), but line {rows[0].line} has "
            f"{least} cell(s); name every column, or set skip_rows = {last.line} to read all without names"
        )
    return []


def _convert(rows: Sequence[Row], columns: Sequence[int], decimal: str) -> np.ndarray:
    values = np.empty((len(rows), len(columns)))
    for index, row in enumerate(rows):
        try:
            values[index] = convert_row(row, columns, decimal)
        except ValueError as error:
            raise ValueError(f"{error}{_suggest_option(rows, index, columns)}") from None
    return values


def _suggest_option(rows: Sequence[Row], index: int, columns: Sequence[int]) -> str:
    """Suggest the option that passes over the fault in ``rows[index]``, if it is not a value."""
    row = rows[index]
    faulty = next((column for column in columns if not is_number(row.cells[column])), None)
    if faulty is None:
        return ""
    if "\t\t" in row.text and not row.cells[faulty]:
        return '; if tabs only align the columns, set delimiter = "whitespace"'
    if not any(is_number(other.cells[faulty]) for other in rows):
        numeric = [column + 1 for column in columns if is_number(row.cells[column])]
        return f"; choose the columns of numbers, such as columns = {numeric[:10]}" if numeric else ""
    at_top = index == 0 or (index < 10 and is_word(rows[0].cells[0]))
    if at_top and any(map(is_word, row.cells)) and not any(map(is_number, row.cells)):
        return f"; if the data start below this line, set skip_rows = {row.line}"
    return ""
