"""The nearest point of one quadric: an eigendecomposition for all members, then a scalar equation each."""

import numpy as np

from ..._basics import ACCUMULATED, ROUNDING, Array
from ..._constraints.rows import QuadraticRow
from ..active import ActiveRows

#: Bisection alone would reach rounding error within this many steps.
_STEPS = 100


class Quadric:
    """The constraint near each target, in axes that diagonalise both it and the metric.

    With ``x = target + w @ axes`` it is ``value + slopes·w + ½ Σ bends w²``, and the distance is ‖w‖.
    """

    def __init__(self, rows: ActiveRows, row: QuadraticRow, target: Array, factor: Array) -> None:
        self._rows, self._row, self._target = rows, row, target
        self._bends, vectors = np.linalg.eigh(row.bend(factor) @ factor.T)
        self._axes = vectors.T @ factor
        values, normals = row.evaluate(target)
        self._values, self._slopes = values, normals[:, 0] @ self._axes.T

    def nearest(self) -> tuple[Array, Array] | None:
        """Return the globally nearest points and ν, or None if a member has several, to working precision."""
        gather = self._rows.gather
        impulse = _secular_root(gather(self._values)[:, 0], gather(self._slopes**2), self._bends)
        if impulse is None:
            return None
        impulse = impulse[:, None]
        return self._target - (impulse * self._slopes / (1 + impulse * self._bends)) @ self._axes, impulse

    def jumps(self, origin: Array) -> bool:
        """Tell whether a nearest point jumps to the far side while its target slides in from `origin`.

        That happens where the slope along an extreme axis passes zero with the root beyond that axis's pole.
        A shared multiplier never gets there, since all members' slopes would have to vanish at once.
        """
        if not self._rows.closure.holds_members:
            return False
        normals = self._row.evaluate(origin)[1][:, 0]
        ends = [k for k, sign in ((0, -1), (-1, 1)) if sign * self._bends[k] > 0]
        return any(self._passes_pole(origin, normals @ self._axes[k], k) for k in ends)

    def _passes_pole(self, origin: Array, before: Array, k: int) -> bool:
        after = self._slopes[:, k]
        flips = before * after < 0
        share = (before[flips] / (before - after)[flips])[:, None]
        values, normals = self._row.evaluate(origin[flips] + share * (self._target - origin)[flips])
        weights, bends = (normals[:, 0] @ np.delete(self._axes, k, axis=0).T) ** 2, np.delete(self._bends, k)
        pole = np.full(len(share), -1 / self._bends[k])
        return bool((pole * _excess(values[:, 0], weights, bends, pole)[0] > 0).any())


def _excess(values: Array, weights: Array, bends: Array, impulse: Array) -> tuple[Array, Array]:
    """Return the constraint ``value - Σ weight ν (1 + ν bend / 2) / (1 + ν bend)²`` and minus its derivative."""
    inverse = 1 / (1 + impulse[:, None] * bends)
    terms = weights * inverse
    return values - impulse * np.vecdot(terms, 1 + inverse) / 2, np.vecdot(terms, inverse * inverse)


def _secular_root(values: Array, weights: Array, bends: Array) -> Array | None:
    """Find the root between the poles next to zero. The excess falls there, so it has no other."""
    low = np.full(len(values), -1 / bends[-1] if bends[-1] > 0 else -np.inf)
    high = np.full(len(values), -1 / bends[0] if bends[0] < 0 else np.inf)
    impulse = np.zeros(len(values))
    for _ in range(_STEPS):
        excess, slope = _excess(values, weights, bends, impulse)
        done = np.abs(excess) <= ROUNDING * (
            np.abs(values) + np.minimum(np.abs(impulse) * slope, ACCUMULATED * np.abs(values))
        )
        if done.all():
            return impulse
        low, high = np.where(excess > 0, impulse, low), np.where(excess < 0, impulse, high)
        newton = impulse + excess / slope
        impulse = np.where(done, impulse, np.where((low < newton) & (newton < high), newton, (low + high) / 2))
        if not np.isfinite(impulse).all():
            break
    return None
