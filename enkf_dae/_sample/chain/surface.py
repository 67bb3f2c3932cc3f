"""The set that the chains move on: the equalities' surface, within the inequalities and the bounds."""

from contextlib import suppress

import numpy as np

from ..._basics import CLEAR, EPS, TINY, Array, BadValue, Failure
from ..._basics.algebra import along, combine
from ..._constraints.declared import Linear
from ..._constraints.inequalities import Inequalities
from ..._geometry.active import ActiveRows
from ..._geometry.closure import Closure
from ..._problem.problem import Problem
from ..._space.box import fixed_unknowns
from ..._space.frame import Frame
from ..._space.span import Span

#: Broyden's method is at rounding error within this many steps, wherever its root is worth having.
_STEPS = 25
#: It is given up after this many steps that gain nothing, as on a line that misses the surface.
_SETBACKS = 3


class Surface:
    """Its coordinates x (n, r) leave out the linear equalities and the fixed unknowns. There are m other rows.

    Attributes
    ----------
    frame : Frame
    dimension : int
        r - m.
    """

    def __init__(self, problem: Problem, members: Array, origin: Array, units: Array) -> None:
        free = ~fixed_unknowns(problem.bounds, len(units))
        span = Span(Frame(origin, np.diag(units)[free], units), np.zeros((1, free.sum())), is_whole=True)
        if free.any() and (planes := [span.frame.pull(c.A) for c in problem.constraints if isinstance(c, Linear)]):
            span = span.within(np.vstack(planes))
        if not span.frame.rank:
            raise ValueError("The constraints leave no unknown free, so there is nothing to sample.")
        self._open, self.frame = span.frame, span.frame.within(problem.bounds)
        self.coordinates = span.coordinates
        # Near one point alone, rows may seem to repeat each other.
        self.rows = ActiveRows(problem.constraints, Span(self.frame, span.coordinates(members), True), Closure())
        self.inequalities = Inequalities(problem.inequalities, self.frame, origin)
        self.dimension = self.frame.rank - self.rows.count
        if self.dimension < 1:
            raise ValueError("The constraints leave only isolated points, so there is nothing to sample.")

    def lift(self, base: Array, directions: Array) -> Array:
        """Return the points ``base + a @ directions`` (n, r) on the surface, or NaN. That is a function of these alone.

        Each point's directions (n, m, r) should be dual to the normals near it, as Broyden's method first assumes.
        """
        count = self.rows.count
        if not (count and len(base)):
            return base
        x, values = base.copy(), self.rows.values(base) / self.rows.lengths
        directions = directions * self.rows.lengths[:, None]
        inverse, left = np.tile(np.eye(count), (len(x), 1, 1)), np.arange(len(x))
        least, setbacks = np.abs(values).max(axis=1), np.zeros(len(x))
        for _ in range(_STEPS):
            left = left[setbacks[left] < _SETBACKS]
            rounding = EPS * (self.rows.reach + np.abs(x[left]).max(axis=1, keepdims=True))
            left = left[
                (np.abs(values[left]) > rounding).any(axis=1) & np.isfinite(rounding + values[left]).all(axis=1)
            ]
            step = -along(inverse[left], values[left])
            trial = x[left] + combine(step, directions[left])
            usable = np.isfinite(trial).all(axis=1)
            if not usable.any():
                break
            left, step, trial = left[usable], step[usable], trial[usable]
            new = self.rows.values(trial) / self.rows.lengths
            # Once rounding has taken over, a step that gains nothing is the last.
            goes_on = ~self._holds(x[left], values[left]) | (np.abs(new).max(axis=1) < np.abs(values[left]).max(axis=1))
            left, step, trial, new = (part[goes_on] for part in (left, step, trial, new))
            seen, row = along(inverse[left], new - values[left]), combine(step, inverse[left])
            inverse[left] += (step - seen)[:, :, None] * (row / np.vecdot(step, seen)[:, None])[:, None]
            x[left], values[left], sizes = trial, new, np.abs(new).max(axis=1)
            setbacks[left] += ~(sizes < least[left])
            least[left] = np.fmin(least[left], sizes)
        return np.where(self._holds(x, values)[:, None], x, np.nan)

    def is_inside(self, x: Array) -> np.ndarray:
        """Tell which points are finite, and meet the bounds and the inequalities."""
        inside = np.asarray(np.isfinite(x).all(axis=1))
        if self.frame.box is not None:
            inside &= (self._open.members(x) == self.frame.members(x)).all(axis=1)
        if inside.any() and self.inequalities.declared.count:
            inside[inside] = (self.inequalities.declared.values(x[inside]) <= 0).all(axis=1)
        return inside

    def normals(self, x: Array) -> Array:
        """Return those (n, m, r) of points on the surface, with NaN where there are none."""
        if self.rows.count and len(x):
            with suppress(BadValue):
                return self.rows.evaluate(x)[1]
        if self.rows.count and len(x) > 1:
            return np.concatenate([self.normals(half) for half in np.array_split(x, 2)])
        return np.full((len(x), self.rows.count, x.shape[1]), np.nan)

    def require_feasible(self, x: Array) -> None:
        """Raise Failure if a row that was set aside does not hold."""
        rows = self.rows
        if not rows.is_whole and len(x) and (row := rows.broken_row(rows.every.values(x), x)) is not None:
            raise Failure(
                "degenerate",
                f"A draw breaks {rows.every.describe(row)}, which is redundant or has no gradient at the members. "
                "Write it so that its gradient does not vanish on it, and so that no other row repeats it only there.",
            )

    def _holds(self, x: Array, values: Array) -> np.ndarray:
        rounding = EPS * (self.rows.reach + np.abs(x).max(axis=1, keepdims=True))
        return np.asarray((np.abs(values) <= np.sqrt(CLEAR) * rounding).all(axis=1))


def dual_directions(normals: Array, root: Array) -> Array:
    """Return the rows (n, m, r) that are dual to the normals, and shortest in the metric ``rootᵀ root``."""
    if not normals.size:
        return normals
    seen = normals @ root.T
    lengths = np.linalg.norm(seen, axis=2, keepdims=True) + TINY
    usable = np.isfinite(seen).all(axis=(1, 2), keepdims=True)
    return np.where(usable, np.linalg.pinv(np.where(usable, seen / lengths, 0.0)).mT @ root / lengths, np.nan)


def log_determinants(matrices: Array) -> Array:
    return np.asarray(np.linalg.slogdet(matrices)[1])
