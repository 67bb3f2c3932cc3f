"""Measure the table and redraw the diagrams of docs/choosing.md.

Run ``python validation/choosing.py`` on an idle machine. It prints the table as Markdown.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import pyplot
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import enkf_dae as ek
from enkf_dae import plots
from enkf_dae.studies import Report, work_precision

FIGURES = Path(__file__).resolve().parents[1] / "docs" / "figures"
METHODS = ["ida", "dop853", "imex", "assimulo-ida", "radau5"]
FORMULATIONS = ["index1", "unstabilized", "index2", "ggl"]
RTOLS, TABLE_RTOL = [1e-4, 1e-6, 1e-8], 1e-6
NOISE, MAX_SECONDS = 0.01, 5.0


def study(members: int, dimension: int, t_final: float, *, hidden: bool = False, **options: Any) -> Report:
    """Compare methods on the paper's convex problem. If `hidden`, its matrix is given as a function."""
    setup = ek.problems.elliptic("convex", members=members, dimension=dimension, noise_std=NOISE)
    problem = setup.problem
    if hidden:
        problem = ek.Problem(problem.forward.dot, problem.data, noise_std=NOISE, constraint=problem.constraints)
    options = {"methods": METHODS, "max_seconds": MAX_SECONDS} | options
    return work_precision(problem, setup.ensemble, t_final, **options)


def two_panels() -> tuple[Figure, Any]:
    return pyplot.subplots(1, 2, figsize=(9.6, 4.0), layout="constrained")


def save(figure: Figure, path: Path, columns: int) -> None:
    """Write the figure with the first panel's legend below both."""
    entries = figure.axes[0].get_legend_handles_labels()
    for ax in figure.axes:
        ax.legend().remove()
    figure.legend(*entries, loc="outside lower center", ncols=columns, frameon=False)
    figure.savefig(path, dpi=85)
    pyplot.close(figure)


def draw_diagram(report: Report, path: Path) -> None:
    figure, axes = two_panels()
    for ax, cost in zip(axes, ("seconds", "residuals"), strict=True):
        plots.work_precision(report, error="state_error_path", cost=cost, ax=ax)
    save(figure, path, 3)


def draw_formulations(report: Report, path: Path) -> None:
    figure, axes = two_panels()
    plots.drift(report, ax=axes[0])
    plots.step_sizes(report, ax=axes[1])
    save(figure, path, 4)


def table_rows(flow: str, report: Report) -> list[list[str]]:
    runs = [run for run in report["runs"] if run["rtol"] == TABLE_RTOL or run["step_factor"] == 1]
    return [[flow, f"`{run['method']}`", *cells(run)] for run in runs]


def cells(run: dict[str, Any]) -> list[str]:
    if run["status"] != "finished":
        reached = "" if run["t_reached"] is None else f" at t = {run['t_reached']:.2g}"
        return [run["status"] + reached, *[""] * 6]
    unresolved = (run["unresolved"] or "").split()
    errors = [f"{run[name]:.0e}" + "?" * (name in unresolved) for name in ("state_error_path", "multiplier_error_path")]
    counts = [f"{run[name]:,}" for name in ("steps", "residuals", "forward_evaluations")]
    return [*errors, f"{run['drift_path']:.0e}", *counts, f"{run['seconds']:.2g}"]


def print_table(reports: dict[str, Report]) -> None:
    header = ["Case", "Method", "State", "Multipliers", "Drift", "Steps", "Residuals", "Model runs", "Seconds"]
    rows = [row for flow, report in reports.items() for row in table_rows(flow, report)]
    for row in [header, ["---"] * len(header), *rows]:
        print(f"| {' | '.join(row)} |")
    print("\nThe references, with their estimated state errors along the path:\n")
    for flow, report in reports.items():
        facts = report.summary
        print(
            f"- {flow}: `{facts['reference']}`, checked by `{facts['reference_checked_by']}`, "
            f"{facts['reference_state_error_path']:.0e}."
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figures", type=Path, default=FIGURES, help="folder for the diagrams")
    folder = parser.parse_args().figures
    folder.mkdir(parents=True, exist_ok=True)
    matplotlib.use("agg")
    with threadpool_limits(1):
        reports = {
            "Plain": study(6, 16, 10.0, rtols=RTOLS),
            "Stiff": study(6, 16, 30.0, inflation=0.1, rtols=RTOLS, step_factors=1, reference_rtol=1e-10),
            "Callable": study(6, 16, 10.0, hidden=True, methods=["ida", "dop853"], rtols=TABLE_RTOL),
            "Large": study(160, 256, 10.0, rtols=TABLE_RTOL, step_factors=1, reference_rtol=1e-8),
        }
        forms = {name: ek.IDA(formulation=name) for name in FORMULATIONS}
        formulations = study(6, 16, 1e4, methods=forms, rtols=TABLE_RTOL, repeats=1)
    draw_diagram(reports["Plain"], folder / "choosing-plain.png")
    draw_diagram(reports["Stiff"], folder / "choosing-stiff.png")
    draw_formulations(formulations, folder / "choosing-formulations.png")
    print_table(reports | {"Long": formulations})


if __name__ == "__main__":
    main()
