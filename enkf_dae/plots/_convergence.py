"""The figure of the convergence study."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from .._basics import for_figure
from ..studies._compare.convergence import MEASURES
from ..studies._shared.table import Report, Table
from ._style import canvas, method_style, note, require_report

_SCHEMES = {"imex": "IMEX", "filter": "filter", "imex_adaptive": "IMEX, adaptive step"}
_TITLES = {"state": "Members u", "multiplier": "Multipliers λ", "drift": "Drift"}
#: The inches that a row of the legend takes.
_ROW = 0.21
#: With its orders, a longer name is wider than a panel.
_SHORT_NAME = 24


def convergence(report: Report, *, ax: Any = None) -> Figure:
    """Draw each scheme's errors against its number of steps: in u, in λ, and the drift if any has an order in that.

    Parameters
    ----------
    report : Report
        From `studies.convergence`. Failed runs are left out.
    ax : one to three matplotlib axes, optional
        On a single one, the errors in λ are dotted.
    """
    require_report(report, "convergence", "errors", fact="reference_error")
    table = report["errors"]
    # A report from an earlier release has no table of orders.
    orders = report.tables.get("orders") or Table(
        {"scheme": s, "state": report.summary[f"{s}_order"]} for s in dict.fromkeys(table["scheme"])
    )
    shown = ["state", *["multiplier"] * bool((table["multiplier_error"] > 0).any())]
    shown += ["drift"] * any(isinstance(row.get("drift"), float) for row in orders)
    figure, axes = canvas(ax, 1, len(shown) if ax is None else min(np.size(ax), len(MEASURES)))
    if not (table["error"] > 0).any():
        note(axes[0], "no run has an error to show")
        return figure
    for panel, name in zip(axes, MEASURES, strict=False):
        _draw(panel, table, orders, name, shown)
        panel.set(title=_TITLES[name], xlabel="steps", ylabel="largest |A(u)|" if name == "drift" else "relative error")
    if len(axes) == 1 < len(shown):
        _draw(axes[0], table, orders, "multiplier", shown, linestyle=":")
    against = " from the projected flow" if "gap_to_flow" in report.summary else ""
    title, heading = (
        f"Error{against} at t = {report.summary['t_final']:.3g}",
        "orders in " + ", ".join(["u", "λ", "the drift"][: len(shown)]),
    )
    if ax is not None or len(axes) == 1:
        axes[0].set_title(title)
        axes[0].legend(
            fontsize="small", title=heading + "; λ is dotted" * (len(axes) == 1 < len(shown)), title_fontsize="small"
        )
        return figure
    columns = max(len(axes) - (max(len(row["scheme"]) for row in orders) > _SHORT_NAME), 1)
    figure.set_figheight(figure.get_figheight() + _ROW * (3 + len(orders) / columns))
    figure.suptitle(title)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=columns, title=heading, frameon=False
    )
    return figure


def _draw(ax: Axes, table: Table, orders: Table, name: str, shown: list[str], **style: Any) -> None:
    if name not in shown:
        note(ax, "nothing to show")
        return
    errors = table[MEASURES[name][0]]
    for index, row in enumerate(orders):
        rows, measured = (
            (errors > 0) & (table["scheme"] == row["scheme"]),
            ", ".join(_order(row.get(one)) for one in shown),
        )
        label = f"{for_figure(_SCHEMES.get(row['scheme'], row['scheme']))}: {measured}" if name == "state" else None
        ax.loglog(table["steps"][rows], errors[rows], label=label, fillstyle="none", **method_style(index) | style)
    ticks = np.unique(table["steps"][errors > 0])
    ax.set_xticks(ticks := ticks[:: 1 + len(ticks) // 8], [f"{tick:,.0f}" for tick in ticks])
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.tick_params(axis="x", which="minor", length=0)


def _order(value: Any) -> str:
    return f"{value:.1f}" if isinstance(value, float) else "–" if value in (None, "below rounding") else str(value)
