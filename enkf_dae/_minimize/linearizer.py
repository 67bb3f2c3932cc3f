"""Find the residual's slopes at a centre, with probes whose lengths suit the model's evaluation error and curvature."""

import numpy as np

from .._basics import CLEAR, EPS, ROUNDING, TINY, Array
from .._basics.algebra import upper_factor
from .._geometry.feasible_set import FeasibleSet
from .._optimality.stencils import Slopes
from .._setup.derivative_checks import check_forward_jac
from .._space.evaluation_error import SHORT, Measured, measure
from .objective import Objective, Trial
from .probes import LONGEST, Probed, Probes

#: A probe is repeated if another length would make its error this many times smaller.
_BETTER = 10.0
#: This many passes cross the whole range of lengths.
_PASSES = 6
#: A second-order term is taken for curvature from this multiple of the error.
_VISIBLE = 10.0
#: The distance over which the model bends may be this share of the usual guess, and no less.
_SHARPEST = 1e-6
#: A `forward_jac` that is further off than this share gets the full check.
_AGREES = 1e-5
#: Runs that average the error out of the residual stay within this share of a probe.
_HUDDLE = 0.1
#: The evaluation error should be no more than this share of the residual's change over a length.
_RESOLVED = 2e-3
#: A bend of this share of a change may be an evaluation error.
_SHARP = 0.3
#: Repeated probes get lengths in this range, since error that depends on the input would repeat with them.
_STAGGER = (0.8, 1.2)


class Linearizer:
    """It learns as it goes.

    Attributes
    ----------
    share : float
        The error of the residual, over the size of its terms.
    stretch : (r,) array
        The distance along each axis over which the model bends, over the guess from the initial spread.
    paired : (Trial, Probed) or None
        The latest paired probes along all the axes, and their centre.
    """

    def __init__(self, objective: Objective, feasible_set: FeasibleSet) -> None:
        self._objective, self._probes, self.share = objective, Probes(objective, feasible_set), EPS
        self.stretch, self._begun = np.ones(objective.frame.rank), objective.is_linear
        self._measured = np.zeros(objective.frame.rank, bool)
        self.paired: tuple[Trial, Probed] | None = None

    @property
    def is_inexact(self) -> bool:
        return self.share > CLEAR * EPS

    def inherit(self, share: float) -> None:
        """Go on from an earlier search, which has measured the error and checked `forward_jac`."""
        self.share, self._begun = share, True

    def begin(self, at: Trial, slopes: Array) -> None:
        """Measure the error, once. The same runs check `forward_jac`."""
        if self._begun:
            return
        self._begun, reduced = True, self._objective.reduced
        move, found = self.measure_error(at, slopes)
        if self._objective.has_slopes:
            claimed = self._objective.slopes(at.x) @ move
            allowed = _AGREES * np.abs(claimed).max() + _VISIBLE * found.error / found.length
            if not (np.abs(claimed - found.slope) <= allowed).all() or self.is_inexact:
                check_forward_jac(reduced.model, reduced.start.members, reduced.span.frame.spread)

    def error(self, at: Trial, slopes: Array) -> float:
        """Return the norm of the residual's error."""
        return self.share * self._objective.size(at, slopes) + TINY

    def lengths(self, x: Array) -> Array:
        """Return the distance along each axis over which the model bends."""
        frame = self._objective.frame
        return frame.lengths(frame.members(x[None]))[0] * self.stretch

    def measure_error(self, at: Trial, slopes: Array, along: Array | None = None) -> tuple[Array, Measured]:
        """Measure the error along a move, by default a short one in all unknowns. Return the move too."""
        short = along is None
        if along is None:
            along = LONGEST * self.lengths(at.x) * np.sin(np.arange(1.0, len(at.x) + 1))
        move, size = self._probes.fitted(at.x, along[None])[0], self._objective.size(at, slopes)

        def values_at(distances: Array) -> Array:
            values = np.tile(at.residual, (len(distances), 1))
            values[distances > 0] = self._objective.residuals(at.x + distances[distances > 0, None] * move)
            return values

        # A root may set in at a bound, and a step may have crossed a kink.
        kinks = not (short and self._probes.has_room(at.x, along))
        found = measure(values_at, EPS * size, SHORT if short else 1.0, self.share * size, kinks)
        self.share = max(self.share, found.size / (size + TINY))
        return move, found

    def slopes(self, at: Trial, earlier: Array, paired: bool) -> Slopes:
        """Return the slopes. The `earlier` ones tell how long the probes must be."""
        if self._objective.has_slopes:
            matrix = self._objective.slopes(at.x)
            return Slopes(matrix, np.diag(ROUNDING * np.linalg.norm(matrix, axis=0)))
        rank, matrix = len(at.x), earlier
        moves, changes, steps = np.zeros((rank, rank)), np.zeros((rank, len(at.residual))), np.zeros(rank)
        which, was_still, bends = np.arange(rank), np.zeros(rank, bool), np.zeros(rank)
        for _ in range(_PASSES):
            steps[which] = self._best_steps(at, matrix, paired)[which]
            found = self._probes.run(at, np.diag(steps)[which], paired)
            moves[which], changes[which] = found.moves, found.changes
            matrix = np.linalg.solve(moves, changes).T
            # An unknown that acts only over a long move is rounded on its way in. An error looks like a sharp bend.
            rough = found.bends > _SHARP * np.linalg.norm(found.changes, axis=1) + _VISIBLE * self.error(at, matrix)
            for axis in which[(was_still[which] & ~found.still) | (rough & ~self._measured[which])][:1]:
                self._measured[axis] = True
                self.measure_error(at, matrix, moves[axis])
            was_still[which], bends[which] = found.still, found.bends
            errors, used = self._errors(at, matrix, steps, paired), self.lengths(at.x)
            self._learn_lengths(at, matrix, which, found.bends, steps, paired)
            errors = np.where(self.lengths(at.x) < used, self._errors(at, matrix, steps, paired), errors)
            best = self._best_steps(at, matrix, paired)
            poor = errors / steps > _BETTER * self._errors(at, matrix, best, paired) / best
            if not len(which := np.flatnonzero(poor)):
                break
        self.paired = (at, Probed(moves, changes, bends, was_still)) if paired else None
        return Slopes(matrix, np.linalg.inv(moves) * errors)

    def averaged_slopes(self, at: Trial, earlier: Array, count: int) -> Slopes:
        """Return the mean of `count` sets of paired probes, all run at once. Less error allows shorter ones."""
        steps, rank = self._best_steps(at, earlier, True) * count ** (-1 / 6), len(at.x)
        found = self._probes.run(at, np.vstack([np.diag(steps * s) for s in np.linspace(*_STAGGER, count)]), True)
        inverse = np.linalg.pinv(found.moves)
        errors = self._errors(at, earlier, steps, True, count) * np.sqrt(count)
        return Slopes((inverse @ found.changes).T, upper_factor((inverse * np.resize(errors, count * rank)).T).T)

    def averaged_residual(self, at: Trial, slopes: Array, count: int) -> Array:
        """Return the residual at the centre, from about `count` runs so near that the slopes account for the rest."""
        waves = np.sin(np.outer(np.arange(1.0, count // 2 + 2) ** 2, np.arange(1.0, len(at.x) + 1)))
        steps = _HUDDLE * self._best_steps(at, slopes, True) / np.sqrt(len(at.x))
        moves = self._probes.fitted(at.x, np.vstack([waves, -waves]) * steps)
        found = self._probes.run(at, moves, False)
        return at.residual + (found.changes - found.moves @ slopes.T).mean(axis=0)

    def _best_steps(self, at: Trial, slopes: Array, paired: bool) -> Array:
        lengths = self.lengths(at.x)
        shares = self.error(at, slopes) / (np.linalg.norm(slopes, axis=0) * lengths + TINY)
        return lengths * np.minimum(shares ** (1 / (2 + paired)), LONGEST)

    def _errors(self, at: Trial, slopes: Array, steps: Array, paired: bool, count: int = 1) -> Array:
        """Return the error in the change over each step: error, and the first term that is left out."""
        truncation = (steps / self.lengths(at.x)) ** (1 + paired) / (2 + 4 * paired)
        error = self.error(at, slopes) * np.sqrt((0.5 if paired else 2.0) / count)
        return error + np.linalg.norm(slopes, axis=0) * steps * truncation

    def _learn_lengths(
        self, at: Trial, slopes: Array, which: np.ndarray, bends: Array, steps: Array, paired: bool
    ) -> None:
        """Shorten those along which the model bends. Lengthen those that a narrow start has made too short."""
        error, frame, lengths = self.error(at, slopes), self._objective.frame, self.lengths(at.x)[which]
        gains, seen = np.linalg.norm(slopes[:, which], axis=0), bends > _VISIBLE * error
        measured = gains * steps[which] ** 2 / (2 * np.maximum(bends, _VISIBLE * error))
        faint = np.clip(error / (gains * lengths + TINY) / _RESOLVED, 1.0, CLEAR)
        farthest = 1 / np.abs(frame.basis[which] / np.maximum(np.abs(frame.members(at.x)), 1.0)).max(axis=1)
        longer = np.maximum(lengths * np.where(faint > _VISIBLE, faint, 1.0), measured * paired / _BETTER)
        wanted = np.where(seen, measured, np.minimum(longer, np.maximum(farthest, lengths)))
        limit = np.where(seen, np.maximum(self.stretch[which], 1.0), np.inf)
        self.stretch[which] = np.clip(self.stretch[which] * wanted / lengths, _SHARPEST, limit)
