"""Gragg's midpoint rule, extrapolated, in log time and in python-flint's numbers."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .equations import Equations

#: Steps begin this long in log time, within the distance to the flow's nearest singularity.
_FIRST_STEP = 0.1
#: A flow that needs shorter ones has met a singular point.
_SHORTEST_STEP = 1e-7
#: A step that needed fewer columns than the most is followed by one this much longer, for each that was left.
_GROWTH = 1.1


def columns_for(digits: int) -> int:
    """Return the most columns of a step. Each gains two orders, and about as many digits."""
    return digits // 2 + 4


def integrate(
    flint: Any, equations: Equations, tau: float, times: Sequence[float], digits: int, advance: Callable[[float], None]
) -> Iterator[Any]:
    """Yield the state at each time, with local errors below ``10**-digits``. `advance` is told each step's time."""
    arb, most = flint.arb, columns_for(digits)
    x, s, h = equations.start, arb(0), _FIRST_STEP
    scales = _sizes(x).max(axis=0) + (_sizes(x).max(axis=0) == 0)

    def rate(s: Any, x: Any) -> Any:
        return equations.velocity(x)[0] * (s.exp() * tau).mid()

    def step(length: Any) -> tuple[Any, int] | None:
        first, row = rate(s, x), list[Any]()
        for k in range(1, most + 1):
            part = (length / (2 * k)).mid()
            old, new = x, x + first * part
            for i in range(1, 2 * k):
                old, new = new, (old + rate(s + i * part, new) * (2 * part)).mid()
            above, row = row, [new]
            for j, entry in enumerate(above, 1):
                row.append((row[-1] + (row[-1] - entry) * (arb((k - j) ** 2) / (k**2 - (k - j) ** 2))).mid())
            if k > 2 and (_sizes((row[-1] - row[-2]) * 10**digits) <= scales).all():
                return row[-1], k
        return None

    for t in times:
        end = (arb(t) / tau).log1p().mid()
        while (left := float(end - s)) > 0:
            count = math.ceil(left / h)
            if (taken := step(length := (end - s) / count)) is not None:
                x, s = taken[0], end if count == 1 else (s + length).mid()
                h = max(h * (count == 1), float(length) * _GROWTH ** min(most - 1 - taken[1], 3))
                advance(tau * math.expm1(float(s)))
            elif (h := float(length) / 2) < _SHORTEST_STEP:
                raise RuntimeError(
                    f"The reference cannot pass t = {tau * math.expm1(float(s)):.6g}, where the flow is not smooth. "
                    "index_diagnostics tells whether an S_j is singular there."
                )
        yield x


def _sizes(matrix: Any) -> np.ndarray:
    return np.abs(np.array(matrix.mid().entries(), float)).reshape(matrix.nrows(), -1)
