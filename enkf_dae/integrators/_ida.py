"""SUNDIALS IDA, through scikit-sundae, with GMRES."""

from contextlib import suppress
from dataclasses import dataclass, replace

from .._basics import Array
from ._base import BDFIntegrator, Traits
from ._equations import DAE, PreconditionedDAE
from ._sundae import KRYLOV_DIMENSION, require_sundae, take_steps

#: SUNDIALS' SUN_PREC_NONE.
_NO_PRECONDITIONING = 0


@dataclass(frozen=True, kw_only=True)
class IDA(BDFIntegrator):
    """SUNDIALS IDA: backward differentiation formulas of order 1 to 5. The default method.

    Implicit, and stable on the stiff flows that inflation produces. Newton's equations are solved by
    GMRES with the analytic Jacobian product and a bordered preconditioner, so no large matrix is
    formed. On the plain flow of a cheap model, `DOP853` is faster.

    Parameters
    ----------
    max_order : int, optional
        The highest order to use.
    formulation, project, log_time, calibrate, max_steps : optional
        As for `integrators.Integrator`.

    References
    ----------
    Hindmarsh et al., ACM Transactions on Mathematical Software, 2005, doi:10.1145/1089014.1089020.
    """

    name = "ida"

    def integrate(self, dae: DAE, /) -> None:
        from sksundae import ida

        def residual(t: float, z: Array, zp: Array, out: Array) -> None:
            dae.residual(t, z, zp, out)

        def refresh(t: float, z: Array, zp: Array, value: Array, cj: float) -> None:
            dae.refresh()

        def precondition(
            t: float, z: Array, zp: Array, value: Array, v: Array, out: Array, cj: float, delta: float
        ) -> None:
            dae.precondition(t, z, cj, v, out)

        def product(t: float, z: Array, zp: Array, value: Array, v: Array, out: Array, cj: float) -> None:
            dae.jacobian_product(t, z, cj, v, out)

        preconditioner = ida.IDAPrecond(refresh, precondition)
        solver = ida.IDA(
            residual,
            rtol=dae.rtol,
            atol=dae.atol,
            linsolver="gmres",
            krylov_dim=min(KRYLOV_DIMENSION, len(dae.z0)),
            precond=preconditioner,
            jactimes=ida.IDAJacTimes(None, product),
            max_order=self.max_order,
            first_step=dae.first_step,
            max_step=dae.max_step,
        )
        if isinstance(dae, PreconditionedDAE):
            # A callback costs more than a small problem's arithmetic. Without any preconditioner IDA would judge
            # Newton's convergence more leniently, so only GMRES is told to do without. Should it not
            # listen, it calls the identity.
            with suppress(AttributeError):
                preconditioner._prectype = _NO_PRECONDITIONING
        take_steps(solver, dae, "IDA", dae.z0, dae.zp0)

    def _traits(self) -> Traits:
        is_unchanged = type(self).integrate is IDA.integrate
        return replace(super()._traits(), takes_preconditioned=is_unchanged, lowers_order=type(self) is IDA)

    def _require_library(self) -> None:
        require_sundae(self.name)
