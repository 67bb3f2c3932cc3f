"""Least-squares problems with equality constraints from Hock and Schittkowski's collection."""

from typing import NamedTuple

import numpy as np

ROOT2 = np.sqrt(2)


class Case(NamedTuple):
    residuals: object
    constraints: object
    start: list
    optimum: list | None


#: Published optima. Number 26 has two degenerate minima, both with objective zero.
LISTED = {
    6: Case(lambda x: [1 - x[0]], lambda x: [10 * (x[1] - x[0] ** 2)], [-1.2, 1], [1, 1]),
    26: Case(
        lambda x: [x[0] - x[1], (x[1] - x[2]) ** 2],
        lambda x: [(1 + x[1] ** 2) * x[0] + x[2] ** 4 - 3],
        [-2.6, 2, 2],
        None,
    ),
    28: Case(
        lambda x: [x[0] + x[1], x[1] + x[2]],
        lambda x: [x[0] + 2 * x[1] + 3 * x[2] - 1],
        [-4, 1, 1],
        [0.5, -0.5, 0.5],
    ),
    42: Case(
        lambda x: x - [1, 2, 3, 4],
        lambda x: [x[0] - 2, x[2] ** 2 + x[3] ** 2 - 2],
        [1, 1, 1, 1],
        [2, 2, 3 * ROOT2 / 5, 4 * ROOT2 / 5],
    ),
    60: Case(
        lambda x: [x[0] - 1, x[0] - x[1], (x[1] - x[2]) ** 2],
        lambda x: [x[0] * (1 + x[1] ** 2) + x[2] ** 4 - 4 - 3 * ROOT2],
        [2, 2, 2],
        [1.1048590, 1.1966742, 1.5352623],
    ),
    77: Case(
        lambda x: [x[0] - 1, x[0] - x[1], x[2] - 1, (x[3] - 1) ** 2, (x[4] - 1) ** 3],
        lambda x: [
            x[0] ** 2 * x[3] + np.sin(x[3] - x[4]) - 2 * ROOT2,
            x[1] + x[2] ** 4 * x[3] ** 2 - 8 - ROOT2,
        ],
        [2, 2, 2, 2, 2],
        [1.1661722, 1.1821114, 1.3802570, 1.5060363, 0.6109202],
    ),
}

#: Further problems of the collection. SciPy's optimiser supplies their optima.
OTHERS = {
    27: Case(lambda x: [0.1 * (x[0] - 1), x[1] - x[0] ** 2], lambda x: [x[0] + x[2] ** 2 + 1], [2, 2, 2], None),
    48: Case(
        lambda x: [x[0] - 1, x[1] - x[2], x[3] - x[4]],
        lambda x: [x.sum() - 5, x[2] - 2 * (x[3] + x[4]) + 3],
        [3, 5, -3, 2, -2],
        None,
    ),
    52: Case(
        lambda x: [4 * x[0] - x[1], x[1] + x[2] - 2, x[3] - 1, x[4] - 1],
        lambda x: [x[0] + 3 * x[1], x[2] + x[3] - 2 * x[4], x[1] - x[4]],
        [2, 2, 2, 2, 2],
        None,
    ),
    79: Case(
        lambda x: [x[0] - 1, x[0] - x[1], x[1] - x[2], (x[2] - x[3]) ** 2, (x[3] - x[4]) ** 2],
        lambda x: [
            x[0] + x[1] ** 2 + x[2] ** 3 - 2 - 3 * ROOT2,
            x[1] - x[2] ** 2 + x[3] + 2 - 2 * ROOT2,
            x[0] * x[4] - 2,
        ],
        [2, 2, 2, 2, 2],
        None,
    ),
}
