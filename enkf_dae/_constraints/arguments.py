"""Read the arguments `constraint` and `bounds`, in our forms and in SciPy's."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._basics import Array, Names, calls, checks, listed, name_of
from .._basics.algebra import times_columns
from .._basics.intake import Axis, Given, Rule, entries, read, take
from .._space.box import Box
from .declared import (
    Constraint,
    Equality,
    Group,
    Inequality,
    LinearEquality,
    LinearInequality,
    NonlinearEquality,
    NonlinearInequality,
    matched,
)


def as_groups(given: Any, box: Box | None, unknowns: Axis) -> tuple[Group, Group]:
    """Return None, one constraint or a list of them as the equalities and the inequalities."""
    items = [] if given is None else given if isinstance(given, list | tuple) else [given]
    placed = [
        (place, part) for place, item in enumerate(items) for part in _parts(item, f"constraint {place}", unknowns)
    ]
    return (
        Group.of((pair for pair in placed if isinstance(pair[1], Equality)), box),
        Group.of((pair for pair in placed if isinstance(pair[1], Inequality)), box),
    )


def as_box(bounds: Any, names: Names, unknowns: Axis) -> Box | None:
    """Return None, ``(lower, upper)``, SciPy's Bounds or its list of pairs as a box, or None if nothing is bounded."""
    if bounds is None:
        return None
    box = Box(*_limits(_read_limits(*_sides(bounds), "bounds"), "bounds", partial(name_of, names), unknowns))
    if np.equal(*box).all():
        raise ValueError("bounds fix every unknown, so there is nothing to find. They are (lower, upper).")
    return box if np.isfinite(box).any() else None


def _sides(bounds: Any) -> tuple[Any, Any]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    if not isinstance(bounds, list | tuple | np.ndarray) or getattr(bounds, "ndim", 1) == 0:
        raise TypeError(f"bounds must be (lower, upper) or a scipy.optimize.Bounds, not {type(bounds).__name__}.")
    pairs = len(bounds) > 0 and all(np.iterable(entry) and len(list(entry)) == 2 for entry in bounds)
    if len(bounds) != 2:
        if not pairs:
            raise ValueError("bounds must be (lower, upper), or a (low, high) pair for each unknown.")
        return tuple(zip(*bounds, strict=True))  # type: ignore[return-value]
    if pairs and all(isinstance(entry, tuple) for entry in bounds):
        (a, b), (c, d) = bounds
        like_scipys = isinstance(bounds, list) or None in (a, b, c, d) or a == c or b == d
        if like_scipys and all(low is None or high is None or low < high for low, high in bounds):
            raise ValueError(
                f"bounds = {bounds!r} could be (lower, upper), or a pair for each of two unknowns. "
                "Write scipy.optimize.Bounds(lower, upper), or give lower and upper as two lists."
            )
    return bounds[0], bounds[1]


def _read_limits(lower: Any, upper: Any, name: str) -> list[Given]:
    """None stands for no limit."""
    sides = (lower, -np.inf, "lower"), (upper, np.inf, "upper")
    return [read(no if given is None else given, f"The {side} limit of {name}", no) for given, no, side in sides]


def _limits(
    limits: list[Given], name: str, row: Callable[[int], str], axis: Axis, unit: Any = None
) -> tuple[Array, Array]:
    """Return two vectors of one size, which leave room for a value in every row."""
    sides = []
    for given, side in zip(limits, ("lower", "upper"), strict=True):
        array = take(given, f"The {side} limit of {name}", [axis], unit=unit)
        if not checks.is_flat(array) or not array.size or np.isnan(array).any():
            raise ValueError(f"The {side} limit of {name} must be a number or a vector, with ±inf and no NaN.")
        sides.append(array.ravel())
    if len(sides[0]) != len(sides[1]) and min(map(len, sides)) > 1:
        raise ValueError(f"{name} has {len(sides[0])} lower limits, but {len(sides[1])} upper ones.")
    low, high = (side.copy() for side in np.broadcast_arrays(*sides))
    empty = np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))
    if len(empty):
        rows = [f"{row(int(i)) if len(low) > 1 else 'each'} (lower {low[i]:g}, upper {high[i]:g})" for i in empty]
        raise ValueError(f"No value lies within the limits of {name} for {listed(rows)}.")
    return low, high


@dataclass(frozen=True)
class _Picked:
    """Some rows of ``lower ≤ f ≤ upper``: those that are `equal`, or else the others, each lower limit first."""

    lower: Array
    upper: Array
    equal: bool
    _known: dict[int, tuple[np.ndarray, Array, Array]] = field(default_factory=dict)

    def of(self, count: int) -> tuple[np.ndarray, Array, Array]:
        """Return each row's place among `count` values, and the sign and limit in ``sign * (f - limit)``."""
        if count not in self._known:
            self._known[count] = self._find(count)
        return self._known[count]

    def _find(self, count: int) -> tuple[np.ndarray, Array, Array]:
        if len(self.lower) not in (1, count):
            raise ValueError(f"The constraint returns {count} values, but has {len(self.lower)} bounds.")
        limits = np.broadcast_to(np.column_stack([self.lower, self.upper]), (count, 2))
        same = limits[:, :1] == limits[:, 1:]
        rows, sides = np.nonzero(same & [False, True] if self.equal else ~same & np.isfinite(limits))
        return rows, 2.0 * sides - 1, limits[rows, sides]

    @property
    def has_levels(self) -> bool:
        """Whether a limit is finite and not zero, so that the unit of the values matters."""
        return bool(np.nan_to_num([self.lower, self.upper], posinf=0, neginf=0).any())

    @property
    def size(self) -> int:
        """The number of rows, for each value if the limits are scalars."""
        return len(self.of(len(self.lower))[0])


@dataclass(frozen=True)
class _Function:
    """Picked rows of a user's function, in a form that pickles."""

    picked: _Picked
    fun: Callable[..., Any]
    jac: Any
    hess: Any
    args: tuple[Any, ...]
    #: The axes of its values and of the unknowns, and the unit of its limits.
    axes: tuple[Axis, Axis]
    unit: Any = None

    def values(self, u: Array) -> Array:
        given = read(self.fun(u, *self.args), "The value of the constraint's fun")
        unit = given.unit if self.unit is None and not self.picked.has_levels else self.unit
        values = calls.returned_floats(given, "the constraint's fun", self.axes[:1], unit=unit).ravel()
        rows, signs, limits = self.picked.of(len(values))
        return signs * (values[rows] - limits)

    def normals(self, u: Array) -> Any:
        given = self.jac(u, *self.args)
        size = math.prod(given.shape) if hasattr(given, "shape") else entries(given)
        given = calls.returned_matrix(
            given, "the constraint's jac", (max(size // len(u), 1), len(u)), self.axes, self.unit
        )
        if self.picked.equal and self.picked.size == len(self.picked.lower):
            return given
        rows, signs, _ = self.picked.of(given.shape[0])
        return signs[:, None] * (given if isinstance(given, np.ndarray) else times_columns(given, np.eye(len(u))))[rows]

    def hessian(self, u: Array, weights: Array) -> Any:
        count = len(weights) // self.picked.size * len(self.picked.lower)
        rows, signs, _ = self.picked.of(count)
        return self.hess(u, np.bincount(rows, signs * weights, count))

    def constraint(self) -> Constraint:
        kind = NonlinearEquality if self.picked.equal else NonlinearInequality
        jac, hess = self.normals if callable(self.jac) else None, self.hessian if callable(self.hess) else None
        return kind(self.values, jac, hess)


def _parts(item: Any, name: str, unknowns: Axis) -> list[Constraint]:
    """Return one of the user's constraints as ours. One of SciPy's may have rows of both kinds."""
    if isinstance(item, Constraint):
        return [matched(item, unknowns)]
    if isinstance(item, Mapping):
        return [_from_dict(item, name, unknowns)]
    from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

    if not isinstance(item, LinearConstraint | NonlinearConstraint):
        cure = "Give that as bounds=." if isinstance(item, Bounds) else "Wrap a function as NonlinearEquality(fun)."
        raise TypeError(
            "constraint must be a LinearEquality, QuadraticEquality or NonlinearEquality, the Inequality of the same "
            "name, a SciPy LinearConstraint, NonlinearConstraint or dict, or a list of them, not "
            f"{type(item).__name__}. {cure}"
        )
    given = _read_limits(item.lb, item.ub, name)
    rows = next((side.axes[0] for side in given if side.axes), Axis(rule=Rule.AGREE))
    unit = next((side.unit for side in given if side.unit is not None), None)
    limits = _limits(given, name, lambda i: f"row {i}", rows, unit)
    kinds = [picked for equal in (True, False) if (picked := _Picked(*limits, equal)).size]
    if isinstance(item, LinearConstraint):
        return [_linear(item.A, picked) for picked in kinds]
    return [
        _Function(picked, item.fun, item.jac, item.hess, (), (rows, unknowns), unit).constraint() for picked in kinds
    ]


def _linear(matrix: Any, picked: _Picked) -> Constraint:
    matrix = checks.matrix(matrix, "LinearConstraint's A")
    rows, signs, limits = picked.of(matrix.shape[0])
    if picked.equal:
        return LinearEquality(matrix[rows], limits)
    return LinearInequality(sparse.diags_array(signs) @ matrix[rows], signs * limits)


def _from_dict(item: Mapping[str, Any], name: str, unknowns: Axis) -> Constraint:
    for key in item:
        checks.choice(key, f"A key of {name}", ("type", "fun", "jac", "args"))
    equal = checks.choice(str(item.get("type")).lower(), f"The type of {name}", ("eq", "ineq")) == "eq"
    if not callable(item.get("fun")):
        raise TypeError(f"{name} needs a callable under the key 'fun'.")
    checks.function(item.get("jac"), f"The jac of {name}")
    picked = _Picked(np.zeros(1), np.full(1, 0.0 if equal else np.inf), equal)
    return _Function(
        picked, item["fun"], item.get("jac"), None, tuple(item.get("args", ())), (Axis(rule=Rule.AGREE), unknowns)
    ).constraint()
