"""Samples in problem files and in figures, and the Darcy problem."""

import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib import dates, pyplot
from numpy.testing import assert_allclose, assert_array_equal

import enkf_dae as ek
from enkf_dae._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FILE = """
forward = "model.py:decay"
names = ["A", "k"]
data = [2.0, 1.3, 0.7, 0.5, 0.2]
noise_std = 0.1
bounds = { lower = 0 }
prior_mean = 1
prior_std = 1
arguments = { hours = [0, 1, 2, 3, 5] }
"""
HOURS = np.array([0.0, 1, 2, 3, 5])


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def command(line):
    result = CliRunner().invoke(main, [*line.split(), "--dpi", "20"])
    assert result.exit_code == 0, result.output
    return result.output


def run(text):
    Path("model.py").write_text("import numpy as np\ndef decay(u, hours):\n    return u[0] * np.exp(-u[1] * hours)\n")
    Path("problem.toml").write_text(FILE + text)
    return command("run problem.toml --out out"), ek.load("out/result.npz")


def table(name):
    return list(csv.DictReader(Path("out", name).read_text().splitlines()))


def test_a_problem_file_is_sampled_into_tables_and_figures():
    output, post = run("ensemble = [1, 1]\n[sample]\ndraws = 2400\nseed = 2")
    assert output.count("Converged") == 1 and json.loads(Path("out/summary.json").read_text())["draws"] == 2400
    assert_array_equal([[float(row[name]) for name in "Ak"] for row in table("samples.csv")], post.samples)
    assert_array_equal(
        [[float(row[end]) for row in table("intervals.csv")] for end in ("low", "high")], post.interval()
    )
    assert_array_equal([float(row["high"]) for row in table("fit.csv")], post.prediction.high)
    assert ek.plots.fit(post).axes[0].get_xlabel() == "hours"
    assert "corner.png" in command("plot out/result.npz --out again")


@pytest.mark.parametrize("verb", ['[sample]\nmethod = "smoother"', "[iterate]\nsteps = 2"])
def test_a_problem_file_draws_from_the_prior_and_localises(verb):
    taper = "localization = { points = [0, 5], others = [0, 1, 2, 3, 5], cutoff = 8 }"
    found = run(f'ensemble = {{ prior = "modes", members = 12, seed = 1 }}\n{verb}\n{taper}')[1]
    prior = {"prior_mean": [1, 1], "prior_std": 1, "bounds": (0, None)}
    problem = ek.Problem(lambda u: u[0] * np.exp(-u[1] * HOURS), [2.0, 1.3, 0.7, 0.5, 0.2], noise_std=0.1, **prior)
    given, options = (
        (problem, problem.draw(12, 1, modes=True)),
        {"localization": ek.flows.gaspari_cohn([0, 5], 8, HOURS)},
    )
    if isinstance(found, ek.Samples):
        assert_allclose(found.samples, ek.sample(*given, method="smoother", **options).samples)
    else:
        assert_allclose(found.ensemble, ek.iterate(*given, 2, **options).ensemble)


def test_a_search_is_summed_up_and_drawn_without_what_only_a_flow_has():
    output, best = run("ensemble = [1, 1]\n[minimize]\nfit_noise = true")
    assert not [word for word in ("t = ", "spread", "residuals") if word in output]
    assert f"{best.noise_scale:.3g} times that stated" in output
    assert [panel.get_xlabel() for panel in ek.plots.history(best).axes] == ["step", "step"]
    for draw, count in ((ek.plots.history, 6), (ek.plots.estimate, 3)):
        assert draw(best, ax=pyplot.subplots(1, count)[1]).axes[1].lines


def test_each_data_set_is_drawn_against_its_own_index_also_from_a_file():
    days = pd.date_range("2024-03-01", periods=4, freq="12h", name="day", tz="UTC")
    data = {
        "level": pd.Series([1.0, 1.1, 0.9, 1.0], days),
        "load": pd.Series([5e-7, np.nan, -9e-7], pd.Index([0.5, 2.0, 7.0], name="depth")),
    }
    noise, names = {"level": 0.1, "load": 1e-6}, ["big", "small"]
    problem = ek.Problem(
        lambda u: {"level": np.full(4, u[0]), "load": np.full(3, u[1])},
        data,
        noise_std=noise,
        missing="omit",
        bounds=(-1e-7, None),
        names=names,
    )
    ek.minimize(problem, [1.0, 1e-6]).save("best.npz")
    ek.sample(problem, [1.0, 1e-6], 100).save("post.npz")
    for result in map(ek.load, ("best.npz", "post.npz")):
        level, _, load, _ = ek.plots.fit(result).axes
        assert [(panel.get_xlabel(), panel.get_ylabel()) for panel in (level, load)] == [
            ("day", "level"),
            ("depth", "load"),
        ]
        assert_allclose(level.lines[0].get_xdata().astype(float), dates.date2num(days))
        assert load.lines[0].get_xdata().tolist() == [0.5, 7.0]
        big, small = ek.plots.estimate(result).axes[-1].child_axes
        assert big.get_xlim()[0] > 0.5 and small.get_xlim()[1] < 1e-5 and small.lines[0].get_xdata()[0] >= -1e-7


def test_a_corner_plot_of_chosen_unknowns():
    post = ek.sample(ek.Problem(np.eye(3), [1, 2, 3], noise_std=1, names=["a", "b", "c"]), [1.0, 1.0, 1.0], 100)
    panel = ek.plots.corner(post, unknowns=["c", 0]).axes[2]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("c", "a")
    assert_array_equal(panel.lines[0].get_xydata(), post.samples[:, [2, 0]])


def test_darcys_heads_and_its_maps():
    setup = ek.problems.darcy(cells=24, members=5)
    x, y = np.pi * setup.data_grid.T
    odd = np.arange(1, 200, 2)[:, None, None]
    modes = (
        np.sin(odd * x)
        * np.sin(odd.swapaxes(0, 1) * y)
        / (odd * odd.swapaxes(0, 1) * (odd**2 + odd.swapaxes(0, 1) ** 2))
    )
    assert_allclose(setup.problem.forward(np.full(576, np.log(2))), 80 / np.pi**4 * modes.sum(axis=(0, 1)), atol=2e-3)
    assert_allclose(np.exp(setup.ensemble).mean(axis=1), np.exp(setup.truth).mean())
    post = ek.sample(setup.problem, setup.ensemble, method="smoother", steps=1)
    for grid in (setup.grid, (24, 24)):
        mean, spread = (panel.collections[0].get_array() for panel in ek.plots.field(post, grid).axes[:2])
        assert_allclose([mean.ravel(), spread.ravel()], [post.samples.mean(axis=0), post.samples.std(axis=0)])


@pytest.mark.long
def test_the_demo_of_darcy():
    output = command("demo darcy --out out")
    before, after = map(float, output.split("error of mean")[1].split("\n")[0].split("->"))
    assert after < before / 2 and "Approximate" in output and Path("out/field.png").exists()
