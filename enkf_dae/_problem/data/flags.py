"""Notice values that are a sign for something missing: in the data, or in a simulator's output."""

import numpy as np

from ..._basics import ROUNDING, Array
from ..._space.box import Box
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
    suspect = _is_usual_flag(values) | (np.abs(values) >= _HUGE)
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


class FailureFlags:
    """A simulator flags a failure by one round number in every output, or by a usual flag in some."""

    def __init__(self, data: Array, noise_std: Array, box: Box | None) -> None:
        self._data, self._noise, self._box = data, _APART * noise_std, box
        reach = _APART * max(np.ptp(data), noise_std.max())
        self._range = data.min() - reach, data.max() + reach

    def of(self, u: Array, outputs: Array) -> tuple[np.ndarray, np.ndarray] | None:
        """Return which outputs (n, K) look like flags, and which of those lie far from all the data; or None."""
        level = (outputs[:, 0] == outputs[:, -1]) & np.isfinite(outputs[:, 0]) & (len(self._data) > 1)
        wild = (outputs < self._range[0]) | (outputs > self._range[1])
        suspect = wild & np.isin(outputs, _FLAGS) if wild.any() else wild.copy()
        for k in np.flatnonzero(level):
            value = outputs[k, 0]
            if (outputs[k] == value).all() and float(f"{value:.6g}") == value and not self._is_explained(u[k], value):
                suspect[k] = True
        return (suspect, suspect & wild) if suspect.any() else None

    def _is_explained(self, u: Array, value: float) -> bool:
        """A model may be constant where it fits the data, or where an unknown is that constant, zero or on a bound."""
        on_bound = self._box is not None and bool((np.abs(u - np.array(self._box)) <= ROUNDING * np.abs(u).max()).any())
        plain = (on_bound or not u.all()) and (not value or self._range[0] <= value <= self._range[1])
        return plain or value in u or bool((np.abs(self._data - value) <= self._noise).all())


def _is_usual_flag(values: Array) -> np.ndarray:
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return np.asarray(_SORTED_FLAGS.take(_SORTED_FLAGS.searchsorted(single), mode="clip") == single)
