"""A report that carries an ensemble's moments as arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..._basics.checks import Array
from .._shared.table import Report, plain


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MomentReport(Report):
    """A `Report` with the times `t` (n,), the `mean` (n, d) and the `covariance` (n, d, d)."""

    t: Array
    mean: Array
    covariance: Array

    def to_dict(self) -> dict[str, Any]:
        """Return everything, the arrays included, as Python's own types."""
        return super().to_dict() | plain({"t": self.t, "mean": self.mean, "covariance": self.covariance})
