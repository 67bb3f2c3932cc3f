"""The checked options of `solve`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._basics import Array, checks
from .._basics.intake import take
from .._flow.setup import FlowSetup
from .._run.controls import Controls
from .._setup.setup import Setup
from ..integrators._base import Method, options_of
from .stepping.protocol import Stepper
from .stepping.registry import stepper_for
from .stepping.tolerance import Request


@dataclass(frozen=True, kw_only=True)
class Settings(Controls):
    """A run that verifies uses a `stepper` and a `request` that are `refinement` times finer than those `asked` for."""

    asked: tuple[Method, Request]
    stepper: Stepper
    request: Request
    dense_output: bool
    verify: bool
    refinement: float = 1.0

    @classmethod
    def of(
        cls,
        setup: FlowSetup,
        method: Method,
        t_final: Any,
        *,
        rtol: Any = None,
        atol: Any = None,
        dense_output: Any = False,
        verify: Any = False,
        **controls: Any,
    ) -> "Settings":
        stepper = stepper_for(method)
        atol = None if atol is None else take(atol, "atol", setup.start.axes[1:])
        request = stepper.tolerance(rtol, atol, setup.start.members.shape[1])
        settings = cls.checked(
            setup,
            checks.number(t_final, "t_final"),
            name=method.name,
            method_options=options_of(method),
            asked=(method, request),
            stepper=stepper,
            request=request,
            dense_output=checks.flag(dense_output, "dense_output"),
            verify=checks.flag(verify, "verify"),
            **controls,
        )
        stepper.check(setup)
        return settings

    def refined(self, refinement: float, **changes: Any) -> "Settings":
        """Return the settings of one of the runs of a verification."""
        method, request = self.asked
        stepper, request = stepper_for(method).refined(request, refinement)
        return replace(self, stepper=stepper, request=request, refinement=refinement, **changes)

    def keeps_end(self, t: float) -> bool:
        """Tell whether the state at the end t was asked for as a point of the path, and not only as its outcome."""
        return self.dense_output or (t in self.t_eval and not np.array_equal(self.t_eval, [0.0, self.t_final]))

    def describe(self, setup: Setup) -> dict[str, Any]:
        assert isinstance(setup, FlowSetup)
        rtol, atol = self.asked[1]
        return super().describe(setup) | {
            "rtol": rtol if self.stepper.adaptive else None,
            "atol": _brief(atol),
            "verify": self.verify,
            "refinement": self.refinement,
            "dynamics": setup.flow_name,
            "inflation": 0.0 if setup.flow_name else setup.inflation.size,
            "inflation_std": _brief(setup.inflation.std),
            "dense_output": self.dense_output,
        }


def _brief(vector: Array | None) -> Any:
    return None if vector is None else vector.tolist() if np.ptp(vector) else float(vector[0])
