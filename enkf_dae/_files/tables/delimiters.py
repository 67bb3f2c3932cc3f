"""Split the lines of a text table into comments and rows of cells."""

import csv
import re
from collections.abc import Sequence

from .numerals import EXCEL_ERROR, Row, is_number, may_be_grouped, quote

WHITESPACE = " "
#: This many rows show a table's habits.
SAMPLE_ROWS = 20

_COMMENT = re.compile(r'\s*"?(?:[#%!]+|//)')
# Excel writes #N/A for a failed formula and #### for a narrow column: these rows are data.
_FAILED_CELL = re.compile(rf'\s*"?(?:{EXCEL_ERROR}(?:[\s,;|"]|$)|#{{3,}}[,;\t]\s*[-0-9])')
_END_COMMENT = re.compile(r"([-+−0-9.,;eEdD\s]*[0-9.]) +(?:[#!]|%\s+[^\W\d]|//).*")
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
_BLANK = re.compile(r"[\s,;]*")
# A no-break space between digits groups thousands, so it does not end a cell.
_TOKEN = re.compile(r'"[^"]*"(?!\S)|(?:\S|(?<=[0-9])[\xa0\u2009\u202f](?=[0-9]{3}(?![0-9])))+')
_SPACE_AFTER_QUOTE = re.compile(r'" +(?=[,;|\t]|$)')


def separate_comments(lines: Sequence[str], skip_rows: int) -> tuple[list[Row], list[Row]]:
    """Return the lines with content and the comments, neither yet split into cells."""
    content, comments = [], []
    for number, text in enumerate(lines[skip_rows:], skip_rows + 1):
        marker = _COMMENT.match(text)
        if marker and not _FAILED_CELL.match(text):
            comments.append(Row(number, text[marker.end() :], []))
        elif not (_BLANK.fullmatch(text) or _SEP_LINE.fullmatch(text)):
            content.append(Row(number, _without_end_comment(text), []))
    return content, comments


def _without_end_comment(text: str) -> str:
    if not any(marker in text for marker in "#!%/") or re.search(EXCEL_ERROR, text):
        return text
    match = _END_COMMENT.fullmatch(text)
    return match[1] if match else text


def declared_delimiter(lines: Sequence[str]) -> str | None:
    """Return the delimiter of Excel's ``sep=;`` line, if there is one at the top."""
    return next((match[1] for text in lines[:SAMPLE_ROWS] if (match := _SEP_LINE.fullmatch(text))), None)


def detect_delimiter(rows: Sequence[Row], decimal: str | None) -> str:
    """Choose the delimiter that leaves most digits of the last rows inside numbers."""
    sample = [row.text for row in rows[-SAMPLE_ROWS:] if re.search("[0-9]", row.text)]
    best, best_score = WHITESPACE, 0
    for delimiter in (";", "\t", "|", ",", WHITESPACE):
        scores = [_digits_read(text, delimiter) for text in sample if _may_split(text, delimiter, decimal)]
        if 2 * sum(map(bool, scores)) >= len(sample) and sum(scores) > best_score:
            best, best_score = delimiter, sum(scores)
    return best


def _may_split(text: str, delimiter: str, decimal: str | None) -> bool:
    if delimiter == WHITESPACE:
        # Labels contain spaces too, so spaces compete only in lines of nothing but numbers.
        tokens = text.split()
        return "\t" not in text and len(tokens) > 1 and all(map(is_number, tokens))
    if delimiter == "," == decimal:
        return '",' in text or ',"' in text
    return delimiter in (text.strip() if "," in text else text)


def _digits_read(text: str, delimiter: str) -> int:
    try:
        cells = split_cells(text, delimiter)
    except csv.Error:
        cells = text.split(delimiter)
    return sum(map(str.isdigit, "".join(filter(is_number, cells))))


def split_cells(text: str, delimiter: str) -> list[str]:
    """Split one line and remove the quotes and padding of its cells."""
    if delimiter == WHITESPACE:
        if text.isascii() and '"' not in text:
            return text.split()
        return [token.strip('"').strip() for token in _TOKEN.findall(text)]
    if '"' not in text:
        return list(map(str.strip, text.split(delimiter)))
    text = _SPACE_AFTER_QUOTE.sub('"', text)
    cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True, strict=True))
    return list(map(str.strip, cells))


def split_row(row: Row, delimiter: str) -> Row:
    """Fill in the cells of a row. A quote may not span lines, where it could hide rows."""
    try:
        return Row(row.line, row.text, split_cells(row.text, delimiter))
    except csv.Error as error:
        raise ValueError(
            f"line {row.line}: badly quoted cell ({error}); keep each quoted cell on one line, "
            "or pass over a title with skip_rows"
        ) from None


def refuse_doubtful_commas(rows: Sequence[Row], delimiter: str, decimal: str | None) -> None:
    """Refuse data in which every comma may be either a delimiter or part of a number."""
    with_commas = [row for row in rows if "," in row.text]
    if delimiter not in (",", WHITESPACE) or not with_commas:
        return
    first = with_commas[0]
    if delimiter == WHITESPACE and any(len(row.cells) > 1 for row in rows):
        if all(may_be_grouped(row.text.strip()) for row in with_commas):
            raise ValueError(
                f'line {first.line}: {quote(first.text)} may be one number; set delimiter = "whitespace" '
                "if it is several, or save the file without thousands separators"
            )
        return
    tokens = (token for row in with_commas for token in row.text.split() if "," in token)
    tokens = ("0" + token if token.startswith(",") else token for token in tokens)
    if decimal != "," and all(may_be_grouped(token) or (not decimal and is_number(token)) for token in tokens):
        raise ValueError(
            f'line {first.line}: the comma in {quote(first.text)} is ambiguous; set decimal = "," if it is '
            'a decimal mark or delimiter = "," if it separates columns, and remove thousands separators'
        )
