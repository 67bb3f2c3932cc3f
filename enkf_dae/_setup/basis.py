"""Choose the span's axes so that a linear model, and often its constraint, costs no matrix product."""

from __future__ import annotations

import numpy as np

from .._basics.algebra import triangle
from .._basics.checks import Array
from .._basics.rounding import EPS
from .._flow.data import Factors, LinearData
from .._problem.constraints import Linear, QuadraticEquality
from .._problem.model import Model
from .._problem.problem import Problem
from .._problem.rows import QuadraticRow
from .._space.box import fixed_unknowns
from .._space.frame import Frame, typical_spread
from .._space.span import Span

#: Below this rank a matrix product costs too little to give up uncorrelated coordinates for.
_WORTHWHILE_RANK = 32
#: The most that the change of axes may stretch one direction against another.
_LARGEST_STRETCH = 1e4
#: A search measures each unknown in no less than this share of its size, however narrow the start.
_LEAST_UNIT = 1e-12


def diagonalize(span: Span, model: Model) -> tuple[Span, LinearData]:
    """Return the span in axes along which the Hessian of Φ is diagonal, and the model in them.

    A lone quadratic constraint that is definite on the span becomes diagonal too: the first change
    makes it a sphere, which the rotation that diagonalises the Hessian leaves a sphere.
    """
    quadratics = [c for c in model.problem.constraints if isinstance(c, QuadraticEquality)]
    spherical = None
    if len(quadratics) == 1 and span.frame.rank >= _WORTHWHILE_RANK and span.x0.any(axis=0).all() and not span.is_whole:
        spherical = _spherical(span, quadratics[0])
    frame = (spherical or span).frame
    rank, raw = frame.rank, model(np.vstack([frame.basis, frame.origin]))
    raw[rank] -= model.problem.data
    compact = triangle(np.hstack([model.noise(raw), prior_rows(model, frame)]))
    rotation, gains, right = np.linalg.svd(compact[:rank, :rank])
    # A gain made of rounding errors, times a large residual, would push members along the null space.
    gains[gains <= rank * EPS * gains[0]] = 0.0
    units = np.ones(rank) if spherical is None else (spherical.x0 @ rotation).std(axis=0)

    def factor(rows: Array) -> Array:
        compressed = triangle(rows)
        return np.vstack([rotation.T @ compressed[:rank] * units[:, None], compressed[rank]])

    plain = model.prior is None
    factors = Factors(
        None if plain and model.noise.is_uniform else factor(raw), None if plain else factor(model.noise(raw))
    )
    data = LinearData(model, gains * units, right @ compact[rank, :rank], compact[rank, rank] ** 2, factors)
    return (spherical or span).transformed(rotation / units, (rotation * units).T), data


def search_space(problem: Problem, u: Array, span: Span) -> Span:
    """Return all the directions that the linear equalities leave, if the members could span them; or else `span`."""
    fixed, planes = (
        fixed_unknowns(problem.bounds, u.shape[1]),
        [c for c in problem.constraints if isinstance(c, Linear)],
    )
    if len(u) > (~fixed).sum() - sum(len(plane.b) for plane in planes):
        whole = Span.whole(u, np.maximum(typical_spread(u), _LEAST_UNIT * np.abs(u).max(axis=0)), fixed)
        if planes:
            whole = whole.within(np.vstack([whole.frame.pull(plane.A) for plane in planes]))
        span = whole if 0 < whole.frame.rank < len(u) else span
    return span.aligned()


def prior_rows(model: Model, frame: Frame) -> Array:
    """Return P such that ``[x, 1] @ P`` is the Tikhonov residual. It has no columns without a prior."""
    if model.prior is None:
        return np.zeros((frame.rank + 1, 0))
    mean, weights = model.prior
    return triangle(weights(np.vstack([frame.basis, frame.origin - mean])))


def _spherical(span: Span, constraint: QuadraticEquality) -> Span | None:
    curvature = QuadraticRow.of(constraint, span.frame).hessians(span.x0)[0, 0]
    try:
        factor = np.linalg.cholesky(np.sign(curvature[0, 0]) * curvature)
    except np.linalg.LinAlgError:
        return None
    inverse = np.linalg.inv(factor)
    stretch = np.linalg.norm(factor, axis=0).max() * np.linalg.norm(inverse, axis=1).max()
    return span.transformed(factor, inverse) if stretch < _LARGEST_STRETCH else None
