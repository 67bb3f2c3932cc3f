"""Perturbations of the differential and the algebraic equations, for perturbation studies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._basics import Array, checks
from .._basics.intake import Axis
from .._constraints.declared import LinearEquality
from .flow import Flow

#: A smaller share of a displacement, across the span or across a linear constraint, is rounding error.
_STRAY = 1e-10
#: Difference steps for δ₂, relative to t + τ.
_STEPS = np.logspace(-6, -11, 6)
#: Two that agree to this share end the search, before rounding takes over.
_AGREEMENT = 1e-6


class LeavesSpan(ValueError):
    """A perturbation points out of the span that the flow carries. It needs ``whole_space=True``."""


@dataclass(frozen=True)
class Perturbation:
    """``u' = f + delta1(t)`` and ``0 = g + delta2(t)``, where g is the formulation's last algebraic equation.

    `delta1` returns anything that broadcasts to (J, d), and `delta2` to (J, m). None means zero.
    `start` (J, d) replaces the members at t = 0.
    """

    delta1: Callable[[float], Any] | None = None
    delta2: Callable[[float], Any] | None = None
    start: Array | None = None


class Forcing:
    """A perturbation in the coordinates and the active rows of a flow."""

    def __init__(self, perturbation: Perturbation, flow: Flow) -> None:
        self._perturbation, self._flow = perturbation, flow
        self._dual = flow.span.dual
        # Within a span, linear constraints have no multiplier, so nothing would resist a move across them.
        linear = {i: c.A for i, c in enumerate(flow.problem.constraints) if isinstance(c, LinearEquality)}
        self._planes = [
            (i, rows, abs(rows) @ flow.span.frame.spread) for i, rows in linear.items() if not flow.span.is_whole
        ]

    def push(self, t: float) -> Array:
        """Return δ₁ (J, r)."""
        if self._perturbation.delta1 is None:
            return np.zeros(self._flow.span.x0.shape)
        start = self._flow.start
        return self.move(_evaluate(self._perturbation.delta1, "delta1", t, start.members.shape, start.axes), "delta1")

    def move(self, displacement: Array, name: str, error: float = 0.0) -> Array:
        """Return the coordinates (J, r) of a displacement (J, d), which is known to `error` spreads."""
        frame = self._flow.span.frame
        allowed = error + _STRAY * np.abs(displacement / frame.spread).max()
        for index, rows, sizes in self._planes:
            if (np.abs(rows @ displacement.T) > allowed * sizes[:, None]).any():
                raise ValueError(
                    f"{name} moves members off constraint {index}. That is linear, so the ensemble has no spread "
                    f"across it and no multiplier can bring them back. Keep {name} parallel to it."
                )
        x = displacement @ self._dual
        if frame.rank < len(frame.spread) and (np.abs(x @ frame.basis - displacement) > allowed * frame.spread).any():
            raise LeavesSpan(f"{name} leaves the ensemble's span.")
        return x

    def shift(self, t: float) -> Array:
        """Return δ₂ (J, m) for the active rows."""
        rows = self._flow.rows
        shape, axes = (len(self._flow.span.x0), rows.every.count), (self._flow.start.axes[0], Axis())
        values = _evaluate(self._perturbation.delta2, "delta2", t, shape, axes)
        idle = np.count_nonzero(values, axis=0)
        idle[rows.index] = 0
        for row in np.flatnonzero(idle)[:1]:
            raise ValueError(
                f"delta2 perturbs {rows.every.describe(row)}, which is redundant or holds by itself, "
                "so no multiplier can follow it. Set that entry to zero."
            )
        return rows.gather(values[:, rows.index])

    def shift_rate(self, t: float) -> Array:
        """Return dδ₂/dt by one-sided differences, shortened until two agree, since its time scale is unknown."""
        steps = (t + self._flow.tau) * _STEPS
        best = self._difference(t, steps[0])
        previous, least = best, np.inf
        for h in steps[1:]:
            estimate = self._difference(t, h)
            change = np.abs(estimate - previous).max(initial=0.0)
            if change < least:
                best, least = estimate, change
            if change <= _AGREEMENT * np.abs(estimate).max(initial=0.0):
                break
            previous = estimate
        return best

    def _difference(self, t: float, h: float) -> Array:
        """Look back where that is possible, since δ₂ need not be defined beyond the run."""
        h = -h if t >= 2 * h else h
        return (4 * self.shift(t + h) - self.shift(t + 2 * h) - 3 * self.shift(t)) / (2 * h)


def _evaluate(
    delta: Callable[[float], Any] | None, name: str, t: float, shape: tuple[int, ...], axes: Sequence[Axis]
) -> Array:
    value = checks.finite_array(0.0 if delta is None else delta(t), f"{name}({t:g})", axes)
    try:
        return np.broadcast_to(value, shape)
    except ValueError:
        raise ValueError(f"{name} must return a shape that broadcasts to {shape}, not {value.shape}.") from None
