"""The ensemble's covariance, and the inflated one that drives the flow."""

import numpy as np

from .._basics import Array
from .._basics.algebra import diagonal_of, times_each, times_square, upper_factor
from .._kernels import kernel
from .._space.span import Span


@kernel
def centred(x: Array) -> tuple[Array, Array]:
    """Return the mean of the members, and their deviations from it."""
    mean = np.add.reduce(x) / len(x)
    return mean, x - mean


@kernel
def mean_outer_product(rows: Array) -> Array:
    result = rows.T.dot(rows)
    result *= 1 / len(rows)
    return result


class Inflation:
    """The term ``ε C(0)``, or ``ε diag(std²)``, as a matrix and as a factor."""

    def __init__(self, size: float, span: Span, std: Array | None = None) -> None:
        self.size, self.std, x0 = size, std, span.x0
        if size:
            rows, count = (x0 - x0.mean(axis=0), len(x0)) if std is None else (std[:, None] * span.dual, 1)
            self.factor = np.sqrt(size / count) * upper_factor(rows)
            self.matrix = self.factor.T @ self.factor

    def __bool__(self) -> bool:
        return self.size > 0


class Covariance:
    """``C = EᵀE / J`` of the members x, and products with ``C + ε C(0)``.

    Attributes
    ----------
    mean : (r,) array
    deviations : (J, r) array
        E.
    plain, inflated : (r, r) array
        C and ``C + ε C(0)``.
    variances : (r,) array
        The diagonal of the latter.
    """

    def __init__(self, x: Array, inflation: Inflation) -> None:
        self.mean, self.deviations = centred(x)
        self.plain = mean_outer_product(self.deviations)
        self.inflated = self.plain + inflation.matrix if inflation.size else self.plain
        self.variances = diagonal_of(self.inflated)
        self.inflation = inflation
        self._factor: Array | None = None

    def factor(self) -> Array:
        """Return R with ``RᵀR = C + ε C(0)``, without squaring E."""
        if self._factor is not None:
            return self._factor
        rows = self.deviations / np.sqrt(len(self.deviations))
        return upper_factor(np.vstack([rows, self.inflation.factor]) if self.inflation else rows)

    def use_factor(self) -> None:
        """Multiply through the factor from now on, which keeps thin directions accurate."""
        self._factor = self.factor()

    def times(self, rows: Array) -> Array:
        """Multiply (..., r) by the inflated covariance."""
        if self._factor is None:
            return (times_square if rows.ndim == 2 else times_each)(rows, self.inflated)
        return (rows.reshape(-1, rows.shape[-1]) @ self._factor.T @ self._factor).reshape(rows.shape)
