"""A user's flow in the coordinates of a run."""

import numpy as np

from ..._basics import CLEAR, ROUNDING, TINY, Array, BadFlow
from ..._basics.algebra import largest, upper_factor
from ..._geometry.active import ActiveRows
from ..._setup.fit import CallableFit, Evaluation, LinearFit
from ..._space.box import fixed_unknowns
from .. import equations
from ..flow import Flow, InflatedSetup, Point
from .state import State, has_computed
from .terms import Ensemble, Terms


class OwnPoint(Point):
    """Its `covariance` has the user's metric, and that of its `fit` the plain one.

    Attributes
    ----------
    ensemble : Ensemble
    own_drive : (J, d) array
        F as the user gave it.
    """

    def _evaluate(self, flow: "OwnFlow") -> None:
        self.flow, frame, fit = flow, flow.span.frame, self.fit
        known = {
            "members": lambda: frame.members(self.x),
            "deviations": lambda: fit.covariance.deviations @ frame.basis,
            "kalman_drive": lambda: equations.drive(fit) @ frame.basis,
        }
        if isinstance(fit, CallableFit):
            known["outputs"] = lambda: fit.outputs
        # The frame of a callable model's data has the steps that suit its evaluation error.
        self.ensemble = Ensemble(flow.model, flow.start, getattr(flow.data, "frame", frame), self.t, known)
        state, dual = self.ensemble.state, flow.span.dual
        if (metric := flow.terms.metric(state)) is not None:
            root = flow.terms.root(metric)
            flow.require_inside("metric", metric, state)
            root = root @ dual
            self.covariance = self.covariance.with_metric(root.T @ root, upper_factor(root))
        self.covariance.use_factor()
        self._sharp = True
        self._react()
        self.own_drive = flow.terms.drive(state)
        flow.require_inside("drive", self.own_drive, state)
        self.drive = self.own_drive @ dual


class OwnFlow(Flow):
    is_papers = False

    def __init__(self, setup: InflatedSetup, rows: ActiveRows, initial: Evaluation, tau: float | None = None) -> None:
        self.terms = Terms(setup.dynamics, setup.start)
        if len(rows.flattened) and setup.span.is_whole:
            raise ValueError(
                f"A constraint is curved, but the ensemble is too narrow to tell it from a plane, and "
                f"{self.terms.name} may carry the members far off it. Spread the members more widely."
            )
        super().__init__(setup, rows, initial, tau)

    def at(self, t: float, x: Array, outputs: Array | None = None) -> OwnPoint:
        return OwnPoint(self, t, x, outputs)

    def require_inside(self, which: str, rows: Array, state: State) -> None:
        """Raise BadFlow if the rows of a function's value point out of the run's space by more than rounding."""
        frame = self.span.frame
        if frame.rank == len(frame.spread):
            return
        units = frame.spread if which == "drive" else np.outer(frame.spread, frame.spread)
        stray = (rows - rows @ self.span.dual @ frame.basis) / units
        if largest(stray) <= CLEAR * ROUNDING * largest(rows / units):
            return
        # Near a steady state the value is what is left of larger terms, which show when the members are jogged.
        jog = np.sin(np.arange(state.members.size)).reshape(state.members.shape)
        members = state.members + ROUNDING * jog * (np.abs(state.members) + frame.spread)
        kept = {name: lambda name=name: getattr(state, name) for name in ("outputs", "gradients", "kalman_drive")}
        jogged = Ensemble(self.model, self.start, frame, state.t, {"members": lambda: members, **kept}).state
        again = self.terms.checked(which, getattr(self.terms.dynamics, which), jogged)
        terms = largest((again - rows) / units)
        if which == "drive" and has_computed(state, "kalman_drive"):
            terms += ROUNDING * largest(state.kalman_drive / units)
        if largest(stray) > CLEAR * terms:
            raise BadFlow(self._complaint(which, int(np.abs(stray).max(axis=0).argmax())))

    def _complaint(self, which: str, unknown: int) -> str:
        name = f"{self.terms.name}.{which}"
        if not self.span.is_whole:
            return f"{name} leaves the span of the initial ensemble, although keeps_span is True. Set it to False"
        if fixed_unknowns(self.problem.bounds, len(self.span.frame.spread))[unknown]:
            return f"{name} moves unknown {unknown}, which its bounds fix. Return zero for it"
        return (
            f"{name} points across a linear constraint. The metric had no spread across that at t = 0, so no "
            "multiplier can hold the members on it. Keep the drive parallel to it, or give a metric that is definite"
        )

    def lasting_rate(self, point: Point) -> float:
        """The first rate is taken to fall as the metric does."""
        return float(point.covariance.metric.trace() / (self.first.covariance.metric.trace() + TINY) / self.tau)

    def _differenced_axes(self) -> int:
        assert isinstance(self.first, OwnPoint)
        return has_computed(self.first.ensemble.state, "gradients") * len(self.span.frame.spread)

    def _initial_rate(self) -> float:
        """It is that of the paper's flow with this metric, times the factor by which this flow is faster.

        With inequalities τ shapes the solution, so the paper's flow must get its own, whoever has written it.
        """
        first = self.first
        assert isinstance(first, OwnPoint)
        fit, covariance = first.fit, first.covariance
        if isinstance(fit, LinearFit):
            fit = LinearFit(fit.data, first.x, covariance)
        rate, papers = fit.rate(), equations.drive(fit)
        if isinstance(fit, CallableFit) and covariance.is_squared and self._differenced_axes():
            slopes, added = fit.data.slopes(fit.members), covariance.metric - covariance.plain
            if (fastest := float(np.linalg.eigvals(added @ slopes.mT @ slopes).real.max())) > 0:
                rate, papers = rate + fastest, papers - (fit.residuals[:, None] @ slopes)[:, 0] @ added
        return rate * max(float(np.linalg.norm(first.drive) / np.linalg.norm(papers)), 1.0) if papers.any() else rate
