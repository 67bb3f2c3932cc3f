"""The figure of rates of decay."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..studies._decay import QUANTITIES
from ..studies._shared.table import Report
from ._style import canvas, method_style, note, require_report

_TITLES = ("Spread", "|d misfit / d log t|", "KKT residual")


def decay(report: Report, ax: Any = None) -> Figure:
    """Draw `studies.decay`: each flow where it is above its error, with the fitted law in black.

    `ax` holds three axes.
    """
    require_report(report, "decay", "rates", "times")
    figure, axes = canvas(ax, 1, len(QUANTITIES))
    for panel, quantity, title in zip(axes, QUANTITIES, _TITLES, strict=True):
        panel.set(title=title, xlabel="t")
        for index, rate in enumerate(report["rates"].where(quantity=quantity)):
            rows = report["times"].where(quantity=quantity, flow=rate["flow"])
            t, shown = rows["t"], np.where(rows["resolved"], rows["value"], np.nan)
            if np.isfinite(shown).any():
                style = method_style(index) | {"markevery": 0.15, "label": f"{rate['flow']}: {_law(rate)}"}
                panel.loglog(t, shown, **style)
                panel.loglog(t, np.array([row["fitted"] for row in rows], float), "k--", linewidth=1.0)
        if panel.lines:
            panel.legend(fontsize="small")
        else:
            note(panel, "below the run's error")
    return figure


def _law(rate: dict[str, Any]) -> str:
    if rate["rate"] is None:
        return str(rate["law"])
    formula = f"$t^{{{rate['rate']:.2f}}}$" if rate["law"] == "algebraic" else f"exp({rate['rate']:.2g} t)"
    return formula + ", unsettled" * (not rate["settled"])
