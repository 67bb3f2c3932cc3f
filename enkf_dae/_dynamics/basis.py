"""Choose the span's axes so that a linear model costs no matrix product."""

from __future__ import annotations

from .._problem.model import Model
from .data import LinearData
from .span import Span


def diagonalize(span: Span, model: Model) -> tuple[Span, LinearData]:
    """Return the span in axes along which the Hessian of Φ is diagonal, and the model in them."""
    data = LinearData(model, span.frame)
    return span.transformed(data.rotation, data.rotation.T), data
