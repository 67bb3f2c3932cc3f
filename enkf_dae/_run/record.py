"""Collect the outputs and the history of a run, and make a Solution of them at any moment."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._basics.algebra import inner
from .._basics.checks import Array
from .._basics.rounding import ROUNDING
from .._basics.work import Stats, total
from .._flow.flow import Flow, Point
from .._flow.safe import Contacts
from .._kernels import kernel
from .._problem.inequalities import Pushes
from .._stepping.protocol import Stepper
from .dense import PathRecorder
from .parts import History, Prediction
from .solution import Solution, notes_of, path_of, pushes_of
from .versions import library_versions

#: A start that was moved by fewer spreads than this was moved by the rounding of its coordinates alone.
_UNMOVED = 1e-12


class Row(NamedTuple):
    """One row of `History`."""

    t: float
    misfit: float
    spread: float
    drift: float
    constraint_at_mean: Array
    multiplier_min: Array
    multiplier_max: Array
    multiplier_spread: float
    inequality_multiplier_max: Array = np.zeros(0)
    bound_multiplier_max: float = 0.0
    active_inequalities: float = 0.0


@dataclass(slots=True)
class Snapshot:
    """The members x at a time, with the flow at or near them and the multipliers of all equalities (J, m)."""

    x: Array
    point: Point
    multipliers: Array
    pushes: Pushes
    row: Row
    projected: bool = False

    @property
    def t(self) -> float:
        return self.row.t


class Output(NamedTuple):
    """One row of `Solution`. The members are coordinates (J, r) unless `expanded`."""

    t: float
    members: Array
    expanded: bool
    multipliers: Array
    pushes: Pushes
    misfit: float
    constraint_at_mean: Array


@kernel
def extent(multipliers: Array) -> tuple[Array, Array, float]:
    """Return each row's least and largest multiplier, and the sum of their variances over the members."""
    scatter = multipliers - multipliers.sum(axis=0) / len(multipliers)
    return multipliers.min(axis=0), multipliers.max(axis=0), float(np.vdot(scatter, scatter) / len(scatter))


class Record:
    """What a run has produced so far."""

    def __init__(
        self, flow: Flow, options: dict[str, Any], stepper: Stepper, started: float, earlier: Stats | None = None
    ) -> None:
        self._flow, self._options, self._stepper, self.started = flow, dict(options), stepper, started
        self._gram = flow.span.frame.basis @ flow.span.frame.basis.T
        self._earlier, self.contacts = earlier or Stats(), Contacts(flow)
        given, box = flow.start.given, flow.problem.bounds
        self._given, self._no_pushes = given if box is None else box.clip(given), Pushes(*np.zeros((2, len(given), 0)))
        #: Caveats about an earlier part of the run, which still apply.
        self.lasting: list[str] = []
        self.outputs: list[Output] = []
        self.rows: list[Row] = []
        self.path = PathRecorder(flow.span) if options["dense_output"] else None

    def snapshot(self, t: float, x: Array, point: Point, multipliers: Array | None, drift: float) -> Snapshot:
        """Describe a state. Without `multipliers`, they are computed from `point`."""
        rows, (multipliers, pushes, summary) = self._flow.rows, self._multipliers(t, point, multipliers)
        reported = rows.report(multipliers, point.x)
        row = Row(
            t,
            point.fit.misfit(),
            max(inner(self._gram, point.covariance.plain), 0.0),
            drift,
            rows.every.values(point.covariance.mean[None])[0],
            *extent(reported),
            *summary,
        )
        return Snapshot(x, point, reported, pushes, row)

    def note_tolerances(self, rtol: float, atol: Array | float) -> None:
        """Keep the first and the latest tolerances that the integrator was given."""
        for name, value in (("rtol", rtol), ("atol", np.max(atol))):
            self._options.setdefault(f"local_{name}", float(value))
            self._options[f"final_local_{name}"] = float(value)

    def add_output(self, snapshot: Snapshot) -> None:
        self.outputs.append(self._output(snapshot))

    def resume(self, saved: Solution, kept: np.ndarray) -> None:
        """Take over a saved run's history, its work, and the outputs that `kept` selects."""
        self.rows = [Row(*values) for values in zip(*vars(saved.history).values(), strict=True)]
        self.outputs = [
            Output(
                saved.t[i],
                saved.ensemble[i],
                True,
                saved.multipliers[i],
                pushes_of(saved, i),
                saved.misfit[i],
                saved.constraint_at_mean[i],
            )
            for i in np.flatnonzero(kept).tolist()
        ]
        self._earlier, self.lasting = saved.stats, notes_of(saved).lasting
        self._stepper.memory = dict(notes_of(saved).memory)
        self._options |= {name: value for name, value in saved.options.items() if "local_" in name}
        if self.path is not None and (path := path_of(saved)) is not None:
            self.path.resume(path)

    def members(self, snapshot: Snapshot) -> Array:
        """Return the members (J, d) of a state, as they are reported."""
        output = self._output(snapshot)
        return output.members if output.expanded else self._flow.span.frame.members(output.members)

    def solution(self, last: Snapshot, status: str, message: str, **findings: Any) -> Solution:
        """Return the run up to `last`, which becomes the final row. `findings` are further fields of the solution."""
        outputs = [output for output in self.outputs if output.t < last.t] + [self._output(last)]
        rows = [row for row in self.rows if row.t < last.t] + [last.row]
        ensemble = np.empty((len(outputs), *self._flow.start.members.shape))
        for members, output in zip(ensemble, outputs, strict=True):
            members[:] = output.members if output.expanded else self._flow.span.frame.members(output.members)
        return Solution(
            t=np.array([output.t for output in outputs]),
            ensemble=ensemble,
            multipliers=np.array([output.multipliers for output in outputs]),
            **self._push_fields(outputs),
            misfit=np.array([output.misfit for output in outputs]),
            constraint_at_mean=np.array([output.constraint_at_mean for output in outputs]),
            names=self._flow.problem.names,
            status=status,
            message=message,
            history=History(*map(np.array, zip(*rows, strict=True))),
            prediction=self._prediction(last.point, ensemble[-1]),
            stats=self.stats(),
            options=dict(self._options),
            versions=dict(library_versions()),
            _path=None if self.path is None else self.path.until(last.t),
            **findings,
        )

    def stats(self) -> Stats:
        """Return the work so far, that of earlier parts included."""
        now = replace(self._flow.stats, seconds=time.perf_counter() - self.started)
        if not self._stepper.counts_factorizations:
            now.factorizations = None
        return total(now, self._earlier)

    def _multipliers(self, t: float, point: Point, given: Array | None) -> tuple[Array, Pushes, tuple[Any, ...]]:
        """Return those of the active equalities, those of the inequalities, and the latter's entries in a `Row`."""
        region = self._flow.region
        if region is None:
            return point.multipliers() if given is None else given, self._no_pushes, ()
        count, columns = region.equalities, np.arange(region.count)
        if given is None:
            contact = self.contacts.at(t, point)
            given, columns = contact.multipliers, contact.columns
        values, rows = given[:, count:], columns[count:] - count
        pushes, of_bounds = region.walls.pushes(values, rows), values[:, rows >= region.walls.stated.count]
        summary = pushes.rows.max(axis=0), of_bounds.max(initial=0.0), np.count_nonzero(values > 0) / len(values)
        return given[:, :count], pushes, summary

    def _push_fields(self, outputs: list[Output]) -> dict[str, Any]:
        box, size = self._flow.problem.bounds, self._flow.start.members.shape[1]
        found: dict[str, Any] = {"inequality_multipliers": np.array([output.pushes.rows for output in outputs])}
        if box is not None:
            found |= {"bound_multipliers": np.array([output.pushes.bounds for output in outputs])}
            found |= {"_bounds": box.sized(size)}
        return found

    def _output(self, snapshot: Snapshot) -> Output:
        row, members = snapshot.row, snapshot.x
        # The start comes back as it was given, unless it had to be moved onto the constraints.
        as_given = members is self._flow.first.x and self._is_given(members)
        members = self._given if as_given else members
        return Output(
            row.t, members, as_given, snapshot.multipliers, snapshot.pushes, row.misfit, row.constraint_at_mean
        )

    def _is_given(self, x: Array) -> bool:
        start = self._flow.start
        moved = np.abs(start.members - start.given).max(axis=0) > ROUNDING * np.abs(start.given).max(axis=0)
        return not moved.any() and np.abs(x - self._flow.span.x0).max() < _UNMOVED

    def _prediction(self, point: Point, members: Array) -> Prediction:
        outputs = point.fit.outputs_of(members)
        band = outputs.mean(axis=0), outputs.min(axis=0), outputs.max(axis=0)
        model = self._flow.model
        return Prediction(model.problem.data.copy(), *band, model.noise.std.copy(), model.observed.places)
