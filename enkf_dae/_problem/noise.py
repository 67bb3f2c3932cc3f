"""A Gaussian covariance, for the noise or the prior, applied as a whitening map."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from .._basics import checks
from .._basics.checks import Array
from .._basics.rounding import EPS, SINGLE_PRECISION

#: The rounding error that each entry adds to a pivot of Cholesky's method.
_PIVOT_NOISE = 10 * EPS
_ZERO_CURE = " To impose a value exactly, make it a constraint."


class Whitener:
    """Multiplies rows by the inverse Cholesky factor of a covariance.

    Attributes
    ----------
    std : (size,) array
        The standard deviations.
    factor : (size, size) array or None
        The lower Cholesky factor of the correlation matrix, or None for independent entries.
    """

    def __init__(self, std: Any, cov: Any, size: int, name: str) -> None:
        if (std is None) == (cov is None):
            raise ValueError(f"Give exactly one of {name}_std (scalar or vector) and {name}_cov (matrix).")
        self.factor: Array | None = None
        if cov is None:
            self.std = checks.positive_vector(std, f"{name}_std", size, _ZERO_CURE)
        else:
            self.std, self.factor = _factorize(cov, size, name)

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
        solved = linalg.solve_triangular(self.factor, columns, lower=True, check_finite=False)
        return solved.T.reshape(rows.shape)

    def precision(self, rows: Array) -> Array:
        """Multiply each row of a matrix by the inverse covariance."""
        scaled = rows / self.std
        if self.factor is not None:
            scaled = linalg.cho_solve((self.factor, True), scaled.T).T
        return scaled / self.std


@dataclass(frozen=True)
class Weights:
    """The noise, and the Tikhonov prior with its mean, if there is one."""

    noise: Whitener
    prior: tuple[Array, Whitener] | None


def _factorize(value: Any, size: int, prefix: str) -> tuple[Array, Array]:
    """Split a covariance into deviations and a correlation factor, so that units cannot hide a fault."""
    name = f"{prefix}_cov"
    cov = checks.finite_array(value, name)
    if cov.shape != (size, size):
        raise ValueError(
            f"{name} must have shape ({size}, {size}), but has shape {cov.shape}. "
            f"For independent entries, pass standard deviations as {prefix}_std."
        )
    variances = np.diag(cov)
    if (variances <= 0).any():
        k = int(np.argmax(variances <= 0))
        raise ValueError(f"{name} is not positive definite: {name}[{k}, {k}] is {cov[k, k]:g}.{_ZERO_CURE}")
    std = np.sqrt(variances)
    correlation = cov / std / std[:, None]
    if np.abs(correlation - correlation.T).max() > SINGLE_PRECISION:
        raise ValueError(f"{name} is not symmetric; pass the covariance itself, not a factor of it.")
    factor, failed_at = linalg.lapack.dpotrf((correlation + correlation.T) / 2, lower=True, clean=True)
    if failed_at or np.diag(factor).min() ** 2 < _PIVOT_NOISE * size:
        raise ValueError(
            f"{name} is not positive definite. Remove entries that depend on the others, "
            "or add a small variance to its diagonal."
        )
    return std, factor
