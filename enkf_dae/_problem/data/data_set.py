"""One array of data, and the other arrays that have an entry for each of its values."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..._basics import Array, calls, checks
from ..._basics.intake import Axis, Given, flattened, read, take


class DataSet:
    """Its values are flattened by rows. If they are complex, the imaginary parts follow the real ones.

    Attributes
    ----------
    title : str
        Its name in messages, such as ``data['a']``.
    shape : tuple
        A single row or column counts as a vector.
    size : int
        The number of its entries, the missing ones included.
    values, absent : (size,) arrays, or (2 size,) if it `is_complex`
    """

    def __init__(self, given: Given, title: str, omit: bool = False) -> None:
        array = np.atleast_1d(take(given, title, unit=given.unit, gaps=True, is_complex=True))
        absent = (np.isnan(array) & omit) | (False if given.mask is None else given.mask)
        for where in np.argwhere(~np.isfinite(array) & ~absent)[:1]:
            cure = ' To leave it out, mask it, or give missing="omit".' * bool(np.isnan(array[*where]))
            raise ValueError(
                f"{title}[{', '.join(map(str, where))}] is {array[*where]}; remove or replace every NaN and inf in "
                f"data.{cure}"
            )
        self.title, self.unit, self.is_complex = title, given.unit, given.is_complex
        self.shape, self.size = (array.size,) if checks.is_flat(array) else array.shape, array.size
        axes = [replace(axis, whose=title) for axis in given.axes or [Axis()] * array.ndim]
        self.axes = axes if len(axes) == len(self.shape) else [axes[int(np.argmax(array.shape))]]
        self.values, self.absent = self._stacked(array.ravel()), np.tile(absent.ravel(), 1 + self.is_complex)

    @cached_property
    def flat(self) -> Axis:
        return flattened(self.axes, self.shape)

    @property
    def places(self) -> np.ndarray:
        """The index (n, ndim) of each of `values`."""
        return np.column_stack(np.unravel_index(np.arange(len(self.values)) % self.size, self.shape))

    def describe(self, k: int) -> str:
        """Name the k-th of `values` for a message."""
        place = [int(i) for i in np.unravel_index(k % self.size, self.shape)]
        labels = [axis.labels[i] for axis, i in zip(self.axes, place, strict=True) if axis.labels]
        known = f" ({', '.join(map(str, labels))})" if labels and labels != place else ""
        part = (".real", ".imag")[k // self.size] * self.is_complex
        return f"{self.title}[{', '.join(map(str, place))}]{part}{known}"

    def output(self, given: Given, name: str) -> Array:
        """Return what the model gave for one member."""
        array = calls.returned_floats(given, name, self._along(given.ndim), **self._options)
        if len(self.shape) > 1 and array.shape not in (self.shape, (self.size,)):
            raise ValueError(f"{name} must return the data's shape {self.shape}, but returned {self._unlike(array)}")
        return self._stacked(calls.as_vector(array.ravel() if len(self.shape) > 1 else array, name, self.size))

    def change(self, value: Any, name: str) -> Array:
        """Return a change of the data."""
        given = read(value, name)
        array = take(given, name, self._along(given.ndim), power=1, **self._options)
        if array.size != self.size or not (array.shape == self.shape or checks.is_flat(array)):
            raise ValueError(f"{name} must have the shape {self.shape} of the data, not {self._unlike(array)}")
        return self._stacked(array.ravel())

    def outputs(self, given: Given, name: str, count: int, members: Axis) -> Array:
        """Return what it gave for `count` members."""
        axes = [members, *self._along(given.ndim - 1)][: given.ndim]
        array = calls.returned_floats(given, name, axes, **self._options)
        array = array.reshape(count, -1) if array.shape == (count, *self.shape) else array
        return self._stacked(calls.as_rows(array, name, count, self.size).T).T

    def rows(self, matrix: Any, name: str, unknowns: Axis, power: int) -> Any:
        """Return a model's matrix, or with a `power` of one its Jacobian. A wrong shape is left as it is."""
        if isinstance(matrix, LinearOperator):
            return _stacked_operator(matrix) if self.is_complex else matrix
        if sparse.issparse(matrix) and matrix.ndim == 2:
            return sparse.vstack([matrix.real, matrix.imag]) if self.is_complex else matrix
        given = read(matrix, name)
        axes = [*self._along(given.ndim - 1), unknowns]
        axes = axes if given.ndim > 1 else [unknowns] if self.size == 1 else [self.flat]
        array = take(given, name, axes, power=power, **self._options)
        return self._stacked(array.reshape(self.size, -1) if array.shape[:-1] == self.shape else array)

    def noise_std(self, value: Any, name: str) -> Array:
        """Return one for each of `values`. That of complex data may be complex, to give each part its own."""
        given = read(value, name)
        axes = [self.flat] if checks.is_flat(given) and given.values.size == self.size else self.axes
        array = take(given, name, axes, power=1, **self._options)
        if not (checks.is_flat(array) and array.size == self.size):
            if array.size > 1 and (len(self.shape) == 1 or not _broadcasts(array.shape, self.shape)):
                raise ValueError(
                    f"{name} must be a scalar or have {self.size} entries, or fit the shape {self.shape}, not "
                    f"{self._unlike(array)}"
                )
            array = np.broadcast_to(array.ravel() if array.size == 1 else array, self.shape)
        return self._stacked(array.ravel()) if given.is_complex else np.tile(array.ravel(), 1 + self.is_complex)

    def noise_cov(self, value: Any, name: str) -> Any:
        """That of complex data holds for each part."""
        if not sparse.issparse(value):
            given = read(value, name)
            axes = [axis.unnamed() for axis in self._along(given.ndim // 2)]
            value = take(given, name, 2 * axes if given.ndim > 1 else (), unit=self.unit, power=2, gaps=True)
            value = (
                value.reshape(self.size, -1) if value.shape == 2 * self.shape or value.size == 1 == self.size else value
            )
        if value.shape != (self.size, self.size):
            raise ValueError(
                f"{name} must have shape {(self.size, self.size)}, with a row for each datum, missing or not, but has "
                f"shape {value.shape}. For independent entries, pass standard deviations as noise_std."
            )
        return sparse.block_diag([value, value]) if self.is_complex else value

    @property
    def _options(self) -> dict[str, Any]:
        return {"unit": self.unit, "gaps": True, "is_complex": self.is_complex}

    def _along(self, count: int) -> Sequence[Axis]:
        """Return the axes for an array that has `count` of them along these data."""
        return self.axes if count > 1 else [self.flat]

    def _stacked(self, array: np.ndarray) -> Array:
        return np.concatenate([array.real, array.imag]) if self.is_complex else array

    def _unlike(self, array: Array) -> str:
        return f"shape {array.shape}." + " It looks transposed." * (array.shape[::-1] == self.shape)


def _stacked_operator(operator: LinearOperator) -> LinearOperator:
    def product(u: Array) -> Array:
        image = operator @ u
        return np.concatenate([image.real, image.imag])

    def transposed(w: Array) -> Array:
        real, imaginary = np.split(w, 2)
        return (operator.H @ (real + 1j * imaginary)).real

    return LinearOperator((2 * operator.shape[0], operator.shape[1]), product, transposed, product, float)


def _broadcasts(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    return len(shape) <= len(whole) and all(n in (1, m) for n, m in zip(shape[::-1], whole[::-1], strict=False))
