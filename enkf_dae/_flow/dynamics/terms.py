"""Evaluate a user's flow: make its state, call it, and check what it returns."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..._basics import CLEAR, ROUNDING, Array, BadFlow, calls
from ..._basics.intake import Axis
from ..._problem.model.forward import CallableModel, Model
from ..._setup.start import Start
from ..._space.box import fixed_unknowns
from ..._space.frame import Frame
from .base import Dynamics, has_metric, name_of
from .state import Sources, State


class Ensemble:
    """Members and the model's values there. `known` are arrays of the state that a caller has a better way to.

    Attributes
    ----------
    state : State
    frame : Frame
        All the unknowns that are not fixed, in units of their spread.
    """

    def __init__(self, model: Model, start: Start, frame: Frame, t: float, known: Sources) -> None:
        self.model, self._like = model, frame
        sources = {
            "deviations": lambda: self.state.members - self.state.mean,
            "initial": lambda: start.members,
            "data": lambda: model.problem.data,
            "outputs": lambda: model(self.state.members),
            "gradients": self._gradients,
            "kalman_drive": self._kalman_drive,
        }
        self.state: State = State(t, {**sources, **known})

    @cached_property
    def frame(self) -> Frame:
        like = self._like
        free = ~fixed_unknowns(like.box, len(like.spread))
        return Frame(np.zeros(len(free)), like.spread * free, like.spread, like.step_share, like.box)

    @cached_property
    def jacobians(self) -> Array:
        """Those (J, K, d) of a callable model."""
        assert isinstance(self.model, CallableModel)
        return self.model.jacobians(self.state.members, self.frame) / self.frame.spread

    def pulled_back(self, errors: Array, offsets: Array) -> Array:
        """Return the gradient (J, d) for these differences from the data, and these from the prior's mean."""
        model, weights = self.model, self.model.observation_noise.precision(errors)
        if isinstance(model, CallableModel):
            found = (weights[:, None] @ self.jacobians)[:, 0]
        else:
            found = model.gradients(self.state.members, weights, self.frame) / self.frame.spread
        return np.asarray(found if model.prior is None else found + model.prior[1].precision(offsets))

    def _gradients(self) -> Array:
        state, prior = self.state, self.model.prior
        return self.pulled_back(state.outputs - state.data, state.members - (0.0 if prior is None else prior[0]))

    def _kalman_drive(self) -> Array:
        residuals = self.model.residuals(self.state.members, self.state.outputs)
        return -(residuals @ (residuals - residuals.mean(axis=0)).T / len(residuals)) @ self.state.deviations


class Terms:
    """A flow's functions, with their values checked. They raise BadFlow for a value that cannot be used."""

    def __init__(self, dynamics: Dynamics, start: Start) -> None:
        self.dynamics, self.name, self.has_metric = dynamics, name_of(dynamics), has_metric(dynamics)
        self._axes, self._shape = start.axes, start.members.shape

    def drive(self, state: State) -> Array:
        return self.checked("drive", self.dynamics.drive, state)

    def metric(self, state: State) -> Array | None:
        """Return M, or None if that is the covariance."""
        if not self.has_metric:
            return None
        metric = self.checked("metric", self.dynamics.metric, state)
        return None if np.array_equal(metric, vars(state).get("covariance", ())) else metric

    def change(self, which: str, state: State, change: State) -> Array:
        return self.checked(f"{which}_change", getattr(self.dynamics, f"{which}_change"), state, change)

    def root(self, metric: Array) -> Array:
        """Return R (d, d) with ``RᵀR = M``, for an M that is what it must be."""
        sizes = np.sqrt(np.abs(metric.diagonal()))
        units = np.where(sizes > 0, sizes, 1.0)
        scaled, allowed = metric / units / units[:, None], CLEAR * ROUNDING * len(metric)
        if (skew := np.abs(scaled - scaled.T)).max() > allowed:
            i, k = np.unravel_index(skew.argmax(), skew.shape)
            entries = f"M[{i}, {k}] = {metric[i, k]:.6g}, but M[{k}, {i}] = {metric[k, i]:.6g}"
            raise BadFlow(f"{self.name}.metric is not symmetric: {entries}")
        factor, order, rank, _ = linalg.lapack.dpstrf(scaled, tol=ROUNDING)
        root = np.zeros_like(scaled)
        root[:rank, order - 1] = np.triu(factor)[:rank]
        rest = order[rank:] - 1
        if np.abs(scaled[np.ix_(rest, rest)] - root[:, rest].T @ root[:, rest]).max(initial=0.0) > allowed:
            if (least := np.linalg.eigvalsh(scaled)[0]) < -allowed:
                text = f"scaled to a unit diagonal, it has the eigenvalue {least:.3g}"
                raise BadFlow(f"{self.name}.metric is not positive semidefinite: {text}")
            values, vectors = np.linalg.eigh(scaled)
            root = np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T
        return np.asarray(root * units)

    def checked(self, which: str, function: Callable[..., Any], *states: State) -> Array:
        name, is_drive = f"{self.name}.{which}", which.startswith("drive")
        try:
            value = function(*states)
        except Exception as error:
            error.add_note(f"{name} raised this for t = {states[0].t:.6g}.")
            raise
        if value is None:
            raise TypeError(f"{name} returned None. It must return an array.")
        axes: tuple[Axis, ...] = self._axes if is_drive else (self._axes[1], self._axes[1])
        array = calls.returned_floats(value.toarray() if sparse.issparse(value) else value, name, axes)
        if array.shape != (shape := self._shape if is_drive else (self._shape[1],) * 2):
            hint = " It looks transposed." * (array.shape == shape[::-1])
            raise ValueError(f"{name} must return shape {shape}, but returned shape {array.shape}.{hint}")
        if not np.isfinite(array.sum()):
            for row, column in np.argwhere(~np.isfinite(array))[:1]:
                where = f"for member {row}" if is_drive else f"in row {row}"
                raise BadFlow(f"{name} returned {array[row, column]} {where}")
        return array
