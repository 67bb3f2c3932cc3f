"""Recognise a start that is the end of a converged run: too thin to integrate, and with nowhere to go."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._basics import CLEAR, ROUNDING, Array, BadValue
from ..._constraints.inequalities import InequalityMultipliers
from ..._flow.flow import Flow
from ..._flow.setup import FlowSetup
from ..._optimality.judge import judge
from .health import multiplier_uncertainty
from .outcome import CLOSE, obstacle_to_judging

#: An unknown that is this share of the largest may have gone to zero.
_ZERO = 1e-6
#: With this rounding error in the multipliers at the start, a run would soon end as degenerate.
_HOPELESS = 1e-6


class SteadyStart(NamedTuple):
    """How far (d,) each unknown may be from where the exact flow would take it, and all rows' multipliers."""

    distance: Array
    multipliers: Array | None


def starting_flow(setup: FlowSetup, rtol: float) -> tuple[Flow, SteadyStart | None]:
    """Return the flow of a run, or one that holds the members where they are if they sit at an optimum."""
    flow = None if setup.collapsed else setup.flow()
    if not setup.is_papers:
        # Another flow need not rest at an optimum.
        return flow or setup.flow(), None
    if flow is not None and (
        setup.span.is_whole or not (flow.rows.enforced or len(flow.rows.flattened) or flow.feasible_set)
    ):
        return flow, None
    found = _optimum(setup) if setup.closure.holds_members else None
    if found is not None:
        multipliers, nu, distance, size = found
        thin = flow is None or not flow.rows.enforced or multiplier_uncertainty(flow.first).max() > _HOPELESS
        if thin or (distance <= rtol * size).all():
            count = len(setup.span.x0)
            flow = setup.frozen_flow(np.tile(multipliers, (count, 1)), setup.span.x0)
            if flow.feasible_set is None:
                return flow, SteadyStart(distance, None)
            every = np.append(multipliers, flow.feasible_set.inequalities.multipliers(nu))
            return flow, SteadyStart(distance, np.tile(every, (count, 1)))
    return flow or setup.flow(), None


def _optimum(setup: FlowSetup) -> tuple[Array, InequalityMultipliers, Array, Array] | None:
    """If the members have merged at a KKT point, return its multipliers, their distance from it, and their size."""
    members = setup.start.members
    u, spread, size = members[0], np.ptp(members, axis=0), np.abs(members).max(axis=0)
    box = setup.problem.bounds
    held = False if box is None else (box.lower == 0) | (box.upper == 0)
    zero = (size <= _ZERO * size.max()) & (held | (size <= CLEAR * spread + ROUNDING * size.max()))
    size = np.where(zero, size.max() or 1.0, size)
    if obstacle_to_judging(setup) or (spread > CLOSE * size).any():
        return None
    with suppress(BadValue):
        found = judge(setup.model, u, members, others=members)
        if found.fault is None and (found.move <= CLOSE * size).all():
            return found.multipliers, found.nu, found.move + spread, size
    return None
