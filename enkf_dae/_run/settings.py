"""The checked options of a run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from .._dynamics.flow import Flow
from .._dynamics.forcing import Perturbation
from .._integrators.protocol import AdaptiveMethod, Method
from .._problem import checks
from .._problem.checks import Array
from .._problem.memory import require_memory
from .checkpoint import Checkpoint
from .stopping import Rules, StepInfo
from .tolerance import DEFAULT_RTOL, SMALLEST_RTOL


@dataclass(frozen=True)
class Settings:
    method: Method
    t_final: float
    t_eval: Array
    rtol: float
    atol: Array | None
    rules: Rules
    callback: Callable[[StepInfo], Any] | None
    checkpoint: Checkpoint | None
    progress: bool
    raises: bool
    perturbation: Perturbation | None

    @classmethod
    def checked(
        cls,
        flow: Flow,
        method: Method,
        t_final: Any,
        *,
        t_eval: Any = None,
        rtol: Any = None,
        atol: Any = None,
        stop: Any = None,
        callback: Any = None,
        checkpoint: Any = None,
        progress: Any = False,
        on_failure: Any = "raise",
        perturbation: Perturbation | None = None,
    ) -> Settings:
        if not isinstance(method, AdaptiveMethod) and not (rtol is None and atol is None):
            raise ValueError(
                f"Method {method.name!r} has no error control, so it cannot honour rtol or atol. "
                "Set its step with IMEX(step_fraction=...) or IMEX(dt=...)."
            )
        t_final = checks.number(t_final, "t_final")
        rules, shape = Rules.of(stop), flow.start.members.shape
        if flow.problem.is_linear and np.isfinite(rules.evaluations):
            raise ValueError("A linear model is applied once, so it has no forward_evaluations to budget. Use seconds.")
        checks.function(callback, "callback")
        times = _output_times(t_eval, t_final)
        require_output_memory(len(times), flow, "Ask for fewer times in t_eval.")
        method._check(flow, perturbation is not None)
        return cls(
            method,
            t_final,
            times,
            _rtol(rtol),
            None if atol is None else checks.positive_vector(atol, "atol", shape[1]),
            rules,
            callback,
            None if checkpoint is None else Checkpoint(checkpoint),
            checks.flag(progress, "progress"),
            checks.choice(on_failure, "on_failure", ("raise", "return")) == "raise",
            perturbation,
        )

    def describe(self, flow: Flow) -> dict[str, Any]:
        """Return the options as plain data, for the solution to keep."""
        rules = self.rules
        atol = self.atol if self.atol is None else self.atol.tolist() if np.ptp(self.atol) else float(self.atol[0])
        return {
            "method": self.method.name,
            **asdict(self.method),
            "t_final": self.t_final,
            "rtol": self.rtol if isinstance(self.method, AdaptiveMethod) else None,
            "atol": atol,
            "inflation": flow.inflation.size,
            "multipliers": flow.closure,
            "discrepancy": rules.level,
            "steady_state": rules.steady,
            "budget_evaluations": rules.evaluations if np.isfinite(rules.evaluations) else None,
            "budget_seconds": rules.seconds if np.isfinite(rules.seconds) else None,
        }


def require_output_memory(count: int, flow: Flow, cure: str) -> None:
    members, dimension = flow.start.members.shape
    floats = float(count) * members * (dimension + flow.span.frame.rank)
    require_memory(floats, f"Keeping {count:,} ensembles of shape {(members, dimension)}", cure)


def _rtol(value: Any) -> float:
    rtol = DEFAULT_RTOL if value is None else checks.number(value, "rtol")
    if not SMALLEST_RTOL <= rtol <= 0.1:
        raise ValueError(f"rtol must be between {SMALLEST_RTOL:g} and 0.1, not {rtol:g}.")
    return rtol


def _output_times(t_eval: Any, t_final: float) -> Array:
    if t_eval is None:
        return np.array([0.0, t_final])
    times = checks.vector(t_eval, "t_eval")
    # A grid that is meant to end at t_final often misses it by a rounding error.
    times[np.abs(times - t_final) <= 1e-13 * t_final] = t_final
    if (np.diff(times) <= 0).any():
        raise ValueError("t_eval must be strictly increasing; sort it and remove repeated times.")
    if times[0] < 0 or times[-1] > t_final:
        raise ValueError(
            f"t_eval must lie between 0 and t_final = {t_final:g}, but spans {times[0]:g} to {times[-1]:g}."
        )
    return times
