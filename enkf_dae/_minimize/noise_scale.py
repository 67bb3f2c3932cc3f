"""Estimate the factor up to which the noise is known."""

import time
from dataclasses import replace

import numpy as np

from .._basics import CLEAR, ROUNDING, Caveat, Code, Stats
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
#: Two factors whose logarithms differ by this are different answers.
_DISTINCT = 0.5
#: The lesser is worth a warning if its evidence is within this logarithm of the other's.
_CLOSE = 3.0


def with_fitted_noise(setup: Setup, controls: Controls, solution: Solution) -> Solution:
    """Go on from a search, with the noise at which χ² of the data equals the freedom that the fit leaves them.

    Against a prior, the data can be precise and right, or noisy and wrong. So both ends are tried.
    """
    fits = _Fits(setup, controls, solution)
    fault = fits.settle()
    if setup.model.prior is None or posterior_of(fits.solution) is None:
        return fits.result(fault)
    found = {} if fault else {fits.scale: fits.evidence()}
    for start in (fits.scale / CLEAR, fits.scale * CLEAR):
        fits.search(start)
        if not fits.settle() and posterior_of(fits.solution) is not None:
            found[fits.scale] = fits.evidence()
    if not found:
        return fits.result(fault)
    fits.search(best := max(found, key=found.__getitem__))
    rivals = [
        s for s, evidence in found.items() if abs(np.log(s / best)) > _DISTINCT and evidence > found[best] - _CLOSE
    ]
    text = "A noise of {:.2g} times this one explains the data almost as well, with another estimate. Check the prior."
    return with_caveats(
        fits.result(fits.settle()), [Caveat(Code.SEPARATE_MODES, text.format(s / best)) for s in rivals[:1]]
    )


class _Fits:
    """One search after another, as parts of one run. The latest had `scale` times the stated noise."""

    def __init__(self, setup: Setup, controls: Controls, solution: Solution) -> None:
        self._setup, self._stated, self.solution, self.scale = setup, setup.model.observation_noise, solution, 1.0
        vars(setup.model.stats).update(vars(solution.stats))
        self._controls = replace(controls, checkpoint=None, started=time.perf_counter() - solution.stats.seconds)

    def search(self, scale: float) -> None:
        earlier, saved = self._setup, replace(self.solution, stats=Stats())
        earlier.model.observation_noise, self.scale = self._stated.scaled(scale), scale
        setup = Setup(earlier.start, earlier.model, earlier.span, earlier.closure)
        self.solution = launch(setup, self._controls, lambda _: SearchRun(setup, self._controls, saved))

    def settle(self) -> str:
        """Search until the factor stands, or the run is ended. Return why it cannot be found, if so."""
        model = self._setup.model
        for _ in range(_MOST_SEARCHES):
            if (posterior := posterior_of(self.solution)) is None:
                return ""
            prediction, freedom = stacked_of(self.solution.prediction)[0], float(posterior.degrees_of_freedom)
            misses = np.linalg.norm(model.observation_noise(prediction.mean - prediction.data))
            if model.prior is not None:
                # The prior's residuals have taken a share of the freedom: their number, less their leverage.
                freedom -= len(self.solution.estimate) - np.square(model.prior[1](posterior.factor)).sum()
            if freedom < _SETTLED or misses <= ROUNDING * np.linalg.norm(model.observation_noise(prediction.data)):
                return "the fit leaves no residual to estimate it from"
            if abs((factor := float(misses / np.sqrt(freedom))) - 1) <= _SETTLED:
                return ""
            self.search(self.scale * factor)
        return "its estimate does not settle, since the prior and the data disagree"

    def evidence(self) -> float:
        """Return the logarithm of the data's probability, up to a constant, by Laplace's method."""
        posterior, prior = posterior_of(self.solution), self._setup.model.prior
        assert posterior is not None and prior is not None
        volume = np.log(np.linalg.svd(prior[1](posterior.factor), compute_uv=False)).sum()
        return float(volume - posterior.chi_square / 2 - self._setup.problem.data.size * np.log(self.scale))

    def result(self, fault: str) -> Solution:
        if fault:
            return _unscaled(self.solution, fault)
        fitted = {} if posterior_of(self.solution) is None else {"noise_scale": self.scale}
        return replace(self.solution, options=self.solution.options | fitted)


def _unscaled(solution: Solution, reason: str) -> Solution:
    text = f"The noise could not be fitted: {reason}. There are no standard errors."
    return with_caveats(replace(solution, _posterior=None, converged=False), [Caveat(Code.UNDETERMINED, text)])
