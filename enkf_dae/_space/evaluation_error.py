"""Measure the error in a function's values, from a few of them along a line.

The idea is that of Moré and Wild, Estimating Computational Noise (2011): what a polynomial leaves over stops
falling with its degree, and with the length of the line, once only the error is left.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import polynomial

from .._basics import CLEAR, Array

#: Places on the line. They are uneven, since values that were rounded at even places can lie on a polynomial.
_PLACES = np.array([0.0, 0.137, 0.361, 0.587, 0.829, 1.0])
#: Over this share of the distance in which a function bends, a cubic matches it to rounding error.
SHORT = 3e-4
#: A bend falls by more than this from a parabola to a cubic, or when its line is narrowed. An error does not.
_FALLS = 8.0
#: A line on which the function is unresolved, or stands still, is changed by this factor.
_RESCALE = 30.0
#: This many lines span the range from a bend to its rounding error.
_TRIALS = 3
#: A rough place is followed for this many halvings, over half of which a kink or a square root falls clearly.
_HALVINGS = 14


class Measured(NamedTuple):
    """What a line of this `length` has shown.

    Attributes
    ----------
    error, slope : (p,) arrays
        The standard deviation of the values, which is zero if they resolve none, and the slope at the start.
    still : bool
        Whether most values are equal.
    rough : bool
        Whether the function has an error, a jump or a kink there.
    """

    error: Array
    slope: Array
    length: float
    still: bool = False
    rough: bool = False

    @property
    def size(self) -> float:
        return float(np.linalg.norm(self.error))


def measure(
    values_at: Callable[[Array], Array],
    rounding: float,
    length: float | None = None,
    known: float = 0.0,
    kinks: bool = True,
) -> Measured:
    """Look along a line, on which `values_at` maps n distances up to one to (n, p) values, or to NaN.

    With a `length`, only a piece at its start counts, about that long, on which the function is resolved.
    An error of the norm `rounding` is expected. One beyond that and beyond what is `known` must stay as the line is
    narrowed: around its roughest place if it may have `kinks`, and else at once, which costs far fewer values.
    """
    found, values = _look(values_at, rounding if length else np.inf, length or 1.0, 1.0)
    if found.size <= max(CLEAR * rounding, known):
        return found
    if not kinks:
        again = _look(values_at, rounding, found.length / _FALLS, 0.0)[0]
        return found._replace(error=again.error) if again.size < found.size / _FALLS and not again.still else found
    places, sizes, error = found.length * _PLACES, [found.size], found.error
    while len(sizes) <= _HALVINGS and sizes[-1] > CLEAR * rounding:
        between = (places[1:] + places[:-1]) / 2
        places = np.insert(places, range(1, len(places)), between)
        values = np.insert(values, range(1, len(values)), values_at(between), axis=0)
        usable = np.flatnonzero(np.isfinite(values).all(axis=1))
        windows = sliding_window_view(usable, min(len(usable), len(_PLACES)))
        errors = [_fitted(places[window], values[window], 3)[1] for window in windows]
        worst = int(np.argmax(np.linalg.norm(errors, axis=1)))
        places, values, error = places[windows[worst]], values[windows[worst]], errors[worst]
        sizes.append(float(np.linalg.norm(error)))
    level = len(sizes) > _HALVINGS and sizes[-1] * _FALLS / 2 > sizes[_HALVINGS // 2]
    # A smooth function falls sixteenfold in each halving, once it is resolved.
    above = [size for size in sizes if size > CLEAR * rounding]
    rough = len(above) > 4 and above[-1] * _FALLS**4 > above[-5]
    # On so short a line, only one of many rounded values has a jump.
    typical = found.error if found.size <= _FALLS * np.sqrt(len(error)) * sizes[-1] else error
    return found._replace(error=typical * level, rough=rough)


def in_words(share: float) -> str:
    """Put a relative evaluation error into words."""
    return f"noise of about {share:.0e} of its size, far above double precision"


def _look(
    values_at: Callable[[Array], Array], rounding: float, length: float, longest: float
) -> tuple[Measured, Array]:
    """Find a line on which the function moves and is resolved. Return its values too."""
    for _ in range(_TRIALS):
        values = values_at(length * _PLACES)
        usable = np.isfinite(values).all(axis=1)
        found = Measured(np.zeros(values.shape[1]), np.full(values.shape[1], np.nan), length)
        if usable.sum() < len(_PLACES) - 1:
            length *= _PLACES[-2]
            continue
        (_, parabola), (terms, cubic) = (_fitted(_PLACES[usable], values[usable], degree) for degree in (2, 3))
        still = 2 * len(np.unique(values[usable], axis=0)) <= usable.sum()
        found = Measured(cubic, terms[1] / (length * np.ptp(_PLACES[usable])), length, still)
        if found.still and length < longest:
            length = min(length * _RESCALE, longest)
        elif found.size > CLEAR * rounding and np.linalg.norm(parabola) > _FALLS * found.size:
            found, length = found._replace(error=0 * cubic), length / _RESCALE
        else:
            break
    return found, values


def _fitted(places: Array, values: Array, degree: int) -> tuple[Array, Array]:
    """Return a polynomial's terms in the share of the way along, and the standard deviation of what it leaves."""
    basis, changes = polynomial.polyvander((places - places[0]) / (places[-1] - places[0]), degree), values - values[0]
    terms = np.linalg.lstsq(basis, changes)[0]
    return terms, np.sqrt(np.square(changes - basis @ terms).sum(axis=0) / (len(places) - degree - 1))
