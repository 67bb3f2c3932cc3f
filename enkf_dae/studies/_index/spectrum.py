"""The eigenvalues of the linearised flow, and its stiffness."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import Problem, Solution
from ..._basics import SINGLE_PRECISION, Array, BadValue
from .._core import Dynamics, Flow, linearize, make_flow
from .._shared.linearized import require_dense
from .._shared.table import Report, Table
from .states import examined

#: The Jacobian is far from normal, and its zero eigenvalues come in chains, so they move by about √eps of the largest.
RESOLVED = 1e-7


def spectrum(
    problem: Problem,
    state: ArrayLike | Solution,
    *,
    dynamics: Dynamics | None = None,
    inflation: float | Callable[[float], float] | None = None,
    inflation_std: ArrayLike | None = None,
    initial: ArrayLike | None = None,
) -> Report:
    """Compute the eigenvalues of the flow's Jacobian, and its stiffness ratio.

    The Jacobian is `EnsembleDAE.rhs_jacobian` in plain time: that of the stabilised flow, with the multipliers
    eliminated, on the ensemble's span. So the eigenvalues are rates in 1/t, and those across the constraints
    depend on the stabilisation ``3 / (t + τ)``.

    Parameters
    ----------
    problem : Problem
    state : (J, d) array or Solution
        Feasible members, taken as the start of a run; or a run, which is examined at each saved time.
    dynamics, inflation, inflation_std : optional
        The default is the run's own, or zero for an array.
    initial : (J, d) array, optional
        The ensemble at t = 0, which a run needs if it did not save that.

    Returns
    -------
    Report
        The summary is the last row of the table ``times``, which has for each time:

        ``spectral_radius``, ``fastest_decay``, ``slowest_decay``, ``fastest_growth``
            The largest modulus; the largest and the least ``-Re λ`` of the modes that decay; and the largest
            ``Re λ`` of those that grow. Rates below 1e-7 of the radius cannot be told from zero, and count
            as ``neutral``.
        ``stiffness_ratio``
            The fastest decay over the slowest.
        ``stiffness``
            The radius times ``t + τ``. An explicit method needs about this many steps, over a small constant,
            for each unit of log time; so this, and not the ratio, says whether an implicit one will pay.

        The table ``eigenvalues`` has the `real` and `imaginary` part of each, at each `t`.

    Raises
    ------
    ValueError
        If the system has more than 1,500 unknowns.
    """
    times, ensembles, start, options, closure = examined(problem, state, dynamics, inflation, inflation_std, initial)
    if times[0] is None and initial is not None:
        raise ValueError("An array is taken as the start of a run, so it has no initial. Pass the run itself.")
    if times[0] and initial is None:
        raise ValueError("The flow depends on its start, and the run did not save t = 0. Pass its ensemble as initial.")
    frozen = state.multipliers[0] if isinstance(state, Solution) and closure == "frozen" else None
    flow = make_flow(problem, start, **options, multipliers=closure if frozen is None else frozen)
    require_dense(flow.first.x.size, "The spectrum")
    rows, eigenvalues = [], []
    for t, members in zip((t or 0.0 for t in times), ensembles, strict=True):
        values = _eigenvalues(flow, t, members)
        rows.append({"t": t, **_rates(values), "stiffness": np.abs(values).max() * (t + flow.tau)})
        eigenvalues += [{"t": t, "real": value.real, "imaginary": value.imag} for value in values]
    table = Table(rows)
    return Report(
        "Spectrum of the flow", {"tau": flow.tau, **table.rows[-1]}, {"times": table, "eigenvalues": Table(eigenvalues)}
    )


def _eigenvalues(flow: Flow, t: float, members: Array) -> np.ndarray:
    frame, x = flow.span.frame, flow.span.coordinates(members)
    stray = np.abs(frame.members(x) - members) > SINGLE_PRECISION * (frame.spread + np.abs(members))
    if len(members) != len(flow.first.x) or stray.any():
        raise ValueError(f"The members at t = {t:.6g} are not those of a run from this start: they leave its span.")
    try:
        with np.errstate(all="ignore"):
            return np.sort_complex(np.linalg.eigvals(linearize(flow, t, x)))
    except (BadValue, np.linalg.LinAlgError):
        raise ValueError(
            f"The flow has no Jacobian at t = {t:.6g}: it is not finite there. See index_diagnostics."
        ) from None


def _rates(values: np.ndarray) -> dict[str, Any]:
    radius = np.abs(values).max()
    decays, growths = (rates[rates > RESOLVED * radius] for rates in (-values.real, values.real))
    fastest, slowest = (decays.max(), decays.min()) if len(decays) else (np.nan, np.nan)
    return {
        "spectral_radius": radius,
        "fastest_decay": fastest,
        "slowest_decay": slowest,
        "fastest_growth": growths.max() if len(growths) else None,
        "neutral": len(values) - len(decays) - len(growths),
        "stiffness_ratio": fastest / slowest,
    }
