"""The posterior's density with respect to ``δ(A(u)) du``."""

import numpy as np

from ..._basics import TINY, Array
from ..._problem.model.forward import CallableModel, Model


class Target:
    """With `fit_noise`, the factor s on the noise has the prior 1/s, and is integrated out."""

    def __init__(self, model: Model, fit_noise: bool) -> None:
        self.model, self.fit_noise, self._count = model, fit_noise, model.problem.data.size

    def outputs(self, u: Array) -> Array:
        """Return those (n, K) of one round of runs, with NaN for each that failed."""
        if not len(u):
            return np.zeros((0, self._count))
        return self.model.attempt(u) if isinstance(self.model, CallableModel) else self.model(u)

    def energy(self, u: Array, outputs: Array) -> Array:
        """Return minus the logarithm of the density, which is infinite where the model has failed."""
        residuals = self.model.residuals(u, outputs)
        data, prior = (np.vecdot(part, part) for part in np.hsplit(residuals, [self._count]))
        total = (self._count * np.log(data + TINY) if self.fit_noise else data) + prior
        return np.where(np.isnan(total), np.inf, total / 2)

    def noise_scales(self, outputs: Array, rng: np.random.Generator) -> Array:
        """Draw s, given the unknowns."""
        misses = self.model.observation_noise(outputs - self.model.problem.data)
        return np.asarray(np.sqrt(np.vecdot(misses, misses) / rng.chisquare(self._count, len(outputs))))
