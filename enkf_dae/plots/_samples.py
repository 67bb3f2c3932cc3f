"""Figures of samples: a corner plot of a few unknowns, and maps of a field."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from .._basics import Array, checks, for_figure, name_of, unknowns_axis
from .._basics.intake.axes import Axis
from .._results.samples import Samples
from .._results.solution import Solution
from ._data import FEW, bare
from ._style import canvas

#: Each panel of a corner plot is this many inches wide.
_PANEL = 1.7
#: More dots than this only make the file large.
_MOST_DOTS = 3000


def corner(
    samples: Samples, *, unknowns: Sequence[int | str] | None = None, truth: ArrayLike | None = None, ax: Any = None
) -> Figure:
    """Draw each unknown's histogram with its 95% interval, and below those the samples of each pair.

    Parameters
    ----------
    samples : Samples
    unknowns : list of int or str, optional
        Those to draw, by place or by name. It is needed beyond twelve.
    truth : (d,) array, optional
    ax : n × n matplotlib axes, optional
    """
    if not isinstance(samples, Samples):
        raise TypeError(f"samples must be the result of sample, not {type(samples).__name__}.")
    (low, high), u = samples.interval(), samples.samples
    names = [name_of(samples.names, i) for i in range(u.shape[1])]
    chosen = list(range(len(names))) if unknowns is None else [_place(one, names) for one in unknowns]
    if not 0 < (count := len(chosen)) <= FEW:
        raise ValueError(
            f"A corner plot has 1 to {FEW} unknowns, not {count}. Choose some with unknowns=, or use field."
        )
    true = None if truth is None else checks.vector(truth, "truth", len(names), along=unknowns_axis(samples.names))
    figure, axes = canvas(ax, count, count)
    if ax is None:
        figure.set_size_inches(1.2 + _PANEL * count, 1.0 + _PANEL * count)
    for place, panel in enumerate(axes):
        row, column = divmod(place, count)
        i, k = chosen[column], chosen[row]
        panel.grid(False)
        if column > row:
            panel.set_axis_off()
            continue
        if row == column:
            panel.hist(u[:, i], min(40, int(np.sqrt(len(u))) + 1) if high[i] > low[i] else 1, color="C0", alpha=0.6)
            panel.axvspan(low[i], high[i], color="C0", alpha=0.12, linewidth=0)
            panel.set_title(f"{for_figure(names[i])}: {low[i]:.3g} to {high[i]:.3g}", fontsize="small")
            panel.set_yticks([])
        else:
            panel.plot(*u[:_MOST_DOTS, [i, k]].T, ".", color="C0", markersize=2, alpha=0.3, rasterized=True)
            panel.set_ylabel("" if column else for_figure(names[k]))
            panel.yaxis.set_major_locator(MaxNLocator(3))
            panel.sharex(axes[column * (count + 1)])
        if true is not None:
            panel.axvline(true[i], color="C1", linewidth=1.0)
            if row != column:
                panel.axhline(true[k], color="C1", linewidth=1.0)
        panel.xaxis.set_major_locator(MaxNLocator(3))
        panel.set_xlabel(for_figure(names[i]) if row == count - 1 else "")
        panel.tick_params(labelsize="small", labelbottom=row == count - 1, labelleft=not column)
    return figure


def field(result: Samples | Solution, grid: ArrayLike, *, truth: ArrayLike | None = None, ax: Any = None) -> Figure:
    """Draw maps of the mean and the standard deviation of the samples, or of a solution's last ensemble.

    Parameters
    ----------
    result : Samples or Solution
    grid : (d, 2) array, or (rows, columns)
        The coordinates of each unknown, or the shape of an image that the unknowns fill by rows.
    truth : (d,) array, optional
        It gets a map on the scale of the mean.
    ax : two matplotlib axes, or three with `truth`, optional
    """
    members = result.ensemble[-1] if isinstance(result, Solution) else result.samples
    maps = {"Mean": result.mean[-1] if isinstance(result, Solution) else result.mean}
    unknowns = unknowns_axis(result.names)
    x, y = _coordinates(
        checks.finite_array(given := bare(grid), "grid", [unknowns, Axis()] if given.ndim == 2 else ()),
        members.shape[1],
    ).T
    if truth is not None:
        maps = {"Truth": checks.vector(truth, "truth", len(x), along=unknowns)} | maps
    shared = {"vmin": min(map(np.min, maps.values())), "vmax": max(map(np.max, maps.values()))}
    styles: list[dict[str, Any]] = [shared] * len(maps) + [{"vmin": 0.0, "cmap": "magma"}]
    maps["Standard deviation"] = members.std(axis=0)
    figure, axes = canvas(ax, 1, len(maps))
    (columns, across), (rows, up) = (np.unique(part, return_inverse=True) for part in (x, y))
    for panel, (title, values), style in zip(axes, maps.items(), styles, strict=True):
        if len(columns) * len(rows) <= 2 * len(x):
            image = np.full((len(rows), len(columns)), np.nan)
            image[up, across] = values
            drawn: Any = panel.pcolormesh(columns, rows, image, shading="nearest", rasterized=True, **style)
        else:
            drawn = panel.tripcolor(x, y, values, shading="gouraud", rasterized=True, **style)
        figure.colorbar(drawn, ax=panel)
        panel.set(title=title, xlabel="x", ylabel="y", aspect="equal")
        panel.grid(False)
    return figure


def _place(unknown: int | str, names: list[str]) -> int:
    if isinstance(unknown, str):
        return names.index(checks.choice(unknown, "Each of unknowns", names))
    if (place := checks.integer(unknown, "Each of unknowns", 0)) >= len(names):
        raise ValueError(f"There is no unknown {place}: there are {len(names)}, counted from zero.")
    return place


def _coordinates(grid: Array, size: int) -> Array:
    if grid.shape == (2,) and grid.prod() == size:
        return np.indices(tuple(grid.astype(int))).reshape(2, -1).T[:, ::-1].astype(float)
    if grid.shape != (size, 2):
        raise ValueError(f"grid must have shape {(size, 2)}, or be the rows and columns of {size:,} cells.")
    return grid
