"""SUNDIALS IDA, through scikit-sundae, with GMRES."""

from __future__ import annotations

from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, ClassVar

import numpy as np

from .._dynamics.flow import Flow
from .._problem.calls import BadValue
from .._problem.checks import Array
from .implicit import BDFMethod, Implicit
from .process_settings import without_reports
from .protocol import Leg, Observer, StepFailure

_KRYLOV_DIMENSION = 20
MISSING = (
    "Method 'ida' needs scikit-sundae 1.2 or later: pip install scikit-sundae, or, where it has no wheel "
    "(Linux on ARM), conda install -c conda-forge scikit-sundae."
)


def is_available() -> bool:
    return find_spec("sksundae") is not None


@dataclass(frozen=True, kw_only=True)
class IDA(BDFMethod):
    """SUNDIALS IDA: backward differentiation formulas of order 1 to 5. The default method.

    Implicit, and stable on the stiff flows that inflation produces. Newton's equations are solved by
    GMRES with the analytic Jacobian product and a bordered preconditioner, so no large matrix is
    formed. On the plain flow of a cheap model, `DOP853` is faster.

    Parameters
    ----------
    formulation : {"index1", "unstabilized", "index2", "ggl"}, optional
        The stabilised index-1 form, the same without stabilisation, the paper's index-2 form, or the
        Gear-Gupta-Leimkuhler form.
    max_order : int, optional
        The highest order to use.
    project : bool, optional
        If False, return the integrator's own members, drift included, and its own multipliers,
        which have no error control.
    log_time : bool, optional
        If False, step in t rather than in ``log(1 + t/τ)``.
    max_steps : int, optional
        End with the status ``step_limit`` after this many steps.

    References
    ----------
    Hindmarsh et al., ACM Transactions on Mathematical Software, 2005, doi:10.1145/1089014.1089020.
    """

    name: ClassVar[str] = "ida"
    _calibration: ClassVar[tuple[float, float]] = (0.06, 1 / 6)

    def _check(self, flow: Flow, perturbed: bool) -> None:
        if not is_available():
            raise ImportError(f"{MISSING} Method 'dop853' works without it.")
        super()._check(flow, perturbed)

    def _march(self, leg: Leg, observer: Observer) -> None:
        dae = Implicit(self, leg)
        solver = self._solver(dae, leg, _Callbacks(dae, observer))
        s, end = dae.s0, dae.s_final

        def interpolate(earlier: float) -> Array:
            z = solver.step(earlier).y
            # Without a return to the step's end, the next call would repeat that step.
            solver.step(s)
            return z

        with without_reports:
            solver.init_step(s, dae.z0, dae.zp0)
            while True:
                result = solver.step(end, "onestep", tstop=end)
                if result.status < 0:
                    raise StepFailure(f"IDA reports: {result.message.replace('resfn', 'residual')}")
                s = result.t
                if not observer.accept(dae.step(s, result.y, interpolate, dae.newton.at.point)):
                    return

    def _solver(self, dae: Implicit, leg: Leg, callbacks: _Callbacks) -> Any:
        from sksundae import ida

        return ida.IDA(
            callbacks.residual,
            rtol=leg.rtol,
            atol=dae.atol,
            linsolver="gmres",
            krylov_dim=min(_KRYLOV_DIMENSION, dae.system.size),
            precond=ida.IDAPrecond(callbacks.refresh, callbacks.precondition),
            jactimes=ida.IDAJacTimes(None, callbacks.product),
            max_order=self.max_order,
            first_step=dae.first_step,
            max_step=dae.max_step,
        )


class _Callbacks:
    """IDA calls the linear algebra only at the state of its latest residual.

    At an unusable state every callback gives NaN, which IDA answers with a shorter step.
    """

    def __init__(self, dae: Implicit, observer: Observer) -> None:
        self._newton, self._observer, self._usable = dae.newton, observer, True

    def residual(self, s: float, z: Array, zp: Array, out: Array) -> None:
        try:
            self._newton.residual(s, z, zp, out)
            self._usable = True
        except BadValue as error:
            self._usable, out[:] = False, np.nan
            self._observer.reject(error)

    def refresh(self, s: float, z: Array, zp: Array, residual: Array, cj: float) -> None:
        if self._usable:
            self._newton.refresh()

    def precondition(
        self,
        s: float,
        z: Array,
        zp: Array,
        residual: Array,
        right: Array,
        out: Array,
        cj: float,
        delta: float,
    ) -> None:
        if self._usable:
            self._newton.precondition(right, cj, out)
        else:
            out[:] = np.nan

    def product(self, s: float, z: Array, zp: Array, residual: Array, v: Array, out: Array, cj: float) -> None:
        if self._usable:
            self._newton.product(v, cj, out)
        else:
            out[:] = np.nan
