"""A Gaussian covariance, for the noise or the prior, applied as a whitening map."""

from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..._basics import EPS, SINGLE_PRECISION, Array, checks
from ..._basics.intake import Axis, read

#: The rounding error that each entry adds to a pivot of Cholesky's method.
_PIVOT_ROUNDING = 10 * EPS
#: Up to this size a sparse covariance is faster as a dense one.
_SMALL = 2000
_ZERO_CURE = " To impose a value exactly, make it a constraint."


class Whitener:
    """Multiplies rows by the inverse Cholesky factor of a covariance.

    Attributes
    ----------
    std : (size,) array
        The standard deviations.
    factor : (size, size) array, sparse matrix or None
        The lower Cholesky factor of the correlation matrix, or None for independent entries. A sparse one is that of
        the entries in another order, which keeps it sparse.
    cov : (size, size) array or None
        A small covariance as it was given, for arithmetic in more digits than the factor has.
    """

    def __init__(self, std: Any, cov: Any, size: int, name: str, along: Axis) -> None:
        if (std is None) == (cov is None):
            raise ValueError(f"Give exactly one of {name}_std (scalar or vector) and {name}_cov (matrix).")
        self.factor: Any = None
        self._order: Any = slice(None)
        self.cov: Any = None
        if cov is None:
            self.std = checks.positive_vector(std, f"{name}_std", size, _ZERO_CURE, along)
        elif sparse.issparse(cov) and cov.shape == (size, size) and size > _SMALL:
            self.std, self.factor, self._order = _factorize_sparse(cov, f"{name}_cov")
        else:
            self.std, self.factor, given = _factorize(cov, size, name, along)
            self.cov = given if size <= _SMALL else None

    @property
    def is_uniform(self) -> bool:
        """Whether the covariance is a multiple of the identity."""
        return self.factor is None and bool((self.std == self.std[0]).all())

    def __call__(self, rows: Array) -> Array:
        """Whiten along the last axis."""
        scaled = rows / self.std
        if self.factor is None:
            return scaled
        columns = scaled.reshape(-1, len(self.std)).T
        if sparse.issparse(self.factor):
            solved = sparse.linalg.spsolve_triangular(self.factor, columns[self._order])
        else:
            solved = linalg.solve_triangular(self.factor, columns, lower=True, check_finite=False)
        return solved.T.reshape(rows.shape)

    def colour(self, rows: Array) -> Array:
        """Undo the whitening of a matrix's rows, so that standard normals become draws."""
        mixed = rows.copy()
        if self.factor is not None:
            mixed[:, self._order] = (self.factor @ rows.T).T
        return mixed * self.std

    def transposed(self, rows: Array) -> Array:
        """Apply the transpose of `colour`. The two together multiply by the covariance."""
        scaled = rows * self.std
        return scaled if self.factor is None else np.asarray((self.factor.T @ scaled[:, self._order].T).T)

    def scaled(self, factor: float) -> "Whitener":
        """Return that of `factor` times the standard deviations."""
        other = copy(self)
        other.std, other.cov = factor * self.std, None
        return other

    def precision(self, rows: Array) -> Array:
        """Multiply each row of a matrix by the inverse covariance."""
        scaled = rows / self.std
        if sparse.issparse(self.factor):
            scaled[:, self._order] = sparse.linalg.spsolve_triangular(self.factor.T, self(rows).T, lower=False).T
        elif self.factor is not None:
            scaled = linalg.cho_solve((self.factor, True), scaled.T).T
        return scaled / self.std


@dataclass(frozen=True)
class Weights:
    """The noise, and the Tikhonov prior with its mean, if there is one."""

    observation_noise: Whitener
    prior: tuple[Array, Whitener] | None


def _factorize(value: Any, size: int, prefix: str, along: Axis) -> tuple[Array, Array, Array]:
    """Split a covariance into deviations and a correlation factor, so that units cannot hide a fault."""
    name = f"{prefix}_cov"
    cov = value if sparse.issparse(value) else read(value, name)
    cov = checks.finite_array(cov, name, [along, along]) if cov.shape == (size, size) else cov
    if cov.shape != (size, size):
        raise ValueError(
            f"{name} must have shape ({size}, {size}), but has shape {cov.shape}. "
            f"For independent entries, pass standard deviations as {prefix}_std."
        )
    cov = np.asarray(cov)
    std = _deviations(cov, name)
    factor, failed_at = linalg.lapack.dpotrf(_symmetric(cov / std / std[:, None], name), lower=True, clean=True)
    if failed_at or np.diag(factor).min() ** 2 < _PIVOT_ROUNDING * size:
        raise _indefinite(name)
    return std, factor, cov


def _factorize_sparse(value: Any, name: str) -> tuple[Array, Any, Any]:
    """Return the order of the factor too. Without pivoting, the LU factors of a symmetric matrix are L and D Lᵀ."""
    cov = checks.matrix(value, name)
    std = _deviations(cov, name)
    if cov.count_nonzero() == len(std):
        return std, None, slice(None)
    scaling = sparse.diags_array(1 / std)
    correlation = sparse.csc_array(_symmetric(scaling @ cov @ scaling, name))
    try:
        found = sparse.linalg.splu(correlation, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        raise _indefinite(name) from None
    pivots = found.U.diagonal()
    if (found.perm_r != found.perm_c).any() or pivots.min() < _PIVOT_ROUNDING * np.diff(found.U.indptr).max():
        raise _indefinite(name)
    return std, sparse.csc_array(found.L @ sparse.diags_array(np.sqrt(pivots))), np.argsort(found.perm_r)


def _deviations(cov: Any, name: str) -> Array:
    variances = cov.diagonal()
    for k in np.flatnonzero(variances <= 0)[:1]:
        raise ValueError(f"{name} is not positive definite: {name}[{k}, {k}] is {variances[k]:g}.{_ZERO_CURE}")
    return np.sqrt(variances)


def _symmetric(correlation: Any, name: str) -> Any:
    if abs(correlation - correlation.T).max() > SINGLE_PRECISION:
        raise ValueError(f"{name} is not symmetric; pass the covariance itself, not a factor of it.")
    return (correlation + correlation.T) / 2


def _indefinite(name: str) -> ValueError:
    return ValueError(
        f"{name} is not positive definite. Remove entries that depend on the others, "
        "or add a small variance to its diagonal."
    )
