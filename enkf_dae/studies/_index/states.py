"""The states that a study examines: one ensemble, or those that a run saved."""

from typing import Any, NamedTuple

from ... import Problem, Solution
from ..._basics import Array, checks
from .._core import (
    FlowSetup,
    axis_of_unknowns,
    checked_members,
    has_inequalities,
    has_inequality_multipliers,
    require_problem,
)


class States(NamedTuple):
    """The time of each ensemble, or None for a lone one; the ensemble at t = 0; and the flow's options."""

    times: list[float | None]
    ensembles: list[Array]
    initial: Array
    inflation: float
    inflation_std: Any
    multipliers: str


def examined(problem: Problem, state: Any, inflation: Any, inflation_std: Any, initial: Any) -> States:
    require_problem(problem)
    times: list[float | None]
    if isinstance(state, Solution):
        times, options = state.t.tolist(), state.options
        ensembles = [checked_members(problem, u, "The solution's ensemble") for u in state.ensemble]
        if has_inequality_multipliers(state) != has_inequalities(problem):
            raise ValueError("Only one of problem and the run has inequalities. Pass the Problem that was solved.")
    else:
        times, options, ensembles = [None], {}, [checked_members(problem, state, "state")]
    size = checks.number(
        options.get("inflation", 0.0) if inflation is None else inflation, "inflation", allow_zero=True
    )
    if initial is None and size and (times[0] or options.get("perturbed")):
        raise ValueError(
            "Inflation needs C(0), and the run is perturbed or did not save t = 0. Pass its ensemble as initial."
        )
    start = (
        ensembles[0]
        if initial is None
        else checks.members(initial, "initial", ensembles[0].shape[1], axis_of_unknowns(problem))
    )
    std = options.get("inflation_std") if size else None
    if inflation_std is not None:
        # The flow's own set-up checks it, and matches its labels.
        std = FlowSetup(problem, start, inflation=size, inflation_std=inflation_std).inflation.std
    return States(
        times,
        ensembles,
        start,
        size,
        std,
        options.get("multipliers", "member"),
    )
