"""The values that a run's options may take: tolerances, output times and formulations."""

from typing import Any

import numpy as np

from . import checks
from .checks import Array
from .rounding import SINGLE_PRECISION

#: Each integrator's calibration is made at this tolerance.
DEFAULT_RTOL = 1e-6
#: A run leaves a few hundred rounding errors in any case.
SMALLEST_RTOL = 1e-13
#: A looser tolerance would promise no digit.
LARGEST_RTOL = 0.1
#: A study judges a run's error by another whose tolerance differs by this factor.
TOLERANCE_STEP = 10.0
#: SciPy's solvers raise a lower tolerance to a hundred rounding errors, with a warning.
SCIPY_RTOL = 3e-14
#: A grid that is meant to end at t_final often misses it by this relative rounding error.
GRID_ROUNDING = 1e-13
#: What a run may do about a member on which the model fails.
ON_FAILED_RUN = ("stop", "resample")


def checked_rtol(value: Any, name: str = "rtol") -> float:
    rtol = DEFAULT_RTOL if value is None else checks.number(value, name)
    if not SMALLEST_RTOL <= rtol <= LARGEST_RTOL:
        raise ValueError(f"{name} must be between {SMALLEST_RTOL:g} and {LARGEST_RTOL:g}, not {rtol:g}.")
    return rtol


def output_times(t_eval: Any, t_final: float) -> Array:
    if t_eval is None:
        return np.array([0.0, t_final])
    times = checks.vector(t_eval, "t_eval")
    if (np.diff(times) <= 0).any():
        raise ValueError("t_eval must be strictly increasing; sort it and remove repeated times.")
    single = getattr(t_eval, "dtype", None) == np.float32
    # Beyond the end, a time can only be meant as the end, so a wider miss is taken as rounding there.
    short, over = (SINGLE_PRECISION if single or _is_widened(t_final) else GRID_ROUNDING), SINGLE_PRECISION
    if -short * t_final <= times[-1] - t_final <= over * t_final:
        times = np.append(times[:-1][times[:-1] < t_final], t_final)
    if -GRID_ROUNDING * t_final <= times[0] < 0:
        times = np.append(0.0, times[times > 0])
    if times[0] < 0 or times[-1] > t_final:
        raise ValueError(
            f"t_eval must lie between 0 and t_final = {t_final:.9g}, but spans {times[0]:.9g} to {times[-1]:.9g}."
        )
    return times


def _is_widened(value: float) -> bool:
    """Tell whether a number is a float32 that was written with fewer digits, as 0.1 becomes 0.10000000149."""
    with np.errstate(over="ignore"):
        single = np.float32(value)
    return float(single) == value != float(str(single))


FORMULATIONS = ("index1", "unstabilized", "index2", "ggl")
#: The formulations that have A itself as an equation, and not only its derivative.
POSITION_FORMS = ("index2", "ggl")
#: "index1" with the multipliers of inequalities among the unknowns. For equalities alone the two are the same.
COMPLEMENTARITY = "complementarity"
ALL_FORMULATIONS = (*FORMULATIONS, COMPLEMENTARITY)
#: Those that support inequalities.
INEQUALITY_FORMS = ("index1", COMPLEMENTARITY)
