"""Problems that the tests share with the validation, and small ones with inequalities."""

from functools import cache

import further_optima as further
import inequality_problems
import numpy as np

import enkf_dae as ek

CASES = {case.name: case for case in further.INEQUALITY + further.EQUALITY}
SAMPLES = np.random.default_rng(1).standard_normal((9, 3))


@cache
def solved(seed):
    """Return a random problem, and the members and multipliers at its final time."""
    draw = inequality_problems.make(seed)
    return draw, *inequality_problems.reference(draw, 1e-12)


def nearest_to(target, **limits):
    """Return the problem of the feasible point nearest to `target`, and a feasible ensemble."""
    problem = ek.Problem(np.eye(3), target, noise_std=1.0, **limits)
    return problem, problem.project(0.3 + 0.3 * SAMPLES)


def settle(problem, members, **options):
    return ek.solve(problem, members, 1e9, inflation=1.0, stop=ek.SteadyState(), **options)


def fenced(function, lower, upper):
    """Return a function that raises outside the bounds."""

    def checked(u, *more):
        assert ((lower <= u) & (u <= upper)).all(), f"run at {u}"
        return function(u, *more)

    return checked
