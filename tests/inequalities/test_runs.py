"""Inequalities in the discrete schemes, in saved and verified runs, and in the studies."""

import re

import inequality_problems as random
import numpy as np
import pytest
from bounded import nearest_to, settle, solved
from methods import marked
from scipy import optimize
from scipy.optimize import minimize

import enkf_dae as ek

FIELDS = ("ensemble", "multipliers", "inequality_multipliers", "bound_multipliers")


def mixed():
    return nearest_to([2, -1, 1], constraint=ek.QuadraticInequality(np.ones(3), c=-0.5), bounds=(0, np.inf))


def nearest_in_metric(draw, target, covariance):
    factor = np.linalg.cholesky(covariance)

    def rows(w):
        return draw.rows((target + factor @ w)[None])[0][0]

    limits = [{"type": "eq", "fun": lambda w: rows(w)[0]}, {"type": "ineq", "fun": lambda w: -rows(w)[1:]}]
    return target + factor @ minimize(lambda w: w @ w, 0 * target, jac=lambda w: 2 * w, constraints=limits, tol=1e-14).x


@pytest.mark.parametrize("scheme", ["imex", "filter"])
def test_a_discrete_step_goes_to_the_nearest_feasible_point(scheme):
    draw = random.make(2)
    problem, dt, covariance = random.as_problem(ek, draw), draw.tau, np.cov(draw.U0.T, bias=True)
    if scheme == "filter":
        covariance = np.linalg.inv(np.linalg.inv(covariance) + dt * draw.matrix.T @ draw.matrix / draw.noise**2)
    run = ek.iterate(problem, draw.U0, 1, dt) if scheme == "filter" else ek.solve(problem, draw.U0, dt, method="imex")
    targets = draw.U0 + dt * (draw.data - draw.model(draw.U0)) / draw.noise**2 @ draw.matrix @ covariance
    assert run.bound_multipliers[-1].any()
    assert np.abs(run.ensemble[-1] - [nearest_in_metric(draw, u, covariance) for u in targets]).max() < 1e-6
    assert any("projected flow" in text for text in run.warnings) == (scheme == "imex")


@pytest.mark.parametrize("seed", range(4))
def test_the_filter_carries_on_once_all_members_are_on_a_boundary(seed):
    draw = random.make(seed)
    run = ek.iterate(random.as_problem(ek, draw), draw.U0, 8, 100 * draw.tau)
    values = draw.rows(run.ensemble.reshape(-1, draw.U0.shape[1]))[0]
    assert values[:, 3:].max() <= 0 and values[:, 1:].max() < 1e-10 and np.abs(values[:, 0]).max() < 1e-10


@pytest.mark.parametrize("method", marked("ida", "dop853"))
def test_verify_bounds_the_error_of_every_multiplier(method):
    draw, members, multipliers = solved(11)
    problem = random.as_problem(ek, draw)
    run = ek.solve(problem, draw.U0, draw.t_final, method=method, rtol=1e-4, inflation=draw.inflation, verify=True)
    for found, bound, exact in [
        (run.ensemble, run.error, members),
        (run.inequality_multipliers, run.inequality_multiplier_error, multipliers[:, 1:3]),
        (run.bound_multipliers, run.bound_multiplier_error, multipliers[:, 3:]),
    ]:
        assert (np.abs(found[-1] - exact) <= bound[-1]).all() and bound[-1].max() < 1e-2 * np.abs(exact).max()


def test_a_saved_run_keeps_its_multipliers_and_its_bounds(tmp_path):
    run = ek.solve(*mixed(), 50, method="dop853", rtol=1e-3, verify=True, dense_output=True)
    run.save(tmp_path / "run.npz")
    loaded = ek.load(tmp_path / "run.npz")
    for name in (*FIELDS, "inequality_multiplier_error", "bound_multiplier_error"):
        assert np.array_equal(getattr(loaded, name), getattr(run, name))
    assert all(np.array_equal(getattr(loaded.history, name), value) for name, value in vars(run.history).items())
    assert np.array_equal(loaded.at(33.0), run.at(33.0))
    assert run.history.active_inequalities[-1] == sum(np.count_nonzero(getattr(run, n)[-1]) for n in FIELDS[2:]) / 9
    assert run.history.bound_multiplier_max[-1] == -run.bound_multipliers[-1].min()
    assert run.history.inequality_multiplier_max[-1] == run.inequality_multipliers[-1].max()


@pytest.mark.parametrize("method", marked("ida", "dop853"))
def test_a_resumed_run_follows_the_same_flow(method, tmp_path):
    options = {"method": method, "t_eval": [0, 1, 50]}
    whole, options["checkpoint"] = ek.solve(*mixed(), 50, **options), tmp_path / "run.npz"
    assert ek.solve(*mixed(), 50, callback=lambda info: info.t > 3, **options).status == "callback"
    resumed = ek.solve(*mixed(), 50, **options)
    for name in FIELDS:
        assert getattr(resumed, name) == pytest.approx(getattr(whole, name), abs=1e-5 if name == "ensemble" else 1e-3)


@pytest.mark.parametrize(
    "limits",
    [
        {"bounds": (0, np.inf)},
        {"constraint": ek.QuadraticInequality(np.ones(3), c=-0.6), "bounds": (0, np.inf)},
        {"constraint": ek.QuadraticInequality(np.ones(3), c=-0.5), "bounds": (0, 9)},
    ],
)
def test_a_checkpoint_knows_its_limits(limits, tmp_path):
    problem, members = mixed()
    ek.solve(problem, members, 0.1, method="dop853", checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match="different"):
        ek.solve(nearest_to([2, -1, 1], **limits)[0], members, 1, method="dop853", checkpoint=tmp_path / "run.npz")


@pytest.mark.ida
@pytest.mark.parametrize(("target", "strict"), [([2, -1, 0.5], True), ([2, 0, 0.5], False)])
def test_the_index_report_names_the_active_rows(target, strict):
    problem, members = nearest_to(target, bounds=(0, 1))
    report = ek.studies.index_diagnostics(problem, settle(problem, members))
    last = report.tables["inequalities"].rows[-1]
    assert report.summary["strict_complementarity"] == strict
    assert last["active"] == ("u[1] >= 0; u[0] <= 1" if strict else "u[0] <= 1")
    assert last["weakly_active"] == (None if strict else "u[1] >= 0")


def test_the_system_has_index_one():
    assert ek.studies.differentiation_index(*mixed())["formulations"]["index"].tolist() == [1]


def test_a_member_that_slows_at_a_bound_adds_the_rate_alpha_to_the_spectrum():
    problem, members = nearest_to([-50, 1, 1], bounds=(0, np.inf))
    dae = ek.EnsembleDAE(problem, members)
    rates = ek.studies.spectrum(problem, members).tables["eigenvalues"]["real"]
    assert np.isclose(rates, -3 / dae.tau).sum() == np.count_nonzero(dae.unpack_inequalities(dae.z0)[1]) > 0


def test_imex_is_measured_against_its_own_limit():
    report = ek.studies.convergence(*mixed(), 4.0, steps=[8, 16], step_fractions=None, rtol=1e-6)
    assert "projected" in report.title and report.summary["gap_to_flow"] > 100 * report.summary["reference_error"]
    errors = report["errors"].where(scheme="filter")["error"]
    assert errors[0] / errors[1] == pytest.approx(2, abs=0.3)
    compared = ek.studies.work_precision(*mixed(), 4.0, methods=["dop853", "imex"], rtols=[1e-4], repeats=1)
    assert set(compared["runs"].where(method="imex")["status"]) == {"refused"}
    assert compared["runs"].where(method="dop853")["state_error"][0] < 1e-3


def test_score_counts_a_broken_bound_as_drift():
    problem, members = mixed()
    wrong = ek.solve(problem, members, 1, method="dop853").ensemble[-1].copy()
    wrong[0, 1] = -0.25
    assert ek.studies.score(problem, members, 1.0, wrong, reference_rtol=1e-6).summary["drift"] == 0.25


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("verb", ["solve", "iterate"])
def test_a_level_beyond_the_span_is_named_with_the_least_misfit(verb, weighted):
    setup = ek.problems.elliptic("positive", members=6, dimension=32)
    problem, members = setup.problem, setup.ensemble
    mean, axes = members.mean(axis=0), (members[1:] - members[0]).T
    slopes, errors = problem.forward @ axes, problem.forward @ mean - problem.data
    best = optimize.minimize(
        lambda w: np.square(errors + slopes @ w).sum(),
        np.zeros(5),
        constraints=optimize.LinearConstraint(axes, -mean),
        tol=1e-13,
    )
    stop = ek.Discrepancy(None if weighted else setup.noise_level)
    run = getattr(ek, verb)(problem, members, 1e-3 if verb == "solve" else 1, stop=stop)
    least = float(re.search(r"no feasible point in the members' span has a misfit below (\S+)\. Add", run.message)[1])
    assert least == pytest.approx(best.fun / (1e-4 if weighted else 1), rel=1e-4)
    assert "cannot" not in ek.solve(problem, members, 1e-7, stop=ek.Discrepancy(1.01 * best.fun)).message


@pytest.mark.long
@pytest.mark.ida
def test_where_rows_switch_at_every_step_a_lower_order_takes_fewer_and_meets_the_tolerance():
    class FullOrder(ek.IDA):
        pass

    setup, rtol = ek.problems.elliptic("positive", members=80, dimension=128), 1e-5
    given = setup.problem, setup.ensemble, 1.0
    exact = ek.solve(*given, method="rk45", rtol=1e-6).ensemble[-1]
    lowered, full = (ek.solve(*given, method=method(), rtol=rtol) for method in (ek.IDA, FullOrder))
    assert lowered.stats.steps < 0.75 * full.stats.steps
    assert (np.abs(lowered.ensemble[-1] - exact) <= rtol * (np.abs(exact).max(axis=0) + exact.std(axis=0))).all()
