"""`minimize` from a single starting guess."""

import numpy as np
import pandas as pd
import pytest

import enkf_dae as ek


def rosenbrock(u):
    return [10 * (u[1] - u[0] ** 2), -u[0]]


@pytest.mark.parametrize("guess", [[-1.2, 1], (0, 0), [[-1.2, 1]], {"y": 1, "x": -1.2}, pd.Series({"y": 1, "x": -1.2})])
def test_a_guess_in_any_form_reaches_the_optimum(guess):
    best = ek.minimize(ek.Problem(rosenbrock, [0, -1], noise_std=0.1, names=["x", "y"]), guess)
    assert best.converged
    np.testing.assert_allclose(best.estimate, [1, 1], rtol=1e-7)


def test_the_guess_chooses_the_branch():
    problem = ek.Problem(np.square, 4, noise_std=0.1)
    assert [ek.minimize(problem, guess).estimate[0] for guess in (-0.1, 30)] == pytest.approx([-2, 2])


@pytest.mark.parametrize("guess", [[5, 5, 5], [0, 0, 1], [1, 0, 0], [-3, 0.2, 0.2]])
def test_a_guess_need_not_be_feasible_and_the_model_stays_within_the_bounds(guess):
    def model(u):
        assert u.min() >= 0 and u.max() <= 1
        return u

    sphere = ek.QuadraticEquality(np.ones(3), c=-0.5)
    best = ek.minimize(ek.Problem(model, [3, 4, -1], noise_std=1, constraint=sphere, bounds=(0, 1)), guess)
    assert best.converged
    np.testing.assert_allclose(best.estimate, [0.6, 0.8, 0], atol=1e-7)


def test_a_guess_of_the_wrong_length_is_named():
    with pytest.raises(ValueError, match="starting guess must have 2 entries"):
        ek.minimize(ek.Problem(np.eye(2), [1, 1], noise_std=1), [1, 2, 3])
