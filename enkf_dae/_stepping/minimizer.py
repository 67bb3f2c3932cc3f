"""The search of `minimize`, as steps for the time loop. Time counts them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._flow.flow import Flow
from .._problem.naming import named
from .._problem.region import Region
from .._space.box import fixed_unknowns
from .._space.roughness import in_words
from .._updates.conclusion import Conclusion, conclude
from .._updates.levenberg import Search
from .._updates.objective import Objective
from ..integrators._base import Method
from .protocol import Leg, Observer, Step, Stepper, Verdict


@dataclass(frozen=True, kw_only=True)
class Minimizer(Method):
    name = "minimize"

    tol: float


class MinimizerStepper(Stepper):
    method: Minimizer
    exact, merges, projects = True, True, False
    _found: Conclusion | None = None

    def reason_to_stop(self, taken: int) -> tuple[str, str] | None:
        return None if self._found is None else ("steady", "The search has ended")

    def limit_advice(self) -> str:
        return "Start nearer to the optimum, give bounds or a prior, or raise max_steps."

    def march(self, leg: Leg, observer: Observer) -> None:
        flow, t = leg.flow, leg.t
        objective = Objective(flow)
        search = Search(
            objective, flow.region or Region(flow.problem, flow.span, flow.rows), leg.point, self.method.tol
        )
        search.linearizer.share = self.memory.get("noise", search.linearizer.share)
        while True:
            search.advance()
            found, t = conclude(search) if search.ended else None, t + 1
            point = objective.point(search.at)
            self._found, self.memory = found, {"noise": search.linearizer.share}
            if not observer.accept(Step(t, (point.x, np.tile(search.multipliers, (len(point.x), 1))), point, None)):
                return

    def verdict(self, flow: Flow) -> Verdict:
        found, caveats = self._found, []
        if found is None:
            return Verdict(False, ["The search was ended before it could converge, so there are no standard errors."])
        unknown = named(flow.problem.names, found.posterior.undetermined)
        if found.blurred:
            caveats.append(
                f"The model has {in_words(self.memory['noise'])}. That leaves the estimate about "
                f"{found.distance:.1g} standard errors from the optimum."
            )
        if found.on_plateau:
            caveats.append(
                f"The search has not converged: it is on a plateau, where {unknown} no longer has an effect."
            )
        elif not found.converged:
            caveats.append(
                "The search has not converged: no step lowers the misfit, but the estimate could not be shown to be "
                "an optimum. The model may be rough or undefined nearby, or the data may leave a direction almost free."
            )
        if unknown:
            caveats.append(f"The data do not determine {unknown}, whose standard error is infinite.")
        if lacking := _lacking(flow):
            caveats.append(
                f"The search stayed within the span of the members, which lacks up to {lacking} direction(s), so it "
                "has not converged to an optimum, and its standard errors are too small. Add members."
            )
        return Verdict(found.converged and not lacking, caveats, found.posterior)


def _lacking(flow: Flow) -> int:
    size = len(flow.span.frame.origin)
    free = size - int(fixed_unknowns(flow.problem.bounds, size).sum())
    return 0 if flow.span.is_whole else max(free - int(flow.rows.every.linear.sum()) - flow.span.frame.rank, 1)
