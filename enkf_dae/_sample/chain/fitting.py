"""Fit further charts to the draws of the warm-up."""

import numpy as np

from ..._basics import TINY, Array
from .mixture import Chart, Weighted, tangent_basis
from .modes import Mode, inverse_root
from .surface import Surface, dual_directions

#: A cluster needs this many effective draws for each dimension, and for two more.
_DRAWS = 12
#: More clusters than this cost more time than they save in model runs.
_MOST_CLUSTERS = 6
#: The steps of expectation-maximisation.
_EM_STEPS = 25
#: A lift goes along the direction that the data feel least, where none is wider than this many times the draws.
_WIDEST = 4.0
#: A fit is widened by this factor, since a proposal that is too narrow costs more than one that is too wide.
_WIDER = 1.1


def fitted_charts(
    surface: Surface, modes: list[Mode], local: Array, points: Weighted, effective: float, rng: np.random.Generator
) -> tuple[list[Chart], Array]:
    """Return charts and their weights, for points that are worth `effective` independent draws.

    `local` is a root of the covariance that is known so far, which each fit is drawn towards.
    """
    size, x, own = surface.dimension, points.x, points.weights / points.weights.sum()
    offsets = x - own @ x
    spread = np.hypot(np.sqrt(own @ offsets**2), np.linalg.norm(local, axis=0) / _WIDEST)
    count = int(np.clip(effective / (_DRAWS * (size + 2)), 1, _MOST_CLUSTERS))
    count = min(max(count, len(modes), 2 * bool(surface.rows.count)), _MOST_CLUSTERS)
    whitened = np.linalg.solve(local.T, offsets.T).T
    charts, weights = [], []
    for shares in _clusters(whitened, own, count, (size + 2) / max(effective / count, 1.0), rng).T:
        if (total := shares.sum()) * len(x) < 1:
            continue
        gaps = np.linalg.norm(whitened - shares @ whitened / total, axis=1)
        middle = x[np.argmin(np.where(shares >= total / len(x), gaps, np.inf))]
        nearest = min(modes, key=lambda mode: float(np.linalg.norm((mode.x - middle) / spread)))
        normals = surface.normals(middle[None])
        if not np.isfinite(normals).all():
            continue
        directions = dual_directions(normals, inverse_root(nearest.curvature, np.diag(1 / (_WIDEST * spread))))[0]
        plain = Chart(middle, tangent_basis(normals[0], local), directions)
        z, known = plain.standardised(x), effective * total
        mean = shares @ z / total
        covariance = (z - mean).T * shares @ (z - mean) / total
        prior = np.eye(size) * min(covariance.trace() / size, 1.0) / 2 + np.diag(covariance.diagonal()) / 2
        covariance = (known * covariance + size * prior) / (known + size) + np.eye(size) / (known + size) ** 2
        charts.append(
            Chart(middle + mean @ plain.axes, _WIDER * np.linalg.cholesky(covariance).T @ plain.axes, directions)
        )
        weights.append(total)
    return [chart.principal(surface.frame) for chart in charts], np.array(weights)


def _clusters(points: Array, weights: Array, count: int, blur: float, rng: np.random.Generator) -> Array:
    """Return each point's weight (n, count) in the Gaussians of a mixture, each widened by `blur` of the identity."""
    centres = points[rng.choice(len(points), 1, p=weights)]
    for _ in range(count - 1):
        gaps = weights * np.square(points[:, None] - centres).sum(axis=2).min(axis=1) + TINY
        centres = np.vstack([centres, points[rng.choice(len(points), p=gaps / gaps.sum())]])
    shares = np.eye(count)[np.square(points[:, None] - centres).sum(axis=2).argmin(axis=1)] * weights[:, None]
    for _ in range(_EM_STEPS * (count > 1)):
        totals = shares.sum(axis=0) + TINY
        offsets = points - (shares.T @ points / totals[:, None])[:, None]
        covariances = (offsets * shares.T[:, :, None]).mT @ offsets / totals[:, None, None]
        factors = np.linalg.cholesky(covariances + blur / count * np.eye(points.shape[1]))
        standard = offsets @ np.linalg.inv(factors).mT
        logs = (np.log(totals) - np.log(factors.diagonal(axis1=1, axis2=2)).sum(axis=1)) - np.vecdot(
            standard, standard
        ).T / 2
        shares = np.exp(logs - logs.max(axis=1, keepdims=True))
        shares *= (weights / shares.sum(axis=1))[:, None]
    return shares
