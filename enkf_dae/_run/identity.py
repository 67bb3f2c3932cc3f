"""What a checkpoint knows its problem by.

Arrays are known by their hashes. Functions are known by witnesses: their values at one member of the
first state and one of the latest, which cost no run of the model to record.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from .._basics.checks import Array
from .._basics.errors import BadValue
from .._basics.rounding import EPS
from .._flow.flow import Flow, Point
from .._problem.constraints import Nonlinear
from .._problem.model import Model
from .._problem.problem import Problem, has_inequalities, row_values
from .._setup.setup import Setup
from .._space.span import Span
from .crossing import event_value
from .solution import Solution
from .stopping import Event

#: A function's values are kept as this many sums at most, and must come back to this relative accuracy.
_SUMS, _AGREEMENT = 64, 1e-9
#: A sum that cancels to this share of the largest is mostly rounding error.
_CANCELLED = 1e-3
#: The same draw and projection differ between machines by this many spreads, and this share of the members.
_REDRAWN_SPREADS, _REDRAWN_SIZE = 1e-11, 10 * EPS
#: A constraint is looked at this far off the constraint set, relative to the spread or the member.
_OFFSET = 1e-3
#: A random model is run this often, and may miss its witness by this many standard deviations.
_REPEATS, _SCATTERS = 5, 10.0


def digests(setup: Setup) -> dict[str, Any]:
    problem, noise, prior = setup.problem, setup.model.noise, setup.model.prior
    arrays = [(None,) if isinstance(c, Nonlinear) else vars(c).values() for c in _constraints(problem)]
    if has_inequalities(problem):
        box = () if problem.bounds is None else problem.bounds.sized(setup.start.given.shape[1])
        arrays.append((len(problem.constraints), *box))
    return {
        "data": _digest(problem.data),
        "noise": _digest(noise.std, noise.factor),
        "prior": _digest(*([] if prior is None else [prior[0], prior[1].std, prior[1].factor])),
        "forward model": _digest(None if callable(problem.forward) else problem.forward),
        "constraint": _digest(*(array for values in arrays for array in values)),
        "ensemble": _digest(setup.start.given),
        "array of multipliers": _digest(setup.closure.given),
    }


def starts_alike(setup: Setup, saved: Solution) -> bool:
    """Tell whether the start differs only as the same draw and projection do on another machine."""
    members = setup.start.members
    if saved.t[0] > 0 or saved.ensemble[0].shape != members.shape:
        return False
    allowed = _REDRAWN_SPREADS * setup.span.frame.spread + _REDRAWN_SIZE * np.abs(members).max(axis=0)
    return bool((np.abs(saved.ensemble[0] - members) <= allowed).all())


def witness(flow: Flow, point: Point, index: int) -> dict[str, Any]:
    """Return the values of the user's functions at one member of a state."""
    problem, members, values = flow.problem, flow.span.frame.members(point.x), dict[str, Any]()
    if callable(problem.forward):
        values["forward"] = _output_sums(flow.model, point.fit.outputs_of(members, [index])[0])
    if any(isinstance(constraint, Nonlinear) for constraint in _constraints(problem)):
        # The constraint may be the very thing that ended the run.
        with suppress(Exception):
            values["constraint"] = _constraint_sums(problem, flow.span, members[index])
    return values | {"member": members[index].tolist() if values else []}


def contradiction(setup: Setup, witnessed: dict[str, Any]) -> str | None:
    """Name the user's function that no longer gives what it gave at a witness's member."""
    member = np.array(witnessed["member"])
    if "constraint" in witnessed and not agree(
        _constraint_sums(setup.problem, setup.span, member), witnessed["constraint"]
    ):
        return "constraint"
    if "forward" not in witnessed:
        return None
    return None if _reproduces(setup.model, member, witnessed["forward"]) else "forward model"


def _reproduces(model: Model, member: Array, expected: list[float]) -> bool:
    """A model that does not even repeat itself need only come as close as it does to that."""
    runs = []
    for _ in range(_REPEATS):
        with suppress(BadValue):
            runs.append(_output_sums(model, model(member[None])[0]))
            if agree(runs[-1], expected):
                return True
            if len(runs) == 2 and agree(*runs):
                return False
        model.forget()
    model.is_random = len(runs) > 1 and len(runs[0]) == len(expected)
    return model.is_random and bool(
        np.linalg.norm(np.mean(runs, axis=0) - expected) <= _SCATTERS * np.linalg.norm(np.std(runs, axis=0))
    )


def event_values(events: Sequence[Event], start: Array, t: float, members: Array) -> list[list[float]]:
    """Return each event's values at the start and at the latest state."""
    return [[event_value(event, 0.0, start.copy()), event_value(event, t, members.copy())] for event in events]


def _constraints(problem: Problem) -> list[Any]:
    return [*problem.constraints, *problem.inequalities]


def _digest(*arrays: Any) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(b"-" if array is None else repr(tuple(map(int, np.shape(array)))).encode())
        if sparse.issparse(array):
            entries = sparse.coo_array(array)
            entries.sum_duplicates()
            array = np.array([entries.row, entries.col, entries.data])
        if array is not None:
            digest.update(np.ascontiguousarray(array, "<f8").data)
    return digest.hexdigest()


def _output_sums(model: Model, output: Array) -> list[float]:
    return _sums(output / model.noise.std)


def _constraint_sums(problem: Problem, span: Span, member: Array) -> list[float]:
    """On the constraint set every constraint is zero, so look a little way off it."""
    offset = _OFFSET * np.maximum(span.frame.spread, np.abs(member)) * np.sin(np.arange(1, len(member) + 1))
    beside = member + offset if problem.bounds is None else problem.bounds.clip(member + offset)
    values = np.hstack([row_values(group, beside[None])[0] for group in (problem.constraints, problem.inequalities)])
    return _sums(np.nan_to_num(values, posinf=0, neginf=0))


def _sums(values: Array) -> list[float]:
    """Shorten values to a few sums, with uneven weights so that their order counts too."""
    weighted = values * (2 + np.sin(np.arange(len(values))))
    return [float(part.sum()) for part in np.array_split(weighted, min(_SUMS, len(values)))]


def agree(new: Any, old: Any) -> bool:
    floor = _CANCELLED * _AGREEMENT * np.abs(old).max()
    return len(new) == len(old) and bool(np.allclose(new, old, rtol=_AGREEMENT, atol=floor))
