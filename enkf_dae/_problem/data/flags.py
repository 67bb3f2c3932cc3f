"""Notice data that are a logger's or a file format's sign for a missing value."""

import numpy as np

from ..._basics import Array
from .observed import Observed

#: Flags are runs of nines, and the limits of integers.
_NINES = [sign * (10**digits - less) for sign in (-1, 1) for digits in range(2, 10) for less in (1, 0.1, 0.01)]
_FLAGS = np.array([*_NINES, -999.25, -8888, -7777, -32767, -32768, 32767, 65535, -(2**31), 2**31 - 1])
#: So is anything beyond this, as netCDF's fill value is.
_HUGE = 1e20
_SORTED_FLAGS = np.sort(_FLAGS).astype(np.float32)
#: A flag lies this many times the range of the other data, and their noise, away from them.
_APART = 3.0


def flag_warning(observed: Observed, noise_std: Array) -> str | None:
    values = observed.values
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    suspect = (_SORTED_FLAGS.take(_SORTED_FLAGS.searchsorted(single), mode="clip") == single) | (
        np.abs(values) >= _HUGE
    )
    others = values[~suspect]
    if not 2 <= len(others) < len(values):
        return None
    gaps = np.maximum(values - others.max(), others.min() - values)
    found = np.flatnonzero(suspect & (gaps > _APART * np.maximum(np.ptp(others), np.median(noise_std[~suspect]))))
    if not len(found):
        return None
    more = f", and so do {len(found) - 1} more" * (len(found) > 1)
    return (
        f"{observed.describe(found[0])} is {values[found[0]]:g}, which looks like a flag for a missing value{more}. "
        f'It is fitted as it stands. Mask it, or in a problem file give data missing = ["{values[found[0]]}"].'
    )
