"""Every example in the manual runs, and gives the number it should."""

import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib import pyplot
from scipy.optimize import minimize

import enkf_dae as ek
from enkf_dae._cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in ROOT.glob("docs/*.md"))]


def example(name):
    return runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"))


def fenced(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"))


def blocks_of(page):
    """Run a page's Python blocks in order, and return their variables."""
    variables = {}
    for code in fenced(page, "python"):
        exec(code, variables)
    for name in re.findall(r'savefig\("(.*?)"\)', "".join(fenced(page, "python"))):
        assert Path(name).stat().st_size > 5000 and (ROOT / "docs" / "figures" / name).exists()
    return variables


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def test_no_page_with_code_is_left_out():
    assert {page for page in PAGES if fenced(page, "python")} == set(
        re.findall(r'blocks_of\("(.*?)"\)', Path(__file__).read_text(encoding="utf-8"))
    )


@pytest.mark.long
@pytest.mark.ida
@pytest.mark.dask
@pytest.mark.parametrize("page", [page for page in PAGES if fenced(page, "console")])
def test_the_commands_of_a_page_succeed_and_write_results(page):
    for line in "".join(fenced(page, "console")).splitlines():
        assert line.startswith("$ enkf-dae ")
        result = CliRunner().invoke(main, line.removeprefix("$ enkf-dae "), catch_exceptions=False)
        assert result.exit_code == 0, result.output
    assert list(Path().glob("enkf-dae-*/*.png"))


@pytest.mark.ida
def test_the_tutorial_prints_what_it_shows_and_matches_nists_certified_values(capsys):
    result = blocks_of("docs/tutorial.md")
    assert capsys.readouterr().out == "".join(fenced("docs/tutorial.md", "text"))
    np.testing.assert_allclose(result["solution"].estimate[:2], [2.3894212918e2, 5.5015643181e-4], rtol=1e-8)
    np.testing.assert_allclose(result["best"].standard_errors[:2], [2.7070075241, 7.2668688436e-6], rtol=1e-3)


@pytest.mark.ida
def test_the_pearson_york_line_matches_its_reference():
    # The reference line is the one that LinearFitXYerrors.jl lists.
    result = example("pearson_york")
    assert result["slope"] == pytest.approx(-0.480533, abs=1e-6)
    assert result["intercept"] == pytest.approx(5.47991, abs=1e-5)


@pytest.mark.ida
def test_the_diffusion_coefficient_is_the_constrained_optimum():
    result = example("diffusion")

    def objective(u):
        return (np.sum((result["pressures"](u[None]) - result["data"]) ** 2) / result["NOISE"] ** 2 + u @ u) / 1e3

    total = {"type": "eq", "fun": lambda u: np.exp(u).mean() - 1}
    settings = {"jac": "3-point", "bounds": [(-2, 2)] * 8, "constraints": total, "options": {"ftol": 1e-15}}
    best = minimize(objective, np.zeros(8), method="SLSQP", **settings)
    np.testing.assert_allclose(result["k"], np.exp(best.x), rtol=1e-5)
    np.testing.assert_allclose(result["k"], result["true_k"], rtol=0.1)
    # With k = 1 and f = 1 the pressure is x (1 - x) / 2.
    x = np.arange(1, 16) / 16
    np.testing.assert_allclose(result["pressures"](np.zeros((1, 8)))[0, :15], x * (1 - x) / 2, atol=1e-14)


@pytest.mark.ida
def test_the_readme_example_finds_the_nearest_point_of_the_circle():
    np.testing.assert_allclose(blocks_of("README.md")["solution"].mean[-1], [0.6, 0.8], atol=1e-8)


@pytest.mark.ida
def test_the_walk_through_recovers_its_parameters():
    result = blocks_of("docs/own-problem.md")
    assert result["solution"].status == "steady"
    np.testing.assert_allclose(result["solution"].estimate, [0.7, 0.3, 3.0, 0.35], rtol=0.05)
    assert result["solution"].converged and result["solution"].estimate[3] == pytest.approx(0.35, abs=1e-7)
    assert result["solution"].bound_multipliers[-1, 0, 3] > 0


@pytest.mark.long
def test_a_stepper_of_ones_own_is_scored_and_shows_second_order():
    report = example("implicit_euler")["report"]
    name = "ImplicitEuler:calibrate=False"
    runs, (order,) = report["runs"].where(method=name), report["orders"].where(method=name, error="state_error_path")
    assert order["order"] == pytest.approx(2, abs=0.2)
    assert (runs["local_rtol"] == runs["rtol"]).all() and (runs["state_error_path"] < 10 * runs["rtol"]).all()
    assert (runs["factorizations"] == runs["jacobians"]).all() and (runs["jacobians"] >= 3 * runs["steps"]).all()


def test_three_ways_to_bring_an_ode_solver_agree():
    result = blocks_of("docs/own-integrator.md")
    for members in (result["plain"].ensemble[-1], result["members"]):
        np.testing.assert_allclose(members, result["solution"].ensemble[-1], atol=1e-6)


@pytest.mark.long
@pytest.mark.ida
def test_the_page_on_comparing_runs():
    result = blocks_of("docs/comparing.md")
    assert result["spectrum"].summary["stiffness"] > 100 and set(result["report"]["runs"]["status"]) == {"finished"}


@pytest.mark.ida
def test_the_page_on_accuracy():
    np.testing.assert_allclose(blocks_of("docs/accuracy.md")["solution"].estimate, [0.6, 0.8], atol=1e-7)


def test_the_page_on_slow_models():
    best = blocks_of("docs/slow-models.md")["best"]
    assert best.converged and (np.abs(best.estimate - [2, 0.7]) < 3 * best.standard_errors).all()


@pytest.mark.long
@pytest.mark.ida
def test_the_page_on_index_and_perturbation():
    result = blocks_of("docs/index-and-perturbation.md")
    assert (result["sweep"].summary["index1"], result["sweep"].summary["index2"]) == (1, 2)
    assert result["report"]["times"]["state"][0] == "regular" and "collapse" in result["report"].summary["state"]


@pytest.mark.long
@pytest.mark.ida
def test_the_page_on_the_mean_field():
    result = blocks_of("docs/mean-field.md")
    assert np.all(np.diff(np.trace(result["report"].covariance[[0, -1]], axis1=1, axis2=2)) < 0)


def test_a_run_in_several_jobs_ends_where_an_unbroken_one_does():
    result = blocks_of("docs/long-runs.md")
    whole = ek.solve(result["problem"], result["setup"].ensemble, 10.0)
    assert result["job"] > 0 and result["solution"].status == "finished"
    np.testing.assert_allclose(result["solution"].ensemble[-1], whole.ensemble[-1], atol=1e-5)


def test_the_spreadsheet_from_python_gives_the_numbers_of_the_command():
    shutil.copy(ROOT / "docs" / "examples" / "uptake" / "readings.csv", ".")
    shown = re.search(r"estimate +\[(.*)\]", fenced("docs/spreadsheet.md", "text")[0])[1]
    np.testing.assert_allclose(blocks_of("docs/spreadsheet.md")["best"].estimate, np.array(shown.split(), float), 1e-5)


def test_a_saved_file_opens_with_numpy_alone():
    result = blocks_of("docs/saved-files.md")
    assert result["header"]["format_version"] == 1
    np.testing.assert_array_equal(result["members"], ek.load("result.npz").ensemble[-1])


def test_the_page_on_data_recovers_its_circuit():
    best = blocks_of("docs/data.md")["best"]
    assert best.converged and (np.abs(best.estimate - [20, 300, 1e-5]) < 3 * best.standard_errors).all()


@pytest.mark.long
def test_the_page_on_programs():
    best = blocks_of("docs/programs.md")["best"]
    assert best.converged and (np.abs(best.estimate - [2, 0.5]) < 3 * best.standard_errors).all()


@pytest.mark.long
def test_the_page_on_orders_goes_from_a_tableau_to_latex():
    orders = blocks_of("docs/orders.md")["report"]["orders"]
    assert list(orders["state"]) == pytest.approx([3, 2, 3, 2, 4], abs=0.35)
    assert "Crouzeix, index 2" in Path("orders.tex").read_text()


@pytest.mark.long
@pytest.mark.ida
def test_the_page_on_your_own_flow():
    rates = blocks_of("docs/own-flow.md")["report"]["rates"]
    assert list(rates.where(flow="plain")["rate"]) == pytest.approx([-1, -1, -0.5], abs=0.1)
    assert rates.where(flow="spreading")["rate"][0] == pytest.approx(-0.5, abs=0.1)
    assert rates.where(flow="inflated")["law"][0] == "exponential"


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The 99 leading modes")
def test_the_page_on_uncertainty():
    result = blocks_of("docs/uncertainty.md")
    assert result["post"].converged and 0 < result["low"][2] < result["high"][2] < 0.05
    assert np.std(result["field"].mean - result["setup"].truth) < 0.4
