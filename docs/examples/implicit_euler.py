"""Implicit Euler with step doubling, as an integrator of one's own, scored beside two of the package's."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

import enkf_dae as ek


@dataclass(frozen=True)
class ImplicitEuler(ek.integrators.Integrator):
    """One step and two half steps differ by about the error, and extrapolate to second order."""

    newton_steps: int = 3

    def integrate(self, dae):
        t, z, h = dae.t0, dae.z0, dae.first_step
        while True:
            h = min(h, dae.max_step, dae.t_end - t)
            whole = self.step(dae, t, z, h)
            halves = self.step(dae, t + h / 2, self.step(dae, t, z, h / 2), h / 2)
            error = np.sqrt(np.mean(((halves - whole) / (dae.atol + dae.rtol * abs(z))) ** 2))
            if error <= 1:  # False for NaN, which an unusable state gives
                t, z = t + h, 2 * halves - whole
                if not dae.accept(t, z):
                    return
            h *= np.clip(0.9 / np.sqrt(error + 1e-12), 0.2, 3.0) if np.isfinite(error) else 0.2

    def step(self, dae, t, old, h):
        """Solve F(t + h, z, (z - old) / h) = 0 by Newton's method, with one Jacobian."""
        factors, z = linalg.lu_factor(dae.jacobian(t + h, old, 1 / h), check_finite=False), old
        dae.count(factorizations=1)
        for _ in range(self.newton_steps):
            z = z - linalg.lu_solve(factors, dae.residual(t + h, z, (z - old) / h), check_finite=False)
        return z


setup = ek.problems.circle(members=4)
methods = [ImplicitEuler(calibrate=False), "bdf", "rk45"]
report = ek.studies.work_precision(
    setup.problem, setup.ensemble, 1.0, methods=methods, rtols=[1e-4, 1e-5, 1e-6], repeats=1, max_seconds=None
)
print(report["orders"].where(error="state_error_path"))
