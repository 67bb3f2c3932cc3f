"""Problems that the tests share with the validation, and small ones with inequalities."""

import runpy
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import enkf_dae as ek

_VALIDATION = Path(__file__).parents[1] / "validation"
random, optima, further, simulators = (
    SimpleNamespace(**runpy.run_path(str(_VALIDATION / f"{name}.py")))
    for name in ("inequality_problems", "optima", "further_optima", "simulators")
)
CASES = {case.name: case for case in further.INEQUALITY + further.EQUALITY}
SAMPLES = np.random.default_rng(1).standard_normal((9, 3))


@cache
def solved(seed):
    """Return a random problem, and the members and multipliers at its final time."""
    draw = random.make(seed)
    return draw, *random.reference(draw, 1e-12)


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
