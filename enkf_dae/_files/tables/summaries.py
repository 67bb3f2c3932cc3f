"""Notice rows that sum up a table, and a last line that was cut short."""

import re
from collections.abc import Sequence

import numpy as np

from ..._basics import ROUNDING
from .headers import is_word
from .numerals import Row, is_number, quote

#: This many rows at the end are examined.
TAIL = 12
CUT_SHORT = "the file may be cut short"
_STRONG = re.compile(
    r"((grand|sub)[ -]?)?totals?|sums?|means?|averages?|avg\.?|median|std?\.? ?dev\.?|standard (deviation|error)"
    r"|summe|gesamt|mittelwert|moyenne|somme",
    re.IGNORECASE,
)
#: These may be names too, so the row's numbers must bear them out.
_WEAK = re.compile(r"s\.?d\.?|std|sem?|min(imum)?|max(imum)?|var(iance)?|count|n|all|overall|Σ|Ø", re.IGNORECASE)
#: An unlabelled row counts as a sum of at least this many.
_LEAST_ROWS = 3
#: It must be this many times the entries above it, or an ordinary datum could pass for one.
_STANDS_OUT = 1.5
#: The error of a printed statistic, in its last digit.
_HALF_DIGIT = 0.51


def is_summary_label(cell: str) -> bool:
    return _STRONG.fullmatch(cell.strip(": ")) is not None


def has_summary_label(labels: np.ndarray) -> bool:
    """Search a long column. Only labels that start with three characters other than digits are looked at one by one."""
    labels = labels.astype(str, copy=False)
    codes = np.ascontiguousarray(labels).view(np.uint32).reshape(len(labels), -1)[:, :3]
    letters = ((codes < ord("0")) | (codes > ord("9"))).all(axis=1) & (codes[:, -1] > 0)
    return any(map(is_summary_label, set(labels[letters].tolist())))


def refuse_summaries(rows: Sequence[Row], columns: Sequence[int]) -> None:
    """Refuse rows whose label says that they are no data. They would pass for data when that column is left out."""
    for index, row in enumerate(rows[1:], 1):
        labels = [cell for column, cell in enumerate(row.cells) if column not in columns and cell]
        stands_out = index == len(rows) - 1 and is_word(row.cells[0]) and all(is_number(r.cells[0]) for r in rows[:-1])
        if (labels and is_summary_label(labels[0])) or (stands_out and 0 not in columns):
            raise _refusal(rows, index, quote(labels[0]))


def check_last_rows(tail: Sequence[Row], values: np.ndarray, columns: Sequence[int]) -> list[str]:
    """Refuse last rows whose numbers show them to be a summary. Return a doubt if nothing else sets them apart."""
    for index in range(1, len(tail)):
        row, above = tail[index], values[: len(values) - len(tail) + index]
        labelled = [c for c, cell in enumerate(tail[0].cells) if c not in columns and c < len(row.cells) and cell]
        label = row.cells[labelled[0]] if labelled else None
        weak, last = bool(label and _WEAK.fullmatch(label.rstrip(": "))), index == len(tail) - 1
        if len(above) < _LEAST_ROWS or not (weak or label == "" or last):
            continue
        if _sums_up(values[len(above)], above, [row.cells[column] for column in columns], weak or label == ""):
            if weak or label == "":
                raise _refusal(tail, index, quote(label) if label else "a row with no label")
            return [f"line {row.line} holds the sum of the rows above it; if it is a total, set skip_footer = 1"]
    return []


def cut_short(tail: Sequence[Row], ends_line: bool) -> list[str]:
    """Return a doubt if the file stops within a line, on a cell that is shorter than those above it."""
    *above, last = (row.cells[-1] for row in tail)
    lengths = {len(re.sub(r"^[-+]?\d*[.,]", ".", cell)) for cell in above}
    if ends_line or len(lengths) != 1 or len(above) < 2 or len(re.sub(r"^[-+]?\d*[.,]", ".", last)) >= min(lengths):
        return []
    return [f"line {tail[-1].line} has no line end, and ends in {quote(last)}; {CUT_SHORT}"]


def _sums_up(row: np.ndarray, above: np.ndarray, cells: list[str], any_statistic: bool) -> bool:
    """Tell whether a row is one statistic of those above, to the digits with which it is written."""
    slack = np.array([_HALF_DIGIT * 10.0 ** -len(re.split("[.,]", cell + ".")[1]) for cell in cells]) * any_statistic
    with np.errstate(all="ignore"):
        known = np.nan_to_num(above) if np.isnan(above.sum()) else above
        total = np.ones(len(known)) @ known
        found = [total] if (np.abs(total) > _STANDS_OUT * np.abs(known[-TAIL:]).max(axis=0)).all() else []
        if any_statistic:
            count, spread = np.isfinite(above).sum(axis=0), np.ma.masked_invalid(above).std(axis=0, ddof=1)
            found += [total, total / count, count, spread, spread / np.sqrt(count), spread**2]
            found += [np.fmin.reduce(above), np.fmax.reduce(above)]
        return any(np.all(np.abs(value - row) <= slack + ROUNDING * np.abs(row)) for value in found) and bool(row.any())


def _refusal(rows: Sequence[Row], index: int, label: str) -> ValueError:
    count = len(rows) - index
    below = [next((cell for cell in row.cells if not is_number(cell)), "0").strip(": ") for row in rows[index + 1 :]]
    is_footer = count <= TAIL and all(not cell or _STRONG.fullmatch(cell) or _WEAK.fullmatch(cell) for cell in below)
    cure = (
        f"set skip_footer = {count} to leave out the last {count} row(s)" if is_footer else "remove it or put # first"
    )
    return ValueError(
        f"line {rows[index].line}: {label} seems to start a summary; {cure}, or set skip_footer = 0 if it is data"
    )
