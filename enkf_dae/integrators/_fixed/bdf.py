"""Backward differentiation formulas with fixed steps and a fixed order."""

import math
from collections import deque
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._basics import INDEPENDENT, Array, checks
from .._equations import DAE, Interpolant
from .base import FixedStep
from .runge_kutta import Steps
from .stages import Stages
from .tableaus import lagrange, tableau_of

#: Beyond this order the formulas are not zero-stable.
_HIGHEST = 6


@dataclass(frozen=True)
class BDF(FixedStep):
    """A backward differentiation formula with equal steps, for studies of order.

    It has no error control, and takes no inequalities. Its first steps are those of the Radau IIA method with `order`
    stages, which is accurate enough to show the order in u and in λ.

    Parameters
    ----------
    order : int
        From 1 to 6.
    steps, formulation, project, log_time, max_steps : optional
        As for `RungeKutta`.
    """

    name = "fixed-bdf"

    order: int
    steps: int = 40

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "order", checks.integer(self.order, "order"))
        if self.order > _HIGHEST:
            raise ValueError(f"order must be between 1 and {_HIGHEST}, not {self.order}: higher formulas are unstable.")

    def integrate(self, dae: DAE, /) -> None:
        k, n, h, grid = self.order, dae.n_differential, dae.t_end / self.steps, self._grid(dae).tolist()
        # The weights of u at the new time, and at each earlier one, in h u'.
        alpha = [(-1) ** j * sum(math.comb(m, j) / m for m in range(max(j, 1), k + 1)) for j in range(k + 1)]
        stage, start = Stages(dae, np.array([[1 / alpha[0]]])), Steps(dae, tableau_of(f"radau2a-{k}"))
        is_on_grid = abs(grid[1] - grid[0] - h) <= INDEPENDENT * h
        latest = deque([dae.z0.copy()] * is_on_grid, maxlen=k + 1)
        for t in grid[1:]:
            if len(latest) < k:
                z = start.advance(t)
                between: Interpolant = start.interpolate
                latest.appendleft(z)
            else:
                base = -(alpha[1:] @ np.array(latest)[:k, :n]) / alpha[0]
                guess = _interpolated(np.array(latest), 0.0, 1.0, 1.0)
                guess[:n] = alpha[0] * (guess[:n] - base)
                z = stage.solve(np.array([t]), base[None], h, guess[None])[0]
                z[:n] = base + z[:n] / alpha[0]
                latest.appendleft(z)
                between = partial(_interpolated, np.array(latest), t, h)
            if not dae.accept(t, z, between):
                return


def _interpolated(latest: Array, end: float, h: float, t: float) -> Array:
    """Return the polynomial through the latest states, of which the first is that at `end`."""
    return np.asarray(lagrange(-np.arange(len(latest), dtype=float), np.array((t - end) / h)) @ latest)
