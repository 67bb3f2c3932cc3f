"""Solve the perturbed system once, and check its multipliers, which no integrator controls."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._dynamics.clock import Clock
from .._dynamics.flow import Flow, Point
from .._dynamics.forcing import Forcing, LeavesSpan, Perturbation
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
#: A multiplier may be off by this share of the perturbation's effect on it, plus this many rtol of its size.
_SHARE, _TOLERANCES = 0.03, 300.0
_EARLIER = 1 - np.geomspace(1e-4, 0.5, 24)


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
        With the integrator's own members and multipliers.

    Notes
    -----
    Steps follow the members only, so a perturbation that moves them by less than `rtol` may be stepped
    over. The saved multipliers are therefore checked against the perturbed equations. If they are off by
    more than 3% of the perturbation's effect on them, and by more than 300 `rtol` of their own size, the
    status is ``inaccurate``. As with any adaptive integrator, a pulse that falls between two steps
    and two saved times goes unseen.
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
    """A perturbed system. After `solve`, `flow` is the flow that was integrated."""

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
        """Run within the ensemble's span, and again in the whole space if the perturbation leaves it."""
        try:
            solution = self._launch(t_final, t_eval, rtol, None)
        except LeavesSpan:
            solution = self._launch(t_final, t_eval, rtol, self.flow.rows.count)
        solution = replace(solution, options={**solution.options, "perturbed": True})
        with np.errstate(all="ignore"):
            complaint = self._check_multipliers(solution) if solution.success else None
        return solution if complaint is None else replace(solution, status="inaccurate", message=complaint)

    def _launch(self, t_final: float, t_eval: Any, rtol: float, rows_in_span: int | None) -> Solution:
        def prepare() -> tuple[Flow, Settings]:
            self.flow = _MovedFlow(self, rows_in_span)
            options = {"t_eval": t_eval, "rtol": rtol, "on_failure": "return"}
            return self.flow, Settings.checked(
                self.flow, self.method, t_final, perturbation=self.perturbation, **options
            )

        return launch(prepare)

    def _check_multipliers(self, solution: Solution) -> str | None:
        """Compare the saved multipliers with those that the equations demand at the saved members."""
        flow, clock = self.flow, Clock(self.flow.tau, False)
        if not flow.rows.count:
            return None
        system = System(flow, self.method.formulation, clock, Forcing(self.perturbation, flow))
        for t, point, own in zip(solution.t, points(flow, solution), solution.multipliers, strict=True):
            if not _satisfies(system, t, point, active_multipliers(point, own), solution.options["rtol"]):
                return (
                    f"At t = {t:.6g}, the multipliers do not satisfy the perturbed equations: the integrator's "
                    "steps are too long to follow the perturbation. Tighten rtol, or raise its amplitude."
                )
        return None


def _satisfies(system: System, t: float, point: Point, own: Array, rtol: float) -> bool:
    """Judge multipliers by the move that their error would cause, since their rows differ in units."""

    def wanted(time: float) -> Array:
        return system.split(system.start(time, point)[0])[1][0]

    weights = np.linalg.norm(point.reactions, axis=2) * (t + system.flow.tau)
    exact, unperturbed = wanted(t), point.multipliers()
    size = max(np.abs(weights * exact).max(), np.abs(point.covariance.deviations).max())
    excess = np.abs(weights * (own - exact)).max() - _TOLERANCES * rtol * size
    # An oscillation may pass through zero at t, so its effect is also sampled a little earlier.
    effects = (np.abs(weights * (wanted(time) - unperturbed)).max() for time in t * _EARLIER)
    return bool(excess <= 0 or any(excess <= _SHARE * effect for effect in effects))


class _MovedFlow(Flow):
    """A flow that begins at the perturbed start, with the time scale and C(0) of the unperturbed one."""

    def __init__(self, system: Perturbed, rows_in_span: int | None) -> None:
        whole_space = rows_in_span is not None
        super().__init__(system.problem, system.ensemble, inflation=system.inflation, whole_space=whole_space)
        self._perturbed, self._rows_in_span = system, rows_in_span
        if system.start is not None and system.start.shape != self.start.members.shape:
            raise ValueError(
                f"start must have the ensemble's shape {self.start.members.shape}, not {system.start.shape}."
            )

    def begin(self) -> None:
        super().begin()
        if self._rows_in_span not in (None, self.rows.count):
            raise ValueError(
                "The perturbation leaves the ensemble's span, and a constraint given as a function or a quadratic "
                "holds by itself only within that span. State it as a LinearEquality, or stay within the span."
            )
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


def points(flow: Flow, solution: Solution, which: Any = slice(None)) -> Any:
    """Evaluate the flow at saved ensembles, one at a time."""
    return map(flow.at, flow.span.coordinates(solution.ensemble[which]))


def active_multipliers(point: Point, reported: Array) -> Array:
    """Return the multipliers of the active rows that exert the same force as those reported for all rows."""
    rows = point.rows
    if not np.delete(reported, rows.index, axis=1).any():
        return reported[:, rows.index]
    force = combine(reported, rows.every.evaluate(point.x)[1])
    return solve_each(gram(point.normals, point.normals), along(point.normals, force))
