"""The whitened residual at single points of the span, for a search that keeps one centre."""

from typing import NamedTuple

import numpy as np

from .._basics import Array, BadValue, TooManyFailures
from .._setup.covariance import Covariance, Inflation
from .._setup.fit import CallableData, Evaluation, Fit, LinearData
from .._setup.setup import ReducedProblem


class Trial(NamedTuple):
    """A point x (r,), its residual, and a callable model's output there."""

    x: Array
    residual: Array
    output: Array | None

    @property
    def cost(self) -> float:
        return float(self.residual @ self.residual / 2)


class Objective:
    """``Φ = ½ ‖residual‖² + floor / 2``.

    Attributes
    ----------
    has_slopes : bool
        Whether the slopes are known without probing.
    """

    def __init__(self, reduced: ReducedProblem) -> None:
        self.reduced, self.frame, data = reduced, reduced.span.frame, reduced.data
        self._linear = data if isinstance(data, LinearData) else None
        self._callable = data if isinstance(data, CallableData) else None
        self.is_linear, self.floor = self._linear is not None, 0.0 if self._linear is None else self._linear.floor
        self.has_slopes = self.is_linear or (reduced.problem.forward_jac is not None)
        self._data = reduced.model.observation_noise(reduced.problem.data)

    def fit(self, at: Evaluation) -> Fit:
        covariance = Covariance(at.x, Inflation(0.0, self.reduced.span))
        return self.reduced.data.at(at.x, covariance, at.outputs)

    def best_of(self, fit: Fit) -> Trial:
        residuals = fit.residuals
        j = int(np.argmin(np.vecdot(residuals, residuals)))
        return Trial(fit.x[j], residuals[j], None if self.is_linear else fit.outputs_of(fit.x, j))

    def at(self, x: Array) -> Trial | None:
        """Return None where the model is not finite. A search may try any point, so that is no failure."""
        if self._callable is None:
            return Trial(x, self.residuals(x[None])[0], None)
        output = self._callable.model.attempt(self.frame.members(x[None]))
        return Trial(x, self._callable.residuals(x[None], output)[0], output[0]) if np.isfinite(output).all() else None

    def residuals(self, x: Array) -> Array:
        """Return those of several points, run at once. A row is NaN for a flag, or a failure that is forgiven."""
        if self._linear is not None:
            return x * self._linear.gains + self._linear.offsets
        assert self._callable is not None
        model, members = self._callable.model, self.frame.members(x)
        outputs = model.attempt(members)
        if np.isnan(outputs).any() and not (model.forgives or model.only_flags):
            raise BadValue(model.complaint)
        return self._callable.residuals(x, outputs)

    def give_up(self) -> TooManyFailures:
        assert self._callable is not None
        return self._callable.model.too_many("every run beside the estimate")

    def slopes(self, x: Array) -> Array:
        if self._linear is not None:
            return np.diag(self._linear.gains)
        assert self._callable is not None
        return self._callable.slopes(self.frame.members(x[None]))[0]

    def size(self, at: Trial, slopes: Array) -> float:
        """Return the norm of the terms that make up the residual, to which its rounding error is in proportion."""
        inputs = (np.abs(self.frame.members(at.x)) + np.abs(self.frame.origin)) @ np.abs(self.reduced.span.dual)
        outputs = at.residual if at.output is None else at.residual[: len(self._data)] + self._data
        return float(np.linalg.norm(outputs) + np.linalg.norm(slopes * inputs))
