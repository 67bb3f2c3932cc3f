"""Write results, tables and figures into a command's output folder."""

import os
import re
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from .._basics import Stats
from .._files.digits import held
from .._results.samples import Samples
from .._results.solution import Solution, has_inequality_multipliers
from .publishing import Publisher

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..studies import Report

#: The figures that `Folder.solution_figures` writes.
FIGURES = ("estimate", "history", "fit")
#: And those that `Folder.samples_figures` may.
SAMPLES_FIGURES = ("estimate", "fit", "corner", "field")
RESULT = "result.npz"
#: Users have files of these names too, so one is replaced only if we wrote it.
_ORDINARY = ("fit", "samples", "intervals", "field", "corner")
#: A corner plot of more unknowns takes too long to draw unasked.
_CORNER = 8
#: A long vector is shown by this many entries at each end.
_EDGE = 3
_INPUTS, _FORMATS, _DPI = "enkf_dae.inputs", "enkf_dae.formats", "enkf_dae.dpi"
#: Sharp on a screen.
_SCREEN_DPI = 110
#: From where text can no longer be drawn to where a bitmap takes about a gigabyte.
_DPI_RANGE = (20, 1200)


def protect(inputs: Iterable[Path]) -> None:
    """Note files that the current command has read, and so must never write."""
    click.get_current_context().meta.setdefault(_INPUTS, []).extend(inputs)


def tell(notes: Iterable[str]) -> None:
    """Say what was read from files, or written."""
    for note in dict.fromkeys(notes):
        click.echo(note)


def refuse_input(path: Path, cure: str) -> None:
    """Raise if writing `path` would destroy a protected file, under any of its names."""
    context = click.get_current_context(silent=True)
    inputs = [] if context is None else context.meta.get(_INPUTS, [])
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise ValueError(f"{path} is an input, and would be overwritten. {cure}")


def absolute(context: click.Context, parameter: click.Parameter, path: Path | None) -> Path | None:
    """Fix an option's path at once, since a user's model may change the working directory."""
    return None if path is None else path.absolute()


def out_option(default: str) -> Any:
    """Return the decorator for ``--out``, and for the figures' ``--format`` and ``--dpi``, which `Folder` reads."""

    def keep(key: str) -> dict[str, Any]:
        return {
            "expose_value": False,
            "show_default": True,
            "callback": lambda context, _, value: context.meta.update({key: value}),
        }

    formats = click.option(
        "--format",
        type=click.Choice(["png", "pdf", "svg"], case_sensitive=False),
        multiple=True,
        default=("png",),
        help="The figures' file format; may be repeated.",
        **keep(_FORMATS),
    )
    dpi = click.option(
        "--dpi", type=click.IntRange(*_DPI_RANGE), default=_SCREEN_DPI, help="The figures' dots per inch.", **keep(_DPI)
    )
    out = click.option(
        "--out",
        type=click.Path(file_okay=False, path_type=Path),
        default=default,
        callback=absolute,
        show_default=True,
        help="Folder for the results.",
    )
    return lambda command: out(formats(dpi(command)))


class Folder:
    """An output folder. Make it before the work starts, so that a bad path costs nothing.

    Its files stay as they are until they are published.
    """

    def __init__(self, path: Path) -> None:
        path.mkdir(parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise PermissionError(f"The folder {path} cannot be written to. Choose another with --out.")
        context = click.get_current_context()
        self._path, self._publisher, chosen = path, Publisher(path, context.command.name or ""), context.meta
        context.call_on_close(self._close)
        self._formats, self._dpi = dict.fromkeys(chosen[_FORMATS]), chosen[_DPI]

    def figure_files(self, *names: str) -> list[str]:
        """Return the names of the files that these figures are written to."""
        return [f"{name}.{suffix}" for name in names for suffix in self._formats]

    def check(self, *names: str) -> None:
        """Raise unless these files can be written without loss of an input."""
        for path in map(self._path.joinpath, names):
            refuse_input(path, "Choose another folder with --out.")
            if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
                raise PermissionError(f"{path} cannot be replaced. Choose another folder with --out.")
            if path.exists() and path.stem in _ORDINARY and not self._publisher.has_written(path.name):
                raise FileExistsError(f"{path} is not ours to replace. Move it, or choose another folder with --out.")

    def file(self, name: str) -> Path:
        """Return the path of a file that is about to be written."""
        self.check(name)
        return self._publisher.aside(name)

    def figure(self, name: str, figure: "Figure") -> None:
        from matplotlib import pyplot

        for file in self.figure_files(name):
            figure.savefig(self.file(file), dpi=self._dpi)
        pyplot.close(figure)

    def report(self, name: str, report: "Report") -> None:
        """Write a study as one JSON file, and a CSV file for each table."""
        report.to_json(self.file(f"{name}.json"))
        for table in report.tables:
            report.to_csv(self.file(f"{name}-{table}.csv"), table)

    def solution_figures(self, solution: Solution, truth: Any = None, grid: Any = None) -> None:
        from .. import plots

        figures = {
            "estimate": plots.estimate(solution, truth=truth, grid=grid),
            "history": plots.history(solution, truth=truth),
        }
        if solution.standard_errors is not None:
            figures["fit"] = plots.fit(solution)
        for name, figure in figures.items():
            if not solution.success:
                figure.suptitle(f"Unfinished run: {solution.status} at t = {solution.t[-1]:.6g}", color="C3")
            self.figure(name, figure)

    def samples_figures(self, post: Samples, truth: Any = None, grid: Any = None) -> None:
        from .. import plots

        if not len(post.samples):
            return
        figures = {"fit": plots.fit(post)}
        if np.ndim(grid) == 2:
            figures["field"] = plots.field(post, grid, truth=truth)
        else:
            figures["estimate"] = plots.estimate(post, truth=truth, grid=grid)
        if post.samples.shape[1] <= _CORNER:
            figures["corner"] = plots.corner(post, truth=truth)
        for name, figure in figures.items():
            if post.converged is False or post.status != "finished":
                figure.suptitle("Not converged", color="C3")
            self.figure(name, figure)

    def announce(self, *spared: Path | None) -> None:
        """Publish the files, and say so."""
        tell(self.publish(*spared))

    def publish(self, *spared: Path | None) -> list[str]:
        """Return what is to be said about it. Inputs, and the `spared` files, do not count as stale."""
        inputs = click.get_current_context().meta.get(_INPUTS, [])
        removed, left = self._publisher.publish({path.resolve() for path in [*inputs, *spared] if path})
        place = self._path.relative_to(Path.cwd()) if self._path.is_relative_to(Path.cwd()) else self._path
        return [
            f"Wrote {', '.join(self._publisher.names)} in {place}",
            *[f"Removed {', '.join(removed)}, of an earlier run"] * bool(removed),
            *[f"Not of this run, and left as they are: {', '.join(left)}"] * bool(left),
        ]

    def _close(self) -> None:
        if (kept := self._publisher.close(RESULT)) is not None:
            click.echo(f"The folder is as it was. The new result could not be published, and is in {kept}", err=True)


def summarize(solution: Solution) -> None:
    """Print what a run found, how far that can be trusted, how it ended and what it cost."""
    stats, message = solution.stats, solution.message
    click.echo("Converged" if solution.converged else "Not converged")
    if solution.names is not None:
        click.echo(f"  unknowns        {_listed(list(solution.names))}")
    click.echo(f"  {'estimate' if solution.success else 'best so far':<16}{_listed(_estimate(solution))}")
    if solution.error is not None:
        click.echo(f"  error at most   {_listed([f'{held(*pair)[1]:g}' for pair in _verified(solution)])}")
    if solution.standard_errors is not None:
        click.echo(f"  standard errors {_listed([f'{value:.3g}' for value in solution.standard_errors])}")
        click.echo(f"  chi-square      {solution.chi_square:.4g}, for {solution.degrees_of_freedom} degrees of freedom")
    if solution.noise_scale is not None:
        click.echo(f"  noise           {solution.noise_scale:.3g} times that stated")
    is_search = solution.options["method"] == "minimize"
    _tell_ending(solution, re.sub(r" \(t = \S+\)", "", message, count=1) if is_search else message)
    click.echo(f"  misfit          {solution.misfit[0]:.6g} -> {solution.misfit[-1]:.6g}")
    if not is_search:
        click.echo(f"  spread          {solution.spread[0]:.6g} -> {solution.spread[-1]:.6g}")
    if has_inequality_multipliers(solution):
        where = "at the estimate" if is_search else "on a member, on average"
        click.echo(f"  inequalities    {solution.history.active_inequalities[-1]:.3g} act {where}")
    steps = f"{stats.steps:,} steps, " + f"{stats.residuals:,} residuals, " * (not is_search)
    click.echo(f"  work            {solution.options['method']}: {steps}{_cost(stats)}")
    if "local_rtol" in solution.options:
        click.echo(f"  rtol            {solution.options['rtol']:g}, locally {local_tolerance(solution.options)}")


def summarize_samples(post: Samples) -> None:
    click.echo({True: "Converged", False: "Not converged", None: "Approximate"}[post.converged])
    if post.names is not None:
        click.echo(f"  unknowns        {_listed(list(post.names))}")
    rows = {"effective size": post.effective_size, "R-hat": post.r_hat}
    if len(post.samples):
        rows = dict(zip(("mean", "2.5%", "97.5%"), (post.mean, *post.interval()), strict=True)) | rows
        for (name, values), form in zip(rows.items(), (".6g", ".6g", ".6g", ".0f", ".3f"), strict=True):
            if values is not None:
                click.echo(f"  {name:<16}{_listed([format(value, form) for value in values])}")
        if post.noise_scale is not None:
            click.echo(f"  noise           {np.median(post.noise_scale):.3g} times that stated")
    _tell_ending(post, post.message)
    click.echo(f"  work            {post.options['method']}: {len(post.samples):,} samples, {_cost(post.stats)}")


def _tell_ending(result: Solution | Samples, message: str) -> None:
    for warning in result.warnings:
        click.echo(f"  warning         {warning}")
        message = message.replace(f" {warning}", "")
    click.echo(f"{result.status}: {message}")


def _cost(stats: Stats) -> str:
    return f"{stats.forward_evaluations:,} forward evaluations, {stats.seconds:.2f} s"


def _verified(solution: Solution) -> list[tuple[float, float]]:
    assert solution.error is not None
    return list(zip(solution.estimate.tolist(), solution.error[-1].tolist(), strict=True))


def _estimate(solution: Solution) -> list[str]:
    if solution.error is None:
        return [f"{value:.6g}" for value in solution.estimate]
    return [held(*pair)[0] for pair in _verified(solution)]


def _listed(texts: list[str]) -> str:
    shown = texts if len(texts) <= 2 * _EDGE + 2 else [*texts[:_EDGE], "...", *texts[-_EDGE:]]
    return f"[{' '.join(shown)}]"


def verify_option(command: Any) -> Any:
    meaning = "Measure the error by a second run, and print only the digits that hold."
    return click.option("--verify", is_flag=True, help=meaning)(command)


def local_tolerance(facts: Mapping[str, Any]) -> str | None:
    """Return the relative tolerance that the integrator was given: the first, and the last if that differs."""
    first, last = facts["local_rtol"], facts["final_local_rtol"]
    return None if first is None else f"{first:.2g}" if first == last else f"{first:.2g} to {last:.2g}"


def begin_stage(text: str) -> None:
    """Tell someone at a terminal what the command is about to spend time on."""
    if sys.stderr.isatty():
        click.echo(f"{text} ...", err=True)
