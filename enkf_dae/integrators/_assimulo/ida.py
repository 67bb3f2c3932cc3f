"""SUNDIALS IDA, through Assimulo, with the assembled Jacobian."""

from dataclasses import dataclass, replace

from ..._basics import Array
from .._attempts import Attempts, or_refusal
from .._base import DENSE_LIMIT, BDFIntegrator, Traits
from .._equations import DAE
from .._quiet import without_reports
from .._shield import Shield
from .library import QUIET, failures_of, load_assimulo


@dataclass(frozen=True, kw_only=True)
class AssimuloIDA(BDFIntegrator):
    """IDA through Assimulo: backward differentiation formulas of order 1 to 5, with a dense solver.

    Implicit, and stable on stiff flows. It gets the assembled analytic Jacobian, so it checks `IDA`'s
    Krylov iteration from outside. Assimulo takes no preconditioner, which limits it to 4,000 unknowns.

    Parameters
    ----------
    formulation, max_order, project, log_time, calibrate, max_steps : optional
        As for `IDA`.

    References
    ----------
    `assimulo.solvers.IDA`.
    """

    name = "assimulo-ida"

    def integrate(self, dae: DAE, /) -> None:
        problems, solvers = load_assimulo(self.name)
        attempts = Attempts(dae, Shield(), recovers=True)

        def residual(t: float, z: Array, zp: Array) -> Array:
            return or_refusal(attempts.evaluate(t, dae.residual, z, zp))

        def jacobian(cj: float, t: float, z: Array, zp: Array) -> Array:
            matrix = or_refusal(attempts.evaluate(t, dae.jacobian, z, cj))
            # IDA's dense solver factors every matrix that it asks for, once.
            dae.count(factorizations=1)
            return matrix

        def attempt() -> None:
            t, z, zp, first = attempts.t, attempts.z, attempts.zp, True
            problem = problems.Implicit_Problem(residual, z, zp, t)
            problem.jac = jacobian
            solver = solvers.IDA(problem)
            solver.verbosity = QUIET
            solver.rtol, solver.atol, solver.maxord = dae.rtol, dae.atol, self.max_order
            solver.inith, solver.maxh = attempts.h, dae.max_step
            while True:
                with failures_of("IDA"):
                    _, t, z, zp = solver.step(t, z, zp, dae.t_end, {"initialize": first})
                first = False
                if attempts.report(t, z, solver.interpolate, zp):
                    return

        with without_reports:
            attempts.run(attempt)

    def _traits(self) -> Traits:
        return replace(super()._traits(), size_limit=DENSE_LIMIT)

    def _require_library(self) -> None:
        load_assimulo(self.name)
