"""Recognise a start that is the end of a converged run: too thin to integrate, and with nowhere to go."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._basics.checks import Array
from .._basics.errors import BadValue
from .._basics.rounding import ROUNDING
from .._flow.flow import Flow
from .._problem.convergence import MOST_UNKNOWNS, STANDARD_ERRORS, linearized, negligible
from .._problem.inequalities import Pushes
from .._problem.tangent import Linearization, Tangent
from .._setup.setup import Setup
from .health import multiplier_uncertainty

#: Only members within this share of their size are examined, since that may cost model runs.
_CLOSE = 3e-5
#: An unknown that is this share of the largest, and no larger than a few of its spreads or bounded by zero, has gone
#: to zero.
_ZERO, _FEW_SPREADS = 1e-6, 1e3
#: With this rounding error in the multipliers at the start, a run would soon end as degenerate.
_HOPELESS = 1e-6


class Resting(NamedTuple):
    """How far (d,) each unknown may be from where the exact flow would take it, and all rows' multipliers."""

    distance: Array
    multipliers: Array | None


def starting_flow(setup: Setup, rtol: float) -> tuple[Flow, Resting | None]:
    """Return the flow of a run, or one that holds the members where they are if they sit at an optimum."""
    flow = None if setup.collapsed else setup.flow()
    if flow is not None and (
        setup.span.is_whole or not (flow.rows.enforced or len(flow.rows.flattened) or flow.region)
    ):
        return flow, None
    found = _optimum(setup) if setup.closure.holds_members else None
    if found is not None:
        multipliers, pushes, distance, size = found
        thin = flow is None or not flow.rows.enforced or multiplier_uncertainty(flow.first).max() > _HOPELESS
        if thin or (distance <= rtol * size).all():
            count = len(setup.span.x0)
            flow = setup.frozen_flow(np.tile(multipliers, (count, 1)), setup.span.x0)
            if flow.region is None:
                return flow, Resting(distance, None)
            every = np.append(multipliers, flow.region.walls.multipliers(pushes))
            return flow, Resting(distance, np.tile(every, (count, 1)))
    return flow or setup.flow(), None


def _optimum(setup: Setup) -> tuple[Array, Pushes, Array, Array] | None:
    """If the members have merged at a KKT point, return its multipliers, their distance from it, and their size."""
    members = setup.start.members
    u, spread, size = members[0], np.ptp(members, axis=0), np.abs(members).max(axis=0)
    box = setup.problem.bounds
    held = False if box is None else (box.lower == 0) | (box.upper == 0)
    zero = (size <= _ZERO * size.max()) & (held | (size <= _FEW_SPREADS * spread + ROUNDING * size.max()))
    size = np.where(zero, size.max() or 1.0, size)
    if len(u) > MOST_UNKNOWNS or (spread > _CLOSE * size).any():
        return None
    yardstick = np.where(zero, size, spread)
    with suppress(BadValue):
        tangent = Tangent(setup.problem, u, yardstick)
        whole = linearized(setup.model, u, np.diag(tangent.units), tangent.units)
        if whole is not None:
            multipliers, pushes = tangent.multipliers(whole.residual @ whole.slopes)
            along = Linearization(whole.residual, whole.slopes @ (tangent.axes / tangent.units).T)
            move, standard_errors = tangent.newton_step(along, multipliers, pushes.rows[0])
            standard_errors += np.linalg.norm((members - u) / tangent.units @ whole.slopes.T, axis=1).max()
            distance = np.abs(move) + spread
            # An unknown that looks like zero may only have small units, which the data alone can tell.
            fits = standard_errors <= STANDARD_ERRORS or not zero.any()
            if fits and negligible(distance, standard_errors, u, yardstick).all():
                return multipliers, pushes, distance, size
    return None
