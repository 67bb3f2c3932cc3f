"""The part of a user's flow in the Jacobian: the derivative of its state, and then of its own functions."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._basics import EPS, INDEPENDENT, SINGLE_PRECISION, TINY, Array, BadFlow
from ..._basics.algebra import apply_each, largest
from ..._setup.fit import CallableFit
from ..dynamics.base import Dynamics
from ..dynamics.own import OwnPoint
from ..dynamics.state import State, change_of, has_computed
from ..flow import Point
from .data_terms import CallableTerm, LinearTerm, model_curvatures, papers_change

#: This many products of the power method find the fastest rate to within a small factor.
_POWER_STEPS = 6
#: GMRES needs no help until the fastest rate is this many times that of the step.
_KRYLOV_REACH = 5.0
#: A derivative that misses a central difference by this share is wrong.
_WRONG = 1e-4


class OwnTerm:
    """The model's derivatives at one state, with which a change of the members becomes one of the whole `State`.

    Attributes
    ----------
    slopes : (J, r, K) array or None
        Those of a callable model's outputs. As for `curvatures`, all members share an only entry.
    curvatures : (J, r, d) array or None
        The change of the gradients that Gauss-Newton leaves out.
    """

    constant = False

    def __init__(self, point: OwnPoint, slopes: Array | None = None, curvatures: Array | None = None) -> None:
        self._point, self.slopes, self.curvatures = point, slopes, curvatures
        self._papers: LinearTerm | CallableTerm = LinearTerm()
        if isinstance(point.fit, CallableFit):
            assert slopes is not None
            self._papers = CallableTerm(point.fit.data.whitened(slopes))

    @classmethod
    def exact(cls, point: OwnPoint) -> "OwnTerm":
        fit, ensemble, basis = point.fit, point.ensemble, point.flow.span.frame.basis
        if not isinstance(fit, CallableFit):
            return cls(point)
        if not has_computed(ensemble.state, "gradients"):
            return cls(point, fit.data.model.jacobians(fit.members, fit.data.frame).mT)
        spread = ensemble.frame.spread
        curvatures = basis / spread @ model_curvatures(fit, len(point.x), ensemble.frame) / spread
        return cls(point, basis @ ensemble.jacobians.mT, curvatures)

    @classmethod
    def cheap(cls, point: OwnPoint, curvatures: Callable[[Any], Array | None]) -> "OwnTerm":
        """Use the Jacobians that the flow has asked for, or else the least-squares line through the outputs."""
        fit, span = point.fit, point.flow.span
        if not isinstance(fit, CallableFit):
            return cls(point)
        if not has_computed(point.ensemble.state, "gradients"):
            centred = fit.outputs - fit.outputs.mean(axis=0)
            return cls(point, np.linalg.lstsq(fit.covariance.deviations, centred, rcond=INDEPENDENT)[0][None])
        bends = curvatures(fit)
        return cls(
            point, span.frame.basis @ point.ensemble.jacobians.mT, None if bends is None else bends @ span.dual.T
        )

    @cached_property
    def rate(self) -> float:
        """The fastest of the drive, by the power method."""
        point = self._point
        v, size = np.sin(np.arange(point.x.size) ** 2 + 1.0).reshape(point.x.shape), 1.0
        for _ in range(_POWER_STEPS):
            v = self.velocity_change(point, np.zeros_like(v), v / (np.linalg.norm(v) + TINY), np.zeros_like(v))
            size = float(np.linalg.norm(v))
        return size

    def stiff_rate(self) -> float:
        return self.rate / _KRYLOV_REACH

    def add_pull(self, fit: Any, pull: Array) -> None:
        """Add nothing, since the drive need not be a product with the metric."""

    def velocity_change(self, point: Any, pull: Array, dx: Array, d_ascent: Array) -> Array:
        """Return ``δF + pull δM - d_ascent M``."""
        return self._flow_change(point, pull, dx, self.change(point, dx)) - point.covariance.times(d_ascent)

    def push(self, point: OwnPoint, pull: Array, data: Array, start: Array) -> Array:
        """Return the change of the velocity by the data (K,) and by the start (J, r), where the members stay."""
        still = np.zeros_like(point.x)
        return self._flow_change(point, pull, still, self.change(point, still, data if data.any() else None, start))

    def change(self, point: OwnPoint, dx: Array, data: Array | None = None, start: Array | None = None) -> State:
        ensemble, fit, frame = point.ensemble, point.fit, point.flow.span.frame
        state, noise, du = ensemble.state, ensemble.model.observation_noise, dx @ frame.basis

        def gradients() -> Array:
            found = ensemble.pulled_back(change.outputs - change.data, du)
            return found if self.curvatures is None else found + apply_each(dx, self.curvatures)

        def kalman_drive() -> Array:
            pull = np.zeros_like(dx)
            self._papers.add_pull(fit, pull)  # type: ignore[arg-type]
            found = papers_change(self._papers, fit, pull, dx, np.zeros_like(dx)) @ frame.basis
            if data is None:
                return found
            return np.asarray(
                found + noise(state.outputs - state.outputs.mean(axis=0)) @ noise(data) @ state.deviations / len(dx)
            )

        sources = {
            "members": lambda: du,
            "initial": lambda: np.zeros_like(du) if start is None else start @ frame.basis,
            "data": lambda: np.zeros(len(state.data)) if data is None else data,
            "outputs": lambda: ensemble.model(du) if self.slopes is None else apply_each(dx, self.slopes),
            "gradients": gradients,
            "kalman_drive": kalman_drive,
        }
        size = largest(state.members / frame.spread)
        # A flow bends over the ensemble's spread, and the members' rounding error goes with their size.
        width = max(largest(fit.covariance.deviations), SINGLE_PRECISION * max(size, 1.0))
        lengths = (
            largest(dx) / width,
            0.0 if start is None else largest(start),
            0.0 if data is None else largest(noise(data)),
        )
        change = change_of(state, sources, np.cbrt(EPS * (1 + size / width)) / (max(lengths) or 1.0))
        return change

    def _flow_change(self, point: OwnPoint, pull: Array, dx: Array, change: State) -> Array:
        terms, state, dual = point.flow.terms, point.ensemble.state, point.flow.span.dual
        found = terms.change("drive", state, change)
        if not pull.any():
            return found @ dual
        if terms.has_metric:
            return (found + pull @ dual.T @ terms.change("metric", state, change)) @ dual
        half = point.covariance.deviations.T @ dx
        return found @ dual + pull @ (half + half.T) / len(dx)


def check_changes(point: OwnPoint) -> None:
    """Raise ValueError if a derivative that the flow gives is not that of its function. The model is not run."""
    terms, state = point.flow.terms, point.ensemble.state
    uneven = np.sin(np.arange(point.x.size) ** 2 + 1.0).reshape(point.x.shape)
    for which in ("drive", "metric"):
        default = getattr(Dynamics, f"{which}_change")
        if getattr(getattr(terms.dynamics, f"{which}_change"), "__func__", None) is default or (
            which == "metric" and not terms.has_metric
        ):
            continue
        change = OwnTerm.cheap(point, lambda fit: None).change(point, uneven)
        units = point.flow.span.frame.spread
        units = units if which == "drive" else np.outer(units, units)
        with suppress(BadFlow):
            value = terms.checked(which, getattr(terms.dynamics, which), state) / units
            expected = terms.checked(which, partial(default, terms.dynamics), state, change) / units
            miss = largest(terms.change(which, state, change) / units - expected)
            if miss > _WRONG * (largest(expected) + largest(value)):
                raise ValueError(
                    f"{terms.name}.{which}_change is not the derivative of {which}: it misses a difference by "
                    f"{miss / (largest(expected) + TINY):.1e} of that. Mend it, or remove it."
                )


def fastest_rate(point: Point) -> float:
    """Return ρ(C GᵀΓG) for the paper's flow, and an estimate of what takes its place for another."""
    return OwnTerm.cheap(point, lambda fit: None).rate if isinstance(point, OwnPoint) else point.fit.rate()
