"""Perturbations of the differential and the algebraic equations, for perturbation studies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._problem import checks
from .._problem.checks import Array
from .flow import Flow


@dataclass(frozen=True)
class Perturbation:
    """``u' = f + delta1(t)`` and ``0 = g + delta2(t)``, where g is the formulation's last algebraic equation.

    `delta1` returns anything that broadcasts to (J, d), and `delta2` to (J, m). None means zero.
    """

    delta1: Callable[[float], Any] | None = None
    delta2: Callable[[float], Any] | None = None


class Forcing:
    """A perturbation in the coordinates and the active rows of a flow."""

    def __init__(self, perturbation: Perturbation, flow: Flow) -> None:
        self._perturbation, self._flow = perturbation, flow
        self._dual = flow.span.dual_basis()

    def push(self, t: float) -> Array:
        """Return δ₁ (J, r)."""
        return _evaluate(self._perturbation.delta1, "delta1", t, self._flow.start.members.shape) @ self._dual

    def shift(self, t: float) -> Array:
        """Return δ₂ (J, m) for the active rows."""
        rows = self._flow.rows
        values = _evaluate(self._perturbation.delta2, "delta2", t, (len(self._flow.span.x0), rows.every.count))
        for row in np.setdiff1d(np.flatnonzero(values.any(axis=0)), rows.index)[:1]:
            raise ValueError(
                f"delta2 perturbs {rows.every.describe(row)}, which is redundant or holds by itself, "
                "so no multiplier can follow it. Set that entry to zero."
            )
        return rows.gather(values[:, rows.index])

    def shift_rate(self, t: float) -> Array:
        """Return dδ₂/dt, by a one-sided difference."""
        h = 1e-6 * (t + self._flow.tau)
        return (4 * self.shift(t + h) - self.shift(t + 2 * h) - 3 * self.shift(t)) / (2 * h)


def _evaluate(delta: Callable[[float], Any] | None, name: str, t: float, shape: tuple[int, ...]) -> Array:
    value = checks.finite_array(0.0 if delta is None else delta(t), f"{name}({t:g})")
    try:
        return np.broadcast_to(value, shape)
    except ValueError:
        raise ValueError(f"{name} must return a shape that broadcasts to {shape}, not {value.shape}.") from None
