"""Measurements of the paper's statements on finite ensembles. Each takes a seed."""

from functools import cache

import numpy as np
from paper_cases import (
    NOISE,
    TIGHT,
    as_problem,
    as_reference,
    curvature,
    distance,
    elliptic,
    kkt_points,
    line,
    longest_step,
    sphere,
    spread,
)
from paper_reference import Reference, covariance, kalman_update
from scipy import optimize

import enkf_dae as ek

#: A filter that has not met the noise level after this many updates is given up.
MOST_UPDATES = 200


@cache
def compromise(seed):
    """Minimise each member's objective by SLSQP, from the old member and from the package's new one."""
    case, members, _ = sphere(seed)
    prior, gains, defects = covariance(members), [], []
    precision, gain = np.linalg.inv(prior), prior @ np.linalg.inv(prior + np.eye(4))
    for old, new in zip(members, ek.iterate(as_problem(case), members, 1).ensemble[-1], strict=True):

        def cost(u, old=old):
            return (np.square(case.data - u).sum() + (u - old) @ precision @ (u - old)) / 2

        rule = {"type": "eq", "fun": lambda u: u @ u - 1}
        options = {"method": "SLSQP", "jac": "3-point", "constraints": rule, "tol": 1e-14}
        ends = [optimize.minimize(cost, u, **options).x for u in (old, new)]
        gains += [1 - cost(u / np.linalg.norm(u)) / cost(new) for u in ends]
        # The formula leaves λ open, so what it does not explain must lie along the constraint's force.
        rest, force = ends[0] - old - gain @ (case.data - old), (gain @ prior - prior) @ ends[0]
        defects.append(np.linalg.norm(rest - force * (force @ rest) / (force @ force)))
    return {"gain": max(gains), "defect": max(defects)}


def asymmetry(members):
    """Return the largest violation of the symmetry, over the members and their mean."""
    rows = np.vstack([members, members.mean(axis=0)])
    return np.abs(rows - rows[:, ::-1]).max()


def off_span(start, end):
    """Return the share of the members' moves that lies outside the span of the first deviations."""
    deviations, moves = start[1:] - start[0], end - start
    return distance(np.linalg.lstsq(deviations.T, moves.T)[0].T @ deviations, moves)


@cache
def symmetry(seed, members=100, dimension=256):
    """Run the linear experiment in the full space, with a filter and a flow that are not told of the constraint."""
    setup = elliptic(seed, "linear", "bridge", members, dimension)
    start, forward, data = setup.ensemble, setup.problem.forward, setup.problem.data
    filtered, curved, updates = start, start, 0
    while np.square(filtered @ forward.T - data).sum(axis=1).mean() > setup.noise_level and updates < MOST_UPDATES:
        filtered, updates = kalman_update(filtered, filtered @ forward.T, data, NOISE), updates + 1
    for _ in range(5):
        curved = kalman_update(curved, (curved + 0.2 * curved**2) @ forward.T, data, NOISE)
    return {
        "updates": updates,
        "filter": asymmetry(filtered),
        "nonlinear": asymmetry(curved),
        "flow": asymmetry(Reference(forward, data, NOISE).flow(start, 1.0)),
        "span": off_span(start, filtered),
        "package": distance(ek.iterate(setup.problem, start, updates).ensemble[-1], filtered),
    }


@cache
def full_space(seed):
    """Integrate the convex problem in the full space, where nothing holds the members in their span."""
    setup = elliptic(seed)
    exact = as_reference(setup).flow(setup.ensemble, 1.0)
    run = ek.solve(setup.problem, setup.ensemble, 1.0, rtol=1e-9)
    return {"span": off_span(setup.ensemble, exact), "package": distance(run.ensemble[-1], exact)}


@cache
def orders(seed):
    setup = elliptic(seed)
    return ek.studies.convergence(setup.problem, setup.ensemble).summary


@cache
def gronwall(seed, formulation):
    """Shift the circle's constraint by a sine, and compare the errors with the paper's bounds."""
    setup = ek.problems.circle(members=4, seed=seed)
    options = {"delta2": lambda t: 1e-4 * np.sin(500 * t), "formulation": formulation}
    report = ek.studies.gronwall_bound(setup.problem, setup.ensemble, 0.01, **options)
    return report.summary | {"violations": report["verdicts"].where(verdict="violated")["times"].sum()}


@cache
def moment_defects(seed, members=40, dimension=256, method="ida"):
    """Compare central differences along a run with the right-hand sides of the paper's equations."""
    setup = elliptic(seed, members=members, dimension=dimension)
    case, t = as_reference(setup), longest_step(setup.problem, setup.ensemble)
    h = 1e-3 * t
    run = ek.solve(setup.problem, setup.ensemble, t + h, t_eval=[t - h, t, t + h], rtol=1e-10, method=method)
    now, mean, now_covariance = run.ensemble[1], run.mean[1], run.covariance[1]
    forces = run.multipliers[1] * case.normals(now)
    drift = -(case.gradients(mean) + forces.mean(axis=0)) @ now_covariance
    spreading = -((now - mean) @ curvature(setup.problem) + forces - forces.mean(axis=0)) @ now_covariance
    half = case.velocity(now, run.multipliers[1]).T @ now / len(now)

    def slope(values):
        return (values[2] - values[0]) / (2 * h)

    return {
        "mean": distance(drift, slope(run.mean)),
        "printed": distance(2 * half, slope(run.second_moment)),
        "symmetrised": distance(half + half.T, slope(run.second_moment)),
        "spread": distance(spreading, slope(run.ensemble - run.mean[:, None])),
    }


@cache
def closure(seed):
    """Find a second feasible ensemble with the same mean and second moment, and compare the two m'."""
    rng = np.random.default_rng(seed)
    case, angles = Reference(np.eye(2), rng.standard_normal(2), 1.0, np.ones(2), c=-0.5), rng.uniform(0, np.pi, 6)

    def on_circle(angles):
        return np.column_stack([np.cos(angles), np.sin(angles)])

    def moments(angles):
        return np.append(on_circle(angles).mean(axis=0), covariance(on_circle(angles)))

    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    twin = optimize.least_squares(lambda a: moments(a) - moments(angles), rng.uniform(0, np.pi, 6), **tight).x
    if not np.allclose(moments(twin), moments(angles), rtol=0, atol=1e-10):
        raise RuntimeError("No second ensemble with the same moments was found.")
    return distance(*(case.velocity(on_circle(a)).mean(axis=0) for a in (twin, angles)))


@cache
def spread_steady_state(seed):
    """Put a member on each KKT point, found without the flow, so that C is definite. Then run the flow."""
    case, members, _ = kkt_points(seed)
    problem = as_problem(case)
    run = ek.solve(problem, members, 1.0, **TIGHT)
    move = distance(run.ensemble[-1], members)
    return {
        "members": max(move, run.kkt_residual(problem, refit=False)[-1].max()),
        "mean": max(move, run.kkt_residual_of_mean(problem, refit=False)[-1]),
        "violation": abs(run.constraint_at_mean[-1, 0]),
        "definite": np.linalg.eigvalsh(run.covariance[-1])[0],
    }


@cache
def at_rest(seed, members, inflation):
    """Run from a random start until nothing moves, and return the KKT residuals of the members and the mean."""
    case, start, _ = sphere(seed)
    problem = as_problem(case)
    options = {"t_final": 1e4, "rtol": 1e-9} if inflation else {"t_final": 1e8}
    run = ek.solve(problem, start[:members], inflation=inflation, **options)
    return {"members": run.kkt_residual(problem)[-1].max(), "mean": run.kkt_residual_of_mean(problem)[-1]}


@cache
def counterexample(seed):
    """Step two members on the two roots by the full-space IMEX scheme, and try the paper's steady state on them."""
    case, start = line(seed)
    (h1,), h2, b1, pull = case.a, case.b, case.forward[0, 0] ** 2, case.forward[0, 0] * case.data[0]
    members, dt = start, 0.01 / (b1 * spread(start))
    for _ in range(100):
        members, multipliers = case.imex(members, dt)
    u, weights = members[:, 0], multipliers[:, 0]
    forces = weights * (h1 * u + h2)
    mean, second = (pull - forces.mean()) / b1, (pull * u.mean() - (forces * u).mean()) / b1
    printed = np.append((pull - h2 * weights) / (b1 + h1 * weights), [mean, second])
    return {
        "spread": spread(members) / spread(start),
        "formulas": distance(printed, np.append(u, [u.mean(), (u**2).mean()])),
        "multipliers": multipliers,
    }


@cache
def step_rule(seed, members=40, dimension=256):
    """Follow ρ(C H) and the misfit along IMEX runs at the longest step allowed, with both priors."""
    results = []
    for prior in ("white", "bridge"):
        setup = elliptic(seed, prior=prior, members=members, dimension=dimension)
        run = ek.solve(setup.problem, setup.ensemble, 10.0, method="imex")
        first, last = (longest_step(setup.problem, u) for u in (setup.ensemble, run.ensemble[-1]))
        misfits = run.history.misfit
        results.append([misfits[1:].max() / misfits[0], first / last, run.stats.steps / (run.t[-1] / first)])
    return dict(zip(("misfit", "radius", "steps"), np.max(results, axis=0), strict=True))


def multiplier_decay(seed):
    setup = elliptic(seed)
    early, late = ek.solve(setup.problem, setup.ensemble, 1e6, t_eval=[1e4, 1e6]).multiplier_spread
    return late / early
