"""The observed order of a method, where its runs support one."""

from typing import Any

import numpy as np

from ..._basics import INDEPENDENT, Array
from .._shared.table import Table
from .reference import is_unresolved

#: Two runs fit any order, so it takes a third to tell whether there is one.
_LEAST_RUNS = 3
#: An adaptive method spends steps on starting whatever the tolerance, so a narrower range overstates its order.
_LEAST_RANGE = 3.0
#: With a larger relative standard error, a fit could not tell order 4 from order 5.
_SCATTER = 0.12
#: A lower order is nearer to zero than to one.
LEAST_ORDER = 0.5
NO_CONVERGENCE = "no convergence"


def order_row(runs: Table, method: str, error: str, floor: float = 0.0) -> dict[str, Any]:
    """Errors up to the `floor` are rounding."""
    own = runs.where(method=method)
    measured = [run for run in own if (run[error] or 0.0) > floor and not is_unresolved(run, error)]
    used = Table(run for run in measured if not run["halvings"])
    adaptive = np.isfinite(used["rtol"]).all()
    sizes, errors = 1 / used["steps"] if adaptive else used["step_factor"], used[error]
    reason = _objection(sizes, errors, len(measured) - len(used))
    if not adaptive and is_stagnant(sizes, errors):
        reason = NO_CONVERGENCE
    order, standard_error = (None, None) if reason else _slope(sizes, errors)
    # A fixed step's two finest runs speak for themselves, even where the coarser ones are not yet asymptotic.
    finest = len(used) > 1 and not (reason and adaptive) and reason != NO_CONVERGENCE and errors[-1] < errors[-2]
    return {
        "method": method,
        "error": error,
        "order": order,
        "standard_error": standard_error,
        "finest_order": _slope(sizes[-2:], errors[-2:])[0] if finest else None,
        "rtol_exponent": _slope(used["rtol"], errors)[0] if adaptive and len(used) > 1 else None,
        "runs": len(used),
        "reason": reason,
    }


def is_stagnant(sizes: Array, errors: Array) -> bool:
    """Tell whether the two shortest of these steps have errors that hardly fall, and are far above rounding."""
    return len(sizes) > 1 and errors[-1] > INDEPENDENT and _slope(sizes[-2:], errors[-2:])[0] < LEAST_ORDER


def _objection(sizes: Array, errors: Array, halved: int) -> str | None:
    if len(sizes) < _LEAST_RUNS:
        return f"fewer than {_LEAST_RUNS} runs are resolved" + (
            f" and unhalved ({halved} halved a step)" if halved else ""
        )
    if not ((np.diff(sizes) < 0) & (np.diff(errors) < 0)).all():
        return "the error does not fall steadily with the step"
    if sizes[0] < _LEAST_RANGE * sizes[-1]:
        return f"the steps vary by a factor of only {sizes[0] / sizes[-1]:.3g}"
    order, standard_error = _slope(sizes, errors)
    if standard_error > _SCATTER * order:
        return f"no power law: the fit is uncertain by {standard_error / order:.0%}"
    return None


def _slope(x: Array, y: Array) -> tuple[float, float]:
    """Return the slope of log y against log x, and its standard error."""
    from scipy.stats import linregress

    fit = linregress(np.log(x), np.log(y))
    return fit.slope, fit.stderr
