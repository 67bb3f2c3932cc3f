"""SUNDIALS IDA, through Assimulo, with the assembled Jacobian."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._dynamics.flow import Flow
from .._problem.calls import BadValue
from .._problem.checks import Array
from .assimulo_bridge import Shield, load
from .implicit import BDFMethod, Implicit
from .protocol import Leg, Observer, StepFailure


@dataclass(frozen=True, kw_only=True)
class AssimuloIDA(BDFMethod):
    """IDA through Assimulo: backward differentiation formulas of order 1 to 5, with a dense solver.

    Implicit, and stable on stiff flows. It gets the assembled analytic Jacobian, so it checks `IDA`'s
    Krylov iteration from outside. Assimulo takes no preconditioner, which limits it to 4,000 unknowns.

    Parameters
    ----------
    formulation, max_order, project, log_time, max_steps : optional
        As for `IDA`.

    References
    ----------
    `assimulo.solvers.IDA`.
    """

    name: ClassVar[str] = "assimulo-ida"
    _calibration: ClassVar[tuple[float, float]] = (0.06, 1 / 6)
    _largest: ClassVar[int | None] = 4000

    def _check(self, flow: Flow, perturbed: bool) -> None:
        super()._check(flow, perturbed)
        load(self.name)

    def _march(self, leg: Leg, observer: Observer) -> None:
        dae, shield = Implicit(self, leg), Shield()
        solver = self._solver(dae, leg, _Callbacks(dae, observer, shield))
        s, z, zp, first = dae.s0, dae.z0, dae.zp0, True
        while True:
            try:
                _, s, z, zp = solver.step(s, z, zp, dae.s_final, {"initialize": first})
            except load(self.name)[1].sundials.IDAError as error:
                shield.release()
                raise StepFailure(f"IDA reports: {str(error).split(' At time')[0].lstrip(chr(39))}") from None
            shield.release()
            first = False
            if not observer.accept(dae.step(s, z, solver.interpolate, dae.newton.at.point)):
                return

    def _solver(self, dae: Implicit, leg: Leg, callbacks: _Callbacks) -> Any:
        problems, solvers = load(self.name)
        problem = problems.Implicit_Problem(callbacks.residual, dae.z0, dae.zp0, dae.s0)
        problem.jac = callbacks.jacobian
        solver = solvers.IDA(problem)
        solver.verbosity = 50
        solver.rtol, solver.atol, solver.maxord = leg.rtol, dae.atol, self.max_order
        solver.inith, solver.maxh = dae.first_step, dae.max_step
        return solver


class _Callbacks:
    """Assimulo takes a LinAlgError, silently, as a request for a shorter step."""

    def __init__(self, dae: Implicit, observer: Observer, shield: Shield) -> None:
        self._newton, self._observer, self._shield = dae.newton, observer, shield

    def residual(self, s: float, z: Array, zp: Array) -> Array:
        def evaluate() -> Array | None:
            try:
                return self._newton.residual(s, z, zp, np.empty(len(z)))
            except BadValue as error:
                self._observer.reject(error)
                return None

        return _finite(self._shield.call(evaluate, None))

    def jacobian(self, cj: float, s: float, z: Array, zp: Array) -> Array:
        return _finite(self._shield.call(lambda: self._newton.matrix(cj), None))


def _finite(values: Array | None) -> Array:
    if values is None or not np.isfinite(values).all():
        raise np.linalg.LinAlgError
    return values
