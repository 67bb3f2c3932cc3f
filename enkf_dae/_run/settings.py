"""The checked options of a run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._basics import checks
from .._basics.checks import Array
from .._basics.memory import require_memory
from .._basics.run_checks import output_times
from .._setup.setup import Setup
from .._stepping.protocol import Stepper
from .._stepping.registry import stepper_for
from .._stepping.tolerance import Request
from ..integrators._base import Method, options_of
from .checkpoint import Checkpoint
from .stopping import Rules, StepInfo


@dataclass(frozen=True)
class Settings:
    """A run that verifies uses a `stepper` and a `request` that are `refinement` times finer than those `asked` for."""

    asked: tuple[Method, Request]
    stepper: Stepper
    t_final: float
    t_eval: Array
    request: Request
    rules: Rules
    dense_output: bool
    callback: Callable[[StepInfo], Any] | None
    checkpoint: Checkpoint | None
    progress: bool
    verify: bool
    #: For a method that chooses its own times, keep the state after every such step.
    keep_every: int | None
    refinement: float = 1.0

    @classmethod
    def checked(
        cls,
        setup: Setup,
        method: Method,
        t_final: Any,
        *,
        t_eval: Any = None,
        rtol: Any = None,
        atol: Any = None,
        stop: Any = None,
        dense_output: Any = False,
        callback: Any = None,
        checkpoint: Any = None,
        progress: Any = False,
        verify: Any = False,
        keep_every: int | None = None,
    ) -> Settings:
        stepper, shape = stepper_for(method), setup.start.members.shape
        request = stepper.tolerance(rtol, atol, shape[1])
        t_final, rules = checks.number(t_final, "t_final"), Rules.of(stop)
        setup.model.check_budget(rules.evaluations)
        checks.function(callback, "callback")
        times = output_times(t_eval, t_final)
        require_output_memory(len(times), shape, "Ask for fewer times in t_eval.")
        stepper.check(setup)
        return cls(
            (method, request),
            stepper,
            t_final,
            times,
            request,
            rules,
            checks.flag(dense_output, "dense_output"),
            callback,
            None if checkpoint is None else Checkpoint(checkpoint),
            checks.flag(progress, "progress"),
            checks.flag(verify, "verify"),
            keep_every,
        )

    def keeps(self, taken: int) -> bool:
        return self.keep_every is not None and taken % self.keep_every == 0

    def refined(self, refinement: float, **changes: Any) -> Settings:
        """Return the settings of one of the runs of a verification."""
        method, request = self.asked
        stepper, request = stepper_for(method).refined(request, refinement)
        return replace(self, stepper=stepper, request=request, refinement=refinement, **changes)

    def describe(self, setup: Setup) -> dict[str, Any]:
        """Return the options as plain data, for the solution to keep."""
        rules, (method, (rtol, atol)) = self.rules, self.asked
        own = {
            "method": method.name,
            "t_final": self.t_final,
            "rtol": rtol if self.stepper.adaptive else None,
            "atol": _brief(atol),
            "verify": self.verify,
            "refinement": self.refinement,
            "inflation": setup.inflation.size,
            "inflation_std": _brief(setup.inflation.std),
            "multipliers": setup.closure.name,
            "dense_output": self.dense_output,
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
            {"method": method.name} | {f"method_{k}" if k in own else k: v for k, v in options_of(method).items()} | own
        )


def _brief(vector: Array | None) -> Any:
    return None if vector is None else vector.tolist() if np.ptp(vector) else float(vector[0])


def require_output_memory(count: int, shape: tuple[int, ...], cure: str) -> None:
    """Each output is held as members, and as coordinates."""
    floats = float(count) * shape[0] * (shape[1] + min(shape))
    require_memory(floats, f"Keeping {count:,} ensembles of shape {shape}", cure)
