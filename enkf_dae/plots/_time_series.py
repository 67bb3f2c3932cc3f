"""Panels that show a quantity against time."""

import numpy as np
from matplotlib.axes import Axes

from .._basics import Array
from ._style import note

#: The number of distinct colours.
_MOST_CURVES = 10


def curve(ax: Axes, t: Array, values: Array, title: str) -> None:
    ax.set_title(title)
    if (values > 0).any():
        ax.semilogy(t, np.where(values > 0, values, np.nan), marker="." if len(t) < 30 else None)
    else:
        note(ax, "zero throughout")


def multiplier_band(ax: Axes, t: Array, low: Array, high: Array) -> None:
    ax.set_title("Multipliers, least to greatest")
    acting = np.flatnonzero(np.nan_to_num(np.abs(low) + np.abs(high)).any(axis=0))
    if not len(acting):
        note(ax, "zero throughout")
        return
    sizes = np.maximum(np.abs(low), np.abs(high))[:, acting]
    ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(max(np.nanmin(sizes), 1e-6 * np.nanmax(sizes)))))
    for colour, row in enumerate(acting[:_MOST_CURVES]):
        ax.fill_between(t, low[:, row], high[:, row], color=f"C{colour}", alpha=0.25, label=f"row {row}")
        ax.plot(t, low[:, row], t, high[:, row], color=f"C{colour}", linewidth=0.8)
    if len(acting) > 1:
        ax.legend(fontsize="small")


def time_axis(ax: Axes, t: Array) -> None:
    """Use a logarithmic axis that shows t = 0 too, and gives the integrator's first tiny steps little room."""
    ax.set_xlabel("t")
    if len(t) > 1 and t[-1] > 100 * t[max(1, len(t) // 10)]:
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(t[max(1, len(t) // 10)])), linscale=0.5)
        ax.xaxis.get_major_locator().set_params(numticks=6)  # type: ignore[call-arg]
    if len(t) > 1:
        ax.set_xlim(0, t[-1])
