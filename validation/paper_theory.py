"""The measurements behind the theory and departures tables of paper_claims.py. Each takes a seed."""

from functools import cache

import numpy as np
from scipy import optimize

import enkf_dae as ek

NOISE = 0.01


def distance(value, exact):
    return np.linalg.norm(value - exact) / np.linalg.norm(exact)


def covariance(members):
    return np.cov(members.T, bias=True)


def curvature(problem):
    return problem.forward.T @ problem.forward / NOISE**2


def paper_step(setup):
    return 1 / np.linalg.eigvals(covariance(setup.ensemble) @ curvature(setup.problem)).real.max()


@cache
def elliptic(seed, constraint="convex", prior="white", members=40):
    return ek.problems.elliptic(constraint, members=members, prior=prior, seed=seed)


@cache
def sphere(seed):
    """Observe a point outside the unit sphere in four dimensions. The optimum is its direction, with λ > 0."""
    rng = np.random.default_rng(seed)
    data = rng.standard_normal(4)
    optimum = data / np.linalg.norm(data)
    problem = ek.Problem(np.eye(4), 2 * optimum, noise_std=1.0, constraint=ek.QuadraticEquality(np.ones(4), c=-0.5))
    return problem, problem.project(optimum + 0.5 * rng.standard_normal((12, 4)), scale=1.0), optimum


def nash_gain(seed):
    """Return the most that SLSQP, from the old member or the new one, lowers any member's objective."""
    problem, members, _ = sphere(seed)
    precision, gains = np.linalg.inv(covariance(members)), []
    for old, new in zip(members, ek.iterate(problem, members, 1).ensemble[-1], strict=True):

        def cost(u, old=old):
            return (np.square(problem.data - u).sum() + (u - old) @ precision @ (u - old)) / 2

        rule = {"type": "eq", "fun": lambda u: u @ u - 1}
        ends = [optimize.minimize(cost, u, method="SLSQP", constraints=rule, tol=1e-14).x for u in (old, new)]
        gains += [1 - cost(u / np.linalg.norm(u)) / cost(new) for u in ends]
    return max(gains)


def off_span(seed):
    setup = elliptic(seed)
    deviations = setup.ensemble[1:] - setup.ensemble[0]
    moves = ek.solve(setup.problem, setup.ensemble, 1e4).ensemble[-1] - setup.ensemble
    return distance(np.linalg.lstsq(deviations.T, moves.T)[0].T @ deviations, moves)


@cache
def orders(seed):
    setup = elliptic(seed)
    return ek.studies.convergence(setup.problem, setup.ensemble).summary


@cache
def moment_defects(seed):
    """Compare central differences along a run with the right-hand sides of the moment equations."""
    setup = elliptic(seed)
    problem, (rule,), t = setup.problem, setup.problem.constraints, paper_step(setup)
    h = 1e-3 * t
    run = ek.solve(problem, setup.ensemble, t + h, t_eval=[t - h, t, t + h], rtol=1e-10)
    members, second = run.ensemble[1], run.second_moment
    gradients = (members @ problem.forward.T - problem.data) @ problem.forward / NOISE**2
    velocity = -(gradients + run.multipliers[1] * (rule.A * members + rule.b)) @ run.covariance[1]
    half, measured = velocity.T @ members / len(members), (second[2] - second[0]) / (2 * h)
    return {
        "mean": distance(velocity.mean(axis=0), (run.mean[2] - run.mean[0]) / (2 * h)),
        "printed": distance(2 * half, measured),
        "symmetrised": distance(half + half.T, measured),
    }


def kkt_at_rest(seed):
    problem, members, _ = sphere(seed)
    return ek.solve(problem, members, 1e4, inflation=0.1, rtol=1e-9).kkt_residual(problem)[-1].max()


def counterexample(seed):
    """Put two members on the two roots of a scalar quadratic constraint, and return E(1) / E(0)."""
    h1, h2, gain, datum = np.random.default_rng(seed).uniform(0.5, 2.0, 4)
    problem = ek.Problem([[gain]], [datum], noise_std=1.0, constraint=ek.QuadraticEquality([h1], [h2]))
    roots = np.array([[0.0], [-2 * h2 / h1]])
    # The solver sees that nothing can move, and would not integrate. Carrying its multipliers makes it.
    spread = ek.solve(problem, roots, 1.0, multipliers="frozen").spread
    return spread[-1] / spread[0]


@cache
def shared_run(seed):
    problem, members, _ = sphere(seed)
    times = np.append(0.0, np.geomspace(1e-3, 1e8, 45))
    return ek.solve(problem, members, 1e8, multipliers="shared", t_eval=times, rtol=1e-9)


def spread_rate(seed):
    """Return the largest d log E / d log(1 + t) over the steps with Λ ≥ 0 at both ends."""
    history = shared_run(seed).history
    positive = history.multiplier_min[:, 0] >= 0
    return (np.diff(np.log(history.spread)) / np.diff(np.log1p(history.t)))[positive[1:] & positive[:-1]].max()


def shared_moments(seed):
    problem, members, _ = sphere(seed)
    run = shared_run(seed)
    closed = ek.studies.moment_equations(problem, members, run.t[-1], t_eval=run.t)
    return max(map(distance, run.covariance, closed.covariance))


@cache
def rates(seed):
    setup = ek.problems.circle(members=100_000, seed=seed)
    options = {"sizes": (400, 1600, 6400), "repeats": 128, "seed": seed, "method": "dop853", "rtol": 1e-4}
    return ek.studies.large_ensemble_limit(setup.problem, setup.ensemble, 1.0, **options).summary


@cache
def kinetic(seed, prior="white"):
    setup = elliptic(seed, prior=prior)
    return ek.studies.kinetic_equation(setup.problem, setup.ensemble, 1e4, method="dop853").summary


def shared_defect(seed):
    setup = elliptic(seed)
    return ek.solve(setup.problem, setup.ensemble, 1e4, multipliers="shared", rtol=1e-10).history.drift.max()


def multiplier_decay(seed):
    setup = elliptic(seed)
    early, late = ek.solve(setup.problem, setup.ensemble, 1e6, t_eval=[1e4, 1e6]).multiplier_spread
    return late / early


def entry(compute, name):
    return lambda seed: compute(seed)[name]


def shared_residual(seed):
    return shared_run(seed).residual(sphere(seed)[2])[-1]


#: The claim, what is measured, how, the interval in which the claim holds, and the condition that it needs.
CLAIMS = [
    ("Each update is a best response (Nash)", "relative gain by SLSQP", nash_gain, (None, 1e-10), None),
    ("Members stay in the initial span", "share of the move outside", off_span, (None, 1e-10), None),
    ("IMEX converges to the DAE", "order", entry(orders, "imex_order"), (0.9, 1.1), None),
    ("The scaled filter converges to the DAE", "order", entry(orders, "filter_order"), (0.9, 1.1), None),
    ("Equation for the mean", "relative defect", entry(moment_defects, "mean"), (None, 1e-4), None),
    ("Second-moment equation, as printed", "relative defect", entry(moment_defects, "printed"), (None, 1e-4), None),
    (
        "Second-moment equation",
        "relative defect",
        entry(moment_defects, "symmetrised"),
        (None, 1e-4),
        "if symmetrised",
    ),
    ("A steady state is a KKT point", "KKT residual", kkt_at_rest, (None, 1e-8), "with a definite (inflated) C"),
    ("Two members in one dimension do not collapse", "E(1) / E(0)", counterexample, (0.999, 1.001), None),
    ("E falls under a shared Λ ≥ 0", "largest d log E / d log(1 + t)", spread_rate, (None, 0), None),
    ("R vanishes under a shared Λ ≥ 0", "R against the optimum, t = 1e8", shared_residual, (None, 1e-6), None),
    ("The multipliers' spread tends to zero", "value at t = 1e6 over 1e4", multiplier_decay, (None, 0.5), None),
    ("The mean converges like 1/√J", "exponent of J", entry(rates, "mean_rate"), (-0.6, -0.4), None),
    ("The covariance converges like 1/√J", "exponent of J", entry(rates, "covariance_rate"), (-0.6, -0.4), None),
    ("The kinetic equation keeps ∫A f = 0", "largest defect", entry(kinetic, "largest_defect"), (None, 1e-6), None),
    ("The mean field keeps ∫A f = 0", "largest defect", shared_defect, (None, 1e-6), "with one shared multiplier"),
    ("Its moments close", "error of the covariance", shared_moments, (None, 1e-6), "with one shared multiplier"),
]


def closed_form(seed):
    """Put the multipliers of one IMEX step into the closed form, without and with the matrix A."""
    setup = elliptic(seed, "nonconvex")
    problem, (rule,), old, dt = setup.problem, setup.problem.constraints, setup.ensemble, paper_step(setup) / 2
    run, spread = ek.solve(problem, old, dt, method=ek.IMEX(dt=dt)), covariance(old)
    gradients = (old @ problem.forward.T - problem.data) @ problem.forward / NOISE**2
    impulses = dt * run.multipliers[-1]
    right = old - (dt * gradients + impulses * rule.b) @ spread

    def violation(matrix):
        new = np.linalg.solve(np.eye(len(matrix)) + impulses[:, :, None] * matrix, right[:, :, None])[:, :, 0]
        return np.abs(problem.constraint_values(new)).max()

    return {
        "Non-convex IMEX step, violation with the printed closed form": violation(spread),
        "Non-convex IMEX step, violation with C A": violation(spread * rule.A),
    }


def missing_half(seed):
    setup = elliptic(seed)
    truth, (rule,) = setup.truth, setup.problem.constraints
    return {"Convex sum without the ½, at the feasible truth": truth @ truth + rule.b @ truth}


def mirrored_pairs(seed):
    """Count the pairs whose quadratic for u_k has a negative discriminant."""
    setup = elliptic(seed)
    first, mirrored = np.split(setup.problem.constraints[0].b, 2)
    draws = np.random.default_rng([seed, 1]).standard_normal((160, len(first)))
    return {
        f"Mirrored pairs without a real root, {kind}, {name} (%)": 100
        * np.mean(first**2 < 4 * (sign * v**2 + mirrored[::-1] * v))
        for kind, sign in (("convex", 1), ("non-convex", -1))
        for name, v in (("white noise", draws), ("sin πx", np.sin(np.pi * setup.grid[::-1][: len(first)])))
    }


def annihilation(seed):
    """Take the paper's step without a constraint, and see what is left along the leading eigenvector."""
    setup = elliptic(seed)
    forward, old = setup.problem.forward, setup.ensemble
    free, dt = ek.Problem(forward, setup.problem.data, noise_std=NOISE), paper_step(setup)
    leading = np.linalg.eigh(covariance(old @ forward.T))[1][:, -1] @ forward
    ends = {method: ek.solve(free, old, dt, method=method).ensemble[-1] for method in ("imex", "ida")}
    return {
        f"Leading standard deviation left after Δt = 1/ρ, {method.upper()}": np.std(new @ leading)
        / np.std(old @ leading)
        for method, new in ends.items()
    }


def step_rule(seed):
    results = {}
    for prior in ("white", "bridge"):
        setup = elliptic(seed, prior=prior, members=160)
        exact = ek.solve(setup.problem, setup.ensemble, 10.0)
        for fraction in (1.0, 0.1):
            run = ek.solve(setup.problem, setup.ensemble, 10.0, method=ek.IMEX(step_fraction=fraction))
            label = f"Δt = {fraction:g}/ρ, {prior} prior"
            results[f"{label}: steps"], results[f"{label}: halvings"] = run.stats.steps, run.stats.halvings
            results[f"{label}: error of the members"] = distance(run.ensemble[-1], exact.ensemble[-1])
            results[f"{label}: error of λ"] = distance(run.multipliers[-1], exact.multipliers[-1])
    return results


def blow_up(seed):
    results = {}
    for prior in ("white", "bridge"):
        summary = kinetic(seed, prior)
        blown = summary["status"] == "blow_up"
        results[f"Kinetic equation, {prior} prior: time of blow-up"] = summary["t_reached"] if blown else np.inf
    return results


DEPARTURES = [closed_form, missing_half, mirrored_pairs, annihilation, step_rule, blow_up]
