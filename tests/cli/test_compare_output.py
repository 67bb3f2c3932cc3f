"""The figures of a comparison, and the command that writes them."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib import pyplot

import enkf_dae as ek
from enkf_dae import plots
from enkf_dae._cli.main import main

SETUP = ek.problems.elliptic(members=4, dimension=8)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def report():
    return ek.studies.work_precision(
        SETUP.problem,
        SETUP.ensemble,
        0.01,
        methods={"whole": "dop853", "short": ek.DOP853(max_steps=2), "imex": "imex"},
        rtols=[1e-3, 1e-9],
        step_factors=[1, 0.5],
        reference_rtol=1e-8,
        repeats=1,
        max_seconds=None,
    )


def curves(figure):
    return {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}


def test_diagram_shows_each_run_or_says_why_not(report):
    figure, ax = pyplot.subplots()
    assert plots.work_precision(report, error="multiplier_error_path", cost="residuals", ax=ax) is figure
    runs = report["runs"].where(method="whole")
    points = np.column_stack([runs["multiplier_error_path"], runs["residuals"]])
    assert curves(figure)["whole"] == pytest.approx(points)
    assert np.isnan(curves(figure)["short (2 step_limit)"]).all()
    hollow = np.vstack([line.get_xydata() for line in ax.lines if line.get_markerfacecolor() == "white"])
    assert hollow == pytest.approx(points[1:])
    (band,) = ax.patches
    assert band.get_x() + band.get_width() == pytest.approx(report.summary["reference_multiplier_error_path"])


def test_diagram_with_nothing_to_show_says_so(report):
    figure = plots.work_precision(report, cost="jacobian_products")
    assert [text.get_text() for text in figure.axes[0].texts] == ["no values above zero"]


@pytest.mark.parametrize("name", ["drift", "step_sizes"])
def test_plots_over_time_show_the_chosen_run(report, name):
    own = ek.solve(SETUP.problem, SETUP.ensemble, 0.01, method="dop853", rtol=1e-3).history
    values = own.drift[1:] if name == "drift" else np.diff(own.t)
    drawn = curves(getattr(plots, name)(report, rtol=1e-3))
    assert np.nan_to_num(drawn["whole"]) == pytest.approx(np.column_stack([own.t[1:], values]))
    assert len(drawn["short (step_limit)"]) == 2


def test_plots_refuse_what_the_report_does_not_hold(report):
    with pytest.raises(ValueError, match=r"it has 1e-09, 0\.001"):
        plots.drift(report, rtol=1e-6)
    with pytest.raises(ValueError, match="Did you mean 'steps'"):
        plots.work_precision(report, cost="step")
    with pytest.raises(TypeError, match="work_precision"):
        plots.step_sizes(ek.studies.Report("Another study"))


def command(folder, line):
    return CliRunner().invoke(main, ["compare", "circle", "--t-final", "0.1", "--out", str(folder), *line.split()])


@pytest.mark.long
def test_command_prints_and_writes_the_comparison(tmp_path):
    result = command(
        tmp_path,
        "--method dop853:log_time=false --method imex:dt=0.01,max_steps=15 --rtol 1e-3 --rtol 1e-12 "
        "--step-factor 1 --step-factor 0.5 --repeats 1 --reference-rtol 1e-9",
    )
    assert result.exit_code == 0, result.output
    with open(tmp_path / "compare-runs.csv") as file:
        runs = list(csv.DictReader(file))
    assert [run["status"] for run in runs] == ["finished"] * 3 + ["step_limit"]
    assert (runs[0]["method"], runs[2]["steps"]) == ("dop853:log_time=False", "10")
    assert f"{float(runs[1]['state_error']):.1e}?" in result.output
    assert runs[3]["reason"] in result.output
    assert json.loads((tmp_path / "compare.json").read_text())["summary"]["reference_rtol"] == 1e-9
    assert len(list(tmp_path.glob("*.png"))) == 5


def test_command_fails_if_no_run_finishes(tmp_path):
    result = command(tmp_path, "--method dop853:max_steps=1 --rtol 1e-6")
    assert result.exit_code == 1
    assert "step_limit" in result.output
    assert "No run finished" in result.output


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--method rk4", "must be one of"),
        ("--method ida:order=2", "Did you mean 'max_order'"),
        ("--method ida:index2", "option=value"),
        ("--method ida:max_order=2,max_order=3", "each option once"),
        ("--method dop853:formulation=ggl", "An option of dop853"),
        ("--method imex --rtol 1e-6", "no error control"),
    ],
)
def test_command_reports_bad_input_in_one_line(tmp_path, line, message):
    result = command(tmp_path, line)
    assert result.exit_code == 1
    assert message in result.output
    assert len(result.output.splitlines()) == 1


@pytest.mark.long
def test_command_shows_halvings_and_local_tolerances_and_takes_a_librarys_options(tmp_path):
    line = "--method imex --step-factor 1 --method bdf:calibrate=false,max_step=0.5 --rtol 1e-4 --repeats 1"
    result = CliRunner().invoke(main, ["compare", "--out", str(tmp_path), *line.split()])
    imex, bdf = json.loads((tmp_path / "compare.json").read_text())["tables"]["runs"]
    header, first, second = (row.split() for row in result.output.split("\n\n")[1].splitlines()[:3])
    assert (header[-1], first[-1]) == ("halvings", str(imex["halvings"])) and imex["halvings"] > 0
    assert (
        second[:4] == ["bdf:calibrate=False,max_step=0.5", "rtol", "0.0001", "0.0001"] and bdf["status"] == "finished"
    )


@pytest.mark.long
def test_figures_come_in_each_format_and_resolution(tmp_path):
    def plot(*options):
        saved = Path(__file__).parents[1] / "released" / "solution-v1.npz"
        return CliRunner().invoke(main, ["plot", str(saved), "--out", str(tmp_path), *options])

    assert plot("--format", "PDF", "--format", "svg").exit_code == 0
    assert {path.name for path in tmp_path.glob("[!.]*")} == {
        "estimate.pdf",
        "history.pdf",
        "estimate.svg",
        "history.svg",
    }
    assert (tmp_path / "history.pdf").read_bytes().startswith(b"%PDF") and "<svg" in (
        tmp_path / "history.svg"
    ).read_text()
    assert plot("--dpi", "50").exit_code == 0
    assert pyplot.imread(tmp_path / "estimate.png").shape[1] == 50 * 8.4
    assert plot("--dpi", "0").exit_code == plot("--format", "doc").exit_code == 2


def test_every_command_that_writes_figures_takes_their_options():
    for name in set(main.list_commands(None)) - {"init"}:
        assert {"--format", "--dpi"} <= {flag for option in main.get_command(None, name).params for flag in option.opts}
