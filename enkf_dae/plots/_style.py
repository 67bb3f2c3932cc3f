"""What the figures of the studies share."""

from __future__ import annotations

from typing import Any

from matplotlib.axes import Axes

from ..studies._shared.table import Report

#: Curves often coincide, so each scheme has an open marker of its own.
STYLES: dict[str, dict[str, Any]] = {
    name: {"color": f"C{i}", "marker": marker, "fillstyle": "none", "linewidth": 1.0}
    for i, (name, marker) in enumerate(zip(("index1", "unstabilized", "index2", "ggl", "imex"), "ox^s+", strict=True))
}


def require_report(report: Any, study: str, *tables: str, fact: str | None = None) -> None:
    """Know a study's report by its `tables`, and by a `fact` of its summary."""
    if not isinstance(report, Report):
        raise TypeError(f"report must be the Report from studies.{study}, not {type(report).__name__}.")
    if not set(tables) <= set(report.tables) or not (fact is None or fact in report.summary):
        raise ValueError(f"report must come from studies.{study}, but is {report!r}.")


def with_exponent(label: str, exponent: float | None) -> str:
    return f"{label}: " + ("no fit" if exponent is None else f"{round(exponent, 2) + 0.0:.2f}")


def note(ax: Axes, text: str) -> None:
    """Say why a panel is empty."""
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes, color="0.4")
    ax.set(xticks=[], yticks=[])
