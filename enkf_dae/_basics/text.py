"""Put a user's names into messages, tables and figures."""

from collections.abc import Sequence
from typing import Any

import numpy as np

#: A longer list would bury the rest of its message.
_MOST_LISTED = 6


def for_csv(cell: Any) -> Any:
    """A spreadsheet evaluates a cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def for_figure(text: str) -> str:
    """Matplotlib takes dollar signs for mathematics, and hides a label that starts with an underscore."""
    return "\N{ZERO WIDTH SPACE}" * text.startswith("_") + text.replace("$", r"\$")


def listed(items: Sequence[Any] | np.ndarray, last: str = ", ") -> str:
    """Join items for a message, as in "a, b, c", or "a, b, c, d, e, f and 3 more". `last` comes before the last one."""
    shown, more = [*map(str, items[:_MOST_LISTED])], len(items) - _MOST_LISTED
    if more > 0:
        return f"{', '.join(shown)} and {more} more"
    return last.join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))
