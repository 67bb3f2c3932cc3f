"""Run the perturbed system."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._basics.checks import Array
from .._basics.errors import BadValue
from .._basics.formulations import POSITION_FORMS
from .._basics.rounding import ROUNDING
from .._flow.clock import Clock
from .._flow.flow import Flow, Point
from .._flow.forcing import Forcing, LeavesSpan, Perturbation
from .._flow.system import System
from .._problem.problem import Problem
from .._setup.setup import Setup
from ..integrators._base import Integrator
from .driver import Origin, Run
from .health import relative_drift
from .launch import running
from .record import Record
from .settings import Settings
from .solution import Solution


@dataclass(frozen=True)
class PerturbedRun:
    """A solution, with the flow that was integrated and its perturbation."""

    solution: Solution
    flow: Flow
    forcing: Forcing

    def exact_multipliers(self) -> Array:
        """Return those that the equations demand. An integrator's miss a perturbation that barely moves members."""
        flow, solution = self.flow, self.solution
        system = System(flow, solution.options["formulation"], Clock(flow.tau, False), self.forcing)
        with np.errstate(all="ignore"):
            pairs = zip(solution.t, map(flow.at, flow.span.coordinates(solution.ensemble)), strict=True)
            return np.array([flow.rows.report(_multipliers(system, t, point), point.x) for t, point in pairs])

    def drifts(self, targets: Array) -> Array:
        """Return the largest distance of A from `targets` at each saved time, in spreads across the constraints."""
        states = self.flow.span.coordinates(self.solution.ensemble)
        pairs = zip(map(self.flow.at, states), targets, strict=True)
        drifts = np.array([relative_drift(point.schur, point.values - target).max() for point, target in pairs])
        # Inflation fixes S and lets members travel many spreads, and the tolerance is relative to that.
        return drifts / np.maximum(np.abs(states).max(axis=(1, 2)), 1.0) if self.flow.inflation else drifts


def run_perturbed(
    problem: Problem,
    ensemble: Any,
    method: Integrator,
    perturbation: Perturbation,
    inflation: float,
    t_final: Any,
    **options: Any,
) -> PerturbedRun:
    """Run within the ensemble's span, and again in the whole space if the perturbation leaves it."""

    def run(whole_space: bool) -> PerturbedRun:
        started = time.perf_counter()
        setup = Setup(problem, ensemble, inflation=inflation, whole_space=whole_space)
        start, shape = perturbation.start, setup.start.members.shape
        if start is not None and start.shape != shape:
            raise ValueError(f"start must have the ensemble's shape {shape}, not {start.shape}.")
        settings, flow = Settings.checked(setup, method, t_final, **options), setup.flow()
        forcing = Forcing(perturbation, flow)
        if start is not None:
            flow = _moved(flow, forcing, start, method.formulation)
        record = Record(flow, settings.describe(setup) | {"perturbed": True}, settings.stepper, started)
        origin = _origin(flow, forcing, method.formulation)
        return PerturbedRun(Run(flow, settings, record, origin, forcing).execute(), flow, forcing)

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


def _origin(flow: Flow, forcing: Forcing, formulation: str) -> Origin:
    """Return the start and its multipliers, made consistent with the perturbation."""
    system, point = System(flow, formulation, Clock(flow.tau), forcing), flow.first
    if system.position and forcing.shift(0.0).any():
        x = flow.rows.project(point.x, -forcing.shift(0.0))
        if x is None:
            raise ValueError("delta2(0) moves the constraint out of the ensemble's reach; make it smaller.")
        point = flow.at(x)
    return Origin(0.0, point, _multipliers(system, 0.0, point))


def _multipliers(system: System, s: float, point: Point) -> Array:
    blocks = system.split(system.start(s, point)[0])[1]
    return blocks[0] if len(blocks) else point.multipliers()
