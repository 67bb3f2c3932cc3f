"""Find the layout of a table: its delimiter, its header, its rows of data and their columns."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..._basics import listed
from .columns import choose_columns, counts_rows, data_columns, index_doubts, name_of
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
    refuse_doubtful_first_row,
    refuse_text_below_header,
)
from .numerals import Row, detect_decimal, is_missing, is_number, quote
from .options import DELIMITER_NAMES, TableOptions


@dataclass(frozen=True)
class Layout:
    """`columns` hold the numbers that are wanted, `texts` the text that is, and `indexes` count the rows."""

    delimiter: str
    decimal: str
    rows: list[Row]
    width: int
    columns: list[int]
    texts: list[int]
    indexes: list[int]
    names: dict[int, str | int]
    notes: list[str]
    doubts: list[str]


def find_layout(lines: Sequence[str], options: TableOptions, with_text: bool) -> Layout:
    """Only `with_text` may a column that is read hold no numbers."""
    content, comments = separate_comments(lines, options.skip_rows or 0)
    _refuse_octave_variables(comments)
    footer = content[len(content) - (options.skip_footer or 0) :] if content else []
    if len(content) <= (options.skip_footer or 0):
        raise ValueError("the file holds no data" + " besides the rows to skip" * bool(options.skip_rows or footer))
    content = content[: len(content) - len(footer)]
    stated = DELIMITER_NAMES.get(options.delimiter or "", options.delimiter) or declared_delimiter(lines)
    delimiter = stated or detect_delimiter(content, options.decimal)
    rows = [_without(options.missing_texts, split_row(row, delimiter)) for row in content]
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
    width = max([width, *map(filled_width, headers)])
    if options.columns is None:
        columns, indexes = data_columns(headers, rows, width)
    else:
        columns, indexes = choose_columns(options.columns, headers, rows, width), []
    names, texts = {c: name_of(c, headers) for c in columns}, [c for c in columns if with_text and _is_text(rows, c)]
    doubts = index_doubts(list(names.values()), columns, rows) if options.columns is None and not with_text else []
    columns = [column for column in columns if column not in texts]
    decimal = options.decimal or detect_decimal(rows, columns, delimiter != ";")
    notes = _passed_over([row for row in top if row not in headers[:1]], comments, footer, rows)
    notes += [f"left out the row numbers in column {listed([column + 1 for column in indexes])}"] * bool(indexes)
    return Layout(delimiter, decimal, rows, width, columns, texts, indexes, names, notes, doubts)


def _without(missing: Sequence[str], row: Row) -> Row:
    """Write the user's signs for a missing value in the usual way, so that none passes for a name."""
    return row._replace(cells=["NA" if cell in missing else cell for cell in row.cells]) if missing else row


def _is_text(rows: Sequence[Row], column: int) -> bool:
    cells = [row.cells[column] for row in rows if not is_missing(row.cells[column])]
    return 2 * sum(map(is_number, cells)) < len(cells)


def _passed_over(top: Sequence[Row], comments: Sequence[Row], footer: Sequence[Row], rows: Sequence[Row]) -> list[str]:
    inner = [row.line for row in comments if row.line > rows[0].line]
    blank = sorted(set(range(rows[0].line, rows[-1].line)) - {row.line for row in rows} - set(inner))
    skipped: dict[str, Sequence[Any]] = {
        "above the data": [f"{row.line} {quote(row.text.expandtabs(1).strip())}" for row in top],
        "as a comment": inner,
        "as blank": blank,
        "as the footer": [row.line for row in footer],
    }
    return [f"skipped line {listed(found)} {why}" for why, found in skipped.items() if found]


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
