"""Solve the perturbed system once."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._dynamics.clock import Clock
from .._dynamics.flow import Flow, Point
from .._dynamics.forcing import Forcing, LeavesSpan, Perturbation
from .._dynamics.health import relative_drift
from .._dynamics.system import System
from .._integrators.implicit import DAEMethod
from .._integrators.registry import as_method
from .._problem import checks
from .._problem.calls import BadValue
from .._problem.checks import EPS, Array
from .._problem.problem import Problem
from .._problem.rows import along, combine, gram, solve_each
from .._run.launch import launch
from .._run.settings import Settings
from .._run.solution import IntegrationError, Solution

Delta = Callable[[float], Any] | None
#: The formulations in which δ₂ is added to A itself, and not to its derivative.
POSITION_FORMS = ("index2", "ggl")
#: The largest error in A, in spreads across the constraints, of a run that is trusted.
_DRIFT = 1e-2


def solve_perturbed(
    problem: Problem,
    ensemble: ArrayLike,
    t_final: float,
    *,
    delta1: Delta = None,
    delta2: Delta = None,
    start: ArrayLike | None = None,
    formulation: str | None = None,
    method: str | DAEMethod = "ida",
    rtol: float = 1e-8,
    t_eval: ArrayLike | None = None,
    inflation: float = 0.0,
    on_failure: str = "raise",
) -> Solution:
    """Integrate ``u' = f + δ₁(t)`` and ``0 = g + δ₂(t)``, from a start that may be perturbed too.

    Parameters
    ----------
    problem : Problem
    ensemble : (J, d) array
        The feasible members of the unperturbed system. They define τ and, with inflation, C(0).
    t_final : float
    delta1 : callable, optional
        Maps t to anything that broadcasts to (J, d). It may leave the ensemble's span, but not cross a
        linear constraint.
    delta2 : callable, optional
        Maps t to anything that broadcasts to (J, m), with zeros in rows that are redundant or hold by
        themselves. For "index2" and "ggl" it must be differentiable.
    start : (J, d) array, optional
        The members at t = 0, which need not be feasible; by default `ensemble`. For "index2" and "ggl"
        they are moved to nearby points at which ``A + δ₂(0) = 0``.
    formulation : {"index1", "unstabilized", "index2", "ggl"}, optional
        It decides g: ``N f + 3 A / (t + τ)`` for "index1", ``N f`` for "unstabilized", and A for the
        paper's "index2" and for "ggl". The default is the method's, which for a name is "index1".
    method : {"ida", "assimulo-ida", "radau5"} or method object, optional
        An object must have ``project=False``, since projection would undo the perturbation.
    rtol, t_eval, inflation, on_failure : optional
        As in `solve`.

    Returns
    -------
    Solution
        The members are not projected. In a successful run the multipliers are recomputed from them and
        the perturbed equations, as no integrator controls their error; `history` keeps the integrator's.

    Notes
    -----
    The status is ``inaccurate`` if the error in A at a saved time exceeds 1% of the ensemble's spread
    across the constraints. For "index1" and "unstabilized", a second run at another tolerance estimates
    that error. As with any adaptive integrator, a pulse that falls between two steps goes unseen.
    """
    raises = checks.choice(on_failure, "on_failure", ("raise", "return")) == "raise"
    system = Perturbed(problem, ensemble, dae_method(method, formulation), inflation, delta1, delta2, start)
    solution = system.solve(t_final, t_eval, rtol)
    if raises and not solution.success:
        raise IntegrationError(solution)
    return solution


def dae_method(method: Any, formulation: str | None) -> DAEMethod:
    """Return the integrator for a perturbed system."""
    found = as_method("ida" if method is None else method)
    if not isinstance(found, DAEMethod):
        raise ValueError(
            f"Method {found.name!r} cannot integrate a perturbed system; use 'ida', 'assimulo-ida' or 'radau5'."
        )
    if found is not method:
        found = replace(found, project=False)
    if found.project:
        raise ValueError("Projection would undo the perturbation; give the method project=False, or pass its name.")
    if formulation is not None and found.formulation not in ("index1", formulation):
        raise ValueError(f"The method has formulation={found.formulation!r}, but {formulation!r} is asked for.")
    return found if formulation is None else replace(found, formulation=formulation)


class Perturbed:
    """A perturbed system. After a run, `flow` is the flow that was integrated."""

    flow: Flow

    def __init__(
        self,
        problem: Problem,
        ensemble: Any,
        method: DAEMethod,
        inflation: float,
        delta1: Delta = None,
        delta2: Delta = None,
        start: Any = None,
    ) -> None:
        checks.function(delta1, "delta1")
        checks.function(delta2, "delta2")
        self.problem, self.ensemble, self.method, self.inflation = problem, ensemble, method, inflation
        self.perturbation = Perturbation(delta1, delta2)
        self.start = None if start is None else checks.members(start, "start", None)

    def solve(self, t_final: float, t_eval: Any, rtol: float) -> Solution:
        """Return the run, checked for drift, with the multipliers that the equations demand at its members."""
        solution = self.integrate(t_final, t_eval, rtol)
        if not (solution.success and self.flow.rows.count):
            return solution
        with np.errstate(all="ignore"):
            drifts = self._drifts(solution, rtol)
        for t in solution.t[~(drifts <= _DRIFT)][:1]:
            message = (
                f"At t = {t:.6g}, the error in the constraints is not small beside the ensemble's spread across "
                "them, so the multipliers are not accurate. Tighten rtol, stop earlier, or use inflation."
            )
            return replace(solution, status="inaccurate", message=message)
        return self.with_exact_multipliers(solution)

    def integrate(self, t_final: float, t_eval: Any, rtol: float) -> Solution:
        """Run within the ensemble's span, and again in the whole space if the perturbation leaves it."""
        try:
            solution = self._launch(t_final, t_eval, rtol, whole_space=False)
        except LeavesSpan:
            solution = self._launch(t_final, t_eval, rtol, whole_space=True)
        return replace(solution, options={**solution.options, "perturbed": True})

    def with_exact_multipliers(self, solution: Solution) -> Solution:
        """Replace the integrator's multipliers, which miss a perturbation that barely moves the members."""
        flow = self.flow
        if not (solution.success and flow.rows.count):
            return solution
        system = System(flow, self.method.formulation, Clock(flow.tau, False), Forcing(self.perturbation, flow))
        with np.errstate(all="ignore"):
            multipliers = [
                flow.rows.report(system.split(system.start(t, point)[0])[1][0], point.x)
                for t, point in zip(solution.t, points(flow, solution), strict=True)
            ]
        return replace(solution, multipliers=np.array(multipliers))

    def _drifts(self, solution: Solution, rtol: float) -> Array:
        """Estimate the error in A at each saved time, in units of the ensemble's spread across the constraints."""
        flow = self.flow
        if self.method.formulation in POSITION_FORMS:
            shifts = map(Forcing(self.perturbation, flow).shift, solution.t)
            targets, share = -np.array(list(shifts)), 1.0
        else:
            # A is an integral of the perturbation here, so only another run can tell what it should be.
            looser = rtol <= 1e-5
            other = copy(self).integrate(solution.t[-1], solution.t, rtol * (10.0 if looser else 0.1))
            if not other.success:
                return np.where(solution.t > other.t[-1], np.inf, 0.0)
            targets = np.array([flow.rows.values(x) for x in flow.span.coordinates(other.ensemble)])
            share = 0.1 if looser else 1.0
        pairs = zip(points(flow, solution), targets, strict=True)
        # Inflation fixes S and lets members travel many spreads, and the tolerance is relative to that.
        travel = np.abs(flow.span.coordinates(solution.ensemble)).max(axis=(1, 2)) if flow.inflation else 1.0
        drifts = np.array([relative_drift(point, point.values - target).max() for point, target in pairs])
        return share * drifts / np.maximum(travel, 1.0)

    def _launch(self, t_final: float, t_eval: Any, rtol: float, whole_space: bool) -> Solution:
        def prepare() -> tuple[Flow, Settings]:
            self.flow = _MovedFlow(self, whole_space)
            options = {"t_eval": t_eval, "rtol": rtol, "on_failure": "return"}
            return self.flow, Settings.checked(
                self.flow, self.method, t_final, perturbation=self.perturbation, **options
            )

        return launch(prepare)


class _MovedFlow(Flow):
    """A flow that begins at the perturbed start, with the time scale and C(0) of the unperturbed one."""

    def __init__(self, system: Perturbed, whole_space: bool) -> None:
        super().__init__(system.problem, system.ensemble, inflation=system.inflation, whole_space=whole_space)
        self._perturbed = system
        if system.start is not None and system.start.shape != self.start.members.shape:
            raise ValueError(
                f"start must have the ensemble's shape {self.start.members.shape}, not {system.start.shape}."
            )

    def begin(self) -> None:
        super().begin()
        if self._perturbed.start is not None:
            try:
                self.first = self.at(self._moved(self._perturbed.start))
            except BadValue as error:
                raise ValueError(f"At start, {str(error) or 'the covariance is not finite'}.") from None

    def _moved(self, start: Array) -> Array:
        forcing, given = Forcing(self._perturbed.perturbation, self), self.start.given
        rounding = 100 * EPS * np.abs(given / self.span.frame.spread).max()
        x = self.first.x + forcing.move(start - given, "start", rounding)
        if self._perturbed.method.formulation not in POSITION_FORMS:
            return x
        consistent = self.rows.project(x, -forcing.shift(0.0))
        if consistent is None:
            raise ValueError("start is too far from A + delta2(0) = 0 to be moved onto it; perturb it less.")
        return consistent


def points(flow: Flow, solution: Solution, which: Any = slice(None)) -> Iterator[Point]:
    """Evaluate the flow at saved ensembles, one at a time."""
    return map(flow.at, flow.span.coordinates(solution.ensemble[which]))


def active_multipliers(point: Point, reported: Array) -> Array:
    """Return the multipliers of the active rows that exert the same force as those reported for all rows."""
    rows = point.rows
    if not np.delete(reported, rows.index, axis=1).any():
        return reported[:, rows.index]
    force = combine(reported, rows.every.evaluate(point.x)[1])
    return solve_each(gram(point.normals, point.normals), along(point.normals, force))
