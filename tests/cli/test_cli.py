import json
import os
import re
import runpy
import shutil
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import click
import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares

import enkf_dae as ek
from enkf_dae._cli import workers
from enkf_dae._cli.cases import case_options
from enkf_dae._cli.command import Command
from enkf_dae._cli.main import main
from enkf_dae._cli.output import Folder
from enkf_dae._files.problems.problem_file import read_problem

OUT = Path("enkf-dae-run")
PROBLEM = """\
forward = "model.py:forward"
data = [0.5, 0.9, 0.4]
noise_std = 0.5
ensemble = [[1, 0], [0.8, 0.6], [0.6, 0.8], [0, 1]]
constraint = { type = "quadratic", A = [2, 2], c = -1 }
[solve]
t_final = 100
method = "dop853"
"""
MODEL = """\
import itertools, os, signal, sys, time
calls = itertools.count()
def forward(u):
    if next(calls) >= 300 and not os.path.exists("mended"):
        {accident}
    return [u[0], u[1], u[0] * u[1]]
"""
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and links")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of a small run's time."""
    monkeypatch.setattr(Folder, "solution_figures", lambda *arguments: None)


def write(problem=PROBLEM, accident="pass"):
    Path("problem.toml").write_text(problem)
    Path("model.py").write_text(MODEL.format(accident=accident))


def succeed(line, command=main):
    result = CliRunner().invoke(command, line, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def fail(line, complaint, code=1, command=main):
    result = CliRunner().invoke(command, line, catch_exceptions=False)
    assert result.exit_code == code, result.output
    assert re.fullmatch(f"Error: .*{complaint}.*\n", result.stderr), result.stderr
    return result.stdout


def unbroken():
    Path("mended").touch()
    content = read_problem("problem.toml")
    return ek.solve(content.problem, content.ensemble, **content.plan.options)


def table(name):
    return np.genfromtxt(OUT / name, delimiter=",", names=True)


def assert_figures(folder):
    for name in ("estimate.png", "history.png"):
        assert imread(Path(folder, name)).std() > 0.05


@pytest.mark.ida
def test_the_example_runs_to_the_optimum_and_every_output_agrees():
    succeed("init example")
    assert "steady" in succeed("run example/problem.toml")
    times, data = np.loadtxt("example/data.csv", delimiter=",", skiprows=2).T
    forward = partial(runpy.run_path("example/model.py")["forward"], times=times)
    angle, rate = least_squares(lambda p: forward([np.cos(p[0]), np.sin(p[0]), p[1]]) - data, [1, 0.3], gtol=1e-14).x
    solution = ek.load(OUT / "result.npz")
    assert_allclose(table("estimate.csv")["mean"], [np.cos(angle), np.sin(angle), rate], rtol=1e-6)
    assert_array_equal(table("estimate.csv")["max"], solution.ensemble[-1].max(axis=0))
    assert_array_equal(table("history.csv")["t"], solution.history.t)
    assert_array_equal(table("history.csv")["multiplier_min_0"], solution.history.multiplier_min[:, 0])
    assert json.loads((OUT / "summary.json").read_text())["success"] is True
    assert_figures(OUT)


@pytest.mark.long
@pytest.mark.ida
def test_the_examples_commented_keys_work_too(no_figures):
    succeed("init other.toml")
    Path("other.toml").write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", Path("other.toml").read_text()))
    assert "discrepancy: " in succeed("run other.toml")
    assert ek.load("checkpoint.npz").stats.forward_jacobians > 0


@pytest.mark.ida
def test_the_manuals_spreadsheet_gives_the_numbers_that_it_shows(no_figures):
    docs = Path(__file__).parents[2] / "docs"
    shutil.copytree(docs / "examples" / "uptake", ".", dirs_exist_ok=True)
    shown = re.search(r"(?s)```text\n(.*?)```", (docs / "spreadsheet.md").read_text("utf-8"))[1]
    assert shown in succeed("run problem.toml")
    rows = [line.replace(",", ".").split(";") for line in Path("readings.csv").read_text().splitlines()[4:-1]]
    t, y, sd = np.array([[r[0], cell, r[3]] for r in rows for cell in r[1:3] if cell[:1].isdigit()], float).T
    best = least_squares(lambda u: (u[0] * (1 - np.exp(-u[1] * t)) - y) / sd, [8, 0.1], gtol=1e-14).x
    assert_allclose(table("estimate.csv")["estimate"], best, rtol=1e-6)


@pytest.mark.parametrize("name", ["problem.toml", "model.py", "data.csv"])
def test_init_never_overwrites(name):
    Path(name).write_text("mine")
    fail("init", f"{name} exists")
    assert (os.listdir(), Path(name).read_text()) == ([name], "mine")


def test_the_last_ensemble_can_start_another_run_but_is_never_overwritten_by_it(no_figures):
    write()
    succeed("run problem.toml")
    first, content = ek.load(OUT / "result.npz"), (OUT / "ensemble.csv").read_bytes()
    write(re.sub("ensemble = .*", 'ensemble = "enkf-dae-run/ensemble.csv"', PROBLEM))
    fail("run problem.toml", "ensemble.csv is an input.*--out")
    assert (OUT / "ensemble.csv").read_bytes() == content
    succeed("run problem.toml --out next")
    assert_array_equal(ek.load("next/result.npz").ensemble[0], first.ensemble[-1])


def test_a_model_that_changes_directory_moves_no_file(no_figures, tmp_path):
    write(PROBLEM.replace("[0.5, 0.9, 0.4]", '"y.txt"'))
    Path("y.txt").write_text("0.5 0.9 0.4")
    Path("model.py").write_text("import os\nos.mkdir('scratch')\nos.chdir('scratch')\n" + MODEL.format(accident="pass"))
    succeed("run problem.toml --checkpoint run.npz")
    assert os.listdir(tmp_path / "scratch") == []
    assert ek.load(tmp_path / OUT / "result.npz").status == ek.load(tmp_path / "run.npz").status == "finished"


@posix
def test_an_input_is_known_through_a_link():
    write()
    OUT.mkdir()
    (OUT / "history.png").symlink_to("../model.py")
    fail("run problem.toml", "history.png is an input")
    assert os.listdir(OUT) == ["history.png"]


@pytest.mark.parametrize(
    ("accident", "complaint", "status", "code"),
    [
        ("{}['key']", r"model.py, line 5: KeyError: 'key'.*member \d.*results end at t = ", "exception", 1),
        ("sys.exit(0)", "model.py, line 5: SystemExit", "exception", 1),
        ("return [1, 2]", "forward must return 3 values", "exception", 1),
        ("return [0, float('nan'), 0]", r"bad_value: .*nan in output 1 for member \d", "bad_value", 1),
        ("signal.raise_signal(signal.SIGINT)", "Interrupted.*resume", "interrupted", 130),
        ("signal.raise_signal(signal.SIGTERM)", "Interrupted.*resume", "interrupted", 130),
    ],
)
def test_a_broken_run_writes_what_it_has_fails_and_resumes(no_figures, accident, complaint, status, code):
    write(accident=accident)
    assert "estimate  " not in fail("run problem.toml --checkpoint run.npz", complaint, code)
    so_far, summary = ek.load(OUT / "result.npz"), json.loads((OUT / "summary.json").read_text())
    assert (so_far.status, summary["status"], summary["success"]) == (status, status, False)
    assert 0 < table("history.csv")["t"][-1] == so_far.t[-1] < 100
    expected = unbroken()
    succeed("run problem.toml --checkpoint run.npz")
    assert_allclose(ek.load(OUT / "result.npz").ensemble, expected.ensemble, atol=1e-6)


@pytest.mark.long
@posix
def test_after_sigkill_the_same_command_resumes(no_figures):
    write(accident="time.sleep(0.02)")
    line = "run problem.toml --checkpoint run.npz"
    with subprocess.Popen([sys.executable, "-m", "enkf_dae", *line.split()]) as child:
        while child.poll() is None and not (Path("run.npz").exists() and ek.load("run.npz").t[-1] > 0):
            time.sleep(0.05)
        child.kill()
    left, expected = ek.load("run.npz"), unbroken()
    assert (child.returncode, left.status) == (-signal.SIGKILL, "running")
    assert "Found the checkpoint" in succeed(line)
    resumed = ek.load(OUT / "result.npz")
    assert_array_equal(resumed.history.t[: len(left.history.t)], left.history.t)
    assert_allclose(resumed.ensemble, expected.ensemble, atol=1e-6)
    write(PROBLEM.replace("0.9", "0.91"))
    fail(line, "different problem: the data")


LINEAR = PROBLEM.replace('"model.py:forward"', "[[1, 0], [0, 1], [1, 1]]")


@pytest.mark.parametrize(
    ("problem", "line", "complaint", "code"),
    [
        (PROBLEM, "run absent.toml", "absent.toml: No such file", 1),
        (PROBLEM, "run", "Missing argument", 2),
        (PROBLEM, "run problem.toml --worker 2", "--workers", 2),
        (PROBLEM, "run problem.toml --workers 0", "--workers", 2),
        (PROBLEM, "run problem.toml --out model.py", "is a file", 2),
        (PROBLEM, "run problem.toml --checkpoint model.py", "model.py is an input", 1),
        (PROBLEM, "run problem.toml --checkpoint enkf-dae-run/history.csv", "would be overwritten", 1),
        (PROBLEM, "plot problem.toml", "not a solution", 1),
        (PROBLEM, "rnu", "Did you mean 'run'", 2),
        (LINEAR, "run problem.toml --workers 2", "do not apply to a linear model", 1),
        (PROBLEM + "rtol = 5", "run problem.toml", "problem.toml: rtol must be between", 1),
        (PROBLEM.replace("t_final = 100", ""), "run problem.toml", "'t_final' is missing", 1),
    ],
)
def test_a_users_error_is_one_line(problem, line, complaint, code):
    write(problem)
    fail(line, complaint, code)
    assert not (OUT / "result.npz").exists()


def test_workers_without_dask_say_how_to_install_it(monkeypatch):
    monkeypatch.setattr(workers, "find_spec", lambda name: None)
    write()
    fail("run problem.toml --workers 2", r"pip install \"\.\[dask\]\"")


def test_plot_redraws_a_saved_result():
    Path("truth.csv").write_text("u\n0.5\n0.87\n")
    saved = Path(__file__).parents[1].as_posix() + "/released/solution-v1.npz"
    assert "finished" in succeed(["plot", saved, "--truth", "truth.csv"])
    assert_figures("enkf-dae-plot")
    Path("grid.txt").write_text("1 2 3")
    fail(["plot", saved, "--grid", "grid.txt"], "grid.txt must have 2 entries")


def test_demo_reaches_the_noise_level_and_draws_it():
    assert "discrepancy: " in succeed("demo convex --members 40 --method dop853")
    assert_figures("enkf-dae-demo")


@pytest.mark.parametrize(("experiment", "method"), [("nonconvex", "imex"), ("linear", "filter")])
def test_demo_stays_feasible(no_figures, experiment, method):
    output = succeed(f"demo {experiment} --members 40 --method {method}")
    assert float(re.search(r"largest \|A\(u\)\| +(\S+)", output)[1]) < 1e-10


def test_every_command_has_help():
    for name in main.list_commands(None):
        assert name in succeed("--help")
        assert f"{name} [OPTIONS]" in succeed(f"{name} --help")


seen = []


@click.command(cls=Command)
@case_options(members=5, dimension=6, t_final=7.0)
def study(case):
    """Stand for a study command."""
    seen.append(case)


def case(line):
    succeed(line, study)
    return seen.pop()


DRAWN = re.sub("ensemble = .*", "ensemble = { members = 3, mean = 0.6, std = 0.1, seed = 2 }", PROBLEM)


def test_a_study_takes_a_built_in_problem():
    assert (case("").name, case("").ensemble.shape, case("").t_final, case("").executor) == ("convex", (5, 6), 7, None)
    chosen = case("nonconvex --members 4 --dimension 8 --prior white --seed 3 --t-final 2 --inflation 0.5")
    expected = ek.problems.elliptic("nonconvex", members=4, dimension=8, prior="white", seed=3)
    assert_array_equal(chosen.ensemble, expected.ensemble)
    assert (chosen.t_final, chosen.inflation) == (2, 0.5)
    assert_array_equal(case("circle --members 3 --seed 1").ensemble, ek.problems.circle(members=3, seed=1).ensemble)


def test_a_study_takes_a_problem_file_whose_values_options_replace():
    write(DRAWN + "inflation = 0.25")
    own, chosen = case("problem.toml"), case("problem.toml --members 9 --seed 5 --t-final 2 --inflation 0")
    assert (len(own.ensemble), own.t_final, own.inflation) == (3, 100, 0.25)
    assert (chosen.t_final, chosen.inflation) == (2, 0)
    assert_array_equal(chosen.ensemble, read_problem("problem.toml", members=9, seed=5).ensemble)
    assert (chosen.ensemble[:3] != own.ensemble).all()
    assert "does not use method" in succeed("problem.toml", study)


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("convx", "Did you mean 'convex'"),
        ("circle --dimension 3", "--dimension applies only"),
        ("circle --prior white", "--prior applies only"),
        ("problem.toml --prior bridge", "--prior applies only"),
        ("problem.toml --seed 0", "--seed does not apply"),
        ("problem.toml --members 4", "--members does not apply"),
        ("--t-final nan", "--t-final must be finite"),
    ],
)
def test_an_option_that_does_not_apply_is_an_error(line, complaint):
    write()
    fail(line, complaint, command=study)


@pytest.mark.parametrize(("key", "flag"), [("verify = true\n", ""), ("", " --verify")])
def test_a_verified_run_prints_and_writes_only_digits_that_hold(no_figures, key, flag):
    write(PROBLEM + "rtol = 1e-3\n" + key)
    output = succeed("run problem.toml" + flag)
    content = read_problem("problem.toml")
    exact = ek.solve(content.problem, content.ensemble, 100, method="dop853", rtol=1e-11)
    rows, summary = table("estimate.csv"), json.loads((OUT / "summary.json").read_text())
    assert (np.abs(rows["mean"] - exact.mean[-1]) <= rows["error"]).all()
    assert (np.abs(summary["estimate"] - exact.estimate) <= summary["error"]).all()
    assert re.match(r"Not converged\n  estimate +\[0\.\d{3,5} 0\.\d{3,5}\]\n  error at most", output), output


def test_a_run_with_bounds_reports_their_multipliers(no_figures):
    write(
        PROBLEM.replace("[[1, 0], [0.8", "[[0.96, 0.28], [0.8").replace(", [0, 1]]", "]\nbounds = { lower = [0.6, 0] }")
    )
    assert "act on a member" in succeed("run problem.toml")
    summary = json.loads((OUT / "summary.json").read_text())
    assert summary["mean_bound_multipliers"] == ek.load(OUT / "result.npz").bound_multipliers[-1].mean(axis=0).tolist()
    assert table("history.csv").dtype.names[-1] == "active_inequalities"


def test_the_positive_demo_draws_its_bound():
    assert "least u         0.0e+00" in succeed("demo positive --members 4 --method filter")
    setup = ek.problems.elliptic("positive", members=4, dimension=30)
    figure = ek.plots.estimate(ek.iterate(setup.problem, setup.ensemble, 2))
    assert "bounds" in figure.axes[-1].get_legend_handles_labels()[1] and setup.truth.min() == 0


def test_the_example_for_minimize_gives_standard_errors():
    succeed("init --minimize")
    assert "standard errors [" in succeed("run problem.toml")
    problem = read_problem("problem.toml").problem

    def residual(p):
        return (problem.forward(np.array([np.cos(p[0]), np.sin(p[0]), p[1]])) - problem.data) / 0.02

    best = least_squares(residual, [1, 0.3], xtol=1e-14)
    angle, rate = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())
    expected = [angle * np.sin(best.x[0]), angle * np.cos(best.x[0]), rate]
    summary = json.loads((OUT / "summary.json").read_text())
    assert_allclose(table("estimate.csv")["standard_error"], expected, rtol=1e-5)
    assert summary["converged"] and summary["chi_square"] == pytest.approx(2 * best.cost)
    assert summary["stats"]["forward_evaluations"] < 100 and (OUT / "fit.png").exists()


def test_run_writes_the_fit_and_keeps_names_as_text(no_figures):
    write('names = ["=a", "b, c"]\n' + PROBLEM)
    succeed("run problem.toml")
    fit, prediction = table("fit.csv"), ek.load(OUT / "result.npz").prediction.mean
    assert_allclose(fit["weighted_residual"], ([0.5, 0.9, 0.4] - prediction) / 0.5)
    assert (OUT / "ensemble.csv").read_text().startswith('\'=a,"b, c"\n')
    assert (OUT / "estimate.csv").read_text().splitlines()[1].endswith(",'=a")


def test_a_run_that_cannot_write_leaves_the_folder_whole_and_keeps_its_result(no_figures, monkeypatch):
    write()
    succeed("run problem.toml")
    before = {path: path.read_bytes() for path in OUT.iterdir()}
    write(PROBLEM.replace("100", "1"))
    monkeypatch.setattr(Folder, "solution_figures", lambda *arguments: open("missing/figure.png"))  # noqa: SIM115
    result = CliRunner().invoke(main, "run problem.toml")
    assert result.exit_code == 1 and "could not be written" in result.stderr
    assert before == {path: path.read_bytes() for path in OUT.iterdir() if path.is_file()}
    assert ek.load(re.search(r"is in (.*)", result.stderr)[1]).t[-1] == 1


def test_stale_files_of_ours_go_and_the_users_stay(monkeypatch):
    def drawing(*names):
        monkeypatch.setattr(Folder, "solution_figures", lambda folder, _: [folder.file(n).touch() for n in names])

    write()
    drawing("history.svg", "history.pdf")
    succeed("run problem.toml")
    for name in ("history.pdf", "notes.txt"):
        (OUT / name).write_text("The user's own.")
    drawing()
    output = succeed("run problem.toml")
    assert "Removed history.svg," in output and "left as they are: history.pdf\n" in output
    assert [path.name for path in sorted(OUT.glob("[hn]*"))] == ["history.csv", "history.pdf", "notes.txt"]
    Path("fit.csv").write_text("The user's own.")
    fail("run problem.toml --out .", "fit.csv is not ours")
