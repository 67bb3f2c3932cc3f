"""The paper's two nonlinear experiments, reduced to the numbers that its claims use."""

from functools import cache

import numpy as np
import paper
from paper_cases import distance


def free_violation(setup, prior):
    """Return the root mean square of A over the prior before projection: its size when nothing enforces it."""
    (rule,), x = setup.problem.constraints, setup.grid
    covariance = np.eye(len(x)) if prior == "white" else np.minimum.outer(x, x) - np.outer(x, x) / np.pi
    bent = rule.A[:, None] * covariance
    return np.sqrt(np.trace(bent) ** 2 / 4 + np.trace(bent @ bent) / 2 + rule.b @ covariance @ rule.b)


@cache
def summary(constraint, members, prior, seed):
    result = paper.run(constraint, members, prior, seed, "ida")
    setup, solution, history = result.setup, result.solution, result.solution.history
    forward, mean, violation = setup.problem.forward, solution.mean[-1], abs(solution.constraint_at_mean[-1, 0])
    return {
        "misfit": solution.misfit[-1] / setup.noise_level,
        "control": distance(mean, setup.truth),
        "fit": distance(forward @ mean, forward @ setup.truth),
        "residual": result.residuals[-1] / result.residuals[0],
        "final residual": result.residuals[-1],
        "spread": history.spread[-1] / history.spread[0],
        "final spread": history.spread[-1],
        "rise": (history.spread / np.minimum.accumulate(history.spread)).max() - 1,
        "violation": violation,
        "share": violation / free_violation(setup, prior),
        "offset": distance(setup.problem.project(mean, scale=1.0), mean),
        "least": history.multiplier_min.min(),
        "final least": history.multiplier_min[-1].min(),
        "scatter": history.multiplier_spread[-1] / history.multiplier_spread[0],
    }


def at(constraint, size, name):
    return lambda prior, seed: summary(constraint, size, prior, seed)[name]


def over_sizes(constraint, pick, name):
    return lambda prior, seed: pick(summary(constraint, size, prior, seed)[name] for size in paper.SIZES[constraint])


def per_doubling(constraint, pick, name):
    def compute(prior, seed):
        values = np.array([summary(constraint, size, prior, seed)[name] for size in paper.SIZES[constraint]])
        return pick(values[1:] / values[:-1])

    return compute


def wider(prior, seed):
    """Return the final spread under the non-convex constraint over that under the convex one."""
    return at("nonconvex", 160, "final spread")(prior, seed) / at("convex", 160, "final spread")(prior, seed)
