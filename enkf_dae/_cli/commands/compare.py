"""``enkf-dae compare``: work-precision diagrams of the integrators."""

from pathlib import Path
from typing import Any

import click

from ..._solve.stepping.registry import METHODS
from ...studies._compare.reference import ERRORS, is_unresolved
from ...studies._compare.trials import DEFAULT_METHODS
from ...studies._compare.work_precision import COSTS, DRIFTS, work_precision
from ...studies._shared.table import Report, Table
from ..cases import Case, case_options
from ..command import Command
from ..methods import read_method, reference_options, seconds_option
from ..output import Folder, begin_stage, local_tolerance, out_option

_TABLES = ("compare.json", *(f"compare-{table}.csv" for table in ("runs", "orders", "path", "steps")))
_FIGURES = ("work-precision", "errors", "costs", "drift", "step-sizes")
_PRINTED = {
    "state_error": "state",
    "state_error_path": "on path",
    "multiplier_error": "multiplier",
    "drift_path": "max drift",
}


def _repeated(flag: str, name: str, kind: Any, metavar: str, meaning: str) -> Any:
    return click.option(flag, name, type=kind, multiple=True, metavar=metavar, help=meaning)


@click.command(cls=Command)
@case_options(members=5, dimension=16, t_final=1.0)
@_repeated(
    "--method",
    "methods",
    str,
    "METHOD",
    f"One of {', '.join(METHODS)}, with any options after a colon, as in ida:formulation=index2,max_order=2. "
    f"Repeat it for several.  [default: {', '.join(DEFAULT_METHODS)}, and ida in each formulation]",
)
@_repeated("--rtol", "rtols", float, "TOL", "A tolerance. Repeat it for several.  [default: 1e-3, 1e-4, ..., 1e-7]")
@_repeated(
    "--step-factor",
    "step_factors",
    float,
    "F",
    "A factor on fixed steps. Repeat it for several.  [default: 4, 2, ..., 1/4; for imex 1, 1/4, 1/16, 1/64]",
)
@reference_options("least rtol / 1000, at most 1e-10")
@click.option("--repeats", type=int, default=3, show_default=True, metavar="N", help="Report the best of N times.")
@seconds_option("--max-seconds", 10.0, "Abandon a run after this long.")
@click.option(
    "--cost",
    type=click.Choice(COSTS),
    default="seconds",
    metavar="NAME",
    help=f"The cost to draw each error against: {', '.join(COSTS)}.  [default: seconds]",
)
@out_option("enkf-dae-compare")
def compare(
    case: Case,
    methods: tuple[str, ...],
    rtols: tuple[float, ...],
    step_factors: tuple[float, ...],
    reference: tuple[str, str] | None,
    cost: str,
    out: Path,
    **options: Any,
) -> None:
    """Compare the integrators' errors and costs, against a reference whose own error is estimated.

    A run that fails, is refused or takes too long is listed with its reason. With workers, runs slow
    each other down, so measure times for publication without them.
    """
    options["methods"] = [read_method(text) for text in methods] or None
    options["reference"] = reference and [read_method(text) for text in reference]
    folder = Folder(out)
    folder.check(*_TABLES, *folder.figure_files(*_FIGURES))
    options |= {"rtols": rtols or None, "step_factors": step_factors or None, "executor": case.executor}
    begin_stage("Computing the reference, and then each run")
    report = work_precision(case.problem, case.ensemble, case.t_final, **case.flow, **options)
    folder.report("compare", report)
    _print(case.name, report)
    _draw(folder, report, cost)
    folder.announce()
    if not report["runs"].where(status="finished"):
        raise click.ClickException("No run finished, so there is nothing to compare.")


def _print(name: str, report: Report) -> None:
    runs, orders = report["runs"], report["orders"].where(error="state_error_path")
    click.echo(Report(f"{report.title}: {name}", report.summary, {"runs": Table(map(_brief, runs))}))
    if any(is_unresolved(run, error) for run in runs for error in _PRINTED):
        click.echo("? marks an error too near the reference's own to trust.")
    click.echo(f"\nObserved order of the state error along the path\n{Table(_without(row, 'error') for row in orders)}")
    reasons: dict[tuple[str, str], list[str]] = {}
    for run in runs:
        if run["reason"]:
            reasons.setdefault((run["method"], run["reason"]), []).append(_setting(run))
    click.echo("\nRuns that did not finish" if reasons else "")
    for (method, reason), settings in reasons.items():
        click.echo(f"  {method}, {', '.join(settings)}: {reason}")


def _brief(run: dict[str, Any]) -> dict[str, Any]:
    errors = {
        title: None if run[name] is None else f"{run[name]:.1e}" + "?" * is_unresolved(run, name)
        for name, title in _PRINTED.items()
    }
    costs = {name: run[name] for name in ("seconds", "steps", "residuals")}
    setting = {"method": run["method"], "at": _setting(run), "local rtol": local_tolerance(run)}
    return {**setting, "status": run["status"], **errors, **costs, "halvings": None if run["rtol"] else run["halvings"]}


def _setting(run: dict[str, Any]) -> str:
    return f"step*{run['step_factor']:.3g}" if run["rtol"] is None else f"rtol {run['rtol']:g}"


def _without(row: dict[str, Any], column: str) -> dict[str, Any]:
    return {name: value for name, value in row.items() if name != column}


def _draw(folder: Folder, report: Report, cost: str) -> None:
    from ... import plots

    errors = ERRORS + DRIFTS
    counts = ("steps", "residuals", "jacobian_products", "forward_evaluations")
    folder.figure("work-precision", plots.work_precision(report, cost=cost))
    folder.figure("errors", _panels(report, [{"error": error, "cost": cost} for error in errors[::2] + errors[1::2]]))
    folder.figure("costs", _panels(report, [{"cost": count} for count in counts]))
    folder.figure("drift", plots.drift(report))
    folder.figure("step-sizes", plots.step_sizes(report))


def _panels(report: Report, panels: list[dict[str, str]]) -> Any:
    """Return two rows of work-precision diagrams, with one legend below them."""
    from ... import plots
    from ...plots._style import canvas

    figure, axes = canvas(None, 2, len(panels) // 2)
    for ax, choice in zip(axes, panels, strict=True):
        plots.work_precision(report, ax=ax, **choice)
        ax.legend().remove()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, fontsize="small")
    return figure
