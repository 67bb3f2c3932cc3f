"""What the figures share: their axes, styles and notes."""

from typing import Any

import numpy as np
from matplotlib import colormaps, pyplot, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..studies._shared.table import Report

#: The standard deviations that hold 95% of a Gaussian.
INTERVAL = 1.96
_MARKERS = "osD^vP*X<>hpd"
#: Curves often coincide, so each scheme has an open marker of its own.
STYLES: dict[str, dict[str, Any]] = {
    name: {"color": f"C{i}", "marker": marker, "fillstyle": "none", "linewidth": 1.0}
    for i, (name, marker) in enumerate(zip(("index1", "unstabilized", "index2", "ggl", "imex"), "ox^s+", strict=True))
}


def method_style(index: int) -> dict[str, Any]:
    """Methods differ in marker as well as colour, for print. The colours are matplotlib's ten, and then paler twins."""
    colour = colormaps["tab20"]((2 * index + index // 10) % 20)
    return {"color": colour, "marker": _MARKERS[index % len(_MARKERS)], "markersize": 5, "linewidth": 1.2}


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


class PrintableFigure(Figure):
    """It embeds TrueType fonts, since publishers refuse matplotlib's default, Type 3."""

    def savefig(self, fname: Any, **options: Any) -> None:
        # A document of several pages embeds its fonts when it is closed, so it must keep to the user's setting.
        with rc_context({} if hasattr(fname, "get_pagecount") else {"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(fname, **options)


def canvas(ax: Any, rows: int = 1, columns: int = 1) -> tuple[Figure, list[Axes]]:
    """Return the caller's axes as a flat list with their figure, or a new grid if `ax` is None."""
    if ax is None:
        size = (4.2 * columns, 3.3 * rows) if rows * columns > 1 else (6.4, 4.4)
        ax = pyplot.subplots(rows, columns, figsize=size, layout="constrained", FigureClass=PrintableFigure)[1]
    axes = list(np.ravel(ax))
    if len(axes) != rows * columns:
        raise ValueError(f"ax must hold {rows * columns} axes for this plot, not {len(axes)}.")
    for panel in axes:
        panel.grid(alpha=0.25)
    return axes[0].figure, axes
