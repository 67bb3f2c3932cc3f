"""Least-squares problems from Hock and Schittkowski, Test Examples for Nonlinear Programming Codes (1981).

Each minimises ``½ ‖residual‖²`` with ``equality = 0``, ``inequality ≤ 0`` and bounds, which has the minimisers of the
published objective. An optimum without a short closed form solves the KKT equations by Newton's method. Where
several are listed, all but the first are local.
"""

from typing import NamedTuple

import numpy as np

INF, R2, R3 = np.inf, np.sqrt(2), np.sqrt(3)


class Case(NamedTuple):
    """`flat` marks an objective that is quartic or flatter at the minimiser, along some feasible direction."""

    name: str
    residual: object
    start: list
    optimum: list
    equality: object = None
    inequality: object = None
    lower: object = None
    upper: object = None
    flat: bool = False
    isolated: bool = True


def _valley(x):
    return [10 * (x[1] - x[0] ** 2), 1 - x[0]]


def _wood(x):
    second = [np.sqrt(90) * (x[3] - x[2] ** 2), 1 - x[2]]
    return [*_valley(x), *second, np.sqrt(10) * (x[1] + x[3] - 2), (x[1] - x[3]) / np.sqrt(10)]


def _quadratic(hessian, slope):
    """Complete the square in ``½ xᵀ hessian x + slopeᵀx``."""
    factor = np.linalg.cholesky(hessian)
    return lambda x: x @ factor + np.linalg.solve(factor, slope)


def _rows_113(x):
    a, b, c, d, e, f, g, h, i, j = x
    return [
        4 * a + 5 * b - 3 * g + 9 * h - 105,
        10 * a - 8 * b - 17 * g + 2 * h,
        -8 * a + 2 * b + 5 * i - 2 * j - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
        5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        (a - 8) ** 2 / 2 + 2 * (b - 4) ** 2 + 3 * e**2 - f - 30,
        a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        -3 * a + 6 * b + 12 * (i - 8) ** 2 - 7 * j,
    ]


_HESSIAN_113 = np.diag([2.0, 2, 2, 8, 2, 4, 10, 14, 4, 2])
_HESSIAN_113[0, 1] = _HESSIAN_113[1, 0] = 1

# fmt: off
INEQUALITY = [
    Case("HS2", _valley, [-2, 1], [[1.224370748736, 1.5], [-1.221026242107, 1.5]], lower=[-INF, 1.5]),
    Case("HS11", lambda x: x - [5, 0], [4.9, 0.1], [[1.234772825053, 1.52466392949]],
         inequality=lambda x: [x[0] ** 2 - x[1]]),
    Case("HS12", _quadratic([[1, -1], [-1, 2]], [-7, -7]), [0, 0], [[2, 3]],
         inequality=lambda x: [4 * x[0] ** 2 + x[1] ** 2 - 25]),
    Case("HS16", _valley, [-2, 1], [[0.5, 0.25], [-0.5, R2 / 2]],
         inequality=lambda x: [-x[0] - x[1] ** 2, -x[0] ** 2 - x[1]], lower=[-0.5, -INF], upper=[0.5, 1]),
    Case("HS17", _valley, [-2, 1], [[0, 0]],
         inequality=lambda x: [x[0] - x[1] ** 2, x[1] - x[0] ** 2], lower=[-0.5, -INF], upper=[0.5, 1]),
    Case("HS18", lambda x: x * [0.1, 1], [2, 2], [np.sqrt([250, 2.5])],
         inequality=lambda x: [25 - x[0] * x[1], 25 - x @ x], lower=[2, 0], upper=50),
    Case("HS20", _valley, [-2, 1], [[0.5, R3 / 2], [-0.5, R3 / 2]],
         inequality=lambda x: [-x[0] - x[1] ** 2, -x[0] ** 2 - x[1], 1 - x @ x], lower=[-0.5, -INF], upper=[0.5, INF]),
    Case("HS22", lambda x: x - [2, 1], [2, 2], [[1, 1]], inequality=lambda x: [x.sum() - 2, x[0] ** 2 - x[1]]),
    Case("HS31", lambda x: x * [3, 1, 3], [1, 1, 1], [[1 / R3, R3, 0]],
         inequality=lambda x: [1 - x[0] * x[1]], lower=[-10, 1, -10], upper=[10, 10, 1]),
    Case("HS32", lambda x: [x[0] + 3 * x[1] + x[2], 2 * (x[0] - x[1])], [0.1, 0.7, 0.2], [[0, 0, 1]],
         lambda x: [x.sum() - 1], lambda x: [3 + x[0] ** 3 - 6 * x[1] - 4 * x[2]], lower=0),
    Case("HS38", _wood, [-3, -1, -3, -1], [[1, 1, 1, 1]], lower=-10, upper=10),
    Case("HS53", lambda x: [x[0] - x[1], x[1] + x[2] - 2, x[3] - 1, x[4] - 1], [2] * 5,
         [np.array([-33, 11, 27, -5, 11]) / 43], lambda x: [x[0] + 3 * x[1], x[2] + x[3] - 2 * x[4], x[1] - x[4]],
         lower=-10, upper=10),
    Case("HS76", _quadratic([[2, 0, -1, 0], [0, 1, 0, 0], [-1, 0, 2, 1], [0, 0, 1, 1]], [-1, -3, 1, -1]), [0.5] * 4,
         [np.array([3, 23, 0, 6]) / 11],
         inequality=lambda x: np.array([[1, 2, 1, 1], [3, 1, 2, -1], [0, -1, -4, 0]]) @ x - [5, 4, -1.5], lower=0),
    Case("HS113", _quadratic(_HESSIAN_113, [-14, -16, -20, -40, -6, -4, 0, -154, -40, -14]),
         [2, 3, 5, 5, 1, 2, 7, 3, 6, 10],
         [[2.1719963713, 2.3636829737, 8.7739257385, 5.0959844879, 0.99065476496,
           1.4305739789, 1.3216442082, 9.8287258079, 8.2800916701, 8.3759266639]], inequality=_rows_113),
]

EQUALITY = [
    Case("HS28", lambda x: x[:2] + x[1:], [-4, 1, 1], [[0.5, -0.5, 0.5]], lambda x: [x @ [1, 2, 3] - 1]),
    Case("HS46", lambda x: [x[0] - x[1], x[2] - 1, (x[3] - 1) ** 2, (x[4] - 1) ** 3], [R2 / 2, 1.75, 0.5, 2, 2],
         [[1] * 5], lambda x: [x[0] ** 2 * x[3] + np.sin(x[3] - x[4]) - 1, x[1] + x[2] ** 4 * x[3] ** 2 - 2],
         flat=True),
    Case("HS49", lambda x: [x[0] - x[1], x[2] - 1, (x[3] - 1) ** 2, (x[4] - 1) ** 3], [10, 7, 2, -3, 0.8], [[1] * 5],
         lambda x: [x @ [1, 1, 1, 4, 0] - 7, x[2] + 5 * x[4] - 6], flat=True),
    Case("HS50", lambda x: [x[0] - x[1], x[1] - x[2], (x[2] - x[3]) ** 2, x[3] - x[4]], [35, -31, 11, 5, -5],
         [[1] * 5], lambda x: x[:3] + 2 * x[1:4] + 3 * x[2:] - 6),
    Case("HS51", lambda x: [x[0] - x[1], x[1] + x[2] - 2, x[3] - 1, x[4] - 1], [2.5, 0.5, 2, -1, 0.5], [[1] * 5],
         lambda x: [x[0] + 3 * x[1] - 4, x[2] + x[3] - 2 * x[4], x[1] - x[4]]),
]
# fmt: on
