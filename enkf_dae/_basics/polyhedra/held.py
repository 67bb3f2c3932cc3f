"""The multipliers with which some of each member's rows hold as equalities."""

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dposv

from ..._kernels import kernel
from ..algebra import solve_each
from ..checks import Array
from .normals import RIDGE, Normals, Selection

#: One Gram matrix of all rows pays up to this many entries for each row that is held.
_GRAM_REUSE = 500


class HeldRows:
    """Solves ``B Bᵀ multipliers = excess`` in any choice of the rows B."""

    def __init__(self, normals: Normals) -> None:
        self.normals, self._shares_gram = normals, False

    def multipliers(self, members: np.ndarray, excess: Array, held: np.ndarray) -> Array:
        """Return those of some members, given their `excess` and which rows are `held`. The other rows get zero."""
        normals = self.normals.of(members)
        self._shares_gram |= held.shape[1] ** 2 < np.count_nonzero(held) * _GRAM_REUSE
        if not self._shares_gram:
            return _from_own_grams(normals, excess, held)
        own = self._gram[None, :1]
        if normals.own.size:
            own = np.concatenate([normals.own @ normals.own.mT, normals.own @ normals.shared.T], axis=2)
            np.einsum("jkk->jk", own[:, :, : own.shape[1]])[:] *= 1 + RIDGE
        return held_solution(self._gram, own, excess, held.astype(float))

    @cached_property
    def _gram(self) -> Array:
        """That of the shared rows, after zeros in the place of the members' own."""
        (_, count, size), shared = self.normals.own.shape, self.normals.shared
        rows = np.vstack([np.zeros((count, size)), shared]) if count else shared
        gram = rows @ rows.T
        np.einsum("kk->k", gram)[:] *= 1 + RIDGE
        return gram


def _from_own_grams(normals: Normals, excess: Array, held: np.ndarray) -> Array:
    selection = Selection(held)
    rows = selection.rows(normals)
    if not rows.size:
        return np.zeros(excess.shape)
    return selection.scatter(solve_each(selection.gram(rows, rows), selection.gather(excess)))


@kernel
def held_solution(gram: Array, own: Array, right: Array, held: Array) -> Array:
    """Solve each member's system in the rows and columns where `held` (J, s) is not zero; NaN if it is not definite.

    The matrix is the upper triangle of `gram` (s, s), but its first rows are the member's `own` (J or 1, q, s).
    """
    solutions, gram = np.zeros(right.shape), gram.copy()
    for j in np.flatnonzero(held.any(axis=1)):
        gram[: own.shape[1]], index = own[j % len(own)], held[j].nonzero()[0]
        _, solution, failed = dposv(gram.take(index, 0).take(index, 1).T, right[j, index], lower=True, overwrite_a=True)
        solutions[j, index] = np.nan if failed else solution
    return solutions
