"""The problems and the small measures that the checks of the paper share."""

from functools import cache

import numpy as np
from paper_reference import Reference, covariance
from scipy import optimize

import enkf_dae as ek

NOISE = 0.01
#: For the small problems: an error far below every threshold, by a method that needs only SciPy.
TIGHT = {"method": "dop853", "rtol": 1e-9}


def distance(value, exact):
    return np.linalg.norm(value - exact) / np.linalg.norm(exact)


def spread(members):
    return np.trace(covariance(members))


def curvature(problem):
    return problem.forward.T @ problem.forward / NOISE**2


def longest_step(problem, members):
    """Return 1/ρ(C H), the longest step that the paper allows."""
    return 1 / np.linalg.eigvals(covariance(members) @ curvature(problem)).real.max()


def as_problem(case):
    """State a reference's problem to the package."""
    rule = ek.QuadraticEquality(case.a, case.b + np.zeros(len(case.a)), case.c)
    return ek.Problem(case.forward, case.data, noise_std=case.noise, constraint=rule)


def as_reference(setup):
    """State an elliptic problem with a quadratic constraint to the reference."""
    (rule,) = setup.problem.constraints
    return Reference(setup.problem.forward, setup.problem.data, NOISE, rule.A, rule.b)


@cache
def elliptic(seed, constraint="convex", prior="white", members=40, dimension=256):
    return ek.problems.elliptic(constraint, members=members, dimension=dimension, prior=prior, seed=seed)


@cache
def sphere(seed, reach=2.0):
    """Observe a point off the unit sphere in four dimensions. The members start around its direction if reach > 0."""
    rng = np.random.default_rng(seed)
    direction = rng.standard_normal(4)
    direction /= np.linalg.norm(direction)
    members = direction + 0.5 * rng.standard_normal((12, 4))
    case = Reference(np.eye(4), reach * direction, 1.0, np.ones(4), c=-0.5)
    return case, members / np.linalg.norm(members, axis=1)[:, None], np.sign(reach) * direction


@cache
def kkt_points(seed):
    """Return a problem on the unit sphere, all eight of its KKT points, and their multipliers (8, 1)."""
    gains, pull = np.arange(1.0, 5.0), np.random.default_rng(seed).uniform(0.1, 0.4, 4)

    def excess(multiplier):
        return np.square(pull / (gains**2 + multiplier)).sum() - 1

    # The poles are at least 3 apart and the pull is weak, so there is one root on each side of each.
    brackets = [(side * p / 2 - g**2, side - g**2) for g, p in zip(gains, pull, strict=True) for side in (-1, 1)]
    multipliers = np.array([[optimize.brentq(excess, *bracket, xtol=1e-15)] for bracket in brackets])
    return (
        Reference(np.diag(gains), pull / gains, 1.0, np.ones(4), c=-0.5),
        pull / (gains**2 + multipliers),
        multipliers,
    )


def line(seed, sign=1):
    """Return a random problem in one dimension with the constraint ½ h₁u² + h₂u, and its two roots."""
    h1, h2, gain, datum = np.random.default_rng(seed).uniform(0.5, 2.0, 4)
    case = Reference(np.array([[gain]]), np.array([datum]), 1.0, np.array([h1]), sign * h2)
    return case, np.array([[0.0], [-2 * sign * h2 / h1]])
