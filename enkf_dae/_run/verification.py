"""Measure a run's error, by running again: ``solve(verify=True)``.

The finer run comes first, with the user's rules, callback and checkpoint. The coarser one then goes to exactly
its times, so the two are compared at the same t however the first one ended.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._basics.errors import OutOfBudget
from .._basics.rounding import ROUNDING, TINY
from .._basics.run_checks import LARGEST_RTOL, SMALLEST_RTOL
from .._basics.work import Stats, total
from .._problem.naming import name_of
from .._setup.setup import Setup
from .checkpoint import Checkpoint
from .error_bounds import ADAPTIVE, FIRST_ORDER, Bounds, bounds, relative_gap, tolerance
from .outcome import lost_spread
from .settings import Settings
from .solution import Solution, identity_of, load, notes_of
from .stopping import Rules

#: The ratio of two runs' tolerances, and the least ratio of their local ones at which they are not both at a floor.
_TIGHTER, _SEPARATED = 100.0, 10.0
#: IMEX starts from a quarter of its step, so that two coarser runs show the order, and goes down to the second.
_FIRST_REFINEMENT, _LAST_REFINEMENT = 4.0, 64.0
#: Halving the step of a first-order scheme divides the difference by two, to within these limits.
_FIRST_ORDER = 1.6, 2.6
#: The coarser run takes longer differences, whose truncation error is then five times that of the finer.
_OTHER_STEPS = 1.5
#: The share of a budget that the finer run may spend, which leaves enough to check as far as it got.
_BUDGET_SHARE = 0.5
_ENDED = ("finished", "immobile", "discrepancy", "steady", "event")

Runner = Callable[[Setup, Settings, float, Stats | None], Solution]


class _OutOfMeans(Exception):
    """The budget does not cover the check."""


class Verification:
    """The runs of one verified call."""

    def __init__(
        self, make_setup: Callable[..., Setup], run: Runner, setup: Setup, settings: Settings, started: float
    ) -> None:
        self._make_setup, self._run, self._settings, self._started = make_setup, run, settings, started
        self._problem = setup.problem
        self._start, self._span = setup.start.members, setup.span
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
        # Without calibration, atol goes to the library, whose unknowns are in units of the initial spread.
        units = 1.0 if fine.options["calibrate"] else self._span.frame.spread
        atol = None if self._atol is None else self._atol * units
        own = self._rtol / refinement, 0.0 if atol is None else atol / refinement
        found, allowed = bounds(fine, coarse, self._start, ADAPTIVE, *own), tolerance(fine, self._rtol, atol)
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
        found, near = bounds(fine, coarse, self._start, FIRST_ORDER), relative_gap(fine, coarse, self._start)
        far = relative_gap(coarse, coarsest, self._start) if coarsest.success else np.inf
        # Steps that lost their root were halved already, so runs can agree because they took the same ones.
        steps = np.array([len(run.history.t) - 1 for run in (fine, coarse, coarsest)])
        refined = coarse is fine or (steps[:-1] >= _FIRST_ORDER[0] * steps[1:]).all()
        if refined and _FIRST_ORDER[0] * near <= far <= _FIRST_ORDER[1] * near:
            return found, "", False
        return (
            found,
            "Halving the step does not halve the error yet, so its bound is only a guess. Take shorter steps.",
            True,
        )

    def _annotated(self, fine: Solution, found: Bounds | None, caveat: str) -> Solution:
        alerts, lost, remark = [caveat] if caveat else [], list[str](), ""
        if found is not None:
            fine = replace(fine, error=found.error, **found.multiplier_errors)
            if fine.t[-1] > 0 and notes_of(fine).unseen is None:
                lost, remark = lost_spread(
                    self._problem,
                    self._span,
                    fine.ensemble[-1],
                    found.error[-1],
                    fine.converged,
                    fine.status == "steady",
                )
        return replace(
            fine,
            message=" ".join(filter(None, [fine.message, *alerts, *lost, remark])),
            warnings=[*fine.warnings, *alerts, *lost],
            stats=total(fine.stats, self._checks),
            _notes=replace(notes_of(fine), loud=[*notes_of(fine).loud, *alerts]),
        )

    def _fine(self, refinement: float, before: Solution | None) -> Solution:
        """Make the run to return. After the run `before`, it starts afresh and takes over the count of work."""
        checkpoint = None if self._path is None else Checkpoint(self._path, afresh=before is not None)
        settings = self._settings.refined(refinement, checkpoint=checkpoint)
        earlier = None if before is None else total(before.stats, self._checks)
        solution = self._known[refinement] = self._attempt(settings, _BUDGET_SHARE, earlier, first=before is None)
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
        checkpoint = self._check_file(fine, refinement) if resumable else None
        solution = self._attempt(
            self._settings.refined(refinement, checkpoint=checkpoint, **changes), 1.0, step_share=_OTHER_STEPS
        )
        self._known[refinement], self._checks = solution, total(self._checks, solution.stats)
        if solution.status == "budget":
            raise _OutOfMeans
        return solution

    def _attempt(
        self,
        settings: Settings,
        share: float,
        earlier: Stats | None = None,
        first: bool = False,
        step_share: float = 1.0,
    ) -> Solution:
        """Run on a share of what is left of the budget. Only the `first` run may exceed it to get started."""
        rules, now = settings.rules, time.perf_counter()
        evaluations, seconds = rules.evaluations - self._spent, rules.seconds - (now - self._started)
        if not first and seconds <= 0:
            raise _OutOfMeans
        setup = self._make_setup(step_share=step_share)
        setup.model.budget = np.inf if first else evaluations
        limited = replace(settings, rules=replace(rules, evaluations=share * evaluations, seconds=share * seconds))
        try:
            solution = self._run(setup, limited, now, earlier)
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

    def _check_file(self, fine: Solution, refinement: float) -> Checkpoint | None:
        """Return the coarser run's checkpoint. It is resumed only if it is an earlier part of that very run."""
        if self._path is None:
            return None
        path, resumes = _beside(self._path), False
        with suppress(OSError, ValueError):
            resumes = _leads_to(load(path), fine, refinement)
        return Checkpoint(path, afresh=not resumes)

    def _kept(self, solution: Solution) -> Solution:
        """Once nothing is left to do, the checkpoint holds the verified result, and the check's own file goes."""
        if self._path is not None and solution.status in _ENDED:
            Checkpoint(self._path).write(solution)
            _beside(self._path).unlink(missing_ok=True)
        return solution


def _leads_to(saved: Solution, fine: Solution, refinement: float) -> bool:
    """Tell whether `saved` is the first part of the run that checks `fine`. The model is not run for this."""
    theirs, ours = identity_of(saved), identity_of(fine)
    same_problem = theirs.get("witnesses", [None])[0] == ours["witnesses"][0] and all(
        theirs.get(name) == digest for name, digest in ours.items() if isinstance(digest, str)
    )
    wanted = {name: fine.options[name] for name in ("method", "rtol", "atol", "inflation", "inflation_std")}
    same_options = all(
        saved.options.get(name) == value for name, value in (wanted | {"refinement": refinement}).items()
    )
    same_times = saved.t[-1] <= fine.t[-1] and np.array_equal(saved.t[:-1], fine.t[fine.t < saved.t[-1]])
    return bool(same_problem and same_options and same_times) and notes_of(saved).unseen is None


def _beside(path: Path) -> Path:
    return path.with_name(f"{path.name}.check")
