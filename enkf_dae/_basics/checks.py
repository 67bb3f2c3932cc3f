"""Turn what users pass into float64 copies, or say what is wrong with it."""

import difflib
from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .intake import Axis, read, take

Array = NDArray[np.floating[Any]]


def finite_array(value: Any, name: str, axes: Sequence[Axis] = ()) -> Array:
    """Return a float64 copy of `value`, which must be finite."""
    array = take(value, name, axes)
    if not np.isfinite(array).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        place = f"{name}[{', '.join(map(str, where))}]" if where else name
        raise ValueError(f"{place} is {array[where]}; remove or replace every NaN and inf in {name}.")
    return array


def is_flat(array: Any) -> bool:
    """Tell whether `array` is a scalar, a vector, a single row or a single column."""
    return array.ndim <= 1 or (array.ndim == 2 and 1 in array.shape)


def vector(value: Any, name: str, size: int | None = None, *, fill: bool = False, along: Axis | None = None) -> Array:
    """Return `value` as a finite vector. With `fill`, a scalar stands for `size` equal entries."""
    array = finite_array(value, name, [along] if along else ())
    if not is_flat(array) or array.size == 0:
        cure = " Select one of its columns." if array.ndim == 2 and array.size else ""
        raise ValueError(f"{name} must be a non-empty vector, but has shape {array.shape}.{cure}")
    if fill and size is not None and array.size == 1:
        return np.full(size, array.item())
    if size is not None and array.size != size:
        either = "be a scalar or " if fill else ""
        raise ValueError(f"{name} must {either}have {size} entries, but has {array.size}.")
    return array.ravel()


def positive_vector(value: Any, name: str, size: int, cure: str = "", along: Axis | None = None) -> Array:
    """Return a scalar or vector `value` as `size` positive entries."""
    array = vector(value, name, size, fill=True, along=along)
    if (array <= 0).any():
        index = int(np.argmax(array <= 0))
        place = f"{name}[{index}]" if read(value, name).values.size > 1 else name
        raise ValueError(f"{place} is {array[index]:g}, but must be positive.{cure}")
    return array


def matrix(value: Any, name: str, axes: Sequence[Axis] = ()) -> Any:
    """Return a finite float64 copy of a dense or sparse matrix. A sparse one stays sparse."""
    if sparse.issparse(value) and value.ndim == 2:
        copy = sparse.csr_array(value, copy=True)
        copy.data = finite_array(copy.data, f"{name}.data")
        return copy
    array = finite_array(value, name, axes)
    if array.ndim != 2 or array.size == 0:
        raise ValueError(f"{name} must be a non-empty matrix, but has shape {array.shape}.")
    return array


def number(value: Any, name: str, *, allow_zero: bool = False) -> float:
    """Return `value` as a finite positive float."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item() if type(value) is np.ndarray else take(value, name).item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}.")
    result = float(value)
    if not np.isfinite(result) or result < 0 or (result == 0 and not allow_zero):
        kind = "zero or positive" if allow_zero else "positive"
        raise ValueError(f"{name} must be finite and {kind}, not {value}.")
    return result


def integer(value: Any, name: str, least: int = 1) -> int:
    """Return `value` as an int that is at least `least`."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole:
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def flag(value: Any, name: str) -> bool:
    """Return `value`, which must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def function(value: Any, name: str) -> None:
    """Require `value` to be callable or None."""
    if value is not None and not callable(value):
        raise TypeError(f"{name} must be callable, not {type(value).__name__}.")


def choice(value: Any, name: str, options: Collection[str]) -> str:
    """Return `value`, which must be one of `options`; the error suggests the nearest."""
    if isinstance(value, str) and value in options:
        return value
    nearest = difflib.get_close_matches(str(value).lower(), list(options), n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.{hint}")


def members(value: Any, name: str, dimension: int | None, unknowns: Axis) -> Array:
    """Return `value` as a finite (J, d) array with one member in each row."""
    given = read(value, name)
    array = finite_array(given, name, [Axis(), unknowns] if given.ndim == 2 else ())
    if array.ndim != 2 or array.size == 0:
        raise ValueError(f"{name} must have shape (J, d), with one member in each row, but has shape {array.shape}.")
    if dimension is not None and array.shape[1] != dimension:
        transposed = array.shape[0] == dimension
        cure = f"It looks transposed: pass {name}.T." if transposed else "Put one member in each row."
        raise ValueError(f"{name} has shape {array.shape}, but the problem has {dimension} unknowns. {cure}")
    return array


def generator(seed: int | np.random.Generator) -> np.random.Generator:
    """Return the random generator that `seed` is or stands for."""
    return seed if isinstance(seed, np.random.Generator) else np.random.default_rng(integer(seed, "seed", 0))


def executor(value: Any) -> None:
    """Require `value` to be an executor or None."""
    if hasattr(value, "get_executor"):
        raise TypeError("executor is a Dask client; pass client.get_executor() instead.")
    if value is not None and not callable(getattr(value, "submit", None)):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {type(value).__name__}.")
