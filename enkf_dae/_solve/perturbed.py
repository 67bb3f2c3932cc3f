"""Run the perturbed system."""

import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._basics import ROUNDING, Array, BadValue
from .._basics.run_checks import POSITION_FORMS
from .._flow.clock import Clock
from .._flow.flow import Flow, Point
from .._flow.forcing import Forcing, LeavesSpan, Perturbation
from .._flow.setup import FlowSetup
from .._flow.system import System
from .._problem.problem import Problem
from .._results.solution import Solution
from .._run.ensemble.health import relative_drift
from .._run.ensemble.run import Origin
from .._run.launch import running
from .._run.record import Snapshot
from ..integrators._base import Integrator
from .run import TimeLoop
from .settings import Settings


class _Algebra(NamedTuple):
    """The algebraic equations at one saved state: the λ that they demand, S and A."""

    multipliers: Array
    schur: Array
    values: Array
    outlasts_spread: bool


class _AlgebraLoop(TimeLoop):
    """Keeps the algebra of each output while its flow is at hand, since evaluating that again would run the model."""

    def __init__(self, system: System, settings: Settings, origin: Origin, algebra: dict[float, _Algebra]) -> None:
        super().__init__(system.flow, settings, origin, system.forcing)
        self._system, self._algebra = system, algebra
        self._note(origin.t, origin.point)

    def _settle(self, t: float, x: Array, multipliers: Array | None, point: Point | None = None) -> Snapshot:
        point = self._flow.at(t, x)
        settled = super()._settle(t, x, multipliers, point)
        self._note(t, point)
        return settled

    def _note(self, t: float, point: Point) -> None:
        multipliers = point.rows.report(_multipliers(self._system, t, point), point.x)
        self._algebra[t] = _Algebra(multipliers, point.schur, point.values, point.covariance.outlasts_spread)


@dataclass(frozen=True)
class PerturbedRun:
    """A solution, with the flow that was integrated and its perturbation. The methods need its algebra."""

    solution: Solution
    flow: Flow
    forcing: Forcing
    _algebra: dict[float, _Algebra]

    def exact_multipliers(self) -> Array:
        """Return those that the equations demand. An integrator's miss a perturbation that barely moves members."""
        return np.array([self._algebra[t].multipliers for t in self.solution.t])

    def drifts(self, targets: Array) -> Array:
        """Return the largest distance of A from `targets` at each saved time, in spreads across the constraints."""
        states = self.flow.span.coordinates(self.solution.ensemble)
        pairs = zip((self._algebra[t] for t in self.solution.t), targets, strict=True)
        drifts = np.array([relative_drift(at.schur, at.values - target).max() for at, target in pairs])
        # Inflation fixes S and lets members travel many spreads, and the tolerance is relative to that.
        lasting = np.array([self._algebra[t].outlasts_spread for t in self.solution.t])
        return drifts / np.maximum(lasting * np.abs(states).max(axis=(1, 2)), 1.0)


def run_perturbed(
    problem: Problem,
    ensemble: Any,
    method: Integrator,
    perturbation: Perturbation,
    flow_options: dict[str, Any],
    t_final: Any,
    keeps_algebra: bool,
    **options: Any,
) -> PerturbedRun:
    """Run within the ensemble's span, and again in the whole space if the perturbation leaves it."""

    def run(whole_space: bool) -> PerturbedRun:
        started = time.perf_counter()
        setup = FlowSetup(problem, ensemble, whole_space=whole_space, **flow_options)
        start, shape = perturbation.start, setup.start.members.shape
        if start is not None and start.shape != shape:
            raise ValueError(f"start must have the ensemble's shape {shape}, not {start.shape}.")
        settings, flow = Settings.of(setup, method, t_final, started=started, **options), setup.flow()
        forcing = Forcing(perturbation, flow)
        if start is not None:
            flow = _moved(flow, forcing, start, method.formulation)
        system = System(flow, method.formulation, Clock(flow.tau, False), forcing)
        origin, algebra = _origin(system, forcing), dict[float, _Algebra]()
        loop = (
            _AlgebraLoop(system, settings, origin, algebra)
            if keeps_algebra
            else TimeLoop(flow, settings, origin, forcing)
        )
        loop.record.options["perturbed"] = True
        return PerturbedRun(loop.execute(), flow, forcing, algebra)

    with running(problem, ensemble):
        with suppress(LeavesSpan):
            return run(whole_space=False)
        return run(whole_space=True)


def _moved(flow: Flow, forcing: Forcing, start: Array, formulation: str) -> Flow:
    """Return the flow from the perturbed start, with the time scale and C(0) of the unperturbed one."""
    given = flow.start.given
    x = flow.first.x + forcing.move(start - given, "start", ROUNDING * np.abs(given / flow.span.frame.spread).max())
    try:
        consistent = flow.rows.project(x, -forcing.shift(0.0)) if formulation in POSITION_FORMS else x
        if consistent is None:
            raise ValueError("start is too far from A + delta2(0) = 0 to be moved onto it; perturb it less.")
        return flow.starting_at(consistent)
    except BadValue as error:
        raise ValueError(f"At start, {str(error) or 'the covariance is not finite'}.") from None


def _origin(system: System, forcing: Forcing) -> Origin:
    """Return the start and its multipliers, made consistent with the perturbation."""
    flow, point = system.flow, system.flow.first
    if system.position and forcing.shift(0.0).any():
        x = flow.rows.project(point.x, -forcing.shift(0.0))
        if x is None:
            raise ValueError("delta2(0) moves the constraint out of the ensemble's reach; make it smaller.")
        point = flow.at(0.0, x)
    return Origin(0.0, point, multipliers=_multipliers(system, 0.0, point))


def _multipliers(system: System, s: float, point: Point) -> Array:
    blocks = system.split(system.start(s, point)[0])[1]
    return blocks[0] if len(blocks) else point.multipliers()
