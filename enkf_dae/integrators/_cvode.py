"""SUNDIALS CVODE, through scikit-sundae, with GMRES."""

from dataclasses import dataclass

from .._basics import Array
from ._base import Adaptive, Traits
from ._equations import ODE
from ._sundae import KRYLOV_DIMENSION, require_sundae, take_steps


@dataclass(frozen=True, kw_only=True)
class CVODE(Adaptive):
    """SUNDIALS CVODE: backward differentiation formulas of order 1 to 5, on the flow with λ eliminated.

    Implicit, and stable on stiff flows. It gets the Jacobian product and the preconditioner of `IDA`, so it
    has no limit on the size, and shows what keeping λ as an unknown changes.

    Parameters
    ----------
    project, log_time, calibrate, max_steps : optional
        As for `integrators.Integrator`.

    References
    ----------
    `sksundae.cvode.CVODE`.
    """

    name = "cvode"

    def integrate(self, ode: ODE, /) -> None:
        from sksundae import cvode

        def rhs(t: float, z: Array, out: Array) -> None:
            out[:] = ode.rhs(t, z)

        def refresh(t: float, z: Array, zp: Array, still_good: int, renewed: list[int], gamma: float) -> None:
            renewed[0] = int(not still_good)
            if not still_good:
                ode.refresh()

        def precondition(
            t: float, z: Array, zp: Array, v: Array, out: Array, gamma: float, delta: float, side: int
        ) -> None:
            out[:] = ode.precondition(t, z, gamma, v)

        def product(t: float, z: Array, zp: Array, v: Array, out: Array) -> None:
            out[:] = ode.jacobian_product(t, z, v)

        solver = cvode.CVODE(
            rhs,
            rtol=ode.rtol,
            atol=ode.atol,
            linsolver="gmres",
            krylov_dim=min(KRYLOV_DIMENSION, len(ode.z0)),
            precond=cvode.CVODEPrecond(refresh, precondition),
            jactimes=cvode.CVODEJacTimes(None, product),
            first_step=ode.first_step,
            max_step=ode.max_step,
        )
        take_steps(solver, ode, "CVODE", ode.z0)

    def _traits(self) -> Traits:
        return Traits(dae=False, calibration=(0.02, 1 / 6), high_order=True, implicit=True, multistep=True, newton=True)

    def _require_library(self) -> None:
        require_sundae(self.name)
