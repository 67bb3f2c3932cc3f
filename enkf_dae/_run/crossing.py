"""Locate the time within a step at which the misfit falls to a level."""

from __future__ import annotations

from collections.abc import Callable

from .record import Snapshot


def locate(level: float, before: Snapshot, after: Snapshot, at: Callable[[float], Snapshot], rtol: float) -> Snapshot:
    """Return a state at the crossing whose misfit is not above the level.

    The search is on projected, exactly evaluated states, so it serves every integrator alike.
    """
    from scipy.optimize import brentq

    # The misfit of `before` is only approximate, but it was found to be above the level.
    known = {before.t: max(before.row.misfit, level * (1 + 1e-9)), after.t: after.row.misfit}
    best = after

    def excess(t: float) -> float:
        nonlocal best
        if t not in known:
            trial = at(t)
            known[t] = trial.row.misfit
            if trial.row.misfit <= level and t < best.t:
                best = trial
        return known[t] - level

    brentq(excess, before.t, after.t, xtol=1e-300, rtol=max(1e-3 * rtol, 1e-14))
    return best
