"""The loop of `minimize`. Its time counts the steps."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from .._basics import EPS, Caveat, Code, named
from .._geometry.feasible_set import FeasibleSet
from .._results.parts import Notes
from .._results.solution import Solution, notes_of
from .._run.controls import Controls
from .._run.launch import resuming
from .._run.record import Snapshot
from .._run.run import RESAMPLE, Ending, Run
from .._setup.fit import Evaluation
from .._setup.setup import ReducedProblem, Setup
from .._space.box import fixed_unknowns
from .._space.evaluation_error import in_words
from .conclusion import Conclusion, conclude
from .levenberg import Search
from .objective import Objective


class SearchRun(Run):
    _bad_value_cure = RESAMPLE
    _step_limit_cure = "Start nearer to the optimum, give bounds or a prior, or raise max_steps."

    def __init__(self, setup: Setup, controls: Controls, saved: Solution | None) -> None:
        """One member that works is enough to start from."""
        with setup.starting():
            rows, x0 = setup.first_state()
            reduced = ReducedProblem(setup, rows, setup.data.evaluate(x0, least=1))
            feasible_set = reduced.feasible_set or FeasibleSet(setup.problem.inequalities, setup.span, rows)
            feasible_set.linearized(reduced.initial.x)
        self._objective = objective = Objective(reduced)
        t, first = 0.0, objective.fit(reduced.initial)
        origin = first
        if saved is not None:
            with resuming(controls, first, saved):
                if (t := float(saved.t[-1])) > 0:
                    origin = objective.fit(setup.data.evaluate(setup.span.coordinates(saved.ensemble[-1]), least=1))
        super().__init__(reduced, controls, first, saved)
        self._search = Search(objective, feasible_set, origin, controls.method_options["tol"])
        self._found: Conclusion | None = None
        if saved is not None:
            self._search.linearizer.share = notes_of(saved).memory.get("noise", EPS)
        zeros = np.zeros((len(x0), feasible_set.count))
        self._begin(self.record.snapshot(t, origin.x, origin, zeros, reduced.drift(origin.x)), saved)

    def _loop(self) -> None:
        search, record = self._search, self.record
        while self._ending is None:
            search.advance()
            found = conclude(search) if search.ended else None
            x, output = search.at.x[None], search.at.output
            fit = self._objective.fit(Evaluation(x, None if output is None else output[None]))
            seen = record.snapshot(self._last.t + 1, x, fit, search.multipliers[None], self._reduced.drift(x))
            crossing, self._found = self._crossings.after(seen, partial(record.members, x)), found
            self._advance(seen, crossing)

    def _own_ending(self) -> Ending | None:
        return None if self._found is None else ("steady", "The search has ended")

    def _judge(self, last: Snapshot, status: str, judged: bool) -> tuple[dict[str, Any], list[Caveat]]:
        found, residuals = self._found if judged else None, last.fit.residuals
        fields = {
            "converged": found is not None and found.converged and not self._lacking(),
            "_estimate": self.record.reported(last)[np.argmin(np.vecdot(residuals, residuals))].copy(),
            "_posterior": None if found is None else found.posterior,
            "_notes": Notes(memory={"noise": self._search.linearizer.share}),
        }
        return fields, list(self._caveats(found)) if judged else []

    def _caveats(self, found: Conclusion | None) -> Iterator[Caveat]:
        if found is None:
            text = "The search was ended before it could converge, so there are no standard errors."
            yield Caveat(Code.NOT_CONVERGED, text)
            return
        unknown = named(self._reduced.problem.names, found.posterior.undetermined)
        if found.blurred:
            yield Caveat(
                Code.EVALUATION_ERROR,
                f"The model has {in_words(self._search.linearizer.share)}. That leaves the estimate about "
                f"{found.distance:.1g} standard errors from the optimum.",
            )
        if found.on_plateau:
            text = f"The search has not converged: it is on a plateau, where {unknown} no longer has an effect."
            yield Caveat(Code.NOT_CONVERGED, text)
        elif not found.converged:
            yield Caveat(
                Code.NOT_CONVERGED,
                "The search has not converged: no step lowers the misfit, but the estimate could not be shown to be "
                "an optimum. The model may be rough or undefined nearby, or the data may leave a direction almost "
                "free.",
            )
        if unknown:
            yield Caveat(Code.UNDETERMINED, f"The data do not determine {unknown}, whose standard error is infinite.")
        if lacking := self._lacking():
            yield Caveat(
                Code.MISSING_DIRECTIONS,
                f"The search stayed within the span of the members, which lacks up to {lacking} direction(s), so it "
                "has not converged to an optimum, and its standard errors are too small. Add members.",
            )

    def _lacking(self) -> int:
        span, size = self._reduced.span, len(self._reduced.span.frame.origin)
        free = size - int(fixed_unknowns(self._reduced.problem.bounds, size).sum())
        return 0 if span.is_whole else max(free - int(self._reduced.rows.every.linear.sum()) - span.frame.rank, 1)
