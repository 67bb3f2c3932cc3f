"""The shared and frozen closures, and the three mean-field studies."""

import json
import multiprocessing
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import numpy as np
import pytest
from discrete_reference import DIAGONALS, NOISE, SLOPE, Case
from matplotlib import pyplot
from methods import ADAPTIVE, marked
from numpy.testing import assert_allclose
from reference import relative_error
from scipy.integrate import solve_ivp

import enkf_dae as ek

studies = ek.studies
CASES = {"quadric": Case("hyperboloid"), "general": Case("pair", nonlinear=True)}
CIRCLE = ek.problems.circle(members=200)


def closure_velocity(case, members, carried, inflation=0.0):
    """Return u' and λ in the full space, for carried multipliers or, with None, a shared one."""
    drive = case.flow(inflation, constrained=False).velocity(members, case.ensemble)[0]
    normals = np.array([case.normals(u) for u in members])
    reactions = normals @ (np.cov(members.T, bias=True) + inflation * np.cov(case.ensemble.T, bias=True))
    if carried is None:
        shared = np.linalg.solve(np.einsum("jmd,jnd->mn", normals, reactions), np.einsum("jmd,jd->m", normals, drive))
        carried = np.tile(shared, (len(members), 1))
    return drive - np.einsum("jm,jmd->jd", carried, reactions), carried


def closure_reference(case, end, carried, inflation=0.0):
    def rate(t, flat):
        return closure_velocity(case, flat.reshape(-1, 4), carried, inflation)[0].ravel()

    run = solve_ivp(rate, (0, end), case.ensemble.ravel(), "DOP853", rtol=1e-12, atol=1e-12)
    assert run.success
    members = run.y[:, -1].reshape(-1, 4)
    return members, closure_velocity(case, members, carried, inflation)[1]


@cache
def shared_reference(name, inflation):
    return closure_reference(CASES[name], 0.1, None, inflation)


@pytest.mark.parametrize("method", ADAPTIVE)
@pytest.mark.parametrize(("name", "inflation"), [("quadric", 0.0), ("quadric", 0.3), ("general", 0.0)])
def test_shared_closure_matches_the_reference_and_keeps_only_the_mean_constraint(name, inflation, method):
    case, (members, multipliers) = CASES[name], shared_reference(name, inflation)
    run = ek.solve(
        case.problem, case.ensemble, 0.1, method=method, multipliers="shared", inflation=inflation, rtol=1e-8
    )
    assert relative_error(run.ensemble[-1], members) < 1e-7
    assert relative_error(run.multipliers[-1], multipliers) < 1e-6
    values = np.array([case.values(u) for u in run.ensemble[-1]])
    assert np.abs(values.mean(axis=0)).max() < 1e-12
    assert np.abs(values).max() > 1e-2


@pytest.mark.parametrize("name", CASES)
def test_imex_converges_to_the_shared_closure(name):
    case, exact = CASES[name], shared_reference(name, 0.0)[0]
    runs = (
        ek.solve(case.problem, case.ensemble, 0.1, method=ek.IMEX(step_fraction=fraction), multipliers="shared")
        for fraction in (0.04, 0.02)
    )
    coarse, fine = (relative_error(run.ensemble[-1], exact) for run in runs)
    assert np.log2(coarse / fine) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("method", ADAPTIVE)
@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_frozen_closure_matches_the_reference(name, given, method):
    case = CASES[name]
    carried, end = case.flow().velocity(case.ensemble, case.ensemble)[1], case.paper_step(case.ensemble) / 20
    if given:
        carried = np.linspace(-1, 3, carried.size).reshape(carried.shape)
    run = ek.solve(
        case.problem, case.ensemble, end, method=method, multipliers=carried if given else "frozen", rtol=1e-8
    )
    assert relative_error(run.ensemble[-1], closure_reference(case, end, carried)[0]) < 1e-7
    assert_allclose(run.multipliers, [carried, carried], rtol=1e-9)


def test_shared_closure_accepts_members_that_are_feasible_only_on_average():
    members = np.array([[1.4, 0.0], [0.0, 0.2], [0.6, 0.8]])
    assert ek.solve(CIRCLE.problem, members, 1.0, method="dop853", multipliers="shared").success
    with pytest.raises(ValueError, match="mean of A"):
        ek.solve(CIRCLE.problem, 2 * members, 1.0, method="dop853", multipliers="shared")


def scalar_kinetic(multiplier, method="dop853"):
    """Members ±1 with A = (u² - 1) / 2 and Φ = u² / 2 have the variance 1 / (1 + 2t (1 + λ))."""
    problem = ek.Problem([[1.0]], [0.0], noise_std=1.0, constraint=ek.QuadraticEquality([1.0], c=-0.5))
    return studies.kinetic_equation(
        problem, [[-1.0], [1.0]], 2.0, multipliers=[multiplier] * 2, method=method, rtol=1e-8
    )


def test_kinetic_equation_reports_the_exact_defect():
    report = scalar_kinetic(1.0)
    variance = 1 / (1 + 4 * report["history"]["t"])
    assert_allclose(report["history"]["spread"], variance, rtol=1e-6)
    assert_allclose(report["history"]["defect"], (1 - variance) / 2, atol=1e-7)
    assert report.summary["status"] == "finished"
    assert report.summary["final_defect"] == pytest.approx(4 / 9)


@pytest.mark.parametrize("method", ADAPTIVE)
def test_kinetic_equation_reports_blow_up_at_the_exact_time(method):
    summary = scalar_kinetic(-2.0, method).summary
    assert summary["status"] == "blow_up"
    assert summary["t_reached"] == pytest.approx(0.5, rel=2e-6)


def test_kinetic_equation_carries_the_initial_multipliers_by_default():
    case = CASES["general"]
    end = case.paper_step(case.ensemble) / 20
    members = closure_reference(case, end, case.flow().velocity(case.ensemble, case.ensemble)[1])[0]
    report = studies.kinetic_equation(case.problem, case.ensemble, end, method="dop853", rtol=1e-8)
    values = np.array([case.values(u) for u in members])
    assert report.summary["final_defect"] == pytest.approx(np.abs(values.mean(axis=0)).max(), abs=1e-8)
    assert report["history"]["violation"][-1] == pytest.approx(np.abs(values).max(), abs=1e-8)


def test_kinetic_equation_obeys_a_stopping_rule():
    report = studies.kinetic_equation(CIRCLE.problem, CIRCLE.ensemble, 1e3, method="dop853", stop=ek.Discrepancy(0.2))
    assert report.summary["status"] == "discrepancy"
    assert report["history"]["misfit"][-1] == pytest.approx(0.2)


def test_kinetic_equation_does_not_call_other_failures_blow_up():
    method = ek.DOP853(max_steps=2)
    assert (
        studies.kinetic_equation(CIRCLE.problem, CIRCLE.ensemble, 1e3, method=method).summary["status"] == "step_limit"
    )


@pytest.mark.parametrize("surface", DIAGONALS)
def test_moment_equations_match_their_plain_form(surface):
    case, times = Case(surface), [0.0, 0.01, 1.0]
    curvature, bend = case.matrix.T @ case.matrix / NOISE**2, np.diag(DIAGONALS[surface])

    def parts(z):
        mean, c = z[:4], z[4:].reshape(4, 4)
        gradient, normal = (case.forward(mean) - case.data) @ case.matrix / NOISE**2, bend @ mean + SLOPE
        shared = -(normal @ c @ gradient + np.trace(bend @ c @ curvature @ c))
        shared /= normal @ c @ normal + np.trace(bend @ c @ bend @ c)
        return np.append(-c @ (gradient + shared * normal), -2 * c @ (curvature + shared * bend) @ c), shared

    start = np.append(case.ensemble.mean(axis=0), np.cov(case.ensemble.T, bias=True))
    exact = solve_ivp(lambda t, z: parts(z)[0], (0, 1), start, "DOP853", times, rtol=1e-12, atol=1e-14).y.T
    report = studies.moment_equations(case.problem, case.ensemble, 1.0, t_eval=times[:2])
    assert_allclose(report.t, times)
    assert_allclose(report.mean, exact[:, :4], atol=1e-8)
    assert_allclose(report.covariance.reshape(3, -1), exact[:, 4:], atol=1e-8)
    assert_allclose(report["history"]["multiplier_0"], [parts(z)[1] for z in exact], rtol=1e-6)
    assert_allclose(report["history"]["spread"], exact[:, 4::5].sum(axis=1), rtol=1e-7)
    assert report.summary["largest_defect"] < 1e-8


def variants():
    case, quadric = Case("ellipsoid"), Case("ellipsoid").problem.constraints[0]
    rules = {
        "none": None,
        "two quadrics": [quadric, ek.QuadraticEquality(np.ones((4, 4)) + np.eye(4), c=-2.0)],
        "repeated and linear": [quadric, ek.LinearEquality([1, -1, 0, 0], 0.1), quadric],
    }
    for name, rule in rules.items():
        problem = ek.Problem(case.matrix, case.data, noise_std=NOISE, constraint=rule, prior_mean=SLOPE, prior_std=1.0)
        yield pytest.param(problem, problem.project(case.ensemble), id=name)
    for kind in ("convex", "nonconvex"):
        setup = ek.problems.elliptic(kind, members=36, dimension=48)
        yield pytest.param(setup.problem, setup.ensemble, id=kind)


@pytest.mark.parametrize(("problem", "members"), list(variants()))
def test_moment_equations_match_the_shared_multiplier_run(problem, members):
    report = studies.moment_equations(problem, members, 100.0)
    run = ek.solve(problem, members, 100.0, method="dop853", multipliers="shared", t_eval=report.t, rtol=1e-10)
    assert max(map(relative_error, report.mean, run.mean)) < 1e-7
    assert max(map(relative_error, report.covariance, run.covariance)) < 1e-7
    for k, shared in enumerate(run.multipliers[:, 0].T):
        assert_allclose(report["history"][f"multiplier_{k}"], shared, rtol=1e-6, atol=1e-6)


def small_limit(problem=CIRCLE.problem, ensemble=CIRCLE.ensemble, **options):
    options = {"sizes": (10, 40), "repeats": 3, "method": "dop853", "rtol": 1e-4} | options
    return studies.large_ensemble_limit(problem, ensemble, 0.1, **options)


def test_large_ensemble_errors_match_the_exact_scalar_solution():
    def exact(u):
        shrink = 1 / np.sqrt(1 + 0.2 * u.var())
        return 2 + (u.mean() - 2) * shrink, u.var() * shrink**2

    members, rng = np.linspace(-3, 3, 50), np.random.default_rng(7)
    report = small_limit(ek.Problem([[1.0]], [2.0], noise_std=1.0), members[:, None], seed=7, rtol=1e-9)
    mean, variance = exact(members)
    draws = np.array([[exact(members[rng.integers(50, size=size)]) for _ in range(3)] for size in (10, 40)])
    errors = np.sqrt(np.mean(((draws - [mean, variance]) / [np.sqrt(variance), variance]) ** 2, axis=1))
    assert_allclose([report.mean[-1, 0], report.covariance[-1, 0, 0]], [mean, variance])
    for moment, (coarse, fine) in zip(("mean", "covariance"), errors.T, strict=True):
        assert_allclose(report["sizes"][f"{moment}_error"], [coarse, fine], rtol=1e-6)
        assert report.summary[f"{moment}_rate"] == pytest.approx(np.log(fine / coarse) / np.log(4), abs=1e-6)


@pytest.mark.parametrize("method", marked("ida", "dop853", "imex"))
def test_work_and_memory_are_linear_in_the_ensemble_size(method):
    def cost(members):
        setup = ek.problems.circle(members=members)
        tracemalloc.start()
        stats = ek.solve(setup.problem, setup.ensemble, 1e-5, method=method).stats
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return stats.residuals + stats.jacobian_products, peak

    (few, small), (many, large) = cost(10_000), cost(100_000)
    assert many <= 1.5 * few
    assert large <= 12 * small


def test_a_size_with_a_failed_run_is_left_out_of_the_rate():
    problem = ek.Problem([[1.0]], [2.0], noise_std=1.0)
    report = small_limit(problem, [[0.0], [1.0]], sizes=(2, 40), repeats=10)
    assert report.summary["failures"] == len(report["runs"].where(status="identical")) > 0
    assert report["sizes"].rows[0]["mean_error"] is None
    assert report.summary["mean_rate"] is None


def test_large_ensemble_study_is_the_same_on_a_process_pool():
    case = CASES["general"]
    options = {"repeats": 2, "sizes": (20, 30), "multipliers": "shared"}
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        pooled = small_limit(case.problem, case.ensemble, executor=pool, **options)
    assert pooled.summary == pytest.approx(small_limit(case.problem, case.ensemble, **options).summary)


STUDIES = {
    "large_ensemble_limit": small_limit,
    "kinetic_equation": lambda: scalar_kinetic(-2.0),
    "moment_equations": lambda: studies.moment_equations(CIRCLE.problem, CIRCLE.ensemble, 10.0),
}


@pytest.mark.parametrize(
    ("name", "column"),
    [("large_ensemble_limit", "mean_error"), ("kinetic_equation", "defect"), ("moment_equations", "spread")],
)
def test_reports_are_saved_and_drawn(name, column, tmp_path):
    report, plot = STUDIES[name](), getattr(ek.plots, name)
    report.to_json(tmp_path / "report.json")
    assert ("covariance" in json.loads((tmp_path / "report.json").read_text())) == (name != "kinetic_equation")
    figure = plot(report)
    assert_allclose(np.nan_to_num(figure.axes[0].lines[0].get_ydata()), next(iter(report.tables.values()))[column])
    assert plot(report, ax=figure.axes) is figure
    pyplot.close(figure)
    with pytest.raises(ValueError, match=name):
        plot(studies.Report("Another study"))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: small_limit(sizes=(10, 10)), ValueError, "two different"),
        (lambda: small_limit(sizes=10), TypeError, "sizes"),
        (lambda: small_limit(sizes=(1, 10)), ValueError, "sizes"),
        (lambda: small_limit(repeats=1), ValueError, "repeats"),
        (lambda: small_limit(multipliers="frozen"), ValueError, "multipliers"),
        (lambda: small_limit(executor=2), TypeError, "executor"),
        (lambda: small_limit(ensemble=2 * CIRCLE.ensemble), ValueError, "not feasible"),
        (lambda: studies.kinetic_equation(ek.Problem([[1]], [1], noise_std=1), [[0], [1]], 1), ValueError, "no constr"),
        (
            lambda: studies.kinetic_equation(CIRCLE.problem, CIRCLE.ensemble, 1, multipliers="shared"),
            TypeError,
            "array",
        ),
        (lambda: studies.moment_equations(CASES["general"].problem, CIRCLE.ensemble, 1), ValueError, "callable model"),
        (lambda: studies.moment_equations(Case("wave").problem, CIRCLE.ensemble, 1), ValueError, "callable constraint"),
        (lambda: studies.moment_equations(CIRCLE.problem, 2 * CIRCLE.ensemble, 1), ValueError, "mean of A"),
        (lambda: studies.moment_equations(CIRCLE.problem, CIRCLE.ensemble, 1, t_eval=[2]), ValueError, "t_eval"),
        (lambda: studies.moment_equations(None, CIRCLE.ensemble, 1), TypeError, "Problem"),
    ],
)
def test_bad_input_is_refused(call, error, words):
    with pytest.raises(error, match=words):
        call()
