"""The flows that come with the package."""

from collections.abc import Callable
from copy import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..._basics import Array, checks
from ..._basics.intake import Axis
from ..._setup.covariance import inflation_size
from .base import Dynamics, checked_dynamics, matched, name_of
from .state import State


class SquareRoot(Dynamics):
    """``F_j = C_uw Γ (y - (G(u_j) + mean G) / 2)``, the deterministic ensemble Kalman-Bucy flow.

    For a linear model without constraints, it carries the ensemble's mean and covariance to the Kalman posterior at
    t = 1. The ensemble is then the prior, so the problem should have none.
    """

    keeps_span = True

    def drive(self, state: State) -> Array:
        return (state.kalman_drive + state.kalman_drive.mean(axis=0)) / 2

    def drive_change(self, state: State, change: State) -> Array:
        return SquareRoot.drive(self, change)


class Localized(Dynamics):
    """``M = taper ∘ C`` and ``F_j = -M ∇Φ(u_j)``, so that a few members can move in many directions.

    Parameters
    ----------
    taper : (d, d) array or sparse matrix
        Symmetric and positive semidefinite, such as `gaspari_cohn` of the unknowns' coordinates.
    """

    def __init__(self, taper: ArrayLike) -> None:
        self.taper: Any = taper

    def metric(self, state: State) -> Array:
        return np.asarray(self.taper * state.covariance)

    def metric_change(self, state: State, change: State) -> Array:
        return Localized.metric(self, change)

    def drive(self, state: State) -> Array:
        return -state.gradients @ self.metric(state)

    def drive_change(self, state: State, change: State) -> Array:
        return -change.gradients @ self.metric(state) - state.gradients @ self.metric_change(state, change)

    def _matched(self, unknowns: Axis, size: int) -> Self:
        taper, other = checks.matrix(self.taper, "taper", [unknowns, unknowns]), copy(self)
        if taper.shape != (size, size):
            raise ValueError(f"taper must have shape {(size, size)}, an entry for two unknowns, not {taper.shape}.")
        other.taper = taper.toarray() if sparse.issparse(taper) else taper
        return other


class Inflated(Dynamics):
    """Adds ``ε(t) B`` to the metric of a flow, and ``-ε(t) B ∇Φ(u_j)`` to its drive. `solve`'s `inflation` makes one.

    Parameters
    ----------
    size : float or callable
        ε, or a function of t that returns it.
    std : float or (d,) array, optional
        B is ``diag(std**2)``. The default is C(0).
    flow : Dynamics, optional
        The default is the paper's.
    """

    def __init__(
        self, size: float | Callable[[float], float], std: ArrayLike | None = None, flow: Dynamics | None = None
    ) -> None:
        self.size = size if callable(size) else checks.number(size, "inflation", allow_zero=True)
        self.std: Any = std
        self.flow = checked_dynamics(flow, "flow")
        self.keeps_span = std is None and (flow is None or type(flow) is Dynamics or flow.keeps_span)

    def metric(self, state: State) -> Array:
        return np.asarray(np.asarray(self.flow.metric(state)) + self._added(state))

    def drive(self, state: State) -> Array:
        return np.asarray(np.asarray(self.flow.drive(state)) - state.gradients @ self._added(state))

    def _added(self, state: State) -> Array:
        shape = np.atleast_2d(np.cov(state.initial.T, bias=True)) if self.std is None else np.diag(self.std**2)
        return inflation_size(self.size, state.t) * shape

    def _matched(self, unknowns: Axis, size: int) -> Self:
        other = copy(self)
        other.flow = matched(self.flow, unknowns, size)
        if self.std is not None:
            other.std = checks.positive_vector(self.std, "inflation_std", size, along=unknowns)
        return other

    def _name(self) -> str:
        return f"{type(self).__name__}({name_of(self.flow)})"


def dynamics_of(dynamics: Any, inflation: Any, inflation_std: Any) -> Dynamics:
    """Return the one flow that these arguments of `solve` stand for."""
    flow = checked_dynamics(dynamics)
    inflated = Inflated(inflation, inflation_std, flow)
    if not inflated.size and inflation_std is not None:
        raise ValueError("inflation_std gives the shape of the inflation; give its size too, such as inflation=0.1.")
    return inflated if inflated.size else flow


def papers_inflation(dynamics: Dynamics) -> tuple[Any, Any] | None:
    """If it is the paper's flow, which has equations of its own, return the size and the std of its inflation."""
    if type(dynamics) is Inflated and type(dynamics.flow) is Dynamics and papers_inflation(dynamics.flow):
        return dynamics.size, dynamics.std
    return (0.0, None) if type(dynamics) is Dynamics and not vars(dynamics) else None
