"""Figures of one run: where it ended, and how it got there."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from .._problem import checks
from .._problem.checks import Array
from .._run.solution import Solution
from ._canvas import canvas

#: Up to this many entries without a grid are separate quantities, not samples of a curve.
_FEW = 12
_MOST_CURVES = 10


def estimate(
    solution: Solution, *, truth: ArrayLike | None = None, grid: ArrayLike | None = None, ax: Any = None
) -> Figure:
    """Draw the data, the fit and the estimate of the last ensemble, with the members' range as a band.

    Parameters
    ----------
    solution : Solution
    truth : (d,) array, optional
        Drawn beside the estimate.
    grid : (d,) array, optional
        The place of each unknown, and of each datum if there are as many.
    ax : three matplotlib axes, optional
    """
    figure, (data_ax, fit_ax, control_ax) = canvas(ax, 1, 3)
    prediction, members = solution.prediction, solution.ensemble[-1]
    places = None if grid is None else checks.vector(grid, "grid", members.shape[1])
    for panel, title in ((data_ax, "Data"), (fit_ax, "Fit")):
        x = _abscissa(panel, len(prediction.data), places, "datum")
        size = 3 if len(x) > _FEW else 8
        panel.plot(x, prediction.data, ".", color="0.45", markersize=size, label="data", zorder=1)
        panel.set_title(title)
    _band(fit_ax, x, prediction.low, prediction.mean, prediction.high)
    x = _abscissa(control_ax, members.shape[1], places, "unknown")
    _band(control_ax, x, members.min(axis=0), members.mean(axis=0), members.max(axis=0))
    if truth is not None:
        style = "-" if len(x) > _FEW else "x"
        control_ax.plot(x, checks.vector(truth, "truth", len(x)), style, color="C1", linewidth=0.8, label="truth")
    control_ax.set_title(f"Estimate at t = {solution.t[-1]:.3g}")
    fit_ax.legend(fontsize="small")
    control_ax.legend(fontsize="small")
    return figure


def history(solution: Solution, *, truth: ArrayLike | None = None, ax: Any = None) -> Figure:
    """Draw the residual, misfit, spread, constraint at the mean and multipliers against time.

    Parameters
    ----------
    solution : Solution
    truth : (d,) array, optional
        With it, the first panel is the residual R at the saved times. Without it, the drift.
    ax : six matplotlib axes, optional
    """
    figure, axes = canvas(ax, 2, 3)
    rows = solution.history
    if truth is None:
        _curve(axes[0], rows.t, rows.drift, "Drift before projection")
    else:
        _curve(axes[0], solution.t, solution.residual(truth), "Residual R")
    _curve(axes[1], rows.t, rows.misfit, "Misfit")
    if solution.options.get("discrepancy") is not None:
        axes[1].axhline(solution.options["discrepancy"], color="0.3", linestyle="--", label="discrepancy level")
        axes[1].legend(fontsize="small")
    _curve(axes[2], rows.t, rows.spread, "Spread E")
    _curve(axes[3], rows.t, np.abs(rows.constraint_at_mean).max(axis=1, initial=0.0), "|Constraint at the mean|")
    _multipliers(axes[4], rows.t, rows.multiplier_min, rows.multiplier_max)
    _curve(axes[5], rows.t, rows.multiplier_spread, "Spread of the multipliers")
    for panel in axes:
        _time_axis(panel, rows.t)
    return figure


def _abscissa(ax: Axes, count: int, grid: Array | None, name: str) -> Array:
    if grid is not None and len(grid) == count:
        ax.set_xlabel("x")
        return grid
    ax.set_xlabel(name)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return np.arange(count, dtype=float)


def _band(ax: Axes, x: Array, low: Array, mean: Array, high: Array) -> None:
    if len(x) > _FEW:
        ax.fill_between(x, low, high, color="C0", alpha=0.25, linewidth=0, label="members")
        ax.plot(x, mean, color="C0", linewidth=1.0, label="mean")
    else:
        ax.vlines(x, low, high, color="C0", alpha=0.35, linewidth=6, label="members")
        ax.plot(x, mean, "o", color="C0", markersize=5, label="mean")
        ax.set_xlim(x.min() - 0.2 * np.ptp(x) - 0.01, x.max() + 0.2 * np.ptp(x) + 0.01)


def _curve(ax: Axes, t: Array, values: Array, title: str) -> None:
    ax.set_title(title)
    if (values > 0).any():
        ax.semilogy(t, np.where(values > 0, values, np.nan), marker="." if len(t) < 30 else None)
    else:
        _nothing(ax)


def _multipliers(ax: Axes, t: Array, low: Array, high: Array) -> None:
    ax.set_title("Multipliers, least to greatest")
    acting = np.flatnonzero(np.nan_to_num(np.abs(low) + np.abs(high)).any(axis=0))
    if not len(acting):
        _nothing(ax)
        return
    sizes = np.maximum(np.abs(low), np.abs(high))[:, acting]
    ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(max(np.nanmin(sizes), 1e-6 * np.nanmax(sizes)))))
    for colour, row in enumerate(acting[:_MOST_CURVES]):
        ax.fill_between(t, low[:, row], high[:, row], color=f"C{colour}", alpha=0.25, label=f"row {row}")
        ax.plot(t, low[:, row], t, high[:, row], color=f"C{colour}", linewidth=0.8)
    if len(acting) > 1:
        ax.legend(fontsize="small")


def _nothing(ax: Axes) -> None:
    ax.text(0.5, 0.5, "zero throughout", ha="center", va="center", transform=ax.transAxes, color="0.4")
    ax.set_yticks([])


def _time_axis(ax: Axes, t: Array) -> None:
    """Use a logarithmic axis that shows t = 0 too, and gives the integrator's first tiny steps little room."""
    ax.set_xlabel("t")
    if len(t) > 1 and t[-1] > 100 * t[max(1, len(t) // 10)]:
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(t[max(1, len(t) // 10)])), linscale=0.5)
        ax.xaxis.get_major_locator().set_params(numticks=6)  # type: ignore[call-arg]
    if len(t) > 1:
        ax.set_xlim(0, t[-1])
