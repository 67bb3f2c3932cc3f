"""The paper's two discrete schemes. Each returns the new members and λ, or None if it finds no root.

With inequalities each member goes to its nearest feasible point, and λ has the multipliers of all rows.
"""

import numpy as np

from .._basics import EPS, Array
from .._basics.algebra import upper_factor
from .._geometry.nearest.roots import Root, continuous_root, nearest_feasible, nearest_inside
from .flow import Point

#: At this relative move, the impulse's rounding error equals the difference between its multiplier and the flow's.
_SHORTEST_MOVE = np.sqrt(EPS)


def imex_step(point: Point, dt: float) -> Root | None:
    """Take the covariance and the data term at the old state, and the constraint at the new one."""
    if point.feasible_set is not None:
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
    if point.feasible_set is not None:
        root = nearest_inside(point.feasible_set, point.x, target, factor, root)
    if root is None:
        return None
    resolved = dt * np.abs(point.drive).max() > _SHORTEST_MOVE * (1 + np.abs(point.x).max())
    return root[0], root[1] / dt if resolved or point.feasible_set is not None else point.multipliers()
