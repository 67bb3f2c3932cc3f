"""Damped Gauss-Newton steps of least norm, and other starts for the samples that they leave behind."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._basics import ROUNDING, Array
from ..newton import Correction, newton

#: A step that is a billionth of Newton's and still no better will not get better.
_HALVINGS = 30
#: Each retry starts a caught sample halfway nearer to a feasible member.
_RETRIES = 6
#: Then it is kicked by these shares of its distance from the constraints.
_KICKS = np.geomspace(1e-3, 30, 16)
#: That distance is infinite at a minimum of |A|, so it counts as at most this many times the sample's size.
_FARTHEST = 100.0


class Unmet(Exception):
    """No feasible point was found for a member."""


class Linearized(NamedTuple):
    """The rows at some members.

    Attributes
    ----------
    violations, rounding, accepted, lengths : (n, rows) arrays
        By how much each fails, the rounding error of that, what counts as zero once it stops improving, and the
        length of each normal.
    steps : callable
        Returns Newton's steps (n, r), of which those of a mask are wanted.
    trial : callable
        Returns the ends (n, r) of steps, and the violations there.
    """

    violations: Array
    rounding: Array
    accepted: Array
    lengths: Array
    steps: Callable[[np.ndarray], Array]
    trial: Callable[[Array], tuple[Array, Array]]


class Set(Protocol):
    """A feasible set, with a local method that moves members (J, d) onto it."""

    is_curved: bool

    def onto_plane(self, x: Array) -> Array:
        """Return the nearest points that meet the linear rows."""

    def descend(self, x: Array) -> tuple[Array, np.ndarray]:
        """Return the improved members, and which of them are feasible."""

    def distances(self, x: Array) -> Array:
        """Return how far (J, rows) members are from each row, to first order."""

    def complaint(self, x: Array, member: int) -> str:
        """Say which constraints a member fails."""


def descend(linearize: Callable[[Array, np.ndarray], Linearized], x: Array) -> tuple[Array, np.ndarray]:
    """Move members for as long as a share of Newton's step brings them closer. Return them, and which are feasible."""
    met = np.zeros(len(x), bool)

    def improved(x: Array, left: np.ndarray) -> Array:
        at, new = linearize(x, left), x
        met[left] = (at.violations <= at.accepted).all(axis=1)
        waiting: Any = (at.violations > at.rounding).any(axis=1) & np.isfinite(at.violations + at.rounding).all(axis=1)
        if waiting.any():
            step, before = at.steps(waiting), np.linalg.norm(at.violations / at.lengths, axis=1)
            waiting, new = waiting & step.any(axis=1), x.copy()
            for share in [1.0, *[0.5] * (_HALVINGS - 1)]:
                step *= share * waiting[:, None]
                trial, violations = at.trial(step)
                closer = waiting & (np.linalg.norm(violations / at.lengths, axis=1) < before)
                new[left[closer]] = trial[closer]
                if not (waiting := waiting & ~closer & ~met[left]).any():
                    break
        return new

    def correct(x: Array, moving: np.ndarray) -> Correction:
        new = improved(x, np.flatnonzero(moving))
        return Correction(new, np.abs(new - x).max(axis=1, keepdims=True))

    return newton(correct, x, np.full((len(x), 1), True))[0], met


def search(target: Set, samples: Array, persist: bool) -> Array:
    """Return a point of the set for each sample, or raise Unmet. To `persist` is to try other starts too."""
    x, met = target.descend(start := target.onto_plane(samples))
    x, start = x.copy(), start.copy()
    for _ in range(_RETRIES * persist):
        if met.all() or not met.any():
            break
        # A sample can be caught in a local minimum of |A|. Start it again, halfway to a feasible member.
        guides = x[met][np.arange((~met).sum()) % met.sum()]
        start[~met] = (start[~met] + guides) / 2
        x, met = target.descend(np.where(met[:, None], x, start))
    if persist and target.is_curved and not met.all():
        x, met = _escape(target, x, met, samples)
    if not met.all():
        raise Unmet(target.complaint(x, int(np.argmin(met))))
    return x


def pinned(x: Array, samples: Array) -> Array:
    """Give one value to each unknown that the constraints fix, in the place of a spread made of rounding errors."""
    same = np.ptp(x, axis=0) <= ROUNDING * np.ptp(samples, axis=0)
    if same.any():
        value = np.median(x[:, same], axis=0)
        x[:, same] = np.where(np.abs(value) <= ROUNDING * np.ptp(samples, axis=0)[same], 0.0, value)
    return x


def _escape(target: Set, x: Array, met: np.ndarray, samples: Array) -> tuple[Array, np.ndarray]:
    """Free the members that are caught, by kicks that grow until Newton's method works from where they land.

    It is caught where a gradient has no part along an unknown that must move, as for a squared slack at zero.
    """
    rng = np.random.default_rng(0)
    for share in _KICKS:
        distances = np.nan_to_num(target.distances(x[~met]), nan=0.0, posinf=0.0).max(axis=1, keepdims=True)
        reach = 1 + np.minimum(distances, _FARTHEST * (1 + np.abs(samples[~met]).max(axis=1, keepdims=True)))
        kicked = samples[~met] + share * reach * rng.standard_normal(x[~met].shape)
        # A kick may leave a function's domain, which is no fault of the user's.
        with suppress(Exception):
            found, freed = target.descend(target.onto_plane(kicked))
            which = np.flatnonzero(~met)[freed]
            x[which], met[which] = found[freed], True
        if met.all():
            break
    return x, met
