"""What the methods with fixed steps share: their options and their grid."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..._basics import INDEPENDENT, Array, checks
from .._base import Integrator, Traits
from .._equations import DAE


@dataclass(frozen=True, kw_only=True)
class FixedStep(Integrator):
    """A method that takes `steps` equal steps from time zero to the end."""

    project: bool = False
    controls_error = False
    if TYPE_CHECKING:
        # A subclass declares it, after its first argument.
        steps = 40

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "steps", checks.integer(self.steps, "steps"))

    def _grid(self, dae: DAE) -> Array:
        """Return the start and the ends of the steps. A run that is resumed goes on along the same grid."""
        grid = np.linspace(0.0, dae.t_end, self.steps + 1)
        return np.append(dae.t0, grid[min(np.searchsorted(grid, dae.t0 + INDEPENDENT * grid[1]), self.steps) :])

    def _traits(self) -> Traits:
        return Traits(controls_error=False)
