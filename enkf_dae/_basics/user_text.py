"""Keep a user's text from being read as a formula."""

from __future__ import annotations

from typing import Any


def for_csv(cell: Any) -> Any:
    """A spreadsheet evaluates a cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def for_figure(text: str) -> str:
    """Matplotlib takes dollar signs for mathematics, and hides a label that starts with an underscore."""
    return "\N{ZERO WIDTH SPACE}" * text.startswith("_") + text.replace("$", r"\$")
