"""The last steps of a search, which take no new slopes unless the model's evaluation error calls for them."""

import math

import numpy as np

from .._basics import Array
from .._optimality.judgement import BY_CHANCE
from .levenberg import Search

#: An evaluation error is averaged down to this many standard errors, which no one would notice.
UNNOTICED = 0.05
#: The residual gets at most this many runs for that, and so do the slopes.
_MOST_RUNS = 300
#: This many last steps take a close fit to its rounding error.
_LAST_STEPS = 2
#: They are taken while they lower χ² by this share, which would show in its printed digits.
_FELT = 1e-5


def finish(search: Search) -> None:
    """Take steps that are too short to change the slopes, but still lower χ², as they do where the fit is close."""
    for _ in range(_LAST_STEPS):
        at, model = search.at, search.model()
        first = model.within(at.residual, np.inf)
        if not _FELT * at.cost < first.length**2 <= search.negligible**2:
            return
        trial = search.objective.at(at.x + model.minimum(at.residual, first, model.size(first.step)).step)
        if trial is None or trial.cost >= at.cost:
            return
        search.at = trial


def average(search: Search) -> tuple[Array, int] | None:
    """If the evaluation error matters, take a last step from many runs. Return their mean residual and count."""
    at, linearizer, rank = search.at, search.linearizer, len(search.at.x)
    in_residual, in_slopes = search.scatter(search.model())
    if not linearizer.is_inexact or max(in_residual, in_slopes) <= UNNOTICED:
        return None
    runs = min(math.ceil((in_residual / UNNOTICED) ** 2), _MOST_RUNS)
    sets = min(math.ceil((in_slopes / UNNOTICED) ** 3), _MOST_RUNS // (2 * rank))
    if sets > 1 and not search.objective.has_slopes:
        search.slopes = linearizer.averaged_slopes(at, search.slopes.matrix, sets)
    residual, model = linearizer.averaged_residual(at, search.slopes.matrix, runs), search.model()
    first = model.within(residual, np.inf)
    if first.length <= BY_CHANCE * math.hypot(in_residual, in_slopes):
        move = model.minimum(residual, first, model.size(first.step))
        if (trial := search.objective.at(at.x + move.step)) is not None:
            search.at, search.multipliers = trial, move.multipliers
    return residual + search.slopes.matrix @ (search.at.x - at.x), runs
