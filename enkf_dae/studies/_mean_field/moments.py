"""The closed equations for the mean and the covariance under a shared multiplier."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from ... import NonlinearEquality, Problem
from ..._basics import Array, checks, require_memory
from ..._basics.algebra import upper_factor
from ..._basics.run_checks import SCIPY_RTOL, checked_rtol, output_times
from .._core import Clock, Dynamics, Flow, flow_options, make_flow, require_equalities, require_papers_flow
from .._shared.table import MomentReport, Table

#: Enough for a smooth curve in log time.
_DEFAULT_TIMES = 41
#: The local tolerance is this much tighter than rtol, which the few unknowns make cheap.
_TIGHTER = 100


def moment_equations(
    problem: Problem,
    ensemble: ArrayLike,
    t_final: float,
    *,
    t_eval: ArrayLike | None = None,
    rtol: float = 1e-8,
    dynamics: Dynamics | None = None,
    inflation: float | Callable[[float], float] = 0.0,
    inflation_std: ArrayLike | None = None,
) -> MomentReport:
    """Integrate the closed moment equations of the shared-multiplier closure.

    The closure is this package's. The paper's moments, with a multiplier for each member, do not close.

    For a linear model with ``H = GᵀΓG`` and the constraint ``½ uᵀA u + bᵀu + c = 0`` they are::

        m' = -C (∇Φ(m) + Λ (A m + b))
        C' = -2 C (H + Λ A) C
        0  = ½ tr(A C) + ½ mᵀA m + bᵀm + c

    They hold for any distribution and any J, so ``solve(..., multipliers="shared")`` has the same moments.
    Only m and ``∫ Λ dt`` are integrated, since ``C⁻¹ = C(0)⁻¹ + 2tH + 2A ∫ Λ dt`` on the ensemble's span.

    Parameters
    ----------
    problem : Problem
        With a linear model, and any number of `QuadraticEquality` and `LinearEquality` constraints.
    ensemble : (J, d) array
        Only its mean and covariance matter. The mean of A(u_j) must be zero.
    t_final : float
    t_eval : (n,) array, optional
        Increasing output times, to which `t_final` is added. By default 41, evenly spaced in log time.
    rtol : float, optional
    dynamics, inflation, inflation_std : optional
        Any but the defaults are refused, since the formula for C holds only without inflation.

    Returns
    -------
    Report
        With the attributes ``t`` (n,), ``mean`` (n, d) and ``covariance`` (n, d, d). The table ``"history"``
        has ``t``, ``spread``, ``defect`` and, for each constraint row k, ``multiplier_k``. The defect is the
        largest entry of ``|∫ A f|``: nothing is projected, so it shows the integration error.

    Raises
    ------
    ValueError
        For a callable model or constraint, whose moment equations do not close.
    RuntimeError
        If the integration cannot reach `t_final`.
    """
    _require_closure(problem)
    require_papers_flow(flow_options(dynamics, inflation, None), "moment_equations", "its formula for C is the paper's")
    if checks.number(inflation, "inflation", allow_zero=True) or inflation_std is not None:
        raise ValueError("moment_equations does not support inflation. Use solve(..., multipliers='shared').")
    t_final, rtol = checks.number(t_final, "t_final"), checked_rtol(rtol)
    with np.errstate(all="ignore"):
        flow = make_flow(problem, ensemble, multipliers="shared")
        closure = _Moments(flow)
        times = _times(closure.clock, t_eval, t_final)
        size = flow.start.members.shape[1]
        require_memory(2.0 * len(times) * size**2, "A d×d matrix for each output", "Ask for fewer times in t_eval.")
        states = closure.integrate(times, rtol)
    rows, means, covariances = zip(*map(closure.describe, times, states), strict=True)
    table = Table(rows)
    summary = {"t_final": t_final, "final_spread": rows[-1]["spread"], "largest_defect": float(table["defect"].max())}
    title = "Moment equations under a shared multiplier"
    return MomentReport(
        title, summary, {"history": table}, t=times, mean=np.array(means), covariance=np.array(covariances)
    )


def _require_closure(problem: Problem) -> None:
    require_equalities(problem, "moment_equations")
    if not problem.is_linear or any(isinstance(rule, NonlinearEquality) for rule in problem.constraints):
        raise ValueError(
            "The moment equations close only for a linear model with quadratic or linear constraints, but problem "
            f"has a callable {'constraint' if problem.is_linear else 'model'}. Use solve(..., multipliers='shared')."
        )


def _times(clock: Clock, t_eval: ArrayLike | None, t_final: float) -> Array:
    if t_eval is None:
        t_eval = [clock.time(s) for s in np.linspace(0.0, clock.of(t_final), _DEFAULT_TIMES)[:-1]]
    return np.union1d(output_times(t_eval, t_final), t_final)


class _Moments:
    """The equations in the span's coordinates, for the state ``(m, ∫ Λ dt)``."""

    def __init__(self, flow: Flow) -> None:
        self._flow, self.clock = flow, Clock(flow.tau)
        self._data = cast(Any, flow.data)
        start = flow.first.covariance
        self._start, self._rank = start.mean, len(start.mean)
        self._root = upper_factor(start.deviations) / np.sqrt(len(start.deviations))
        self._bends = flow.rows.hessians(start.mean[None])[0]
        self._white_bends = self._root @ self._bends @ self._root.T
        self._white_curvature = self._root * self._data.curvature @ self._root.T

    def integrate(self, times: Array, rtol: float) -> Array:
        """Return the state at each time."""
        from scipy.integrate import solve_ivp

        # The unit of ∫ Λ dt is the impulse that moves a member by about one spread.
        impulses = self._flow.first.schur[0].diagonal() ** -0.5
        units = np.concatenate([np.linalg.norm(self._root, axis=0), impulses])
        start, s = np.concatenate([self._start, np.zeros_like(impulses)]), [self.clock.of(t) for t in times]
        local = max(rtol / _TIGHTER, SCIPY_RTOL)
        run = solve_ivp(self._rate, (0.0, s[-1]), start, "DOP853", dense_output=True, rtol=local, atol=local * units)
        if not run.success:
            raise RuntimeError(
                f"The moment equations stopped at t = {self.clock.time(run.t[-1]):.6g}: the covariance blows up, "
                "or has no spread left across the constraints. Lower t_final."
            )
        return np.asarray(run.sol(s).T)

    def describe(self, t: float, state: Array) -> tuple[dict[str, Any], Array, Array]:
        """Return a row of the table, and the mean and the covariance of the unknowns."""
        rows, frame = self._flow.rows, self._flow.span.frame
        mean, factor = state[: self._rank], self._factor(t, state[self._rank :])
        multipliers = self._forces(mean, factor, 0.0)[1]
        # The mean of a quadratic over these points is its integral under any law with the same two moments.
        points = mean + np.sqrt(self._rank) * np.vstack([factor, -factor])
        reported, spread = rows.report(multipliers[None], points)[0], factor @ frame.basis
        row = {
            "t": t,
            "spread": float(np.vdot(spread, spread)),
            "defect": np.abs(rows.every.values(points).mean(axis=0)).max(initial=0.0),
            **{f"multiplier_{k}": value for k, value in enumerate(reported)},
        }
        return row, frame.members(mean), spread.T @ spread

    def _rate(self, s: float, state: Array) -> Array:
        speed = self.clock.speed(s)
        try:
            factor = self._factor(self.clock.time(s), state[self._rank :])
            return speed * np.concatenate(self._forces(state[: self._rank], factor, self.clock.decay(s) / speed))
        except np.linalg.LinAlgError:
            return np.full_like(state, np.nan)

    def _factor(self, t: float, impulse: Array) -> Array:
        """Return F with ``FᵀF = C(t)``."""
        gained = t * self._white_curvature + np.tensordot(impulse, self._white_bends, 1)
        lower = np.linalg.cholesky(np.eye(self._rank) + 2 * gained)
        return linalg.solve_triangular(lower, self._root, lower=True, check_finite=False)

    def _forces(self, mean: Array, factor: Array, decay: float) -> tuple[Array, Array]:
        """Return m', and the Λ under which ``∫ A f`` decays at the given rate."""
        values, normals = (part[0] for part in self._flow.rows.evaluate(mean[None]))
        slopes, bends = normals @ factor.T, factor @ self._bends @ factor.T
        gradient = factor @ (self._data.curvature * mean + self._data.slope)
        defect = values + np.trace(bends, axis1=1, axis2=2) / 2
        pull = slopes @ gradient + np.tensordot(bends, factor * self._data.curvature @ factor.T)
        schur = slopes @ slopes.T + np.tensordot(bends, bends, ((1, 2), (1, 2)))
        multipliers = np.linalg.solve(schur, decay * defect - pull)
        return -(gradient + multipliers @ slopes) @ factor, multipliers
