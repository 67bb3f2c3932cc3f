"""What the judge finds at a point, and the lengths that it goes by."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np

from .._basics import Array

#: A step is negligible below this many standard errors.
NEGLIGIBLE = 1e-2
#: They shrink with a fit that is closer than the noise, whose size may be a guess; but only to this share.
CLOSEST = 1e-3
#: A quantity is put down to errors up to this multiple of their expected size.
BY_CHANCE = 3.0


class Fault(Enum):
    """Why a point is not shown to be an optimum. Of several, the first is told."""

    INFEASIBLE = "the estimate does not meet {}"
    PLATEAU = "it is on a plateau, where {} no longer has an effect. Start elsewhere, or give bounds"
    ROUGH = "the model is not smooth in {} at the estimate, or fails just beside it"
    UNRESOLVED = "rounding or noise in the model hides how it depends on {}"
    IRREGULAR = (
        "the gradient of {} vanishes or jumps at the estimate, so it cannot hold it. Write g(u), and not g(u)**2 or "
        "abs(g(u)), and give each smooth piece a row of its own"
    )
    BLURRED = "rounding or noise in the model hides the optimum, which may be {} standard errors away"
    SLOPE = "the misfit still falls beside the estimate, and an optimum may be {} standard errors away"
    SADDLE = "the estimate is a saddle point of the misfit. Start from members that are not on it"
    UNTESTED = "the estimate could not be shown to be an optimum, because {}"


@dataclass(frozen=True)
class Judgement:
    """What has been found at a point.

    Attributes
    ----------
    distance, doubt : float
        How far an optimum may be, in standard errors, and the part that errors in the model's values cause.
    move : (d,) array
        The size of the step there.
    factor : (f, d) array
        Its Gram matrix is the covariance, except for the unknowns that are `flat`.
    precision : float
        The relative error of the standard errors.
    flat, undetermined, idle : (d,) arrays
        The unknowns that can move with no effect to first order, with none at all, and that have none by themselves.
    leverages : (K,) array
        The share of each residual that the fit takes up.
    held : list of str
        The inequalities and bounds that hold the point.
    multipliers, nu
        Those of the equalities, and one row of those of the inequalities.
    axes : (n, d) array or None
        Directions and lengths in which a search would do well to go on.
    error : float
        The evaluation error that was found, over the size of the residual's terms.
    """

    fault: Fault | None
    culprit: str = ""
    distance: float = np.inf
    doubt: float = 0.0
    move: Any = None
    factor: Any = None
    precision: float = 0.0
    flat: Any = None
    undetermined: Any = None
    idle: Any = None
    leverages: Any = None
    held: Sequence[str] = ()
    multipliers: Any = None
    nu: Any = None
    axes: Array | None = None
    error: float = 0.0

    @property
    def reason(self) -> str:
        return "" if self.fault is None else self.fault.value.format(self.culprit)


def typical_size(residual: Array) -> float:
    return max(float(np.sqrt(np.mean(residual**2))), CLOSEST)


def negligible_length(residual: Array) -> float:
    """Return the length, in standard errors, of a step that no longer counts."""
    return NEGLIGIBLE * min(typical_size(residual), 1.0)
