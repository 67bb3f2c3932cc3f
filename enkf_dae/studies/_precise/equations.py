"""The flow for a matrix model under linear and quadratic equalities, in python-flint's numbers.

It is written from the paper, and shares no formula with `_flow`. Only the midpoints of flint's balls are used.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._basics import Array


class Gaussian(NamedTuple):
    """The term ``½ ‖matrix u - mean‖²``, weighted by the inverse of `cov`, or of the squares of `std`."""

    matrix: Any
    mean: Array
    std: Array
    cov: Array | None


class Row(NamedTuple):
    """The constraint whose gradient is ``u A + b``. A is None for a plane."""

    A: Any
    b: Array


class Statement(NamedTuple):
    """A flow in doubles, which are taken as exact. Each of the `rows` has a multiplier."""

    terms: list[Gaussian]
    rows: list[Row]
    start: Array
    inflation: float
    inflation_std: Array | None

    @property
    def width(self) -> int:
        """The coordinates of a member: its weights on the initial members, if those are fewer than the unknowns."""
        return min(self.start.shape) if self.inflation_std is None else self.start.shape[1]


class Equations:
    """``x' = -(∇Φ + Σ λ_k ∇A_k) M`` with ``∇A_k · x' = 0``, for the members ``x @ basis``, at flint's precision."""

    def __init__(self, flint: Any, statement: Statement) -> None:
        self._flint, (count, size) = flint, statement.start.shape
        is_reduced = statement.width < size
        self.start = self._exact(np.eye(count) if is_reduced else statement.start)
        self._basis = basis = self._exact(statement.start if is_reduced else np.eye(size))
        ones = self._exact(np.ones((count, 1)))
        self._centring = self._exact(np.eye(count)) - ones * ones.transpose() / count
        self._hessian, pull = flint.arb_mat(statement.width, statement.width), flint.arb_mat(1, statement.width)
        for term in statement.terms:
            images = basis.transpose() if term.matrix is None else self._exact(term.matrix) * basis.transpose()
            weighted = self._weighted(term, images)
            self._hessian += images.transpose() * weighted
            pull += self._exact(term.mean[None]) * weighted
        self._pull = ones * pull
        self._rows = [
            (
                None if A is None else basis * self._exact(A) * basis.transpose(),
                ones * (self._exact(b[None]) * basis.transpose()),
            )
            for A, b in statement.rows
        ]
        shape = None if statement.inflation_std is None else self._exact(np.diag(statement.inflation_std))
        self._inflation = (self._covariance(self.start) if shape is None else shape * shape) * statement.inflation

    def velocity(self, x: Any) -> tuple[Any, list[list[Any]]]:
        """Return x', and the multipliers of each member."""
        flint, count = self._flint, x.nrows()
        metric, descent = self._covariance(x) + self._inflation, self._pull - x * self._hessian
        normals = [slope if bend is None else x * bend + slope for bend, slope in self._rows]
        across = [(normal * metric).transpose() for normal in normals]
        schur, excess = [[normal * one for one in across] for normal in normals], [descent * one for one in across]
        multipliers = []
        for j in range(count):
            if len(normals) > 1:
                matrix = flint.arb_mat([[entry[j, j].mid() for entry in row] for row in schur])
                found = matrix.solve(flint.arb_mat([[one[j, j]] for one in excess]), algorithm="approx")
                multipliers.append(found.entries())
            else:
                multipliers.append([one[j, j].mid() / schur[0][0][j, j].mid() for one in excess])
        for k, normal in enumerate(normals):
            diagonal = flint.arb_mat(count, count)
            for j, own in enumerate(multipliers):
                diagonal[j, j] = own[k]
            descent -= diagonal * normal
        return (descent * metric).mid(), multipliers

    def members(self, x: Any) -> Any:
        return (x * self._basis).mid()

    def _covariance(self, x: Any) -> Any:
        deviations = self._centring * x
        return deviations.transpose() * deviations / x.nrows()

    def _weighted(self, term: Gaussian, images: Any) -> Any:
        if term.cov is not None:
            cov = self._exact(term.cov)
            return ((cov + cov.transpose()) / 2).solve(images, algorithm="approx")
        rows = zip(images.tolist(), map(self._flint.arb, term.std.tolist()), strict=True)
        return self._flint.arb_mat([[entry / (std * std) for entry in row] for row, std in rows])

    def _exact(self, array: Any) -> Any:
        return self._flint.arb_mat((array.toarray() if sparse.issparse(array) else array).tolist())
