"""Read CSV, TSV and whitespace tables.

The layout of a long one is found from its first lines, and NumPy reads the rest. If that meets anything unusual, all
the lines are examined.
"""

import io
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._basics import require_memory
from ..contents import Contents
from ..limits import PER_CELL
from .advice import with_advice
from .conversion import convert, load
from .delimiters import WHITESPACE, split_row
from .layout import Layout, find_layout
from .numerals import Row, is_number
from .options import TableOptions
from .summaries import TAIL, check_last_rows, cut_short, has_summary_label, refuse_summaries

#: The layout is found from this many lines, which reach past any usual preamble.
_HEAD = 300
#: Or from this many characters, so that a wide table is not slow.
_HEAD_SIZE = 300_000
#: This much of a label tells a comment or a summary.
_LABEL = "U20"


class Request(NamedTuple):
    """Whether values may be missing, whether columns of text are wanted too, and whether numbers may be complex."""

    gaps: bool = False
    text: bool = False
    is_complex: bool = False


def read_text_table(text: str, options: TableOptions, request: Request, path: Path | None = None) -> Contents:
    """`path` is that of the file, if its encoding agrees with ASCII."""
    with suppress(ValueError):
        if (contents := _in_bulk(text, options, request, path)) is not None:
            return contents
    require_memory(PER_CELL * (text.count("\n") + len(text) / 8) / 8, "examining each cell", "Save plain numbers.")
    lines = text.split("\n")
    try:
        return _line_by_line(lines, options, request)
    except ValueError as error:
        raise ValueError(with_advice(str(error), lines, options, partial(_line_by_line, request=request))) from None


def _line_by_line(lines: Sequence[str], options: TableOptions, request: Request) -> Contents:
    layout = find_layout(lines, options, request.text)
    rows, columns = layout.rows, layout.columns
    if options.skip_footer is None:
        refuse_summaries(rows, columns)
    values = convert(rows, columns, layout.decimal, options.missing_texts if request.gaps else None)
    texts = [np.array([row.cells[column] for row in rows]) for column in layout.texts]
    return _contents(layout, values, np.array([row.line for row in rows]), texts, rows[-TAIL:], options, not lines[-1])


def _in_bulk(text: str, options: TableOptions, request: Request, path: Path | None) -> Contents | None:
    head = text[:_HEAD_SIZE].split("\n", _HEAD)[:-1]
    if (len(head) < _HEAD and len(text) <= _HEAD_SIZE) or options.skip_footer or options.missing or len(head) < 3:
        return None
    layout = find_layout(head, options, request.text)
    first, delimiter = layout.rows[0], layout.delimiter
    if len(layout.rows) < 2 or (delimiter == ";" and not any(layout.decimal in row.text for row in layout.rows)):
        return None
    start = sum(len(line) + 1 for line in head[: first.line - 1])
    table = _loaded(text, start, layout, path, request.gaps)
    end = len(text[-_HEAD_SIZE:].rstrip()) + max(len(text) - _HEAD_SIZE, 0)
    # NumPy passes over blank lines, and lets a quoted cell take up several.
    if table is None or len(table) != text.count("\n", start, end) + 1:
        return None
    values = np.column_stack([table[str(column)] for column in layout.columns] or [np.zeros((len(table), 0))])
    counts = [table[str(column)] - table[str(column)][0] for column in layout.indexes]
    labels = [table[name] for name in table.dtype.names or () if table[name].dtype.kind != "f"]
    usable = np.isfinite(values.sum()) or (request.gaps and not np.isinf(values).any())
    if not usable or any((count != np.arange(len(table))).any() for count in counts):
        return None
    if any((table[str(column)] != "").any() for column in range(layout.width, len(first.cells))):
        return None
    if labels and (has_summary_label(labels[0]) or _has_comment(text, start)):
        return None
    lines, ends = first.line + np.arange(len(table)), text[max(end - _HEAD_SIZE, start) : end].split("\n")[1:][-TAIL:]
    tail = [split_row(Row(int(n), line, []), delimiter) for n, line in zip(lines[-len(ends) :], ends, strict=True)]
    texts = [np.strings.strip(table[str(column)].astype(str)) for column in layout.texts]
    return _contents(layout, values, lines, texts, tail, options, text.endswith("\n"))


def _loaded(text: str, start: int, layout: Layout, path: Path | None, gaps: bool) -> np.ndarray | None:
    """Return a record for each row, with a field for each column."""
    first, delimiter = layout.rows[0], layout.delimiter
    numeric = [c in layout.columns or (c not in layout.texts and is_number(cell)) for c, cell in enumerate(first.cells)]
    kinds = ["f8" if number else "O" if c in layout.texts else _LABEL for c, number in enumerate(numeric)]
    options: dict[str, Any] = {"dtype": [(str(c), kind) for c, kind in enumerate(kinds)], "ndmin": 1, "quotechar": '"'}
    options["delimiter"] = None if delimiter == WHITESPACE else delimiter
    if layout.decimal == ",":
        if delimiter == "," or layout.texts:
            return None
        text, path = text.translate(str.maketrans(",.", ".,")), None
    # NumPy reads a file faster than a string. The title may be in any code page.
    if path is not None and (text.isascii() or text[start:].isascii()):
        table = load(path, skiprows=first.line - 1, encoding="latin-1" if first.line > 1 else "utf-8-sig", **options)
    else:
        table = load(io.StringIO(text[start:]), **options)
    if table is not None or not gaps or delimiter == WHITESPACE:
        return table
    body = f"\n{text[start:].rstrip(chr(10))}\n"
    for before, after in ((delimiter, delimiter),) * 2 + ((delimiter, "\n"), ("\n", delimiter)):
        for gap in ("", "NA"):
            body = body.replace(before + gap + after, f"{before}nan{after}")
    table = None if layout.texts else load(io.StringIO(body), **options)
    # A line of nothing but delimiters is blank.
    return None if f"\n{delimiter.join(['nan'] * len(kinds))}\n" in body else table


def _has_comment(text: str, start: int) -> bool:
    return any(mark in text and re.compile(f'\n[ \t"]*{mark}').search(text, start) for mark in ("#", "%", "!", "//"))


def _contents(
    layout: Layout,
    values: np.ndarray,
    lines: np.ndarray,
    texts: list[np.ndarray],
    tail: Sequence[Row],
    options: TableOptions,
    ends_line: bool,
) -> Contents:
    doubts = layout.doubts + (cut_short(tail, ends_line) if not options.skip_footer else [])
    if options.skip_footer is None and layout.columns:
        doubts += check_last_rows(tail, values, layout.columns)
    named = {layout.names[column]: text for column, text in zip(layout.texts, texts, strict=True)}
    return Contents(values, [layout.names[column] for column in layout.columns], lines, named, layout.notes, doubts)
