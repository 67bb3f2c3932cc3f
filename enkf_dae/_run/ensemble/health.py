"""Decide whether a state can be trusted."""

import numpy as np

from ..._basics import EPS, TINY, Array, listed
from ..._basics.algebra import largest, least_share, smallest_eigenvalues, solve_each, squared_lengths, weighted_squares
from ..._basics.polyhedra.nearest_point import Contact
from ..._flow.flow import Point
from ..._geometry.active import ActiveRows
from ..._geometry.feasible_set import FeasibleSet
from ..._kernels import kernel


def multiplier_uncertainty(point: Point) -> Array:
    """Estimate, for each member, the relative error in λ that rounding alone causes.

    The multipliers depend on the ensemble's spread across the constraints, ``√S_j``. When that
    comes down to the rounding error of the members, or a normal to its own, the index-1 condition is lost.
    """
    rows, covariance = point.rows, point.covariance
    squares = rows.gather(squared_lengths(point.normals))
    size = largest(covariance.mean)
    if not covariance.is_squared:
        return rounding_errors(point.schur, squares, covariance.variances, size, rows.reach, rows.blur, rows.lengths)
    # A user's metric has no scale of its own, and S is what is left of its larger terms.
    scale = largest(covariance.variances) + TINY
    schur, variances = point.schur / scale, covariance.variances / scale
    terms = rows.gather(weighted_squares(point.normals, variances))
    errors = rounding_errors(schur, squares, variances, size, rows.reach, rows.blur, rows.lengths)
    return errors + EPS / max(least_share(schur, terms), TINY)


@kernel
def rounding_errors(
    schur: Array, squares: Array, variances: Array, size: float, reach: Array, blur: Array, typical: Array
) -> Array:
    """`squares` are the normals' squared lengths, and `size` the mean's. The last three are those of `ActiveRows`."""
    across = np.sqrt(np.maximum(schur.diagonal(axis1=1, axis2=2), 0.0))
    independence = np.maximum(smallest_eigenvalues(schur, across), 0.0)
    rounding = EPS * (reach + size) + np.sqrt(blur**2 @ variances)
    each = rounding * (np.sqrt(squares) / across + typical**2 / squares)
    error = each.max(axis=1) / np.sqrt(independence) + EPS / independence
    return np.where(error >= 0, error, np.inf)


@kernel
def relative_drift(schur: Array, values: Array) -> Array:
    """Return each member's distance from the constraints, in units of the ensemble's spread across them."""
    return np.sqrt(np.abs(np.vecdot(values, solve_each(schur, values))))


def inequality_health(point: Point, contact: Contact, x: Array) -> tuple[Array, Array, Array]:
    """Return three figures (J, columns) for the inequalities that act near the state x.

    They are the relative error in ν that rounding causes, the violation, and that over the spread across the row.
    """
    polyhedra = point.polyhedra
    assert polyhedra is not None
    values, rounding = polyhedra.excess(x - point.x, contact.flat)
    acting = contact.active & (np.arange(contact.active.shape[1]) >= polyhedra.equalities)
    violations = acting * np.maximum(values, 0.0)
    return acting * rounding / contact.lengths, violations, violations / contact.lengths


def singular_text(rows: ActiveRows | FeasibleSet, t: float, member: int, weights: Array, first: int = 0) -> str:
    """Describe a member at which a combination of the rows, from the `first` on, has no gradient."""
    names = [
        rows.describe(first + row) for row in np.flatnonzero(np.abs(weights) > np.abs(weights).max() / 10).tolist()
    ]
    fault = (
        f"gradient of {names[0]} vanishes" if len(names) == 1 else f"gradients of {listed(names, ' and ')} are parallel"
    )
    return (
        f"At t = {t:.6g}, member {member} is at a point where the {fault}, so the index-1 condition is lost there and "
        "its further path is not unique. Stop earlier, keep the members from that point, or rewrite the constraint."
    )
