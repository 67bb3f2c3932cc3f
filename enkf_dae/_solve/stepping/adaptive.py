"""An integrator with error control, as a stepper of the ensemble."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._basics import Caveat, Code, checks, require_memory
from ..._basics.run_checks import ALL_FORMULATIONS, INEQUALITY_FORMS, checked_rtol
from ..._flow.flow import Flow
from ..._problem.problem import require_equalities
from ..._setup.setup import Setup
from ...integrators._base import Adaptive, require_library, traits_of
from .interpolant import COARSE
from .protocol import Observer, Segment, Stepper
from .tolerance import Calibrated, Request, Schedule
from .views import DAEView, ODEView, PreconditionedView

#: The matrices of its own size that a dense method holds: the Jacobian, its copies and its factors.
_DENSE_COPIES = 8.0


class AdaptiveStepper(Stepper):
    method: Adaptive
    follows_flow = True

    def __init__(self, method: Adaptive) -> None:
        super().__init__(method)
        self.traits = traits_of(method)
        self.formulation: str = checks.choice(getattr(method, "formulation", "index1"), "formulation", ALL_FORMULATIONS)
        self.adaptive, self.projects = self.traits.controls_error, method.project
        self._calibrates = method.calibrate and self.adaptive
        stable = self.traits.high_order and self.formulation != "unstabilized"
        self.controls_drift, self.can_stall = stable and self._calibrates, stable and self.traits.implicit
        self.proven, self.counts_factorizations = self.traits.proven, self.traits.counts_factorizations
        self._interpolation_error = 0.0

    def check(self, setup: Setup) -> None:
        if setup.closure.frozen and self.formulation != "index1":
            raise ValueError("Frozen multipliers leave no algebraic equation to formulate; leave formulation out.")
        if self.formulation not in INEQUALITY_FORMS:
            require_equalities(
                setup.problem, f"The formulation {self.formulation!r}", "Use 'index1' or 'complementarity'."
            )
        name, size, limit = self.method.name, setup.span.x0.size, self.traits.size_limit
        if limit is not None:
            cure = "Use 'ida' or 'dop853', which form none."
            if size > limit:
                raise ValueError(
                    f"Method {name!r} factors a dense matrix, and its limit is {limit:,} unknowns. "
                    f"This system has {size:,} besides its multipliers "
                    f"({8e-9 * size**2:,.2f} GB for each matrix). {cure}"
                )
            require_memory(_DENSE_COPIES * size**2, f"Method {name!r}, with its dense matrices,", cure)
        require_library(self.method)

    def tolerance(self, rtol: Any, atol: Any, dimension: int) -> Request:
        request = Request(checked_rtol(rtol), None if atol is None else checks.positive_vector(atol, "atol", dimension))
        if not self._calibrates and request.atol is not None and np.ptp(request.atol):
            raise ValueError(
                "Without calibration, atol reaches the integrator as it is. Its unknowns are coordinates in the "
                "ensemble's span, so atol must be one number, in initial spreads."
            )
        return request

    def schedule(self, flow: Flow, request: Request, perturbed: bool) -> Schedule:
        if not self._calibrates:
            return Schedule(request)
        return Calibrated(flow, request, self.traits, self.controls_drift, paced=not perturbed)

    def refined(self, request: Request, factor: float) -> tuple[Stepper, Request]:
        if not self.adaptive:
            raise ValueError(f"verify needs a tolerance to tighten, and method {self.method.name!r} has none.")
        return AdaptiveStepper(self.method), Request(
            request.rtol / factor, None if request.atol is None else request.atol / factor
        )

    def caveats(self, flow: Flow) -> list[Caveat]:
        caveats, name, error = [], self.method.name, self._interpolation_error
        if not self.adaptive:
            why = "ignores the tolerances" if self.traits.dae else "does not name rtol among its arguments"
            text = f"{name} {why}, so its error may have no control."
            caveats.append(Caveat(Code.NO_ERROR_CONTROL, text))
        if error > COARSE:
            text = (
                f"{name} has no interpolant, and states between its steps may be off by {error:.0e} local tolerances."
            )
            caveats.append(Caveat(Code.COARSE_INTERPOLANT, text))
        return caveats

    def march(self, segment: Segment, observer: Observer) -> None:
        kind = PreconditionedView if self._preconditions(segment) else DAEView if self.traits.dae else ODEView
        view = kind(segment, observer, self.traits, self.formulation, self.method.log_time, raw=not self.projects)
        order: dict[str, Any] = {} if segment.max_order is None else {"max_order": segment.max_order}
        try:
            view.run((replace(self.method, **order) if order else self.method).integrate)
        finally:
            self.counts_factorizations |= view.has_counted
            self._interpolation_error = max(self._interpolation_error, view.interpolant.largest_error)

    def _preconditions(self, segment: Segment) -> bool:
        """Tell whether a rough cj will do: the flow is not stiff, and the integrator's own λ is not reported."""
        plain = not segment.flow.may_be_stiff and segment.forcing is None
        return plain and self.traits.takes_preconditioned and self.formulation == "index1" and self.projects
