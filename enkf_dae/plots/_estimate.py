"""The figure of the unknowns: each parameter on its own scale, or a curve over its places."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import ArrayLike

from .._basics import Array, checks, for_figure, name_of, unknowns_axis
from .._results.samples import Samples, sample_bounds
from .._results.solution import Solution, bounds_of
from ._data import FEW, Data, bare
from ._style import INTERVAL, canvas

#: A bound widens the picture only if it is within this many of its heights.
_NEAR = 1.0
#: Each parameter's row leaves this share of its height for its scale.
_GAP = 0.5


class _Ranges(NamedTuple):
    """Each unknown's middle and ends (d,), what those are, and the bounds (2, d)."""

    low: Array
    middle: Array
    high: Array
    labels: tuple[str, str]
    bounds: Array

    @classmethod
    def of(cls, result: Solution | Samples) -> "_Ranges":
        if isinstance(result, Samples):
            (low, high), middle, box = result.interval(), np.median(result.samples, axis=0), sample_bounds(result)
            return cls(low, middle, high, ("95% interval", "median"), _sides(box, len(middle)))
        members, sides = result.ensemble[-1], _sides(bounds_of(result), len(result.estimate))
        if result.standard_errors is None:
            return cls(members.min(axis=0), members.mean(axis=0), members.max(axis=0), ("members", "mean"), sides)
        reach = INTERVAL * np.where(np.isinf(result.standard_errors), np.nan, result.standard_errors)
        low, high = np.clip([result.estimate - reach, result.estimate + reach], *sides)
        return cls(low, result.estimate, high, ("95% interval", "estimate"), sides)


def estimate(
    solution: Solution | Samples, *, truth: ArrayLike | None = None, grid: ArrayLike | None = None, ax: Any = None
) -> Figure:
    """Draw the fit and the estimate of the last ensemble, with the members' range as a band.

    After `minimize` or `sample`, the band is the 95% interval of each unknown, within its bounds. Up to twelve unknowns
    without a `grid` each get their own scale. Bounds are drawn unless they are far outside.

    Parameters
    ----------
    solution : Solution or Samples
    truth : (d,) array, optional
        Drawn beside the estimate.
    grid : (d,) array, optional
        The place of each unknown, and of each datum if there are as many.
    ax : two matplotlib axes, optional
        A third between them gets the residuals.
    """
    ranges, unknowns, data = _Ranges.of(solution), unknowns_axis(solution.names), Data.of(solution.prediction)
    size = len(ranges.middle)
    places = None if grid is None else checks.vector(bare(grid), "grid", size, along=unknowns)
    true = None if truth is None else checks.vector(truth, "truth", size, along=unknowns)
    if places is not None and not data.panels[0].has_places and data.x.max() + 1 == size:
        data = Data.of(solution.prediction, places)
    count = len(data.panels) if ax is None else 1
    figure, axes = canvas(ax, 1, 3 if ax is not None and np.size(ax) == 3 else count + 1)
    is_point = isinstance(solution, Solution) and solution.options["method"] == "minimize"
    for panel, panels in zip(axes, [data.panels] if count == 1 else [[one] for one in data.panels], strict=False):
        data.draw(panel, panels, None if is_point else ranges.labels[0])
        panel.set_title("Fit")
    if len(axes) > count + 1:
        data.draw_residuals(axes[1], data.panels)
    if places is None and size <= FEW:
        if ax is None:
            figure.set_figheight(max(figure.get_figheight(), 1 + 0.55 * size))
        _parameters(axes[-1], ranges, true, solution.names)
    else:
        _curve(axes[-1], ranges, true, places)
    time = f" at t = {solution.t[-1]:.3g}" if isinstance(solution, Solution) and not is_point else ""
    axes[-1].set_title(f"Estimate{time}")
    return figure


def _sides(box: Any, size: int) -> Array:
    return np.outer([-np.inf, np.inf], np.ones(size)) if box is None else np.array(box)


def _parameters(ax: Axes, ranges: _Ranges, truth: Array | None, names: tuple[str, ...] | None) -> None:
    """Give each unknown a row, which is an inset of the axes."""
    size = len(ranges.middle)
    handles: dict[str, Any] = {}
    ax.set_axis_off()
    for i, (low, middle, high) in enumerate(zip(*ranges[:3], strict=True)):
        row = ax.inset_axes((0.0, (size - 1 - i + _GAP) / size, 1.0, (1 - _GAP) / size))
        row.plot([low, high], [0, 0], color="C0", alpha=0.4, linewidth=7, solid_capstyle="butt", label=ranges.labels[0])
        style = ("X", "C3", "not determined") if np.isnan(low) else ("o", "C0", ranges.labels[1])
        row.plot(middle, 0, style[0], color=style[1], markersize=5, label=style[2])
        if truth is not None:
            row.plot(truth[i], 0, "x", color="C1", label="truth")
        for side in _near(ranges.bounds[:, i], *row.get_xlim()):
            if np.isfinite(side):
                row.plot([side, side], [-1, 1], "--", color="C3", linewidth=1.0, label="bounds")
        row.set(ylim=(-1, 1), yticks=[0], yticklabels=[for_figure(name_of(names, i))])
        row.spines[["left", "right", "top"]].set_visible(False)
        row.tick_params(axis="y", length=0)
        row.tick_params(axis="x", labelsize="x-small", pad=1)
        row.xaxis.set_major_locator(MaxNLocator(4))
        row.xaxis.set_major_formatter(FuncFormatter(partial(_tick, row)))
        handles |= dict(zip(*row.get_legend_handles_labels()[::-1], strict=True))
    ax.legend(
        handles.values(),
        handles.keys(),
        loc="upper center",
        bbox_to_anchor=(0.5, 0.0),
        ncols=3,
        fontsize="small",
        frameon=False,
    )


def _tick(ax: Axes, value: float, _: int) -> str:
    """An offset beside each small scale would crowd the next, so a tick has the digits that tell it from the others."""
    low, high = ax.get_xlim()
    return f"{value:.{int(np.clip(np.log10(max(abs(low), abs(high)) / (high - low)) + 3, 3, 16))}g}"


def _curve(ax: Axes, ranges: _Ranges, truth: Array | None, places: Array | None) -> None:
    order = np.arange(len(ranges.middle)) if places is None else np.argsort(places, kind="stable")
    x = order if places is None else places[order]
    ax.fill_between(
        x, ranges.low[order], ranges.high[order], color="C0", alpha=0.25, linewidth=0, label=ranges.labels[0]
    )
    ax.plot(x, ranges.middle[order], color="C0", linewidth=1.0, label=ranges.labels[1])
    if (free := np.isnan(ranges.low[order])).any():
        ax.plot(x[free], ranges.middle[order][free], "X", color="C3", label="not determined")
    if truth is not None:
        ax.plot(x, truth[order], color="C1", linewidth=0.8, label="truth")
    if np.isfinite(shown := _near(ranges.bounds[:, order], *ax.get_ylim())).any():
        ax.plot(x, shown.T, "--", color="C3", linewidth=1.0)[0].set_label("bounds")
    ax.set(xlabel="unknown" if places is None else "x", ylabel="u")
    ax.legend(fontsize="small")


def _near(sides: Array, low: float, high: float) -> Array:
    reach = _NEAR * (high - low)
    return np.where((low - reach <= sides) & (sides <= high + reach), sides, np.nan)
