"""``enkf-dae index``: index diagnostics."""

from pathlib import Path
from textwrap import shorten
from typing import Any

import click
import numpy as np

from ..._basics.run_checks import FORMULATIONS
from ..._results.loading import load
from ..._results.solution import Solution
from ..._solve.solve import solve
from ..._solve.stepping.registry import METHODS
from ...studies._shared.linearized import NotAvailable
from ...studies._shared.table import Report, Table
from ..cases import Case, case_options
from ..command import Command
from ..output import Folder, out_option

#: A run is examined at the start, and twice in each of this many decades.
_DECADES = 8
#: A longer text would make a table's row wrap in a terminal.
_WIDTH = 50


@click.command(cls=Command)
@case_options(members=12, dimension=16, t_final=100.0)
@click.option("--method", type=click.Choice(list(METHODS)), help="The integrator of the run.  [default: ida]")
@click.option(
    "--solution",
    "saved",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Examine this saved run of PROBLEM instead of making one.",
)
@click.option(
    "--formulation",
    "formulations",
    type=click.Choice(FORMULATIONS),
    multiple=True,
    help="A formulation to test; may be repeated.  [default: all]",
)
@out_option("enkf-dae-index")
def index(case: Case, method: str | None, saved: Path | None, formulations: tuple[str, ...], out: Path) -> None:
    """Examine the index-1 condition and the spectrum along a run, and the index and conditioning of each formulation.

    With inequalities it also lists each member's active rows, and tests strict complementarity.
    A run that fails is examined as far as it went. The rank test and the conditioning are those of the
    start. They and the spectrum are left out, with a warning, for a system of more than 1,500 unknowns.
    """
    from ... import plots, studies

    folder = Folder(out)
    solution = _run(case, method) if saved is None else _load(case, saved)
    report = studies.index_diagnostics(case.problem, solution, initial=case.ensemble)
    click.echo(f"{case.name}, by {solution.options['method']}. {solution.status}: {solution.message}\n\n{report}\n")
    if "inequalities" in report.tables:
        click.echo(f"Inequalities at the last state\n\n{_last_contacts(report)}\n")
    folder.report("diagnostics", report)
    folder.figure("diagnostics", plots.index_diagnostics(report))
    _spectrum(case, solution, folder)
    _formulations(case, formulations, {name: solution.options.get(name) for name in case.flow}, folder)
    folder.announce()


def _last_contacts(report: Report) -> Table:
    """Shorten the lists of rows, which the CSV file has in full."""
    rows = report["inequalities"].where(t=report["times"].rows[-1]["t"])
    return Table(
        {name: shorten(value, _WIDTH) if isinstance(value, str) else value for name, value in row.items()}
        for row in rows
    )


def _load(case: Case, path: Path) -> Solution:
    """Read a run, which must be one of this case."""
    context = click.get_current_context()
    for option in context.command.params:
        given = context.get_parameter_source(option.name or "") is click.core.ParameterSource.COMMANDLINE
        if given and option.opts[0] in ("--method", "--t-final", "--inflation"):
            raise ValueError(f"A saved run has its own settings; give --solution or {option.opts[0]}, not both.")
    solution = load(path)
    same_spread = np.isclose(solution.history.spread[0], case.ensemble.var(axis=0).sum(), rtol=1e-3, atol=0.0)
    if solution.ensemble.shape[1:] != case.ensemble.shape or not same_spread:
        raise ValueError(f"{path} did not start from the ensemble of {case.name}. Check PROBLEM and its options.")
    return solution


def _run(case: Case, method: str | None) -> Solution:
    times = case.t_final * np.append(0.0, np.logspace(-_DECADES, 0, 2 * _DECADES + 1))
    return solve(
        case.problem,
        case.ensemble,
        case.t_final,
        method=method,
        t_eval=times,
        **case.flow,
        executor=None if case.problem.is_linear else case.executor,
        on_failure="return",
    )


def _spectrum(case: Case, solution: Solution, folder: Folder) -> None:
    from ... import plots, studies

    try:
        report = studies.spectrum(case.problem, solution, initial=case.ensemble)
    except ValueError as error:
        click.echo(f"Warning: the spectrum is left out. {error}", err=True)
        return
    click.echo(f"{report.title}\n\n{report['times']}\n")
    folder.report("spectrum", report)
    folder.figure("spectrum", plots.spectrum(report))


def _formulations(case: Case, names: tuple[str, ...], flow: dict[str, Any], folder: Folder) -> None:
    from ... import plots, studies

    options: dict[str, Any] = {"formulations": names or None, "executor": case.executor, **flow}
    try:
        report = studies.differentiation_index(case.problem, case.ensemble, **options)
        click.echo(f"{report.title}\n\n{report['formulations']}\n")
        folder.report("differentiation", report)
        report = studies.step_conditioning(case.problem, case.ensemble, **options)
        click.echo(f"{report}\n")
        folder.report("conditioning", report)
        folder.figure("conditioning", plots.step_conditioning(report))
    except NotAvailable as error:
        click.echo(f"Warning: the remaining studies are left out. {error}", err=True)
