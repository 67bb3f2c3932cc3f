"""The whole velocity in one call, for the paper's case: a matrix, one quadric, and no inflation.

An explicit method needs nothing else at its stages, and on a small ensemble the many calls of a `Point` cost several
times their arithmetic.
"""

from collections.abc import Callable

import numpy as np

from .._basics import Array
from .._basics.algebra import (
    affine,
    diagonal_of,
    gram,
    least_share,
    solve_each,
    times_each,
    times_square,
    weighted_squares,
)
from .._constraints.rows import quadric
from .._kernels import kernel
from .._setup.covariance import centred, mean_outer_product
from .._setup.fit import LinearData
from . import equations
from .flow import THIN, Flow

#: Beyond this J r², the calls cost less than evaluating again at each step's end, which the records need.
_SMALL = 1e6


@kernel
def quadric_velocity(
    x: Array, bent: Array, gains: Array, offsets: Array, slope: Array, level: float, speed: float, rate: float
) -> tuple[Array, float]:
    """Return `speed` times the velocity for α = `rate`, and the least share that an S_j is of its terms.

    ``-∇Φ`` is ``gains * x + offsets``, and the constraint is that of `quadric`.
    """
    covariance, (values, normals) = mean_outer_product(centred(x)[1]), quadric(x, bent, slope, level)
    drive, reactions = times_square(affine(x, gains, offsets), covariance), times_each(normals, covariance)
    schur = gram(normals, reactions)
    multipliers = solve_each(schur, equations.constraint_rates(normals, drive, values, rate))
    share = least_share(schur, weighted_squares(normals, diagonal_of(covariance)))
    return equations.velocity(drive, multipliers, reactions, speed), share


def fused_velocity(flow: Flow) -> Callable[[Array, float, float], Array | None] | None:
    """Return a function of x, φ and α, if the flow fits. That returns None for a state which needs a `Point`'s care."""
    row, data = flow.rows.quadratic, flow.data
    fits = not flow.may_be_stiff and flow.feasible_set is None and flow.rows.closure.holds_members
    members, rank = flow.span.x0.shape
    if not (fits and members * rank**2 <= _SMALL and row is not None and isinstance(data, LinearData)):
        return None

    def velocity(x: Array, speed: float, rate: float) -> Array | None:
        found, share = quadric_velocity(x, row.bend(x), *data.downhill, row.slope, row.offset, speed, rate)
        return found if THIN < share < np.inf else None

    return velocity
