"""The gradients of many rows at every member, and the few among them that act on each."""

from typing import Any, NamedTuple

import numpy as np

from ..algebra import along, apply_each, combine
from ..checks import Array
from ..rounding import EPS

#: Added to the diagonal of a Gram matrix, in proportion, so that rows which repeat do not make it singular.
RIDGE = 8 * EPS


def joined(own: Array, shared: Array) -> Array:
    """Return the columns of the members' own rows and then those of the shared ones, without a needless copy."""
    return np.concatenate([own, shared], axis=1) if own.size else shared


class Normals(NamedTuple):
    """Rows that each member has for itself (J, q, n), followed by rows that all share (s, n)."""

    own: Array
    shared: Array

    def along(self, v: Array) -> Array:
        """Return ``W_j v_j`` (J, q + s)."""
        return joined(along(self.own, v), v @ self.shared.T)

    def combine(self, weights: Array) -> Array:
        """Return ``W_jᵀ w_j`` (J, n)."""
        count = self.own.shape[1]
        total = weights[:, count:] @ self.shared
        return total + combine(weights[:, :count], self.own) if count else total

    def of(self, members: Any) -> "Normals":
        return Normals(self.own[members], self.shared)

    def times(self, matrix: Array) -> "Normals":
        """Multiply the rows by a matrix (n, p), or by one for each member (J, n, p)."""
        if matrix.ndim == 2:
            return Normals(self.own @ matrix, self.shared @ matrix)
        return Normals(apply_each(self.dense(), matrix), np.zeros((0, matrix.shape[2])))

    def lengths(self) -> Array:
        """Return the rows' lengths (J, q + s), or one in the place of zero."""
        own, shared = (np.sqrt(np.where((squares := np.vecdot(rows, rows)) > 0, squares, 1.0)) for rows in self)
        return joined(own, np.broadcast_to(shared, (len(own), len(shared))))

    def dense(self) -> Array:
        """Return all the rows of each member (J, q + s, n)."""
        return np.concatenate([self.own, np.broadcast_to(self.shared, (len(self.own), *self.shared.shape))], axis=1)


class Selection:
    """Some rows of each member, packed into k slots. A slot that a member does not need holds zero."""

    def __init__(self, chosen: np.ndarray) -> None:
        """`chosen` (J, rows) says which."""
        counts = chosen.sum(axis=1)
        self._chosen, self._used = chosen, np.arange(counts.max(initial=0)) < counts[:, None]

    def gather(self, values: Array) -> Array:
        """Pack values (J, rows) into (J, k)."""
        slots = np.zeros(self._used.shape)
        slots[self._used] = values[self._chosen]
        return slots

    def scatter(self, slots: Array) -> Array:
        """Unpack them, with zero for the other rows."""
        values = np.zeros(self._chosen.shape)
        values[self._chosen] = slots[self._used]
        return values

    def rows(self, normals: Normals) -> Array:
        """Return the chosen normals (J, k, n)."""
        count, size = normals.own.shape[1:]
        members, rows = np.nonzero(self._chosen)
        table = np.vstack([np.zeros(size), normals.shared, normals.own.reshape(-1, size)])
        index = np.zeros(self._used.shape, int)
        index[self._used] = 1 + np.where(rows < count, len(normals.shared) + members * count + rows, rows - count)
        return table[index]

    def gram(self, left: Array, right: Array) -> Array:
        """Return the products (J, k, k) of chosen rows, with a one on the diagonal for a slot that is zero."""
        product = left @ right.mT
        diagonal = np.einsum("jkk->jk", product)
        diagonal[:] = np.where(diagonal != 0, diagonal * (1 + RIDGE), 1.0)
        return product
