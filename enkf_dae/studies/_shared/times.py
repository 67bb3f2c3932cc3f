"""The times at which a path is looked at by default."""

import numpy as np

from ..._basics import Array
from .._core import Clock

#: Enough to find the largest error along a path that spans a dozen units of log time.
_PATH_TIMES = 20


def path_times(tau: float, t_final: float) -> Array:
    """They are even in log time, and end at `t_final`."""
    clock = Clock(tau)
    return np.array([*map(clock.time, np.linspace(0.0, clock.of(t_final), _PATH_TIMES + 1)[1:-1]), t_final])
