"""The discrete constrained filter against the paper's optimality conditions."""

import numpy as np
import pytest
from discrete_reference import NOISE, SURFACES, Case
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import enkf_dae as ek


def classical(forward, data, noise_cov, members, dt):
    outputs = np.array([forward(u) for u in members])
    size = members.shape[1]
    joint = np.cov(np.hstack([members, outputs]).T, bias=True)
    return members + (data - outputs) @ np.linalg.solve(joint[size:, size:] + noise_cov / dt, joint[size:, :size])


@pytest.mark.parametrize("rule", [None, ek.LinearEquality([[1, 1, 0, 0], [0, 1, -1, 0]], [1, 0])])
@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize(("members", "dt"), [(6, 1.0), (3, 0.1)])
def test_without_curved_constraints_it_is_the_classical_update(rule, nonlinear, members, dt):
    case, noise_cov = Case("wave", nonlinear=nonlinear), 0.1 * np.eye(3) + 0.05
    problem = ek.Problem(case.problem.forward, case.data, noise_cov=noise_cov, constraint=rule)
    expected = [problem.project(case.ensemble[:members])]
    for _ in range(3):
        expected.append(classical(case.forward, case.data, noise_cov, expected[-1], dt))
    run = ek.iterate(problem, expected[0], 3, dt)
    assert_allclose(run.t, dt * np.arange(4))
    assert_allclose(run.ensemble, expected, atol=1e-11)
    assert not run.multipliers.any()


def test_a_prior_acts_as_further_data():
    case, mean = Case("wave"), np.arange(4.0)
    problem = ek.Problem(case.matrix, case.data, noise_std=NOISE, prior_mean=mean, prior_std=2.0)
    stacked, noise_cov = np.vstack([case.matrix, np.eye(4)]), np.diag([NOISE**2] * 3 + [4.0] * 4)
    expected = classical(lambda u: stacked @ u, np.append(case.data, mean), noise_cov, case.ensemble, 1.0)
    assert_allclose(ek.iterate(problem, case.ensemble, 1).ensemble[-1], expected, atol=1e-12)


@pytest.mark.parametrize("surface", SURFACES)
@pytest.mark.parametrize(
    ("dt", "nonlinear", "seed"), [(0.01, True, 0), (1.0, False, 1), (1.0, True, 2), (100.0, False, 3)]
)
def test_updates_of_any_length_are_feasible_minima(surface, dt, nonlinear, seed):
    case = Case(surface, general=True, nonlinear=nonlinear, seed=seed)
    run = ek.iterate(case.problem, case.ensemble, 1, dt)
    targets, metric = case.kalman(case.ensemble, dt)
    precision = np.linalg.inv(metric)
    for old, new, multipliers, target in zip(*run.ensemble, run.multipliers[-1], targets, strict=True):
        assert_allclose(case.values(new), 0, atol=1e-12)
        assert_allclose(new, target - dt * multipliers @ case.normals(new) @ metric, atol=1e-9)

        def cost(u, target=target, old=old):
            return (u - target) @ precision @ (u - target) / ((old - target) @ precision @ (old - target))

        rule = {"type": "eq", "fun": case.values, "jac": case.normals}
        nearby = minimize(cost, new + 1e-3, method="SLSQP", constraints=rule, tol=1e-12)
        assert cost(new) <= min(1.0, nearby.fun + 1e-7)


@pytest.mark.parametrize("dt", [0.1, 1.0, 100.0])
def test_on_one_quadric_the_minimum_is_global(dt):
    angles = np.linspace(0, 2 * np.pi, 20_000)
    curve = np.column_stack([2 * np.cos(angles), np.sin(angles)])
    problem = ek.Problem(np.eye(2), [0.1, -0.4], noise_std=NOISE, constraint=ek.QuadraticEquality([0.5, 2], c=-1))
    members = curve[[500, 3000, 5500, 9000]]
    precision = np.linalg.inv(np.cov(members.T, bias=True))
    for old, new in zip(*ek.iterate(problem, members, 1, dt).ensemble, strict=True):
        points = np.vstack([new, curve])
        costs = dt * np.square((points - problem.data) / NOISE).sum(1) + np.vecdot(
            (points - old) @ precision, points - old
        )
        assert costs[0] <= costs.min() * (1 + 1e-12)


def test_no_feasible_update_is_a_failure_that_keeps_the_run():
    # The curve ends at u[0] = 0, and the data lie beyond its end.
    rule = ek.NonlinearEquality(lambda u: u[1] - u[0] ** 2.5, lambda u: [-2.5 * u[0] ** 1.5, 1.0])
    problem = ek.Problem(np.eye(2), [-5.0, 0.0], noise_std=0.01, constraint=rule)
    first = np.array([0.5, 1.0, 1.5, 2.0])
    members = np.column_stack([first, first**2.5])
    with pytest.raises(ek.IntegrationError, match=r"no feasible minimum.*small, fixed dt") as caught:
        ek.iterate(problem, members, 3)
    assert caught.value.solution.status == "step_failed"
    assert_allclose(caught.value.solution.ensemble, members[None])
    assert not ek.iterate(problem, members, 3, on_failure="return").success
    assert ek.iterate(problem, members, 3, 1e-6).success


def test_an_update_out_of_the_models_domain_is_a_failure():
    run = ek.iterate(ek.Problem(np.log, [-9.0], noise_std=0.01), [[1.0], [2.0], [3.0]], 2, on_failure="return")
    assert (run.status, run.t[-1]) == ("bad_value", 0.0)


def test_keep_every_keeps_those_iterates_and_the_last():
    case = Case("ellipsoid")
    every, some = (ek.iterate(case.problem, case.ensemble, 7, 0.1, keep_every=n) for n in (1, 3))
    assert_allclose(some.t, [0.0, 0.3, 0.6, 0.7])
    assert_allclose(some.ensemble, every.ensemble[[0, 3, 6, 7]], atol=1e-13)


def test_discrepancy_stops_after_the_first_whole_update_that_meets_it():
    case = Case("ellipsoid")
    misfit = ek.iterate(case.problem, case.ensemble, 5, 0.01).misfit
    run = ek.iterate(case.problem, case.ensemble, 5, 0.01, stop=ek.Discrepancy(misfit[2:4].mean()))
    assert run.status == "discrepancy"
    assert_allclose(run.misfit, misfit[:4])


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"steps": 0}, ValueError, "steps"),
        ({"steps": 1.5}, TypeError, "steps"),
        ({"steps": 1, "dt": -1}, ValueError, "dt"),
        ({"steps": 1, "keep_every": 0}, ValueError, "keep_every"),
    ],
)
def test_bad_options_are_refused(options, error, words):
    case = Case("ellipsoid")
    with pytest.raises(error, match=words):
        ek.iterate(case.problem, case.ensemble, **options)
