"""Decide whether a state can be trusted."""

from __future__ import annotations

import numpy as np

from .._basics.algebra import smallest_eigenvalues, solve_each
from .._basics.checks import Array
from .._basics.polyhedra import Contact
from .._basics.rounding import EPS
from .._flow.flow import Point


def multiplier_uncertainty(point: Point) -> Array:
    """Estimate, for each member, the relative error in λ that rounding alone causes.

    The multipliers depend on the ensemble's spread across the constraints, ``√S_j``. When that
    comes down to the rounding error of the members, or a normal to its own, the index-1 condition is lost.
    """
    rows, lengths = point.rows, point.lengths
    across = np.sqrt(np.maximum(point.schur.diagonal(axis1=1, axis2=2), 0.0))
    independence = np.maximum(smallest_eigenvalues(point.schur, across), 0.0)
    noise = EPS * (rows.reach + np.abs(point.covariance.mean).max())
    noise = noise + np.sqrt(rows.blur**2 @ point.covariance.inflated.diagonal())
    error = (noise * (lengths / across + (rows.lengths / lengths) ** 2)).max(axis=1) / np.sqrt(
        independence
    ) + EPS / independence
    return np.where(error >= 0, error, np.inf)


def relative_drift(point: Point, values: Array) -> Array:
    """Return each member's distance from the constraints, in units of the ensemble's spread across them."""
    return np.sqrt(np.abs(np.vecdot(values, solve_each(point.schur, values))))


def inequality_health(point: Point, contact: Contact, x: Array) -> tuple[Array, Array, Array]:
    """Return three figures (J, columns) for the inequalities that act near the state x.

    They are the relative error in μ that rounding causes, the violation, and that over the spread across the row.
    """
    polyhedra = point.polyhedra
    assert polyhedra is not None
    values, noise = polyhedra.excess(x - point.x, contact.flat)
    acting = contact.active & (np.arange(contact.active.shape[1]) >= polyhedra.equalities)
    violations = acting * np.maximum(values, 0.0)
    return acting * noise / contact.lengths, violations, violations / contact.lengths
