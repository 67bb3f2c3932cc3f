"""Perturbed runs, the measured perturbation index and the Gronwall bound."""

import json
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib import pyplot
from methods import DAE
from reference import Reference, relative_error
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import enkf_dae as ek
from enkf_dae import plots, studies
from enkf_dae._cli.main import main
from enkf_dae.studies._perturbation.gronwall import _growth
from enkf_dae.studies._perturbation.solve import Perturbed, dae_method
from enkf_dae.studies._shared.linearized import exponent

pytestmark = pytest.mark.ida

FORMULATIONS = ["index1", "unstabilized", "index2", "ggl"]
CIRCLE = ek.problems.circle(members=4)
GIVEN = CIRCLE.problem, CIRCLE.ensemble
CIRCLE_REFERENCE = Reference(np.eye(2), CIRCLE.problem.data, 0.1**2, lambda u: u)
T, STD = 0.01, 0.2
#: Three frequencies with 1, 2 and 4 periods up to T, which keep the sweeps short.
FEW = 2 * np.pi * np.array([1, 2, 4]) / T
DATA = np.array([0.6, 0.5, 0.3, 0.4, 0.2, 0.5])


def values(u):
    return np.array([u @ u / 2 - 0.5, u[0] * u[1] - u[2] + 0.1])


def normals(u):
    return np.array([u, [u[1], u[0], -1.0, 0.0, 0.0, 0.0]])


def plane(u):
    return u[3] - u[4]


def setup(constraint, members=5, forward=None):
    problem = ek.Problem(np.eye(6) if forward is None else forward, DATA, noise_std=STD, constraint=constraint)
    return problem, problem.project(0.4 + 0.25 * np.random.default_rng(0).standard_normal((members, 6)))


CURVED = ek.NonlinearEquality(values, normals)
PROBLEM, ENSEMBLE = setup(CURVED)
PUSH, MOVE = np.random.default_rng(1).standard_normal((2, *ENSEMBLE.shape))
SHIFT = 1e-3 * np.random.default_rng(2).standard_normal((len(ENSEMBLE), 2))


def delta1(t):
    return 0.5 * PUSH * np.cos(300 * t)


def delta2(t):
    return SHIFT * np.cos(400 * t + 1)


def perturbed_reference(formulation, start, times, inflation, metric):
    """Eliminate the multipliers of the perturbed equations by hand, in the full space."""
    initial = np.cov(ENSEMBLE.T, bias=True)
    tau = STD**2 / (2 * (1 + inflation) * np.linalg.eigvalsh(initial)[-1])

    def motion(t, members):
        covariance = np.cov(members.T, bias=True) + inflation * initial
        rates, multipliers = [], []
        for u, push, shift, slope in zip(
            members, delta1(t), delta2(t), -400 * SHIFT * np.sin(400 * t + 1), strict=True
        ):
            n, drive = normals(u), covariance @ (DATA - u) / STD**2
            extra = {"index1": 3 * values(u) / (t + tau) + shift, "unstabilized": shift, "index2": n @ push + slope}
            multipliers.append(np.linalg.solve(n @ covariance @ n.T, n @ drive + extra.get(formulation, 0)))
            rates.append(drive - covariance @ n.T @ multipliers[-1] + push)
            if formulation == "ggl":
                rates[-1] -= metric @ n.T @ np.linalg.solve(n @ metric @ n.T, n @ push + slope)
        return np.array(rates), np.array(multipliers)

    def rate(t, flat):
        return motion(t, flat.reshape(start.shape))[0].ravel()

    run = solve_ivp(rate, (0, times[-1]), start.ravel(), "DOP853", t_eval=times, rtol=1e-12, atol=1e-12)
    members = run.y.T.reshape(-1, *start.shape)
    return members, np.array([motion(t, u)[1] for t, u in zip(times, members, strict=True)])


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_a_perturbed_run_matches_the_reference(formulation):
    check_against_reference("ida", formulation, 0.0, None)


@pytest.mark.parametrize("method", DAE)
@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_a_perturbed_run_from_a_moved_start_keeps_the_inflation_of_the_ensemble(method, formulation):
    check_against_reference(method, formulation, 0.1, ENSEMBLE + 1e-2 * MOVE)


def check_against_reference(method, formulation, inflation, start):
    """δ₂(0) is not zero, and δ₁ and the moved start leave the span of five members in six unknowns."""
    times = np.linspace(0, T, 6)
    system = Perturbed(
        PROBLEM, ENSEMBLE, dae_method(method, formulation), {"inflation": inflation}, delta1, delta2, start
    )
    perturbed = system.solve(T, times, 1e-8)
    run = perturbed.solution
    assert run.success, run.message
    wanted = ENSEMBLE if start is None else start
    if formulation in ("index2", "ggl"):
        np.testing.assert_allclose([values(u) for u in run.ensemble[0]], -delta2(0), atol=1e-13)
        assert np.abs(run.ensemble[0] - wanted).max() < 0.1
    else:
        np.testing.assert_allclose(run.ensemble[0], wanted, atol=1e-13)
    # The correction Nᵀμ of Gear, Gupta and Leimkuhler is a gradient in the integrator's coordinates.
    basis = perturbed.flow.span.frame.basis
    members, multipliers = perturbed_reference(formulation, run.ensemble[0], times, inflation, basis.T @ basis)
    assert np.abs(run.ensemble - members).max() < 1e-6
    assert np.abs(run.multipliers - multipliers).max() < 1e-6 * np.abs(multipliers).max()


@pytest.mark.parametrize(("formulation", "size", "wave"), [("unstabilized", 1e-2, np.sin), ("index2", 1e-9, np.cos)])
def test_multipliers_follow_a_perturbation_that_the_steps_skip(formulation, size, wave):
    """The members move by 1e-9, far below the tolerance, while the multipliers swing by 0.01 over S."""
    times = np.linspace(0, T, 10)
    options = {"delta2": lambda t: size * np.sin(1e7 * t), "formulation": formulation, "rtol": 1e-4, "t_eval": times}
    run = studies.solve_perturbed(*GIVEN, T, **options)
    assert run.stats.steps < 1e7 * T / 100
    for t, members, multipliers in zip(times, run.ensemble, run.multipliers, strict=True):
        swing = (multipliers - CIRCLE_REFERENCE.velocity(members, members)[1])[:, 0]
        schur = [u @ np.cov(members.T, bias=True) @ u for u in members]
        np.testing.assert_allclose(swing * schur, 1e-2 * wave(1e7 * t), atol=1e-8)


def test_drift_that_spoils_the_multipliers_is_not_a_success():
    options = {"delta2": lambda t: 0.0, "rtol": 1e-5}
    with pytest.raises(ek.IntegrationError, match=r"inaccurate.*error in the constraints"):
        studies.solve_perturbed(*GIVEN, 1e6, formulation="unstabilized", **options)
    run = studies.solve_perturbed(*GIVEN, 1e2, **options)
    assert relative_error(run.multipliers[-1], CIRCLE_REFERENCE.solve(CIRCLE.ensemble, [1e2], 1e-10)[1][0]) < 1e-3


def test_redundant_and_linear_rows_follow_a_perturbation_of_the_others():
    problem, ensemble = setup([CURVED, CURVED, ek.LinearEquality([[0, 0, 0, 1, -1, 0]], [0])])
    active = ek.EnsembleDAE(problem, ensemble).active_rows
    shape = 1e-3 * np.isin(np.arange(5), active)
    options = {"delta1": lambda t: [0.1, 0, 0, 0.1, 0.1, 0], "delta2": lambda t: shape * np.sin(50 * t)}
    run = studies.solve_perturbed(problem, ensemble, T, formulation="index2", **options)
    expected = np.append(np.full(4, -1e-3 * np.sin(50 * T)), 0)
    np.testing.assert_allclose(problem.constraint_values(run.ensemble[-1]) - expected, 0, atol=1e-8)
    with pytest.raises(ValueError, match="redundant or holds by itself"):
        studies.solve_perturbed(problem, ensemble, T, delta2=lambda t: 1e-3)
    with pytest.raises(ValueError, match="delta1 moves members off constraint 2"):
        studies.solve_perturbed(problem, ensemble, T, delta1=lambda t: [0, 0, 0, t, 0, 0])


def test_a_linear_row_hidden_in_a_function_allows_only_a_push_parallel_to_it():
    problem, ensemble = setup([CURVED, ek.NonlinearEquality(plane)])
    assert studies.solve_perturbed(problem, ensemble, T, delta1=lambda t: PUSH[:, [0, 1, 2, 3, 3, 5]]).success
    with pytest.raises(ek.IntegrationError, match="constraint 1 no longer holds"):
        studies.solve_perturbed(problem, ensemble, T, delta1=delta1)


@pytest.fixture(scope="module")
def sweep():
    return studies.perturbation_index(*GIVEN, T, frequencies=FEW, rtol=1e-6)


@pytest.mark.parametrize(("formulation", "slope"), [("index1", 0), ("unstabilized", 0), ("index2", 1), ("ggl", 0)])
def test_the_multiplier_error_grows_with_frequency_only_as_the_paper_writes_it(sweep, formulation, slope):
    (fit,) = sweep["exponents"].where(formulation=formulation, delta="delta2", error="multiplier")
    assert fit["frequency_exponent"] == pytest.approx(slope, abs=0.1)
    assert fit["amplitude_exponent"] == pytest.approx(1, abs=0.02)


def test_the_second_multiplier_gives_ggl_its_index(sweep):
    assert list(sweep["index"]["index"]) == [1, 1, 2, 2]


def test_the_index_two_error_is_the_derivative_of_the_perturbation_over_s(sweep):
    run = sweep["runs"].where(formulation="index2", delta="delta2").rows[-1]
    end = CIRCLE_REFERENCE.solve(CIRCLE.ensemble, [T])[0][0]
    smallest = min(u @ np.cov(end.T, bias=True) @ u for u in end)
    assert run["multiplier"] == pytest.approx(run["size"] * run["frequency"] / smallest, rel=1e-3)


def test_an_ordinary_differential_equation_has_index_zero():
    problem, ensemble = setup(ek.LinearEquality([[0, 0, 0, 1, -1, 0]], [0]))
    report = studies.perturbation_index(problem, ensemble, T, formulations="index2", frequencies=FEW, rtol=1e-6)
    assert report.summary["index2"] == 0
    pyplot.close(plots.perturbation_index(report))


@pytest.mark.long
def test_a_callable_model_with_inflation_and_redundant_rows_has_index_two():
    twice = 2 * CIRCLE.problem.constraints
    problem = ek.Problem(np.tanh, CIRCLE.problem.data, noise_std=0.1, constraint=list(twice), vectorized=True)
    options = {"formulations": "index2", "frequencies": FEW, "inflation": 0.1, "rtol": 1e-6}
    assert studies.perturbation_index(problem, CIRCLE.ensemble, T, **options).summary["index2"] == 2


@pytest.mark.parametrize(
    ("t_final", "options", "reason"),
    [
        (T, {"amplitudes": [1e-14, 1e-13, 1e-12], "rtol": 1e-6}, "lost in the integrator's own"),
        (T, {"frequencies": FEW[0] * np.array([1, 1.1, 1.2]), "rtol": 1e-6}, "no power of the frequency"),
        (T, {"amplitudes": [1e-3, 1e-2, 1e3], "rtol": 1e-5, "method": ek.IDA(project=False, max_steps=100)}, "failed"),
        # In a stiff flow, the derivative of a slow sine is not the largest term.
        (10.0, {"inflation": 1.0, "rtol": 1e-3}, "not well above the flow's own rate"),
    ],
)
def test_data_that_support_no_index_give_none(t_final, options, reason):
    options = {"frequencies": FEW * T / t_final, **options}
    report = studies.perturbation_index(*GIVEN, t_final, formulations="index2", **options)
    assert report.summary["index2"].startswith("not determined")
    (row,) = report["index"]
    assert row["index"] is None
    assert reason in row["reason"]


def test_a_formulation_that_fails_unperturbed_is_one_row():
    report = studies.perturbation_index(*GIVEN, T, method=FailsUnlessStabilized(project=False), formulations="index2")
    assert list(report["runs"]["status"]) == ["step_limit"]
    assert report.summary["index2"].startswith("not determined")
    pyplot.close(plots.perturbation_index(report))


class FailsUnlessStabilized(ek.IDA):
    def __post_init__(self):
        object.__setattr__(self, "max_steps", 1000 if self.formulation == "index1" else 1)


def test_an_exponent_needs_a_power_law():
    x = np.array([1.0, 2, 4])
    assert exponent(x, 3 * x**-1.5) == pytest.approx(-1.5)
    assert exponent(x, np.hypot(2, x)) is None
    assert exponent(x[:2], x[:2]) is None


def same_sweep_on(executor):
    options = {"formulations": "index1", "frequencies": FEW, "rtol": 1e-4}
    here, there = (studies.perturbation_index(*GIVEN, T, executor=where, **options) for where in (None, executor))
    return here.to_dict() == there.to_dict()


def test_a_process_pool_gives_the_same_sweep():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert same_sweep_on(pool)


@pytest.mark.dask
def test_dask_gives_the_same_sweep():
    from distributed import Client

    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, threads_per_worker=1, **local) as client:
        assert same_sweep_on(client.get_executor())


def test_the_constants_are_the_norms_of_the_papers_derivatives():
    """Differences in the full space; over so short a run, the constants are those of the start."""
    members, reference = CIRCLE.ensemble, CIRCLE_REFERENCE
    multipliers = reference.velocity(members, members)[1]

    def f(u, lam):
        return ((CIRCLE.problem.data - u) / 0.1**2 - lam * u) @ np.cov(u.T, bias=True)

    def slope(fun, at):
        steps = 1e-6 * np.eye(at.size).reshape(-1, *at.shape)
        return np.linalg.norm([(fun(at + h) - fun(at - h)).ravel() / 2e-6 for h in steps], 2)

    first = max(slope(lambda u: f(u, multipliers), members), slope(lambda lam: f(members, lam), multipliers))
    inverse = 1 / min(u @ np.cov(members.T, bias=True) @ u for u in members)
    second = max(slope(lambda u: reference.velocity(u, members)[1], members), inverse)
    report = studies.gronwall_bound(*GIVEN, 1e-7, delta2=lambda t: 1e-5, formulation="unstabilized", t_eval=[1e-7])
    assert (report.summary["L1"], report.summary["L2"]) == pytest.approx((first, second), rel=1e-3)
    # The perturbation of four members has twice the norm of one member's.
    bound = 1e-7 * first * second * 2e-5 * np.exp(first * (1 + second) * 1e-7)
    assert report["times"]["state_bound"][-1] == pytest.approx(bound, rel=1e-3)


def test_the_bound_holds_for_index_one_until_it_is_vacuous():
    options = {"delta1": delta1, "delta2": delta2, "start": ENSEMBLE + 1e-5 * MOVE}
    report = studies.gronwall_bound(PROBLEM, ENSEMBLE, T, **options)
    assert list(report["verdicts"].where(bound="state")["verdict"]) == ["holds", "vacuous"]
    assert "violated" not in report.summary["multiplier_bound"]
    assert report["times"]["state_error"][0] == pytest.approx(1e-5 * np.linalg.norm(MOVE))
    assert np.isfinite(report["times"]["state_bound_log10"]).all()


def test_the_bound_fails_as_the_paper_writes_the_system():
    report = studies.gronwall_bound(*GIVEN, T, delta2=lambda t: 1e-4 * np.sin(500 * t), formulation="index2")
    for bound in ("state", "multiplier"):
        assert report["verdicts"].where(bound=bound).rows[0]["verdict"] == "violated"
        assert report.summary[f"{bound}_ratio_exponent"] == pytest.approx(-1, abs=0.01)
    figure = plots.gronwall_bound(report)
    assert figure.axes[0].lines[-1].get_xdata()[0] == report.summary["state_violation_end"]
    pyplot.close(figure)


ONSET = [f"{q}_{key}" for q in ("state", "multiplier") for key in ("ratio_exponent", "ratio_constant", "violation_end")]


def test_the_growth_of_the_ratio_and_the_end_of_the_violation_do_not_depend_on_the_times():
    options = {"delta2": lambda t: 1e-4 * np.sin(500 * t), "formulation": "index2"}
    # One grid misses the state's violation altogether, and the other starts deep inside it.
    late, early = (
        studies.gronwall_bound(*GIVEN, T, t_eval=times, **options)
        for times in (np.arange(1, 10) * (T / 10), np.geomspace(1e-9, T, 8))
    )
    assert "violated" not in late.summary["state_bound"] and "violated" in early.summary["state_bound"]
    assert (len(late["times"]), len(early["times"])) == (11, 9)
    for key in ("L1", "L2", *ONSET):
        assert late.summary[key] == pytest.approx(early.summary[key], rel=1e-4), key


@pytest.mark.parametrize("scale", [1.0, 1e3])
def test_the_ratio_of_index_two_follows_its_closed_form(scale):
    # For δ₂ = εt, each member starts off at ε C N / S, and λ jumps by ε / S. With the constraint in large
    # units, the violation is over before the first of the study's own times.
    rule = ek.QuadraticEquality([scale, scale], c=-scale / 2)
    problem, members = ek.Problem(np.eye(2), CIRCLE.problem.data, noise_std=0.1, constraint=rule), CIRCLE.ensemble
    report = studies.gronwall_bound(problem, members, T, delta2=lambda t: scale * t, formulation="index2")
    first, second = report["times"]["L1"][0], report["times"]["L2"][0]
    forces = scale * members @ np.cov(members.T, bias=True)
    schur = scale * (forces * members).sum(axis=1)
    speed, rate = np.linalg.norm(forces / schur[:, None]) / 2, first * (1 + second)
    constant = speed / (first * second)
    expected = {
        "state_ratio_exponent": -1,
        "state_ratio_constant": constant,
        "state_violation_end": lambertw(constant * rate).real / rate,
        "multiplier_ratio_exponent": -1,
        "multiplier_ratio_constant": np.linalg.norm(1 / schur) / (2 * second * (speed + 1)),
    }
    # The closed form is the leading term in t / τ, and the fit's points are resolved to 1%.
    assert {key: report.summary[key] for key in expected} == pytest.approx(expected, rel=0.01)


def test_the_ratio_of_index_one_stays_below_one_at_the_start():
    summary = studies.gronwall_bound(*GIVEN, T, delta2=lambda t: 1e-2).summary
    for bound in ("state", "multiplier"):
        assert summary[f"{bound}_ratio_exponent"] == pytest.approx(0, abs=0.01)
        assert summary[f"{bound}_ratio_constant"] < 1
        assert summary[f"{bound}_violation_end"] is None


def test_a_violation_that_lasts_ends_with_the_run():
    summary = studies.gronwall_bound(*GIVEN, 1e-6, delta2=lambda t: t, formulation="index2").summary
    assert summary["multiplier_violation_end"] == 1e-6


def test_the_bound_fails_for_a_member_that_only_the_others_disturb():
    report = studies.gronwall_bound(*GIVEN, T, delta1=lambda t: [[0.1], [0], [0], [0]], t_eval=[T / 2])
    assert report.summary["members_over_bound"] == 3
    assert "violated" not in report.summary["state_bound"]


def test_an_error_below_the_tolerance_decides_nothing():
    report = studies.gronwall_bound(*setup(None), T, delta1=lambda t: 1e-20, t_eval=[T / 2])
    assert list(report["verdicts"]["verdict"]) == ["unresolved"]
    assert [report.summary[key] for key in ONSET[:3]] == [None] * 3
    pyplot.close(plots.gronwall_bound(report))


@pytest.mark.parametrize(
    ("study", "options", "error", "words"),
    [
        (studies.solve_perturbed, {"delta1": 0.1}, TypeError, "delta1 must be callable"),
        (studies.solve_perturbed, {"delta2": lambda t: [1, 2, 3]}, ValueError, r"broadcasts to \(4, 1\)"),
        (studies.solve_perturbed, {"delta2": lambda t: np.nan if t > T / 2 else 0}, ValueError, r"delta2\(.*is nan"),
        (studies.solve_perturbed, {"delta1": lambda t: 1 / 0 if t > T / 2 else 0}, ZeroDivisionError, "division"),
        (
            studies.solve_perturbed,
            {"delta2": lambda t: 1, "formulation": "index2"},
            ValueError,
            "out of the ensemble's",
        ),
        (studies.solve_perturbed, {"start": CIRCLE.ensemble[:2]}, ValueError, "the ensemble's shape"),
        (studies.solve_perturbed, {"method": "imex"}, ValueError, "cannot integrate a perturbed"),
        (studies.solve_perturbed, {"method": ek.IDA()}, ValueError, "project=False"),
        (studies.perturbation_index, {"amplitudes": [1e-3, 1e-2]}, ValueError, "at least 3"),
        (studies.perturbation_index, {"frequencies": [1, 2, 4]}, ValueError, "between 1 and 2,000 periods"),
        (studies.perturbation_index, {"formulations": []}, ValueError, "at least one"),
        (studies.gronwall_bound, {}, ValueError, "no perturbation"),
    ],
)
def test_bad_input_is_named(study, options, error, words):
    with pytest.raises(error, match=words):
        study(*GIVEN, T, **options)


def test_checking_an_index_two_run_costs_no_model_runs_beyond_those_that_it_counts():
    calls = []

    def model(u):
        calls.append(u)
        return u**3

    problem = ek.Problem(model, [0.2, 0.5], noise_std=0.1, constraint=CIRCLE.problem.constraints)
    options = {"formulation": "index2", "rtol": 1e-6, "t_eval": np.linspace(0, T, 20)}
    run = studies.solve_perturbed(problem, CIRCLE.ensemble, T, delta2=lambda t: 0.1 * t, **options)
    assert len(calls) == run.stats.forward_evaluations


@pytest.mark.long
def test_the_command_sweeps_and_bounds(tmp_path):
    frequencies = [f"--frequency={frequency}" for frequency in FEW]
    arguments = ["perturb", "circle", "--formulation", "index2", *frequencies, "--rtol", "1e-6", "--out", str(tmp_path)]
    result = CliRunner().invoke(main, arguments)
    assert result.exit_code == 0, result.output
    assert json.loads((tmp_path / "sweep.json").read_text())["summary"]["index2"] == 2
    assert {path.name for path in tmp_path.glob("*.png")} == {"sweep.png", "gronwall-index2.png"}


@pytest.mark.long
def test_the_command_solves_with_a_users_perturbation(tmp_path):
    (tmp_path / "mine.py").write_text("def delta2(t):\n    return 0.1 * t\n")
    arguments = ["perturb", "circle", "--formulation", "index2", "--perturbation", str(tmp_path / "mine.py")]
    result = CliRunner().invoke(main, [*arguments, "--out", str(tmp_path)])
    assert result.exit_code == 0, result.output
    run = ek.load(tmp_path / "solution-index2.npz")
    np.testing.assert_allclose(CIRCLE.problem.constraint_values(run.ensemble[-1]), -0.1 * run.t[-1], rtol=1e-5)


@pytest.mark.long
def test_the_command_finds_the_indices_of_a_black_box_in_a_brief_sweep(tmp_path):
    CliRunner().invoke(main, ["init", str(tmp_path)], catch_exceptions=False)
    arguments = ["perturb", str(tmp_path / "problem.toml"), "--inflation", "0", "--out", str(tmp_path / "out")]
    result = CliRunner().invoke(main, arguments)
    assert result.exit_code == 0, result.output
    summary = json.loads((tmp_path / "out" / "sweep.json").read_text())["summary"]
    runs = np.genfromtxt(tmp_path / "out" / "sweep-runs.csv", delimiter=",", names=True)
    assert (summary["index1"], summary["index2"]) == (1, 2) and runs["steps"].sum() < 2000


def test_a_ratio_that_the_bounds_exponential_has_swamped_is_not_fitted():
    t, rate = np.geomspace(1e-3, 1e-2, 8), 3e23
    columns = {"t": t, "L1": rate, "L2": 0.0, "state_error": t, "state_uncertainty": 0 * t}
    columns["state_bound_log10"] = (np.log(t**2) + rate * t) / np.log(10)
    assert _growth(columns, "state", 1.0) == (None, None)
    columns |= {"L1": 1e4, "state_bound_log10": (np.log(t**2) + 1e4 * t) / np.log(10)}
    assert _growth(columns, "state", 1.0) == pytest.approx((-1, 1))
