"""Published optima, reached with inflation, no derivatives, and one set of options."""

import numpy as np
import pytest
from hock_schittkowski import LISTED, OTHERS
from scipy.optimize import minimize

import enkf_dae as ek

pytestmark = pytest.mark.ida


def optimise(case):
    start = np.array(case.start, float)
    data = np.zeros(len(case.residuals(start)))
    problem = ek.Problem(case.residuals, data, noise_std=1, constraint=ek.NonlinearEquality(case.constraints))
    samples = start + 0.3 * np.random.default_rng(0).standard_normal((2 * len(start) + 2, len(start)))
    members = ek.solve(problem, problem.project(samples), 1e20, inflation=0.1, stop=ek.SteadyState()).ensemble[-1]
    assert np.abs([case.constraints(u) for u in members]).max() <= 1e-12
    return members


@pytest.mark.long
@pytest.mark.parametrize("number", [number for number, case in LISTED.items() if case.optimum])
def test_every_member_reaches_the_published_optimum(number):
    assert np.abs(optimise(LISTED[number]) - LISTED[number].optimum).max() <= 1e-6


@pytest.mark.long
def test_problem_26_reaches_one_of_its_degenerate_minima():
    # The objective vanishes where x1 = x2 = x3 is a root of x⁴ + x³ + x - 3.
    roots = np.roots([1, 1, 0, 1, -3])
    distances = np.abs(optimise(LISTED[26])[:, :, None] - roots[np.isreal(roots)].real).max(axis=1)
    assert distances.min(axis=1).max() <= 1e-6


@pytest.mark.long
@pytest.mark.parametrize("number", OTHERS)
def test_other_problems_agree_with_slsqp(number):
    case = OTHERS[number]
    best = minimize(
        lambda x: np.sum(np.square(case.residuals(x))),
        case.start,
        method="SLSQP",
        jac="3-point",
        constraints={"type": "eq", "fun": case.constraints},
        options={"ftol": 1e-16, "maxiter": 500},
    )
    assert np.abs(optimise(case) - best.x).max() <= 1e-6
