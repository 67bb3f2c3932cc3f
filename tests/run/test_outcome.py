"""``converged``, ``estimate`` and ``warnings``: no wrong answer passes as a plain success."""

import numpy as np
import pytest
import small
from numpy.testing import assert_allclose, assert_array_equal

import enkf_dae as ek

pytestmark = pytest.mark.ida
RING = ek.QuadraticEquality(np.eye(2), c=-2.0)
#: Its optimum is the point of the circle of radius 2 that is nearest the data.
NEAREST, OPTIMUM = ek.Problem(np.eye(2), [5.0, 12.0], noise_std=0.5, constraint=RING), np.array([10, 24]) / 13


def cloud(centre, spread, count=8):
    return centre + np.asarray(spread) * np.random.default_rng(3).standard_normal((count, len(centre)))


ON_RING = NEAREST.project(cloud([1.5, 1.0], 0.3))


def to_rest(problem, members, **options):
    return ek.solve(problem, members, 1e8, inflation=0.1, stop=ek.SteadyState(), **options)


def test_an_optimum_is_converged_and_has_no_warning():
    solution = to_rest(ek.Problem(np.eye(2), 1.2 * OPTIMUM, noise_std=0.5, constraint=RING), ON_RING)
    assert solution.converged is True
    assert solution.warnings == []
    assert_allclose(solution.estimate, OPTIMUM, atol=1e-6)


def test_a_short_run_is_not_converged_and_its_estimate_is_the_best_member():
    solution = ek.solve(NEAREST, ON_RING, 0.1)
    members = solution.ensemble[-1]
    assert solution.converged is False
    assert solution.warnings == []
    assert_allclose(solution.estimate, members[np.linalg.norm(members - [5, 12], axis=1).argmin()], rtol=1e-14)


def test_the_verdict_costs_only_its_confirming_run_when_the_gradients_are_known():
    model, seen = small.Counted(lambda u: u), []
    problem = ek.Problem(model, [5.0, 12.0], noise_std=0.5, constraint=RING, forward_jac=lambda u: np.eye(2))
    solution = ek.solve(problem, ON_RING, 1e4, inflation=0.1, callback=lambda info: seen.append(len(model.seen)))
    assert solution.converged
    assert len(model.seen) == seen[-1] + 1


def test_members_that_rest_at_two_optima_are_not_converged():
    problem = ek.Problem(np.array([[0.0, 1.0]]), [1.2], noise_std=0.1, constraint=RING)
    solution = to_rest(problem, problem.project(cloud([0.0, 0.0], 1.0)))
    assert np.ptp(solution.ensemble[-1, :, 0]) > 3
    assert (solution.success, solution.converged) == (True, False)
    assert "rest apart" in solution.warnings[0]
    assert_allclose(np.abs(solution.estimate), [1.6, 1.2], atol=1e-5)


@pytest.mark.parametrize("forward", [np.eye(3), lambda u: u])
@pytest.mark.parametrize(
    "members",
    [cloud([0, 0, 0.5], [1, 1, 0]), cloud([0, 0], 1) @ [[1, 0, 1], [0, 1, 1]], cloud([0, 0, 0], 1, 3)],
    ids=["fixed unknown", "oblique plane", "too few members"],
)
def test_a_missing_direction_is_named_and_the_cure_works(forward, members):
    problem = ek.Problem(forward, [4, -1, 2], noise_std=0.1)
    confined = to_rest(problem, members)
    assert not confined.converged
    assert "lacks 1 direction" in confined.message
    freed = to_rest(problem, members, inflation_std=1.0)
    assert freed.converged
    assert_allclose(freed.estimate, [4, -1, 2], atol=1e-5)


YEARS = np.vander(np.arange(2000.0, 2021), 3)
SECONDS = np.vander(1.7e9 + np.linspace(0, 1e4, 20), 2)


@pytest.mark.parametrize(
    ("matrix", "truth", "count", "t_final"),
    [(YEARS, [0.01, -40, 4e4], 3, 1e12), (YEARS, [0.01, -40, 4e4], 8, 1e6), (SECONDS, [1e-4, -169980], 6, 1e8)],
)
def test_an_error_in_a_weak_direction_is_not_convergence(matrix, truth, count, t_final):
    problem, members = ek.Problem(matrix, matrix @ truth, noise_std=0.01), cloud(np.zeros(len(truth)), 1, count)
    solution = ek.solve(problem, members, t_final, inflation=0.1, stop=ek.SteadyState())
    assert np.linalg.norm(matrix @ (solution.estimate - truth)) > 0.01
    assert not solution.converged
    assert solution.warnings


def test_members_that_never_drew_together_have_not_merged():
    problem = ek.Problem(np.eye(2), [1e6 + 5, 2e6 + 3], noise_std=1e4)
    assert not ek.solve(problem, cloud([1e6, 2e6], 1), 1e6, inflation=0.1).converged


def test_an_unknown_in_small_units_is_not_held_at_its_old_optimum():
    problem = ek.Problem(np.diag([1e-5, 1e12]), [1, 3], noise_std=0.1)
    with pytest.raises(ValueError, match="identical"):
        to_rest(problem, np.tile([1e5, 2e-12], (5, 1)))


def test_an_unknown_without_effect_does_not_prevent_convergence():
    solution = to_rest(ek.Problem(np.eye(3)[:2], [4, -1], noise_std=0.1), cloud([0, 0, 0], 1))
    assert solution.converged
    assert solution.warnings == ["Nothing depends on u[2] here: it is arbitrary, or on a plateau of the model."]


@pytest.mark.parametrize("t_final", [1, 10, 20, 50, 1e3, 1e6])
def test_any_final_ensemble_starts_a_run_to_the_optimum_or_says_why_not(t_final):
    first = ek.solve(NEAREST, ON_RING, t_final, inflation=0.1)
    second = to_rest(NEAREST, first.ensemble[-1], on_failure="return")
    assert second.converged or not first.converged
    if second.converged:
        assert_allclose(second.estimate, OPTIMUM, atol=1e-5)
    else:
        assert "inflation_std" in second.message
        assert_allclose(to_rest(NEAREST, first.ensemble[-1], inflation_std=1).estimate, OPTIMUM, atol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("forward", "constraint", "start", "spread", "optimum"),
    [
        (lambda u: [1 - u[0]], lambda u: u[1] - u[0] ** 2, [-1.2, 1], 0.002, [1, 1]),
        (lambda u: [0.1 * u[0] - 0.1, u[1] - u[0] ** 2], lambda u: 1 + u[0] + u[2] ** 2, [2, 2, 2], 0.02, [-1, 1, 0]),
    ],
    ids=["HS6", "HS27"],
)
def test_a_narrow_start_names_the_cure_which_reaches_the_optimum(forward, constraint, start, spread, optimum):
    problem = ek.Problem(forward, np.zeros(len(start) - 1), noise_std=1, constraint=ek.NonlinearEquality(constraint))
    members = problem.project(cloud(start, spread))
    stalled = ek.solve(problem, members, 1e4, inflation=0.1)
    assert not stalled.converged
    assert "inflation_std" in stalled.warnings[0]
    cured = to_rest(problem, members, inflation_std=1.0)
    assert cured.converged
    assert_allclose(cured.estimate, optimum, atol=1e-4)


@pytest.mark.parametrize(("centre", "width"), [(1e3, 1e-6), (0.0, 1e-8)])
def test_a_curve_that_looks_flat_is_reported(centre, width):
    angles = cloud([1.0], width)[:, 0]
    members = centre + np.column_stack([np.cos(angles), np.sin(angles)])
    best = np.array([np.cos(1 + 20 * width), np.sin(1 + 20 * width)])
    circle = ek.NonlinearEquality(lambda u: np.sum((u - centre) ** 2) - 1)
    problem = ek.Problem(np.eye(2), centre + 3 * best, noise_std=width, constraint=circle)
    with pytest.warns(UserWarning, match="taken as flat"):
        solution = to_rest(problem, members)
    assert not solution.converged
    assert_allclose(to_rest(problem, members, inflation_std=0.1).estimate, centre + best, rtol=0, atol=width / 10)


def test_a_spread_below_the_error_is_reported():
    solution = ek.solve(NEAREST, ON_RING, 200.0, inflation=0.1, rtol=1e-3)
    assert "has fallen to the error" in solution.message
    assert "has fallen" not in ek.solve(NEAREST, ON_RING, 1.0, inflation=0.1).message


def test_a_shared_multiplier_still_gives_a_feasible_estimate():
    solution = ek.solve(NEAREST, ON_RING, 1.0, multipliers="shared")
    assert np.linalg.norm(solution.estimate) == pytest.approx(2, rel=1e-12)


def test_a_clamped_tolerance_warns_and_the_warning_outlasts_a_resumption(tmp_path):
    options = {"rtol": 1e-13, "checkpoint": tmp_path / "run.npz"}
    with pytest.warns(UserWarning, match="could not be honoured"):
        first = ek.solve(NEAREST, ON_RING, 0.01, **options)
    with pytest.warns(UserWarning, match="could not be honoured"):
        again = ek.solve(NEAREST, ON_RING, 0.02, **options)
    assert len(first.warnings) == len(again.warnings) == 1
    assert_array_equal(ek.load(tmp_path / "run.npz").warnings, again.warnings)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [({"inflation_std": 1.0}, "inflation"), ({"inflation": 0.1, "inflation_std": [1, 2, 3]}, "inflation_std")],
)
def test_inflation_std_is_checked(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        ek.solve(NEAREST, ON_RING, 1.0, **options)
