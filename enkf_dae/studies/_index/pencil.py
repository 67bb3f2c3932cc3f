"""The rank test: how often the algebraic equations of ``E z' + A z = q`` must be differentiated."""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from ..._basics import EPS, Array

#: A singular value is zero up to its rounding error, is not from this many times that, and is in doubt between.
_CLEAR = 100.0
#: Each sweep halves the logarithm of an imbalance, so this many suffice.
_SWEEPS = 30
#: They end early within this of one, which no longer affects a rank.
_BALANCED = 1e-2
#: The rounding error of a singular value of a balanced matrix, for each square root of its size.
_NOISE = 10 * EPS
#: A shift that picks one of the scalings that give the same matrices, and is too small to bias it.
_SHIFT = 1e-8


@dataclass
class RankTest:
    """The index, or None with a `reason`.

    Attributes
    ----------
    ranks : list of int
        The rank of the coefficient of z' after no differentiation, after one, and so on.
    margin : float
        The smallest singular value that was taken to be nonzero, in units of its rounding error.
    """

    index: int | None = None
    reason: str | None = None
    ranks: list[int] = field(default_factory=list)
    margin: float = np.inf

    def count(self, values: Array, noise: float) -> int:
        """Return how many singular values are not zero, and note how clear that is."""
        kept = values[values > noise]
        self.margin = min(self.margin, float(kept.min(initial=np.inf) / noise))
        return len(kept)


def rank_test(mass: Array, stiffness: Array) -> RankTest:
    """Find the index of the pencil of ``mass = ∂F/∂z'`` and ``stiffness = ∂F/∂z`` by the shuffle algorithm.

    The combinations of equations that hold no derivative are replaced by their own derivatives, until
    the equations determine z'. The result does not depend on the units of equations, unknowns or time.
    """
    mass, stiffness = _balanced(mass, stiffness)
    size, test = len(mass), RankTest()
    noise = _NOISE * np.sqrt(size)
    for differentiations in range(size + 1):
        left, values, _ = linalg.svd(mass)
        rank = test.count(values, noise)
        test.ranks.append(rank)
        if test.margin < _CLEAR:
            return RankTest(None, "a rank is too close to rounding error to call", test.ranks, test.margin)
        if rank == size:
            return RankTest(differentiations, None, test.ranks, test.margin)
        noise /= values[:rank].min(initial=1.0)
        _, values, algebraic = linalg.svd(left[:, rank:].T @ stiffness, full_matrices=False)
        if test.count(values, noise) < size - rank:
            break
        noise /= values.min(initial=1.0)
        mass = np.vstack([left[:, :rank].T @ mass, algebraic])
        stiffness = np.vstack([left[:, :rank].T @ stiffness, np.zeros_like(algebraic)])
    return RankTest(None, "the equations are not independent, to working precision", test.ranks, test.margin)


def equilibrate(matrix: Array) -> tuple[Array, Array]:
    """Return scales (n, 1) and (n,) that bring the largest entry of each row and column near one."""
    sizes, rows, columns = np.abs(matrix), np.ones((len(matrix), 1)), np.ones(len(matrix))
    for _ in range(_SWEEPS):
        down, across = (np.where(top > 0, top, 1.0) ** -0.5 for top in (sizes.max(axis=1), sizes.max(axis=0)))
        if max(np.abs(down - 1).max(), np.abs(across - 1).max()) < _BALANCED:
            break
        sizes *= down[:, None] * across
        rows, columns = rows * down[:, None], columns * across
    return rows, columns


def _balanced(mass: Array, stiffness: Array) -> tuple[Array, Array]:
    """Remove the units, and then scale so that neither matrix has entries above one."""
    rows, columns, time = _units(mass, stiffness)
    mass, stiffness = rows * mass * columns, time * rows * stiffness * columns
    moving = np.abs(mass).max(axis=1) > 0
    if moving.any() and stiffness[moving].any():
        stiffness *= np.abs(mass).max() / np.abs(stiffness[moving]).max()
    rows, columns = equilibrate(np.maximum(np.abs(mass), np.abs(stiffness)))
    return rows * mass * columns, rows * stiffness * columns


def _units(mass: Array, stiffness: Array) -> tuple[Array, Array, float]:
    """Scale rows, columns and time so that the logarithms of the nonzero entries are least in the mean square."""
    size = len(mass)
    logs = [np.log(np.abs(np.where(matrix == 0, 1.0, matrix))) for matrix in (mass, stiffness)]
    timed = (stiffness != 0).astype(float)
    counts, total = timed + (mass != 0), logs[0] + logs[1]
    coupling = np.concatenate([timed.sum(axis=1), timed.sum(axis=0)])[:, None]
    spatial = np.block([[np.diag(counts.sum(axis=1)), counts], [counts.T, np.diag(counts.sum(axis=0))]])
    normal = np.block([[spatial, coupling], [coupling.T, timed.sum()]])
    right = np.concatenate([total.sum(axis=1), total.sum(axis=0), [logs[1].sum()]])
    scales = np.exp(-np.linalg.solve(normal + _SHIFT * np.eye(len(normal)), right))
    return scales[:size, None], scales[size:-1], float(scales[-1])
