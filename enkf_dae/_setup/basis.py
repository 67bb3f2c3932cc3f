"""Choose the span's axes so that a linear model, and often its constraint, costs no matrix product."""

import numpy as np

from .._basics import EPS, Array
from .._basics.algebra import triangle
from .._constraints.declared import QuadraticEquality
from .._constraints.rows import QuadraticRow
from .._problem.model.forward import Model
from .._space.frame import Frame
from .._space.span import Span
from .fit import Factors, LinearData

#: Below this rank a matrix product costs too little to give up uncorrelated coordinates for.
_WORTHWHILE_RANK = 32
#: The most that the change of axes may stretch one direction against another.
_LARGEST_STRETCH = 1e4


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
    compact = triangle(np.hstack([model.observation_noise(raw), prior_rows(model, frame)]))
    rotation, gains, right = np.linalg.svd(compact[:rank, :rank])
    # A gain made of rounding errors, times a large residual, would push members along the null space.
    gains[gains <= rank * EPS * gains[0]] = 0.0
    units = np.ones(rank) if spherical is None else (spherical.x0 @ rotation).std(axis=0)

    def factor(rows: Array) -> Array:
        compressed = triangle(rows)
        return np.vstack([rotation.T @ compressed[:rank] * units[:, None], compressed[rank]])

    plain = model.prior is None
    factors = Factors(
        None if plain and model.observation_noise.is_uniform else factor(raw),
        None if plain else factor(model.observation_noise(raw)),
    )
    data = LinearData(model, gains * units, right @ compact[rank, :rank], compact[rank, rank] ** 2, factors)
    return (spherical or span).transformed(rotation / units, (rotation * units).T), data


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
