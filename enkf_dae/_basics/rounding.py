"""The levels of rounding error that mean the same in every layer."""

import numpy as np

EPS = float(np.finfo(np.float64).eps)
#: The relative error that a short computation, such as a change of coordinates, may leave.
ROUNDING = 100 * EPS
#: The relative rounding error of a member that was drawn and projected, or has taken some hundreds of steps.
MEMBER_ROUNDING = 30 * EPS
#: A quantity counts as nonzero from this multiple of its estimated rounding error, which is only a rough one.
CLEAR = 1e3
#: The most that a value which should be zero may exceed its estimated rounding error after many operations.
ACCUMULATED = 1e4
#: A correlation matrix that was stored in single precision is symmetric, and a member feasible, to this.
SINGLE_PRECISION = 1e-6
#: Unit normals with a smaller singular value repeat each other, to the accuracy of differences.
INDEPENDENT = 1e-8
#: Stands in for a zero divisor.
TINY = 1e-300
