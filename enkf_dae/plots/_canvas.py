"""The axes that a plot draws on."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure


def canvas(ax: Any, rows: int = 1, columns: int = 1) -> tuple[Figure, list[Axes]]:
    """Return the caller's axes as a flat list with their figure, or a new grid if `ax` is None."""
    if ax is None:
        size = (4.2 * columns, 3.3 * rows) if rows * columns > 1 else (6.4, 4.4)
        ax = pyplot.subplots(rows, columns, figsize=size, layout="constrained")[1]
    axes = list(np.ravel(ax))
    if len(axes) != rows * columns:
        raise ValueError(f"ax must hold {rows * columns} axes for this plot, not {len(axes)}.")
    for panel in axes:
        panel.grid(alpha=0.25)
    return axes[0].figure, axes
