"""The factor ``N_j Eᵀ`` of each ``S_j`` at any state, feasible or not, and the part that each row plays."""

import numpy as np

from ... import Problem
from ..._basics import CLEAR, EPS, Array, BadValue
from .._core import constraint_slopes, typical_spread

#: A collapsed ensemble has too little spread to set difference steps by, so this share of its size does.
_LEAST_UNIT = 1e-6
#: The relative error allowed for truncation in a gradient from differences.
_TRUNCATION = 1e-10
ACTIVE, REDUNDANT, BY_ITSELF, NO_GRADIENT = "active", "redundant", "holds by itself", "no gradient"


class Factor:
    """``B_j`` with ``B_j B_jᵀ = S_j``. Unknowns are measured in units that follow `initial`.

    Attributes
    ----------
    units : (d,) array
    values : (J, m) array
    normals : (J, m, d) array
    root : (k, d) array
        ``rootᵀ root = M``.
    across : (J, m, k) array
        ``B_j``.
    noise, normal_noise : (m,) array
        The rounding error in a row of `across` and of `normals`.
    """

    def __init__(self, problem: Problem, members: Array, initial: Array, root: Array) -> None:
        size = np.maximum(np.abs(members).max(axis=0), np.abs(initial).max(axis=0))
        units = np.maximum(typical_spread(initial), _LEAST_UNIT * size)
        self.units = units
        try:
            self.stack, self.values, self.normals, steps = constraint_slopes(problem, members, units)
        except BadValue as error:
            raise ValueError(f"S = N C Nᵀ cannot be evaluated: {error}.") from None
        self.root = root / units
        self.across = self.normals @ self.root.T
        self._sizes = size / units + 1
        terms = (np.abs(self.normals) @ self._sizes).max(axis=0)
        lengths = np.linalg.norm(self.normals, axis=2).max(axis=0)
        blur = EPS * terms * np.linalg.norm(1 / steps) + _TRUNCATION * lengths
        self.normal_noise = np.where(terms > 0, EPS * lengths + self.stack.differenced * blur, 1.0)
        self._spread = float(np.linalg.norm(self.root))
        self.noise = np.where(terms > 0, EPS * terms + self.normal_noise * self._spread, 1.0)

    @property
    def span_rank(self) -> int:
        """The number of directions in which the covariance stands clear of rounding."""
        return int(ranks(self.root / (EPS * np.linalg.norm(self._sizes))))

    def clear(self, rows: np.ndarray) -> Array:
        """Return some rows of each ``B_j``, in units of their rounding error."""
        return self.across[:, rows] / self.noise[rows, None]

    def clear_normals(self, rows: np.ndarray) -> Array:
        """Return some rows of each ``N_j``, in units of their rounding error."""
        return self.normals[:, rows] / self.normal_noise[rows, None]

    def roles(self) -> np.ndarray:
        """Name the part that each row plays. Of rows that depend on each other, the first is kept."""
        roles = np.full(self.stack.count, REDUNDANT, dtype=object)
        every = np.arange(self.stack.count)
        roles[~_stands_out(self.clear_normals(every))] = NO_GRADIENT
        rows = _independent(self.clear_normals(every))
        roles[rows[~_stands_out(self.clear(rows))]] = BY_ITSELF
        active = rows[_independent(self.clear(rows))]
        for row in np.setdiff1d(rows[~self.stack.linear[rows]], active):
            if self._hidden_by_collapse(active, row):
                active = np.append(active, row)
        roles[active] = ACTIVE
        return roles

    def _hidden_by_collapse(self, active: np.ndarray, row: int) -> bool:
        """Tell whether a row that adds nothing to the rank of S is curved along the ensemble all the same.

        Its curvature shows in ``(N_j - mean N) Eᵀ``, which keeps its relative accuracy long after
        ``N_j Eᵀ`` has sunk into the rounding error of the members.
        """
        relative_noise = self.normal_noise[row] / np.linalg.norm(self.normals[:, row], axis=1).max()
        if self._spread <= CLEAR * relative_noise * np.linalg.norm(self._sizes):
            return True
        rows = np.append(active, row)
        change = self.normals[:, rows] - self.normals[:, rows].mean(axis=0)
        bends = (change @ self.root.T).transpose(1, 0, 2).reshape(len(rows), -1) / np.sqrt(len(change))
        noise = self.normal_noise[rows] * self._spread + EPS * (np.abs(change) @ self._sizes).max(axis=0)
        curved = ranks(bends / noise[:, None]) == len(rows)
        return bool(curved and ranks(bends / (CLEAR * self.noise[rows, None])) < len(rows))


def singular_values(matrices: Array) -> Array:
    """Return one singular value for each row of (..., m, n), largest first, with zeros if m > n."""
    values = np.zeros(matrices.shape[:-1])
    if matrices.size:
        values[..., : min(matrices.shape[-2:])] = np.linalg.svd(matrices, compute_uv=False)
    return values


def ranks(clear: Array) -> np.ndarray:
    """Return the ranks of matrices that are given in units of their rounding error."""
    # Rows of pure rounding error, such as those of linear constraints, would only cost time.
    rows = _stands_out(clear.reshape(-1, *clear.shape[-2:])) if clear.size else slice(None)
    return np.asarray((singular_values(clear[..., rows, :]) > CLEAR).sum(axis=-1))


def _stands_out(clear: Array) -> np.ndarray:
    return np.asarray(np.linalg.norm(clear, axis=2).max(axis=0) > CLEAR)


def _independent(clear: Array) -> np.ndarray:
    """Return the earliest rows that give the member of highest rank that rank."""
    found = ranks(clear)
    best, candidates = clear[np.argmax(found)], np.flatnonzero(_stands_out(clear))
    if found.max() == len(candidates):
        return candidates
    kept: list[int] = []
    for row in candidates:
        if ranks(best[[*kept, row]]) > len(kept):
            kept.append(int(row))
    return np.array(kept, int)
