"""The checked options that every verb has."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from .._basics import Array, Stats, checks, require_memory
from .._basics.machine.locking import locked
from .._basics.run_checks import GRID_ROUNDING, output_times
from .._results.solution import Solution
from .._setup.setup import Setup
from .checkpoint import Checkpoint
from .stopping import Rules, StepInfo

#: Stands for the final time of a run that has none, in options that JSON can hold.
_NO_END = 1e300
#: The options of `solve`, as the other verbs record them.
_UNUSED = {"rtol": None, "atol": None, "verify": False, "refinement": 1.0, "inflation": 0.0, "inflation_std": None}


@dataclass(frozen=True, kw_only=True)
class Controls:
    """When a run ends, what it keeps, and who watches it.

    Attributes
    ----------
    name : str
        That of the method.
    method_options : dict
        Plain data, which includes `max_steps`.
    keep_every : int or None
        For a method that chooses its own times, keep the state after every such step.
    started : float
        When the call began, by `time.perf_counter`.
    earlier : Stats
        Work that a fresh run adds to its own.
    """

    name: str
    method_options: dict[str, Any]
    t_final: float
    t_eval: Array
    rules: Rules
    callback: Callable[[StepInfo], Any] | None
    checkpoint: Checkpoint | None
    progress: bool
    started: float
    keep_every: int | None = None
    earlier: Stats = field(default_factory=Stats)

    @classmethod
    def checked(
        cls,
        setup: Setup,
        t_final: float,
        *,
        t_eval: Any = None,
        stop: Any = None,
        callback: Any = None,
        checkpoint: Any = None,
        progress: Any = False,
        **others: Any,
    ) -> Self:
        rules = Rules.of(stop)
        setup.model.check_budget(rules.evaluations)
        checks.function(callback, "callback")
        times = output_times(t_eval, t_final)
        require_output_memory(len(times), setup.start.members.shape, "Ask for fewer times in t_eval.")
        return cls(
            t_final=t_final,
            t_eval=times,
            rules=rules,
            callback=callback,
            checkpoint=None if checkpoint is None else Checkpoint(checkpoint),
            progress=checks.flag(progress, "progress"),
            **others,
        )

    def keeps(self, taken: int) -> bool:
        return self.keep_every is not None and taken % self.keep_every == 0

    def lock(self) -> AbstractContextManager[Any]:
        """Keep other runs from the checkpoint."""
        return nullcontext() if self.checkpoint is None else locked(self.checkpoint.path, "The checkpoint")

    def describe(self, setup: Setup) -> dict[str, Any]:
        """Return the options as plain data, for the solution to keep."""
        rules = self.rules
        own = {
            "method": self.name,
            "t_final": _NO_END if self.t_final == np.inf else self.t_final,
            **_UNUSED,
            "multipliers": setup.closure.name,
            "dense_output": False,
            "discrepancy": rules.level,
            "weighted_discrepancy": rules.weighted,
            "keep_every": self.keep_every,
            "failed": "resample" if setup.model.forgives else "stop",
            "steady_state": rules.steady,
            "events": [event.direction for event in rules.events],
            "budget_evaluations": rules.evaluations if np.isfinite(rules.evaluations) else None,
            "budget_seconds": rules.seconds if np.isfinite(rules.seconds) else None,
        }
        # An option of a user's method may have the name of one of the run's.
        return (
            {"method": self.name} | {f"method_{k}" if k in own else k: v for k, v in self.method_options.items()} | own
        )

    def is_complete(self, saved: Solution) -> bool:
        """Tell whether the same call has nothing left to do."""
        if saved.status in ("finished", "immobile"):
            return bool(saved.t[-1] >= self.t_final)
        return saved.status in ("discrepancy", "steady", "event")

    def reusable_outputs(self, saved: Solution) -> np.ndarray:
        """Return which saved outputs are asked for again. Only the final one, the state itself, may go."""
        if self.keep_every is not None:
            return np.append(np.full(len(saved.t) - 1, True), self.keeps(len(saved.history.t) - 1))
        if self.checkpoint is None:
            return np.append(np.full(len(saved.t) - 1, True), saved.t[-1] == 0)
        end, times = saved.t[-1], self.t_eval
        if end > self.t_final * (1 + GRID_ROUNDING):
            self.checkpoint.refuse(f"it has already reached t = {end:g}, beyond t_final")
        earlier, passed = np.split(times, [len(saved.t) - 1])
        skipped = (passed < end * (1 - GRID_ROUNDING)).any()
        if (
            skipped
            or len(earlier) < len(saved.t) - 1
            or not np.allclose(saved.t[:-1], earlier, rtol=GRID_ROUNDING, atol=0)
        ):
            self.checkpoint.refuse(f"it was written with a different t_eval before t = {end:g}")
        return np.append(np.full(len(earlier), True), (passed <= end).any())


def require_output_memory(count: int, shape: tuple[int, ...], cure: str) -> None:
    """Each output is held as members, and as coordinates."""
    floats = float(count) * shape[0] * (shape[1] + min(shape))
    require_memory(floats, f"Keeping {count:,} ensembles of shape {shape}", cure)
