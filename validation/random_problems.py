"""Random problems that are hard on error control, with a reference that shares no code with the package.

Seeds take the kinds in turn: three constraints, a small spread, a long inflated run, and an inflated black box.
"""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

KINDS = ("three constraints", "small spread", "long inflated run", "inflated black box")


@dataclass(frozen=True)
class Draw:
    """``G(u) = matrix @ (u + warp tanh u)``, with the constraints ``½ Σ bends u² + slopes·u = levels``."""

    kind: str
    matrix: np.ndarray
    warp: float
    data: np.ndarray
    noise: float
    bends: np.ndarray
    slopes: np.ndarray
    levels: np.ndarray
    U0: np.ndarray
    inflation: float
    t_final: float

    def model(self, u):
        return (u + self.warp * np.tanh(u)) @ self.matrix.T


def make(seed):
    rng, kind = np.random.default_rng([7, seed]), KINDS[seed % len(KINDS)]
    rows = 3 if kind == "three constraints" else int(rng.integers(1, 3))
    size = rows + int(rng.integers(2, 5 if kind != "inflated black box" else 3))
    matrix, truth = rng.standard_normal((size + 2, size)), rng.standard_normal(size)
    bends, slopes = (
        rng.uniform(0.5, 2, (rows, size)) * rng.choice([1, 1, -1], (rows, size)),
        rng.standard_normal((rows, size)),
    )
    levels = bends @ truth**2 / 2 + slopes @ truth
    spread = 10 ** rng.uniform(-4, -2) if kind == "small spread" else 0.25
    members = truth + spread * (rng.standard_normal(size) + rng.standard_normal((2 * size + 2, size)))
    for _ in range(60):
        excess = members**2 @ bends.T / 2 + members @ slopes.T - levels
        members -= (np.linalg.pinv(members[:, None] * bends + slopes) @ excess[:, :, None])[:, :, 0]
    warp, noise = 0.4 * (kind == "inflated black box"), spread * 10 ** rng.uniform(-1.5, 0)
    data = (truth + warp * np.tanh(truth)) @ matrix.T + noise * rng.standard_normal(len(matrix))
    span = 10 ** rng.uniform(*{"long inflated run": (3, 7), "inflated black box": (1, 3)}.get(kind, (1, 4)))
    inflation = 0.1 * ("inflated" in kind)
    return Draw(
        kind, matrix, warp, data, noise, bends, slopes, levels, members, inflation, span * (noise / spread) ** 2
    )


def velocity(draw, members):
    """Return u' and λ. Products go through the deviations, which keeps thin directions accurate."""
    count, outputs = len(members), draw.model(members)
    now, first = ((u - u.mean(axis=0)) / np.sqrt(count) for u in (members, draw.U0))
    first, errors = np.sqrt(draw.inflation) * first, (draw.data - outputs) / draw.noise**2
    descents = errors @ draw.matrix * (1 + draw.warp / np.cosh(members) ** 2)
    weights = np.hstack([errors @ (outputs - outputs.mean(axis=0)).T / np.sqrt(count), descents @ first.T])
    factor = np.vstack([now, first])
    q, r = np.linalg.qr(((members[:, None] * draw.bends + draw.slopes) @ factor.T).mT)
    blocked = q.mT @ weights[:, :, None]
    return (weights - (q @ blocked)[:, :, 0]) @ factor, np.linalg.solve(r, blocked)[:, :, 0]


def reference(draw, rtol=3e-14):
    """Return the members and the multipliers at t_final. An implicit method takes over where the flow is stiff."""
    unit = draw.noise**2 / np.linalg.norm(draw.matrix * draw.U0.std(), 2) ** 2
    centre, scale = draw.U0.mean(axis=0), draw.U0.std(axis=0)

    def rate(s, z):
        return unit * np.exp(s) * (velocity(draw, centre + scale * z.reshape(draw.U0.shape))[0] / scale).ravel()

    z, end = ((draw.U0 - centre) / scale).ravel(), np.log1p(draw.t_final / unit)
    switch = min(end, 6.0) if draw.inflation else end
    for method, interval in (("DOP853", (0.0, switch)), ("LSODA", (switch, end))):
        if interval[1] > interval[0]:
            run = solve_ivp(rate, interval, z, method, rtol=rtol, atol=rtol * np.abs(centre).max() / scale.min())
            z = run.y[:, -1] if run.success else np.nan * z
    members = centre + scale * z.reshape(draw.U0.shape)
    return members, velocity(draw, members)[1]


def as_problem(ek, draw):
    rows = [ek.QuadraticEquality(*row[:2], -row[2]) for row in zip(draw.bends, draw.slopes, draw.levels, strict=True)]
    forward = draw.model if draw.warp else draw.matrix
    return ek.Problem(forward, draw.data, noise_std=draw.noise, constraint=rows, vectorized=bool(draw.warp))
