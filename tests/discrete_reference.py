"""Small problems, and the paper's discrete schemes solved with SciPy in the full space. No package mathematics."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from reference import Reference
from scipy.optimize import root

import enkf_dae as ek

NOISE = 0.3
DIAGONALS = {"ellipsoid": np.array([1.0, 4.0, 9.0, 0.5]), "hyperboloid": np.array([1.0, 4.0, -2.0, -0.5])}
SLOPE = np.array([0.1, -0.2, 0.0, 0.3])


def quadric(diagonal, u):
    return np.array([u @ (diagonal * u) / 2 + SLOPE @ u - 1])


def quadric_normals(diagonal, u):
    return (diagonal * u + SLOPE)[None]


def wave(u):
    return np.array([u[1] - np.sin(3 * u[0])])


def wave_normals(u):
    return np.array([[-3 * np.cos(3 * u[0]), 1, 0, 0]])


def pair(u):
    return np.array([u @ u - 2, u[0] * u[1] - u[2] ** 3])


def pair_normals(u):
    return np.array([2 * u, [u[1], u[0], -3 * u[2] ** 2, 0]])


def bent(matrix, u):
    return matrix @ (u + 0.2 * u**2)


def bent_jacobian(matrix, u):
    return matrix * (1 + 0.4 * u)


SURFACES = {name: (partial(quadric, a), partial(quadric_normals, a)) for name, a in DIAGONALS.items()}
SURFACES |= {"wave": (wave, wave_normals), "pair": (pair, pair_normals)}


@dataclass
class Case:
    """Six members in four unknowns with three data. A quadric is declared as one unless `general`."""

    surface: str
    general: bool = False
    nonlinear: bool = False
    seed: int = 0

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.matrix, self.data = rng.normal(size=(3, 4)), 2 * rng.normal(size=3)
        self.values, self.normals = SURFACES[self.surface]
        self.forward = partial(bent if self.nonlinear else np.matmul, self.matrix)
        self.jacobian = partial(bent_jacobian, self.matrix) if self.nonlinear else lambda u: self.matrix
        rule = ek.NonlinearEquality(self.values, self.normals)
        if self.surface in DIAGONALS and not self.general:
            rule = ek.QuadraticEquality(DIAGONALS[self.surface], SLOPE, -1.0)
        model, jac = (self.forward, self.jacobian) if self.nonlinear else (self.matrix, None)
        self.problem = ek.Problem(model, self.data, noise_std=NOISE, constraint=rule, forward_jac=jac)
        self.ensemble = self.problem.project(1 + 0.5 * rng.normal(size=(6, 4)))

    def covariances(self, members):
        """Return the residuals ``y - G(u_j)``, and the blocks uu, uw and ww of the covariance."""
        outputs = np.array([self.forward(u) for u in members])
        joint = np.cov(np.hstack([members, outputs]).T, bias=True)
        return self.data - outputs, joint[:4, :4], joint[:4, 4:], joint[4:, 4:]

    def paper_step(self, members):
        return NOISE**2 / np.linalg.eigvalsh(self.covariances(members)[3])[-1]

    def flow(self, inflation=0.0, constrained=True):
        return Reference(
            self.forward, self.data, NOISE**2, self.normals if constrained else None, inflation, self.jacobian
        )

    def imex(self, members, dt, inflation=0.0, shared=False, stages=4):
        """Return the members and λ after one step, following the root from Δt = 0."""
        drive = self.flow(inflation, constrained=False).velocity(members, self.ensemble)[0]
        metric = np.cov(members.T, bias=True) + inflation * np.cov(self.ensemble.T, bias=True)
        groups = [slice(None)] if shared else [slice(j, j + 1) for j in range(len(members))]
        new, impulses = zip(*(self._branch(members[g], dt * drive[g], metric, stages) for g in groups), strict=True)
        return np.vstack(new), np.vstack(impulses) / dt

    def kalman(self, members, dt):
        """Return the classical update, and the covariance that multiplies the constraint's force."""
        residuals, uu, uw, ww = self.covariances(members)
        gain = uw @ np.linalg.inv(ww + NOISE**2 / dt * np.eye(3))
        return members + residuals @ gain.T, uu - gain @ uw.T

    def _branch(self, old, move, metric, stages):
        def equations(z, share):
            new, impulse = z[: old.size].reshape(old.shape), z[old.size :]
            forces = np.array([impulse @ self.normals(u) for u in new])
            return np.append(new - old - share * move + forces @ metric, np.mean([self.values(u) for u in new], axis=0))

        z, share, stride = np.append(old, 0 * self.values(old[0])), 0.0, 1 / stages
        while share < 1:
            reach = min(1.0, share + stride)
            found = root(equations, z, args=(reach,), tol=1e-13)
            if np.abs(found.fun).max() < 1e-11 and np.abs(found.x - z)[: old.size].max() < 0.1:
                z, share, stride = found.x, reach, min(2 * stride, 1 / stages)
            else:
                stride /= 2
                assert stride > 1e-7, "the branch ends before the step does"
        return z[: old.size].reshape(old.shape), np.tile(z[old.size :], (len(old), 1))
