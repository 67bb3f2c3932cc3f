"""What a run has found: its estimate, whether that is an optimum, and why not."""

from contextlib import suppress

import numpy as np

from ..._basics import CLEAR, ROUNDING, Array, Caveat, Code, named
from ..._flow.flow import Flow
from ..._geometry.projection import interior
from ..._optimality.convergence import MOST_UNKNOWNS, linearized, negligible
from ..._optimality.tangent import Linearization, Tangent
from ..._setup.setup import Setup
from ..._space.box import fixed_unknowns
from ..record import Snapshot

#: A direction lies in the span if no more than this share of it is left outside.
_WITHIN = 1e-6
#: An unknown has no effect if its slopes are this share of the largest, which is the error of differences.
_NO_EFFECT = 1e-9
#: Its whole spread must also change the fit by no more than this many standard errors.
_UNSEEN = 1e-6
#: However close they started, members have not merged before their distance has fallen to this share.
_DRAWN_IN = 1e-2
#: A spread within this many errors of zero has one digit at best.
_SPREAD_MARGIN = 10.0
#: Below this share of the error, the members are one point.
_MERGED = 1e-3
WIDEN = "give inflation_std, the distance that each unknown may have to travel, with an inflation such as 0.1"


class Outcome:
    """The judgement of a run's last state.

    Attributes
    ----------
    merged, converged : bool
    estimate : (d,) array
    """

    def __init__(self, flow: Flow, last: Snapshot, members: Array, examine: bool) -> None:
        """Only with `examine` can the run be found converged. That may run the model, if the members have merged."""
        self._flow, self._last, self._members = flow, last, members
        residuals, mean = last.fit.residuals, members.mean(axis=0)
        self._best = int(np.argmin(np.vecdot(residuals, residuals)))
        scatter = np.linalg.norm(residuals - residuals.mean(axis=0), axis=1).max()
        gaps, spread = np.abs(members - mean).max(axis=0), flow.span.frame.spread
        drawn_in = gaps <= np.maximum(_DRAWN_IN * spread, CLEAR * ROUNDING * np.abs(mean))
        apart = ~(drawn_in & negligible(gaps, scatter, mean, spread))
        self._idle = apart if apart.any() and not apart.all() and self._has_no_effect(apart) else np.zeros_like(apart)
        self.merged = not (apart & ~self._idle).any()
        self.estimate = self._feasible(mean if self.merged else members[self._best])
        self._distance = self._distance_to_optimum() if examine and self.merged else None
        self.converged = self._distance == 0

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
        elif self._distance is None:
            return "The members have merged, but the run has not converged to a point that could be shown optimal."
        else:
            gap = f"about {self._distance:.1g} initial spreads"
            text = f"The run has not converged: the members have merged {gap} from an optimum."
        curved = self._flow.rows.enforced or (self._flow.feasible_set is not None and self._flow.feasible_set.own > 0)
        thin = curved and self._flow.inflation.std is None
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
                tangent = Tangent(flow.problem, flow.start.members[0], flow.span.frame.spread)
                lacking = len(tangent.axes) - max(rank - flow.rows.count, 0)
        if lacking <= 0:
            return []
        fixed = ~flow.span.varies & ~bound
        cure = "add members" if rank == count - 1 else "give the members a spread in each"
        example = f" There is none in {named(flow.problem.names, fixed)}." if fixed.any() and rank < count - 1 else ""
        text = f"They moved only within their span, which lacks {lacking} direction(s): {cure}, or {WIDEN}.{example}"
        return [Caveat(Code.MISSING_DIRECTIONS, text)]

    def _coordinates(self, moves: Array) -> Array | None:
        """Return the coordinates of moves (n, d), or None if one leaves the span."""
        frame = self._flow.span.frame
        x = moves @ self._flow.span.dual
        outside, whole = (np.linalg.norm(part / frame.spread, axis=1) for part in (x @ frame.basis - moves, moves))
        return x if (outside <= _WITHIN * whole).all() else None

    def _has_no_effect(self, unknowns: np.ndarray) -> bool:
        """Tell whether neither the data nor the constraints depend on some unknowns, now or at the start."""
        frame = self._flow.span.frame
        if (
            frame.rank < min(len(unknowns), len(self._members) - 1) - self._flow.rows.every.count
            or len(unknowns) > MOST_UNKNOWNS
        ):
            return False
        axes = self._coordinates(np.diag(frame.spread)[unknowns])
        for fit in (self._flow.first.fit, self._last.fit):
            if axes is None or (slopes := fit.slopes_along(np.vstack([axes, np.eye(frame.rank)]))) is None:
                return False
            along_axes = slopes[:, :, : len(axes)]
            if np.abs(along_axes).max(initial=0.0) > min(_UNSEEN, _NO_EFFECT * np.abs(slopes).max(initial=0.0)):
                return False
            try:
                normals = self._flow.rows.evaluate(fit.x)[1]
            except Exception:
                # The constraint may be the very thing that ended the run.
                return False
            if np.abs(normals @ axes.T).max(initial=0.0) > _NO_EFFECT * np.abs(normals).max(initial=0.0):
                return False
        return True

    def _feasible(self, u: Array) -> Array:
        """Remove what a mean, a shared multiplier or an unprojected run leaves of A(u)."""
        flow, problem = self._flow, self._flow.problem
        exact = flow.rows.closure.holds_members and self._last.projected and not self.merged
        if not exact:
            # The constraint may be the very thing that ended the run.
            with suppress(Exception):
                spread = flow.span.frame.spread
                return interior.nearest(problem.constraints, problem.inequalities, u[None], spread)[0].copy()
        return u.copy() if problem.bounds is None else problem.bounds.clip(u)

    def _distance_to_optimum(self) -> float | None:
        """Return it in initial spreads; zero if it is negligible, and None if it cannot be told."""
        flow, u, spread = self._flow, self._members[self._best], self._flow.span.frame.spread
        last = self._last
        if len(u) > MOST_UNKNOWNS:
            return None
        # The run is over, and a budget that is spent or a model that fails beside its end must not cost it.
        with suppress(Exception):
            tangent = Tangent(flow.problem, u, spread)
            at = self._known(tangent.axes) or linearized(flow.model, u, tangent.axes, tangent.units)
            if at is not None:
                move, standard_errors = tangent.newton_step(at, last.multipliers[self._best], last.nu.rows[self._best])
                return 0.0 if negligible(move, standard_errors, u, spread).all() else float(np.abs(move / spread).max())
        return None

    def _known(self, axes: Array) -> Linearization | None:
        """Return the slopes that the run has already, if they cover these axes."""
        x, fit = self._coordinates(axes), self._last.fit
        # Along a curve that was taken as flat, the little that the axes leave the span is what matters.
        if x is None or len(self._flow.rows.flattened) or (slopes := fit.slopes_along(x)) is None:
            return None
        first = self._flow.first.fit.slopes_along(x)
        # A linear model's slopes, which all members share, never flatten.
        varying = None if first is None or len(first) == 1 else first[self._best]
        return Linearization(fit.residuals[self._best], slopes[self._best % len(slopes)], varying)


def lost_spread(setup: Setup, members: Array, error: Array, converged: bool, steady: bool) -> list[Caveat]:
    """Return a caveat if an unknown's spread has fallen to its error. Where that was the aim, it is a mere remark."""
    spread, varies = members.std(axis=0), setup.span.varies
    lost = varies & (spread < _SPREAD_MARGIN * error)
    if not lost.any():
        return []
    text = (
        f"The spread of {named(setup.problem.names, lost)} has fallen to the error of the run, so it is not accurate."
    )
    merged = converged and (steady or (spread <= _MERGED * error)[varies].all())
    return [Caveat(Code.MERGED if merged else Code.LOST_SPREAD, text)]
