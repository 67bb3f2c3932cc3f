"""The second derivatives that Gauss-Newton lacks, from the change in the slopes.

The update and its sizing are those of Dennis, Gay and Welsch, An Adaptive Nonlinear Least-Squares Algorithm (1981).
"""

import numpy as np

from .._basics import TINY, Array
from .._optimality.stencils import Slopes

#: The term is used once it has foreseen the change in the gradient to within this share.
_FORESEEN = 0.7


class Secant:
    """Estimates ``Σ residual_k ∇²residual_k``."""

    def __init__(self, rank: int) -> None:
        self._term, self.is_trusted = np.zeros((rank, rank)), False
        self._last: tuple[Array, Slopes] | None = None

    @property
    def term(self) -> Array:
        return self._term * self.is_trusted

    def learn(self, x: Array, residual: Array, slopes: Slopes, needed: bool) -> None:
        """Take the slopes at a new centre. Unless `needed`, Gauss-Newton is doing well alone."""
        (earlier, old), self._last = self._last or (x, slopes), (x, slopes)
        step, turn = x - earlier, residual @ (slopes.matrix - old.matrix)
        blur = np.linalg.norm(old.blur, axis=1) + np.linalg.norm(slopes.blur, axis=1)
        if not step.any() or (np.abs(turn) <= blur * np.linalg.norm(residual)).all():
            return
        self.is_trusted = needed and bool(np.linalg.norm(turn - self._term @ step) < _FORESEEN * np.linalg.norm(turn))
        term = self._term * np.minimum(1.0, np.abs(step @ turn) / (np.abs(step @ self._term @ step) + TINY))
        change, miss = turn + (slopes.matrix @ step) @ slopes.matrix, turn - term @ step
        change = change if change @ step > 0 else step
        change = change / (change @ step)
        self._term = term + np.outer(miss, change) + np.outer(change, miss) - miss @ step * np.outer(change, change)
