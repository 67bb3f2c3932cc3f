"""Rules that end a run before its final time."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._basics import Array, checks

#: Members that move by more than this share of their spread are not at rest in any sense.
_LARGEST_TOL = 0.1


@dataclass(frozen=True)
class Discrepancy:
    """Stop when the mean over members of ``‖G(u_j) - y‖²`` falls to the level of the noise.

    Without a `level`, the misfit is weighted by the inverse noise covariance, and must fall to the number of data, K.
    With one it is not weighted: for noise σ, the usual level is about ``K σ²``. The first crossing is located within
    its step, even if the misfit rises again there. The status is ``discrepancy``.
    """

    level: float | None = None

    def __post_init__(self) -> None:
        if self.level is not None:
            object.__setattr__(self, "level", checks.number(self.level, "Discrepancy's level"))


@dataclass(frozen=True)
class SteadyState:
    """Stop when no member has moved by more than `tol` initial spreads while t grew tenfold.

    It suits runs with inflation, which converge exponentially; the plain flow creeps like 1/√t. Members
    that rest apart may be on a plateau, so they must also outlast the slowest time scale of the start.
    If the model is found to be noisy, moves within the tolerance that its noise allows do not count.
    The status is ``steady``.
    """

    tol: float = 1e-6

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", checks.number(self.tol, "SteadyState's tol"))
        if self.tol > _LARGEST_TOL:
            raise ValueError(f"SteadyState's tol is a share of the spread, at most {_LARGEST_TOL:g}, not {self.tol:g}.")


@dataclass(frozen=True)
class Event:
    """Stop where ``fun(t, members)`` changes sign. The status is ``event``.

    The time is located within its step, and the run ends just past the change. `fun` is looked at after
    every step, and at least every tenth of a unit of log time; two changes in between go unseen. A zero at
    the start does not count. `iterate` stops after the update in which the sign changed.

    Parameters
    ----------
    fun : callable
        Maps the time and the members (J, d) to a number.
    direction : {0, 1, -1}, optional
        Stop at any change, only where `fun` rises, or only where it falls.
    """

    fun: Callable[[float, Array], float]
    direction: int = 0

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"Event's fun must be callable, as fun(t, members), not {type(self.fun).__name__}.")
        if isinstance(self.direction, bool) or self.direction not in (-1, 0, 1):
            raise ValueError(f"Event's direction must be 1, -1 or 0, not {self.direction!r}.")
        object.__setattr__(self, "direction", int(self.direction))


@dataclass(frozen=True, kw_only=True)
class Budget:
    """Stop when a budget for this call is spent. The status is ``budget``, and a checkpoint resumes.

    Parameters
    ----------
    forward_evaluations : int, optional
        The most runs of a callable model. It is not exceeded, provided that it covers the start.
    seconds : float, optional
        Wall time. It is checked after each step. An executor that has not answered five seconds later, or 2% of the
        budget if that is more, is given up. Without an executor, it cannot end a model that hangs.
    """

    forward_evaluations: int | None = None
    seconds: float | None = None

    def __post_init__(self) -> None:
        if self.forward_evaluations is None and self.seconds is None:
            raise ValueError("Budget needs forward_evaluations, seconds or both.")
        for name, check in (("forward_evaluations", checks.integer), ("seconds", checks.number)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check(getattr(self, name), f"Budget's {name}"))


Rule = Discrepancy | SteadyState | Event | Budget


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
    weighted: bool
    steady: float | None
    events: tuple[Event, ...]
    evaluations: float
    seconds: float

    @classmethod
    def of(cls, stop: Any) -> "Rules":
        rules = [] if stop is None else list(stop) if isinstance(stop, list | tuple) else [stop]
        for rule in rules:
            if not isinstance(rule, Rule):
                raise TypeError(
                    f"stop must be a Discrepancy, a SteadyState, an Event, a Budget or a list of them, not {rule!r}. "
                    "Write a rule with its parentheses, as in SteadyState(), "
                    "and pass a function as callback, or as Event(fun)."
                )
        budgets = [rule for rule in rules if isinstance(rule, Budget)]
        return cls(
            max((rule.level for rule in rules if isinstance(rule, Discrepancy) and rule.level), default=None),
            Discrepancy() in rules,
            max((rule.tol for rule in rules if isinstance(rule, SteadyState)), default=None),
            tuple(rule for rule in rules if isinstance(rule, Event)),
            min((budget.forward_evaluations or np.inf for budget in budgets), default=np.inf),
            min((budget.seconds or np.inf for budget in budgets), default=np.inf),
        )
