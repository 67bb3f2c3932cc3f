"""Turn a user's value into an array along known axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from . import units
from .axes import Axis, aligned
from .given import read


def take(
    value: Any,
    name: str,
    axes: Sequence[Axis] = (),
    *,
    unit: Any = None,
    power: int = 0,
    gaps: bool = False,
    is_complex: bool = False,
) -> np.ndarray:
    """Return a copy of `value` in double precision, which may hold NaN or inf.

    Parameters
    ----------
    name
        For messages.
    axes
        Those that it lies along. Its labels are matched to theirs, or refused.
    unit, power
        A quantity is converted to this unit, as in `units.converted`, or refused.
    gaps
        Whether a masked entry becomes NaN, and is not refused.
    is_complex
        Whether complex numbers are allowed.
    """
    given = read(value, name)
    kind = given.values.dtype.kind
    if kind == "c" and not is_complex:
        raise TypeError(f"{name} is complex; stack its real and imaginary parts as real numbers.")
    if kind not in "biufcO":
        raise TypeError(f"{name} must hold real numbers, not values of type {given.values.dtype}.")
    if given.mask is not None and not gaps:
        raise ValueError(f"{name} has masked entries; fill or remove them.")
    try:
        array = np.array(given.values, dtype=complex if kind == "c" else float, order="C")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if given.unit is not None:
        array = np.array(units.converted(array, given.unit, unit, power, name))
    if given.mask is not None:
        array[given.mask] = np.nan
    return np.asarray(aligned(array, given.axes, axes, name), order="C") if given.axes and axes else array
