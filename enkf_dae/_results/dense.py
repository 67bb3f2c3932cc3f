"""The whole path of a run, as one Chebyshev series for each step."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._basics import Array, require_memory
from .._flow.clock import Clock
from .._space.span import Span

#: The first degree holds any integrator's interpolant but that of a high Adams formula; the second, its projection.
_DEGREES = (8, 16)
#: Terms below this share of the state are rounding error, and are dropped.
_NEGLIGIBLE = 1e-13
#: The memory is checked after this many steps at a time.
_CHECKED_EVERY = 32


@dataclass(frozen=True, eq=False)
class DensePath:
    """Plain data, so that it is saved with its solution.

    Attributes
    ----------
    t : (p + 1,) array
        The ends of the pieces.
    pieces : (p, 2) array
        The number of each one's terms, and the τ of its log time, or zero if it is a series in t.
    terms : (all terms, J, r) array
    origin, basis : (d,) and (r, d) arrays
        The members are ``origin + x @ basis``.
    """

    t: Array
    pieces: Array
    terms: Array
    origin: Array
    basis: Array

    def at(self, t: float) -> Array:
        k = min(max(int(self.t.searchsorted(t)) - 1, 0), len(self.pieces) - 1)
        (count, tau), first = self.pieces[k], int(self.pieces[:k, 0].sum())
        start, now, end = map(Clock(tau, tau > 0).of, (self.t[k], t, self.t[k + 1]))
        place = np.clip(2 * (now - start) / (end - start) - 1, -1, 1) if end > start else 1.0
        weights = np.cos(np.arange(count) * np.arccos(place))
        return self.origin + np.tensordot(weights, self.terms[first : first + int(count)], 1) @ self.basis


class PathRecorder:
    """Samples each step while its interpolant is valid."""

    def __init__(self, span: Span) -> None:
        self._span, self._times = span, [0.0]
        self._pieces: list[tuple[float, Array]] = []

    def add(self, end: float, clock: Clock, state: Callable[[float], Array]) -> None:
        """Extend the path to the time `end`, from the coordinates `state(t)`."""
        start, known = self._times[-1], dict[float, Array]()
        first, last = clock.of(start), clock.of(end)
        for degree in _DEGREES:
            shares = np.arange(degree + 1) / degree
            for share in set(shares) - known.keys():
                s = first + (last - first) * (1 + math.cos(math.pi * share)) / 2
                known[share] = state(end if share == 0 else min(max(clock.time(s), start), end))
            terms = _series(np.array([known[share] for share in shares]))
            sizes = np.abs(terms).max(axis=(1, 2))
            count = 1 + np.flatnonzero(sizes >= _NEGLIGIBLE * sizes.max())[-1]
            if count <= degree:
                break
        if len(self._pieces) % _CHECKED_EVERY == 0:
            floats = 2.0 * (sum(part.size for _, part in self._pieces) + _CHECKED_EVERY * terms.size)
            require_memory(floats, f"dense_output, at t = {end:.3g},", "Use t_eval instead.")
        self._pieces[len(self._times) - 1 :] = [(clock.tau * clock.logarithmic, terms[:count].copy())]
        self._times.append(end)

    def resume(self, path: DensePath) -> None:
        """Take over a saved path, whose axes another machine may have chosen differently."""
        dual = self._span.dual
        terms = path.terms @ (path.basis @ dual)
        parts = np.split(terms, np.cumsum(path.pieces[:-1, 0]).astype(int))
        for part in parts:
            part[0] += (path.origin - self._span.frame.origin) @ dual
        self._times, self._pieces = path.t.tolist(), list(zip(path.pieces[:, 1], parts, strict=True))

    def until(self, t: float) -> DensePath | None:
        """Return the pieces that start before t, or None if there are none."""
        pieces = self._pieces[: min(int(np.searchsorted(self._times, t)), len(self._times) - 1)]
        if not pieces:
            return None
        described = np.array([(len(terms), tau) for tau, terms in pieces], dtype=float)
        frame, terms = self._span.frame, np.concatenate([terms for _, terms in pieces])
        return DensePath(np.array(self._times[: len(pieces) + 1]), described, terms, frame.origin, frame.basis)


def _series(values: Array) -> Array:
    """Return the Chebyshev coefficients of values at the extrema ``cos(π k / n)``."""
    degree = len(values) - 1
    order, halved = np.arange(degree + 1), np.r_[0.5, np.ones(degree - 1), 0.5]
    return np.tensordot(
        2 / degree * np.outer(halved, halved) * np.cos(np.pi / degree * np.outer(order, order)), values, 1
    )
