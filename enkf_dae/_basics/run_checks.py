"""Check the tolerance and the output times of a run."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import checks
from .checks import Array

#: The lowest accuracy that may be asked for is a few hundred rounding errors, and the highest is one digit.
DEFAULT_RTOL, SMALLEST_RTOL, LARGEST_RTOL = 1e-6, 1e-13, 0.1
#: A study judges a run's error by another whose tolerance differs by this factor.
TOLERANCE_STEP = 10.0
#: SciPy's solvers raise a lower tolerance to a hundred rounding errors, with a warning.
SCIPY_RTOL = 3e-14
#: A grid that is meant to end at t_final often misses it by this relative rounding error; in float32, by the second.
GRID_NOISE, _SINGLE_GRID_NOISE = 1e-13, 1e-6
#: The final time of a method that ends by itself.
NEVER = 1e300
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
    short, over = (_SINGLE_GRID_NOISE if single or _is_widened(t_final) else GRID_NOISE), _SINGLE_GRID_NOISE
    if -short * t_final <= times[-1] - t_final <= over * t_final:
        times = np.append(times[:-1][times[:-1] < t_final], t_final)
    if -GRID_NOISE * t_final <= times[0] < 0:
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
