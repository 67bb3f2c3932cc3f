"""The constrained Levenberg-Marquardt search: the Kalman update of one centre, whose 1/Δt is the damping.

The damping keeps each step within a trust region. Slopes come first from the initial ensemble, then from members
close around the centre, and near the end from mirrored pairs of them.
"""

from enum import IntEnum

import numpy as np

from .._basics import CLEAR, EPS, SINGLE_PRECISION, TINY, Array
from .._geometry.feasible_set import FeasibleSet
from .._optimality.judgement import negligible_length
from .._optimality.stencils import Slopes
from .._setup.fit import Fit
from .linearizer import Linearizer
from .local_model import LocalModel, Move
from .objective import Objective, Trial
from .secant import Secant

#: In distances over which the model may bend. The optimum is seldom further from the best member.
_FIRST_RADIUS = 3.0
#: A step that fails divides the radius by this.
_SHRINK = 3.0
#: A step is accepted with this share of its predicted gain. This and the next two are the usual ones for trust regions.
_ACCEPTED = 1e-4
#: Below this share the radius shrinks.
_POOR = 0.25
#: Above this share it grows.
_GOOD = 0.75
#: A step is bent at most this often, since each try costs a run.
_CORRECTIONS = 2
#: A bend beyond this share of the step is no small correction.
_LARGEST_BEND = 0.5
#: It must promise this share of the gain more.
_WORTHWHILE = 0.2
#: Outputs that miss their prediction by less than this share come from a linear model.
_STRAIGHT = 1e-6
#: Within this share, the same slopes can serve again.
_NEARLY_STRAIGHT = 0.1
#: A step that takes less than this share off the objective may lack the second derivatives.
_SLOW = 0.2
#: One that leaves only this share is far from the end, where rough slopes do.
_FAST = 0.1
#: After a step of this size the end is near, and probes are paired.
_NEAR = 1e-4
#: A step of this size shows that it was not.
_FAR = 1e-2
#: Above this evaluation error, single probes would be too poor at any stage.
_INEXACT = 1e-9
#: After this many steps in a row have failed, the evaluation error is measured again.
_PATIENCE = 5
#: It is news if it has grown by this factor, since a measurement is rough.
_GROWN = 10.0
#: If failures are forgiven, this many trials that give no value are put down to chance.
_UNLUCKY = 3
#: Each is shortened only by this, to try another point.
_RETRY = 0.8
#: Steps whose gain is below the evaluation error are taken on trust, and this many end the search.
_BLIND_STEPS = 4.0
#: The size of a step off a saddle.
_ESCAPE = 0.03


class Quality(IntEnum):
    """What is known of the slopes at the centre."""

    NONE, BORROWED, FIRST_ORDER, EXACT = range(4)


class Search:
    """The state of the search.

    Attributes
    ----------
    at : Trial
        The centre, which is feasible.
    slopes : Slopes
    multipliers : array
        Of all the feasible set's rows.
    ended : bool
        Whether no step is left to take.
    """

    def __init__(self, objective: Objective, feasible_set: FeasibleSet, first: Fit, tol: float, measured: bool) -> None:
        """If the axes are `measured`, their lengths are the units of a step. Else those are guessed."""
        self._is_measured = measured
        self.objective, self.feasible_set, self._tol = objective, feasible_set, tol
        self.linearizer, self.at = Linearizer(objective, feasible_set), objective.best_of(first)
        self.slopes = _regressed(first)
        self.radius, self.ended = _FIRST_RADIUS, False
        self.multipliers: Array = np.zeros(feasible_set.count)
        self._quality = Quality.BORROWED if self.slopes.matrix.any() and not objective.has_slopes else Quality.NONE
        self._secant, self._paired, self._slow = Secant(len(self.at.x)), False, False
        self._blind = self._rejections = 0
        self._model: LocalModel | None = None

    def advance(self) -> None:
        """Take one step, or find that none is left to take."""
        while not (self.ended or self._try()):
            pass

    def model(self) -> LocalModel:
        frame = self.objective.frame
        lengths = frame.lengths(frame.members(self.at.x[None]), least=1.0)[0]
        stretch = 1 / lengths if self._is_measured else np.maximum(self.linearizer.stretch, 1.0)
        guess = None if self._model is None else self._model.contact
        self._model = LocalModel(self.feasible_set, self.at.x, self.slopes, self._secant.term, lengths, stretch, guess)
        return self._model

    def scatter(self, model: LocalModel) -> tuple[float, float]:
        """Return how far, in standard errors, the error in the residual and that in the slopes may take a step."""
        _, _, gains, errors = model.axes(model.normals(self.multipliers))
        residual, seen = self.at.residual, gains > 0
        error = self.linearizer.error(self.at, self.slopes.matrix) * np.sqrt(seen.sum() / len(residual))
        return float(error), float(np.sqrt(np.mean(residual**2)) * np.linalg.norm(errors[seen] / gains[seen]))

    @property
    def negligible(self) -> float:
        """The length of a step, in standard errors, that the judge lets pass."""
        return negligible_length(self.at.residual)

    def _is_within(self, step: Array, tol: float) -> bool:
        frame = self.objective.frame
        return bool((np.abs(step @ frame.basis) <= tol * (np.abs(frame.members(self.at.x)) + frame.spread)).all())

    def _try(self) -> bool:
        """Try a step, and tell whether it was taken."""
        if self._quality == Quality.NONE:
            self._linearize()
        model = self.model()
        first = model.within(self.at.residual, self.radius)
        self.multipliers = first.multipliers
        if self._blind >= _BLIND_STEPS or (not first.damping and self._is_nothing(model, first)):
            return self._rest()
        move = model.minimum(self.at.residual, first, self.radius)
        if self._is_within(move.step, CLEAR * EPS):
            self.radius = max(self.radius, 1.0)
            return self._rest()
        gain, error = model.gain(self.at.residual, move.step), self._cost_error()
        trial = self._corrected(model, first, move, gain - error)
        ratio = -np.inf if trial is None else (self._fall(trial.residual) + error) / (max(gain, 0.0) + error)
        if trial is None or not ratio > _ACCEPTED:
            self._reject(min(model.size(move.step), self.radius), move.step, trial is None)
            return False
        self._accept(model.size(trial.x - self.at.x), move, trial, ratio, blind=gain <= error)
        return True

    def _corrected(self, model: LocalModel, first: Move, move: Move, gain: float) -> Trial | None:
        """Run the model at the end of a move. If it curves away, bend the move by what it missed, and run it again."""
        trial = self.objective.at(self.at.x + move.step)
        for _ in range(_CORRECTIONS if self._quality > Quality.BORROWED and gain > 0 else 0):
            if trial is None or (fall := self._fall(trial.residual)) >= _GOOD * gain:
                break
            shifted = trial.residual - self.slopes.matrix @ (trial.x - self.at.x)
            step = model.minimum(shifted, first, self.radius).step
            hope = self._fall(shifted + self.slopes.matrix @ step) - max(fall, 0.0)
            if hope < _WORTHWHILE * gain or model.size(step - move.step) > _LARGEST_BEND * model.size(move.step):
                break
            other = self.objective.at(self.at.x + step)
            if other is None or other.cost >= trial.cost:
                break
            trial = other
        return trial

    def _fall(self, residual: Array) -> float:
        return float((self.at.residual - residual) @ (self.at.residual + residual) / 2)

    def _cost_error(self) -> float:
        """Return four standard deviations of the objective."""
        error, residual = self.linearizer.error(self.at, self.slopes.matrix), self.at.residual
        return float(4 * error * (np.linalg.norm(residual) + error) / np.sqrt(len(residual))) + TINY

    def _linearize(self) -> None:
        self.linearizer.begin(self.at, self.slopes.matrix)
        self._paired |= self.linearizer.share > _INEXACT
        self.slopes = self.linearizer.slopes(self.at, self.slopes.matrix, self._paired)
        self._quality = Quality.EXACT if self._paired or self.objective.has_slopes else Quality.FIRST_ORDER
        self._secant.learn(self.at.x, self.at.residual, self.slopes, self._slow)

    def _is_nothing(self, model: LocalModel, move: Move) -> bool:
        lost = (self._blind > 0 or self._quality < Quality.EXACT) and move.length <= sum(self.scatter(model))
        return lost or (self._is_within(move.step, self._tol) and move.length <= self.negligible)

    def _rest(self) -> bool:
        """End the search, unless better slopes might show a step, or the centre is a saddle of the constraints."""
        exact = self._quality == Quality.EXACT
        for step in self.model().escapes(self.at.residual, self.multipliers, _ESCAPE) if exact else ():
            trial = self.objective.at(self.at.x + step)
            if trial is not None and self._fall(trial.residual) > self._cost_error():
                self.at, self._quality, self._blind = trial, Quality.NONE, 0
                return True
        self.ended = exact
        self._quality, self._paired = Quality.EXACT if exact else Quality.NONE, True
        return False

    def _reject(self, size: float, step: Array, failed: bool) -> None:
        if self._quality == Quality.BORROWED:
            self._quality, self.radius = Quality.NONE, self.radius / 2
            return
        self._rejections += 1
        if failed and self.objective.reduced.model.forgives and self._rejections <= _UNLUCKY:
            self.radius = _RETRY * size
            return
        self.radius, self._secant.is_trusted, before = size / _SHRINK, False, self.linearizer.share
        if self._rejections % _PATIENCE == 0 and not (failed or self.objective.is_linear):
            self.linearizer.measure_error(self.at, self.slopes.matrix, step)
            if self.linearizer.share > _GROWN * before:
                self._quality, self._rejections, self.radius = Quality.NONE, 0, size * _SHRINK**_PATIENCE

    def _accept(self, size: float, move: Move, trial: Trial, ratio: float, blind: bool) -> None:
        step = trial.x - self.at.x
        change = self.slopes.matrix @ step
        missed = trial.residual - self.at.residual - change
        bend = np.linalg.norm(missed) / (np.linalg.norm(change) + TINY)
        straight, cut_short = bend < _STRAIGHT and size > _NEAR, move.damping > 0
        if ratio < _POOR and self._quality > Quality.BORROWED:
            self.radius = size / 2
        elif ratio > _GOOD:
            self.radius = max(self.radius, size * (CLEAR if straight else 2.0))
        self._blind = self._blind + (self._quality == Quality.EXACT) if blind else 0
        self._slow = self._fall(trial.residual) < _SLOW * self.at.cost
        self._paired = blind or (self._paired and size < _FAR) or (not cut_short and (straight or size < _NEAR))
        hurried = cut_short or (trial.cost < _FAST * self.at.cost and not straight)
        self._quality = Quality.NONE
        if hurried and bend < _NEARLY_STRAIGHT and ratio > _GOOD and not (blind or self.objective.has_slopes):
            # Broyden's update lets the same slopes serve again.
            weights = step / self.linearizer.lengths(self.at.x) ** 2
            matrix = self.slopes.matrix + np.outer(missed, weights / (weights @ step))
            self.slopes, self._quality = self.slopes._replace(matrix=matrix), Quality.BORROWED
        self.at, self.multipliers, self._rejections = trial, move.multipliers, 0


def _regressed(fit: Fit) -> Slopes:
    residuals, deviations = fit.residuals - fit.residuals[0], fit.x - fit.x[0]
    deviations, residuals = deviations - deviations.mean(axis=0), residuals - residuals.mean(axis=0)
    matrix = np.linalg.lstsq(deviations, residuals, SINGLE_PRECISION)[0].T
    return Slopes(matrix, np.diag(CLEAR * EPS * np.linalg.norm(matrix, axis=0)))
