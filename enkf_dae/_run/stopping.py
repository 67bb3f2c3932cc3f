"""Rules that end a run before its final time."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._dynamics.flow import Flow
from .._problem import checks
from .._problem.checks import Array


@dataclass(frozen=True)
class Discrepancy:
    """Stop when the mean over members of ``‖G(u_j) - y‖²`` falls to `level`.

    The misfit is not weighted: for K data with noise σ, the usual level is about ``K σ²``. The time of
    the crossing is located within its step; a dip below the level that ends within one step goes unseen.
    The status is ``discrepancy``.
    """

    level: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", checks.number(self.level, "Discrepancy's level"))


@dataclass(frozen=True)
class SteadyState:
    """Stop when no member has moved by more than `tol` initial spreads while t grew tenfold.

    It suits runs with inflation, which converge exponentially; the plain flow creeps like 1/√t. Members
    that rest apart may be on a plateau, so they must also outlast the slowest time scale of the start.
    The status is ``steady``.
    """

    tol: float = 1e-6

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", checks.number(self.tol, "SteadyState's tol"))
        if self.tol > 0.1:
            raise ValueError(f"SteadyState's tol is a share of the spread, at most 0.1, not {self.tol:g}.")


@dataclass(frozen=True, kw_only=True)
class Budget:
    """Stop when a budget for this call is spent. The status is ``budget``, and a checkpoint resumes.

    Parameters
    ----------
    forward_evaluations : int, optional
        The most runs of a callable model. It is not exceeded, provided that it covers the start.
    seconds : float, optional
        Wall time. It is checked after each step.
    """

    forward_evaluations: int | None = None
    seconds: float | None = None

    def __post_init__(self) -> None:
        if self.forward_evaluations is None and self.seconds is None:
            raise ValueError("Budget needs forward_evaluations, seconds or both.")
        for name, check in (("forward_evaluations", checks.integer), ("seconds", checks.number)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check(getattr(self, name), f"Budget's {name}"))


@dataclass(frozen=True, kw_only=True)
class StepInfo:
    """What a callback sees after each step.

    Attributes
    ----------
    t, misfit, spread, drift : float
        As in `History`.
    steps, forward_evaluations : int
        The counts so far.
    """

    t: float
    misfit: float
    spread: float
    drift: float
    steps: int
    forward_evaluations: int
    _members: Callable[[], Array] = field(repr=False)

    @property
    def ensemble(self) -> Array:
        """The members (J, d), before projection."""
        return self._members()


@dataclass(frozen=True)
class Rules:
    """The stopping rules of a run. Where several of one kind are given, the first to act counts."""

    level: float | None
    steady: float | None
    evaluations: float
    seconds: float

    @classmethod
    def of(cls, stop: Any) -> Rules:
        rules = [] if stop is None else list(stop) if isinstance(stop, list | tuple) else [stop]
        for rule in rules:
            if not isinstance(rule, Discrepancy | SteadyState | Budget):
                raise TypeError(
                    f"stop must be a Discrepancy, a SteadyState, a Budget or a list of them, not {rule!r}. "
                    "Write a rule with its parentheses, as in SteadyState(), and pass a function as callback."
                )
        budgets = [rule for rule in rules if isinstance(rule, Budget)]
        return cls(
            max((rule.level for rule in rules if isinstance(rule, Discrepancy)), default=None),
            max((rule.tol for rule in rules if isinstance(rule, SteadyState)), default=None),
            min((budget.forward_evaluations or np.inf for budget in budgets), default=np.inf),
            min((budget.seconds or np.inf for budget in budgets), default=np.inf),
        )


class Rest:
    """Tells whether the members have rested for a decade in time."""

    def __init__(self, tol: float, flow: Flow) -> None:
        self._tol, self._tau, self._slowest = tol, flow.tau, flow.slowest_time()
        members, unknowns = flow.start.members.shape
        self._missing = unknowns - (flow.rows.every.count - flow.rows.count) - (members - 1)
        axes = flow.span.frame.basis / flow.span.frame.spread
        self._gram = axes @ axes.T
        self._marks: deque[tuple[float, Array]] = deque(maxlen=6)

    def __call__(self, t: float, x: Array) -> bool:
        t += self._tau
        if not self._marks or t >= 2 * self._marks[-1][0]:
            self._marks.append((t, x))
        for time, earlier in reversed(self._marks):
            if self._longest(x - earlier) > self._tol:
                break
            if 10 * time <= t:
                return t > 10 * self._slowest or not self._is_apart(x)
        return False

    def caveats(self, x: Array) -> str:
        """Return sentences on why a state of rest may not be the optimum."""
        text = ""
        if self._is_apart(x):
            text += " The members rest apart, so they do not mark one optimum, and perhaps none: see kkt_residual."
        if self._missing > 0:
            text += f" They moved only within their span, which lacks {self._missing} direction(s): add members."
        return text

    def _is_apart(self, x: Array) -> bool:
        """Tell whether resting members have failed to merge."""
        return self._longest(x - x.mean(axis=0)) > np.sqrt(self._tol)

    def _longest(self, moves: Array) -> float:
        return float(np.sqrt(np.abs(np.vecdot(moves @ self._gram, moves)).max()))
