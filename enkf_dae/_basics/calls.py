"""Call a user's function on members: check what it returns, and name the member if it fails."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from . import checks
from .checks import Array
from .errors import BadValue
from .intake import Axis, read, take


def blame(error: BaseException, name: str, member: int) -> None:
    """Note on a user's exception which member it came from."""
    error.add_note(f"{name} raised this for member {member}.")


def call_on(fun: Callable[..., Any], name: str, member: int, *arguments: Array) -> Any:
    """Call `fun` on copies of its arguments, since it may write to them."""
    try:
        return fun(*(argument.copy() for argument in arguments))
    except Exception as error:
        blame(error, name, member)
        raise


def returned_floats(value: Any, name: str, axes: Sequence[Axis] = (), **options: Any) -> Array:
    """Return a function's value, with the options of `take`. A comparison is refused: False would pass for zero."""
    given = read(value, title := "The model's output" if name == "forward" else f"The value of {name}")
    if given.values.dtype == bool:
        raise TypeError(f"{name} returned True or False. Return a number: for lhs == rhs, return lhs - rhs.")
    return take(given, title, axes, **options)


def as_vector(array: Array, name: str, size: int | None) -> Array:
    """Return what a function gave for one member as a vector of `size` entries."""
    if not checks.is_flat(array) or array.size == 0 or size not in (None, array.size):
        raise ValueError(
            f"{name} must return {size or 'a vector of'} values for one member, but returned shape "
            f"{array.shape}. Check its output, and that the ensemble has one member in each row."
        )
    return array.ravel()


def as_rows(array: Array, name: str, count: int, size: int | None) -> Array:
    """Return what a vectorized function gave for `count` members as a (count, size) array."""
    if array.shape == (count,) and size in (None, 1):
        return array[:, None]
    if array.ndim != 2 or len(array) != count or size not in (None, array.shape[1]):
        raise ValueError(
            f"With vectorized=True, {name} must return one row for each row it is given: shape "
            f"({count}, {size or 'm'}) here, not {array.shape}."
        )
    return array


def returned_matrix(value: Any, name: str, shape: tuple[int, int], axes: Sequence[Axis] = (), unit: Any = None) -> Any:
    """Return a derivative that a function gave as a dense matrix, a sparse one or an operator."""
    if not (isinstance(value, LinearOperator) or (sparse.issparse(value) and value.ndim == 2)):
        given = read(value, title := f"The value of {name}")
        value = take(
            given, title, axes if given.ndim > 1 else axes[:1] if shape[1] == 1 else axes[1:], unit=unit, power=1
        )
        if 1 in shape and checks.is_flat(value) and value.size == max(shape):
            value = value.reshape(shape)
    if value.shape != shape:
        hint = " It looks transposed." if value.shape == shape[::-1] else ""
        raise ValueError(f"{name} must return shape {shape}, but returned shape {value.shape}.{hint}")
    return value


def require_finite(values: Array, name: str) -> Array:
    """Return `values` (J, ...), or raise BadValue for the first member with a NaN or inf."""
    if not np.isfinite(values.sum()):
        for where in np.argwhere(~np.isfinite(values))[:1]:
            raise BadValue(f"{name} returned {values[tuple(where)]} for member {where[0]}")
    return values
