"""Decide whether members have merged, and whether they did so at a KKT point.

No one yardstick will do: the initial spread may be far too wide or too narrow, an unknown may be zero or far from
it, and the noise may be a guess. So a move is negligible if it is so by two of the three.
"""

import numpy as np

from .._basics import ROUNDING, Array
from .._problem.model.forward import Model
from .._space.frame import Frame
from .tangent import Linearization

#: A negligible move, as a share of the initial spread or of the unknown's size: some tens of the default tolerance.
_SHARE = 3e-5
#: And in standard errors, where it changes χ² by a millionth.
STANDARD_ERRORS = 1e-3
#: The test is dense, and takes seconds at this size.
MOST_UNKNOWNS = 2000
#: Differences along more directions would cost more runs than a user expects of a check.
_MOST_DIFFERENCED = 50


def negligible(moves: Array, standard_errors: float, u: Array, spread: Array) -> np.ndarray:
    """Tell for each unknown whether a move (d,) from u is negligible."""
    moves, size = np.abs(moves), np.abs(u)
    votes = (moves <= _SHARE * spread).astype(int) + (moves <= _SHARE * size) + (standard_errors <= STANDARD_ERRORS)
    return np.asarray((votes >= 2) | (moves <= ROUNDING * size))


def linearized(model: Model, u: Array, axes: Array, units: Array) -> Linearization | None:
    """Run the model for its slopes along `axes`, or return None if that would take too many runs."""
    slopes = model.slopes(u, Frame(u, axes, units), _MOST_DIFFERENCED)
    if slopes is None:
        return None
    residual, slopes = (
        model.observation_noise(model(u[None])[0] - model.problem.data),
        model.observation_noise(slopes.T),
    )
    if model.prior is not None:
        mean, weights = model.prior
        residual, slopes = np.append(residual, weights(u - mean)), np.hstack([slopes, weights(axes)])
    return Linearization(residual, slopes.T)
