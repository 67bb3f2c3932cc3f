"""`solve` adapts to a function of limited accuracy, or stops early and names it."""

import numpy as np
import pytest
import simulators
from minimize.test_minimize import BEST, DATA, TIMES, decay, decay_jac
from scipy.integrate import solve_ivp

import enkf_dae as ek

START = np.random.default_rng(0).normal([1.5, 1.0], 0.2, (6, 2))
pytestmark = pytest.mark.ida


def seek(problem, members, **options):
    stop = [ek.SteadyState(), ek.Budget(forward_evaluations=30_000)]
    return ek.solve(problem, members, 1e8, inflation=0.1, stop=stop, on_failure="return", **options)


@pytest.mark.parametrize("jac", [None, decay_jac])
@pytest.mark.parametrize("spoil", [simulators.in_float32, simulators.through_text])
def test_a_rounded_model_gets_a_tolerance_that_suits_it(spoil, jac):
    with pytest.warns(UserWarning, match="could not be honoured: the model has noise.*minimize"):
        run = seek(ek.Problem(spoil(decay), DATA, noise_std=0.01, forward_jac=jac), START, rtol=1e-7)
    assert run.status == "steady" and run.estimate == pytest.approx(BEST.x, abs=1e-4)


def test_a_model_with_jumps_stops_early():
    def jumpy(u):
        return decay(u) + 1e-3 * np.sin(np.floor(300 * u[0]) + np.floor(300 * u[1]) * TIMES)

    run = seek(ek.Problem(jumpy, DATA, noise_std=0.01), START)
    assert not run.success and "noise" in run.message and "minimize" in run.message


def test_the_jacobian_of_an_ode_model_is_checked_to_its_accuracy():
    def model(u):
        return solve_ivp(lambda t, y: -u[1] * y, (0, 4), [u[0]], t_eval=TIMES).y[0]

    assert ek.solve(ek.Problem(model, DATA, noise_std=0.01, forward_jac=decay_jac), START, 1e-6).success
    with pytest.raises(ValueError, match="forward_jac disagrees"):
        ek.solve(ek.Problem(model, DATA, noise_std=0.01, forward_jac=lambda u: 1.2 * decay_jac(u)), START, 1e-6)


def test_a_constraint_in_single_precision_is_named():
    circle = ek.NonlinearEquality(lambda u: np.square(u.astype(np.float32)).sum() - np.float32(1))
    problem = ek.Problem(np.eye(2), [0.9, 1.2], noise_std=0.1, constraint=circle)
    with pytest.raises((ValueError, ek.IntegrationError), match=r"constraint 0 has noise.*float64"):
        ek.solve(problem, problem.project(START), 1e3)


@pytest.mark.filterwarnings("ignore")
def test_the_bound_of_a_verified_run_covers_the_noise():
    exact, rounded = (
        ek.solve(ek.Problem(model, DATA, noise_std=0.01), START, 1.0, rtol=1e-7, verify=True)
        for model in (decay, simulators.in_float32(decay))
    )
    assert (np.abs(rounded.ensemble - exact.ensemble).max(axis=1) <= rounded.error + exact.error).all()
    assert any("noise" in text for text in rounded.warnings)
