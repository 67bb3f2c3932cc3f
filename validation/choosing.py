"""Tabulate every method on the paper's convex problem, and redraw two diagrams of the manual.

Run ``python validation/choosing.py`` on an idle machine. It prints the tables as Markdown.

The problem has 6 members and 16 unknowns, up to t = 10; the stiff one has inflation 0.1, up to t = 30. "Callable" gives
the matrix as a function, "Large" has 160 members and 256 unknowns, and "Long" runs to t = 10,000. Errors are the
largest along the path.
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
DRAWN = ["ida", "dop853", "imex", "cvode", "lsoda", "radau5"]
WITH_ASSIMULO = ["radau5", "assimulo-ida", "assimulo-cvode", "odassl", "glimda", "rodasode", "radau5ode", "lsodar"]
EVERY = ["ida", "dop853", "imex", "cvode", "rk45", "radau", "bdf", "lsoda", *WITH_ASSIMULO]
FORMULATIONS = ["index1", "unstabilized", "index2", "ggl"]
RTOLS, TABLE_RTOL = [1e-4, 1e-6, 1e-8], 1e-6
NOISE, MAX_SECONDS = 0.01, 5.0


def study(members: int, dimension: int, t_final: float, *, hidden: bool = False, **options: Any) -> Report:
    """Compare methods on the paper's convex problem. If `hidden`, its matrix is given as a function."""
    setup = ek.problems.elliptic("convex", members=members, dimension=dimension, noise_std=NOISE)
    problem = setup.problem
    if hidden:
        problem = ek.Problem(problem.forward.dot, problem.data, noise_std=NOISE, constraint=problem.constraints)
    options = {"methods": DRAWN, "max_seconds": MAX_SECONDS} | options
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


def cells(run: dict[str, Any], *counts: str) -> list[str]:
    """Return the local tolerance, the errors in the state and the multipliers, the `counts`, and the time."""
    if run["status"] != "finished":
        reached = "" if run["t_reached"] is None else f" at t = {run['t_reached']:.2g}"
        return ["", run["status"] + reached, *[""] * (2 + len(counts))]
    unresolved = (run["unresolved"] or "").split()
    errors = [f"{run[name]:.0e}" + "?" * (name in unresolved) for name in ("state_error_path", "multiplier_error_path")]
    local = "" if run["local_rtol"] is None else f"{run['local_rtol']:.0e} to {run['final_local_rtol']:.0e}"
    return [local, *errors, *(f"{run[name]:,}" for name in counts), f"{run['seconds']:.2g}"]


def print_table(title: str, reports: dict[str, Report], **counts: str) -> None:
    header = ["Method", "Local rtol", "State", "Multipliers", *counts.values(), "Seconds"]
    rows = [
        [f"{case} `{run['method']}`".strip(), *cells(run, *counts)]
        for case, report in reports.items()
        for run in report["runs"]
    ]
    print(f"### {title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print(f"| {' | '.join(row)} |")
    facts = [report.summary for report in reports.values()]
    pairs = dict.fromkeys(f"`{fact['reference']}`, checked by `{fact['reference_checked_by']}`" for fact in facts)
    error = max(fact["reference_state_error_path"] for fact in facts)
    print(f"\nThe reference is {' or '.join(pairs)} to {error:.0e}.\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figures", type=Path, default=FIGURES, help="folder for the diagrams")
    folder = parser.parse_args().figures
    folder.mkdir(parents=True, exist_ok=True)
    matplotlib.use("agg")
    stiff, once = {"inflation": 0.1, "reference_rtol": 1e-10}, {"rtols": TABLE_RTOL, "step_factors": 1}
    work = {"steps": "Steps", "residuals": "Residuals"}
    with threadpool_limits(1):
        draw_diagram(study(6, 16, 30.0, rtols=RTOLS, step_factors=1, **stiff), folder / "choosing-stiff.png")
        for title, t_final, options in (("Plain", 10.0, {}), ("Stiff", 30.0, stiff)):
            report = study(6, 16, t_final, methods=EVERY, **once, **options)
            print_table(title, {"": report}, **work, jacobians="Jacobians")
        forms = {name: ek.IDA(formulation=name) for name in FORMULATIONS}
        others = {
            "Callable:": study(6, 16, 10.0, hidden=True, methods=["ida", "dop853", "radau5"], rtols=TABLE_RTOL),
            "Large:": study(160, 256, 10.0, reference_rtol=1e-8, **once),
            "Long:": study(6, 16, 1e4, methods=forms, rtols=TABLE_RTOL),
        }
        print_table("Other cases", others, **work, forward_evaluations="Model runs")
    draw_formulations(others["Long:"], folder / "choosing-formulations.png")


if __name__ == "__main__":
    main()
