"""Bounds on the unknowns, and functions that may be run only within them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._basics import Array

#: The weights of values at 0, -1, ..., -4 in the quartic through them at +1.
_EXTRAPOLATION = np.array([5.0, -10.0, 10.0, -5.0, 1.0])


class Box(NamedTuple):
    """The bounds, each (d,), or (1,) for all unknowns."""

    lower: Array
    upper: Array

    def sized(self, dimension: int) -> "Box":
        return Box(*(np.broadcast_to(side, dimension) for side in self))

    def clip(self, u: Array) -> Array:
        return np.minimum(np.maximum(u, self.lower), self.upper)

    def extend(self, fun: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """Continue a function of stacked ensembles (n, J, d) a little way beyond the bounds, from values inside.

        Central differences of the result keep their order, and turn into one-sided ones without a jump.
        """

        def extended(stack: Array) -> Array:
            edge = self.clip(stack)
            values, beyond = fun(edge), stack - edge
            which = np.flatnonzero(beyond.any(axis=(1, 2)))
            if len(which):
                steps = np.arange(1.0, len(_EXTRAPOLATION))[:, None, None, None]
                inner = fun(self.clip(edge[which] - steps * beyond[which]).reshape(-1, *stack.shape[1:]))
                changes = inner.reshape(len(steps), *values[which].shape) - values[which]
                values = values.copy()
                values[which] += np.tensordot(_EXTRAPOLATION[1:], changes, 1)
            return values

        return extended


def fixed_unknowns(box: Box | None, dimension: int) -> np.ndarray:
    """Tell for each unknown whether its bounds are equal."""
    return np.zeros(dimension, bool) if box is None else np.equal(*box.sized(dimension))
