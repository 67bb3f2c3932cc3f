"""Solve the perturbed system once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import IntegrationError, Problem, Solution
from ..._basics import Array, checks
from ..._basics.algebra import along, combine, gram, solve_each
from ..._basics.intake import Axis
from ..._basics.run_checks import POSITION_FORMS, TOLERANCE_STEP
from .._core import (
    Dynamics,
    Flow,
    FlowOptions,
    Integrator,
    Perturbation,
    PerturbedRun,
    Point,
    as_method,
    checked_start,
    flow_options,
    has_fixed_steps,
    require_equalities,
    run_perturbed,
    takes_dae,
    with_options,
)

Delta = Callable[[float], Any] | None
#: The largest error in A, in spreads across the constraints, of a run that is trusted.
_DRIFT = 1e-2
#: Up to this rtol, a looser run is still accurate enough to check by, and it is cheaper.
_CHECKED_LOOSER = 1e-5


def solve_perturbed(
    problem: Problem,
    ensemble: ArrayLike,
    t_final: float,
    *,
    delta1: Delta = None,
    delta2: Delta = None,
    start: ArrayLike | None = None,
    formulation: str | None = None,
    method: str | Integrator = "ida",
    rtol: float = 1e-8,
    t_eval: ArrayLike | None = None,
    dynamics: Dynamics | None = None,
    inflation: float | Callable[[float], float] = 0.0,
    inflation_std: ArrayLike | None = None,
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
    method : {"ida", "assimulo-ida", "radau5", "odassl", "glimda"} or method object, optional
        An object must have ``project=False``, since projection would undo the perturbation.
    rtol, t_eval, dynamics, inflation, inflation_std, on_failure : optional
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
    system = Perturbed(
        problem,
        ensemble,
        dae_method(method, formulation),
        flow_options(dynamics, inflation, inflation_std),
        delta1,
        delta2,
        start,
    )
    solution = system.solve(t_final, t_eval, rtol).solution
    if raises and not solution.success:
        raise IntegrationError(solution)
    return solution


def dae_method(method: Any, formulation: str | None) -> Integrator:
    """Return the integrator for a perturbed system."""
    found = as_method("ida" if method is None else method)
    if not (isinstance(found, Integrator) and takes_dae(found)):
        raise ValueError(
            f"Method {found.name!r} cannot integrate a perturbed system; use 'ida', or another that takes a DAE."
        )
    if has_fixed_steps(found):
        raise ValueError(f"A perturbation study needs error control, which method {found.name!r} lacks; use 'ida'.")
    if found is not method:
        found = with_options(found, project=False)
    if found.project:
        raise ValueError("Projection would undo the perturbation; give the method project=False, or pass its name.")
    if formulation is not None and found.formulation not in ("index1", formulation):
        raise ValueError(f"The method has formulation={found.formulation!r}, but {formulation!r} is asked for.")
    return found if formulation is None else with_options(found, formulation=formulation)


@dataclass(frozen=True)
class Perturbed:
    """A perturbed system."""

    problem: Problem
    ensemble: Any
    method: Integrator
    options: FlowOptions
    delta1: Delta = None
    delta2: Delta = None
    start: Any = None
    #: The unperturbed flow's values, if the user has them.
    reference: Any = None

    def __post_init__(self) -> None:
        require_equalities(self.problem, "A perturbation study")
        checks.function(self.delta1, "delta1")
        checks.function(self.delta2, "delta2")

    def _unknowns(self) -> Axis:
        return checked_start(self.problem, self.ensemble, feasible=False).axes[1]

    def integrate(self, t_final: float, t_eval: Any, rtol: float, keeps_algebra: bool = True) -> PerturbedRun:
        """Return the run as the integrator made it."""
        start = None if self.start is None else checks.members(self.start, "start", None, self._unknowns())
        system = self.problem, self.ensemble, self.method, Perturbation(self.delta1, self.delta2, start), self.options
        return run_perturbed(*system, t_final, keeps_algebra, t_eval=t_eval, rtol=rtol)

    def solve(self, t_final: float, t_eval: Any, rtol: float) -> PerturbedRun:
        """Return the run, checked for drift, with the multipliers that the equations demand at its members."""
        run = self.integrate(t_final, t_eval, rtol)
        solution = run.solution
        if not (solution.success and run.flow.rows.count):
            return run
        with np.errstate(all="ignore"):
            drifts = self._drifts(run, rtol)
        for t in solution.t[~(drifts <= _DRIFT)][:1]:
            message = (
                f"At t = {t:.6g}, the error in the constraints is not small beside the ensemble's spread across "
                "them, so the multipliers are not accurate. Tighten rtol, stop earlier, or use inflation."
            )
            return replace(run, solution=replace(solution, status="inaccurate", message=message))
        return replace(run, solution=replace(solution, multipliers=run.exact_multipliers()))

    def _drifts(self, run: PerturbedRun, rtol: float) -> Array:
        """Estimate the error in A at each saved time, in units of the ensemble's spread across the constraints."""
        flow, times = run.flow, run.solution.t
        if self.method.formulation in POSITION_FORMS:
            return run.drifts(-np.array([run.forcing.shift(t) for t in times]))
        # A is an integral of the perturbation here, so only another run can tell what it should be.
        looser = rtol <= _CHECKED_LOOSER
        other_rtol = rtol * (TOLERANCE_STEP if looser else 1 / TOLERANCE_STEP)
        other = self.integrate(times[-1], times, other_rtol, keeps_algebra=False).solution
        if not other.success:
            return np.where(times > other.t[-1], np.inf, 0.0)
        targets = np.array([flow.rows.values(x) for x in flow.span.coordinates(other.ensemble)])
        return run.drifts(targets) / (TOLERANCE_STEP if looser else 1.0)


def points(flow: Flow, solution: Solution, which: Any = slice(None)) -> Iterator[Point]:
    """Evaluate the flow at saved ensembles, one at a time."""
    return map(flow.at, solution.t[which].tolist(), flow.span.coordinates(solution.ensemble[which]))


def active_multipliers(point: Point, reported: Array) -> Array:
    """Return the multipliers of the active rows that exert the same force as those reported for all rows."""
    rows = point.rows
    if not np.delete(reported, rows.index, axis=1).any():
        return reported[:, rows.index]
    force = combine(reported, rows.every.evaluate(point.x)[1])
    return solve_each(gram(point.normals, point.normals), along(point.normals, force))
