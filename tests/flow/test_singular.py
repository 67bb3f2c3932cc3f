"""Where S = N C Nᵀ is singular, a run works or ends in a named status."""

import numpy as np
import pytest
import small
from methods import ADAPTIVE, ALL, marked
from reference import Reference, relative_error
from scipy import optimize, sparse

import enkf_dae as ek

ROW = np.array([1.0, 2.0, -1.0, 0.5])
PLANE = ek.LinearEquality(ROW, 2.5)


def sphere(u):
    return u @ u / 2 - 1


def solve_with_reference(constraint, normals, method="dop853"):
    problem, ensemble = small.setup(constraint=constraint)
    solution = ek.solve(problem, ensemble, 5, method=method, rtol=1e-8)
    ensembles, multipliers = Reference(small.MATRIX, small.DATA, small.NOISE**2, normals).solve(ensemble, [5])
    assert relative_error(solution.ensemble[-1], ensembles[0]) <= 1e-7
    assert np.abs(problem.constraint_values(solution.ensemble[-1])).max() <= 1e-12
    return solution, multipliers[0]


@pytest.mark.parametrize(
    "constraint",
    [
        PLANE,
        [PLANE, PLANE],
        ek.LinearEquality(sparse.csr_array([ROW, 3 * ROW, 0 * ROW]), [2.5, 7.5, 0]),
        optimize.LinearConstraint(ROW, 2.5, 2.5),
        ek.NonlinearEquality(lambda u: ROW @ u - 2.5),
        ek.NonlinearEquality(lambda u: np.exp(ROW @ u - 2.5) - 1, lambda u: ROW * np.exp(ROW @ u - 2.5)),
        ek.QuadraticEquality(np.zeros(4), ROW, -2.5),
        ek.LinearEquality(np.eye(4)[0], 0.0),
        ek.NonlinearEquality(lambda u: [u[0], u[1] - 2]),
    ],
)
def test_constraints_that_hold_by_themselves_get_zero_multipliers(constraint):
    solution, _ = solve_with_reference(constraint, None)
    assert solution.multipliers.size and not solution.multipliers.any()


@pytest.mark.parametrize("method", marked("ida", "dop853"))
@pytest.mark.parametrize(
    ("constraint", "shares"),
    [
        ([PLANE, small.SPHERE], [0, 1]),
        ([small.SPHERE, small.SPHERE], [0.5, 0.5]),
        ([small.SPHERE, ek.NonlinearEquality(lambda u: 2 * sphere(u))], [0.2, 0.4]),
        (ek.NonlinearEquality(lambda u: [sphere(u), ROW @ u - 2.5, sphere(u) + ROW @ u - 2.5]), [0.5, 0, 0.5]),
    ],
    ids=["mixed", "repeated", "scaled", "hidden"],
)
def test_dependent_rows_share_the_multiplier_of_least_norm(constraint, shares, method):
    solution, multipliers = solve_with_reference(constraint, lambda u: u, method)
    assert relative_error(solution.multipliers[-1], multipliers * shares) <= 1e-5


def test_rows_may_depend_on_each_other_through_the_state():
    constraint = ek.NonlinearEquality(lambda u: [sphere(u), (2 + u[0]) * sphere(u)])
    solution, multipliers = solve_with_reference(constraint, lambda u: u)
    weights = np.column_stack([np.ones(9), 2 + solution.ensemble[-1, :, 0]])
    assert relative_error(solution.multipliers[-1], multipliers * weights / (weights**2).sum(axis=1)[:, None]) <= 1e-5


@pytest.mark.parametrize("method", ALL)
def test_when_nothing_can_move_the_run_says_so(method):
    problem, ensemble = small.setup(constraint=ek.NonlinearEquality(small.curves))
    with pytest.warns(UserWarning, match="Nothing can move"):
        solution = ek.solve(problem, ensemble[:3], 5, method=method, t_eval=[0, 1])
    assert solution.status == "immobile"
    assert solution.t.tolist() == [0, 1, 5]
    np.testing.assert_allclose(solution.ensemble, np.broadcast_to(ensemble[:3], (3, 3, 4)), atol=1e-14)


def circle_in_angles(setup, noise, t):
    """Integrate the circle problem in angles, where no digit is lost across the constraint."""
    from scipy.integrate import solve_ivp

    y = setup.problem.data

    def forces(angles):
        gaps = angles[None] - angles[:, None]
        across, around = -2 * np.sin(gaps / 2) ** 2, np.sin(gaps)
        across, around = across - across.mean(axis=1)[:, None], around - around.mean(axis=1)[:, None]
        tangential = (y[1] * np.cos(angles) - y[0] * np.sin(angles)) / noise**2
        radial = (y[0] * np.cos(angles) + y[1] * np.sin(angles) - 1) / noise**2
        coupling = (across * around).mean(axis=1) / (across**2).mean(axis=1)
        mobility = (around**2).mean(axis=1) - coupling * (across * around).mean(axis=1)
        return mobility * tangential, radial + coupling * tangential

    start = np.arctan2(setup.ensemble[:, 1], setup.ensemble[:, 0])
    run = solve_ivp(
        lambda s, a: noise**2 * np.exp(s) * forces(a)[0],
        (0, np.log1p(t / noise**2)),
        start,
        "DOP853",
        rtol=1e-13,
        atol=1e-15,
    )
    return run.y[:, -1], forces(run.y[:, -1])[1]


@pytest.mark.parametrize("noise", [1.0, 0.1])
@pytest.mark.parametrize("method", ADAPTIVE)
def test_a_circle_keeps_its_multipliers_to_1e8(method, noise):
    setup = ek.problems.circle(noise_std=noise)
    solution = ek.solve(setup.problem, setup.ensemble, 1e8, method=method)
    angles, multipliers = circle_in_angles(setup, noise, 1e8)
    assert relative_error(solution.multipliers[-1, :, 0], multipliers) <= 1e-3
    found = np.arctan2(solution.ensemble[-1, :, 1], solution.ensemble[-1, :, 0])
    assert relative_error(found - found.mean(), angles - angles.mean()) <= 1e-3


@pytest.mark.parametrize("method", marked("ida", "dop853", "assimulo-ida"))
def test_full_collapse_ends_as_degenerate_and_keeps_the_run(method):
    setup = ek.problems.circle()
    with pytest.raises(ek.IntegrationError, match="Use inflation") as caught:
        ek.solve(setup.problem, setup.ensemble, 1e30, method=method, t_eval=[0, 1, 1e4, 1e20])
    solution = caught.value.solution
    assert (solution.status, solution.success) == ("degenerate", False)
    assert solution.t[:3].tolist() == [0, 1, 1e4] and 1e9 < solution.t[3] < 1e20
    assert relative_error(solution.multipliers[-1, :, 0], circle_in_angles(setup, 0.1, solution.t[-1])[1]) <= 1e-2


@pytest.mark.ida
def test_inflation_is_the_remedy_for_collapse():
    setup = ek.problems.circle()
    solution = ek.solve(setup.problem, setup.ensemble, 1e30, inflation=0.1)
    assert np.abs(solution.ensemble[-1] - setup.problem.data / np.linalg.norm(setup.problem.data)).max() <= 1e-12


@pytest.mark.ida
def test_drift_that_spoils_the_multipliers_is_not_a_success():
    setup = ek.problems.circle()
    method = ek.IDA(formulation="unstabilized")
    failed = ek.solve(setup.problem, setup.ensemble, 1e8, method=method, on_failure="return")
    assert failed.status == "inaccurate"
    assert "far above rtol" in ek.solve(setup.problem, setup.ensemble, failed.t[-1] / 2, method=method).message


@pytest.mark.parametrize("method", marked("ida", "dop853"))
def test_an_unobserved_unknown_does_not_hide_the_collapse_across_the_constraint(method):
    setup = ek.problems.circle()
    cylinder = ek.QuadraticEquality([1, 1, 0], c=-0.5)
    problem = ek.Problem(np.eye(2, 3), setup.problem.data, noise_std=0.1, constraint=cylinder)
    ensemble = np.column_stack([setup.ensemble, np.random.default_rng(0).standard_normal(8)])
    solution = ek.solve(problem, ensemble, 1e7, method=method)
    assert relative_error(solution.multipliers[-1, :, 0], circle_in_angles(setup, 0.1, 1e7)[1]) <= 1e-3


@pytest.mark.parametrize("method", ALL)
def test_a_member_where_the_gradient_vanishes_is_degenerate_at_once(method):
    problem = ek.Problem(np.eye(3), np.ones(3), noise_std=1, constraint=ek.QuadraticEquality([1, 1, -1]))
    ensemble = [[3, 4, 5], [0, 1, 1], [0, 0, 0], [1, 0, 1], [4, 3, 5]]
    solution = ek.solve(problem, ensemble, 1, method=method, on_failure="return")
    assert solution.status == "degenerate" and "member 2" in solution.message
    assert solution.t.tolist() == [0]


@pytest.mark.parametrize("method", ALL)
def test_a_constraint_that_stops_holding_by_itself_is_caught(method):
    bent = ek.NonlinearEquality(lambda u: u[1] - max(u[0] - 1, 0) ** 3)
    problem = ek.Problem(np.eye(2), [3, 0], noise_std=0.1, constraint=bent)
    solution = ek.solve(problem, [[0, 0], [0.5, 0], [-0.5, 0]], 10, method=method, on_failure="return")
    assert solution.status == "degenerate" and "constraint 0 no longer holds" in solution.message


def test_a_model_that_ignores_the_ensemble_leaves_it_where_it_is():
    problem, ensemble = small.setup(lambda u: np.ones(5))
    np.testing.assert_allclose(ek.solve(problem, ensemble, 10).ensemble[-1], ensemble, atol=1e-13)
