"""Measure the noise in a function's values, from a few of them along a short line.

The idea is that of Moré and Wild, Estimating Computational Noise (2011): what a polynomial leaves over stops
falling with its degree once only noise is left.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from .._basics.checks import Array
from .._basics.rounding import CLEAR

#: Places on the line. They are uneven, since values that were rounded at even places can lie on a polynomial.
_PLACES = np.array([0.0, 0.137, 0.361, 0.587, 0.829, 1.0])
#: Over this share of the distance in which a function bends, a cubic matches it to rounding error.
SHORT = 3e-4
#: What a cubic leaves is noise unless a parabola leaves this many times as much.
_FALLS = 8.0
#: A line on which the function is unresolved, or stands still, is changed by this factor, this often at most.
_RESCALE, _TRIALS = 30.0, 3
#: A line is halved this often. A function is rough unless each of the last few halvings gained this factor.
_ZOOMS, _JUDGED, _SMOOTH_FALL = 16, 4, 10.0
#: Noise falls by less than this over the second half of them, unlike a kink or a square root.
_LEVEL = 8.0
#: A fourth difference of noise is about this many times the noise.
_FOURTH_GAIN = 8.0


class Roughness(NamedTuple):
    """The standard deviation (p,) of the noise, and the slope (p,) at the start of a line of this `length`.

    It is `still` if most values on it are equal.
    """

    noise: Array
    change: Array
    length: float
    still: bool = False

    @property
    def size(self) -> float:
        return float(np.linalg.norm(self.noise))


def roughness(values_at: Callable[[Array], Array], length: float, longest: float, rounding: float) -> Roughness:
    """Look along a line, on which `values_at` maps n distances to (n, p) values, or to NaN.

    Noise of the norm `rounding` is expected. The noise is zero if the values resolve none.
    """
    for _ in range(_TRIALS):
        values = values_at(length * _PLACES)
        usable = np.isfinite(values).all(axis=1)
        found = Roughness(np.zeros(values.shape[1]), np.full(values.shape[1], np.nan), length)
        if usable.sum() < len(_PLACES) - 1:
            length *= _PLACES[-2]
            continue
        places, changes = _PLACES[usable], values[usable] - values[usable][0]
        (_, parabola), (terms, cubic) = (_fitted(places, changes, degree) for degree in (2, 3))
        found = Roughness(cubic, terms[1] / length, length, 2 * len(np.unique(changes, axis=0)) <= len(places))
        if found.still and length < longest:
            length = min(length * _RESCALE, longest)
        elif found.size > CLEAR * rounding and np.linalg.norm(parabola) > _FALLS * found.size:
            found, length = found._replace(noise=0 * cubic), length / _RESCALE
        else:
            break
    return found


def in_words(share: float) -> str:
    """Put a relative noise into words."""
    return f"noise of about {share:.0e} of its size, far above double precision"


def _fitted(places: Array, values: Array, degree: int) -> tuple[Array, Array]:
    basis = polynomial.polyvander(places, degree)
    terms = np.linalg.lstsq(basis, values)[0]
    return terms, np.sqrt(np.square(values - basis @ terms).sum(axis=0) / (len(places) - degree - 1))


class Zoom(NamedTuple):
    """The noise (p,) that is left on the shortest piece of a line, and whether the function has a jump or a kink."""

    noise: Array
    rough: bool


def zoom(values_at: Callable[[Array], Array], rounding: float) -> Zoom:
    """Halve the line from 0 to 1 again and again, around its roughest place. That finds a lone jump too.

    The fourth differences of a smooth function fall sixteenfold each time.
    """
    places, sizes = np.linspace(0.0, 1.0, 9), []
    values = values_at(places)
    for _ in range(_ZOOMS):
        fourth = np.diff(values, 4, axis=0)
        worst = int(np.argmax(np.linalg.norm(fourth, axis=1)))
        if (size := float(np.linalg.norm(fourth[worst]))) <= CLEAR * rounding:
            noise = 0 * values[0]
            break
        sizes.append(size)
        noise = np.abs(fourth).max(axis=0) / _FOURTH_GAIN
        places, kept = np.linspace(places[worst], places[worst + 4], 9), values[worst : worst + 5]
        values = np.insert(kept, np.arange(1, 5), values_at(places[1::2]), axis=0)
    rough = len(sizes) > _JUDGED and sizes[-1] * _SMOOTH_FALL**_JUDGED > sizes[-1 - _JUDGED]
    level = len(sizes) == _ZOOMS and sizes[-1] * _LEVEL > sizes[_ZOOMS // 2]
    return Zoom(noise * level, rough)
