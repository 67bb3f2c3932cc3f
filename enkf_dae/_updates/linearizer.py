"""Find the residual's slopes at a centre, with probes whose lengths suit the model's noise and curvature."""

from __future__ import annotations

import numpy as np

from .._basics.algebra import upper_factor
from .._basics.checks import Array
from .._basics.rounding import CLEAR, EPS, TINY
from .._problem.derivative_checks import check_forward_jac
from .._problem.region import Region
from .._space.roughness import SHORT, Roughness, roughness
from .objective import Objective, Trial
from .probes import LONGEST, Probes, Slopes

#: A probe is repeated if another length would make its error this many times smaller, but no more often than this.
_BETTER, _PASSES = 30.0, 4
#: A second-order term is taken for curvature from this multiple of the noise.
_VISIBLE = 10.0
#: The distance over which the model bends may be this share of the usual guess, and no less.
_SHARPEST = 1e-6
#: A `forward_jac` that is further off than this share gets the full check.
_AGREES = 1e-5
#: Runs that average the noise out of the residual stay within this share of a probe.
_HUDDLE = 0.1
#: Noise is confirmed on a line that is this many times shorter.
_CONFIRMING = 10.0


class Linearizer:
    """It learns as it goes.

    Attributes
    ----------
    share : float
        The noise of the residual, over the size of its terms.
    """

    def __init__(self, objective: Objective, region: Region) -> None:
        self._objective, self._probes, self.share = objective, Probes(objective, region), EPS
        self._sharpness, self._begun = np.ones(objective.frame.rank), objective.is_linear

    def begin(self, at: Trial, slopes: Array) -> None:
        """Measure the noise, once. The same runs check `forward_jac`."""
        if self._begun:
            return
        self._begun, flow = True, self._objective.flow
        move, found = self.listen(at, slopes)
        if self._objective.has_slopes:
            claimed = self._objective.slopes(at.x) @ move
            allowed = _AGREES * np.abs(claimed).max() + _VISIBLE * found.noise / found.length
            if not (np.abs(claimed - found.change) <= allowed).all() or self.share > CLEAR * EPS:
                check_forward_jac(flow.model, flow.start.members, flow.span.frame.spread)

    def noise(self, at: Trial, slopes: Array) -> float:
        """Return the norm of the residual's noise."""
        return self.share * self._objective.size(at, slopes) + TINY

    def lengths(self, x: Array) -> Array:
        """Return the distance along each axis over which the model bends."""
        frame = self._objective.frame
        return frame.lengths(frame.members(x[None]))[0] * self._sharpness

    def listen(self, at: Trial, slopes: Array, along: Array | None = None) -> tuple[Array, Roughness]:
        """Measure the noise along a move, by default a short one in all unknowns. Return the move too."""
        short = along is None
        if along is None:
            along = LONGEST * self.lengths(at.x) * np.sin(np.arange(1.0, len(at.x) + 1))
        move, size = self._probes.fitted(at.x, along), self._objective.size(at, slopes)

        def values_at(distances: Array) -> Array:
            return np.vstack([at.residual, self._objective.residuals(at.x + distances[1:, None] * move)])

        found = roughness(values_at, SHORT if short else 1.0, 1.0, EPS * size)
        if short and found.size > CLEAR * EPS * size:
            # Noise is as large on a shorter line, unless the model stands still there. A sharp bend is not.
            again = roughness(values_at, found.length / _CONFIRMING, 0.0, EPS * size)
            found = again if again.size < found.size / _VISIBLE and not again.still else found
        self.share = max(self.share, found.size / (size + TINY))
        return move, found

    def slopes(self, at: Trial, earlier: Array, paired: bool) -> Slopes:
        """Return the slopes. The `earlier` ones tell how long the probes must be."""
        if self._objective.has_slopes:
            matrix = self._objective.slopes(at.x)
            return Slopes(matrix, np.diag(CLEAR * EPS * np.linalg.norm(matrix, axis=0)))
        rank, matrix = len(at.x), earlier
        moves, changes, steps = np.zeros((rank, rank)), np.zeros((rank, len(at.residual))), np.zeros(rank)
        which, was_still = np.arange(rank), np.zeros(rank, bool)
        for _ in range(_PASSES):
            steps[which] = self._best_steps(at, matrix, paired)[which]
            found = self._probes.run(at, np.diag(steps)[which], paired)
            moves[which], changes[which] = found.moves, found.changes
            matrix = np.linalg.solve(moves, changes).T
            # An unknown that acts only over a long move reaches the model in steps.
            for axis in which[was_still[which] & ~found.still][:1]:
                self.listen(at, matrix, moves[axis])
            was_still[which] = found.still
            self._learn_curvature(at, matrix, which, found.bends, steps)
            errors = self._errors(at, matrix, steps, paired)
            best = self._best_steps(at, matrix, paired)
            poor = errors / steps > _BETTER * self._errors(at, matrix, best, paired) / best
            if not len(which := np.flatnonzero(poor)):
                break
        return Slopes(matrix, np.linalg.inv(moves) * errors)

    def averaged_slopes(self, at: Trial, earlier: Array, count: int) -> Slopes:
        """Return the mean of `count` sets of paired probes, all run at once. Less noise allows shorter ones."""
        steps, rank = self._best_steps(at, earlier, True) * count ** (-1 / 6), len(at.x)
        found = self._probes.run(at, np.vstack([np.diag(steps * s) for s in np.linspace(0.8, 1.2, count)]), True)
        inverse = np.linalg.pinv(found.moves)
        errors = self._errors(at, earlier, steps, True, count) * np.sqrt(count)
        return Slopes((inverse @ found.changes).T, upper_factor((inverse * np.resize(errors, count * rank)).T).T)

    def averaged_residual(self, at: Trial, slopes: Array, count: int) -> Array:
        """Return the residual at the centre, from about `count` runs so near that the slopes account for the rest."""
        waves = np.sin(np.outer(np.arange(1.0, count // 2 + 2) ** 2, np.arange(1.0, len(at.x) + 1)))
        steps = _HUDDLE * self._best_steps(at, slopes, True) / np.sqrt(len(at.x))
        moves = np.array([self._probes.fitted(at.x, move) for move in np.vstack([waves, -waves]) * steps])
        found = self._probes.run(at, moves, False)
        return at.residual + (found.changes - found.moves @ slopes.T).mean(axis=0)

    def _best_steps(self, at: Trial, slopes: Array, paired: bool) -> Array:
        lengths = self.lengths(at.x)
        shares = self.noise(at, slopes) / (np.linalg.norm(slopes, axis=0) * lengths + TINY)
        return lengths * np.minimum(shares ** (1 / (2 + paired)), LONGEST)

    def _errors(self, at: Trial, slopes: Array, steps: Array, paired: bool, count: int = 1) -> Array:
        """Return the error in the change over each step: noise, and the first term that is left out."""
        truncation = (steps / self.lengths(at.x)) ** (1 + paired) / (2 + 4 * paired)
        noise = self.noise(at, slopes) * np.sqrt((0.5 if paired else 2.0) / count)
        return noise + np.linalg.norm(slopes, axis=0) * steps * truncation

    def _learn_curvature(self, at: Trial, slopes: Array, which: np.ndarray, bends: Array, steps: Array) -> None:
        seen = bends > _VISIBLE * self.noise(at, slopes)
        which, bends = which[seen], bends[seen]
        measured = np.linalg.norm(slopes[:, which], axis=0) * steps[which] ** 2 / (2 * bends)
        sharpness = self._sharpness[which] * measured / self.lengths(at.x)[which]
        self._sharpness[which] = np.clip(sharpness, _SHARPEST, 1.0)
