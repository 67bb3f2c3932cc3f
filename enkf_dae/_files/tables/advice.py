"""For a file that was refused, find the table among its settings, and the options that lead to it.

Nothing is read on this guess: it is tried, and then offered to the user with the lines that it stands for.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

from ..._basics import listed
from ..contents import Contents
from .delimiters import separate_comments
from .numerals import Row, is_missing
from .options import TableOptions
from .summaries import TAIL

#: The rows with which the advice is tried.
_TRIED = 300
#: A number, a date or a time of day.
_FIGURE = re.compile(r"""["']?[-+−]?[.,]?\d[-+\d.,:/ eEdDTZ]*(?<!:)["']?""")
Reader = Callable[[Sequence[str], TableOptions], Contents]


class _Block(NamedTuple):
    """Lines of one form, which hold mostly numbers."""

    form: tuple[str, int]
    first: int
    last: int


def with_advice(message: str, lines: Sequence[str], options: TableOptions, read: Reader) -> str:
    """Return the message of a refusal. If the fault lies outside the largest table, it says how to read that."""
    content, fault = separate_comments(lines, 0)[0], re.search(r"line (\d+)", message)
    blocks = _blocks(content)
    if not blocks or fault is None:
        return message
    table = max(blocks, key=lambda block: (block.last - block.first + 1) * block.form[1])
    first, last, footer = content[table.first].line, content[table.last].line, len(content) - 1 - table.last
    # A line or two that do not fit are more likely damaged rows than settings.
    footer = footer if footer >= TAIL or any(block.first > table.last for block in blocks) else options.skip_footer or 0
    if table.first < TAIL and not (footer or len(blocks) > 1 or "skip_rows =" in message):
        return message
    if (skip := _lines_to_skip(lines[: min(last, first + _TRIED)], first, options, read)) is None:
        return message
    if (skip, footer) == (options.skip_rows or 0, options.skip_footer or 0) or (
        not footer and f"skip_rows = {skip}" in message
    ):
        return message
    others = [f"{content[block.first].line} to {content[block.last].line}" for block in blocks if block is not table]
    cure = [f"skip_rows = {skip}"] * bool(skip or options.skip_rows) + [f"skip_footer = {footer}"] * bool(footer)
    return f"{message.partition('; ')[0]}; for the table in lines {first} to {last}, set {' and '.join(cure)}" + (
        f"; there are also numbers in lines {listed(others)}" * bool(others)
    )


def _blocks(content: Sequence[Row]) -> list[_Block]:
    """A single line of another form does not end a block, unless it is a header."""
    blocks, at = list[_Block](), 0
    forms = [_form(row.text) for row in content]
    for k in range(1, len(forms) - 1):
        if forms[k - 1] == forms[k + 1] and forms[k - 1][1] and forms[k] != (forms[k - 1][0], None):
            forms[k] = forms[k - 1]
    for (form, has_numbers), run in groupby(forms):
        first, at = at, at + len(list(run))
        blocks += [_Block(form, first, at - 1)] * bool(has_numbers and at - first > 1)
    return blocks


def _form(line: str) -> tuple[tuple[str, int], bool | None]:
    """Return a line's delimiter and width; and whether it holds mostly numbers, or None if it has none."""
    delimiter = next((mark for mark in ("\t", ";", "|", ",") if mark in line), None)
    cells = [cell.strip() for cell in line.split(delimiter)]
    figures = [bool(_FIGURE.fullmatch(cell)) for cell in cells if not is_missing(cell)]
    return (delimiter or " ", len(cells)), 2 * sum(figures) > len(figures) if any(figures) else None


def _lines_to_skip(lines: Sequence[str], first: int, options: TableOptions, read: Reader) -> int | None:
    """Go up from the `first` row for as long as that gives other names, since those nearest may be units."""
    best, names = None, None
    for count in range(first - 1, max(first - 1 - TAIL, -1), -1):
        found = None
        with suppress(ValueError):
            contents = read([*lines, ""], replace(options, skip_rows=count, skip_footer=0))
            if contents.lines is not None and contents.lines[0] == first:
                found = [name for name in [*contents.names, *contents.texts] if isinstance(name, str)]
        if found is not None and (best is None or (found and found != names)):
            best, names = count, found
        elif names and separate_comments(lines[count : count + 1], 0)[0]:
            break
    return best
