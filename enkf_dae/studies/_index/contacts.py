"""Which inequalities act on each member, and whether strict complementarity holds."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ... import Problem, Solution
from ..._basics import INDEPENDENT, ROUNDING, Array
from ..._basics.algebra import unit_rows
from ..._basics.polyhedra.normals import Normals
from .._core import Contacts, FlowSetup, InequalityMultipliers, inequality_multipliers_of, inequality_slopes, make_flow
from .._shared.table import Table
from .states import States

#: A row is weakly active if neither its gap nor its push exceeds this many initial spreads, which a run resolves.
_WEAK = 1e-6


class Boundary:
    """The inequalities and bounds of a problem, measured by the spread and the fit of its initial ensemble."""

    def __init__(self, problem: Problem, state: Any, states: States, units: Array) -> None:
        self._problem, self._units = problem, units
        self._run = state if isinstance(state, Solution) else None
        start = states.initial if self._run else states.ensembles[0]
        self._flow = flow = make_flow(problem, start, **({} if self._run else states.options))
        deviations, residuals = flow.first.covariance.deviations, flow.first.fit.residuals
        slopes = np.linalg.lstsq(deviations, residuals - residuals.mean(axis=0))[0]
        self._bends, vectors = np.linalg.eigh(slopes @ slopes.T)
        self._axes = vectors.T @ flow.span.frame.basis / self._units
        is_whole = FlowSetup(problem, start, **states.options).span.is_whole
        self._span = None if is_whole else np.linalg.qr(self._axes.T)[0]

    def rows(self, index: int, t: float | None, members: Array, held: Array) -> Iterator[dict[str, Any]]:
        """Describe each member. `held` (J, m, d) are the normals, in `units`, of the equalities with a multiplier."""
        inequalities, values, normals = inequality_slopes(self._problem, members, self._units)
        multipliers = inequalities.multipliers(
            inequality_multipliers_of(self._run, index) if self._run else self._own_multipliers()
        )
        margins = np.maximum(-values, multipliers * self._give(normals, t or 0.0)) / normals.lengths()
        weak, names = margins <= _WEAK, np.array([inequalities.describe(row) for row in range(inequalities.count)])
        for j, active in enumerate((multipliers > 0) & ~weak):
            touching = normals.of([j]).dense()[0, active | weak[j]]
            yield {
                "t": t,
                "member": j,
                "count": active.sum(),
                "strict": not weak[j].any(),
                "independent": self._independent(np.vstack([held[j], touching])),
                "margin": margins[j].min(initial=np.inf),
                "active": "; ".join(names[active]) or None,
                "weakly_active": "; ".join(names[weak[j]]) or None,
            }

    def _own_multipliers(self) -> InequalityMultipliers:
        feasible_set, contact = self._flow.feasible_set, Contacts(self._flow).at(0.0, self._flow.first)
        assert feasible_set is not None
        count = feasible_set.equalities
        return feasible_set.inequalities.reported(contact.multipliers[:, count:], contact.columns[count:] - count)

    def _give(self, normals: Normals, t: float) -> Array:
        """Return how far each row would fail, for a unit multiplier, if it were left out for the length of the run."""
        resistance = np.maximum(self._bends, ROUNDING * self._bends.max()) + 1 / (t + self._flow.tau)
        return np.square(normals.times(self._axes.T / np.sqrt(resistance)).lengths())

    def _independent(self, rows: Array) -> bool:
        within = unit_rows(rows) if self._span is None else unit_rows(rows) @ self._span
        return not len(rows) or bool(np.linalg.matrix_rank(within, tol=INDEPENDENT) == len(rows))


def overall(members: Table) -> dict[str, Any]:
    """Return the columns that sum up the members at one time."""
    return {"active_inequalities": members["count"].max(), "strict_complementarity": members["strict"].all()}


def verdict(members: Table) -> Iterator[str]:
    """Put the members at the last time into words."""
    acted = np.count_nonzero(members["count"])
    yield f"At the last state, inequalities act on {acted} of {len(members)} members."
    for row in members.where(strict=False).rows[:1]:
        yield (
            f"Strict complementarity fails: member {row['member']} is on {row['weakly_active'].split('; ')[0]} with "
            "no multiplier, so the residual has a kink there, and its Jacobian is one-sided."
        )
    if members["strict"].all():
        yield "Strict complementarity holds."
    for row in members.where(independent=False).rows[:1]:
        yield f"The rows at member {row['member']} depend on each other, so their multipliers are not unique."
