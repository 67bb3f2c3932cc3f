"""Collect the outputs and the history of a run, and make a Solution of them at any moment."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._basics import ROUNDING, Array, Stats, total
from .._basics.algebra import inner
from .._constraints.inequalities import InequalityMultipliers
from .._kernels import kernel
from .._results.dense import PathRecorder
from .._results.parts import History, Prediction, laid_out
from .._results.solution import Solution, inequality_multipliers_of, path_of
from .._results.versions import library_versions
from .._setup.fit import Fit
from .._setup.setup import ReducedProblem
from .._space.frame import Frame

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
    """The members x at a time, with the fit at or near them and the multipliers of all equalities (J, m).

    `nu` gives those of the inequalities. A single row stands for members that are all at one point.
    """

    frame: Frame
    x: Array
    fit: Fit
    multipliers: Array
    nu: Callable[[], InequalityMultipliers]
    row: Row
    projected: bool = False

    @property
    def t(self) -> float:
        return self.row.t


class Output(NamedTuple):
    """One row of `Solution`. The members are coordinates (J, r) in the `frame`, if there is one."""

    t: float
    members: Array
    frame: Frame | None
    multipliers: Array
    nu: InequalityMultipliers
    misfit: float
    constraint_at_mean: Array


@kernel
def extent(multipliers: Array) -> tuple[Array, Array, float]:
    """Return each row's least and largest multiplier, and the sum of their variances over the members."""
    scatter = multipliers - multipliers.sum(axis=0) / len(multipliers)
    return multipliers.min(axis=0), multipliers.max(axis=0), float(np.vdot(scatter, scatter) / len(scatter))


class Record:
    """What a run has produced so far."""

    def __init__(self, reduced: ReducedProblem, options: dict[str, Any], started: float, earlier: Stats) -> None:
        self.options, self._first = options, reduced
        self.rebase(reduced)
        self.started, self._earlier = started, earlier
        given, box = reduced.start.given, reduced.problem.bounds
        self._given = given if box is None else box.clip(given)
        self._no_inequalities = InequalityMultipliers(*np.zeros((2, len(given), 0)))
        self.outputs: list[Output] = []
        self.rows: list[Row] = []
        self.path = PathRecorder(reduced.span) if options["dense_output"] else None

    def rebase(self, reduced: ReducedProblem) -> None:
        """Take further states in other coordinates, and with other rows."""
        self._reduced, self._frame = reduced, reduced.span.frame
        self._gram = self._frame.basis @ self._frame.basis.T

    def snapshot(
        self, t: float, x: Array, fit: Fit, multipliers: Array, drift: float, columns: np.ndarray | None = None
    ) -> Snapshot:
        """Describe a state. `multipliers` are those of the feasible set's rows, or of these `columns` among them."""
        rows, (nu, summary) = self._reduced.rows, self._of_inequalities(multipliers, columns)
        reported = rows.report(multipliers[:, : rows.count] if summary else multipliers, fit.x)
        row = Row(
            t,
            fit.misfit(),
            max(inner(self._gram, fit.covariance.plain), 0.0),
            drift,
            rows.every.values(fit.covariance.mean[None])[0],
            *extent(reported),
            *summary,
        )
        return Snapshot(self._frame, x, fit, reported, nu, row)

    def note_tolerances(self, rtol: float, atol: Array | float) -> None:
        """Keep the first and the latest tolerances that the integrator was given."""
        for name, value in (("rtol", rtol), ("atol", np.max(atol))):
            self.options.setdefault(f"local_{name}", float(value))
            self.options[f"final_local_{name}"] = float(value)

    def add_output(self, snapshot: Snapshot) -> None:
        self.outputs.append(self._output(snapshot))

    def resume(self, saved: Solution, kept: np.ndarray) -> None:
        """Take over a saved run's history, its work, and the outputs that `kept` selects."""
        self.rows = [Row(*values) for values in zip(*vars(saved.history).values(), strict=True)]
        self.outputs = [
            Output(
                saved.t[i],
                saved.ensemble[i],
                None,
                saved.multipliers[i],
                inequality_multipliers_of(saved, i),
                saved.misfit[i],
                saved.constraint_at_mean[i],
            )
            for i in np.flatnonzero(kept).tolist()
        ]
        self._earlier = saved.stats
        self.options |= {name: value for name, value in saved.options.items() if "local_" in name}
        if self.path is not None and (path := path_of(saved)) is not None:
            self.path.resume(path)

    def members(self, x: Array, frame: Frame | None = None) -> Array:
        """Return all the members (J, d) at coordinates x."""
        return (frame or self._frame).members(self._for_each(x))

    def reported(self, snapshot: Snapshot) -> Array:
        """Return the members (J, d) of a state, as the solution will have them."""
        return self.expanded(self._output(snapshot))

    def solution(self, last: Snapshot, status: str, message: str, **findings: Any) -> Solution:
        """Return the run up to `last`, which becomes the final row. `findings` are further fields of the solution."""
        outputs = [output for output in self.outputs if output.t < last.t] + [self._output(last)]
        rows = [row for row in self.rows if row.t < last.t] + [last.row]
        ensemble = np.empty((len(outputs), *self._given.shape))
        for members, output in zip(ensemble, outputs, strict=True):
            members[:] = self.expanded(output)
        return Solution(
            t=np.array([output.t for output in outputs]),
            ensemble=ensemble,
            multipliers=np.array([self._for_each(output.multipliers) for output in outputs]),
            **self._inequality_fields(outputs),
            misfit=np.array([output.misfit for output in outputs]),
            constraint_at_mean=np.array([output.constraint_at_mean for output in outputs]),
            names=self._reduced.problem.names,
            status=status,
            message=message,
            history=History(*map(np.array, zip(*rows, strict=True))),
            prediction=self._prediction(last.fit, ensemble[-1]),
            stats=self.stats(),
            options=dict(self.options),
            versions=dict(library_versions()),
            _path=None if self.path is None else self.path.until(last.t),
            **findings,
        )

    def stats(self) -> Stats:
        """Return the work so far, that of earlier parts included."""
        return total(replace(self._reduced.stats, seconds=time.perf_counter() - self.started), self._earlier)

    def _for_each(self, rows: Array) -> Array:
        return rows if len(rows) == len(self._given) else rows.repeat(len(self._given), axis=0)

    def expanded(self, output: Output) -> Array:
        return output.members if output.frame is None else self.members(output.members, output.frame)

    def _of_inequalities(
        self, multipliers: Array, columns: np.ndarray | None
    ) -> tuple[Callable[[], InequalityMultipliers], tuple[Any, ...]]:
        """Return what gives their multipliers, which only outputs need, and their entries in a `Row`."""
        feasible_set = self._reduced.feasible_set
        if feasible_set is None:
            return lambda: self._no_inequalities, ()
        count, inequalities = feasible_set.equalities, feasible_set.inequalities
        values, rows = (
            multipliers[:, count:],
            np.arange(inequalities.count) if columns is None else columns[count:] - count,
        )
        most, active = values.max(axis=0), np.count_nonzero(values > 0) / len(values)
        of_rows, of_bounds = inequalities.reported(most[None], rows).rows[0], most[rows >= inequalities.declared.count]
        return partial(inequalities.reported, values, rows), (of_rows, of_bounds.max(initial=0.0), active)

    def _inequality_fields(self, outputs: list[Output]) -> dict[str, Any]:
        box, size = self._reduced.problem.bounds, self._reduced.start.members.shape[1]
        found: dict[str, Any] = {
            "inequality_multipliers": np.array([self._for_each(output.nu.rows) for output in outputs])
        }
        if box is not None:
            found |= {"bound_multipliers": np.array([self._for_each(output.nu.bounds) for output in outputs])}
            found |= {"_bounds": box.sized(size)}
        return found

    def _output(self, snapshot: Snapshot) -> Output:
        row, members = snapshot.row, snapshot.x
        # The start comes back as it was given, unless it had to be moved onto the constraints.
        as_given = members is self._first.initial.x and self._is_given(members)
        members, frame = (self._given, None) if as_given else (members, snapshot.frame)
        return Output(row.t, members, frame, snapshot.multipliers, snapshot.nu(), row.misfit, row.constraint_at_mean)

    def _is_given(self, x: Array) -> bool:
        start = self._reduced.start
        moved = np.abs(start.members - start.given).max(axis=0) > ROUNDING * np.abs(start.given).max(axis=0)
        return not moved.any() and np.abs(x - self._first.span.x0).max() < _UNMOVED

    def _prediction(self, fit: Fit, members: Array) -> Prediction:
        outputs = fit.outputs_of(members)
        band = outputs.mean(axis=0), outputs.min(axis=0), outputs.max(axis=0)
        model = self._reduced.model
        data, noise = model.problem.data.copy(), model.observation_noise.std.copy()
        return laid_out(
            Prediction(data, *band, noise, model.observed.places, _places=model.observed.coordinates),
            model.observed.layout,
        )
