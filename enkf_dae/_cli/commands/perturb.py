"""``enkf-dae perturb``: perturbation studies."""

import runpy
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from ..._basics.run_checks import DEFAULT_RTOL, FORMULATIONS
from ..._flow.ensemble_dae import EnsembleDAE
from ..._solve.stepping.fixed import has_fixed_steps
from ..._solve.stepping.registry import METHODS, takes_dae
from ...studies._perturbation.gronwall import GronwallBounds
from ...studies._perturbation.index import run_sweep
from ...studies._perturbation.solve import Perturbed, dae_method
from ...studies._shared.linearized import NotAvailable
from ..cases import Case, case_options
from ..command import Command
from ..output import Folder, begin_stage, out_option, summarize

if TYPE_CHECKING:
    from ...studies import Report

_NAMES = ("delta1", "delta2", "start")
#: Enough for a smooth curve.
_SAVED_TIMES = 101
#: Far below the smallest amplitude of the sweep.
_RTOL = 1e-8
#: The frequencies must be fast beside the flow, so a file's run is cut to this many initial time scales.
_TIME_SCALES = 50
#: The index is a local property, and each step of a black box costs many runs, so its sweep is this brief.
_BRIEF_TIME_SCALES = 0.05
#: It has the fewest frequencies that show a power law.
_BRIEF_PERIODS = (1, 2, 4)


@click.command(cls=Command)
@case_options(members=12, dimension=16, t_final=0.01, cut=f", up to {_TIME_SCALES} initial time scales")
@click.option(
    "--formulation",
    "formulations",
    type=click.Choice(FORMULATIONS),
    multiple=True,
    default=("index1", "index2"),
    show_default=True,
    help="A formulation to perturb; may be repeated.",
)
@click.option(
    "--amplitude",
    "amplitudes",
    type=float,
    multiple=True,
    help="An amplitude relative to the spread; give three or more.  [default: 1e-4, 1e-3, 1e-2]",
)
@click.option(
    "--frequency",
    "frequencies",
    type=float,
    multiple=True,
    help="An angular frequency; give three or more.  [default: 4, 8, 16 and 32 periods in the run]",
)
@click.option(
    "--perturbation",
    "script",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A Python file, which is run, that defines delta1(t), delta2(t) or start. It replaces the sweep.",
)
@click.option(
    "--method",
    type=click.Choice([name for name, make in METHODS.items() if takes_dae(make()) and not has_fixed_steps(make())]),
    default="ida",
    show_default=True,
)
@click.option("--rtol", type=float, help=f"[default: {_RTOL:g}; {DEFAULT_RTOL:g} in a brief sweep]")
@out_option("enkf-dae-perturb")
def perturb(
    case: Case,
    formulations: tuple[str, ...],
    amplitudes: tuple[float, ...],
    frequencies: tuple[float, ...],
    script: Path | None,
    method: str,
    rtol: float | None,
    out: Path,
) -> None:
    """Measure the perturbation index, and compare errors with the paper's Gronwall bound.

    Each equation is perturbed by a sine, over a range of amplitudes and frequencies. The bound is then
    evaluated for the middle amplitude at the lowest frequency, or for your own perturbation. It is left
    out, with a warning, for a system of more than 1,500 unknowns.

    For a model that is a function, the sweep is brief unless --t-final or --frequency is given: it has 1, 2
    and 4 periods in a twentieth of the initial time scale.
    """
    grids: dict[str, Any] = {
        name: grid for name, grid in (("amplitudes", amplitudes), ("frequencies", frequencies)) if grid
    }
    if script is not None and grids:
        raise ValueError("--perturbation replaces the sweep, so it takes no --amplitude or --frequency.")
    given = None if script is None else _read(script)
    brief = case.may_shorten and not (case.problem.is_linear or frequencies or script)
    if case.may_shorten:
        case = _shortened(case, _BRIEF_TIME_SCALES if brief else _TIME_SCALES)
    if brief:
        grids["frequencies"] = 2 * np.pi * np.array(_BRIEF_PERIODS) / case.t_final
    if rtol is None:
        rtol = DEFAULT_RTOL if brief else _RTOL
    folder, names = Folder(out), list(dict.fromkeys(formulations))
    options: dict[str, Any] = {"method": method, "rtol": rtol}
    if given is None:
        perturbations = _sweep(case, names, {**options, **grids}, folder)
    else:
        perturbations = dict.fromkeys(names, given)
        for name in names:
            _solve(case, name, {**options, **case.flow, **given}, folder)
    systems = [
        Perturbed(case.problem, case.ensemble, dae_method(method, name), case.flow, **perturbation)
        for name, perturbation in perturbations.items()
    ]
    bounds = GronwallBounds(systems, case.t_final, None, rtol)
    for index, name in enumerate(perturbations):
        _bound(bounds, index, name, folder)
    folder.announce()


def _shortened(case: Case, time_scales: float) -> Case:
    longest = time_scales * EnsembleDAE(case.problem, case.ensemble, **case.flow).tau
    if longest < case.t_final:
        click.echo(f"Note: the study ends at t = {longest:.3g}. Choose another time with --t-final.", err=True)
    return replace(case, t_final=min(case.t_final, longest))


def _read(script: Path) -> dict[str, Any]:
    defined = runpy.run_path(str(script))
    given = {name: defined[name] for name in _NAMES if defined.get(name) is not None}
    if not given:
        raise ValueError(f"{script} defines none of {', '.join(_NAMES)}.")
    return given


def _sweep(case: Case, names: list[str], options: dict[str, Any], folder: Folder) -> dict[str, dict[str, Any]]:
    """Run the sweep, and return the perturbation of each formulation that the bound is evaluated for."""
    from ... import plots

    begin_stage(f"Sweeping amplitude and frequency for {', '.join(names)}")
    report, typical = run_sweep(
        case.problem,
        case.ensemble,
        case.t_final,
        formulations=names,
        executor=case.executor,
        options=case.flow,
        **options,
    )
    _show(report, "sweep", folder)
    folder.figure("sweep", plots.perturbation_index(report))
    return typical


def _solve(case: Case, name: str, options: dict[str, Any], folder: Folder) -> None:
    from ... import studies

    times = np.linspace(0.0, case.t_final, _SAVED_TIMES)
    run = studies.solve_perturbed(case.problem, case.ensemble, case.t_final, formulation=name, t_eval=times, **options)
    click.echo(f"Perturbed run, {name}")
    summarize(run)
    click.echo()
    run.save(folder.file(f"solution-{name}.npz"))


def _bound(bounds: GronwallBounds, index: int, name: str, folder: Folder) -> None:
    from ... import plots

    try:
        report = bounds.report(index)
    except NotAvailable as error:
        click.echo(f"Warning: the bound for {name} is left out. {error}", err=True)
        return
    _show(report, f"gronwall-{name}", folder)
    folder.figure(f"gronwall-{name}", plots.gronwall_bound(report))


def _show(report: "Report", name: str, folder: Folder) -> None:
    click.echo(f"{report}\n")
    folder.report(name, report)
