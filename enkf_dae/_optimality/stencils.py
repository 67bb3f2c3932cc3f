"""Derivatives whose errors are known, from stencils that find their own length.

A cubic is fitted to five values on a line. What it leaves shows whether the line is too long, or only the rounding or
the evaluation error of the values. The longest line that is not too long gives the slope.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._basics import CLEAR, EPS, TINY, Array
from .._space.evaluation_error import SHORT, measure
from .chart import Chart

#: Places on a line, with room on both sides and on one. They are uneven, so that rounding does not cancel.
_BOTH_SIDES = np.array([-1.0, -0.44, 0.56, 1.0])
_ONE_SIDE = np.array([0.19, 0.47, 0.79, 1.0])
#: A term is visible from this multiple of the error in the values, whose estimate is rough.
VISIBLE = 20.0
#: A slope with this relative error needs no longer line.
_GOOD = 1e-9
#: This one will do on a line that already changes the function by its `scale`, since a longer one is a risk.
_FAIR = 3e-5
#: A line on which nothing is visible grows by this factor, and none shrinks by more.
_LEAP = 1e3
#: One on which the function bends grows by this, since its error then rises steeply.
_STRIDE = 6.0
#: This many changes of a line take it across thirty decades, and then close in.
_PASSES = 14
#: An unknown without effect is moved by up to this multiple of its size, or of one.
_FARTHEST = 1e3
#: A cubic leaves less than this share of the change in a function that is smooth on its line.
_SMOOTH = 0.02
#: The evaluation error is measured at most this often, since it may differ between the unknowns.
_MEASUREMENTS = 3
#: A run that fails is repeated this much nearer, since the failure may be a passing one.
_RETRIES = (0.97, 0.94, 0.91)


class Stencil(NamedTuple):
    """The cubic through the values at ``places * move``, which is infinitely rough if some are missing.

    Attributes
    ----------
    changes : (4, p) array
        The values there, less those at the centre.
    terms : (3, p) array
        Those of first, second and third order.
    left, truncation, gain : float
        What the cubic leaves, a guess of the fifth-order term, and the factor by which errors reach the first.
    """

    move: Array
    places: Array
    changes: Array
    terms: Array
    left: float
    truncation: float
    gain: float

    @classmethod
    def through(cls, move: Array, places: Array, changes: Array) -> "Stencil":
        if not np.isfinite(np.vdot(changes, changes)):
            return cls(move, places, changes, np.zeros((3, changes.shape[1])), np.inf, np.inf, 1.0)
        powers = np.vander(np.append(0.0, places), 4, increasing=True)
        inverse = np.linalg.pinv(powers)
        terms = inverse[:, 1:] @ changes
        left = np.linalg.norm(np.vstack([0 * changes[0], changes]) - powers @ terms)
        first, second, third = np.linalg.norm(terms[1:], axis=1)
        truncation = third * min(third / (first + second + TINY), 1.0)
        return cls(move, places, changes, terms[1:], float(left), float(truncation), float(np.linalg.norm(inverse[1])))

    @property
    def length(self) -> float:
        return float(np.abs(self.move).max())

    @property
    def signal(self) -> float:
        return float(np.linalg.norm(self.changes, axis=1).max())

    @property
    def excess(self) -> float:
        # An error in the values reaches the third-order term enlarged, as it does the first.
        return max(self.left, self.truncation / self.gain**2)


class Line(NamedTuple):
    """What is known along one direction.

    Attributes
    ----------
    best : Stencil
    error : float
        That of its first term.
    shown : Stencil or None
        The shortest on which the function changed, if there was any.
    rough : bool
        Whether the function is not smooth at the centre, so that no length resolves its slope.
    """

    best: Stencil
    error: float
    shown: Stencil | None
    rough: bool


class Sampled:
    """A function of the unknowns, around the centre of a chart.

    Parameters
    ----------
    fun : callable
        Maps points (k, d) to values (k, p), with NaN where it fails.
    centre : (p,) array
    size : float
        The norm of the terms that make up the values, to which their rounding error is in proportion.
    scale : float
        A change that matters. Lines approach it with care, and go beyond it only as far as their errors demand.

    Attributes
    ----------
    gains : (n,) array
        The norm of the derivative by each coordinate, as far as it is known. It carries their rounding to the values.
    measured : float
        The norm of the evaluation error, once one has been found.
    """

    def __init__(
        self, fun: Callable[[Array], Array], chart: Chart, centre: Array, size: float, scale: float = np.inf
    ) -> None:
        self._scale = scale
        self._fun, self._chart, self.centre, self._size = fun, chart, centre, size
        self.gains, self.measured, self._measurements = np.zeros(len(chart.index)), 0.0, 0

    def rounding(self, move: Array | float = 0.0) -> float:
        inputs = self.gains * (np.abs(self._chart.u[self._chart.index]) + np.abs(move))
        return EPS * (self._size + float(np.linalg.norm(inputs))) + TINY

    def error(self, on: Stencil | None = None) -> float:
        """Return the norm of the error in the values, at the centre or on a stencil."""
        return max(
            self.rounding() if on is None else self.rounding(on.move) + EPS * np.nan_to_num(on.signal, posinf=0.0),
            self.measured,
        )

    def along_axes(self) -> list[Line]:
        """Return a line for each coordinate."""
        sizes = np.abs(self._chart.u[self._chart.index])
        lengths = SHORT * np.minimum(self._chart.guess, np.where(sizes > 0, sizes, np.inf))
        return self.along(np.diag(np.maximum(lengths, CLEAR * EPS * sizes)), axes=True)

    def along(self, moves: Array, axes: bool = False) -> list[Line]:
        """Return a line for each move (k, n), which is tried first. All are run at once."""
        tried: list[list[Stencil]] = [[] for _ in moves]
        wanted = dict(enumerate(map(self._chart.freed, moves)))
        for _ in range(_PASSES if wanted else 0):
            for k, stencil in zip(wanted, self._stencils(list(wanted.values())), strict=True):
                tried[k].append(stencil)
                if axes and stencil.excess < _SMOOTH * stencil.signal:
                    self.gains[k] = np.linalg.norm(stencil.terms[0]) / stencil.length
            self._measure([stencils[-1] for stencils in tried if not any(map(self._resolves, stencils))])
            wanted = {k: move for k, stencils in enumerate(tried) if (move := self._next(stencils)) is not None}
            if not wanted:
                break
        return [self._line(stencils) for stencils in tried]

    def _stencils(self, moves: list[Array]) -> list[Stencil]:
        fitted, places = (np.array(part) for part in zip(*map(self._placed, moves), strict=True))
        changes = np.full((*places.shape, len(self.centre)), np.nan)
        missing = np.full(places.shape, True)
        for share in (1.0, *_RETRIES):
            places[missing] *= share
            offsets = (places[:, :, None] * fitted[:, None])[missing]
            changes[missing] = self._fun(self._chart.points(offsets)) - self.centre
            if not (missing := np.isnan(changes).any(axis=2)).any():
                break
        return [Stencil.through(*parts) for parts in zip(fitted, places, changes, strict=True)]

    def _placed(self, move: Array) -> tuple[Array, Array]:
        ahead, behind = self._chart.room(move)
        # A line on one side is the better only if it can be much longer.
        if (both := min(ahead, behind, 1.0)) * _STRIDE >= (one := min(max(ahead, behind), 1.0)):
            return both * move, _BOTH_SIDES
        return one * move * (1 if ahead > behind else -1), _ONE_SIDE

    def _is_short(self, stencil: Stencil) -> bool:
        return stencil.excess <= VISIBLE * self.error(stencil)

    def _resolves(self, stencil: Stencil) -> bool:
        return self._is_short(stencil) and stencil.signal > VISIBLE * self.error(stencil)

    def _next(self, stencils: list[Stencil]) -> Array | None:
        """Return the next move to try, between the longest that was short enough and the shortest that was not."""
        high = min((s for s in stencils if not self._is_short(s)), key=lambda s: s.length, default=None)
        low = self._longest(stencils, high)
        sizes = np.abs(self._chart.u[self._chart.index])
        if low is None:
            assert high is not None
            move = high.move * np.clip((self.error(high) / high.excess) ** (1 / 4), 1 / _LEAP, 1 / _STRIDE)
            return move if (np.abs(move) > EPS * sizes).any() else None
        error, (first, second, _) = low.gain * self.error(low), np.linalg.norm(low.terms, axis=1)
        enough = _FAIR * first if low.signal >= self._scale else _GOOD * first
        if low.signal >= _LEAP * self._scale:
            enough = _FAIR * low.signal
        # What a cubic leaves is an error, and no bend, unless the second-order term stands clear of it.
        is_bent = low.excess > 2 * self.error(low) and second > VISIBLE * low.left
        if error <= enough or is_bent or not low.length:
            return None
        growth = min(_STRIDE * error / (enough + TINY), self._scale / (low.signal + TINY), _LEAP)
        if second > VISIBLE * error:
            # The second-order term grows like the square of the length.
            growth = min(growth, np.sqrt(error / _GOOD / second) / _STRIDE) if first < VISIBLE * error else 0.0
        growth = max(growth, _STRIDE)
        if low.signal >= self._scale and first > error and second > VISIBLE * error:
            growth = min(growth, first / (second + TINY))
        farthest = _FARTHEST * np.maximum(np.maximum(sizes, self._chart.guess), 1.0)
        growth = min(growth, max(self._chart.room(low.move)), 1 / np.abs(low.move / farthest).max())
        if high is not None:
            growth = min(growth, np.sqrt(high.length / low.length))
        return low.move * growth if growth > np.sqrt(_STRIDE) else None

    def _longest(self, stencils: list[Stencil], high: Stencil | None) -> Stencil | None:
        shorter = (s for s in stencils if self._is_short(s) and (high is None or s.length < high.length))
        return max(shorter, key=lambda s: s.length, default=None)

    def _line(self, stencils: list[Stencil]) -> Line:
        stencils = sorted(stencils, key=lambda s: s.length)
        high = next((s for s in stencils if not self._is_short(s)), None)
        usable = [s for s in stencils if high is None or s.length < high.length] or stencils[:1]
        errors = [s.gain * max(self.error(s), s.excess) for s in usable]
        k = int(np.argmin([error / (s.length + TINY) for s, error in zip(usable, errors, strict=True)]))
        shown = next((s for s in stencils if not s.signal <= VISIBLE * self.error(s)), None)
        is_resolved = usable[k].signal >= min(self._scale, errors[k] * VISIBLE / _SMOOTH)
        rough = high is not None and not (is_resolved or high.excess <= _SMOOTH * high.signal)
        return Line(usable[k], errors[k], shown, rough)

    def _measure(self, stencils: list[Stencil]) -> None:
        """Measure the evaluation error on a line whose excess looks like one: a bend would fall with its order."""
        suspects = [
            s for s in stencils if not self._is_short(s) and np.linalg.norm(s.terms[2]) < VISIBLE * s.left < np.inf
        ]
        if not suspects or self._measurements >= _MEASUREMENTS:
            return
        stencil = sorted(suspects, key=lambda s: s.left)[len(suspects) // 2]
        self._measurements += 1
        # Values that repeat may be rounded, or lie on a plateau beside its edge.
        repeats = len(np.unique(np.vstack([stencil.changes, 0 * self.centre]), axis=0)) <= len(stencil.places)
        self.measure(stencil.move, kinks=repeats)

    def measure(self, move: Array, kinks: bool) -> None:
        """Measure the evaluation error on a line about as long as `move`."""
        ahead, behind = self._chart.room(move)
        reach = min(max(ahead, behind), VISIBLE)
        line = move * reach * (1 if ahead >= behind else -1)

        def values_at(distances: Array) -> Array:
            return self._fun(self._chart.points(distances[:, None] * line))

        found = measure(values_at, self.rounding(), 1 / reach, self.measured, kinks=kinks)
        self.measured = max(self.measured, found.size if found.size > VISIBLE * self.rounding() else 0.0)

    def refutation(self, slopes: Array, move: Array) -> Array | None:
        """Return the shortest part of a move on which the slopes miss by more than the change that they predict."""
        (ahead, behind), found = self._chart.room(move), None
        move = move * (min(ahead, 1.0) if ahead >= behind else -min(behind, 1.0))
        for _ in range(_PASSES):
            change, predicted = self._fun(self._chart.points(move[None]))[0] - self.centre, slopes @ move
            if (miss := np.linalg.norm(change - predicted)) <= np.linalg.norm(predicted) + VISIBLE * self.error():
                break
            found, move = found if np.isnan(miss) else move, move / _STRIDE
        return found


class Slopes(NamedTuple):
    """A function's derivative (p, n). Its error along v has about the norm ``‖v @ blur‖``."""

    matrix: Array
    blur: Array

    @classmethod
    def of(cls, moves: Array, changes: Array, errors: Array) -> "Slopes":
        """Return those that fit best the `changes` (k, p) over some `moves` (k, n), each with its error."""
        rows, order = (
            moves / errors[:, None],
            np.argsort(errors / np.abs(moves / np.abs(moves).max(axis=0)).max(axis=1)),
        )
        units = np.abs(rows).max(axis=0)
        q, r = np.linalg.qr(rows[order] / units)
        blur = linalg.solve_triangular(r, np.eye(len(r)), check_finite=False) / units[:, None]
        return cls((blur @ (q.T @ (changes / errors[:, None])[order])).T, blur)

    @classmethod
    def along(cls, lines: list[Line]) -> "Slopes":
        parts = ((line.best.move, line.best.terms[0], max(line.error, np.sqrt(TINY))) for line in lines)
        return cls.of(*map(np.array, zip(*parts, strict=True)))
