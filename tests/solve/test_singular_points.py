"""A member that meets a point where a gradient vanishes is named with the time, by every method."""

import re

import numpy as np
import pytest
import random_problems
from methods import ALL, marked, with_steps
from scipy.integrate import solve_ivp

import enkf_dae as ek

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
#: Two planes that cross, u[0] u[1] = 0. Member 0 is the first to be drawn over the crossing.
MEMBERS = np.array([[0.3, 0, 1.2], [1.1, 0, 0.7], [1.4, 0, 1.3], [0.9, 0, 1.0], [0, 1.3, 0.8], [0, 1.6, 1.1]])
DATA = np.array([-0.8, 1.0, 0.6])
CROSSES = [ek.QuadraticEquality([[0, 1, 0], [1, 0, 0], [0, 0, 0]]), ek.NonlinearEquality(lambda u: np.sin(u[0]) * u[1])]


def crossing_time():
    normals = np.eye(3)[[1, 1, 1, 1, 0, 0]]

    def velocity(t, flat):
        u = flat.reshape(MEMBERS.shape)
        covariance = np.cov(u.T, bias=True)
        drive, pushed = (DATA - u) @ covariance / 0.25, normals @ covariance
        return (drive - pushed * (np.vecdot(normals, drive) / np.vecdot(normals, pushed))[:, None]).ravel()

    return solve_ivp(velocity, (0, 5), MEMBERS.ravel(), rtol=1e-10, events=lambda t, flat: flat[0]).t_events[0][0]


def crossed(constraint=CROSSES[0], **options):
    problem = ek.Problem(np.eye(3), DATA, noise_std=0.5, constraint=constraint)
    return problem, ek.solve(problem, MEMBERS, 2 * crossing_time(), on_failure="return", **options)


@pytest.mark.parametrize("constraint", CROSSES)
@pytest.mark.parametrize("method", ALL)
def test_a_crossing_is_named_with_its_member_and_time(method, constraint):
    run = crossed(constraint, method=ek.IMEX(step_fraction=0.01) if method == "imex" else with_steps(method, 200))[1]
    found = re.search(r"At t = (\S+), member 0 is at a point where the gradient of constraint 0 vanishes", run.message)
    assert found and float(found[1]) == pytest.approx(crossing_time(), rel=0.03), run.message
    assert "spread" not in run.message


def test_such_a_run_has_no_error_bound_and_the_diagnostics_agree():
    problem, run = crossed(method="dop853", verify=True)
    assert run.error is None
    summary = ek.studies.index_diagnostics(problem, run).summary
    assert summary["state"] == "singular point" and "holds" not in summary["verdict"]


def test_the_record_outlasts_a_resumption(tmp_path):
    problem, run = crossed(method="dop853", checkpoint=tmp_path / "run.npz")
    later = ek.solve(problem, MEMBERS, 1.01 * run.t[-1], method="dop853", checkpoint=tmp_path / "run.npz")
    assert later.warnings == run.warnings != []


@pytest.mark.parametrize("method", marked("ida", "dop853"))
def test_two_surfaces_that_touch_are_named_together(method):
    rows = ek.NonlinearEquality(lambda u: [u[3] - u[2] ** 2, u[3] - u[2] ** 2 - u[0] * u[1]])
    problem = ek.Problem(np.eye(3, 4), DATA, noise_std=0.5, constraint=rows)
    members = np.column_stack([MEMBERS, MEMBERS[:, 2] ** 2])
    run = ek.solve(problem, members, 1e3, method=method, inflation=1.0, on_failure="return")
    assert "are parallel" in run.message


@pytest.mark.parametrize("rtol", [1e-2, 1e-6])
@pytest.mark.parametrize("method", marked("ida", "dop853"))
def test_a_sharp_but_regular_bend_is_no_singular_point(method, rtol):
    hyperbola = ek.NonlinearEquality(lambda u: u[0] * u[1] - 0.01)
    problem = ek.Problem(np.eye(2), [0.0, 2.0], noise_std=0.5, constraint=hyperbola)
    along = np.array([0.3, 0.6, 1.0, 1.5, 0.05])
    run = ek.solve(problem, np.c_[along, 0.01 / along], 30.0, method=method, rtol=rtol, inflation=1.0)
    assert run.ensemble[-1, :, 0].max() < 0.1 and "gradient" not in run.message


@pytest.mark.parametrize("method", marked("ida", "dop853"))
def test_an_inequality_whose_gradient_vanishes_on_its_boundary_is_named(method):
    cubic = ek.NonlinearInequality(lambda u: (u[0] - 1) ** 3, jac=lambda u: [3 * (u[0] - 1) ** 2, 0])
    problem = ek.Problem(np.eye(2), [2, 1], noise_std=0.1, constraint=cubic)
    members = np.random.default_rng(0).normal(0, 0.2, (4, 2))
    run = ek.solve(problem, members, 1e6, method=method, inflation=0.1, on_failure="return")
    assert "gradient of constraint 0 vanishes" in run.message and "no spread" not in run.message


@pytest.mark.parametrize("method", marked("ida", "dop853"))
def test_a_member_that_slides_over_the_pinch_of_an_inequality_is_named(method):
    pinched = ek.NonlinearInequality(lambda u: u[0] * u[1])
    problem = ek.Problem(np.eye(3), DATA, noise_std=0.5, constraint=pinched)
    run = ek.solve(problem, MEMBERS, 3.0, method=method, inflation=1.0, on_failure="return")
    assert "member 0 is at a point where the gradient of constraint 0 vanishes" in run.message


def test_the_centre_of_a_ball_is_no_singular_point():
    problem = ek.Problem(np.eye(3), [0, 0, 0], noise_std=0.3, constraint=ek.NonlinearInequality(lambda u: u @ u - 4))
    run = ek.solve(problem, np.random.default_rng(0).normal([0, 0, 1], 0.2, (6, 3)), 1e5, inflation=0.5)
    assert np.abs(run.estimate).max() < 1e-6 and "gradient" not in run.message


@pytest.mark.parametrize("rtol", [1e-2, 1e-4, 1e-6])
def test_normals_that_turn_fast_but_stay_apart_raise_no_alarm(rtol):
    # Newton's method for the singular point runs far away here, and must not take the tolerances with it.
    case = random_problems.make(5)
    run = ek.solve(random_problems.as_problem(ek, case), case.U0, case.t_final, method="dop853", rtol=rtol, verify=True)
    assert "index-1" not in run.message and run.error is not None
