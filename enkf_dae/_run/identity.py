"""What a saved run knows its problem and its flow by.

Arrays are known by their hashes. Functions are known by witnesses: their values at one member of the
first state and one of the latest, which cost no run of the model to record.
"""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from .._basics import CLEAR, MEMBER_ROUNDING, Array, BadValue
from .._constraints.declared import Nonlinear, arrays_of
from .._constraints.rows import row_values
from .._problem.model.forward import ExternalModel, Model
from .._problem.problem import Problem, has_inequalities
from .._results.solution import Solution
from .._setup.fit import Fit
from .._setup.setup import Setup
from .._setup.start import Start
from .._space.frame import Frame
from .crossing import event_value
from .record import Snapshot
from .stopping import Event

#: A function's values are kept as this many sums at most, so that a file does not grow with them.
_SUMS = 64
#: They must come back to this relative accuracy, which allows for another machine's rounding.
_AGREEMENT = 1e-9
#: The same draw and projection differ between machines by this many spreads, beside the members' own rounding.
_REDRAWN = 1e-11
#: A constraint is looked at this far off the constraint set, relative to the spread or the member.
_OFFSET = 1e-3
#: A random model is run this often, to see its scatter.
_REPEATS = 5
#: It may miss its witness by this many standard deviations, since so few runs tell those poorly.
_SCATTERS = 10.0


class ProblemIdentity:
    """That of a problem and a start. `spread` (d,) is the unknowns' scale, and `multipliers` are any given."""

    def __init__(self, model: Model, start: Start, spread: Array, multipliers: Array | None = None) -> None:
        self._model, self._start, self._spread = model, start, spread
        self.digests = _digests(model, start, multipliers)

    def witness(self, member: Array, output: Array | None) -> dict[str, Any]:
        """Return the values of the user's functions at one member."""
        problem, values = self._model.problem, dict[str, Any]()
        if callable(problem.forward) and output is not None:
            values["forward"] = _output_sums(self._model, output)
        if any(isinstance(constraint, Nonlinear) for constraint in _constraints(problem)):
            # The constraint may be the very thing that ended the run.
            with suppress(Exception):
                values["constraint"] = _constraint_sums(problem, self._spread, member)
        return values | {"member": member.tolist() if values else []}

    def differing_array(self, recorded: dict[str, Any], saved: Solution | None = None) -> str | None:
        """Name one that is not the same as in the `saved` run."""
        for name, digest in self.digests.items():
            if digest != recorded.get(name) and not (name == "ensemble" and saved and self._starts_alike(saved)):
                return name
        return None

    def differing_witness(self, recorded: dict[str, Any]) -> str | None:
        """Name a function that no longer gives the values that it gave. That runs the model."""
        for witnessed in recorded["witnesses"]:
            member = np.array(witnessed["member"])
            constraint, forward = witnessed.get("constraint"), witnessed.get("forward")
            if constraint and not agree(_constraint_sums(self._model.problem, self._spread, member), constraint):
                return "constraint"
            if forward and not (isinstance(self._model, ExternalModel) or _reproduces(self._model, member, forward)):
                return "forward model"
        return None

    def _starts_alike(self, saved: Solution) -> bool:
        """Tell whether the start differs only as the same draw and projection do on another machine."""
        members = self._start.members
        if saved.t[0] > 0 or saved.ensemble[0].shape != members.shape:
            return False
        allowed = _REDRAWN * self._spread + MEMBER_ROUNDING * np.abs(members).max(axis=0)
        return bool((np.abs(saved.ensemble[0] - members) <= allowed).all())


class Identity(ProblemIdentity):
    """That of a run's problem, its start, its flow and its events."""

    def __init__(self, setup: Setup, events: Sequence[Event] = ()) -> None:
        super().__init__(setup.model, setup.start, setup.span.frame.spread, setup.closure.given)
        self._setup, self._events = setup, events

    def recorded(self, first: Fit, last: Snapshot, members: Array) -> dict[str, Any]:
        """Return it as plain data, for a run that has gone from the `first` state to the `last`."""
        found = self.digests | {
            "witnesses": [self._witness(first, self._setup.span.frame, 0), self._witness(last.fit, last.frame, -1)]
        }
        # A flow need not be defined for made-up values.
        with suppress(Exception):
            found["flow"] = self._flow_sums(last.t)
        # An event's function may be the very thing that ended the run.
        with suppress(Exception):
            found["events"] = self._event_values(last.t, members)
        return found

    def differing_function(self, recorded: dict[str, Any], saved: Solution) -> str | None:
        """Name one that no longer gives the values that it gave. That runs the model."""
        if function := self.differing_witness(recorded):
            return function
        if recorded.get("flow") and not self._flows_alike(saved.t[-1], recorded["flow"]):
            return "flow"
        if recorded.get("events"):
            now = self._event_values(saved.t[-1], saved.ensemble[-1])
            return None if all(map(agree, now, recorded["events"])) else "function of an event"
        return None

    def _flow_sums(self, t: float) -> list[list[float]]:
        return [_sums(values.ravel()) for values in self._setup.flow_witness(float(t))]

    def _flows_alike(self, t: float, recorded: list[list[float]]) -> bool:
        with suppress(BadValue):
            return all(map(agree, self._flow_sums(t), recorded))
        return False

    def _witness(self, fit: Fit, frame: Frame, index: int) -> dict[str, Any]:
        members, runs = frame.members(fit.x), callable(self._model.problem.forward)
        return self.witness(members[index], fit.outputs_of(members, [index])[0] if runs else None)

    def _event_values(self, t: float, members: Array) -> list[list[float]]:
        """Return each event's values at the start and at the latest state."""
        start = self._setup.start.given
        return [
            [event_value(event, 0.0, start.copy()), event_value(event, t, members.copy())] for event in self._events
        ]


def _digests(model: Model, start: Start, multipliers: Array | None) -> dict[str, Any]:
    problem, noise, prior = model.problem, model.observation_noise, model.prior
    arrays = [arrays_of(constraint) for constraint in _constraints(problem)]
    if has_inequalities(problem):
        box = () if problem.bounds is None else problem.bounds.sized(start.given.shape[1])
        arrays.append([len(problem.constraints), *box])
    matrix = None if callable(problem.forward) else problem.forward
    return {
        "data": digest_of(problem.data),
        "noise": digest_of(noise.std, noise.factor),
        "prior": digest_of(*([] if prior is None else [prior[0], prior[1].std, prior[1].factor])),
        **({} if isinstance(model, ExternalModel) else {"forward model": digest_of(matrix)}),
        "constraint": digest_of(*(array for values in arrays for array in values)),
        "ensemble": digest_of(start.given),
        "array of multipliers": digest_of(multipliers),
    }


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


def _constraints(problem: Problem) -> list[Any]:
    return [*problem.constraints, *problem.inequalities]


def digest_of(*arrays: Any) -> str:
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
    return _sums(output / model.observation_noise.std)


def _constraint_sums(problem: Problem, spread: Array, member: Array) -> list[float]:
    """On the constraint set every constraint is zero, so look a little way off it."""
    offset = _OFFSET * np.maximum(spread, np.abs(member)) * np.sin(np.arange(1, len(member) + 1))
    beside = member + offset if problem.bounds is None else problem.bounds.clip(member + offset)
    values = np.hstack([row_values(group, beside[None])[0] for group in (problem.constraints, problem.inequalities)])
    return _sums(np.nan_to_num(values, posinf=0, neginf=0))


def _sums(values: Array) -> list[float]:
    """Shorten values to a few sums, with uneven weights so that their order counts too."""
    weighted = values * (2 + np.sin(np.arange(len(values))))
    return [float(part.sum()) for part in np.array_split(weighted, min(_SUMS, len(values)))]


def agree(new: Any, old: Any) -> bool:
    floor = _AGREEMENT / CLEAR * np.abs(old).max()
    return len(new) == len(old) and bool(np.allclose(new, old, rtol=_AGREEMENT, atol=floor))
