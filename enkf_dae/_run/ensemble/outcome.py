"""What a run has found: its estimate, whether that is an optimum, and why not."""

from contextlib import suppress

import numpy as np

from ..._basics import CLEAR, INDEPENDENT, ROUNDING, Array, Caveat, Code, OutOfBudget, named
from ..._basics.algebra import unit_rows
from ..._constraints.declared import Linear
from ..._flow.flow import Flow
from ..._geometry.projection import interior
from ..._optimality.chart import Chart
from ..._optimality.judge import judge
from ..._optimality.judgement import Fault, Judgement, negligible_length
from ..._optimality.rows import ChartRows
from ..._problem.model.forward import ExternalModel
from ..._setup.setup import Setup
from ..._space.box import fixed_unknowns
from ..record import Snapshot

#: The judge is dense, and takes seconds at this many unknowns.
MOST_UNKNOWNS = 2000
#: Differences along more directions would cost more runs than a user expects of a check.
_MOST_DIFFERENCED = 50
#: Members this close, as a share of their size or of their initial spread, may be one point.
CLOSE = 3e-5
#: However close they started, members have not merged before their distance has fallen to this share.
_DRAWN_IN = 1e-2
#: A spread within this many errors of zero has one digit at best.
_SPREAD_MARGIN = 10.0
WIDEN = "give inflation_std, the distance that each unknown may have to travel, with an inflation such as 0.1"


class Outcome:
    """The judgement of a run's last state.

    Attributes
    ----------
    merged, converged : bool
    estimate : (d,) array
    """

    def __init__(self, flow: Flow, last: Snapshot, members: Array, examine: bool) -> None:
        """Only with `examine` can the run be found converged. That may run the model, if members have merged."""
        self._flow, self._last, self._members = flow, last, members
        residuals, mean = last.fit.residuals, members.mean(axis=0)
        best, spread = members[np.argmin(np.vecdot(residuals, residuals))], flow.span.frame.spread
        gaps = np.abs(members - mean).max(axis=0)
        drawn_in = gaps <= np.maximum(_DRAWN_IN * spread, CLEAR * ROUNDING * np.abs(mean))
        agree = np.linalg.norm(residuals - residuals.mean(axis=0), axis=1).max() <= negligible_length(residuals[0])
        # No one yardstick will do: the start may be too wide, an unknown zero, and the noise a guess.
        votes = (gaps <= CLOSE * spread).astype(int) + (gaps <= CLOSE * np.abs(mean)) + agree
        apart = ~(drawn_in & ((votes >= 2) | (gaps <= ROUNDING * np.abs(mean))))
        self.merged, self._found = not apart.any(), None
        # Members stay apart in an unknown that has no effect, but only a run that seeks the optimum pays to know that.
        may_be_idle = agree and (~apart & flow.span.varies).any() and (flow.may_be_stiff or flow.problem.is_linear)
        if examine and (self.merged or may_be_idle):
            self._found = self._judged(best)
        self._idle = apart & (self._found is not None and self._found.idle is not None and self._found.idle)
        self.merged = not (apart & ~self._idle).any()
        self.estimate = self._feasible(mean if self.merged else best)
        self.converged = self.merged and self._found is not None and self._found.fault is None

    def caveats(self, seeks_optimum: bool, steady: bool) -> list[Caveat]:
        """Return why the estimate may not be the answer."""
        if self.converged:
            names = named(self._flow.problem.names, self._idle)
            idle = f"Nothing depends on {names} here: it is arbitrary, or on a plateau of the model."
            return [Caveat(Code.UNDETERMINED, idle)] if self._idle.any() else []
        caveats = [Caveat(Code.NOT_CONVERGED, self._not_converged(steady))] if seeks_optimum else []
        return caveats + self._missing_directions(seeks_optimum)

    def _not_converged(self, steady: bool) -> str:
        if steady and not self.merged:
            return "The members rest apart, so they do not mark one optimum, and perhaps none: see kkt_residual."
        if not self.merged:
            text = "The run has not converged: the members have not merged yet."
        else:
            text = f"The members have merged, but the run has not converged: {self._found and self._found.reason}."
        thin = self._flow.is_curved and not self._flow.span.is_whole
        return text + f" If a longer run does not help, the ensemble is too narrow for a curve: {WIDEN}." * thin

    def _missing_directions(self, seeks_optimum: bool) -> list[Caveat]:
        flow, (count, size) = self._flow, self._members.shape
        bound = fixed_unknowns(flow.problem.bounds, size)
        size -= int(bound.sum())
        rank, held = flow.span.frame.rank, flow.rows.every.count - flow.rows.count
        # Fewer members than directions are a choice, which only someone who wants the optimum needs to hear of.
        if rank == size or (rank == count - 1 and not seeks_optimum):
            return []
        lacking = size - rank - held
        if held and size <= MOST_UNKNOWNS:
            with suppress(Exception):
                chart = Chart(flow.problem, flow.start.members[0], flow.start.members)
                rows = ChartRows(flow.problem, chart)
                across = np.linalg.matrix_rank(unit_rows(rows.normals[: rows.equalities] * chart.guess), INDEPENDENT)
                lacking = len(chart.index) - across - max(rank - flow.rows.count, 0)
        if lacking <= 0:
            return []
        fixed = ~flow.span.varies & ~bound
        cure = "add members" if rank == count - 1 else "give the members a spread in each"
        example = f" There is none in {named(flow.problem.names, fixed)}." if fixed.any() and rank < count - 1 else ""
        text = f"They moved only within their span, which lacks {lacking} direction(s): {cure}, or {WIDEN}.{example}"
        return [Caveat(Code.MISSING_DIRECTIONS, text)]

    def _feasible(self, u: Array) -> Array:
        """Remove what a mean, a shared multiplier or an unprojected run leaves of A(u)."""
        flow, problem = self._flow, self._flow.problem
        exact = (
            flow.rows.closure.holds_members and self._last.projected and not (self.merged or len(flow.rows.flattened))
        )
        if not exact:
            # The constraint may be the very thing that ended the run.
            with suppress(Exception):
                spread = flow.span.frame.spread
                return interior.nearest(problem.constraints, problem.inequalities, u[None], spread)[0].copy()
        return u.copy() if problem.bounds is None else problem.bounds.clip(u)

    def _judged(self, best: Array) -> Judgement:
        """A member that is feasible has its outputs at hand. Any other is first put on the constraints."""
        flow = self._flow
        if obstacle := obstacle_to_judging(flow.setup, flow.span.frame.rank * (flow.runs_per_member > 1)):
            return Judgement(Fault.UNTESTED, obstacle)
        feasible = self._last.projected and flow.rows.closure.holds_members and not len(flow.rows.flattened)
        # The run is over, and a budget that is spent or a model that fails beside its end must not cost it.
        try:
            return judge(
                flow.model, best if feasible else self._feasible(best), flow.start.members, others=self._members
            )
        except OutOfBudget:
            return Judgement(Fault.UNTESTED, "the budget was spent")
        except Exception as error:
            return Judgement(Fault.UNTESTED, f"a function raised {error!r} beside it")


def obstacle_to_judging(setup: Setup, affordable: int = 0) -> str:
    """Say why a point cannot be judged. A run that takes differences along some directions itself can afford those."""
    problem, size = setup.problem, setup.start.members.shape[1]
    if isinstance(setup.model, ExternalModel):
        return "that takes further runs of the model. Use minimize from there"
    if size > MOST_UNKNOWNS:
        return f"the test is limited to {MOST_UNKNOWNS:,} unknowns"
    differenced = not problem.is_linear and problem.forward_jac is None
    planes = sum(len(c.b) for c in problem.constraints if isinstance(c, Linear))
    directions = size - planes - fixed_unknowns(problem.bounds, size).sum()
    if differenced and directions > max(_MOST_DIFFERENCED, affordable):
        return f"that would take differences along {directions} directions. Give forward_jac"
    return ""


def lost_spread(setup: Setup, members: Array, error: Array, is_result: bool) -> list[Caveat]:
    """Return a caveat if an unknown's spread has fallen to its error. Unless the spread `is_result`, it is a remark."""
    lost = setup.span.varies & (members.std(axis=0) < _SPREAD_MARGIN * error)
    if not lost.any():
        return []
    if not is_result:
        return [Caveat(Code.MERGED, "The members have merged: their spread has fallen to the error of the run.")]
    text = f"The spread of {named(setup.problem.names, lost)} has fallen to the error of the run, so its last values"
    return [Caveat(Code.LOST_SPREAD, f"{text} are not accurate. If you need them, tighten rtol.")]
