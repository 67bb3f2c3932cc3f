"""Look for mass far beyond the draws, such as on a plateau of the model, which no diagnostic of the chains can see."""

from typing import NamedTuple

import numpy as np

from ..._basics import CLEAR, ROUNDING, TINY, Array
from .modes import Mode
from .surface import Surface
from .target import Target

#: The density is probed at these multiples of the draws' range.
_REACHES = 3.0 ** np.arange(1, 14)
#: A stretch counts if it may hold this share of the mass that has been seen.
_HEAVY = 0.01


class FarMass(NamedTuple):
    """The furthest probe (n, r) that counts along each of some lines, and the move (n, r) that led to it.

    `unknowns` (d,) are those in which they lie beyond the draws, and `unbounded` those in which they never end.
    """

    x: Array
    moves: Array
    unknowns: np.ndarray
    unbounded: np.ndarray


def far_mass(surface: Surface, target: Target, mode: Mode, x: Array, energies: Array) -> FarMass:
    """Probe along each unknown from the draws that went furthest, and along the directions that the data feel least."""
    frame, chart, u = surface.frame, mode.chart, surface.frame.members(x)
    along = (
        np.ptp(u, axis=0)[:, None] * surface.coordinates(frame.origin + np.diag(frame.spread)) / frame.spread[:, None]
    )
    weakest = np.linalg.svd(mode.curvature @ chart.axes.T)[2] @ chart.axes
    weakest *= np.ptp(chart.standardised(x) @ chart.axes @ np.linalg.pinv(weakest), axis=0)[:, None]
    starts = np.vstack([x[u.argmin(axis=0)], x[u.argmax(axis=0)], np.tile(mode.x, (2 * len(weakest), 1))])
    lines, typical = np.vstack([-along, along, weakest, -weakest]), np.median(energies)
    widths = np.subtract(*np.percentile(u, [75, 25], axis=0)) + CLEAR * ROUNDING * np.abs(u).max(axis=0) + TINY
    left, found, reached = np.flatnonzero(lines.any(axis=1)), starts.copy(), np.zeros(len(lines))
    for reach in _REACHES:
        directions = np.broadcast_to(chart.directions, (len(left), *chart.directions.shape))
        probes = surface.lift(starts[left] + reach * lines[left], directions)
        inside = surface.is_inside(probes)
        if not inside.any():
            break
        left, probes, far = left[inside], probes[inside], frame.members(probes[inside])
        lengths = np.abs((probes - starts[left]) @ frame.basis / widths).max(axis=1)
        falls = target.energy(far, target.model.explore(far)) - typical
        heavy = np.log(lengths / _HEAVY) > falls
        found[left[heavy]], reached[left[heavy]] = probes[heavy], reach
        # A plateau that is too low to count here may still be long enough.
        left = left[np.log(lengths / _HEAVY * _REACHES[-1] / reach) > falls]
    beyond = np.abs((found - starts) @ frame.basis) > np.ptp(u, axis=0) + CLEAR * ROUNDING * np.abs(
        frame.members(found)
    )
    counts = reached > 0
    return FarMass(
        found[counts], (found - starts)[counts], beyond.any(axis=0), beyond[reached == _REACHES[-1]].any(axis=0)
    )
