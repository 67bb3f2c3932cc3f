"""Measure a run's error, by running again: ``solve(verify=True)``.

The finer run comes first, with the user's rules, callback and checkpoint. The coarser one then goes to exactly
its times, so the two are compared at the same t however the first one ended.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..._basics import ROUNDING, TINY, Caveat, Code, OutOfBudget, Stats, name_of, total
from ..._basics.run_checks import LARGEST_RTOL, SMALLEST_RTOL
from ..._flow.setup import FlowSetup
from ..._problem.problem import has_inequalities
from ..._results.loading import load
from ..._results.solution import Solution, notes_of, singular_point_of, with_caveats
from ..._run.checkpoint import Checkpoint
from ..._run.ensemble.outcome import lost_spread
from ..._run.stopping import Rules
from ...integrators._scipy import DOP853
from ..run import integrate
from ..settings import Settings
from ..stepping.fixed import steps_of
from .error_bounds import (
    ADAPTIVE,
    SMOOTH_DOP853,
    UNRESPONSIVE,
    Bounds,
    bounds,
    halving_margins,
    refinement_of,
    relative_gap,
    responds,
    tolerance,
)

#: The ratio of two runs' tolerances, at which the finer one's error is a small part of their difference.
_TIGHTER = 100.0
#: The least ratio of their local tolerances at which they are not both at a floor.
_SEPARATED = 10.0
#: A method with fixed steps starts from a quarter of its step, so that two coarser runs show the order.
_FIRST_REFINEMENT = 4.0
#: It goes no further than this, since its cost grows in proportion.
_LAST_REFINEMENT = 64.0
#: Halving the step must divide the difference by this much, as at first order it nearly does.
_LEAST_GAIN = 1.6
#: A gain beyond this multiple of what a method's order allows is chance.
_LUCK = 1.3
#: The coarser run takes longer differences, whose truncation error is then five times that of the finer.
_OTHER_STEPS = 1.5
#: The share of a budget that the finer run may spend, which leaves enough to check as far as it got.
_BUDGET_SHARE = 0.5
_ENDED = ("finished", "immobile", "discrepancy", "steady", "event")


class _OutOfMeans(Exception):
    """The budget does not cover the check."""


class Verification:
    """The runs of one verified call."""

    def __init__(self, make_setup: Callable[..., FlowSetup], setup: FlowSetup, settings: Settings) -> None:
        self._make_setup, self._setup, self._settings, self._start = make_setup, setup, settings, setup.start.members
        self._adaptive, (self._rtol, self._atol) = settings.stepper.adaptive, settings.request
        self._finest = self._rtol / SMALLEST_RTOL if self._adaptive else _LAST_REFINEMENT
        self._path = None if settings.checkpoint is None else settings.checkpoint.path
        #: The runs by their refinement; the model runs of this call; and the work that the latest run does not count.
        self._known: dict[float, Solution] = {}
        self._spent, self._checks = setup.model.stats.forward_evaluations, Stats()

    def result(self) -> Solution:
        refinement = self._saved_refinement() or min(_TIGHTER if self._adaptive else _FIRST_REFINEMENT, self._finest)
        fine = self._fine(refinement, None)
        if fine.error is not None:
            return fine
        if not fine.success and self._adaptive and refinement > 1:
            # The run that was asked for may well succeed, and a still coarser one can check it.
            self._finest = refinement = 1.0
            with suppress(_OutOfMeans):
                fine = self._fine(refinement, fine)
        while fine.success:
            judged, improvable = self._judge(fine, refinement)
            refinement = min(refinement * (_TIGHTER if self._adaptive else 2), self._finest)
            if not improvable or refinement == fine.options["refinement"] or fine.status not in _ENDED:
                return self._kept(judged)
            try:
                finer = self._fine(refinement, fine)
            except _OutOfMeans:
                return self._kept(judged)
            if not finer.success:
                return self._kept(replace(judged, stats=finer.stats))
            fine = finer
        return fine

    def _judge(self, fine: Solution, refinement: float) -> tuple[Solution, bool]:
        """Return the solution with its bounds, and whether a finer run would do better."""
        if singular_point_of(fine):
            return self._annotated(
                fine, None, "The result is not verified: past that point there is no one exact path."
            ), False
        try:
            found, caveat, improvable = (self._by_tolerance if self._adaptive else self._by_halving)(fine, refinement)
        except _OutOfMeans:
            caveat = "The result is not verified: the budget was spent before its check ended."
            return self._annotated(replace(fine, status="budget"), None, caveat), False
        except (Exception, KeyboardInterrupt) as error:
            if isinstance(partial_check := getattr(error, "solution", None), Solution):
                error.add_note("That was in the run that checks the result; .solution is the result, unverified.")
                setattr(error, "solution", replace(fine, status=partial_check.status, converged=False))  # noqa: B010
            raise
        return self._annotated(fine, found, caveat), improvable

    def _by_tolerance(self, fine: Solution, refinement: float) -> tuple[Bounds | None, str, bool]:
        coarser = refinement / _TIGHTER
        coarse, at_floor = self._coarse(fine, coarser), False
        while (
            coarse.success and not self._separated(fine, coarse) and self._rtol / coarser * _SEPARATED <= LARGEST_RTOL
        ):
            coarser, at_floor = coarser / _SEPARATED, True
            coarse = self._coarse(fine, coarser)
        if not coarse.success:
            return None, f"The result is not verified: the run that should check it ended as {coarse.status}.", True
        if not self._separated(fine, coarse):
            return None, "The result is not verified: no looser tolerance changed the run. Tighten rtol or atol.", True
        if singular_point_of(coarse):
            return None, "The result is not verified: the run that should check it met a singular point.", True
        may_have_kinks = has_inequalities(self._setup.problem) or self._setup.flow_name
        is_smooth = self._settings.stepper.controls_drift and not may_have_kinks
        margins = SMOOTH_DOP853 if is_smooth and type(self._settings.stepper.method) is DOP853 else ADAPTIVE
        if not (self._settings.stepper.proven or coarse is fine):
            if not responds(fine, coarse):
                return None, f"The result is not verified: {UNRESPONSIVE.format(self._settings.name)}", False
            # If the error is only of first order in the step, this multiple of the difference is left.
            margins = margins._replace(factor=margins.factor * max(1 / (refinement_of(fine, coarse) - 1), 1.0))
        # Without calibration, atol goes to the library, whose unknowns are in units of the initial spread.
        units = 1.0 if fine.options["calibrate"] else self._setup.span.frame.spread
        atol = None if self._atol is None else self._atol * units
        own = self._rtol / refinement, 0.0 if atol is None else atol / refinement
        found, allowed = bounds(fine, coarse, self._start, margins, *own), tolerance(fine, self._rtol, atol)
        excess = np.where(found.error > allowed, found.error / np.maximum(allowed, TINY), 0.0)
        if not excess.any():
            return found, "", False
        row, unknown = np.unravel_index(np.argmax(excess), excess.shape)
        at_zero = self._atol is None and np.abs(fine.ensemble[row, :, unknown]).max() <= found.error[row, unknown]
        cause = "An unknown that ends at zero needs an atol." if at_zero else "Rounding or noise limits the run."
        name = name_of(fine.names, int(unknown))
        caveat = (
            f"The tolerance could not be verified: at t = {fine.t[row]:.6g}, the error of {name} may reach "
            f"{found.error[row, unknown]:.1e}, where {allowed[row, unknown]:.1e} is allowed. {cause}"
        )
        return found, caveat, not at_floor and bool(((excess > 0) & (_SEPARATED * found.irreducible < allowed)).any())

    def _separated(self, fine: Solution, coarse: Solution) -> bool:
        """Two runs that were held to the same local tolerance, as at its floor, agree and prove nothing."""
        kinds = ["rtol"] if self._atol is None else ["rtol", "atol"]
        names = {f"{when}_{kind}" for when in ("local", "final_local") for kind in kinds}
        return coarse is fine or all(
            coarse.options[name] >= _SEPARATED * fine.options[name] * (1 - ROUNDING)
            for name in names & fine.options.keys() & coarse.options.keys()
        )

    def _by_halving(self, fine: Solution, refinement: float) -> tuple[Bounds | None, str, bool]:
        coarse = self._coarse(fine, refinement / 2)
        if not coarse.success:
            return None, f"The result is not verified: the run at twice its step ended as {coarse.status}.", True
        coarsest = self._coarse(fine, refinement / 4, resumable=False)
        near = relative_gap(fine, coarse, self._start)
        far = relative_gap(coarse, coarsest, self._start) if coarsest.success else np.nan
        # Steps that lost their root were halved already, so runs can agree because they took the same ones.
        steps, stepper = np.array([len(run.history.t) - 1 for run in (fine, coarse, coarsest)]), self._settings.stepper
        refined = coarse is fine or (steps[:-1] >= _LEAST_GAIN * steps[1:]).all()
        is_rounding = near <= SMALLEST_RTOL
        shows_order = refined and not is_rounding and _LEAST_GAIN <= far / near <= _LUCK * 2**stepper.order
        margins = halving_margins(min(far / near, 2**stepper.order) if shows_order else 2.0)
        if stepper.projects or coarse is fine:
            found = bounds(fine, coarse, self._start, margins)
        else:
            # A method's own multipliers may settle on a wrong limit, so they are compared with the flow's.
            own, other = self._with_flows_multipliers(fine, coarse)
            found = bounds(own, other, self._start, margins)
            found.multiplier_errors["multiplier_error"] += np.abs(fine.multipliers - own.multipliers).max(axis=1)
        if shows_order or (refined and is_rounding and np.isfinite(far)):
            return found, "", False
        caveat = "Halving the step does not halve the error yet, so its bound is only a guess. Take shorter steps."
        return found, caveat, True

    def _with_flows_multipliers(self, *runs: Solution) -> list[Solution]:
        setup = self._make_setup()
        setup.model.budget = self._settings.rules.evaluations - self._spent
        try:
            flow = setup.flow()
            points = [map(flow.at, run.t, flow.span.coordinates(run.ensemble)) for run in runs]
            found = [np.array([flow.rows.report(at.multipliers(), at.x) for at in path]) for path in points]
        except OutOfBudget:
            raise _OutOfMeans from None
        finally:
            self._spent += setup.model.stats.forward_evaluations
            self._checks = total(self._checks, setup.model.stats)
        return [replace(run, multipliers=multipliers) for run, multipliers in zip(runs, found, strict=True)]

    def _annotated(self, fine: Solution, found: Bounds | None, caveat: str) -> Solution:
        caveats = [Caveat(Code.UNVERIFIED, caveat)] if caveat else []
        if found is not None:
            fine = replace(fine, error=found.error, **found.multiplier_errors)
            if fine.t[-1] > 0 and notes_of(fine).unseen is None:
                # Of a converged run, the spread is a result only at the times that were asked for.
                row = -1 if not fine.converged or self._settings.keeps_end(fine.t[-1]) else -2
                lost = (
                    lost_spread(self._setup, fine.ensemble[row], found.error[row], True) if len(fine.t) >= -row else []
                )
                caveats += lost or lost_spread(self._setup, fine.ensemble[-1], found.error[-1], False)
        return with_caveats(replace(fine, stats=total(fine.stats, self._checks)), caveats)

    def _fine(self, refinement: float, before: Solution | None) -> Solution:
        """Make the run to return. After the run `before`, it starts afresh and takes over the count of work."""
        checkpoint = None if self._path is None else Checkpoint(self._path, afresh=before is not None)
        earlier = Stats() if before is None else total(before.stats, self._checks)
        settings = self._settings.refined(refinement, checkpoint=checkpoint, earlier=earlier)
        solution = self._known[refinement] = self._attempt(settings, _BUDGET_SHARE, first=before is None)
        self._checks = Stats()
        return solution

    def _coarse(self, fine: Solution, refinement: float, resumable: bool = True) -> Solution:
        known = self._known.get(refinement)
        if fine.t[-1] == 0 or len(fine.history.t) == 1 or notes_of(fine).unseen is not None:
            return fine
        if known is not None and known.success and np.array_equal(known.t, fine.t):
            return known
        given = self._settings.rules
        rules = replace(Rules.of(None), evaluations=given.evaluations, seconds=given.seconds)
        changes = {
            "t_final": float(fine.t[-1]),
            "t_eval": fine.t,
            "rules": rules,
            "callback": None,
            "dense_output": False,
        }
        checkpoint = Checkpoint(_beside(self._path), disposable=True) if resumable and self._path else None
        # A rule may have ended the finer run after a share of its steps.
        stepper, share = self._settings.stepper, 1.0
        if stepper.divides_interval:
            share = (len(fine.history.t) - 1) / (steps_of(stepper.method) * fine.options["refinement"])
        settings = self._settings.refined(refinement * share, checkpoint=checkpoint, **changes)
        solution = self._attempt(settings, 1.0, step_share=_OTHER_STEPS)
        self._known[refinement], self._checks = solution, total(self._checks, solution.stats)
        if solution.status == "budget":
            raise _OutOfMeans
        return solution

    def _attempt(self, settings: Settings, share: float, first: bool = False, step_share: float = 1.0) -> Solution:
        """Run on a share of what is left of the budget. Only the `first` run may exceed it to get started."""
        rules, now = settings.rules, time.perf_counter()
        evaluations, seconds = rules.evaluations - self._spent, rules.seconds - (now - settings.started)
        if not first and seconds <= 0:
            raise _OutOfMeans
        setup = self._make_setup(step_share=step_share)
        setup.model.budget = np.inf if first else evaluations
        limited = replace(
            settings, started=now, rules=replace(rules, evaluations=share * evaluations, seconds=share * seconds)
        )
        try:
            solution = integrate(setup, limited)
        except OutOfBudget:
            self._checks = total(self._checks, setup.model.stats)
            raise _OutOfMeans from None
        finally:
            self._spent += setup.model.stats.forward_evaluations
        budgets = {"budget_evaluations": rules.evaluations, "budget_seconds": rules.seconds}
        return replace(
            solution, options=solution.options | {name: value for name, value in budgets.items() if value < np.inf}
        )

    def _saved_refinement(self) -> float | None:
        saved = load(self._path).options if self._path is not None and self._path.exists() else {}
        return saved.get("refinement") if saved.get("verify") else None

    def _kept(self, solution: Solution) -> Solution:
        """Once nothing is left to do, the checkpoint holds the verified result, and the check's own file goes."""
        if self._path is not None and solution.status in _ENDED:
            Checkpoint(self._path).write(solution)
            _beside(self._path).unlink(missing_ok=True)
        return solution


def _beside(path: Path) -> Path:
    return path.with_name(f"{path.name}.check")
