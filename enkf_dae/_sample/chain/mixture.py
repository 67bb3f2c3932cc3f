"""The independent proposal: a mixture of Student distributions, each in a tangent plane and lifted to the surface."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._basics import ACCUMULATED, EPS, SINGLE_PRECISION, TINY, Array
from ..._basics.algebra import unit_rows, upper_factor
from ..._space.frame import Frame
from .surface import Surface, log_determinants

#: Each chart carries four distributions: nearly Gaussian, with tails, wide, and long. Their degrees of freedom are:
_FREEDOM = np.array([30.0, 5.0, 3.0, 5.0])
#: Their widths.
_WIDTHS = np.array([1.0, 1.0, 1.7, 1.1])
#: Their lengths along the chart's first axis, which is where a ridge goes on.
_LENGTHS = np.array([1.0, 1.0, 1.7, 3.5])
#: The shares that they keep however the draws fall, since a tail that is too thin makes a chain stick.
_RESERVED = np.array([0.0, 0.1, 0.1, 0.1])
#: A chart with a smaller weight costs more time than it saves.
_LEAST_WEIGHT = 0.003
#: So do more than this many.
_MOST_CHARTS = 16
#: The steps of the multiplicative update of the weights.
_EM_STEPS = 30
#: So many of the largest importance weights are made equal.
_FEW = 3
#: The share of a part that is feasible is estimated from this many draws.
_TRIED = 30
#: Draws are repeated until enough are feasible, at most this many times as many.
_MOST_TRIES = 300


class Weighted(NamedTuple):
    """Points (n, r) with their normals and minus the logarithm of the density, and weights that make them a sample."""

    x: Array
    normals: Array
    energy: Array
    weights: Array

    @property
    def worth(self) -> float:
        """The effective number."""
        return float(self.weights.sum() ** 2 / (self.weights @ self.weights + TINY))


def capped(logs: Array) -> Array:
    """Return weights that sum to one, of which none exceeds the few largest, since a lone one says little."""
    weights = np.exp(
        np.minimum(logs - np.sort(logs)[-_FEW:].min(where=np.sort(logs)[-_FEW:] > -np.inf, initial=np.inf), 0.0)
    )
    return np.asarray(weights / (weights.sum() + TINY))


class Chart(NamedTuple):
    """The points ``centre + z @ axes + a @ directions``, with a standard z and the a that meets the equalities.

    The rows of `directions` are dual to the normals at the centre.
    """

    centre: Array
    axes: Array
    directions: Array

    def principal(self, frame: Frame) -> "Chart":
        """Return it with the principal axes of the unknowns' correlation, the longest first."""
        moves = self.axes @ frame.basis
        return self._replace(axes=np.linalg.svd(unit_rows(moves.T).T, full_matrices=False)[0].T @ self.axes)

    def standardised(self, x: Array) -> Array:
        """Return the z of points."""
        return np.asarray(np.linalg.solve(np.vstack([self.axes, self.directions]).T, (x - self.centre).T).T)[
            :, : len(self.axes)
        ]


class Mixture:
    """The first `kept` charts belong to the modes, and are never dropped.

    Attributes
    ----------
    weights : (charts, 4) array
    """

    def __init__(self, surface: Surface, charts: list[Chart], weights: Array, kept: int) -> None:
        self._surface, self.charts, self.kept = surface, charts, kept
        weights = (
            weights if weights.ndim == 2 else np.outer(weights, _RESERVED + (1 - _RESERVED.sum()) / len(_RESERVED))
        )
        self.weights = weights
        self._centres, self._axes, self._directions = (np.array(part) for part in zip(*charts, strict=True))
        whole = np.concatenate([self._axes, self._directions], axis=1)
        self._inverse, self._volumes = np.linalg.inv(whole)[:, :, : surface.dimension], log_determinants(whole)

    def tried(self, count: int, rng: np.random.Generator) -> Array:
        """Return draws (count, r), with NaN for those that do not reach the surface."""
        return self._from_parts(rng.choice(self.weights.size, count, p=self.weights.ravel() / self.weights.sum()), rng)

    def _from_parts(self, chosen: np.ndarray, rng: np.random.Generator) -> Array:
        count, (chart, kind) = len(chosen), np.divmod(chosen, len(_FREEDOM))
        radii = _WIDTHS[kind] * np.sqrt(_FREEDOM[kind] / rng.chisquare(_FREEDOM[kind]))
        z = rng.standard_normal((count, self._surface.dimension)) * radii[:, None]
        z[:, 0] *= (_LENGTHS / _WIDTHS)[kind]
        base = np.empty((count, self._centres.shape[1]))
        for k in np.unique(chart).tolist():
            base[chart == k] = self._centres[k] + z[chart == k] @ self._axes[k]
        return self._surface.lift(base, self._directions[chart])

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return up to `count` feasible draws. Leaving out the others changes the density only by a constant."""
        found, tried = np.zeros((0, self._centres.shape[1])), 0
        while len(found) < count and tried < _MOST_TRIES * count:
            more = min(
                round(1.2 * (count - len(found)) * (tried + 1) / (len(found) + 1)) + 1, _MOST_TRIES * count - tried
            )
            x, tried = self.tried(more, rng), tried + more
            found = np.vstack([found, x[self._surface.is_inside(x)]])
        return found[:count]

    def log_densities(self, x: Array, normals: Array) -> Array:
        """Return those (n, charts, 4) of each part with respect to ``δ(A) dx``, without the weights."""
        from scipy.special import gammaln

        size, z = self._surface.dimension, (x - self._centres[:, None]) @ self._inverse
        squares = (
            np.square(z[:, :, 1:]).sum(axis=2).T[:, :, None] / _WIDTHS**2 + (z[:, :, 0].T[:, :, None] / _LENGTHS) ** 2
        )
        stretches = np.log(_LENGTHS / _WIDTHS)
        constant = (
            gammaln((_FREEDOM + size) / 2) - gammaln(_FREEDOM / 2) - size * np.log(np.pi * _FREEDOM * _WIDTHS**2) / 2
        )
        found = constant - (_FREEDOM + size) / 2 * np.log1p(squares / _FREEDOM) - stretches - self._volumes[:, None]
        if not normals.shape[1]:
            return np.asarray(found)
        # A line may meet the surface several times, and a chart proposes only the point that its own search finds.
        base = self._centres[:, None] + z @ self._axes
        lifted = self._surface.lift(base.reshape(-1, x.shape[1]), self._directions.repeat(len(x), axis=0))
        returns = is_same(lifted.reshape(base.shape), x, base, self._centres[:, None]).T
        tilts = log_determinants(normals[:, None] @ self._directions.mT)
        return np.where((returns & np.isfinite(tilts))[:, :, None], found + tilts[:, :, None], -np.inf)

    def log_density(self, x: Array, normals: Array) -> Array:
        parts = self.log_densities(x, normals) + np.log(self.weights)
        return np.asarray(np.logaddexp.reduce(parts.reshape(len(x), self.weights.size), axis=1))

    def reweighted(self, points: "Weighted", rng: np.random.Generator) -> "Mixture":
        """Return the mixture whose importance weights have the least variance, as far as these points can tell.

        That, and not the likelihood, is what keeps a chain from sticking in a tail.
        """
        # What is not feasible costs no run, so each part counts by its density among the draws that are.
        inside = self._surface.is_inside(self._from_parts(np.arange(self.weights.size).repeat(_TRIED), rng))
        feasible = (inside.reshape(*self.weights.shape, _TRIED).sum(axis=2) + 2) / (_TRIED + 2)
        logs = self.log_densities(points.x, points.normals) + points.energy[:, None, None] - np.log(feasible)
        seen = np.isfinite(logs).any(axis=(1, 2))
        if not seen.any():
            return self
        tops = logs[seen].max(axis=(1, 2))
        densities, weights = (
            np.exp(logs[seen] - tops[:, None, None]).reshape(len(tops), -1),
            (self.weights * feasible).ravel(),
        )
        for _ in range(_EM_STEPS):
            total = densities @ weights + TINY
            emphasis = capped(np.log(points.weights[seen] + TINY) - tops - np.log(total))
            weights = weights * np.sqrt((emphasis / total) @ densities)
            weights /= weights.sum()
        weights = weights.reshape(self.weights.shape)
        totals = weights.sum(axis=1)
        totals[: self.kept] = np.maximum(totals[: self.kept], 2 * _LEAST_WEIGHT)
        weights = (1 - _RESERVED.sum()) * weights + np.outer(totals, _RESERVED) + _LEAST_WEIGHT**2
        keep = np.union1d(
            np.arange(self.kept), np.argsort(-totals)[: min((totals >= _LEAST_WEIGHT).sum(), _MOST_CHARTS)]
        )
        return Mixture(self._surface, [self.charts[k] for k in keep], (weights / feasible)[keep], self.kept)

    def joined(self, charts: list[Chart], shares: Array) -> "Mixture":
        """Return the mixture in which new charts have half of the weight."""
        new = Mixture(self._surface, charts, shares / shares.sum(), 0)
        weights = np.vstack([self.weights / self.weights.sum(), new.weights]) / 2
        return Mixture(self._surface, self.charts + charts, weights, self.kept)

    def root(self, chart: int | None = None) -> Array:
        """Return R (r, r) whose Gram matrix is one chart's covariance, or their mean, and is definite across too."""
        weights = self.weights.sum(axis=1) if chart is None else 1.0 * (np.arange(len(self.charts)) == chart)
        shares = np.sqrt(weights / weights.sum())[:, None, None]
        along = np.vstack(list(shares * self._axes))
        # Across the surface, a direction gets the length that the coordinates in which it points have along it.
        spread = np.linalg.norm(along, axis=0)
        units = self._directions / np.linalg.norm(self._directions, axis=2, keepdims=True)
        sizes = np.linalg.norm(units * spread, axis=2, keepdims=True)
        rows = np.vstack([along, *(shares * units * np.maximum(sizes, np.sqrt(SINGLE_PRECISION) * spread.max()))])
        return upper_factor(rows)


def is_same(found: Array, wanted: Array, base: Array, origin: Array) -> np.ndarray:
    """Tell whether a lift from `base`, in the tangent plane at `origin`, has found its line's wanted root."""
    reach = np.linalg.norm(wanted - base, axis=-1) + np.linalg.norm(base - origin, axis=-1)
    allowed = SINGLE_PRECISION * reach + ACCUMULATED * EPS * (1 + np.abs(wanted).max(axis=-1))
    return np.asarray(np.linalg.norm(found - wanted, axis=-1) <= allowed)


def tangent_basis(normals: Array, root: Array) -> Array:
    """Return rows (r - m, r) that span a tangent plane, and are orthonormal in the metric ``rootᵀ root``."""
    if not len(normals):
        return root
    return np.asarray(linalg.qr(unit_rows(normals @ root.T).T)[0][:, len(normals) :].T @ root)
