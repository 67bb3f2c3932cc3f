"""The figure of the convergence study."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..studies._shared.table import Report
from ._style import canvas, note, require_report, with_exponent

_SCHEMES = {"imex": ("IMEX", "o-"), "filter": ("filter", "s-"), "imex_adaptive": ("IMEX, adaptive step", "^-")}


def convergence(report: Report, *, ax: Any = None) -> Figure:
    """Draw each scheme's error against its number of steps, with the measured orders.

    Parameters
    ----------
    report : Report
        From `studies.convergence`. Failed runs are left out.
    ax : matplotlib axes, optional
    """
    require_report(report, "convergence", fact="reference_error")
    figure, (panel,) = canvas(ax)
    table = report["errors"]
    against = " from the projected flow" if "gap_to_flow" in report.summary else ""
    panel.set(title=f"Error{against} at t = {report.summary['t_final']:.3g}", xlabel="steps", ylabel="relative error")
    drawn = table["error"] > 0
    if not drawn.any():
        note(panel, "no run has an error to show")
        return figure
    for scheme, (label, style) in _SCHEMES.items():
        if f"{scheme}_order" in report.summary:
            rows = drawn & (table["scheme"] == scheme)
            label = with_exponent(label, report.summary[f"{scheme}_order"])
            panel.loglog(table["steps"][rows], table["error"][rows], style, fillstyle="none", label=label)
    steps, errors = table["steps"][drawn], table["error"][drawn]
    ends = np.array([steps.min(), steps.max()])
    panel.loglog(ends, (steps * errors).min() / 2 / ends, "--", color="0.4", label="slope -1")
    panel.set_xscale("log", base=2)
    panel.xaxis.set_major_formatter("{x:g}")
    panel.legend(fontsize="small", title="order", title_fontsize="small")
    return figure
