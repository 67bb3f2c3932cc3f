"""End a search: average out the model's evaluation error, judge the centre, and find its uncertainty."""

import math
from typing import NamedTuple

import numpy as np

from .._basics import CLEAR, EPS, INDEPENDENT, TINY, Array
from .._results.parts import Posterior
from .levenberg import Search
from .local_model import Axes

#: An evaluation error is averaged down to this many standard errors, which no one would notice.
_AIM = 0.05
#: The residual gets at most this many runs for that, and so do the slopes.
_MOST_RUNS = 300
#: An estimate that error leaves further than this many standard errors from the optimum has not converged.
_CLOSE = 0.3
#: A step is put down to error up to this multiple of its expected length.
_BY_CHANCE = 3.0
#: Where the model fails at the very end of the last step, a point just short of it will do.
_LAST_TRIALS = (1.0, 0.98, 0.96, 0.94)
#: A fit with a lower χ² is an optimum, however flat.
_PERFECT = 1e-12
#: Slopes that differ by this share between the two sides are those of a kink.
_KINK = 0.1
#: This many last steps take a close fit to its rounding error.
_LAST_STEPS = 2
#: They are taken while they lower χ² by this share, which would show in its printed digits.
_FELT = 1e-5
#: An unknown takes part in a direction from this multiple of the angle by which errors may have turned that.
_INVOLVED = 10.0


class Conclusion(NamedTuple):
    """What a search has found.

    Attributes
    ----------
    distance : float
        How far the centre may be from a KKT point, in standard errors.
    blurred : bool
        Whether that is the doing of the model's evaluation error.
    on_plateau : bool
        Whether the model has stopped depending on an unknown that mattered at the start.
    """

    converged: bool
    distance: float
    blurred: bool
    on_plateau: bool
    posterior: Posterior


def conclude(search: Search) -> Conclusion:
    model = search.model()
    newton, scatter = model.within(search.at.residual, np.inf), search.scatter(model)
    settled = search.is_negligible(newton.step, newton.length) and math.isfinite(newton.length)
    distance = newton.length + math.hypot(*scatter)
    inexact = search.linearizer.share > CLEAR * EPS
    blurred = inexact and (not settled or math.hypot(*scatter) > _AIM)
    if blurred and max(scatter) > _AIM:
        distance = _average(search, *scatter)
    elif settled:
        _finish(search)
    model = search.model()
    axes = model.axes(model.normals(search.multipliers))
    posterior, idle = _posterior(search, axes), axes.directions[axes.gains == 0]
    on_plateau = posterior.chi_square > _PERFECT and _on_plateau(search, idle)
    hidden = bool((idle @ search.slopes.matrix.T).any())
    # Where the fit is very poor, a slope that is lost in its error may still lead far downhill.
    poor = posterior.chi_square > CLEAR * len(search.at.residual)
    settled &= not (poor and axes.errors[axes.gains == 0].max(initial=0.0) > _CLOSE)
    converged = ((distance <= _CLOSE and not hidden) if blurred else settled) and not _on_kink(search)
    return Conclusion(converged and not on_plateau, distance, blurred, on_plateau, posterior)


def _on_kink(search: Search) -> bool:
    """Tell whether the slopes on the two sides of an imperfect fit differ, beyond what error explains."""
    linearizer, slopes = search.linearizer, search.slopes
    blur = np.linalg.norm(slopes.blur, axis=1)
    sharp = linearizer.bends > _KINK * np.linalg.norm(slopes.matrix, axis=0) + CLEAR * blur
    return bool(sharp.any()) and search.at.cost > _PERFECT


def _on_plateau(search: Search, idle: Array) -> bool:
    """Tell whether unknowns that have no effect here have one at their initial values. That costs one run."""
    at, slopes = search.at, search.slopes.matrix
    error = _BY_CHANCE * search.linearizer.error(at, slopes)
    dead = np.linalg.norm(slopes, axis=0) * search.linearizer.lengths(at.x) <= CLEAR * error
    dead &= (np.abs(idle) > INDEPENDENT).any(axis=0)
    if search.objective.is_linear or not dead.any():
        return False
    other = search.objective.at(np.where(dead, search.objective.reduced.initial.x.mean(axis=0), at.x))
    return other is None or bool(np.linalg.norm(other.residual - at.residual) > CLEAR * error)


def _finish(search: Search) -> None:
    """Take steps that are too short to change the slopes, but still lower χ², as they do where the fit is close."""
    for _ in range(_LAST_STEPS):
        at, model = search.at, search.model()
        first = model.within(at.residual, np.inf)
        if first.length**2 <= _FELT * at.cost:
            return
        trial = search.objective.at(at.x + model.minimum(at.residual, first, model.size(first.step)).step)
        if trial is None or trial.cost >= at.cost:
            return
        search.at = trial


def _average(search: Search, in_residual: float, in_slopes: float) -> float:
    """Take a last step from many runs at once. Return the distance that may be left."""
    at, linearizer, rank = search.at, search.linearizer, len(search.at.x)
    runs = min(math.ceil((in_residual / _AIM) ** 2), _MOST_RUNS)
    sets = min(math.ceil((in_slopes / _AIM) ** 3), _MOST_RUNS // (2 * rank))
    if sets > 1 and not search.objective.has_slopes:
        search.slopes = linearizer.averaged_slopes(at, search.slopes.matrix, sets)
    residual, model = linearizer.averaged_residual(at, search.slopes.matrix, runs), search.model()
    first, expected = model.within(residual, np.inf), _BY_CHANCE * math.hypot(in_residual, in_slopes)
    left = math.hypot(in_residual / math.sqrt(runs), search.scatter(model)[1])
    for share in _LAST_TRIALS if first.length <= expected else ():
        move = model.minimum(share * residual, first, model.size(first.step))
        if (trial := search.objective.at(at.x + move.step)) is not None:
            search.at, search.multipliers = trial, move.multipliers
            return left
    return left + first.length


def _posterior(search: Search, axes: Axes) -> Posterior:
    """Return the Laplace approximation, with Gauss-Newton's Hessian, within the rows that act."""
    objective, seen = search.objective, axes.gains > 0
    frame, problem = objective.frame, objective.reduced.problem
    moves, sizes = axes.directions @ frame.basis, np.linalg.norm(search.model().units @ frame.basis, axis=0)
    turned = axes.errors[~seen].max(initial=0.0) / axes.gains[seen].min(initial=np.inf)
    involved = np.linalg.norm(moves[~seen], axis=0) > np.clip(_INVOLVED * turned, INDEPENDENT, _AIM) * (sizes + TINY)
    moves[:, np.linalg.norm(moves, axis=0) <= CLEAR * EPS * sizes] = 0.0
    count = problem.data.size + (0 if objective.reduced.model.prior is None else len(sizes))
    chi_square = 2 * search.at.cost + objective.floor
    return Posterior(moves[seen] / axes.gains[seen, None], involved, float(chi_square), int(count - seen.sum()))
