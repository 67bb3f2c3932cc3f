"""What the index and perturbation studies share: their options, size limit and fitted exponents."""

from typing import Any

import numpy as np

from ..._basics import Array, checks
from ..._basics.run_checks import FORMULATIONS
from .._core import Point

#: The most unknowns for which a few dozen dense singular value decompositions take about a minute.
LARGEST = 1500
#: Slopes between neighbouring points that differ by more than this do not make a power law.
_BEND = 0.2
#: Any two points lie on a power law, so a fit needs this many.
FIT_POINTS = 3
#: Over a smaller ratio, their errors would set the exponent.
_LEAST_RANGE = 3


class NotAvailable(ValueError):
    """A study needs a dense Jacobian, and the system is too large or too singular to have one."""


def require_dense(size: int, study: str) -> None:
    if size > LARGEST:
        raise NotAvailable(
            f"{study} works on dense Jacobians of at most {LARGEST:,} unknowns, and this system has {size:,}. "
            "Use fewer members. index_diagnostics, which tests the index-1 condition, has no such limit."
        )


def checked_formulations(names: Any) -> list[str]:
    """Return one name or several as a list without repeats. None stands for all."""
    given = FORMULATIONS if names is None else [names] if isinstance(names, str) else names
    if not np.iterable(given) or not (listed := list(given)):
        raise ValueError(f"formulations must name at least one of {', '.join(FORMULATIONS)}.")
    return list(dict.fromkeys(checks.choice(name, "Each formulation", FORMULATIONS) for name in listed))


def checked_grid(values: Any, name: str) -> Array:
    """Return the positive values of a sweep, in increasing order."""
    grid = np.unique(checks.positive_vector(values, name, np.size(values)))
    if len(grid) < FIT_POINTS:
        raise ValueError(f"{name} needs at least {FIT_POINTS} different values to fit an exponent, not {len(grid)}.")
    return grid


def exponent(x: Array, y: Array) -> float | None:
    """Return p in ``y ∝ x^p``, or None unless three or more points over a factor of three follow such a law."""
    if len(x) < FIT_POINTS or not (y > 0).all() or x.max() < _LEAST_RANGE * x.min():
        return None
    logs = np.log(x), np.log(y)
    if np.ptp(np.diff(logs[1]) / np.diff(logs[0])) > _BEND:
        return None
    return float(np.polyfit(*logs, 1)[0])


def bending(point: Point) -> Array:
    """Return ``C Σ_k λ_jk ∇²A_k`` (J, r, r): how each member's constraint force changes as it moves."""
    weighted = (point.multipliers()[:, :, None, None] * point.rows.hessians(point.x)).sum(axis=1)
    return point.covariance.times(weighted).mT
