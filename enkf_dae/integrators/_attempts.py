"""Run a library so that it ends in silence, and never goes on from a value that is not finite."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._basics import CLEAR, EPS, Array
from ._base import StepFailure, UnusableStep
from ._equations import Equation, Interpolant
from ._shield import Shield

#: A retry starts with the last step divided by this.
_SHORTER = 4
#: After this many in a row, no step is left.
_MOST_RETRIES = 40
#: A step below this share of t ends the run, a little before the Fortran codes would give up aloud.
_SHORTEST = CLEAR * EPS


class Attempts:
    """Calls of a library, each from the last accepted step.

    Several libraries accept a step full of NaN, and write to the terminal when they give up. So after an
    exception or an unusable state they are only fed until their step ends, and are stopped there. That
    step is thrown away, and the next attempt starts with a shorter one.

    Attributes
    ----------
    t, z, zp, h
        Where an attempt starts, and its first step.
    retrying : bool
        Whether an earlier attempt was abandoned.
    """

    def __init__(self, equation: Equation, shield: Shield, recovers: bool = False) -> None:
        """With `recovers`, the library shortens its own step at an unusable state."""
        self._equation, self._shield, self._recovers = equation, shield, recovers
        self.t, self.z, self.zp, self.h = equation.t0, equation.z0, getattr(equation, "zp0", None), equation.first_step
        self._retries, self._abandoned, self._finished, self.retrying = 0, False, False, False

    @property
    def leaving(self) -> bool:
        """Whether the library is to be stopped as soon as it can be."""
        return self._abandoned or self._finished or self._shield.error is not None

    def run(self, attempt: Callable[[], None]) -> None:
        """Call `attempt` until the equation wants no more steps. It raises StepFailure if the library fails."""
        with self._shield:
            while True:
                self._abandoned, began = False, self.t
                try:
                    attempt()
                except StepFailure:
                    if not (self.leaving and self._shield.holds_errors):
                        raise
                if self._finished or self._shield.error is not None:
                    return
                if self.t > began and not self._abandoned:
                    continue
                self.h, self._retries, self.retrying = self.h / _SHORTER, self._retries + 1, True
                if self._retries > _MOST_RETRIES or self.h < _SHORTEST * self.t:
                    break
        raise StepFailure("there is no usable step, however short.")

    def evaluate(self, t: float, function: Callable[..., Array], *arguments: Any) -> Array | None:
        """Return ``function(t, *arguments)``, or None if that is not finite or the library is being stopped."""

        def action() -> Array | None:
            if 0 < t - self.t < _SHORTEST * self.t:
                raise StepFailure("the step fell to the rounding error of time.")
            values = function(t, *arguments)
            return values if math.isfinite(values.sum()) else None

        values = None if self.leaving else self._shield.call(action, None)
        if values is None and not self._recovers:
            self._abandoned = True
        return values

    def report(self, t: float, z: Array, interpolate: Interpolant | None = None, zp: Array | None = None) -> bool:
        """Hand over a step, and tell whether the library should stop."""

        def action() -> None:
            try:
                self._finished = not self._equation.accept(t, z, interpolate)
            except UnusableStep:
                self._abandoned = True
            else:
                self.h, self._retries = t - self.t, 0
                self.t, self.z, self.zp = t, z.copy(), None if zp is None else zp.copy()

        if not self.leaving and t > self.t:
            self._shield.call(action, None)
        return self.leaving


def or_nan(values: Array | None, shape: int | tuple[int, int]) -> Array:
    return np.full(shape, np.nan) if values is None else values


def or_refusal(values: Array | None) -> Array:
    """Assimulo's solvers in C take a LinAlgError, silently, as a request for a shorter step."""
    if values is None:
        raise np.linalg.LinAlgError
    return values
