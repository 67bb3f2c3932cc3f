"""Figures of the data beside the model's outputs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from .._basics import Array, for_figure
from .._basics.intake import Given, is_sequence, read, take
from .._problem.data.layout import Layout
from .._results.parts import Prediction, places_of, stacked_of
from .._results.samples import Samples
from .._results.solution import Solution
from ._style import INTERVAL, canvas

#: Beyond this many data, their error bars would hide the model.
_MANY = 100
#: Up to this many entries without places are separate quantities, not samples of a curve.
FEW = 12


class Series(NamedTuple):
    """The entries of one column of one part of a data set, from left to right."""

    name: str
    entries: np.ndarray


class Panel(NamedTuple):
    """One data set. `has_places` unless the x of its entries merely count them."""

    title: str
    xlabel: str
    has_places: bool
    is_dated: bool
    series: list[Series]


class Data(NamedTuple):
    """A prediction of real vectors, each entry's x, and how they divide."""

    prediction: Prediction
    x: Array
    panels: list[Panel]

    @classmethod
    def of(cls, given: Prediction, grid: Any = None) -> "Data":
        prediction, layout = stacked_of(given)
        count, places = len(prediction.data), places_of(prediction)
        index = np.arange(count)[:, None] if prediction.index is None else prediction.index
        sets = [np.arange(count)] if layout is None else layout.split(np.arange(count))
        labels, x, panels = {} if layout is None else layout.labels(), index[:, 0].astype(float), []
        for k, (own, known) in enumerate(zip(sets, _grids(grid, layout, len(sets)), strict=True)):
            name, dated, has_places = "", False, known is not None
            if known is not None:
                if len(known[0]) <= index[own, 0].max(initial=-1):
                    raise ValueError(f"grid must have a place for each row of the data, but has only {len(known[0])}.")
                x[own], name = known[0][index[own, 0]], known[1]
            elif places is not None and np.isfinite(places.values[own]).all():
                name, dated, has_places = places.names[k], places.dates[k], True
                x[own] = places.values[own] + dated * date2num(np.datetime64(0, "D"))
            found: dict[tuple[str, Any], list[int]] = {}
            for entry in own.tolist():
                found.setdefault(
                    (labels["part"][entry] if "part" in labels else "", tuple(index[entry, 1:].tolist())), []
                ).append(entry)
            is_complex, columns = len({part for part, _ in found}) > 1, len({column for _, column in found}) > 1
            series = [
                Series(
                    ", ".join([part] * is_complex + [f"column {' '.join(map(str, column))}"] * columns),
                    np.array(entries)[np.argsort(x[entries], kind="stable")],
                )
                for (part, column), entries in found.items()
            ]
            title = (
                ""
                if layout is None or layout.kind == "array"
                else "set " * (layout.kind == "list") + str(layout.parts[k].key)
            )
            panels.append(
                Panel(
                    for_figure(title), for_figure(name or ("x" if has_places else "datum")), has_places, dated, series
                )
            )
        return cls(prediction, x, [panel for panel in panels if panel.series])

    def draw(self, ax: Axes, panels: list[Panel], band: str | None) -> None:
        """Draw the data with their noise and the model's mean. A `band` names its range."""
        given, several = self.prediction, sum(len(panel.series) for panel in panels) > 1
        for count, (panel, (name, entries)) in enumerate((own, one) for own in panels for one in own.series):
            x, colour, few = self.x[entries], f"C{count}", len(entries) <= _MANY
            bars = given.noise_std[entries] if few and given.noise_std is not None else None
            dots: dict[str, Any] = {"markersize": 6, "zorder": 3} if few else {"markersize": 3, "zorder": 1}
            dots["color"] = colour if several else "0.35"
            ax.errorbar(x, given.data[entries], bars, fmt=".", linewidth=0.8, label="" if several else "data", **dots)
            name = ", ".join(filter(None, [panel.title * (len(panels) > 1), name])) or "model"
            # A curve needs places that differ, or enough entries to be one.
            is_curve = (panel.has_places or len(x) > FEW) and len(x) > 1 and bool(np.diff(x).all())
            style: dict[str, Any] = (
                {"linewidth": 1.2} if is_curve else {"linestyle": "", "marker": "_", "markersize": 12}
            )
            ax.plot(x, given.mean[entries], color=colour, label=name if count < FEW else "", **style)
            if band:
                limits = x, given.low[entries], given.high[entries]
                shade: dict[str, Any] = {"color": colour, "alpha": 0.25, "label": "" if count else band}
                ax.fill_between(*limits, linewidth=0, **shade) if is_curve else ax.vlines(*limits, linewidth=7, **shade)
        ax.set_ylabel(panels[0].title or "data" if len(panels) == 1 else "data")
        ax.legend(fontsize="small")
        _label(ax, panels)

    def draw_residuals(self, ax: Axes, panels: list[Panel]) -> None:
        given, noise = self.prediction, self.prediction.noise_std
        residuals = (given.data - given.mean) / (1.0 if noise is None else noise)
        for count, (_, entries) in enumerate(one for panel in panels for one in panel.series):
            ax.plot(
                self.x[entries], residuals[entries], ".", color=f"C{count}", markersize=3 if len(entries) > _MANY else 6
            )
        ax.axhline(0.0, color="0.3", linewidth=0.8)
        ax.set_ylabel("data less model" + ", over the noise" * (noise is not None))
        if noise is not None:
            ax.axhspan(-INTERVAL, INTERVAL, color="C0", alpha=0.1, linewidth=0)
        _label(ax, panels)


def fit(solution: Solution | Samples, *, grid: ArrayLike | None = None, ax: Any = None) -> Figure:
    """Draw the data with their noise and the model's mean output, and beside them the residuals over the noise.

    Each data set gets a row. For `Samples`, a band holds 95% of the model's outputs.

    Parameters
    ----------
    solution : Solution or Samples
    grid : array, optional
        The place of each row of the data, such as its time. The default is the data's own index, if that holds numbers
        or dates. Each column of the data is a curve of its own. For several data sets it may be a list or a dict.
    ax : matplotlib axes, optional
        Two for each data set, or two for them all.
    """
    data, is_sampled = Data.of(solution.prediction, grid), isinstance(solution, Samples)
    rows = [data.panels] if ax is not None and np.size(ax) == 2 else [[panel] for panel in data.panels]
    figure, axes = canvas(ax, len(rows), 2)
    for panels, fit_ax, residual_ax in zip(rows, axes[::2], axes[1::2], strict=True):
        data.draw(fit_ax, panels, "95% interval" if is_sampled else None)
        data.draw_residuals(residual_ax, panels)
    title = "Prediction" if is_sampled else "Fit"
    if isinstance(solution, Solution) and solution.chi_square is not None:
        title += f": χ² = {solution.chi_square:.4g}, {solution.degrees_of_freedom} degrees of freedom"
    axes[0].set_title(title)
    axes[1].set_title("Residuals")
    return figure


def bare(grid: Any) -> Given:
    """A grid is drawn in its own unit."""
    return replace(read(grid, "grid"), unit=None)


def _grids(grid: Any, layout: Layout | None, count: int) -> list[tuple[Array, str] | None]:
    """Return each data set's places, and their name."""
    grids = [grid] * count
    if (
        layout is not None
        and layout.kind != "array"
        and (isinstance(grid, Mapping) or (is_sequence(grid) and np.ndim(grid[0])))
    ):
        try:
            grids = [grid[part.key] for part in layout.parts]
        except LookupError:
            raise ValueError("grid must have an item for each data set.") from None
    return [
        None if one is None else (take(bare(one), "grid").ravel(), str(getattr(one, "name", None) or ""))
        for one in grids
    ]


def _label(ax: Axes, panels: list[Panel]) -> None:
    ax.set_xlabel(", ".join(dict.fromkeys(panel.xlabel for panel in panels)))
    if all(panel.is_dated for panel in panels):
        ax.xaxis.set_major_locator(locator := AutoDateLocator(maxticks=7))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    elif not any(panel.has_places for panel in panels):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
