"""The states that a study examines: one ensemble, or those that a run saved."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ... import Problem, Solution
from ..._basics import Array, checks
from .._core import (
    Ensemble,
    FlowOptions,
    FlowSetup,
    axis_of_unknowns,
    checked_members,
    flow_name,
    flow_options,
    has_inequalities,
    has_inequality_multipliers,
    require_problem,
)


class States(NamedTuple):
    """The time of each ensemble, or None for a lone one; the ensemble at t = 0; and the flow's options."""

    times: list[float | None]
    ensembles: list[Array]
    initial: Array
    options: FlowOptions
    multipliers: str


def examined(problem: Problem, state: Any, dynamics: Any, inflation: Any, inflation_std: Any, initial: Any) -> States:
    require_problem(problem)
    times: list[float | None]
    if isinstance(state, Solution):
        times, options = state.t.tolist(), state.options
        ensembles = [checked_members(problem, u, "The solution's ensemble") for u in state.ensemble]
        if has_inequality_multipliers(state) != has_inequalities(problem):
            raise ValueError("Only one of problem and the run has inequalities. Pass the Problem that was solved.")
    else:
        times, options, ensembles = [None], {}, [checked_members(problem, state, "state")]
    size = options.get("inflation", 0.0) if inflation is None else inflation
    flow = flow_options(dynamics, size, options.get("inflation_std") if size else None)
    if options.get("dynamics") and dynamics is None and inflation is None:
        raise ValueError(f"The run followed the flow {options['dynamics']}. Pass its dynamics and inflation again.")
    if initial is None and (size or flow_name(flow)) and (times[0] or options.get("perturbed")):
        raise ValueError(
            "Inflation needs C(0), and the run is perturbed or did not save t = 0. Pass its ensemble as initial."
        )
    start = (
        ensembles[0]
        if initial is None
        else checks.members(initial, "initial", ensembles[0].shape[1], axis_of_unknowns(problem))
    )
    if inflation_std is not None:
        flow["inflation_std"] = inflation_std
        if not flow_name(flow):
            # The flow's own set-up checks it, and matches its labels.
            flow["inflation_std"] = FlowSetup(problem, start, **flow).inflation.std
    return States(times, ensembles, start, flow, options.get("multipliers", "member"))


def metric_roots(problem: Problem, states: States) -> Callable[[float | None, Array], Array]:
    """Return a function of t and the members that gives R (k, d) with ``RᵀR = M``."""
    size, std = states.options["inflation"], states.options["inflation_std"]
    setup = FlowSetup(problem, states.initial, **states.options) if flow_name(states.options) else None

    def root(t: float | None, members: Array) -> Array:
        rows = _deviations(members)
        if setup is not None:
            state = Ensemble(setup.model, setup.start, setup.span.frame, t or 0.0, {"members": lambda: members}).state
            metric = setup.terms.metric(state)
            rows = rows if metric is None else setup.terms.root(metric)
        elif size:
            shape = _deviations(states.initial) if std is None else np.eye(rows.shape[1]) * std
            rows = np.vstack([rows, np.sqrt(size) * shape])
        return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) > rows.shape[1] else rows

    return root


def _deviations(members: Array) -> Array:
    shifted = members - members[0]
    return (shifted - shifted.mean(axis=0)) / np.sqrt(len(members))
