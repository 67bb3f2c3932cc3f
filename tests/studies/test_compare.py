"""The work-precision study measures what it says, and lists every run that it could not measure."""

import json
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from methods import ALL, CLASSES, DAE, FIXED
from reference import Reference, for_quadratic

import enkf_dae as ek
from enkf_dae._cli.workers import local_cluster
from enkf_dae.integrators import _sundae
from enkf_dae.studies import work_precision
from enkf_dae.studies._compare import measure, reference

CIRCLE = ek.problems.circle(members=4)
T = 0.3
TIMES = [0.003, 0.03, T]
ERRORS = ["state_error", "state_error_path", "multiplier_error", "multiplier_error_path"]
#: A reference that needs no optional library.
EXPLICIT = ("dop853", ek.DOP853(log_time=False))


def compare(methods, problem=CIRCLE.problem, ensemble=CIRCLE.ensemble, t_final=T, **options):
    options = {"repeats": 1, "reference": EXPLICIT, "max_seconds": None, "reference_seconds": None} | options
    return work_precision(problem, ensemble, t_final, methods=methods, **options)


def circle_with(forward, **options):
    return ek.Problem(forward, CIRCLE.problem.data, noise_std=0.1, constraint=CIRCLE.problem.constraints, **options)


def errors(values, exact, units=1.0):
    return np.linalg.norm((values - np.array(exact)) / units, axis=(1, 2)) / np.linalg.norm(
        exact / np.array(units), axis=(1, 2)
    )


def units(ensemble):
    return np.sqrt(np.mean(ensemble**2, axis=0))


@pytest.fixture(scope="module")
def exact():
    return for_quadratic(CIRCLE.problem, 0.1).solve(CIRCLE.ensemble, TIMES)


@pytest.mark.parametrize("method", ALL)
def test_errors_and_costs_are_those_of_a_users_own_run(method, exact):
    rtol = None if method in ("imex", *FIXED) else 1e-4
    sweep = {"step_factors": 1.0} if rtol is None else {"rtols": rtol}
    report = compare([method], t_eval=TIMES, **sweep)
    (run,) = report["runs"]
    own = ek.solve(CIRCLE.problem, CIRCLE.ensemble, T, method=method, rtol=rtol, t_eval=TIMES)
    state, multiplier = errors(own.ensemble, exact[0], units(CIRCLE.ensemble)), errors(own.multipliers, exact[1])
    assert [run[name] for name in ERRORS] == pytest.approx(
        [state[-1], state.max(), multiplier[-1], multiplier.max()], rel=1e-2
    )
    assert report["path"]["state_error"] == pytest.approx(state, rel=1e-2)
    plain = ek.solve(CIRCLE.problem, CIRCLE.ensemble, T, method=method, rtol=rtol)
    assert all(run[name] == count for name, count in vars(plain.stats).items() if name != "seconds")
    assert report["steps"]["step_size"] == pytest.approx(np.diff(plain.history.t))
    assert (run["status"], run["unresolved"], run["reason"]) == ("finished", None, None)


@pytest.mark.parametrize("method", DAE)
def test_drift_is_measured_before_projection(method):
    kind = CLASSES[method]
    report = compare([kind(formulation="unstabilized")], rtols=1e-4)
    raw = kind(formulation="unstabilized", project=False)
    times = report["steps"]["t"]
    members = ek.solve(CIRCLE.problem, CIRCLE.ensemble, T, method=raw, rtol=1e-4, t_eval=times).ensemble
    off = np.abs((members**2).sum(axis=2) - 1).max(axis=1) / 2
    assert off[-1] > 1e-10
    assert report["steps"]["drift"] == pytest.approx(off, rel=1e-3, abs=1e-14)
    assert [report["runs"]["drift"][0], report["runs"]["drift_path"][0]] == pytest.approx([off[-1], off.max()], 1e-3)


@pytest.mark.parametrize("pair", [pytest.param(None, marks=pytest.mark.ida), EXPLICIT])
def test_estimate_of_the_references_error_covers_its_true_error(pair):
    # On the circle DOP853 is accurate to 1e-10 at every tolerance, so no error there would be resolved.
    setup, times = ek.problems.elliptic(members=4, dimension=8), [1e-4, 1e-3, 1e-2]
    arguments = setup.problem, setup.ensemble, times[-1]
    options = {"rtols": [1e-3, 1e-4, 1e-7, 1e-9], "reference": pair, "reference_rtol": 1e-7, "t_eval": times}
    report = compare(["dop853"], *arguments, **options)
    own = ek.solve(*arguments, method="dop853", rtol=1e-7, t_eval=times)
    exact = for_quadratic(setup.problem, 0.01).solve(setup.ensemble, times)[0]
    true = errors(own.ensemble, exact, units(setup.ensemble)).max()
    assert true < report.summary["reference_state_error_path"] < 1e-5
    assert ("reference_caveat" in report.summary) == (pair is not None)
    flagged = ["state_error_path" in (run["unresolved"] or "").split() for run in report["runs"]]
    assert [flagged[0], *flagged[2:]] == [False, True, True]
    assert report["orders"].where(error="state_error_path")["runs"] == flagged.count(False)


def test_without_a_constraint_errors_match_the_closed_form():
    rng = np.random.default_rng(0)
    forward, data, start = rng.normal(size=(4, 3)), rng.normal(size=4), rng.normal(size=(6, 3))
    problem = ek.Problem(forward, data, noise_std=1.0)
    optimum = np.linalg.lstsq(forward, data)[0]
    values, vectors = np.linalg.eig(np.eye(3) + 2 * T * np.cov(start.T, bias=True) @ forward.T @ forward)
    closed = optimum + (start - optimum) @ (vectors * values**-0.5 @ np.linalg.inv(vectors)).T
    own = ek.solve(problem, start, T, method=ek.IMEX(dt=0.01))
    (run,) = compare([ek.IMEX(dt=0.02)], problem, start, step_factors=0.5)["runs"]
    assert run["state_error"] == pytest.approx(errors(own.ensemble[-1:], [closed], units(start))[0], rel=1e-6)
    assert (run["steps"], run["multiplier_error"], run["drift"]) == (30, None, None)


def test_multipliers_that_are_zero_have_no_relative_error():
    setup = ek.problems.elliptic("linear", members=4, dimension=8)
    (run,) = compare(["dop853"], setup.problem, setup.ensemble, rtols=1e-4)["runs"]
    assert run["multiplier_error"] is run["multiplier_error_path"] is None
    assert run["state_error"] < 1e-4


def test_errors_do_not_depend_on_units():
    scale = np.array([1e-7, 1e3])
    rule = ek.QuadraticEquality(scale**-2, c=-0.5)
    scaled = ek.Problem(np.diag(1 / scale), CIRCLE.problem.data, noise_std=0.1, constraint=rule)
    first, second = (
        compare(["imex"], problem, ensemble, step_factors=0.25)["runs"]["state_error"]
        for problem, ensemble in ((CIRCLE.problem, CIRCLE.ensemble), (scaled, CIRCLE.ensemble * scale))
    )
    assert first == pytest.approx(second, rel=1e-5)


def test_inflated_callable_model_is_measured_with_every_evaluation_counted():
    calls = []

    def forward(u):
        calls.append(u)
        return u + 0.1 * u**3

    problem, options = circle_with(forward), {"rtol": 1e-3, "inflation": 0.1}
    (run,) = compare(["dop853"], problem, rtols=1e-3, inflation=0.1, reference_rtol=1e-8)["runs"]
    calls.clear()
    own = ek.solve(problem, CIRCLE.ensemble, T, method="dop853", **options)
    assert run["forward_evaluations"] == len(calls)
    truth = Reference(forward, problem.data, 0.01, lambda u: u, 0.1, lambda u: np.diag(1 + 0.3 * u**2))
    error = errors(own.ensemble[-1:], truth.solve(CIRCLE.ensemble, [T])[0], units(CIRCLE.ensemble))
    assert run["state_error"] == pytest.approx(error[0], rel=0.05)


def test_imex_shows_first_order():
    (row,) = compare([ek.IMEX(dt=T / 50)], step_factors=[1, 1 / 2, 1 / 4])["orders"].where(error="state_error")
    assert [row["order"], row["finest_order"]] == pytest.approx([1, 1], abs=0.05)
    assert row["rtol_exponent"] is None


@pytest.mark.ida
@pytest.mark.parametrize(("order", "rtols"), [(1, [1e-3, 3e-4, 1e-4]), (2, [1e-4, 1e-5, 1e-6])])
def test_capped_bdf_shows_its_order(order, rtols):
    (row,) = compare([ek.IDA(max_order=order)], rtols=rtols)["orders"].where(error="state_error")
    assert row["method"] == f"ida:max_order={order}"
    assert row["order"] == pytest.approx(order, rel=0.2)


def test_time_is_the_best_of_repeats_taken_in_rounds(monkeypatch):
    seconds, tolerances = iter([5.0, 9.0, 3.0, 8.0, 4.0]), []

    def solve(*arguments, **options):
        solution = ek.solve(*arguments, **options)
        if "t_eval" in options or "callback" in options:
            return solution
        tolerances.append(options["rtol"])
        return replace(solution, stats=replace(solution.stats, seconds=next(seconds)))

    monkeypatch.setattr(reference, "solve", solve)
    runs = compare(["dop853"], rtols=[1e-3, 1e-4], repeats=3, max_seconds=20)["runs"]
    assert tolerances == [1e-3, 1e-4, 1e-3, 1e-4, 1e-3]
    assert (list(runs["seconds"]), list(runs["repeats"])) == ([3, 8], [3, 2])


def test_long_runs_list_a_subset_of_their_true_steps(monkeypatch):
    monkeypatch.setattr(measure, "_MOST_STEPS", 20)
    report = compare([ek.IMEX(dt=T / 60)], step_factors=1)
    steps = report["steps"]
    assert len(steps) <= 20
    assert (steps["step"][0], steps["step"][-1]) == (1, 60)
    assert steps["t"] == pytest.approx(steps["step"] * T / 60)
    assert steps["step_size"] == pytest.approx(T / 60)


def test_failed_run_is_a_row_with_its_reason_and_its_steps(tmp_path):
    report = compare({"short": ek.DOP853(max_steps=2), "whole": "dop853"}, rtols=1e-6)
    short, whole = report["runs"]
    assert (short["method"], short["status"], whole["status"]) == ("short", "step_limit", "finished")
    assert "max_steps" in short["reason"]
    assert all(short[name] is None for name in [*ERRORS, "drift", "seconds", "steps"])
    assert report["steps"].where(method="short")["t"][-1] == short["t_reached"] < T
    report.to_json(tmp_path / "report.json")
    assert json.loads((tmp_path / "report.json").read_text())["tables"]["runs"][0] == short


def test_run_that_spends_its_budget_is_not_finished():
    report = compare(["dop853"], rtols=1e-6, max_seconds=1e-9)
    (run,) = report["runs"]
    assert (run["status"], run["state_error"]) == ("budget", None)
    assert "1e-09 s allowed" in run["reason"]
    assert not report["orders"]["runs"].any()


def test_missing_libraries_are_rows_and_the_reference_does_without_them(monkeypatch):
    monkeypatch.setattr(_sundae, "find_spec", lambda name: None)
    monkeypatch.setitem(sys.modules, "assimulo", None)
    report = compare(None, rtols=1e-4, step_factors=1, reference=None)
    assert list(report["runs"].where(status="finished")["method"]) == ["dop853", "imex"]
    missing = report["runs"].where(status="unavailable")
    assert len(missing) == 6
    assert all("install" in run["reason"] for run in missing)
    assert "reference_caveat" in report.summary
    with pytest.raises(ValueError, match="scikit-sundae"):
        compare(["imex"], reference=("dop853", "ida"))


def test_system_too_large_for_a_dense_method_is_a_row():
    setup = ek.problems.circle(members=1001)
    (run,) = compare(["radau5"], setup.problem, setup.ensemble, 1e-3, rtols=1e-4)["runs"]
    assert run["status"] == "refused"
    assert "2,002" in run["reason"]


@pytest.mark.ida
def test_stiff_flow_gets_an_implicit_reference(monkeypatch):
    monkeypatch.setitem(sys.modules, "assimulo", None)
    summary = compare(["ida"], t_final=1e5, inflation=0.1, rtols=1e-4, reference=None, reference_rtol=1e-8).summary
    assert (summary["reference"], summary["reference_checked_by"]) == ("ida", "ida:formulation=ggl")
    assert summary["reference_check_rtol"] == pytest.approx(1e-7)


def test_comparison_without_a_checked_reference_is_an_error():
    with pytest.raises(ek.IntegrationError, match="step_limit"):
        compare(["imex"], reference=("dop853", ek.DOP853(log_time=False, max_steps=2)))
    with pytest.raises(TimeoutError, match="reference_seconds"):
        compare(["imex"], reference_seconds=1e-9)


@pytest.mark.parametrize("kind", [ValueError, ImportError, ZeroDivisionError])
def test_models_exception_arrives_as_itself(kind):
    calls, fatal = [], None

    def forward(u):
        calls.append(u)
        if len(calls) == fatal:
            raise kind("the model broke")
        return u

    problem = circle_with(forward)
    compare(["imex"], problem, step_factors=1)
    # The study's last call comes after the reference, in a run whose failure would otherwise be a row.
    fatal = 2 * len(calls)
    with pytest.raises(kind, match="the model broke") as caught:
        compare(["imex"], problem, step_factors=1)
    assert caught.value.solution.options["method"] == "imex"


def assert_same_numbers_on(executor):
    problem = circle_with(np.sin)
    options = {"rtols": [1e-3, 1e-5], "step_factors": 0.5, "repeats": 2}
    here, there = (compare(["dop853", "imex"], problem, executor=e, **options) for e in (None, executor))
    for name in [*ERRORS, "steps", "forward_evaluations", "repeats"]:
        assert there["runs"][name] == pytest.approx(here["runs"][name], rel=1e-6)
    assert "executor" in there.summary["timing"]
    assert "executor" not in here.summary["timing"]


def test_process_pool_changes_no_error_or_count():
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert_same_numbers_on(pool)


@pytest.mark.long
@pytest.mark.dask
def test_dask_changes_no_error_or_count():
    with local_cluster(1) as cluster, cluster.get_client() as client:
        assert_same_numbers_on(client.get_executor())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": []}, "methods is empty"),
        ({"methods": ["dop835"]}, "Did you mean 'dop853'"),
        ({"methods": ["dop853", ek.DOP853()]}, "'dop853' more than once"),
        ({"methods": ["imex"], "rtols": [1e-6]}, "no error control"),
        ({"step_factors": [1]}, "only to 'imex'"),
        ({"rtols": [1e-6, 1e-6]}, "more than once"),
        ({"rtols": [1e-6, -1]}, "positive"),
        ({"rtols": [1e-20]}, "rtols must be between"),
        ({"reference": "ida"}, "two methods"),
        ({"reference": ("dop853", "imex")}, "error control"),
        ({"reference": ("dop853", ek.DOP853(project=False))}, "same steps"),
        ({"reference_rtol": 1}, "reference_rtol"),
        ({"repeats": 0}, "repeats"),
        ({"max_seconds": 0}, "max_seconds"),
        ({"t_eval": [2 * T]}, "t_eval"),
        ({"ensemble": CIRCLE.ensemble[:2]}, "no direction"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        compare(**{"methods": ["dop853"]} | options)


@pytest.mark.parametrize(
    ("method", "sweep", "reason"),
    [
        ("dop853", {"rtols": [1e-3, 1e-4]}, "fewer than 3"),
        ("rk45", {"rtols": [1e-4, 3e-5, 1e-5]}, "vary by a factor of only"),
        ("imex", {"step_factors": [1, 1 / 2, 1 / 4]}, "halved a step"),
    ],
)
def test_no_order_is_given_where_the_runs_cannot_support_one(method, sweep, reason):
    setup = ek.problems.elliptic(members=5, dimension=16)
    (row,) = compare([method], setup.problem, setup.ensemble, 1.0, **sweep)["orders"].where(error="state_error_path")
    assert row["order"] is row["standard_error"] is None and reason in row["reason"]


def test_each_run_states_the_tolerance_that_its_integrator_got():
    usual, raw, fixed = compare(["dop853", ek.DOP853(calibrate=False), "imex"], rtols=1e-4, step_factors=1)["runs"]
    own = ek.solve(CIRCLE.problem, CIRCLE.ensemble, T, method="dop853", rtol=1e-4).options
    assert usual["local_rtol"] == own["local_rtol"] < 1e-4
    assert (raw["method"], raw["local_rtol"], raw["final_local_atol"]) == ("dop853:calibrate=False", 1e-4, 1e-4)
    assert fixed["local_rtol"] is None


def test_a_label_stays_text_in_figures_and_tables(tmp_path):
    setup, labels = ek.problems.circle(members=4), ["_cost_$5_to_$9", "=1+1"]
    methods = dict.fromkeys(labels, "dop853")
    report = ek.studies.work_precision(setup.problem, setup.ensemble, 0.01, methods=methods, rtols=[1e-3], repeats=1)
    report.to_csv(tmp_path / "runs.csv")
    assert "\n'=1+1," in (tmp_path / "runs.csv").read_text(encoding="utf-8")
    for figure in (ek.plots.work_precision(report), ek.plots.drift(report)):
        figure.savefig(tmp_path / "figure.png", dpi=20)
        assert r"_cost_\$5_to_\$9" in figure.axes[0].get_legend().get_texts()[0].get_text()
