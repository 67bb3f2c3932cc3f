"""Estimate the factor up to which the noise is known."""

import time
from dataclasses import replace

import numpy as np

from .._basics import ROUNDING, Caveat, Code, Stats
from .._results.parts import stacked_of
from .._results.solution import Solution, posterior_of, with_caveats
from .._run.controls import Controls
from .._run.launch import launch
from .._setup.setup import Setup
from .run import SearchRun

#: The factor stands once a search changes it by this share, which is far below its own uncertainty.
_SETTLED = 1e-3
#: Each search gains about a digit on it, unless the prior and the data disagree about what it is.
_MOST_SEARCHES = 30


def with_fitted_noise(setup: Setup, controls: Controls, solution: Solution) -> Solution:
    """Go on from a search, with the noise at which χ² of the data equals the freedom that the fit leaves them."""
    model, scale, stated = setup.model, 1.0, setup.model.observation_noise
    earlier = solution.stats
    vars(model.stats).update(vars(earlier))
    controls = replace(controls, checkpoint=None, started=time.perf_counter() - earlier.seconds)
    for _ in range(_MOST_SEARCHES):
        if (posterior := posterior_of(solution)) is None:
            return solution
        prediction, freedom = stacked_of(solution.prediction)[0], float(posterior.degrees_of_freedom)
        misses = model.observation_noise(prediction.mean - prediction.data)
        if model.prior is not None:
            # The prior's residuals have taken a share of the freedom: their number, less their leverage.
            freedom -= len(solution.estimate) - np.square(model.prior[1](posterior.factor)).sum()
        rounding = ROUNDING * np.linalg.norm(model.observation_noise(prediction.data))
        if freedom < 1 / 2 or np.linalg.norm(misses) <= rounding:
            return _unscaled(solution, "the fit leaves no residual to estimate it from")
        factor = float(np.linalg.norm(misses) / np.sqrt(freedom))
        if abs(factor - 1) <= _SETTLED:
            return replace(solution, options=solution.options | {"noise_scale": scale})
        scale *= factor
        model.observation_noise = stated.scaled(scale)
        setup = Setup(setup.start, model, setup.span, setup.closure)
        saved = replace(solution, stats=Stats())
        solution = launch(setup, controls, lambda _: SearchRun(setup, controls, saved))  # noqa: B023
    return _unscaled(solution, "its estimate does not settle, since the prior and the data disagree")


def _unscaled(solution: Solution, reason: str) -> Solution:
    text = f"The noise could not be fitted: {reason}. There are no standard errors."
    return with_caveats(replace(solution, _posterior=None), [Caveat(Code.UNDETERMINED, text)])
