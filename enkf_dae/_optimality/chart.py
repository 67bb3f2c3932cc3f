"""The directions in which a point may be probed: those that keep its linear equalities and its fixed unknowns."""

import numpy as np
from scipy import linalg, sparse

from .._basics import CLEAR, EPS, INDEPENDENT, ROUNDING, Array
from .._basics.algebra import unit_rows
from .._constraints.declared import Linear
from .._problem.problem import Problem
from .._space.box import Box, fixed_unknowns
from .._space.frame import typical_spread

#: Each sweep halves the logarithm of an imbalance between the units of the unknowns, so this many remove any.
_EQUILIBRATIONS = 8


class Chart:
    """Coordinates around the point u. They are the changes of those unknowns that the others follow.

    Attributes
    ----------
    index : (n,) array
        Those unknowns.
    basis : (n, d) array
        The move of all unknowns for a unit change of each.
    guess : (n,) array
        A first guess of a sizeable change in each, from which the lengths of differences are found.
    """

    def __init__(self, problem: Problem, u: Array, start: Array, span: Array | None = None) -> None:
        """`start` (J, d) are feasible members. With a `span` (r, d), only its directions count."""
        self.u, self._inside, guess = u, start.mean(axis=0), typical_spread(start)
        self.box = (
            Box(*np.outer([-np.inf, np.inf], np.ones(len(u))))
            if problem.bounds is None
            else problem.bounds.sized(len(u))
        )
        gaps = np.minimum(u - self.box.lower, self.box.upper - u)
        liking = np.clip(gaps / np.maximum(guess, np.abs(u)), INDEPENDENT, 1.0)
        if span is None:
            self.index, self.basis = _null_space(problem, liking, ~fixed_unknowns(problem.bounds, len(u)))
        else:
            self.index = linalg.qr(span / guess / liking, mode="r", pivoting=True)[1][: len(span)]
            self.basis = np.linalg.solve(span[:, self.index], span)
        self.guess = guess[self.index]

    def room(self, move: Array) -> tuple[float, float]:
        """Return how many times a move (n,) fits within the bounds, forwards and backwards."""
        step = move @ self.basis
        moved = np.flatnonzero(step)
        ends = np.sort((np.array(self.box)[:, moved] - self.u[moved]) / step[moved], axis=0)
        return max(ends[1].min(initial=np.inf), 0.0), max(-ends[0].max(initial=-np.inf), 0.0)

    def freed(self, move: Array) -> Array:
        """Return the move; or, if the bounds leave it no room either way, one that is tilted inwards."""
        if max(self.room(move)) > ROUNDING:
            return move
        step, inwards = move @ self.basis, self._inside - self.u
        slack = np.minimum(self._inside - self.box.lower, self.box.upper - self._inside)
        share = (slack[step != 0] / np.abs(step[step != 0])).min(initial=np.inf)
        return move + inwards[self.index] / share if 0 < share < np.inf else move

    def points(self, moves: Array) -> Array:
        return self.box.clip(self.u + moves @ self.basis)


def _null_space(problem: Problem, liking: Array, free: np.ndarray) -> tuple[np.ndarray, Array]:
    """Choose the unknowns that follow, as far as possible by their `liking`. Return the others, and the basis."""
    planes = [c.A.toarray() if sparse.issparse(c.A) else c.A for c in problem.constraints if isinstance(c, Linear)]
    rows = np.vstack([np.zeros((0, len(free))), *planes]) * free
    scales = np.ones(len(free))
    for _ in range(_EQUILIBRATIONS):
        sizes = np.abs(unit_rows(rows * scales)).max(axis=0, initial=0.0)
        scales /= np.sqrt(np.where(sizes > 0, sizes, 1.0))
    across = linalg.orth(unit_rows(rows * scales).T, rcond=CLEAR * EPS).T if rows.any() else rows[:0]
    following = linalg.qr(across * liking, mode="r", pivoting=True)[1][: len(across)] if len(across) else []
    index = np.setdiff1d(np.flatnonzero(free), following)
    basis = np.eye(len(free))[index]
    if len(across):
        shares = -np.linalg.solve(across[:, following], across[:, index]).T
        basis[:, following] = np.where(np.abs(shares) > ROUNDING, shares, 0.0) * scales[following] / scales[index, None]
    return index, basis
