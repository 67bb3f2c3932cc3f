"""The loop of Newton's method, for every way onto the constraints. Each member converges on its own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._basics import Array

#: Newton's method gains only a digit in three steps where a gradient vanishes on the constraint.
STEPS = 100
#: A state near the constraints is back on them in a few steps, so one that needs this many is far off.
NEARBY_STEPS = 30


class Correction(NamedTuple):
    """The next iterates x (J, r), and the size (n, 1) of what they correct. That is NaN where there is no way on.

    An iterate has settled if the size is within `rounding`, or no longer halves and is within `floor`.
    """

    x: Array
    size: Array
    rounding: Array | float = 0.0
    floor: Array | float = 0.0


def newton(
    correct: Callable[[Array, np.ndarray], Correction],
    x: Array,
    moving: np.ndarray | None = None,
    steps: int = STEPS,
    contraction: float = np.inf,
) -> tuple[Array, np.ndarray]:
    """Return the last iterates, and which of those that were `moving` (J, 1) have settled.

    By default the members move and settle as one. An iterate is given up unless each size is below `contraction` times
    the one before.
    """
    moving = np.full((1, 1), True) if moving is None else moving
    found, previous = np.zeros_like(moving), np.full(moving.shape, np.inf)
    for _ in range(steps):
        if not moving.any():
            break
        new, size, rounding, floor = correct(x, moving)
        settled = (size <= rounding) | ((previous / 2 < size) & (size <= floor))
        moving = moving & (settled | (size < contraction * previous))
        x, found, moving = np.where(moving, new, x), found | (moving & settled), moving & ~settled
        previous = np.where(moving, size, np.inf)
    return x, found
