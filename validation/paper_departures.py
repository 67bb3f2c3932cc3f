"""The numbers behind the places where the package departs from the paper. Each function takes a seed."""

from functools import cache

import numpy as np
from paper_cases import NOISE, distance, elliptic, longest_step
from paper_mean_field import kinetic
from paper_reference import covariance

import enkf_dae as ek


def closed_form(seed):
    """Put the multipliers of one IMEX step into the closed form, without and with the matrix A."""
    setup = elliptic(seed, "nonconvex")
    problem, (rule,), old = setup.problem, setup.problem.constraints, setup.ensemble
    dt = longest_step(problem, old) / 2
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
    """Take the step 1/ρ without a constraint, and see what is left along the leading eigenvector."""
    setup = elliptic(seed)
    forward, old = setup.problem.forward, setup.ensemble
    free, dt = ek.Problem(forward, setup.problem.data, noise_std=NOISE), longest_step(setup.problem, setup.ensemble)
    leading = np.linalg.eigh(covariance(old @ forward.T))[1][:, -1] @ forward
    ends = {method: ek.solve(free, old, dt, method=method).ensemble[-1] for method in ("imex", "ida")}
    return {
        f"Leading standard deviation left after Δt = 1/ρ, {method.upper()}": np.std(new @ leading)
        / np.std(old @ leading)
        for method, new in ends.items()
    }


@cache
def step_errors(seed, prior):
    """Return the steps, the halvings and the errors of the members and of λ, for each share of 1/ρ."""
    setup, results = elliptic(seed, prior=prior, members=160), {}
    exact = ek.solve(setup.problem, setup.ensemble, 10.0)
    for fraction in (1.0, 0.1):
        run = ek.solve(setup.problem, setup.ensemble, 10.0, method=ek.IMEX(step_fraction=fraction))
        errors = distance(run.ensemble[-1], exact.ensemble[-1]), distance(run.multipliers[-1], exact.multipliers[-1])
        results[fraction] = run.stats.steps, run.stats.halvings, *errors
    return results


def blow_up(seed):
    results = {}
    for prior in ("white", "bridge"):
        summary = kinetic(seed, prior)
        blown = summary["status"] == "blow_up"
        results[f"Kinetic equation, {prior} prior: time of blow-up"] = summary["t_reached"] if blown else np.inf
    return results


DEPARTURES = [closed_form, missing_half, mirrored_pairs, annihilation, blow_up]
