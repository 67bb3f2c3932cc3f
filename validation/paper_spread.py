"""The spread E and the residual R, on ensembles that meet the paper's hypothesis λ_j = Λ ≥ 0 and on others.

Each case takes a seed, and returns a problem, its members, and the minimiser if there is only one.
"""

from functools import cache

import numpy as np
from paper_cases import TIGHT, as_problem, sphere
from paper_reference import Reference, covariance

import enkf_dae as ek

#: E and λ are followed up to t = 100, while the changes of E still exceed the solver's error.
TIMES = np.append(0.0, np.geomspace(1e-3, 1e2, 26))
#: R falls like 1/t at best, so this leaves it well below a millionth of its start.
LATE = 1e8


def plane(seed, members=12):
    """A linear constraint, the one kind with a convex feasible set. It exerts no force, so Λ = 0 serves."""
    rng = np.random.default_rng(seed)
    gains, data, normal = rng.uniform(1, 2, 4), rng.standard_normal(4), rng.standard_normal(4)
    along = np.linalg.svd(normal[None])[2][1:]
    problem = ek.Problem(np.diag(gains), data, noise_std=1.0, constraint=ek.LinearEquality(normal, 0.0))
    return problem, rng.standard_normal((members, 3)) @ along, np.linalg.lstsq((gains * along).T, data)[0] @ along


def thin_plane(seed):
    """The same, with too few members to span it."""
    return plane(seed, members=3)


def cylinder(seed):
    """Observe the height on a cylinder. Every angle is paired with every height, which keeps λ_j = 0."""
    rng = np.random.default_rng(seed)
    angles, heights = rng.uniform(0, 2 * np.pi, 4), rng.standard_normal(3)
    case = Reference(np.array([[0.0, 0.0, 1.0]]), np.ones(1), 1.0, np.array([1.0, 1.0, 0.0]), c=-0.5)
    return as_problem(case), np.array([[np.cos(a), np.sin(a), z] for a in angles for z in heights]), None


def parabola(seed):
    """Put mirrored pairs on z = x²/2, and choose the model and the data that make every λ_j(0) = 1."""
    x = np.outer([-1, 1], np.random.default_rng(seed).uniform(0.5, 2.0, 3)).ravel()
    members = np.column_stack([x, x**2 / 2])
    across, up = covariance(members).diagonal()
    gain = np.sqrt(4 * across / up)
    case = Reference(np.diag([1.0, gain]), np.array([0.0, -1 / gain]), 1.0, np.array([1.0, 0.0]), np.array([0.0, -1.0]))
    return as_problem(case), members, np.zeros(2)


def ellipse(seed):
    """Put a rectangle on an ellipse and observe its short axis. Symmetry keeps the λ_j equal, but negative."""
    angle = np.random.default_rng(seed).uniform(0.5, 1.0)
    members = np.array([[2 * i * np.cos(angle), k * np.sin(angle)] for i in (-1, 1) for k in (-1, 1)])
    case = Reference(np.array([[0.0, 1.0]]), np.zeros(1), 1.0, np.array([0.25, 1.0]), c=-0.5)
    return as_problem(case), members, None


def near_side(seed, reach=2.0):
    case, members, optimum = sphere(seed, reach)
    return as_problem(case), members, optimum


def far_side(seed):
    return near_side(seed, -2.0)


CASES = {
    "Plane": plane,
    "Plane, 3 members": thin_plane,
    "Cylinder": cylinder,
    "Parabola": parabola,
    "Ellipse": ellipse,
    "Sphere, data on the near side": near_side,
    "Sphere, data on the far side": far_side,
}


@cache
def follow(case, seed, **options):
    """Return the range of the multipliers and the growth d log E / d log(1 + t), at the start and at any time."""
    problem, members, _ = case(seed)
    run = ek.solve(problem, members, TIMES[-1], t_eval=TIMES, **TIGHT, **options)
    growth, gaps = np.diff(np.log(run.spread)) / np.diff(np.log1p(run.t)), np.ptp(run.multipliers, axis=1)
    return {
        "least": run.multipliers.min(),
        "largest": run.multipliers.max(),
        "gap": gaps.max(),
        "first least": run.multipliers[0].min(),
        "first gap": gaps[0].max(),
        "growth": growth.max(),
        "first growth": growth[0],
    }


@cache
def residual(case, seed, **options):
    """Return R(LATE) / R(0) against the minimiser, or NaN if there are several."""
    problem, members, optimum = case(seed)
    if optimum is None:
        return np.nan
    first, last = ek.solve(problem, members, LATE, t_eval=[0, LATE], method="dop853", **options).residual(optimum)
    return last / first
