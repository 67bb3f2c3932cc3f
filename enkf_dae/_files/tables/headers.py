"""Tell the title and header of a text table from its data."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from .delimiters import SAMPLE_ROWS, WHITESPACE, split_cells
from .numerals import Row, describe_fault, is_missing, is_number, quote

# What a slip of the finger makes of a number: 1.5x, x1.5, l.5, O5, 1.O, 1.5 bar, about 1.5.
_DAMAGED_NUMBER = re.compile(
    r"\W*[0-9].*|\W*\w?\W?[0-9]*[.,][0-9].*|(?=.*[0-9])[-+0-9.,eEOolI]+|\S+ +[-+]?[0-9]+[.,][0-9]+"
)
_PHRASE = re.compile(r"[^\W\d_]{3,}\s+[^\W\d_]{3,}")
# What instruments write in the place of a reading.
_NO_READING = re.compile(
    r"[<>≤≥]\s*[\w.,]+|off-?line|b[dq]l|blo[dq]|timeout|over(flow|load|range)|no data", re.IGNORECASE
)
#: Only this much of a text is searched for words, which takes quadratic time.
_LONGEST = 200
_RULE = re.compile(r"[\s|+]*[-=]{4}[-=\s|+]*")


@dataclass(frozen=True)
class Pattern:
    """The typical row of data: its width and the columns that hold numbers."""

    width: int
    numeric: tuple[int, ...]
    delimiter: str

    def fits(self, row: Row) -> bool:
        """Tell whether the cells of `row` line up with those of the data."""
        return len(row.cells) == self.width if self.delimiter == WHITESPACE else len(row.cells) >= self.width

    def judged_cells(self, row: Row) -> list[str]:
        """Return the cells that would be numbers if `row` were data."""
        return [row.cells[column] for column in self.numeric] if self.fits(row) else row.cells


def filled_width(row: Row) -> int:
    """Count the cells of a row up to the last that is not empty."""
    width = len(row.cells)
    while width and not row.cells[width - 1]:
        width -= 1
    return width


def find_pattern(rows: Sequence[Row], delimiter: str) -> Pattern:
    """Take the pattern from the end of the table, away from any title."""
    for sample in (rows[-SAMPLE_ROWS:], rows):
        counts = Counter((filled_width(row), _numeric_columns(row)) for row in reversed(sample))
        for (width, numeric), _ in counts.most_common():
            if numeric:
                return Pattern(width, numeric, delimiter)
    if not any(character.isdigit() for row in rows for character in row.text):
        raise ValueError(f"line {rows[-1].line}: the file ends with {quote(rows[-1].text)} and holds no numbers")
    row = next((row for row in rows if not any(map(is_word, row.cells))), rows[-1])
    raise ValueError(
        f"line {row.line}: {describe_fault(row.cells[0], '.')}; no line holds numbers "
        "(an unusual separator needs the option delimiter)"
    )


def _numeric_columns(row: Row) -> tuple[int, ...]:
    return tuple(column for column, cell in enumerate(row.cells) if is_number(cell))


def is_word(cell: str) -> bool:
    """Tell whether a cell is text that cannot be a mistyped or missing number."""
    if is_number(cell) or is_missing(cell) or _NO_READING.fullmatch(cell) or not any(map(str.isalpha, cell)):
        return False
    return bool(_PHRASE.search(cell[:_LONGEST])) or not _DAMAGED_NUMBER.fullmatch(cell[:_LONGEST])


def count_top_rows(rows: Sequence[Row], pattern: Pattern) -> int:
    """Count the rows above the data. A doubtful row is data, and fails when it is converted."""
    if _has_default_names(rows):
        return 1
    whole = next((index for index, row in enumerate(rows) if _is_data(row, pattern)), 0)
    header = next((index for index in range(whole) if is_header(rows[index], pattern)), 0)
    for index, row in enumerate(rows[:whole]):
        is_gap = not any(row.cells) and is_header(rows[index + 1], pattern)
        if not (is_gap or _is_text(row, pattern) or (index < header and _is_note(row))):
            return index
        if index > header and _is_labelled_like(row, rows[whole], pattern) and len(pattern.numeric) > 1:
            return index
    return whole


def _is_labelled_like(row: Row, data: Row, pattern: Pattern) -> bool:
    """Tell whether a row has a time, a date or a numbered label of the same form as a row of data."""
    forms = [re.sub(r"\d+", "0", other.cells[0]) for other in (row, data)]
    return pattern.numeric[0] > 0 and pattern.fits(row) and forms[0] == forms[1] and "0" in forms[0]


def _has_default_names(rows: Sequence[Row]) -> bool:
    """Recognise the ``,0,1,2`` that pandas writes above an index and unnamed columns."""
    first, *names = rows[0].cells
    return not first and names == count_from(0, len(names)) and len(rows) > 1 and rows[1].cells[0] == "0"


def count_from(start: int, length: int) -> list[str]:
    """Return the cells of an index."""
    return [str(number) for number in range(start, start + length)]


def _is_data(row: Row, pattern: Pattern) -> bool:
    return pattern.fits(row) and all(map(is_number, pattern.judged_cells(row)))


def is_header(row: Row, pattern: Pattern) -> bool:
    """Tell whether a row has a name above every column of numbers, an index apart."""
    if not (pattern.fits(row) and _is_text(row, pattern)) or _RULE.fullmatch(row.text):
        return False
    return filled_width(row) > pattern.numeric[-1] and all(pattern.judged_cells(row)[1:])


def _is_text(row: Row, pattern: Pattern) -> bool:
    cells = pattern.judged_cells(row)
    words, numbers = sum(map(is_word, cells)), sum(map(is_number, cells))
    if not numbers:
        return words > 0 or bool(_RULE.fullmatch(row.text))
    # Spaces split a title such as "Results of run 3" into cells.
    is_sentence = pattern.delimiter == WHITESPACE and pattern.numeric[0] == 0 and is_word(row.cells[0])
    return is_sentence and words > numbers and (not pattern.fits(row) or bool(_PHRASE.search(row.text[:_LONGEST])))


def _is_note(row: Row) -> bool:
    """Above a header, a line such as ``Samples,12`` is part of the title."""
    return is_word(row.cells[0]) or bool(_PHRASE.search(row.text[:_LONGEST]))


def commented_header(comments: Sequence[Row], first: Row, pattern: Pattern) -> list[Row]:
    """Return the names in the last comment above the data, where `numpy.savetxt` puts them."""
    for comment in [comment for comment in comments if comment.line < first.line][-1:]:
        try:
            row = comment._replace(cells=split_cells(comment.text, pattern.delimiter))
        except csv.Error:
            continue
        if filled_width(row) == pattern.width and is_header(row, pattern):
            return [row]
    return []


def refuse_text_below_header(top: Sequence[Row], pattern: Pattern, columns: object) -> None:
    """Refuse a value such as ``failed``, which in a lone column of numbers looks like a unit."""
    if len(pattern.numeric) > 1:
        return
    names = columns if isinstance(columns, list | tuple) else [columns]
    for above, row in pairwise(top):
        is_unit = pattern.judged_cells(row)[0].startswith(("(", "[")) or _RULE.fullmatch(row.text)
        cannot_be_title = pattern.width > 1 or above.cells[0] in names
        if is_header(above, pattern) and cannot_be_title and not is_unit:
            raise ValueError(
                f"line {row.line}: {quote(row.text)} is below the header but holds no number; if it is not "
                f"data, set skip_rows = {top[-1].line} and columns = {pattern.numeric[0] + 1}"
            )


def refuse_doubtful_first_row(rows: Sequence[Row], pattern: Pattern) -> None:
    """Refuse a first row of data that may be a header with numbers for names."""
    first, rest = rows[0], rows[1:]
    cure = f"set header = true if it holds names, header = false if it is data, or skip_rows = {first.line}"
    if not rest:
        return
    counts = first.cells == count_from(0, len(first.cells))
    if counts and not any(cell.lstrip("-").isdigit() for row in rest for cell in row.cells):
        raise ValueError(f"line {first.line}: {quote(first.text)} may be pandas' column numbers; {cure}")
    if any(map(is_word, pattern.judged_cells(first))):
        raise ValueError(f"line {first.line}: {quote(first.text)} mixes text and numbers; correct it, or {cure}")
