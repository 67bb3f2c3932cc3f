"""Every example in the manual runs, and gives the number it should."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize

ROOT = Path(__file__).parents[1]


def example(name):
    return runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"))


def blocks_of(page):
    """Run a page's Python blocks in order, and return their variables."""
    variables = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL):
        exec(code, variables)
    return variables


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
    np.testing.assert_allclose(result["solution"].estimate, result["truth"], rtol=0.05)
    assert result["held"].converged and result["held"].estimate[3] == pytest.approx(0.35, abs=1e-7)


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


@pytest.mark.ida
def test_the_page_on_comparing_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = blocks_of("docs/comparing.md")
    assert result["spectrum"].summary["stiffness"] > 100 and len(list(tmp_path.glob("*.png"))) == 4


@pytest.mark.ida
def test_the_page_on_accuracy():
    np.testing.assert_allclose(blocks_of("docs/accuracy.md")["solution"].estimate, [0.6, 0.8], atol=1e-7)


def test_the_page_on_slow_models(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    best = blocks_of("docs/slow-models.md")["best"]
    assert best.converged and (np.abs(best.estimate - [2, 0.7]) < 3 * best.standard_errors).all()
