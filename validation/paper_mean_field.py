"""Measurements of the paper's kinetic equation, and of our own closure and rates. Each takes a seed."""

from functools import cache

import numpy as np
from paper_cases import TIGHT, as_problem, distance, elliptic, kkt_points, line, sphere

import enkf_dae as ek

#: The paper's ε, as shares of b₁ / |h₂|. Below that, L is negative whichever sign it is given.
SHARES = (0.5, 0.1, 0.01)


@cache
def kinetic(seed, prior="white"):
    setup = elliptic(seed, prior=prior)
    return ek.studies.kinetic_equation(setup.problem, setup.ensemble, 1e4, method="dop853").summary


def multiplier_change(seed):
    """Return the relative change of the mean of λ² along the DAE. The kinetic equation keeps it constant."""
    case, members, _ = sphere(seed)
    squares = np.square(ek.solve(as_problem(case), members, 1.0, t_eval=[0, 1], **TIGHT).multipliers).mean(axis=(1, 2))
    return distance(squares[1], squares[0])


def closure(seed):
    """Hand the same multipliers to other members, which keeps the moments of u and of λ, and compare the two m₁'."""
    case, members, _ = sphere(seed)
    carried = case.multipliers(members)
    return distance(*(case.velocity(members, order).mean(axis=0) for order in (carried[::-1], carried)))


@cache
def dirac(seed):
    """Shrink a cloud onto a point. A Dirac itself has C = 0, so a run from it would show nothing.

    The move is of order 2 in the width because C is, and of order 3 if the force vanishes at the point too.
    """
    case, members, optimum = sphere(seed)
    problem, cloud = as_problem(case), members - members.mean(axis=0)
    carried = np.full((len(cloud), 1), np.linalg.norm(case.data) - 1)

    def order(centre):
        starts = [centre + width * cloud for width in (1e-2, 1e-3)]
        moves = [ek.solve(problem, u, 1.0, multipliers=carried, **TIGHT).ensemble[-1] - u for u in starts]
        return np.log10(np.linalg.norm(moves[0]) / np.linalg.norm(moves[1]))

    outside = ek.studies.kinetic_equation(problem, case.data + 1e-6 * cloud, 1.0, multipliers=carried, **TIGHT)
    return {"kkt": order(optimum), "feasible": order(members[0]), "defect": outside.summary["final_defect"]}


def mixture(seed):
    """Return how far a mixture of Diracs at KKT points moves, or strays from ∫A f = 0, whichever is more."""
    case, members, carried = kkt_points(seed)
    end = ek.solve(as_problem(case), members, 1.0, multipliers=carried, **TIGHT).ensemble[-1]
    return max(distance(end, members), abs(case.values(end).mean()))


def coefficients(case, multipliers, share, sign):
    """Return the paper's L and K for sign = 1, and those with the two signs corrected for sign = -1."""
    (h1,), h2, b1, b2 = case.a, case.b, case.forward[0, 0] ** 2, -case.forward[0, 0] * case.data[0]
    epsilon = share * b1 / abs(h2)
    young = h1 * np.square(multipliers).mean() / (2 * epsilon)
    return sign * epsilon * h2 - b1, -b2 - sign * young - h2 * multipliers.mean()


@cache
def moment_bound(seed, shares=SHARES):
    """Return by how much each form of the one-dimensional bound is exceeded, for both signs of h₂ and each ε.

    The inequality for m₁' is tried on random densities with ∫A f = 0. The bound on m₁ is tried on the two roots
    with their KKT multipliers, which solve both kinetic equations for all time.
    """
    rng, found = np.random.default_rng([seed, 1]), []
    for side in (1, -1):
        case, roots = line(seed, side)
        draws, carried = rng.standard_normal((2, 50, 1))
        mean = rng.uniform(0.1, 0.9) * roots[1, 0]
        variance = mean * (roots[1, 0] - mean)
        members = mean + np.sqrt(variance) * (draws - draws.mean()) / draws.std()
        rate = case.velocity(members, carried).mean() / variance
        for share in shares:
            row = {"constraint": abs(case.values(members).mean())}
            for name, sign in (("printed", 1), ("corrected", -1)):
                slope, offset = coefficients(case, carried, share, sign)
                row[f"{name} rate"] = rate - (slope * mean + offset)
                slope, offset = coefficients(case, case.multipliers(roots), share, sign)
                row[f"{name} mean"] = roots.mean() + offset / slope
                row[f"{name} modulus"] = roots.mean() - abs(offset / slope)
            found.append(row | {"reversed rate": -row["printed rate"]})
    return {name: max(row[name] for row in found) for name in found[0]}


def mean_between_roots(seed):
    """Return the largest distance of m₁ from the midpoint of the roots, in half gaps, while ∫A f = 0 is kept."""
    case, roots = line(seed)
    run = ek.solve(as_problem(case), roots, 100.0, multipliers="shared", t_eval=np.geomspace(1e-2, 100, 41), **TIGHT)
    return np.abs(run.mean / roots.mean() - 1).max()


def shared_defect(seed):
    setup = elliptic(seed)
    return ek.solve(setup.problem, setup.ensemble, 1e4, multipliers="shared", rtol=1e-10).history.drift.max()


def shared_moments(seed):
    case, members, _ = sphere(seed)
    problem, times = as_problem(case), np.append(0.0, np.geomspace(1e-3, 1e8, 45))
    run = ek.solve(problem, members, times[-1], multipliers="shared", t_eval=times, rtol=1e-9)
    closed = ek.studies.moment_equations(problem, members, run.t[-1], t_eval=run.t)
    return max(map(distance, run.covariance, closed.covariance))


@cache
def rates(seed):
    setup = ek.problems.circle(members=100_000, seed=seed)
    options = {"sizes": (400, 1600, 6400), "repeats": 128, "seed": seed, "method": "dop853", "rtol": 1e-4}
    return ek.studies.large_ensemble_limit(setup.problem, setup.ensemble, 1.0, **options).summary
