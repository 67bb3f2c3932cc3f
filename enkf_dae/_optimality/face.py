"""The Gauss-Newton step within the constraints that hold a point, and how well the slopes determine it."""

import numpy as np

from .._basics import CLEAR, EPS, INDEPENDENT, SINGLE_PRECISION, TINY, Array
from .rows import ChartRows
from .stencils import VISIBLE, Slopes

#: A slope counts from this multiple of its error, which is only a rough estimate.
_RESOLVED = 4.0


class Face:
    """The directions that keep the `holding` rows, on the principal axes of the fit.

    All is in natural units: those of `Neighbourhood`.

    Attributes
    ----------
    axes : (t, n) array
        Orthonormal directions.
    gains, errors, pulls : (t,) arrays
        The norm of the residual's derivative along each, its error, and the residual's part along that derivative.
    seen : (t,) array
        Whether a gain stands clear of its error.
    images : (K, t) array
        Those derivatives, at unit length.
    """

    def __init__(self, residual: Array, slopes: Slopes, rows: ChartRows, units: Array, holding: np.ndarray) -> None:
        self.holding, self._residual = holding, residual
        self._matrix, self._blur = slopes.matrix * units, slopes.blur * units[:, None]
        normals, tilts = rows.normals[holding] * units, rows.errors[holding] * units
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        left, sizes, right = np.linalg.svd(normals / lengths)
        rank = int((sizes > min(max(INDEPENDENT, _RESOLVED * np.linalg.norm(tilts / lengths)), 1 / 2)).sum())
        #: The least move (n, rows) for a unit change in each row.
        self._inverse = (right[:rank].T / sizes[:rank]) @ left[:, :rank].T / lengths.T
        along = self._matrix @ right[rank:].T
        images, gains, mixing = np.linalg.svd(along, full_matrices=len(along) < along.shape[1])
        self.axes, lacking = mixing @ right[rank:], len(mixing) - len(gains)
        self.images, self.gains = np.pad(images, ((0, 0), (0, lacking))), np.pad(gains, (0, lacking))
        # An error in a normal tilts the axes, which then borrow from the slopes across the constraints.
        self._strays = np.abs(self.axes) @ tilts.T
        borrowed = self._strays @ np.linalg.norm(self._matrix @ self._inverse, axis=0)
        self.own_errors = np.linalg.norm(self.axes @ self._blur, axis=1)
        self.errors = self.own_errors + borrowed + len(units) * EPS * np.linalg.norm(self._matrix)
        self.seen = self.gains > _RESOLVED * self.errors
        self.pulls = residual @ self.images * self.seen
        values = rows.values[holding]
        self._gaps = np.sign(values) * np.maximum(np.abs(values) - CLEAR * rows.rounding[holding], 0.0)

    def multipliers(self, limit: float = 0.0) -> tuple[Array, Array]:
        """Return those of the rows, and their errors, once the parts of the step within a `limit` are taken."""
        residual = self._residual - self.images @ np.where(np.abs(self.pulls) <= limit, self.pulls, 0.0)
        # A row that the point only touches is no part of the answer, whichever way rounding falls.
        errors = np.linalg.norm(self._inverse.T @ self._blur, axis=1)
        errors = (errors + SINGLE_PRECISION * np.linalg.norm(self._matrix @ self._inverse, axis=0)) * np.linalg.norm(
            residual
        )
        return -residual @ self._matrix @ self._inverse, errors

    def firm_multipliers(self) -> Array:
        """Return those that stand clear of the gradient that is left, which can pass for one. Others are zero."""
        multipliers, left = self.multipliers()[0], np.linalg.norm(self.pulls * self.gains)
        return np.where(np.abs(multipliers) > VISIBLE * left * np.linalg.norm(self._inverse, axis=0), multipliers, 0.0)

    def gain_across(self) -> float:
        """Return by how much χ² would change if the rows were met exactly."""
        onto = self._matrix @ (self._inverse @ self._gaps)
        return float(onto @ onto + 2 * np.abs(self.multipliers()[0] * self._gaps).sum())

    def doubts(self, error: float) -> Array:
        """Return the error (t,) in each of the `pulls`, for a residual whose own has this norm."""
        typical = np.linalg.norm(self._residual) * self.own_errors / np.sqrt(len(self._residual))
        in_gradient = typical + self._strays @ np.abs(self.multipliers()[0])
        return self.seen * np.hypot(error / np.sqrt(len(self._residual)), in_gradient / (self.gains + TINY))
