"""Call a user's function on members: check what it returns, and name the member if it fails."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from . import checks
from .checks import Array
from .errors import BadValue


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


def returned_floats(value: Any, name: str) -> Array:
    """Return a function's value as floats. A comparison is refused, since False would pass for zero."""
    array = checks.as_floats(value, f"The value of {name}")
    if np.asarray(value).dtype == bool:
        raise TypeError(f"{name} returned True or False. Return a number: for lhs == rhs, return lhs - rhs.")
    return array


def returned_vector(value: Any, name: str, size: int | None) -> Array:
    """Return what a function gave for one member as a vector of `size` floats."""
    array = returned_floats(value, name)
    if not checks.is_flat(array) or array.size == 0 or size not in (None, array.size):
        raise ValueError(
            f"{name} must return {size or 'a vector of'} values for one member, but returned shape "
            f"{array.shape}. Check its output, and that the ensemble has one member in each row."
        )
    return array.ravel()


def returned_rows(value: Any, name: str, count: int, size: int | None) -> Array:
    """Return what a vectorized function gave for `count` members as a (count, size) array."""
    array = returned_floats(value, name)
    if array.shape == (count,) and size in (None, 1):
        return array[:, None]
    if array.ndim != 2 or len(array) != count or size not in (None, array.shape[1]):
        raise ValueError(
            f"With vectorized=True, {name} must return one row for each row it is given: shape "
            f"({count}, {size or 'm'}) here, not {array.shape}."
        )
    return array


def returned_matrix(value: Any, name: str, shape: tuple[int, int]) -> Any:
    """Return a derivative that a function gave as a dense matrix, a sparse one or an operator."""
    if not (isinstance(value, LinearOperator) or (sparse.issparse(value) and value.ndim == 2)):
        value = checks.as_floats(value, f"The value of {name}")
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
