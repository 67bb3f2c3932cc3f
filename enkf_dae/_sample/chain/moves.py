"""The two Metropolis moves. Each takes one round of model runs, and runs only what is feasible and reversible."""

from typing import NamedTuple

import numpy as np

from ..._basics import Array
from ..._basics.algebra import along, combine
from .mixture import Mixture, is_same
from .surface import Surface, dual_directions, log_determinants
from .target import Target

#: The length of each local step varies by up to this factor, since no one length suits a whole posterior.
_JITTER = 2.0


class Points(NamedTuple):
    """Points x (n, r) with their normals, the model's outputs, and minus the logarithm of the density."""

    x: Array
    normals: Array
    outputs: Array
    energy: Array

    @classmethod
    def at(cls, surface: Surface, target: Target, x: Array, normals: Array | None = None) -> "Points":
        surface.require_feasible(x)
        u = surface.frame.members(x)
        outputs = target.outputs(u)
        return cls(x, surface.normals(x) if normals is None else normals, outputs, target.energy(u, outputs))

    def replaced(self, which: np.ndarray, others: "Points", sources: np.ndarray) -> "Points":
        parts = Points(*(part.copy() for part in self))
        for part, new in zip(parts, others, strict=True):
            part[which] = new[sources]
        return parts


def independent_steps(
    surface: Surface, target: Target, mixture: Mixture, now: Points, count: int, rng: np.random.Generator
) -> tuple[list[Points], Points, Array]:
    """Return the chains after each of `count` steps, the proposals, and the logarithms of their importance weights.

    The proposals do not depend on the chains, so all are run at once.
    """
    chains, states = len(now.x), []
    proposed = Points.at(surface, target, mixture.draw(count * chains, rng))
    logs = mixture.log_density(np.vstack([now.x, proposed.x]), np.concatenate([now.normals, proposed.normals]))
    own, weights = -now.energy - logs[:chains], -proposed.energy - logs[chains:]
    # Rounding may keep a chart from finding its own proposal again, and such a point could never be left.
    weights = np.append(np.where(weights < np.inf, weights, -np.inf), np.full(count * chains - len(weights), -np.inf))
    for step, offered in enumerate(weights.reshape(count, chains)):
        taken = np.flatnonzero(np.log(rng.random(chains)) < offered - own)
        own[taken] = offered[taken]
        states.append(now := now.replaced(taken, proposed, step * chains + taken))
    return states, proposed, weights[: len(proposed.x)]


def local_step(
    surface: Surface, target: Target, root: Array, now: Points, length: float, rng: np.random.Generator
) -> Points:
    """Step in the tangent plane and return along the normals, in the metric ``rootᵀ root``.

    That is the move of Zappa, Holmes-Cerfon and Goodman (2018).
    """
    chains = len(now.x)
    lengths = length * _JITTER ** rng.uniform(-1, 1, chains)
    directions = dual_directions(now.normals, root)
    forth = _tangent(lengths[:, None] * rng.standard_normal(now.x.shape) @ root, now.normals, directions)
    x = surface.lift(now.x + forth, directions)
    which = np.flatnonzero(surface.is_inside(x))
    x, start = x[which], now.x[which]
    normals = surface.normals(x)
    directions = dual_directions(normals, root)
    back = _tangent(start - x, normals, directions)
    returns = np.asarray(np.isfinite(back).all(axis=1))
    base = (x + back)[returns]
    returns[returns] = is_same(surface.lift(base, directions[returns]), start[returns], base, x[returns])
    which, proposed = which[returns], Points.at(surface, target, x[returns], normals[returns])

    def cost(points: Points, step: Array) -> Array:
        seen, standard = points.normals @ root.T, np.linalg.solve(root.T, step.T).T / lengths[which, None]
        return np.asarray(points.energy + log_determinants(seen @ seen.mT) / 2 + np.vecdot(standard, standard) / 2)

    gain = cost(Points(*(part[which] for part in now)), forth[which]) - cost(proposed, back[returns])
    taken = np.flatnonzero(np.log(rng.random(chains))[which] < gain)
    return now.replaced(which[taken], proposed, taken)


def _tangent(v: Array, normals: Array, directions: Array) -> Array:
    return v - combine(along(normals, v), directions) if normals.size else v
