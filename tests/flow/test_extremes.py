"""Scales far apart, where a solver is tempted to return a wrong answer in silence."""

import numpy as np
import pytest
from reference import relative_error
from scipy.optimize import brentq, least_squares

import enkf_dae as ek

pytestmark = pytest.mark.ida
DRAWS = np.random.default_rng(1).standard_normal((8, 4))


@pytest.mark.parametrize("width", [1e4, 1e5])
def test_a_differenced_constraint_is_right_after_a_wide_start(width):
    problem = ek.Problem(
        np.eye(2), [0, 2], noise_std=1, constraint=ek.NonlinearEquality(lambda u: u[1] - np.arcsinh(u[0]))
    )
    start = np.column_stack([width * DRAWS[:, 0], np.arcsinh(width * DRAWS[:, 0])])
    best = brentq(lambda a: a + (np.arcsinh(a) - 2) / np.hypot(1, a), 0, 2, xtol=1e-14)
    assert ek.solve(problem, start, 1e4, inflation=0.1).mean[-1, 0] == pytest.approx(best, rel=1e-6)


def test_a_differenced_model_is_right_and_brisk_after_a_wide_start():
    def model(u):
        return np.array([np.arcsinh(u[0]), u[0] + u[1], u[1]])

    solution = ek.solve(ek.Problem(model, [2, 1, 0.5], noise_std=0.1), DRAWS[:, :2] * [1e4, 1], 1e4, inflation=0.1)
    best = least_squares(lambda u: model(u) - [2, 1, 0.5], [1, 1], "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15).x
    assert relative_error(solution.mean[-1], best) <= 1e-6
    assert solution.stats.steps < 1000


def test_differences_stay_inside_the_models_domain():
    problem = ek.Problem(np.log, [-1.0], noise_std=0.1)
    solution = ek.solve(problem, np.logspace(-5, 0, 8)[:, None], 1e4, inflation=0.1)
    assert solution.mean[-1, 0] == pytest.approx(np.exp(-1), rel=1e-9)


def test_a_sphere_is_not_taken_for_a_plane_by_a_tiny_ensemble():
    radius = 6.371e6
    problem = ek.Problem(
        np.eye(3), [radius, 2, 1], noise_std=1, constraint=ek.QuadraticEquality(np.ones(3), c=-(radius**2) / 2)
    )
    start = np.column_stack([np.sqrt(radius**2 - (DRAWS[:, :2] ** 2).sum(axis=1)), DRAWS[:, :2]])
    assert ek.solve(problem, start, 5, on_failure="return").status == "degenerate"


def test_members_do_not_drift_along_a_linear_models_null_space():
    x = np.linspace(0, 1, 9)
    problem = ek.Problem(np.column_stack([np.ones(9), x, x]), x**2, noise_std=1e-5)
    early, late = ek.solve(problem, DRAWS[:, :3], 1e8, inflation=0.1, t_eval=[1, 1e8]).ensemble
    np.testing.assert_allclose(late, early, atol=1e-9)
    np.testing.assert_allclose(late[:, 1] + late[:, 2], np.polyfit(x, x**2, 1)[0], rtol=1e-9)


def test_a_nearly_constant_unknown_survives_rounding_in_the_others():
    data = [0.2, 0.3, 0.5, 1.7e9 + 0.03]
    problem = ek.Problem(np.eye(4), data, noise_std=[1, 1, 1, 0.01], constraint=ek.LinearEquality([1, 1, 1, 0], 1))
    start = problem.project(DRAWS * [1, 1, 1, 0.01] + [0, 0, 0, 1.7e9])
    start[:, :3] = start[:, :3].astype(np.float32)
    assert ek.solve(problem, start, 1e4, inflation=0.1).mean[-1, 3] == pytest.approx(data[3], abs=1e-5)


@pytest.mark.parametrize("kind", ["matrix", "callable"])
def test_a_steady_state_waits_for_a_far_slower_direction(kind):
    line = np.array([[1, 0], [1, 5e5], [1, 1e6]])
    problem = ek.Problem(line if kind == "matrix" else lambda u: line @ u, [5, 6, 7], noise_std=0.1)
    solution = ek.solve(problem, DRAWS[:6, :2], 1e12, inflation=0.1, stop=ek.SteadyState())
    assert solution.status == "steady"
    np.testing.assert_allclose(solution.mean[-1], [5, 2e-6], rtol=1e-6)


def test_rest_within_too_small_a_span_is_pointed_out():
    problem = ek.Problem(np.eye(4), [1, 2, 3, 4], noise_std=0.1)
    few, enough = (ek.solve(problem, DRAWS[:n], 1e12, inflation=0.1, stop=ek.SteadyState()) for n in (3, 5))
    assert "lacks 2 direction(s)" in few.message and "lacks" not in enough.message


def test_a_random_model_ends_as_a_stall():
    rng = np.random.default_rng(0)
    problem = ek.Problem(lambda u: u + rng.normal(0, 1e-3, u.shape), [1, 2], noise_std=0.01, vectorized=True)
    solution = ek.solve(
        problem, DRAWS[:3, :2], 1e12, inflation=0.1, method=ek.IDA(max_steps=20_000), on_failure="return"
    )
    assert solution.status in ("step_limit", "step_failed") and solution.stats.steps < 3000
