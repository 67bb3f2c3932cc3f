"""Gather what a run must say about its result."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._basics.checks import Array
from .._basics.work import Stats
from .._flow.flow import Flow
from .._problem.problem import data_warnings
from .._stepping.protocol import Verdict
from .._stepping.tolerance import Schedule
from .guard import Guard
from .outcome import WIDEN, Outcome, lost_spread
from .parts import Notes
from .record import Snapshot
from .resting import Resting
from .settings import Settings
from .solution import SUCCESSES

#: Two caveats that open with this many words alike are the same one, from two parts of a run.
_SAME_OPENING = 5
#: A misfit is final once the members' outputs differ by this share of it.
_AGREED = 1e-4
#: Residuals of these multiples of the noise draw a remark, and a warning, unless within this many deviations of χ².
_ABOVE, _FAR_ABOVE, _BY_CHANCE = 2.0, 5.0, 6.0


class Account(NamedTuple):
    """The parts of a run that have something to say. `alerts` are to be raised as Python warnings too."""

    flow: Flow
    settings: Settings
    guard: Guard
    schedule: Schedule
    resting: Resting | None
    alerts: list[str]
    lasting: list[str]
    stats: Stats


def findings(run: Account, last: Snapshot, members: Array, status: str, message: str) -> dict[str, Any]:
    """Return the fields of a solution that judge it."""
    flow, settings, succeeded = run.flow, run.settings, status in SUCCESSES
    if (verdict := settings.stepper.verdict(flow)) is not None:
        return _own_findings(run, verdict, last, members, status, message)
    outcome = Outcome(flow, last, members, examine=succeeded and run.resting is None)
    converged = succeeded and (outcome.converged or run.resting is not None)
    # A verified run measures its error, which says more than any of the estimates here.
    estimated = [] if settings.verify else run.schedule.caveats()
    own = [*estimated, *settings.stepper.caveats(flow)]
    lasting = list({" ".join(text.split()[:_SAME_OPENING]): text for text in [*run.lasting, *own]}.values())
    flattened = [] if converged or not succeeded else _flattened(flow)
    caveats, remark = _about_members(run, outcome, last.t, members, status) if succeeded else ([], "")
    about_data, aside = _about_data(flow, last) if succeeded else ([], "")
    caveats = [
        *run.alerts,
        *flattened,
        *caveats,
        *(run.guard.caveats() if succeeded else []),
        *_failures(run),
        *lasting,
        *about_data,
    ]
    unseen = None if run.resting is None else run.resting.distance.tolist()
    notes = Notes(
        [*run.alerts, *flattened, *estimated],
        lasting,
        unseen,
        bool(len(flow.rows.flattened)),
        run.guard.uncertainty,
        dict(settings.stepper.memory),
    )
    return {
        "message": " ".join(filter(None, [message, *(caveats if succeeded else []), remark, aside])),
        "converged": converged,
        "warnings": [message, *caveats] if status == "immobile" else caveats,
        "_estimate": outcome.estimate,
        "_notes": notes,
    }


def _about_members(run: Account, outcome: Outcome, t: float, members: Array, status: str) -> tuple[list[str], str]:
    """Return warnings on where the members ended and on a spread that the error has swamped, and a plain remark."""
    if run.resting is not None:
        return [], ""
    flow, settings, frame, at_rest = run.flow, run.settings, run.flow.span.frame, status == "steady"
    wanted = bool(flow.inflation) or settings.rules.steady is not None
    caveats = outcome.caveats(wanted and status in ("finished", "steady", "budget"), at_rest=at_rest)
    if not settings.stepper.adaptive or settings.verify or t == 0:
        return caveats, ""
    error = settings.request.rtol * run.schedule.scale * (frame.spread + np.abs(members.mean(axis=0) - frame.origin))
    lost, remark = lost_spread(flow.problem, flow.span, members, error, outcome.converged, at_rest)
    return caveats + lost, remark


def _own_findings(
    run: Account, verdict: Verdict, last: Snapshot, members: Array, status: str, message: str
) -> dict[str, Any]:
    succeeded, residuals = status in SUCCESSES, last.point.fit.residuals
    about_data, aside = _about_data(run.flow, last) if succeeded else ([], "")
    caveats = [*run.alerts, *(verdict.caveats if succeeded else []), *_failures(run), *about_data]
    return {
        "message": " ".join(filter(None, [message, *(caveats if succeeded else []), aside])),
        "converged": succeeded and verdict.converged,
        "warnings": caveats,
        "_estimate": members[np.argmin(np.vecdot(residuals, residuals))].copy(),
        "_posterior": verdict.posterior if succeeded else None,
        "_notes": Notes(list(run.alerts), memory=dict(run.settings.stepper.memory)),
    }


def _about_data(flow: Flow, last: Snapshot) -> tuple[list[str], str]:
    """Return warnings on data that the model does not explain; or, for a milder miss, a plain remark."""
    rows, constant = last.point.fit.errors(weighted=True)
    count, flagged = flow.problem.data.size, data_warnings(flow.problem)
    least, scatter = np.vecdot(rows, rows).min() + constant, rows.var(axis=0).sum()
    if scatter > _AGREED * least or least < max(_ABOVE**2 * count, count + _BY_CHANCE * np.sqrt(2 * count)):
        return flagged, ""
    text = (
        f"The fit misses the data by {np.sqrt(least / count):.2g} times their noise. The noise may be understated, or "
        "the model, a constraint, a datum or the start wrong."
    )
    return ([*flagged, text], "") if least > _FAR_ABOVE**2 * count else (flagged, text)


def _failures(run: Account) -> list[str]:
    model, stats = run.flow.model, run.stats
    if not (model.forgives and stats.failed_runs):
        return []
    last = f" In the last, {model.complaint}." if model.complaint else ""
    return [f"{stats.failed_runs:,} of {stats.forward_evaluations:,} model runs failed, and were replaced.{last}"]


def _flattened(flow: Flow) -> list[str]:
    return [
        f"{flow.rows.every.describe(row).capitalize()} is curved, but the ensemble is too narrow to tell it from a "
        f"plane, so it was taken as flat and the path is not the flow's. Widen the ensemble, or {WIDEN}."
        for row in flow.rows.flattened[:1]
    ]
