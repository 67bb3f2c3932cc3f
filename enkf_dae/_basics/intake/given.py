"""Take apart whatever a user gives for an array, without importing the library that it comes from."""

from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from . import units
from .axes import KEYS, Axis, aligned

_REAL = {float, int, np.float64}
_BARE = _REAL | {bool, complex, np.float32, np.int64, np.complex128}


@dataclass(frozen=True)
class Given:
    """An array's entries, and all else that came with them.

    Attributes
    ----------
    values : array
        Of any type, and perhaps the user's own memory.
    axes : tuple of Axis, or None
    unit : quantity or None
    mask : array or None
        True for the entries that are masked.
    """

    values: np.ndarray
    axes: tuple[Axis, ...] | None = None
    unit: Any = None
    mask: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def ndim(self) -> int:
        return self.values.ndim

    @property
    def is_complex(self) -> bool:
        return self.values.dtype.kind == "c"

    def masked(self, mask: np.ndarray) -> "Given":
        """Return it with these entries masked too."""
        return replace(self, mask=mask if self.mask is None else mask | self.mask) if mask.any() else self

    def slices(self, axis: int) -> list["Given"]:
        """Return its parts along one axis."""
        axes = None if self.axes is None else self.axes[:axis] + self.axes[axis + 1 :]

        def part(array: Any, index: int) -> Any:
            return None if array is None else np.asarray(array.take(index, axis))

        return [Given(part(self.values, i), axes, self.unit, part(self.mask, i)) for i in range(self.shape[axis])]


def read(value: Any, name: str, none: float = np.nan) -> Given:
    """Return what `value` holds, at any depth. An entry that is None stands for `none`."""
    if type(value) in _BARE or (type(value) is np.ndarray and value.dtype != object):
        return Given(np.asarray(value))
    if isinstance(value, Given):
        return value
    if value is None:
        raise TypeError(f"{name} is None; it must be an array of real numbers.")
    if sparse.issparse(value):
        return Given(value.toarray())
    if is_sequence(value):
        return _stacked(value, name, none)
    if isinstance(value, Mapping):
        return _keyed(value, name, none)
    if (axes := _axes_of(value, name)) is not None:
        return replace(read(_unlabelled(value, none), name, none), axes=axes)
    mask = getattr(value, "mask", None) if hasattr(value, "filled") else None
    if (quantity := units.split(value)) is not None:
        given = replace(read(quantity[0], name, none), unit=quantity[1])
    else:
        given = _plain(value, name, none) if mask is None else read(_unmasked(value), name, none)
    return given if mask is None or given.values.dtype.names else given.masked(np.broadcast_to(mask, given.shape))


def is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | deque)


def entries(value: Any) -> int:
    """Count the numbers in a value, which may be ragged."""
    if value is None:
        return 0
    if is_sequence(value) or isinstance(value, Mapping):
        return sum(map(entries, value.values() if isinstance(value, Mapping) else value))
    return read(value, "The value").values.size


def detached(value: Any) -> Any:
    """Return a copy that shares no memory with a function's value, which a simulator may hand out on every call."""
    if (type(value) is np.ndarray and value.dtype != object) or sparse.issparse(value):
        return value.copy()
    if type(value) in _BARE:
        return np.asarray(value)
    if isinstance(value, Mapping):
        return {key: detached(item) for key, item in value.items()}
    if is_sequence(value):
        return np.array(value) if value and set(map(type, value)) <= _REAL else list(map(detached, value))
    # Whatever is no array is named for what it is later on.
    with suppress(TypeError, ValueError):
        if (given := read(value, "The value")).values.dtype.kind in "biufc":
            return replace(given, values=given.values.copy(), mask=None if given.mask is None else given.mask.copy())
    return value


def _plain(value: Any, name: str, none: float) -> Given:
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers: {error}") from None
    return _stacked(array.tolist(), name, none) if array.dtype == object and array.ndim else Given(array)


def _unmasked(value: Any) -> Any:
    return value.unmasked if hasattr(value, "unmasked") else np.ma.getdata(value)


def _stacked(items: Sequence[Any] | deque[Any], name: str, none: float) -> Given:
    """Return the items along a new first axis, with the labels and the unit of the first that has any."""
    if set(map(type, items)) <= _BARE:
        return Given(np.array(items))
    parts = [read(none if item is None else item, name, none) for item in items]
    axes, unit = (
        next((p.axes for p in parts if p.axes), None),
        next((p.unit for p in parts if p.unit is not None), None),
    )
    values, masks = [], []
    for part in parts:
        array = part.values if part.unit is None else units.converted(part.values, part.unit, unit, 0, name)
        pair = [array, np.zeros(part.shape, bool) if part.mask is None else part.mask]
        if axes and part.axes and len(axes) == part.ndim:
            pair = [aligned(entry, part.axes, axes, f"an item of {name}") for entry in pair]
        values.append(pair[0])
        masks.append(pair[1])
    if len(shapes := dict.fromkeys(array.shape for array in values)) > 1:
        unequal = " and ".join(map(str, list(shapes)[:2]))
        raise TypeError(f"{name} must be a rectangular array of real numbers, but has items of the shapes {unequal}.")
    return Given(np.array(values), axes and (Axis(), *axes), unit).masked(np.array(masks))


def _keyed(mapping: Mapping[Any, Any], name: str, none: float) -> Given:
    given = _stacked(list(mapping.values()), name, none)
    if given.ndim > 1:
        raise TypeError(f"{name} must be an array, or a dict of single numbers.")
    return replace(given, axes=(Axis(list(mapping), KEYS),))


def _axes_of(value: Any, whose: str) -> tuple[Axis, ...] | None:
    """Return those of an object of pandas, xarray or polars."""

    def axis(index: Any, name: Any = None) -> Axis:
        return Axis(None if index is None else list(index), whose, name=name, levels=tuple(getattr(index, "names", ())))

    if not hasattr(value, "to_numpy"):
        return None
    if hasattr(value, "axes"):
        return tuple(map(axis, value.axes))
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        return tuple(axis(value.indexes.get(name), name) for name in value.dims)
    return (Axis(), axis(value.columns)) if hasattr(value, "columns") else None


def _unlabelled(value: Any, none: float) -> Any:
    if not hasattr(value, "axes"):
        return value.data if hasattr(value, "dims") else value.to_numpy()
    if hasattr(value.values, "quantity"):
        return value.values.quantity
    array = np.asarray(value)
    return np.where(np.asarray(value.isna()), none, array) if array.dtype == object else array
