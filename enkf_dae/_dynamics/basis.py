"""Choose the span's axes so that a linear model, and often its constraint, costs no matrix product."""

from __future__ import annotations

import numpy as np

from .._problem.constraints import QuadraticEquality
from .._problem.model import Model
from .._problem.rows import QuadraticRow
from .data import LinearData
from .span import Span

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
    if len(quadratics) == 1 and span.frame.rank >= _WORTHWHILE_RANK and span.x0.any(axis=0).all():
        spherical = _spherical(span, quadratics[0])
    data = LinearData(model, (spherical or span).frame)
    rotation = data.rotation
    if spherical is None:
        return span.transformed(rotation, rotation.T), data
    units = (spherical.x0 @ rotation).std(axis=0)
    data.rescale(units)
    return spherical.transformed(rotation / units, (rotation * units).T), data


def _spherical(span: Span, constraint: QuadraticEquality) -> Span | None:
    curvature = QuadraticRow.of(constraint, span.frame).hessians(span.x0)[0, 0]
    try:
        factor = np.linalg.cholesky(np.sign(curvature[0, 0]) * curvature)
    except np.linalg.LinAlgError:
        return None
    inverse = np.linalg.inv(factor)
    stretch = np.linalg.norm(factor, axis=0).max() * np.linalg.norm(inverse, axis=1).max()
    return span.transformed(factor, inverse) if stretch < _LARGEST_STRETCH else None
