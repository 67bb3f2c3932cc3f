"""The paper's equations in the full space, for paper_claims.py. Nothing here comes from the package."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import root

#: Far below the package's tolerance in any comparison, and far enough above rounding for SciPy to reach it.
TOLERANCE = 1e-11


def covariance(members):
    deviations = members - members.mean(axis=0)
    return deviations.T @ deviations / len(members)


def kalman_update(members, outputs, data, noise):
    """Return the members after one update of the unconstrained filter."""
    d, joint = members.shape[1], covariance(np.hstack([members, outputs]))
    return members + (data - outputs) @ np.linalg.solve(joint[d:, d:] + noise**2 * np.eye(len(data)), joint[d:, :d])


@dataclass
class Reference:
    """A linear model with white noise, and the constraint ``½ Σ a u² + bᵀu + c = 0`` unless `a` is None."""

    forward: np.ndarray
    data: np.ndarray
    noise: float
    a: np.ndarray | None = None
    b: np.ndarray | float = 0.0
    c: float = 0.0

    def gradients(self, members):
        return (members @ self.forward.T - self.data) @ self.forward / self.noise**2

    def values(self, members):
        return (self.a * members**2 / 2 + self.b * members).sum(axis=1) + self.c

    def normals(self, members):
        return self.a * members + self.b

    def multipliers(self, members):
        """Return the λ (J, 1) that keeps each member's constraint at rest."""
        across = self.normals(members) @ covariance(members)
        return -(np.vecdot(across, self.gradients(members)) / np.vecdot(across, self.normals(members)))[:, None]

    def velocity(self, members, multipliers=None):
        """Return u' under the given multipliers, or else under those of the DAE."""
        forces = self.gradients(members)
        if self.a is not None:
            forces += (self.multipliers(members) if multipliers is None else multipliers) * self.normals(members)
        return -forces @ covariance(members)

    def flow(self, start, t):
        """Return the members at t, integrating in the logarithm of time."""
        unit = np.abs(start).max() / np.abs(self.velocity(start)).max()

        def rate(s, flat):
            return unit * np.exp(s) * self.velocity(flat.reshape(start.shape)).ravel()

        end = np.log1p(t / unit)
        run = solve_ivp(rate, (0, end), start.ravel(), "DOP853", [end], rtol=TOLERANCE, atol=TOLERANCE, first_step=1e-3)
        if not run.success:
            raise RuntimeError(run.message)
        return run.y[:, -1].reshape(start.shape)

    def imex(self, members, dt):
        """Return the members and λ (J, 1) after one step. Both are unknowns, and the search starts at λ = 0."""
        spread = covariance(members)
        free = members - dt * self.gradients(members) @ spread

        def equations(flat):
            new, multipliers = np.split(flat.reshape(len(members), -1), [-1], axis=1)
            return np.append(new - free + dt * multipliers * self.normals(new) @ spread, self.values(new))

        found = root(equations, np.column_stack([free, np.zeros(len(free))]).ravel(), tol=TOLERANCE)
        if np.abs(found.fun).max() > TOLERANCE:
            raise RuntimeError(found.message)
        return np.split(found.x.reshape(len(members), -1), [-1], axis=1)
