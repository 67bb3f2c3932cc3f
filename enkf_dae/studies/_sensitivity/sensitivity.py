"""The derivative of the solution by the data, the start and the level of the constraints."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import Problem, Solution
from ..._basics import CLEAR, ROUNDING, SINGLE_PRECISION, TINY, Array, checks
from ..._basics.algebra import along
from ..._basics.intake import Axis, entries, is_sequence, read
from ..._basics.run_checks import checked_rtol, output_times
from .._core import (
    Direction,
    Dynamics,
    FlowSetup,
    Method,
    constraint_slopes,
    flow_options,
    observed_of,
    reader_of,
    require_equalities,
)
from .propagation import Path, propagate

#: Derivatives have about this many times the error of the run that they follow.
_GAIN = 100.0
#: The step of a central difference, in spreads, that balances its truncation and its rounding.
_STEP = 1e-5


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity:
    """The result of `sensitivity`.

    Attributes
    ----------
    members, multipliers : (J, d) and (J, m) arrays
        Their derivatives along the direction. With `t_eval` an axis for the times comes first, and with several
        directions one for those comes before all.
    start : (J, d) array, or one for each direction
        The change of the start that was used, after its part across the constraints was set.
    t : (n,) array
    error : float
        The change in `members`, relative to its largest entry, when the mesh was last halved. The error of the run
        itself comes on top of that.
    solution : Solution
        The run that was differentiated.
    warnings : list of str
    """

    members: Array
    multipliers: Array
    start: Array
    t: Array
    error: float
    solution: Solution
    warnings: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"Sensitivity(members of shape {self.members.shape}, error={self.error:.1e})"


def sensitivity(
    problem: Problem,
    ensemble: ArrayLike,
    t_final: float,
    *,
    data: ArrayLike | None = None,
    start: ArrayLike | None = None,
    level: ArrayLike | None = None,
    t_eval: ArrayLike | None = None,
    rtol: float = 1e-8,
    method: str | Method | type | None = None,
    dynamics: Dynamics | None = None,
    inflation: float | Callable[[float], float] = 0.0,
    inflation_std: ArrayLike | None = None,
) -> Sensitivity:
    """Differentiate the members and the multipliers along a change of the data, the start and the constraints' level.

    It integrates the tangent-linear DAE along the run, with the analytic Jacobian. Derivatives that the problem lacks
    come from differences. Give any of the three changes; each may have a first axis for several directions.

    Parameters
    ----------
    problem : Problem
        Without inequalities or bounds.
    ensemble, t_final, t_eval, rtol, method, dynamics, inflation, inflation_std
        As in `solve`.
    data : array, optional
        The change of the data, in their form.
    start : (J, d) array, optional
        The change of the initial members. It need not lie in their span, and it changes the C(0) of inflation too. Its
        part along the constraints' gradients is replaced by the shortest, in the Euclidean norm, that meets `level`.
    level : float or (m,) array, optional
        The change of c in ``A(u) = c``.
    """
    require_equalities(problem, "sensitivity", "A member's path has no derivative where one starts to act.")
    if data is None and start is None and level is None:
        raise ValueError("There is no direction to differentiate along; give data, start or level.")
    t_final, rtol, options = (
        checks.number(t_final, "t_final"),
        checked_rtol(rtol),
        flow_options(dynamics, inflation, inflation_std),
    )
    times = np.array([t_final]) if t_eval is None else np.union1d(output_times(t_eval, t_final), t_final)
    setup = FlowSetup(problem, ensemble, **options)
    normals = normals_at(setup, setup.start.members)
    (changes, moves, levels), several = _directions(setup, normals.shape[1], data, start, level)
    moves = np.array([_consistent(normals, *pair) for pair in zip(moves, levels, strict=True)])
    path = Path.of(
        problem, ensemble, t_final, options, leaves_span(setup, moves), rtol=rtol, method=method, t_eval=times
    )
    flow = path.flow
    directions = [
        Direction(*one) for one in zip(changes, moves @ flow.span.dual, levels[:, flow.rows.index], strict=True)
    ]
    dx, forces, error = propagate(path, directions, times, _GAIN * rtol)
    members = dx @ flow.span.frame.basis
    multipliers = [
        [_reported(path, t, *pair) for t, *pair in zip(times, *one, strict=True)]
        for one in zip(dx, forces, strict=True)
    ]
    caveats = list(path.run.warnings)
    if not error <= max(_GAIN * rtol, SINGLE_PRECISION):
        caveats.append(
            f"The derivatives still change by {error:.0e} of their size when the mesh is halved. Give the problem's "
            "own derivatives, such as forward_jac and hess, and check that the model is smooth."
        )
        warnings.warn(caveats[-1], stacklevel=2)
    which = slice(None) if several else 0, -1 if t_eval is None else slice(None)
    return Sensitivity(members[which], np.array(multipliers)[which], moves[which[0]], times, error, path.run, caveats)


def normals_at(setup: FlowSetup, members: Array) -> Array:
    """Return the gradients (J, m, d) of all the equalities."""
    units = setup.span.frame.spread
    return constraint_slopes(setup.problem, members, units)[2] / units


def leaves_span(setup: FlowSetup, moves: Array) -> bool:
    frame = setup.span.frame
    stray = (moves @ setup.span.dual @ frame.basis - moves) / frame.spread
    return bool(np.abs(stray).max() > CLEAR * ROUNDING * np.abs(moves / frame.spread).max())


def _directions(setup: FlowSetup, rows: int, data: Any, start: Any, level: Any) -> tuple[list[Array], bool]:
    """Return the three changes, each with a first axis for the directions, and whether the user gave one."""
    problem, shape = setup.problem, setup.start.members.shape
    found: list[Array] = [np.zeros(len(problem.data)), np.zeros(shape), np.zeros(rows)]
    if data is not None:
        found[0] = _data_changes(problem, data)
    if start is not None:
        given = read(start, "start")
        found[1] = checks.finite_array(given, "start", [Axis(), *setup.start.axes][-max(given.ndim, 2) :])
        if found[1].ndim > 3 or found[1].shape[-2:] != shape:
            raise ValueError(f"start must have the ensemble's shape {shape}, or several such, not {found[1].shape}.")
    if level is not None:
        found[2] = checks.finite_array(level, "level")
        found[2] = np.full(rows, found[2]) if not found[2].ndim else found[2]
        if not rows or found[2].ndim > 2 or found[2].shape[-1] != rows:
            raise ValueError(f"level must have an entry for each of the {rows} equalities, not shape {found[2].shape}.")
    counts = {len(array) for array, ndim in zip(found, (1, 2, 1), strict=True) if array.ndim > ndim}
    if len(counts) > 1 or 0 in counts:
        raise ValueError(f"data, start and level must have as many directions each, not {sorted(counts)}.")
    count = max(counts, default=1)
    return [np.broadcast_to(a, (count, *a.shape[-ndim:])) for a, ndim in zip(found, (1, 2, 1), strict=True)], bool(
        counts
    )


def _data_changes(problem: Problem, data: Any) -> Array:
    """Several are a list of them, or an array with one more axis."""
    observed = observed_of(problem)

    def one(value: Any) -> Array:
        parts = observed.pieces(value, "data", (observed.size,))
        return np.concatenate([own.change(part, name) for own, part, name in parts])[observed.kept]

    try:
        found = one(data)
    except (TypeError, ValueError):
        items: Any = data if is_sequence(data) or isinstance(data, Mapping) else read(data, "data")
        if isinstance(items, Mapping) or entries(items) <= reader_of(problem).entries:
            raise
        found = np.array([*map(one, items if is_sequence(items) else items.slices(0))])
    return checks.finite_array(found, "data")


def _consistent(normals: Array, move: Array, level: Array) -> Array:
    lengths = np.linalg.norm(normals, axis=2) + TINY
    units, aim = normals / lengths[:, :, None], level / lengths
    found = move + along(np.linalg.pinv(units, rtol=SINGLE_PRECISION), aim - along(units, move))
    if (
        np.abs(along(units, found) - aim) > SINGLE_PRECISION * (np.abs(move).max() + np.abs(aim).max(initial=0.0))
    ).any():
        raise ValueError("level cannot be met: it changes constraints that depend on each other by unlike amounts.")
    return found


def _reported(path: Path, t: float, dx: Array, forces: Array) -> Array:
    """Multipliers are shared among rows that depend on each other, in a way that may change with the members."""
    rows, x = path.flow.rows, path.coordinates(t)
    found = rows.report(forces, x)
    if rows.count and not rows.is_whole and dx.any():
        own, step = path.flow.at(t, x).multipliers(), _STEP * dx / np.abs(dx).max()
        found = found + (rows.report(own, x + step) - rows.report(own, x - step)) * (np.abs(dx).max() / (2 * _STEP))
    return found
