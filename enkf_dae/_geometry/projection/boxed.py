"""A feasible set with many bounds and few other rows. Its steps cost in proportion to the number of unknowns.

The bounds get no multipliers. For given multipliers y of the other rows, the step of least norm is ``-Nᵀy`` clipped to
the box, and Newton's method maximises the dual function, which is concave and piecewise quadratic.
"""

from bisect import bisect_right

import numpy as np

from ..._basics import CLEAR, EPS, INDEPENDENT, ROUNDING, TINY, Array
from ..._basics.algebra import along
from ..._constraints.declared import Group
from ..._constraints.rows import Stack
from ..._space.frame import Frame
from ..newton import STEPS
from .search import Linearized, descend


class BoxedSet:
    """The equalities and then the declared inequalities, in a diagonal frame. Each member has a box of its own."""

    def __init__(self, equalities: Group, inequalities: Group, frame: Frame, member: Array) -> None:
        self._held, self.inequalities = (Stack.of(group, frame, member) for group in (equalities, inequalities))
        self._rows = Stack([*self._held.blocks, *self.inequalities.blocks])
        self._is_equality = np.arange(self._rows.count) < self._held.count

    def nearest(self, x: Array, lower: Array, upper: Array, margins: Array) -> tuple[Array, bool]:
        """Move one member (d,) into a box, with `margins` added to the inequalities. Tell whether it got there."""
        margins = np.append(np.zeros(self._held.count), margins)

        def violations(values: Array) -> Array:
            return np.where(self._is_equality, np.abs(values), np.maximum(values + margins, 0.0))

        def linearized(x: Array, _: np.ndarray) -> Linearized:
            values, normals = self._rows.evaluate(x)
            lengths = np.linalg.norm(normals, axis=2) + TINY
            rounding = EPS * along(np.abs(normals), np.abs(x) + 1)

            def steps(_: np.ndarray) -> Array:
                rows, excess = normals[0] / lengths[0, :, None], ((values + margins) / lengths)[0]
                return least_step(rows, excess, self._is_equality, lower - x[0], upper - x[0])[None]

            def trial(step: Array) -> tuple[Array, Array]:
                ends = np.clip(x + step, lower, upper)
                return ends, violations(self._rows.values(ends))

            return Linearized(violations(values), rounding, CLEAR * rounding, lengths, steps, trial)

        found, met = descend(linearized, np.clip(x, lower, upper)[None])
        return found[0], bool(met[0])


def least_step(normals: Array, values: Array, is_equality: np.ndarray, low: Array, high: Array) -> Array:
    """Return the shortest v in a box with ``values + normals @ v`` zero, or at most zero.

    If there is none, return the last trial.
    """
    y, size = np.zeros(len(values)), np.abs(values).max(initial=0.0)
    for _ in range(STEPS):
        free = -y @ normals
        v = np.clip(free, low, high)
        excess = values + normals @ v
        acting = is_equality | (y > 0) | (excess > 0)
        if not (np.abs(excess) > ROUNDING * (size + np.abs(normals) @ np.abs(v)))[acting].any():
            break
        direction = np.zeros_like(y)
        while acting.any():
            rows = normals[acting] * (v == free)
            direction[:] = 0.0
            direction[acting] = np.linalg.solve(rows @ rows.T + INDEPENDENT * np.eye(len(rows)), excess[acting])
            if not (held := ~is_equality & (y == 0) & (direction < 0)).any():
                break
            acting &= ~held
        limits = np.divide(-y, direction, out=np.full(len(y), np.inf), where=~is_equality & (direction < 0))
        length = min(_best_length(free, direction @ normals, float(direction @ values), low, high), limits.min())
        if not 0 < length < np.inf:
            break
        y = np.where(limits == length, 0.0, y + length * direction)
    return v


def _best_length(free: Array, push: Array, level: float, low: Array, high: Array) -> float:
    """Return where the dual's slope along a direction, which is piecewise linear and falls, reaches zero."""

    def slope(length: float) -> float:
        return float(level + push @ np.clip(free - length * push, low, high))

    kinks = np.concatenate([(free - low) / push, (free - high) / push])
    kinks = np.append(0.0, np.sort(kinks[(kinks > 0) & (kinks < np.inf)]))
    kinks = np.append(kinks, 2 * kinks[-1] + 1.0)
    k = min(max(bisect_right(kinks, 0.0, key=lambda length: -slope(length)), 1), len(kinks) - 1)
    before, after = slope(kinks[k - 1]), slope(kinks[k])
    return float(
        kinks[k - 1] + (kinks[k] - kinks[k - 1]) * before / (before - after) if before > after else kinks[k - 1]
    )
