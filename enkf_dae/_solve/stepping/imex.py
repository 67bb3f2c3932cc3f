"""The paper's implicit-explicit scheme, and its extrapolation to higher orders."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._basics import TINY, Array, BadValue, Caveat, Code, checks
from ..._flow.flow import Flow, Point
from ..._flow.newton.own_term import fastest_rate
from ..._flow.schemes import imex_step
from ..._problem.problem import require_equalities
from ..._setup.setup import Setup
from ...integrators._base import Method, StepFailure, with_options
from ...integrators._fixed.tableaus import lagrange
from .protocol import Observer, Segment, State, Step, Stepper
from .tolerance import Request

#: A step that is halved this often is a trillionth of the first, and a shorter one will do no better.
_MOST_HALVINGS = 40
#: The explicit data term is stable for steps up to this over ρ.
_STABILITY_LIMIT = 2.0
#: Rounding must not put a step at that limit beyond it, or leave a sliver of a last step.
_SLACK = 1 + 1e-6
#: Extrapolation to this order magnifies rounding errors nearly a millionfold.
_HIGHEST = 12


@dataclass(frozen=True, kw_only=True)
class IMEX(Method):
    """The paper's scheme: the covariance and the data term explicit, the constraint implicit.

    First order, with no error control, so `rtol` and `atol` do not apply. Every step is feasible to
    rounding error, and takes the root that is continuous in the step size. A step that loses that root is
    halved, and counted in ``stats.halvings``. A step beyond ``2/ρ`` that raises the misfit ends the run.
    It is a reference to compare with: at the longest step that the paper allows, errors in the members are of
    order 0.1 or more, the multipliers may have no correct digit, and the ensemble can collapse onto a wrong point.

    With inequalities each member goes to its nearest feasible point. The limit of short steps is then the projected
    flow, and not the one that the other methods follow.

    Parameters
    ----------
    step_fraction : float, optional
        The step is this over ρ(C GᵀΓG), which is ρ(C_ww Γ) for a callable model, and over an estimate of
        the fastest rate for a flow of your own. The default, 1, is the
        most that the paper allows.
    dt : float, optional
        A fixed step instead.
    order : int, optional
        Above 1, each step is extrapolated from 1, 2, …, `order` substeps of the paper's, and is projected onto the
        constraints. Its multipliers are then the flow's own there, and inequalities are refused.
    max_steps : int, optional
        End with the status ``step_limit`` after this many steps.

    References
    ----------
    Herty and Visconti, Continuous Limits for Constrained Ensemble Kalman Filter, section 4.
    """

    name = "imex"

    step_fraction: float | None = None
    dt: float | None = None
    order: int = 1
    max_steps: int = 1_000_000

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.step_fraction is not None and self.dt is not None:
            raise ValueError("Give IMEX either step_fraction or dt, not both.")
        object.__setattr__(self, "order", checks.integer(self.order, "order"))
        if self.order > _HIGHEST:
            raise ValueError(f"order must be at most {_HIGHEST}, not {self.order}: rounding would outweigh the gain.")
        given = getattr(self, option := step_option(self))
        object.__setattr__(self, option, checks.number(1.0 if given is None else given, option))


def step_option(method: IMEX) -> str:
    """Name the option that sets the step."""
    return "step_fraction" if method.dt is None else "dt"


def scaled_imex(method: IMEX, factor: float) -> IMEX:
    """Return the method with its step multiplied by `factor`."""
    return with_options(method, **{step_option(method): getattr(method, step_option(method)) * factor})


class IMEXStepper(Stepper):
    method: IMEX

    def __init__(self, method: IMEX, parts: float = 1.0) -> None:
        """A run takes at least `parts` steps, so that refining changes even one that is shorter than a step."""
        super().__init__(method)
        self._parts, self.order = parts, method.order

    def check(self, setup: Setup) -> None:
        if setup.closure.frozen:
            raise ValueError("Method 'imex' solves for the multipliers, so they cannot be frozen; use 'dop853'.")
        if self.order > 1:
            require_equalities(setup.problem, "IMEX with an order above 1", "Their kinks cannot be extrapolated.")

    def refined(self, request: Request, factor: float) -> tuple[Stepper, Request]:
        finer = with_options(scaled_imex(self.method, 1 / factor), max_steps=math.ceil(self.method.max_steps * factor))
        return IMEXStepper(finer, factor), request

    def caveats(self, flow: Flow) -> list[Caveat]:
        text = (
            "With inequalities, 'imex' approaches the projected flow, whose members meet a boundary at full speed. "
            "That is not the flow of the other methods, and members may lose all their spread across the boundary."
        )
        return [] if flow.feasible_set is None else [Caveat(Code.PROJECTED_FLOW, text)]

    def march(self, segment: Segment, observer: Observer) -> None:
        t, point = segment.t, segment.point
        while True:
            remaining, wanted = segment.t_final - t, min(self._step_size(point), segment.t_final / self._parts)
            step = partial(_extrapolated, segment.flow, self.method.order, point)
            dt, new, multipliers = _advance(
                segment.flow, t, step, remaining if remaining < wanted * _SLACK else wanted, observer
            )
            _require_stable(point, new, dt)
            end = segment.t_final if dt == remaining else t + dt
            line = partial(_interpolate, t, point.x, end, new.x, multipliers)
            between = line if self.order == 1 else partial(_shorter_step, step, t)
            if not observer.accept(Step(end, (new.x, multipliers), new, between)):
                return
            t, point = end, new

    def _step_size(self, point: Point) -> float:
        if self.method.step_fraction is None:
            assert self.method.dt is not None
            return self.method.dt
        return self.method.step_fraction / max(fastest_rate(point), TINY)


def _extrapolated(flow: Flow, order: int, point: Point, dt: float) -> State | None:
    """Return the end of a step, or None if a substep finds no root. The error has a series in the substep's length."""
    if order == 1:
        return imex_step(point, dt)
    counts, moves = np.arange(1, order + 1), []
    for count in counts.tolist():
        root = imex_step(point, dt / count)
        for done in range(1, count):
            if root is not None:
                flow.stats.residuals += 1
                root = imex_step(flow.at(point.t + dt * done / count, root[0]), dt / count)
        if root is None:
            return None
        moves.append(root[0] - point.x)
    x = flow.project(point.x + np.tensordot(lagrange(1 / counts, np.zeros(())), moves, 1))
    return None if x is None else (x, None)


def _shorter_step(step: Callable[[float], State | None], start: float, t: float) -> State:
    if (state := step(t - start)) is None:
        raise StepFailure(f"the multipliers have no root in the step to the output at t = {t:.6g}.")
    return state


def _advance(
    flow: Flow, t: float, step: Callable[[float], State | None], dt: float, observer: Observer
) -> tuple[float, Point, Array | None]:
    """Take the step dt, halved as often as it takes to find a root at which the model is finite."""
    for _ in range(_MOST_HALVINGS):
        try:
            if (root := step(dt)) is not None:
                flow.stats.residuals += 1
                return dt, flow.at(t + dt, root[0]), root[1]
        except BadValue as error:
            observer.reject(error)
        flow.stats.halvings += 1
        dt /= 2
    raise StepFailure(f"the multipliers have no root, even with the step halved {_MOST_HALVINGS} times.")


def _require_stable(old: Point, new: Point, dt: float) -> None:
    """End a run that diverges. A growing misfit alone proves nothing, since a constraint may demand it."""
    if new.fit.misfit() > old.fit.misfit() and dt * (rate := fastest_rate(old)) > _STABILITY_LIMIT * _SLACK:
        raise StepFailure(
            f"the step {dt:.3g} is beyond the stability limit {_STABILITY_LIMIT / rate:.3g}, and the misfit grows. "
            "Lower dt or step_fraction."
        )


def _interpolate(start: float, old: Array, end: float, new: Array, multipliers: Array | None, t: float) -> State:
    return old + (t - start) / (end - start) * (new - old), multipliers
