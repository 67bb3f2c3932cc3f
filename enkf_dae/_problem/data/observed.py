"""The data as they were given, and the vector of those that are fitted."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..._basics import Array, calls, checks
from ..._basics.labels import aligned, axes_of, unlabelled


class Observed:
    """Everything that has an entry for each datum is flattened by rows, and loses those of the missing data.

    Attributes
    ----------
    shape : tuple
        That of the data. A single row or column counts as a vector.
    size : int
        Their number, the missing ones included.
    kept : index
        Selects those that are fitted.
    values : (K,) array
    """

    def __init__(self, data: Any, missing: Any) -> None:
        omit = checks.choice(missing, "missing", ("raise", "omit")) == "omit"
        self._axes, masked = axes_of(data), np.ma.getmaskarray(data) if np.ma.isMaskedArray(data) else np.False_
        array = checks.as_floats(_filled(unlabelled(data)), "data")
        absent = masked | (np.isnan(array) & omit)
        for where in np.argwhere(np.atleast_1d(~np.isfinite(array) & ~absent))[:1]:
            cure = ' To leave it out, mask it, or give missing="omit".' * bool(np.isnan(np.atleast_1d(array)[*where]))
            raise ValueError(
                f"data[{', '.join(map(str, where))}] is {np.atleast_1d(array)[*where]}; remove or replace every NaN "
                f"and inf in data.{cure}"
            )
        if not array.size or absent.all():
            raise ValueError(f"data must be a non-empty array, but has shape {array.shape} and no value to fit.")
        self.shape, self.size = (array.size,) if checks.is_flat(array) else array.shape, array.size
        if self._axes is not None and len(self.shape) < len(self._axes):
            self._axes = [self._axes[int(np.argmax(array.shape))]]
        self.kept: Any = np.flatnonzero(~absent) if absent.any() else slice(None)
        self.values = array.ravel()[self.kept]
        self._plain = self._axes is None and len(self.shape) == 1 and len(self.values) == self.size

    @property
    def places(self) -> np.ndarray:
        """The index (K, ndim) in the data of each value."""
        return np.column_stack(np.unravel_index(np.arange(self.size)[self.kept], self.shape))

    def describe(self, k: int) -> str:
        """Name the k-th value for a message."""
        place = self.places[k].tolist()
        labels = [axis.labels[i] for axis, i in zip(self._axes or (), place, strict=False) if axis.labels]
        known = f" ({', '.join(map(str, labels))})" if labels and labels != place else ""
        return f"data[{', '.join(map(str, place))}]{known}"

    def output(self, value: Any) -> Array:
        """Return what the model gave for one member."""
        if self._plain:
            return calls.returned_vector(value, "forward", self.size)
        array = calls.returned_floats(self._in_order(_filled(value), "the model's output"), "forward")
        if len(self.shape) > 1 and array.shape not in (self.shape, (self.size,)):
            raise ValueError(f"forward must return the data's shape {self.shape}, but returned {self._unlike(array)}")
        return calls.returned_vector(array.ravel() if len(self.shape) > 1 else array, "forward", self.size)[self.kept]

    def needs_no_checks(self, values: list[Any]) -> bool:
        """Tell whether these are plain vectors of the right size, which is far quicker than `output` for each."""
        usual = {(np.dtype(float), (self.size,))}
        return self._plain and set(map(type, values)) == {np.ndarray} and {(v.dtype, v.shape) for v in values} == usual

    def outputs(self, value: Any, count: int) -> Array:
        """Return what a vectorized model gave for `count` members."""
        if not self._plain:
            axes = None if self._axes is None or np.ndim(value) == 1 else [None, *self._axes]
            value = calls.returned_floats(aligned(_filled(value), axes, "the model's output"), "forward")
            value = value.reshape(count, -1) if value.shape == (count, *self.shape) else value
        return calls.returned_rows(value, "forward", count, self.size)[:, self.kept]

    def rows(self, matrix: Any, name: str) -> Any:
        """Put the rows of a model's matrix, or of its Jacobian, in the data's order. None is left out yet."""
        if self._axes is not None and np.ndim(matrix) == len(self._axes) + 1:
            matrix = aligned(matrix, [*self._axes, None], name)
        dense = not (sparse.issparse(matrix) or isinstance(matrix, LinearOperator))
        if dense and len(self.shape) > 1 and np.shape(matrix)[:-1] == self.shape:
            return np.reshape(matrix, (self.size, -1))
        return matrix

    def spread_out(self, weights: Array) -> Array:
        """Return weights (n, K) with zeros for the missing data."""
        every = np.zeros((len(weights), self.size))
        every[:, self.kept] = weights
        return every

    def noise_std(self, value: Any) -> Any:
        if value is None or self._plain:
            return value
        array = checks.as_floats(self._in_order(_filled(value), "noise_std"), "noise_std")
        if array.size == 1:
            return array.item()
        if not (checks.is_flat(array) and array.size == self.size):
            if len(self.shape) == 1 or not _broadcasts(array.shape, self.shape):
                raise ValueError(f"noise_std must be a scalar or fit the shape {self.shape}, not {self._unlike(array)}")
            array = np.broadcast_to(array, self.shape)
        std = array.ravel()[self.kept]
        for k in np.flatnonzero(~((std > 0) & (std < np.inf)))[:1]:
            raise ValueError(f"noise_std is {std[k]:g} for {self.describe(k)}, but must be positive and finite.")
        return std

    def noise_cov(self, value: Any) -> Any:
        if value is None or self._plain:
            return value
        if not sparse.issparse(value):
            axes = None if self._axes is None or len(self._axes) > 1 else [self._axes[0]._replace(name=None)] * 2
            value = checks.as_floats(aligned(_filled(value), axes, "noise_cov"), "noise_cov")
            value = value.reshape(self.size, -1) if value.shape == 2 * self.shape else value
        if value.shape != (self.size, self.size):
            raise ValueError(
                f"noise_cov must have shape {(self.size, self.size)}, with a row for each datum, missing or not, but "
                f"has shape {value.shape}."
            )
        return (sparse.csr_array(value) if sparse.issparse(value) else value)[self.kept][:, self.kept]

    def _in_order(self, value: Any, name: str) -> Any:
        if len(self.shape) == 1 and np.ndim(value) == 2 and hasattr(value, "squeeze") and math.prod(value.shape) > 1:
            value = value.squeeze()
        return aligned(value, self._axes, name)

    def _unlike(self, array: Array) -> str:
        return f"shape {array.shape}." + " It looks transposed." * (array.shape[::-1] == self.shape)


def _filled(value: Any) -> Any:
    return np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else value


def _broadcasts(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    return len(shape) <= len(whole) and all(n in (1, m) for n, m in zip(shape[::-1], whole[::-1], strict=False))
