"""One run of a perturbation sweep: a sine on one equation, and the errors that it causes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ... import Problem, Solution
from ..._basics import Array
from ..._basics.algebra import smallest_eigenvalues
from ..._basics.run_checks import POSITION_FORMS
from .._core import Flow, FlowOptions, Integrator, fastest_rate, with_options
from .._shared.linearized import bending
from .solve import Perturbed, points

#: A sine's peak is then missed by 2% at most.
SAMPLES_PER_PERIOD = 16
#: A count of periods or samples within this of a whole number is that number.
WHOLE = 1e-9
QUANTITIES = ("state", "multiplier", "correction")


@dataclass(frozen=True)
class Sine:
    """``shape * sin(frequency * t)``."""

    shape: Array
    frequency: float

    def __call__(self, t: float) -> Array:
        return self.shape * np.sin(self.frequency * t)


class Probe(NamedTuple):
    """A run's perturbation. The amplitude zero measures the integrator's own error."""

    formulation: str
    delta: str
    amplitude: float
    frequency: float


@dataclass(frozen=True)
class Scales:
    """The sizes that make a perturbation small, and the rate that makes it fast, over a whole run.

    Attributes
    ----------
    across : (m,) array
        The least spread of the ensemble across each active row, ``√S``, and zero for the other rows.
    direction : (J, d) array
        For each member, the next one's final deviation from the mean, which lies in the span.
    rate : float
        The fastest rate of the linearised flow at the end, where the multipliers respond most.
    """

    across: Array
    direction: Array
    rate: float

    @classmethod
    def of(cls, flow: Flow, solution: Solution) -> "Scales":
        across = np.zeros(flow.rows.every.count)
        first, last = points(flow, solution, [0, -1])
        rate = fastest_rate(last)
        if flow.rows.count:
            across[flow.rows.index] = np.minimum(_least_spread(first.schur), _least_spread(last.schur))
            rate += np.abs(np.linalg.eigvals(bending(last))).max()
        deviations = (
            last.covariance.deviations
            + np.sqrt(last.covariance.inflation.size if flow.is_papers else last.covariance.outlasts_spread)
            * first.covariance.deviations
        )
        return cls(across, np.roll(deviations, -1, axis=0) @ flow.span.frame.basis, float(rate))

    def shape(self, formulation: str, delta: str, slowest: float) -> Array:
        """Return the perturbation of amplitude one. One that is added to a velocity has a rate as a factor."""
        if delta == "delta1":
            return self.direction * slowest
        return self.across * (1.0 if formulation in POSITION_FORMS else slowest)


@dataclass(frozen=True)
class Bench:
    """Everything that the runs of a sweep share. It pickles if the problem does."""

    problem: Problem
    ensemble: Any
    method: Integrator
    options: FlowOptions
    rtol: float
    reference: Solution
    scales: Scales
    frequencies: Array

    def __call__(self, probe: Probe) -> dict[str, Any]:
        """Return the largest error of each quantity over the members and the sampled times."""
        method = with_options(self.method, formulation=probe.formulation)
        deltas = self.deltas(probe)
        system = Perturbed(self.problem, self.ensemble, method, self.options, **deltas)
        which = self._samples(probe.frequency)
        perturbed = system.integrate(self.reference.t[-1], self.reference.t[which], self.rtol)
        run = perturbed.solution
        row = {**probe._asdict(), "size": _largest(deltas[probe.delta].shape), **dict.fromkeys([*QUANTITIES, "defect"])}
        if run.success:
            row["state"] = _largest(run.ensemble - self.reference.ensemble[which])
            if perturbed.flow.rows.count:
                row["multiplier"] = _largest(run.multipliers - self.reference.multipliers[which])
                row["defect"] = _largest(run.multipliers - perturbed.exact_multipliers())
                if probe.formulation == "ggl":
                    row["correction"] = self._correction(perturbed.flow, run, which, deltas.get("delta1"))
        row |= {"steps": run.stats.steps, "local_rtol": run.options.get("local_rtol")}
        return {**row, "status": run.status, "reason": None if run.success else run.message}

    def deltas(self, probe: Probe) -> dict[str, Any]:
        """Return a run's perturbation, as an argument of `solve_perturbed`."""
        shape = self.scales.shape(probe.formulation, probe.delta, self.frequencies[0])
        return {probe.delta: Sine(probe.amplitude * shape, probe.frequency)}

    def _samples(self, frequency: float) -> np.ndarray:
        """Thin the reference's times, so that every frequency is sampled about equally often in a period."""
        count = len(self.reference.t)
        stride = max(1, min(int(self.frequencies[-1] / frequency * (1 + WHOLE)), count // SAMPLES_PER_PERIOD))
        return np.arange(count - 1, -1, -stride)[::-1]

    def _correction(self, flow: Flow, run: Solution, which: np.ndarray, delta1: Sine | None) -> float:
        """Measure the force ``Nᵀμ`` of the second multiplier, as the part of the motion that f and δ₁ leave over."""

        def velocities(solution: Solution, rows: Any) -> Array:
            rates = np.array([point.velocity(point.multipliers()) for point in points(flow, solution, rows)])
            return rates @ flow.span.frame.basis

        explained = velocities(run, slice(None)) - velocities(self.reference, which)
        if delta1 is not None:
            explained += np.array([delta1(t) for t in run.t])
        # Simpson's rule, over each pair of intervals.
        gap = run.ensemble - self.reference.ensemble[which]
        motion = (gap[2:] - gap[:-2]) / (run.t[2:] - run.t[:-2])[:, None, None]
        return _largest(motion - (explained[:-2] + 4 * explained[1:-1] + explained[2:]) / 6)


def _largest(vectors: Array) -> float:
    return float(np.linalg.norm(vectors, axis=-1).max())


def _least_spread(schur: Array) -> Array:
    spreads = np.sqrt(schur.diagonal(axis1=1, axis2=2))
    independence = np.sqrt(np.maximum(smallest_eigenvalues(schur, spreads), 0.0))
    return (spreads * independence[:, None]).min(axis=0)
