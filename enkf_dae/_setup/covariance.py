"""The ensemble's covariance, and the metric through which the constraints act."""

from collections.abc import Callable
from copy import copy

import numpy as np

from .._basics import TINY, Array, BadFlow, calls
from .._basics.algebra import diagonal_of, times_each, times_square, upper_factor
from .._kernels import kernel
from .._space.span import Span

#: A factor with more rows than this for each column is worth compressing.
_TALL = 1.5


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


def inflation_size(size: float | Callable[[float], float], t: float) -> float:
    """Return ε(t)."""
    if not callable(size):
        return size
    try:
        value = calls.returned_floats(size(t), "inflation")
    except Exception as error:
        error.add_note(f"inflation raised this for t = {t:.6g}.")
        raise
    if value.size != 1:
        raise ValueError(f"inflation must return one number, but returned shape {value.shape}.")
    if not 0 <= value.item() < np.inf:
        raise BadFlow(f"inflation returned {value.item():g} for t = {t:.6g}, and must be finite and not negative")
    return float(value.item())


class Inflation:
    """The term ``ε C(0)``, or ``ε diag(std²)``, as a matrix and as a factor.

    Attributes
    ----------
    schedule : callable or None
        ε(t), if it is not constant. The other attributes are then those for ε = 1, and `at` gives the true ones.
    """

    def __init__(self, size: float | Callable[[float], float], span: Span, std: Array | None = None) -> None:
        self.schedule: Callable[[float], float] | None = size if callable(size) else None
        self.size: float = 1.0 if callable(size) else size
        self.std, self.acts, x0 = std, bool(size), span.x0
        if size:
            rows, count = (x0 - x0.mean(axis=0), len(x0)) if std is None else (std[:, None] * span.dual, 1)
            self.factor = np.sqrt(self.size / count) * upper_factor(rows)
            self.matrix = self.factor.T @ self.factor

    def __bool__(self) -> bool:
        return self.acts

    def at(self, t: float) -> "Inflation":
        if self.schedule is None:
            return self
        now, size = copy(self), inflation_size(self.schedule, t)
        now.schedule, now.size, now.factor, now.matrix = None, size, np.sqrt(size) * self.factor, size * self.matrix
        return now


class Covariance:
    """``C = EᵀE / J`` of the members x, and products with the metric M, which in the paper's flow is ``C + ε C(0)``.

    Attributes
    ----------
    mean : (r,) array
    deviations : (J, r) array
        E.
    plain, metric : (r, r) array
        C and M.
    variances : (r,) array
        The diagonal of M.
    outlasts_spread : bool
        Whether M stays when the members merge.
    is_squared : bool
        Whether M came as a matrix, so that its factor is no more accurate in thin directions.
    """

    is_squared = False
    #: The width of M over that which a distance from the constraints is measured by. A user's M has any scale.
    scale = 1.0

    def __init__(self, x: Array, inflation: Inflation) -> None:
        self.mean, self.deviations = centred(x)
        self.plain = mean_outer_product(self.deviations)
        self.inflation, self.outlasts_spread = inflation, inflation.size > 0
        self.metric = self.plain + inflation.matrix if self.outlasts_spread else self.plain
        self.variances = diagonal_of(self.metric)
        self._factor: Array | None = None

    def with_metric(self, metric: Array, factor: Array) -> "Covariance":
        other = copy(self)
        other.metric, other.variances, other._factor, other.is_squared = metric, diagonal_of(metric), factor, True
        other.outlasts_spread = bool(metric.trace() > 2 * self.plain.trace())
        size = metric.trace()
        other.scale = float(np.sqrt(size / max(self.plain.trace(), min(size, len(metric)), TINY)))
        return other

    def factor(self) -> Array:
        """Return R with ``RᵀR = M``, without squaring E."""
        if self._factor is not None:
            return self._factor
        rows = self.deviations / np.sqrt(len(self.deviations))
        rows = np.vstack([rows, self.inflation.factor]) if self.inflation else rows
        return rows if len(rows) <= _TALL * rows.shape[1] else upper_factor(rows)

    def use_factor(self) -> None:
        """Multiply through the factor from now on, which keeps thin directions accurate."""
        self._factor = self.factor()

    def times(self, rows: Array) -> Array:
        """Multiply (..., r) by M."""
        if self._factor is None or self.is_squared:
            return (times_square if rows.ndim == 2 else times_each)(rows, self.metric)
        return (rows.reshape(-1, rows.shape[-1]) @ self._factor.T @ self._factor).reshape(rows.shape)
