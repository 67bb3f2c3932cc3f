"""The paper's two discrete schemes. Each returns the new members and λ, or None if it finds no root.

With inequalities each member goes to its nearest feasible point, and λ has the multipliers of all rows.
"""

from __future__ import annotations

import numpy as np

from .._basics.algebra import upper_factor
from .._basics.checks import Array
from .._basics.rounding import EPS, SINGLE_PRECISION
from .._flow.data import weighted_misfit
from .._flow.flow import Flow, Point
from .nearest import Root, continuous_root, nearest_feasible, nearest_inside

#: At this relative move, the impulse's rounding error equals the difference between its multiplier and the flow's.
_SHORTEST_MOVE = np.sqrt(EPS)
#: An adaptive update leaves between these shares of the misfit that it could remove, and aims at this share of the
#: level. It is chosen from this many steps.
_LEFT, _MOST_LEFT, _UNDERSHOOT, _CANDIDATES = 0.003, 0.7, 0.8, 400
#: It shrinks no direction by more than this factor. The data have had their due weight at t = 1, so a step beyond the
#: second number may multiply t by no more than that.
_STRONGEST, _GROWTH = 1e3, 3.0
#: The shortest step that is considered, as a share of the fastest time scale.
_WEAKEST = 1e-2


def imex_step(point: Point, dt: float) -> Root | None:
    """Take the covariance and the data term at the old state, and the constraint at the new one."""
    if point.region is not None:
        point.sharpen()
    target, factor = point.x + dt * point.drive, point.covariance.factor()
    return _completed(point, target, factor, continuous_root(point.rows, point.x, target, factor), dt)


def kalman_step(point: Point, dt: float) -> Root | None:
    """Take the Kalman update for the noise covariance over `dt`, then constrain it in the posterior's metric."""
    root_count = np.sqrt(len(point.x))
    residuals, deviations = point.fit.residuals, point.covariance.deviations / root_count
    left, gains, right = np.linalg.svd((residuals - residuals.mean(axis=0)) / root_count, full_matrices=False)
    moves, information = left.T @ deviations, 1 + dt * gains**2
    target = point.x - (residuals @ right.T * (dt * gains / information)) @ moves
    factor = upper_factor(deviations - (left * (1 - information**-0.5)) @ moves)
    return _completed(point, target, factor, nearest_feasible(point.rows, point.x, target, factor), dt)


def _completed(point: Point, target: Array, factor: Array, root: Root | None, dt: float) -> Root | None:
    """Heed the inequalities, and turn the impulse into a multiplier.

    For equalities, that of a step too short to resolve it is the flow's own, its limit.
    """
    if point.region is not None:
        root = nearest_inside(point.region, point.x, target, factor, root)
    if root is None:
        return None
    resolved = dt * np.abs(point.drive).max() > _SHORTEST_MOVE * (1 + np.abs(point.x).max())
    return root[0], root[1] / dt if resolved or point.region is not None else point.multipliers()


def resampled_step(flow: Flow, point: Point, dt: float, rng: np.random.Generator) -> Root | None:
    """Update the members that worked. Draw the others from the Gaussian of those, and make them feasible."""
    if point.sources is None:
        return kalman_step(point, dt)
    works, survivors = point.sources == np.arange(len(point.x)), survivors_of(flow, point)
    root = kalman_step(survivors, dt)
    if root is None:
        return None
    x, multipliers = (part[(works.cumsum() - 1)[point.sources]] for part in root)
    mean, count = root[0].mean(axis=0), len(root[0])
    _, sizes, axes = np.linalg.svd((root[0] - mean) / np.sqrt(count))
    # Too few survivors would lose directions for good, so those get the least spread of the others.
    sizes = np.pad(sizes[: count - 1], (0, max(len(axes) - count + 1, 0)), "edge")
    factor = sizes[:, None] * axes
    drawn = mean + rng.standard_normal(x[~works].shape) @ factor
    found = nearest_feasible(point.rows, x[~works], drawn, factor)
    if point.region is not None:
        found = nearest_inside(point.region, x[~works], drawn, factor, found)
    if found is not None:
        x[~works] = found[0]
    return x, multipliers


def survivors_of(flow: Flow, point: Point) -> Point:
    """Return the state without the members that only stand in for failed ones."""
    if point.sources is None:
        return point
    works = point.sources == np.arange(len(point.x))
    return flow.at(point.x[works], point.fit.outputs_of(point.x, works))


def adaptive_dt(point: Point, t: float, level: float) -> float:
    """Return the dt at which a linear model's weighted misfit would lose most of what the update can remove.

    It aims no lower than a little below `level`, so as not to fit the noise.
    """
    residuals = point.fit.residuals
    _, gains, right = np.linalg.svd((residuals - residuals.mean(axis=0)) / np.sqrt(len(residuals)), full_matrices=False)
    useful = gains > SINGLE_PRECISION * gains[0]
    if not useful.any():
        return 1.0
    rates, parts = gains[useful] ** 2, np.square(residuals @ right[useful].T).mean(axis=0)
    total, surplus = parts.sum(), weighted_misfit(point.fit) - _UNDERSHOOT * level
    aim = np.clip(total - surplus, _LEFT * total, _MOST_LEFT * total)
    steps = np.geomspace(_WEAKEST / rates[0], min(_STRONGEST / rates[0], _GROWTH * max(t, 1.0)), _CANDIDATES)
    enough = (parts / (1 + steps[:, None] * rates) ** 2).sum(axis=1) <= aim
    return float(steps.min(where=enough, initial=steps[-1]))
