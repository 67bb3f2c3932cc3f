"""The loop of `minimize`. Its time counts the steps.

The first search moves in the units of the start, which may be wrong by many orders. So wherever a search ends short of
an optimum, or takes long, another goes on in the axes that the judge has found there. If that gains nothing, a search
that it has interrupted resumes.
"""

from functools import partial
from typing import Any

import numpy as np

from .._basics import EPS, BadValue, Caveat
from .._geometry.active import ActiveRows
from .._geometry.feasible_set import FeasibleSet
from .._optimality.judge import judge
from .._optimality.judgement import Judgement
from .._optimality.neighbourhood import Evidence
from .._results.parts import Notes, Posterior
from .._results.solution import Solution, notes_of
from .._run.controls import Controls
from .._run.launch import resuming
from .._run.record import Snapshot
from .._run.run import RESAMPLE, Ending, Run
from .._setup.fit import Evaluation
from .._setup.setup import ReducedProblem, Setup
from .caveats import search_caveats
from .levenberg import Search
from .objective import Objective
from .polish import average, finish
from .space import around, lacking_directions

#: A search in good axes seldom takes this many steps.
_PATIENCE = 60


class SearchRun(Run):
    _bad_value_cure = RESAMPLE
    _step_limit_cure = "Start nearer to the optimum, give bounds or a prior, or raise max_steps."

    def __init__(self, setup: Setup, controls: Controls, saved: Solution | None) -> None:
        """One member that works is enough to start from."""
        self._tol, self._lacking = controls.method_options["tol"], lacking_directions(setup)
        with setup.starting():
            rows, x0 = setup.first_state()
            reduced = ReducedProblem(setup, rows, setup.data.evaluate(x0, least=1))
            self._start_search(setup, reduced.initial)
        t, first = 0.0, self._search.objective.fit(reduced.initial)
        if saved is not None:
            with resuming(controls, first, saved):
                if (t := float(saved.t[-1])) > 0:
                    self._start_search(setup, setup.data.evaluate(setup.span.coordinates(saved.ensemble[-1]), least=1))
            self._search.linearizer.share = notes_of(saved).memory.get("noise", EPS)
        super().__init__(reduced, controls, first, saved)
        self._found: Judgement | None = None
        self._interrupted: Search | None = None
        self._least, own = np.inf, self._search.objective.reduced
        self.record.rebase(own)
        origin, zeros = self._search.objective.fit(own.initial), np.zeros((len(x0), self._search.feasible_set.count))
        self._begin(self.record.snapshot(t, origin.x, origin, zeros, own.drift(origin.x)), saved)

    def _start_search(self, setup: Setup, at: Evaluation, measured: bool = False) -> None:
        rows = ActiveRows(setup.problem.constraints, setup.span, setup.closure, keeps_all=True)
        objective = Objective(reduced := ReducedProblem(setup, rows, at))
        feasible_set = reduced.feasible_set or FeasibleSet(setup.problem.inequalities, setup.span, rows)
        feasible_set.linearized(at.x)
        self._search, self._steps = Search(objective, feasible_set, objective.fit(at), self._tol, measured), 0

    def _loop(self) -> None:
        while self._ending is None:
            search, record = self._search, self.record
            search.advance()
            self._steps += 1
            found = self._judged() if search.ended or (self._steps >= _PATIENCE and not self._lacking) else None
            x, output = search.at.x[None], search.at.output
            fit = search.objective.fit(Evaluation(x, None if output is None else output[None]))
            seen = record.snapshot(
                self._last.t + 1, x, fit, search.multipliers[None], search.objective.reduced.drift(x)
            )
            crossing = self._crossings.after(seen, partial(record.members, x))
            if found is not None and not self._goes_on(found):
                self._found = found
            self._advance(seen, crossing)

    def _judged(self) -> Judgement:
        search, start = self._search, self._reduced.start.members
        averaged, frame = average(search) if search.ended else None, search.objective.frame
        evidence, (centre, probed) = None, search.linearizer.paired or (None, None)
        if centre is search.at and probed is not None and not search.linearizer.is_inexact:
            evidence = Evidence(probed.moves @ frame.basis, probed.changes, probed.bends)
        span = frame.basis if self._lacking else None
        u = frame.members(search.at.x[None])[0]
        found = judge(self._reduced.model, u, start, span=span, evidence=evidence, averaged=averaged)
        if search.ended and found.fault is None and averaged is None:
            finish(search)
        return found

    def _goes_on(self, found: Judgement) -> bool:
        """Start another search, if that may help: the last one has gained something, or was the first."""
        search, self._steps = self._search, 0
        chi_square = 2 * search.at.cost + search.objective.floor
        gained, self._least = (
            self._least - chi_square > max(search.negligible, found.doubt) ** 2,
            min(chi_square, self._least),
        )
        interrupted, self._interrupted = self._interrupted, None if search.ended else search
        if not gained and found.fault is not None and interrupted is not None and search.ended:
            self._search = interrupted
            self.record.rebase(interrupted.objective.reduced)
            return True
        if found.axes is None or self._lacking or not gained:
            return gained and not search.ended
        u, output = search.objective.frame.members(search.at.x[None])[0], search.at.output
        setup = around(self._reduced.setup, u, found.axes)
        try:
            self._start_search(setup, Evaluation(setup.span.x0, None if output is None else output[None]), True)
        except BadValue:
            return not search.ended
        self._search.linearizer.inherit(max(found.error, EPS))
        self.record.rebase(self._search.objective.reduced)
        return True

    def _own_ending(self) -> Ending | None:
        return None if self._found is None else ("steady", "The search has ended")

    def _judge(self, last: Snapshot, status: str, judged: bool) -> tuple[dict[str, Any], list[Caveat]]:
        found, (rows, constant) = self._found if judged else None, last.fit.errors(weighted=True)
        model, residuals = self._reduced.model, last.fit.residuals
        estimate = self.record.reported(last)[best := np.argmin(np.vecdot(residuals, residuals))].copy()
        fields = {
            "converged": found is not None and found.fault is None and not self._lacking,
            "_estimate": estimate,
            "_notes": Notes(memory={"noise": self._search.linearizer.share}),
        }
        if found is not None and found.factor is not None:
            prior = model.residuals(estimate[None], model.problem.data[None])[0]
            chi_square = float(rows[best] @ rows[best] + constant + prior @ prior)
            posterior = Posterior(found.factor, found.flat, chi_square, len(prior) - len(found.factor))
            fields |= {"_posterior": posterior, "leverages": found.leverages}
        return fields, list(search_caveats(model.problem, estimate, found, self._lacking)) if judged else []
