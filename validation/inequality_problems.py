"""Random problems with inequalities, and a solution of their flow that shares no code with the package.

At each optimum a bound, a ball and a curved equality hold together. More bounds and a plane act on the way.
``python validation/error_bounds.py --problems validation/inequality_problems.py`` measures against it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.integrate import solve_ivp


@dataclass
class Draw:
    """The model is ``matrix @ (u + warp sin u)``.

    The rows ``½ Σ bends u² + slopes·u - levels`` are the equality, the ball and the plane.
    """

    matrix: np.ndarray
    warp: float
    data: np.ndarray
    noise: float
    bends: np.ndarray
    slopes: np.ndarray
    levels: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    optimum: np.ndarray
    U0: np.ndarray
    inflation: float
    t_final: float

    def model(self, u):
        return (u + self.warp * np.sin(u)) @ self.matrix.T

    def rows(self, members):
        """Return the values and the normals of those rows, and then of the finite lower and upper bounds."""
        eye, low, high = np.eye(len(self.lower)), np.isfinite(self.lower), np.isfinite(self.upper)
        bends = np.vstack([self.bends, 0 * eye[low], 0 * eye[high]])
        slopes = np.vstack([self.slopes, -eye[low], eye[high]])
        levels = np.concatenate([self.levels, -self.lower[low], self.upper[high]])
        return members**2 @ bends.T / 2 + members @ slopes.T - levels, members[:, None] * bends + slopes

    @cached_property
    def tau(self):
        """The initial time scale. A callable model's adds the rate of the member that inflation moves fastest."""
        first = (self.U0 - self.U0.mean(axis=0)) / np.sqrt(len(self.U0)) / self.noise
        outputs = self.model(self.U0) / self.noise
        rate = np.linalg.norm(outputs - outputs.mean(axis=0), 2) ** 2 / len(outputs)
        jacobians = self.matrix * (1 + self.warp * np.cos(self.U0))[:, None]
        return 0.5 / (rate + self.inflation * np.linalg.norm(jacobians @ first.T, 2, axis=(1, 2)).max() ** 2)


def make(seed):
    rng = np.random.default_rng(seed)
    size, noise, warp = int(rng.integers(5, 8)), 10 ** rng.uniform(-2, 0), rng.choice([0.0, 0.3])
    matrix, best, inward = rng.standard_normal((size + 3, size)), rng.standard_normal(size), rng.standard_normal(size)
    inward[0] = abs(inward[0]) + 1
    inward /= np.linalg.norm(inward)
    bends = np.array([rng.uniform(-0.5, 0.5, size), np.ones(size), np.zeros(size)])
    across, plane = rng.standard_normal((2, size))
    across -= across @ inward * inward
    slopes = np.array([across - bends[0] * best, -best - 1.5 * inward, plane / np.linalg.norm(plane)])
    levels = bends @ best**2 / 2 + slopes @ best + [0, 0, 0.3]
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    lower[:3], upper[2:4] = best[:3] - [0, 0.1, 0.3], best[2:4] + np.array([0.5, 0.2])
    # The data are those for which these multipliers make `best` a KKT point.
    force = rng.normal() * across - rng.uniform(1, 4) * inward - rng.uniform(1, 4) * np.eye(size)[0]
    miss = np.linalg.pinv((matrix * (1 + warp * np.cos(best))).T) @ force
    inflation = rng.choice([0.0, 0.0, 0.2])
    draw = Draw(matrix, warp, miss, noise, bends, slopes, levels, lower, upper, best, best, inflation, 0.0)
    members = best + 0.5 * inward + 0.35 * rng.standard_normal((4000, size))
    for _ in range(30):
        values, normals = (part[:, 0] for part in draw.rows(members))
        members = members - (values / (normals**2).sum(axis=1))[:, None] * normals
    values = draw.rows(members)[0]
    members = members[(np.abs(values[:, 0]) < 1e-14) & (values[:, 1:] < 0).all(axis=1)][: int(rng.integers(8, 16)) + 2]
    draw = replace(draw, data=draw.model(best) + miss, U0=members)
    return replace(draw, t_final=draw.tau * 10 ** rng.uniform(1, 3))


def velocity(draw, t, members, active):
    """Return u' and all multipliers, by Murty's least-index pivoting from the `active` rows, which are updated."""
    count, outputs = len(members), draw.model(members)
    now, first = ((u - u.mean(axis=0)) / np.sqrt(count) for u in (members, draw.U0))
    first, errors = np.sqrt(draw.inflation) * first, (draw.data - outputs) / draw.noise**2
    descents = errors @ draw.matrix * (1 + draw.warp * np.cos(members))
    weights = np.hstack([errors @ (outputs - outputs.mean(axis=0)).T / np.sqrt(count), descents @ first.T])
    factor, (values, normals) = np.vstack([now, first]), draw.rows(members)
    rows = normals @ factor.T
    gram, excess = rows @ rows.mT, (rows @ weights[:, :, None])[:, :, 0] + 3 / (t + draw.tau) * values
    for _ in range(500):
        held = np.where(active[:, :, None] & active[:, None], gram, np.eye(len(values.T)))
        multipliers = np.linalg.solve(held, (active * excess)[:, :, None])
        wrong = np.where(active, multipliers[:, :, 0] < 0, excess > (gram @ multipliers)[:, :, 0] + 1e-14 * abs(excess))
        wrong[:, 0] = False
        if not wrong.any():
            return (weights - (rows * multipliers).sum(axis=1)) @ factor, multipliers[:, :, 0]
        active ^= wrong & (wrong.cumsum(axis=1) == 1)
    raise ArithmeticError("The pivoting does not end.")


def reference(draw, rtol=3e-14):
    """Return the members at t_final, and the multipliers: of the three rows, and a signed one for each unknown."""
    tau, active = draw.tau, np.zeros(draw.rows(draw.U0)[0].shape, bool)
    active[:, 0] = True

    def rate(s, z):
        return tau * np.exp(s) * velocity(draw, tau * np.expm1(s), z.reshape(draw.U0.shape), active)[0].ravel()

    run = solve_ivp(
        rate, (0, np.log1p(draw.t_final / tau)), draw.U0.ravel(), "DOP853", rtol=rtol, atol=rtol, max_step=0.1
    )
    members = run.y[:, -1].reshape(draw.U0.shape)
    multipliers = velocity(draw, draw.t_final, members, active)[1]
    return members, np.hstack([multipliers[:, :3], multipliers[:, 3:] @ draw.rows(members)[1][0, 3:]])


def as_problem(ek, draw, model=None):
    rows = [
        ek.QuadraticEquality(draw.bends[0], draw.slopes[0], -draw.levels[0]),
        ek.QuadraticInequality(draw.bends[1], draw.slopes[1], -draw.levels[1]),
        ek.LinearInequality(draw.slopes[2], draw.levels[2]),
    ]
    forward = {"forward": model or draw.model, "vectorized": True} if draw.warp or model else {"forward": draw.matrix}
    return ek.Problem(**forward, data=draw.data, noise_std=draw.noise, constraint=rows, bounds=(draw.lower, draw.upper))
